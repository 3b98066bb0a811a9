"""A given policy laid over a log: its share in each pair that was tried, and what is left over."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.given_policy import read_policy
from faithful_sa.core.labels import Label, shown
from faithful_sa.core.lookup import pair_off
from faithful_sa.data.learning.feasible import Untried
from faithful_sa.data.learning.log import Log


@dataclass(frozen=True)
class Shares:
    """A given policy, in terms of the log's pairs.

    Attributes:
        tried: the chance that the policy gives to each of the log's pairs, in its state.
        left_over: in each state, the chance that it takes an action which was never tried there.
        untried: those actions.
        policy: for each state, its action, or a dict of probabilities if the policy is random.
    """

    tried: np.ndarray
    left_over: np.ndarray
    untried: Untried
    policy: list[Any]


def shares_of(policy: Any, log: Log, feasible: Untried | None) -> Shares:
    """Return the user's `policy` laid over the log.

    `feasible` has the untried actions that exist, if the user has listed them.
    """
    seen, chances = log.outcomes, _chances_by_state(policy, log)
    # A state that was never left still has some action, though we cannot name it.
    left = [dict(own or {None: 1.0}) for own in chances]
    pairs = zip(seen.state.tolist(), seen.action.tolist(), strict=True)
    tried = np.array([left[s].pop(log.actions[a], 0.0) for s, a in pairs])
    for s, own in enumerate(left):
        if feasible is not None and own and chances[s]:
            _require_feasible(list(own), feasible.at(s), log.states[s])
    is_random = any(len(own) > 1 for own in chances)
    return Shares(
        tried=tried,
        left_over=np.array([sum(own.values()) for own in left], float),
        untried=Untried(np.array([*map(len, left)]), lambda s: list(left[s])),
        policy=[(own or None) if is_random else next(iter(own), None) for own in chances],
    )


def _chances_by_state(policy: Any, log: Log) -> list[dict[Label, float]]:
    """Return the policy's positive probabilities in each of the log's states, by action."""
    given = read_policy(policy)
    row = pair_off(log.states, given.states, "policy")
    places = pair_off(given.actions, log.actions, "policy").tolist()
    if max(places) < 0:
        warn(
            f"policy has the actions {shown(given.actions)}, but the log has {shown(log.actions)}.",
            InputWarning,
        )
    # An action takes the log's spelling, if the log has it.
    names = [x if a < 0 else log.actions[a] for x, a in zip(given.actions, places, strict=True)]
    by_row: dict[int, dict[Label, float]] = {}
    entries = zip(given.state.tolist(), given.action.tolist(), given.chance.tolist(), strict=True)
    for i, a, chance in entries:
        if chance > 0:
            by_row.setdefault(i, {})[names[a]] = chance
    chances = [by_row.get(i, {}) for i in row.tolist()]
    if lacking := [log.states[s] for s in np.flatnonzero(log.outcomes.tried) if not chances[s]]:
        message = f"policy has no action for the log's states {shown(lacking)}."
        if isinstance(given.states, range):
            message += (
                " An array's index i stands for the state i, so other labels need a dict, or a "
                "column of a result's table()."
            )
        raise ValueError(message)
    return chances


def _require_feasible(actions: list[Label], allowed: list[Label], state: Label) -> None:
    if (barred := pair_off(actions, allowed, "feasible") < 0).any():
        action = actions[barred.argmax()]
        raise ValueError(f"policy takes {action!r} in the state {state!r}, where it is infeasible.")
