"""The continuous choices as a point of the unit cube: 0 is an interval's low end, 1 its high end.

A maximiser works on the cube, and so needs to know nothing of the intervals' units or ends.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.program.model.jet import plain
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Points

_RELATIVE_ROUNDING = 1e-12  # of its low end, by which rounding may put a high end below that
_STATE_ROUNDING = 1e-15  # the same, as a share of the largest state, for ends that cancel to 0


class _Placed(NamedTuple):
    points: Points
    empty: Tensor | None
    crossed: bool  # whether rounding alone has put some high end below its low end


class Intervals:
    """Turns points of the unit cube into the levels of a model's continuous choices.

    Attributes:
        dimension: that of the cube. A vector of choices has an axis for each of its entries.
    """

    def __init__(self, period: Period) -> None:
        self._period, model = period, period.model
        self.names = list(model.intervals)
        self._shapes = [model.variables[name].shape for name in self.names]
        self.widths = [math.prod(shape) for shape in self._shapes]
        self.dimension = sum(self.widths)
        grids = [model.values[name] for name in model.sloped if name in model.values]
        self._rounding = _STATE_ROUNDING * sum(grid.abs().max().item() for grid in grids)

    @property
    def middle(self) -> Tensor:
        """The centre of the cube."""
        return torch.full((self.dimension,), 0.5, dtype=torch.float64)

    def choosing(
        self, rows: Points, cube: Tensor | Sequence[Tensor]
    ) -> tuple[Points, Tensor | None]:
        """Return the rows with their continuous choices, and a mask of those with none to make.

        `cube` has `dimension` entries on its last axis, or is a list with each interval's part.
        The mask is true where an interval is empty, and is None if none is.
        """
        cube = self._shares(cube) if isinstance(cube, Tensor) else cube
        chosen, empty, crossed = self._placed(rows, cube, at_high=False)
        if crossed:  # one of the two ends may make consumption −1e-16, with a reward NaN or +1e16
            other = self._placed(rows, cube, at_high=True).points
            with torch.no_grad():
                at_low, at_high = self._period.reward(chosen), self._period.reward(other)
            chosen = self._placed(rows, cube, at_low.isnan() | (at_high < at_low)).points
        return chosen, empty

    def _placed(self, rows: Points, cube: Sequence[Tensor], at_high: Tensor | bool) -> _Placed:
        """Where rounding has crossed an interval's ends, `at_high` says which of them to take."""
        empty, crossed = None, False
        for name, shape, share in zip(self.names, self._shapes, cube, strict=True):
            low, high = self._period.ends_of(name, rows)
            if (plain(high) > plain(low)).all():
                rows = rows.plus({}, {name: torch.lerp(low, high, share)})
                continue
            level = torch.lerp(low, high.maximum(low), share)
            ordered = high >= low
            if not ordered.all():
                close = ~ordered & (high >= low - _RELATIVE_ROUNDING * low.abs() - self._rounding)
                takes_high = torch.as_tensor(at_high)[..., None] if shape else at_high
                level = torch.where(close & takes_high, high, level)
                crossed |= bool(close.any())
                reversed_ends = ~(ordered | close)
                reversed_ends = reversed_ends.any(-1) if shape else reversed_ends
                if reversed_ends.any():
                    empty = reversed_ends if empty is None else empty | reversed_ends
            rows = rows.plus({}, {name: level})
        return _Placed(rows, empty, crossed)

    def _shares(self, cube: Tensor) -> list[Tensor]:
        """Return each interval's part of the cube. Only a vector keeps the last axis."""
        parts = zip(cube.split(self.widths, -1), self._shapes, strict=True)
        return [part if shape else part.squeeze(-1) for part, shape in parts]
