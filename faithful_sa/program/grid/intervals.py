"""The continuous choices as a point of the unit cube: 0 is an interval's low end, 1 its high end.

A maximiser works on the cube, and so needs to know nothing of the intervals' units or ends.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Points

_RELATIVE_ROUNDING = 1e-12  # of its low end, by which rounding may put a high end below that
_STATE_ROUNDING = 1e-15  # the same, as a share of the largest state, for ends that cancel to 0


class _Placed(NamedTuple):
    points: Points
    empty: Tensor | None
    crossed: bool  # whether rounding alone has put some high end below its low end


class Intervals:
    """Turns points of the unit cube into the levels of a model's continuous choices."""

    def __init__(self, period: Period) -> None:
        self._period, model = period, period.model
        self.names = list(model.intervals)
        largest = sum(model.values[name].abs().max().item() for name in model.sloped)
        self._rounding = _STATE_ROUNDING * largest

    @property
    def middle(self) -> Tensor:
        """The centre of the cube."""
        return torch.full((len(self.names),), 0.5, dtype=torch.float64)

    def choosing(self, rows: Points, cube: Tensor) -> tuple[Points, Tensor | None]:
        """Return the rows with their continuous choices, and a mask of those with none to make.

        `cube` has an entry for each interval on its last axis. The mask is true where an interval
        is empty, and is None if none is.
        """
        chosen, empty, crossed = self._placed(rows, cube, at_high=False)
        if crossed:  # one of the two ends may make consumption −1e-16, with a reward NaN or +1e16
            other = self._placed(rows, cube, at_high=True).points
            with torch.no_grad():
                at_low, at_high = self._period.reward(chosen), self._period.reward(other)
            chosen = self._placed(rows, cube, at_low.isnan() | (at_high < at_low)).points
        return chosen, empty

    def _placed(self, rows: Points, cube: Tensor, at_high: Tensor | bool) -> _Placed:
        """Where rounding has crossed an interval's ends, `at_high` says which of them to take."""
        empty, crossed = None, False
        for name, share in zip(self.names, cube.unbind(-1), strict=True):
            low, high = self._period.ends_of(name, rows)
            level = torch.lerp(low, high.maximum(low), share)
            ordered = high >= low
            if not ordered.all():
                close = ~ordered & (high >= low - _RELATIVE_ROUNDING * low.abs() - self._rounding)
                level = torch.where(close & at_high, high, level)
                crossed |= bool(close.any())
                reversed_ends = ~(ordered | close)
                if reversed_ends.any():
                    empty = reversed_ends if empty is None else empty | reversed_ends
            rows = rows.plus({}, {name: level})
        return _Placed(rows, empty, crossed)
