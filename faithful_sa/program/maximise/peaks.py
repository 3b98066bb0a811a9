"""Many functions on the unit cube at once, their peaks, and their differences there.

There is a function for each row of states, and an axis of the cube for each continuous choice.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.model.points import Points

EPS = torch.finfo(torch.float64).eps
LONGEST_STEP = 1e-4  # of a difference: a longer one would show the third derivative

_AT_AN_END = 1e-7  # this near a face of the cube, a user's function may give NaN or +∞
_LATTICE = {1: 33, 2: 9}  # points along each axis of the whole cube, by the number of axes
_SPARSEST_LATTICE = 5  # with more axes than those
_NARROW = 1e-9  # an interval narrower than this share of its low end counts as one point


class Objective(NamedTuple):
    """The functions to maximise.

    Attributes:
        values: maps points of shape (any, rows, axes) to their values, of shape (any, rows). It
            gives −∞ where a point is infeasible, and never NaN.
        take: returns the functions of some rows.
    """

    values: Callable[[Tensor], Tensor]
    take: Callable[[Tensor], "Objective"]


class Peak(NamedTuple):
    """A peak of each function. All but `q` and `smooth` have a column for each axis.

    Attributes:
        at, q: its place and its height.
        step: the step of the differences that suit it.
        low, high: the bounds within which it was sought.
        smooth: whether the function is smooth there, so that the first-order conditions hold.
    """

    at: Tensor
    q: Tensor
    step: Tensor
    low: Tensor
    high: Tensor
    smooth: Tensor

    @classmethod
    def of_smooth(cls, at: Tensor, q: Tensor) -> "Peak":
        """Return the peaks of smooth functions that were sought over the whole cube."""
        step, low, high = (torch.full_like(at, x) for x in (LONGEST_STEP, 0.0, 1.0))
        return cls(at, q, step, low, high, torch.ones_like(q, dtype=torch.bool))

    @property
    def inside(self) -> Tensor:
        """Whether it lies strictly within its bounds, along each axis."""
        return (self.at > self.low) & (self.at < self.high)

    def take(self, rows: Tensor | slice) -> "Peak":
        return Peak(*(x[rows] for x in self))

    def put(self, rows: Tensor, other: "Peak") -> "Peak":
        return Peak(*(x.index_put((rows,), y) for x, y in zip(self, other, strict=True)))

    def unvalued(self) -> "Peak":
        """Return the same places with a height of −∞, as a start for other functions."""
        return self._replace(q=torch.full_like(self.q, -math.inf))


def objective(
    spline: Spline, rows: Points, w: Callable[[Tensor, list[Tensor]], Tensor]
) -> Objective:
    """Return the action values on the cube, at rows that have their listed choices."""
    rows = rows.with_known({})  # the caller's own may need gradients later
    for function in spline.model.functions:
        for name in function.arguments:
            if all(other in rows for other in spline.model.variables[name].names):
                rows[name]  # looked up once, and not for each evaluation

    def some_values(cube: Tensor) -> Tensor:
        chosen, empty = spline.intervals.choosing(rows, cube)
        q = spline.options(chosen, empty).values(w)
        valid = q < math.inf
        if valid.all():
            return q
        _require_valid_inside(spline, chosen, cube, valid)
        return q.where(valid, -math.inf)

    def values(cube: Tensor) -> Tensor:
        at_once = max(2 * PIECE // (spline.cost * len(rows)), 1)
        parts = [some_values(some) for some in cube.split(at_once)]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    return Objective(values, lambda some: objective(spline, rows.take(some), w))


def _require_valid_inside(spline: Spline, chosen: Points, cube: Tensor, valid: Tensor) -> None:
    """Raise if a user's function gives NaN or +∞ anywhere but at an end of an interval."""
    inside = ((cube > _AT_AN_END) & (cube < 1 - _AT_AN_END)).all(-1) & ~valid
    for name in spline.intervals.names:
        low, high = spline.period.ends_of(name, chosen)
        inside &= high - low > _NARROW * low.abs()
    if inside.any():
        spline.period.require_numbers(chosen.first(inside))


def with_gradient(f: Objective, peak: Peak) -> Tensor:
    """Return `peak.at` with its gradient, by the implicit function theorem."""
    centre = peak.at.clamp(peak.low + peak.step, peak.high - peak.step)
    q = f.values(lattice(peak, centre, peak.step, 3))
    slope, hessian = differences(q.where(q.isfinite().all(0), 0), peak.at.shape[1])
    free = peak.inside & peak.smooth[:, None] & (hessian.diagonal(dim1=1, dim2=2) < 0)
    # The slope is 0 at the peak, so only its gradient moves the result.
    move = stationary_point(slope - slope.detach(), hessian.detach(), free, 0 * peak.at)
    return peak.at + peak.step * move


def lattice(peak: Peak, centre: Tensor, step: Tensor, count: int) -> Tensor:
    """Return `count` points along each axis around the centre, within the peak's bounds.

    A point that is at a bound but for rounding is put on it.
    """
    points = centre.addcmul(_offsets(centre.shape[1], count), step)
    return points.where(points < peak.high - 2 * EPS, peak.high).clamp(min=peak.low)


def lattice_count(axes: int) -> int:
    """Return the points along each axis of a lattice over the whole cube."""
    return _LATTICE.get(axes, _SPARSEST_LATTICE)


def whole_lattice(axes: int) -> Tensor:
    """Return the points of that lattice, in the shape (points, 1, axes)."""
    count = lattice_count(axes)
    return 0.5 + _offsets(axes, count) / (count - 1)


def is_local_maximum(q: Tensor, axes: int) -> Tensor:
    """Return whether each value on a lattice is feasible, and tops its neighbours on each axis."""
    count = round(len(q) ** (1 / axes))
    shaped = q.view(*[count] * axes, -1)
    is_local = shaped > -math.inf
    for axis in range(axes):
        before, after = shaped.narrow(axis, 0, count - 1), shaped.narrow(axis, 1, count - 1)
        is_local.narrow(axis, 1, count - 1).logical_and_(after > before)
        is_local.narrow(axis, 0, count - 1).logical_and_(before >= after)
    return is_local.view(q.shape)


@cache
def _offsets(axes: int, count: int) -> Tensor:
    line = [k - count // 2 for k in range(count)]
    return torch.tensor([*itertools.product(line, repeat=axes)], dtype=torch.float64)[:, None]


def differences(q: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """Return the gradient and the Hessian in units of the step, from a lattice of count 3."""
    middle, strides = len(q) // 2, [3 ** (axes - 1 - axis) for axis in range(axes)]

    def second(i: int, j: int) -> Tensor:
        if i == j:
            return (q[middle + i] - q[middle]) + (q[middle - i] - q[middle])
        return (q[middle + i + j] - q[middle + i - j] - q[middle - i + j] + q[middle - i - j]) / 4

    slope = torch.stack([(q[middle + i] - q[middle - i]) / 2 for i in strides], 1)
    hessian = torch.stack([second(i, j) for i in strides for j in strides], 1)
    return slope, hessian.view(-1, axes, axes)


def stationary_point(slope: Tensor, hessian: Tensor, free: Tensor, fixed: Tensor) -> Tensor:
    """Return the move at which a quadratic is level along the `free` axes. Others are `fixed`."""
    if slope.shape[1] == 1:
        return torch.where(free, -slope / hessian[:, 0].where(free, -1), fixed)
    identity = torch.eye(slope.shape[1], dtype=hessian.dtype)
    system = torch.where(free[:, :, None], hessian, identity)
    return torch.linalg.solve_ex(system, torch.where(free, -slope, fixed))[0].where(free, fixed)
