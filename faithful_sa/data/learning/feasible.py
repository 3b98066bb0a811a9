"""Which actions are feasible where, and so which were never tried."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from faithful_sa.core.labels import Label, find, key, shown
from faithful_sa.data.learning.log import Log

Feasible: TypeAlias = (
    Literal["logged"]
    | Collection[Label]
    | Mapping[Any, Collection[Label]]
    | Callable[[Any], Iterable[Label]]
    | None
)


@dataclass(frozen=True)
class Untried:
    """`counts` is the number of untried actions in each state, and `at` lists those of one."""

    counts: np.ndarray
    at: Callable[[int], list[Label]]


def untried_actions(log: Log, feasible: Feasible) -> Untried:
    """Return the feasible actions that the log lacks, given the user's argument `feasible`."""
    seen = log.outcomes
    starts = np.append(0, seen.tried.cumsum())

    def tried(s: int) -> list[Label]:
        return [log.actions[a] for a in seen.action[starts[s] : starts[s + 1]]]

    def others(s: int) -> list[Label]:
        done = set(tried(s))
        return [action for action in log.actions if action not in done]

    if feasible is None:
        return Untried(len(log.actions) - seen.tried, others)
    if isinstance(feasible, str) and feasible == "logged":
        # A state that was never left still has some action, though we cannot name it.
        return Untried((seen.tried == 0).astype(int), lambda s: [None])

    allowed_at, lacking = _as_function(feasible), []
    for s, state in enumerate(log.states):
        allowed = _actions(allowed_at(state), state)
        lacking.append(_not_among(tried(s), allowed, state))
    return Untried(np.array([*map(len, lacking)]), lacking.__getitem__)


def _not_among(tried: list[Label], allowed: list[Label], state: Label) -> list[Label]:
    """Return the `allowed` actions that were not `tried`. Refuse any other tried one."""
    left = dict.fromkeys(allowed)
    for action in sorted(tried, key=lambda action: action not in left):  # exact matches first
        if action in left:
            del left[action]
        elif (i := find(action, list(left), "the feasible actions")) is not None:
            del left[list(left)[i]]
        else:
            raise ValueError(
                f"The log takes the action {action!r} in the state {state!r}, where feasible "
                f"allows only {shown(allowed)}."
            )
    return list(left)


def _as_function(feasible: Any) -> Callable[[Label], Any]:
    """Return any form of `feasible` as a function from a state to its actions."""
    if isinstance(feasible, Mapping):
        loosely = {key(state): actions for state, actions in feasible.items()}

        def look_up(state: Label) -> Any:
            if state not in feasible and key(state) not in loosely:
                raise ValueError(f"feasible has no entry for the state {state!r}.")
            return feasible[state] if state in feasible else loosely[key(state)]

        return look_up
    if callable(feasible):
        return feasible
    if isinstance(feasible, str) or not isinstance(feasible, Collection):
        raise ValueError(
            'feasible must be "logged", a list of actions, or a dict or a function from a state '
            f"to its actions, not {feasible!r}."
        )
    return lambda state: feasible


def _actions(given: Any, state: Label) -> list[Label]:
    """Return what `feasible` gave for a state as a list of labels, after checking it."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"feasible must give a list of actions for {state!r}, not {given!r}.")
    actions = given.tolist() if hasattr(given, "tolist") else list(given)
    if not actions:
        raise ValueError(
            f"feasible gives no action for the state {state!r}. If nothing follows it, mark the "
            "rows that enter it as terminated."
        )
    return [tuple(action) if isinstance(action, list) else action for action in actions]
