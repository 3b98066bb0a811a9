"""Which rows count as probabilities."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from faithful_sa.core.axes import Axis
from faithful_sa.core.errors import InputWarning, warn

_SILENT = 5e-6  # a row sum that is off by less comes from float32, or from a numerical derivative
# Entries that were rounded to two decimals explain so much of a gap each, and so much in all.
_PER_ENTRY, _MOST = 0.005, 0.02
_SLACK = 1e-12  # so that a gap of exactly that size passes, however it is rounded
_PERCENT = 100

_rescaled: ContextVar[list[str] | None] = ContextVar("rescaled", default=None)


@dataclass(frozen=True)
class Rows:
    """How to name a matrix and its rows in a message."""

    name: str
    actions: int | None = None  # if row s·actions + a belongs to state s and action a
    origin: np.ndarray | None = None  # the user's number for each row, if rows were moved
    single: bool = False
    axes: tuple[Axis, ...] = ()  # the states, and perhaps the actions, for their labels

    def __getitem__(self, row: int) -> str:
        row = row if self.origin is None else int(self.origin[row])
        if self.single:
            return self.name
        if self.actions is None and self.axes and self.axes[0].named:
            return f"row {self.axes[0][row]!r} of {self.name}"
        if self.actions is None:
            return f"row {row} of {self.name}"
        state, action = divmod(row, self.actions)
        if any(axis.named for axis in self.axes):  # the row's number is then not the user's
            states, actions = self.axes
            return f"the row of {self.name} (state {states[state]!r}, action {actions[action]!r})"
        return f"row {row} of {self.name} (state {state}, action {action})"

    def refuse_entry(self, row: int, column: int, value: float) -> None:
        raise ValueError(
            f"Entry {column} of {self[row]} is {value:g}. "
            "Probabilities must be finite and not negative."
        )

    def check_sums(
        self,
        sums: np.ndarray,
        entries: Callable[[], np.ndarray],
        column_sums: Callable[[], np.ndarray],
    ) -> None:
        """Refuse rows whose sums rounding cannot explain, and warn of those that it can.

        `entries` returns the number of positive entries in each row. Like `column_sums`, it is
        called only if some sum is off.
        """
        gap = np.abs(sums - 1)
        if gap.max() <= _SILENT:
            return
        bad = gap > np.minimum(_PER_ENTRY * entries(), _MOST) + _SLACK
        row = int(bad.argmax() if bad.any() else gap.argmax())
        fact = f"{self[row]} sums to {sums[row]:.8g}"
        columns = column_sums()
        is_square = len(columns) == len(sums) > 1
        # If the rows might pass as rounded, the columns must be exact to show a transpose.
        if is_square and np.abs(columns - 1).max() <= (_MOST if bad.any() else _SILENT):
            remedy = "Its columns sum to 1: pass the transpose, with a row for each state."
        elif abs(sums[row] - _PERCENT) <= _PERCENT * _MOST:
            remedy = "These look like percentages: divide them by 100."
        elif bad.any():
            remedy = "Probabilities must sum to 1."
        else:
            _warn_of_rescaling(fact)
            return
        raise ValueError(f"{fact}, not 1. {remedy}")


def _warn_of_rescaling(fact: str) -> None:
    """Warn at once, or as part of the one warning that is being gathered."""
    with one_warning():
        facts = _rescaled.get()
        assert facts is not None
        facts.append(fact)


@contextmanager
def one_warning() -> Iterator[None]:
    """Gather all rescaled rows of a model into one warning."""
    if _rescaled.get() is not None:
        yield
        return
    facts = ["Probabilities that look rounded were rescaled to sum to 1:"]
    token = _rescaled.set(facts)
    try:
        yield
    finally:
        _rescaled.reset(token)
    if len(facts) > 1:
        warn(f"{facts[0]} {'; '.join(facts[1:])}.", InputWarning)
