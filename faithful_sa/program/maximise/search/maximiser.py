"""The global part of the search: which peak of each function is the highest."""

import math

import torch
from torch import Tensor

from faithful_sa.program.continuation.singularity import DISTANCES, diverges
from faithful_sa.program.maximise.peaks import (
    EPS,
    Objective,
    Peak,
    is_local_maximum,
    lattice,
    lattice_count,
)
from faithful_sa.program.maximise.pointwise import PointwiseMaximiser
from faithful_sa.program.maximise.search.climb import NEWTON_STEPS, climb, newton

_FINE_LATTICE = 41  # points around each peak, if there is one axis
_FINE_SPAN = 2.5  # steps of the first lattice that those cover: a little beyond both neighbours
_PEAKS = 4  # of each lattice that are followed up
_NOISE = 1e3 * EPS  # a smaller relative difference between two heights may be rounding


class Search(PointwiseMaximiser):
    """The method for continuous choices that applies to every model."""

    name = "a search"

    def highest(self, f: Objective, rows: int, axes: int, precise: bool) -> Peak:
        return _survey(f, rows, axes, precise)

    def climbed(self, f: Objective, start: Peak, precise: bool) -> Peak:
        return climb(f, start, precise)

    def polished(self, f: Objective, peak: Peak) -> Peak:
        return _untied(f, _smoothed(f, peak))

    def announcement(self, reason: str | None) -> str:
        return f"Each interval is searched whole{f', since {reason}' if reason else ''}."


def _survey(f: Objective, rows: int, axes: int, precise: bool = True) -> Peak:
    """Climb the best few peaks on a lattice, and return the highest of each row."""
    low, high = _bounds(f, rows, axes)
    count = lattice_count(axes)
    unknown = torch.full((rows,), -math.inf, dtype=torch.float64)
    middle, spacing = torch.full_like(low, 0.5), torch.full_like(low, 1 / (count - 1))
    owner, found = _local_maxima(f, Peak(middle, unknown, spacing, low, high, unknown < 0), count)
    if axes == 1 and precise:
        finer = found._replace(step=found.step * _FINE_SPAN / (_FINE_LATTICE - 1))
        parent, found = _local_maxima(f.take(owner), finer, _FINE_LATTICE)
        owner = owner[parent]
    found = climb(f.take(owner), found, precise)
    top = unknown.scatter_reduce(0, owner, found.q, "amax")
    none = len(owner)
    winners = torch.arange(len(owner)).masked_fill(found.q < top[owner], none)
    return found.take(torch.full((rows,), none).scatter_reduce(0, owner, winners, "amin"))


def _bounds(f: Objective, rows: int, axes: int) -> tuple[Tensor, Tensor]:
    """Leave out an end where the values fall without bound, since rounding may flip their sign."""
    shape = (2, len(DISTANCES), axes)
    points = torch.full((*shape, 1, axes), 0.5, dtype=torch.float64)
    for axis in range(axes):
        points[0, :, axis, 0, axis], points[1, :, axis, 0, axis] = DISTANCES, 1 - DISTANCES
    near_low, near_high = f.values(points.view(-1, 1, axes).expand(-1, rows, -1)).view(*shape, rows)
    return DISTANCES[0] * diverges(near_low).T, 1 - DISTANCES[0] * diverges(near_high).T


def _local_maxima(f: Objective, around: Peak, count: int) -> tuple[Tensor, Peak]:
    """Return the row of each of the highest local maxima on a lattice, and those maxima.

    Every row has at least one.
    """
    points = lattice(around, around.at, around.step, count)
    q = f.values(points)
    heights, place = q.where(is_local_maximum(q, around.at.shape[1]), -math.inf).topk(_PEAKS, 0)
    kept = heights > -math.inf
    kept[0] = True
    rank, owner = kept.nonzero().unbind(1)
    best = place[rank, owner]
    return owner, around.take(owner)._replace(at=points[best, owner], q=q[best, owner])


def _smoothed(f: Objective, peak: Peak) -> Peak:
    """Try Newton's method again from each top, since it may fail from afar on a smooth one."""
    rows = (~peak.smooth & peak.q.isfinite()).nonzero()[:, 0]
    if not len(rows):
        return peak
    rough = peak.take(rows)
    found = newton(f.take(rows), rough.unvalued(), NEWTON_STEPS)
    kept = found.smooth & (found.q >= rough.q - _NOISE * rough.q.abs())
    return peak.put(rows[kept], found.take(kept))


def _untied(f: Objective, peak: Peak) -> Peak:
    """Where one axis is at an end and makes another idle, give that its limit from inside.

    So a household that saves nothing holds the portfolio of one that saves very little.
    """
    axes = peak.at.shape[1]
    rows = (~peak.inside.all(1) & peak.q.isfinite()).nonzero()[:, 0]
    if axes == 1 or not len(rows):
        return peak
    f, top = f.take(rows), peak.take(rows)
    towards_the_middle = (0.5 - top.at).sign().clamp(min=-0.5) / 4
    nudged = top.at + torch.eye(axes)[:, None] * towards_the_middle
    noise = _NOISE * top.q.abs()
    idle = ((f.values(nudged) - top.q).abs() <= noise).T
    if not idle.any():
        return peak
    inside = top.at.clamp(top.low + DISTANCES[-1], top.high - DISTANCES[-1])
    for axis in idle.any(0).nonzero()[:, 0].tolist():
        best = _survey(_along(f, inside, axis), len(rows), 1).at[:, 0]
        inside[:, axis] = best.where(idle[:, axis], inside[:, axis])
    moved = inside.where(idle, top.at)
    tied = (f.values(moved[None])[0] >= top.q - noise)[:, None]
    return peak.put(rows, top._replace(at=moved.where(tied, top.at)))


def _along(f: Objective, at: Tensor, axis: int) -> Objective:
    """Return the functions on the lines through `at` along one axis."""
    others = torch.arange(at.shape[1]) != axis
    return Objective(
        lambda x: f.values(at.where(others, x)), lambda rows: _along(f.take(rows), at[rows], axis)
    )
