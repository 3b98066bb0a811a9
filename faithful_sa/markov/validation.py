"""Which rows count as probabilities."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from faithful_sa.core.axes import Axis
from faithful_sa.core.errors import InputWarning, warn

_SILENT = 5e-6  # float32 input, and the steps of a numerical derivative
_PER_ENTRY, _MOST = 0.005, 0.02  # entries shown to two decimals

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
        """Refuse rows that rounding cannot explain, and warn of those that it can."""
        gap = np.abs(sums - 1)
        if gap.max() <= _SILENT:
            return
        columns = column_sums()
        bad = gap > np.minimum(_PER_ENTRY * entries(), _MOST) + 1e-12
        worst_column = np.abs(columns - 1).max()
        transposed = len(columns) == len(sums) and (
            worst_column <= _SILENT or (bad.any() and worst_column <= _MOST)
        )
        row = int(bad.argmax() if bad.any() else gap.argmax())
        fact = f"{self[row]} sums to {sums[row]:.8g}"
        if bad.any() or (transposed and len(sums) > 1):
            remedy = "Probabilities must sum to 1."
            if transposed and len(sums) > 1:
                remedy = "Its columns sum to 1: pass the transpose, with a row for each state."
            elif abs(sums[row] - 100) <= 100 * _MOST:
                remedy = "These look like percentages: divide them by 100."
            raise ValueError(f"{fact}, not 1. {remedy}")
        with one_warning():
            (_rescaled.get() or []).append(fact)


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
