"""A log of transitions, checked and counted. Nothing after this step looks at a row.

Given how often a pair (state, action) was visited, its outcomes are independent draws, however
the rows hang together. So counts, and the first moments of the rewards, are all that matters.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from faithful_sa.core.labels import Label
from faithful_sa.data.learning.endings import Endings
from faithful_sa.data.learning.logged_outcomes import END, LoggedOutcomes
from faithful_sa.data.learning.naming import named_actions, named_states
from faithful_sa.files.columns import Column
from faithful_sa.files.records import Records, read_records

_PIECE = 500_000  # rows counted at a time: more take more memory, and fewer take more merging
_FLOAT32_SLACK = 1e-6  # of reward_range, since rewards may have been stored as float32
_STATE = ("state", "from_state", "observation", "obs", "from", "states", "observations", "s")
_ACTION = ("action", "choice", "actions", "choices", "decision", "act", "a")
_REWARD = ("reward", "rewards", "rew", "r")
_NEXT = (
    *("next_state", "next_observation", "next_obs", "state_next", "new_state", "to", "to_state"),
    *("next_states", "next_observations", "new_obs", "obs_next", "next_s", "s_next", "s'"),
)

Range = tuple[float, float]


@dataclass(frozen=True)
class Log:
    """All that `learn` keeps of a log.

    Attributes:
        outcomes: of each pair that was tried. Its `action` is a position in `actions`.
        cubes: for each pair, the cubed deviations of its rewards from their outcomes' means.
        going_on, ending: the range of the rewards on rows that go on, and on rows that end.
            None if there is no such row.
        warnings: what the user must be warned of.
    """

    states: list[Label]
    actions: list[Label]
    outcomes: LoggedOutcomes
    cubes: np.ndarray
    going_on: Range | None
    ending: Range | None
    warnings: list[str]

    @property
    def extreme_rewards(self) -> list[float]:
        """The ends of both ranges of rewards, as far as they exist."""
        return [*(self.going_on or ()), *(self.ending or ())]


@dataclass(frozen=True)
class _Counts:
    """Transitions (state, action, next state), each with its count and mean reward.

    `scatter` and `cubes` are the sums of the squared and cubed deviations from that mean.
    """

    state: np.ndarray
    action: np.ndarray
    target: np.ndarray
    count: np.ndarray
    reward: np.ndarray
    scatter: np.ndarray
    cubes: np.ndarray

    def __add__(self, other: "_Counts") -> "_Counts":
        both = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Counts(*map(np.concatenate, both))

    def merged(self) -> "_Counts":
        """Return the same counts sorted, with each transition once."""
        import pandas

        parts = (self.state, self.action, self.target - END)
        shape = tuple(int(part.max()) + 1 for part in parts)
        group, distinct = pandas.factorize(np.ravel_multi_index(parts, shape), sort=True)
        count = np.bincount(group, self.count)
        mean = np.bincount(group, self.count * self.reward) / count
        gap = self.reward - mean[group]
        squares = self.count * gap**2
        scatter = np.bincount(group, self.scatter + squares)
        cubes = np.bincount(group, self.cubes + gap * (3 * self.scatter + squares))
        state, action, target = np.unravel_index(distinct, shape)
        return _Counts(state, action, target + END, count, mean, scatter, cubes)


def log_records(data: Any, argument: str = "data") -> Records:
    """Return the user's table or file as records, with its states and actions read as labels."""
    return read_records(data, argument, labels=(*_STATE, *_ACTION, *_NEXT))


def read_log(records: Records, reward_range: Range | None) -> Log:
    """Return the counts of these records, which are read a piece at a time to save memory."""
    if not len(records.frame):
        raise ValueError(f"{records.source} has no rows.")
    records.require_apart(_STATE, _NEXT)
    left, taken, entered = (Column(records, *names) for names in (_STATE, _ACTION, _NEXT))
    endings = Endings(records)
    extremes: dict[bool, list[float]] = {False: [], True: []}
    pieces: list[_Counts] = []
    for first in range(0, len(records.frame), _PIECE):
        span = slice(first, first + _PIECE)
        piece = replace(records, frame=records.frame.iloc[span])
        ended, state, action = endings.read(piece), left.codes(span), taken.codes(span)
        target = np.full(len(ended), END)  # what follows an ending is no state, and may be empty
        target[~ended] = entered.codes(first + np.flatnonzero(~ended))
        reward = _rewards(piece, reward_range)
        for ends, found in extremes.items():
            if len(some := reward[ended == ends]):
                found += [some.min(), some.max()]
        ones, zeros = np.ones(len(state)), np.zeros(len(state))
        rows = _Counts(state, action, target, ones, reward, zeros, zeros)
        pieces.append(rows.merged())
        # Merging only when the entries may have doubled keeps both time and memory linear.
        if sum(len(p.count) for p in pieces[1:]) > max(len(pieces[0].count), _PIECE):
            pieces = [sum(pieces[1:], pieces[0]).merged()]

    states, from_place, to_place, state_warnings = named_states(left, entered)
    actions, action_place, action_warnings = named_actions(taken)
    counts = sum(pieces[1:], pieces[0])
    counts = replace(
        counts,
        state=from_place[counts.state],
        action=action_place[counts.action],
        target=np.append(to_place, END)[counts.target],
    ).merged()
    warnings = [*records.notes, *state_warnings, *action_warnings, *endings.warnings()]
    going_on, ending = ((min(x), max(x)) if x else None for x in extremes.values())
    outcomes = _by_pair(counts, len(states))
    return Log(states, actions, outcomes, outcomes.total(counts.cubes), going_on, ending, warnings)


def _by_pair(counts: _Counts, states: int) -> LoggedOutcomes:
    """Return sorted, merged counts as the outcomes of each pair (state, action)."""
    firsts = (np.diff(counts.state, prepend=-1) != 0) | (np.diff(counts.action, prepend=-1) != 0)
    pair = firsts.cumsum() - 1
    return LoggedOutcomes(
        states=states,
        state=counts.state[firsts],
        action=counts.action[firsts],
        scatter=np.bincount(pair, counts.scatter),
        pair=pair,
        target=counts.target,
        count=counts.count,
        reward=counts.reward,
    )


def _rewards(records: Records, stated: Range | None) -> np.ndarray:
    """Return the rewards, after refusing any that is missing, infinite or out of range."""
    cells, reward = records.column(*_REWARD), records.numbers(*_REWARD)
    faults = {"is missing": np.isnan(reward), "is infinite": np.isinf(reward)}
    if stated is not None:
        slack = _FLOAT32_SLACK * max(map(abs, stated))
        outside = (reward < stated[0] - slack) | (reward > stated[1] + slack)
        faults[f"is outside reward_range, {stated}"] = outside
    for fault, bad in faults.items():
        records.refuse(cells.name, cells.index[bad], fault)
    return reward
