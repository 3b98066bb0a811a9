"""Picks the unbiased oracle for a stage."""

from torch import Tensor

from faithful_sa.program.model.points import size
from faithful_sa.program.sample.base import Exact
from faithful_sa.program.sample.pointwise import PointwiseOracle
from faithful_sa.program.sample.pooled import PooledOracle
from faithful_sa.program.sample.slopes import SlopeOracle
from faithful_sa.program.stage.stage import Stage
from faithful_sa.sampling.operator import Operator

_LARGER = 4  # times the size of w, up to which decoding all of v beats decoding the drawn points
_SMALL = 256  # entries of v, up to which it does so anyway


def unbiased_oracle(
    stage: Stage, start: Tensor, exact: Exact, batch: int, stratified: bool
) -> Operator:
    """Return T̂. `start` is the model's first guess of w, and `exact` is T if it can be summed."""
    if stage.model.intervals:
        return SlopeOracle(stage, exact, batch, stratified)
    grid, entries = stage.grid, size(stage.on_grid.split.axes)
    large = bool(grid.drawn) or size(grid.axes) > max(_LARGER * entries, _SMALL)
    return (PointwiseOracle if large else PooledOracle)(stage, start, exact, batch, stratified)
