"""Tells a log whose states or actions are real numbers, which `learn` would take one by one."""

from collections.abc import Sequence

import numpy as np

from faithful_sa.core.labels import Label
from faithful_sa.data.learning.log import Log

_FEWEST = 20  # fractional labels. Fewer may be the points of a grid, in a short log.
# Of those labels, the share that has one row alone. Rounding and common starts repeat a few.
_MOSTLY_ONCE = 0.75


def continuous_columns(log: Log) -> list[str]:
    """Return a warning for the states, and one for the actions, if they look continuous."""
    seen, warnings = log.outcomes, []
    if once := _seen_once(log.states, np.bincount(seen.state, seen.visits, seen.states)):
        warnings.append(
            f"The states look continuous: {once:,} of them are real numbers that only one row "
            "starts from. learn takes each as a state of its own, so a longer log will not help, "
            "unless they lie on a grid. Put them in bins, with the same edges for state and "
            "next_state. Or evaluate a policy as a linear function of features, with "
            "fsa.approximate(oracle, data=...)."
        )
    if once := _seen_once(log.actions, np.bincount(seen.action, seen.visits)):
        warnings.append(
            f"The actions look continuous: {once:,} of them are real numbers that only one row "
            "takes. learn takes each as an action of its own, so a longer log will not help, "
            "unless they lie on a grid. Put them in bins."
        )
    return warnings


def _seen_once(labels: Sequence[Label], rows: np.ndarray) -> int:
    """Return how many fractional labels have a single row if most have, and otherwise 0."""
    rows = rows[np.array([*map(_is_fractional, labels)]) & (rows > 0)]
    single = int((rows == 1).sum())
    return single if len(rows) >= _FEWEST and single >= _MOSTLY_ONCE * len(rows) else 0


def _is_fractional(label: Label) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_fractional, label))
    return isinstance(label, float) and not label.is_integer()
