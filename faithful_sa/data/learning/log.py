"""A log of transitions, checked and counted. Nothing after this step looks at a row.

Given how often a pair (state, action) was visited, its outcomes are independent draws, however
the rows hang together. So counts, and the mean and scatter of the rewards, are all that matters.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from faithful_sa.core.labels import Label, shown
from faithful_sa.data.learning.naming import MISSING, Spellings, named_actions, named_states
from faithful_sa.data.learning.outcomes import END, Outcomes
from faithful_sa.files.records import Records

_PIECE = 500_000  # rows counted at a time: more take more memory, and fewer take more merging
_NEXT = ("next_state", "next_observation", "next_obs", "state_next", "new_state", "to")
_FLAGS = {"true": 1, "yes": 1, "1": 1, "1.0": 1, "false": 0, "no": 0, "0": 0, "0.0": 0}

Range = tuple[float, float]


@dataclass(frozen=True)
class Log:
    """
    Attributes:
        outcomes: of each pair that was tried. Its `action` is a position in `actions`.
        going_on, ending: the range of the rewards on rows that go on, and on rows that end.
            None if there is no such row.
        doubts: what the user must be warned of.
    """

    states: list[Label]
    actions: list[Label]
    outcomes: Outcomes
    going_on: Range | None
    ending: Range | None
    doubts: list[str]


@dataclass(frozen=True)
class _Counts:
    """An entry for each (state, action, next state). `scatter` sums squared deviations."""

    state: np.ndarray
    action: np.ndarray
    target: np.ndarray
    count: np.ndarray
    reward: np.ndarray
    scatter: np.ndarray

    def __add__(self, other: "_Counts") -> "_Counts":
        both = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Counts(*map(np.concatenate, both))

    def merged(self) -> "_Counts":
        """The same, sorted, with each transition once."""
        import pandas

        parts = (self.state, self.action, self.target - END)
        shape = tuple(int(part.max()) + 1 for part in parts)
        group, distinct = pandas.factorize(np.ravel_multi_index(parts, shape), sort=True)
        count = np.bincount(group, self.count)
        mean = np.bincount(group, self.count * self.reward) / count
        scatter = np.bincount(group, self.scatter + self.count * (self.reward - mean[group]) ** 2)
        state, action, target = np.unravel_index(distinct, shape)
        return _Counts(state, action, target + END, count, mean, scatter)


def read_log(records: Records, reward_range: Range | None) -> Log:
    if not len(records.frame):
        raise ValueError(f"{records.source} has no rows.")
    left, entered, taken = Spellings(), Spellings(), Spellings()
    extremes: dict[bool, list[float]] = {False: [], True: []}
    pieces: list[_Counts] = []
    for first in range(0, len(records.frame), _PIECE):
        piece = replace(records, frame=records.frame.iloc[first : first + _PIECE])
        ended = _ended(piece)
        state = _labels(piece, piece.column("state", "observation", "obs", "from"), left)
        action = _labels(piece, piece.column("action", "choice"), taken)
        target = np.full(len(ended), END)  # what follows an ending is no state, and may be empty
        target[~ended] = _labels(piece, piece.column(*_NEXT)[~ended], entered)
        reward = _rewards(piece, reward_range)
        for ends, found in extremes.items():
            if len(some := reward[ended == ends]):
                found += [some.min(), some.max()]
        rows = _Counts(state, action, target, np.ones(len(state)), reward, np.zeros(len(state)))
        pieces.append(rows.merged())
        # Merging only when the entries may have doubled keeps both time and memory linear.
        if sum(len(p.count) for p in pieces[1:]) > max(len(pieces[0].count), _PIECE):
            pieces = [sum(pieces[1:], pieces[0]).merged()]

    states, from_place, to_place, state_doubt = named_states(left, entered)
    actions, action_place, action_doubt = named_actions(taken)
    counts = sum(pieces[1:], pieces[0])
    counts = replace(
        counts,
        state=from_place[counts.state],
        action=action_place[counts.action],
        target=np.append(to_place, END)[counts.target],
    ).merged()
    doubts = [*records.notes, state_doubt, action_doubt, _doubt_of_done(records)]
    going_on, ending = ((min(x), max(x)) if x else None for x in extremes.values())
    outcomes = _by_pair(counts, len(states))
    return Log(states, actions, outcomes, going_on, ending, [*filter(None, doubts)])


def _by_pair(counts: _Counts, states: int) -> Outcomes:
    opens = (np.diff(counts.state, prepend=-1) != 0) | (np.diff(counts.action, prepend=-1) != 0)
    pair = opens.cumsum() - 1
    return Outcomes(
        states=states,
        state=counts.state[opens],
        action=counts.action[opens],
        scatter=np.bincount(pair, counts.scatter),
        pair=pair,
        target=counts.target,
        count=counts.count,
        reward=counts.reward,
    )


def _refuse(records: Records, cells: Any, bad: np.ndarray, fault: str) -> None:
    if bad.any():
        rows = cells.index[bad].tolist()
        where = f"row {rows[0]}" if len(rows) == 1 else f"rows {shown(rows)}"
        raise ValueError(
            f"{records.source}, {where}: {cells.name!r} {fault}. Mend or remove such rows."
        )


def _labels(records: Records, cells: Any, spellings: Spellings) -> np.ndarray:
    codes = spellings.codes(cells)
    _refuse(records, cells, codes == MISSING, "is missing")
    return codes


def _rewards(records: Records, stated: Range | None) -> np.ndarray:
    cells, reward = records.column("reward", "rewards"), records.numbers("reward", "rewards")
    _refuse(records, cells, np.isnan(reward), "is missing")
    _refuse(records, cells, np.isinf(reward), "is infinite")
    if stated is not None:
        slack = 1e-6 * max(map(abs, stated))  # rewards may have been stored as float32
        outside = (reward < stated[0] - slack) | (reward > stated[1] + slack)
        _refuse(records, cells, outside, f"is outside reward_range, {stated}")
    return reward


def _ended(records: Records) -> np.ndarray:
    """Where nothing follows. A row that a time limit cut short goes on to its next state."""
    if (terminated := records.find("terminated", "terminal", "terminals")) is not None:
        return _flags(records, terminated)
    if (done := records.find("done", "dones")) is None:
        return np.zeros(len(records.frame), bool)
    truncated = records.find("truncated")
    return _flags(records, done) & (True if truncated is None else ~_flags(records, truncated))


def _doubt_of_done(records: Records) -> str:
    clearer = records.find("terminated", "terminal", "terminals", "truncated")
    if clearer is not None or records.find("done", "dones") is None:
        return ""
    return (
        "The column 'done' was read as 'terminated'. If it also marks time limits, the values are "
        "wrong: add a column 'truncated'. If not, rename it."
    )


def _flags(records: Records, cells: Any) -> np.ndarray:
    codes, distinct = cells.factorize()
    _refuse(records, cells, codes == MISSING, "is missing")
    flags = np.array([_FLAGS.get(str(cell).strip().lower(), -1) for cell in distinct])[codes]
    _refuse(records, cells, flags < 0, "must be true or false, or 1 or 0")
    return flags == 1
