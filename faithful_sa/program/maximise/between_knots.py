"""A faster way to the peaks at many states, from those that are known at the knots around them.

Each knot's peak is known, and so is how it moves with the state, from the knot's probes. So every
corner of a state's cell predicts that state's peak, and Newton's method finishes the work. The
result is kept only where all of these hold. The other rows are left for a search of the whole cube.

1. w is concave. Otherwise it has ripples, and a peak may be the highest only between two knots.
2. Newton's method finds a smooth top.
3. All corners lie on that same peak, so that the best choice does not jump within the cell.
4. No point of a coarse lattice over the whole cube is higher.
"""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from faithful_sa.program.continuation.interpolant import steps_below
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.peaks import EPS, Objective, Peak, lattice
from faithful_sa.program.model.points import Points, ravelled

_CLOSE = 1 / 512  # of an interval. The search's finest lattice does not tell nearer peaks apart
_LATTICE = {1: 9, 2: 5}  # points along each axis, by the number of axes
_SPARSEST_LATTICE = 3  # with more axes than those
_ROUNDING = 1e3 * EPS  # a smaller relative difference between two heights may be rounding
_SLOPE_ERROR = 1e-4  # the relative error of a slope that is measured at a probe


def is_concave(spline: Spline, layers: Tensor) -> bool:
    """Return whether w's slope along each sloped state never rises along that state."""
    for name, slopes in zip(spline.sloped, layers.detach().view(spline.shape)[1:], strict=True):
        along = slopes.movedim(list(spline.grid.nodes).index(name), -1)
        if (along.diff() > _SLOPE_ERROR * along[..., 1:].abs()).any():
            return False
    return True


def from_the_knots(
    spline: Spline,
    every: Points,
    known: Sequence[Peak],
    f: Objective,
    newton: Callable[[Objective, Peak], Peak],
) -> tuple[Tensor, Peak]:
    """Return the numbers of the rows whose peaks follow from the knots', and those peaks.

    Args:
        every: rows of states, each repeated for every combination of the listed choices.
        known: the peaks of all cells in that form: at the knots, and then at each kind of probe.
        f: the functions of those rows.
        newton: climbs to a smooth top, and marks the rows at which it finds one.
    """
    corners, mean, usable = _predicted(spline, every, known)
    rows = usable.nonzero()[:, 0]
    if not len(rows):
        return rows, mean.take(rows)
    if len(rows) < len(every):
        f, mean, corners = f.take(rows), mean.take(rows), corners[:, rows]
    top = newton(f, mean.unvalued())
    holds = top.smooth & top.q.isfinite()
    # A corner whose prediction is not close may still be on the peak. A climb from there shows it.
    corner, row = (~_are_close(corners, top.at) & holds).nonzero().unbind(1)
    if len(row):
        start = mean.take(row)._replace(at=corners[corner, row]).unvalued()
        other = newton(f.take(row), start)
        holds[row[~(other.smooth & _are_close(other.at, top.at[row]))]] = False
    holds &= _highest_on_lattice(f, top) <= top.q + _ROUNDING * top.q.abs()
    kept = holds.nonzero()[:, 0]
    return rows[kept], top.take(kept)


def _are_close(points: Tensor, others: Tensor) -> Tensor:
    return ((points - others).abs() <= _CLOSE).all(-1)


def _highest_on_lattice(f: Objective, peak: Peak) -> Tensor:
    count = _LATTICE.get(peak.at.shape[1], _SPARSEST_LATTICE)
    middle, spacing = (torch.full_like(peak.at, x) for x in (0.5, 1 / (count - 1)))
    return f.values(lattice(peak, middle, spacing, count)).amax(0)


def _predicted(spline: Spline, every: Points, known: Sequence[Peak]) -> tuple[Tensor, Peak, Tensor]:
    """Predict each row's peak.

    Return each corner's prediction on a first axis, a peak at their best mean, and whether the row
    lies inside the grid with a smooth peak at each corner.
    """
    at_knots, *at_probes = known
    count, states = spline.choices.count, {n: every[n].detach() for n in spline.sloped}
    below = {
        name: torch.as_tensor(steps_below(knots.detach().numpy(), states[name].numpy()))
        for name, knots in spline.knots.items()
    }
    usable, mean, corners = torch.ones(len(every), dtype=torch.bool), torch.zeros(()), []
    for sides in itertools.product((0, 1), repeat=len(below)):
        corner = {name: below[name] + side for name, side in zip(below, sides, strict=True)}
        cell = ravelled(every.index | corner, spline.grid.cells)
        place = cell * count + torch.arange(len(every)) % count
        peak = at_knots.take(place)
        move, weight = torch.zeros_like(peak.at), torch.ones(len(every), dtype=torch.float64)
        for (name, index), probe in zip(corner.items(), at_probes, strict=True):
            knots = spline.knots[name].detach()
            distance = states[name] - knots[index]
            probes_away = distance / spline.probe_distances[name][index]
            move += (probe.at[place] - peak.at) * probes_away[:, None]
            weight *= 1 - distance.abs() / knots.diff()[below[name]]
            usable &= weight >= 0
        usable &= peak.smooth & peak.q.isfinite()
        corners.append((peak.at + move).clamp(peak.low, peak.high))
        # Interpolation and a tangent err to opposite sides, so their mean is right for a parabola.
        mean = mean + weight[:, None] * (peak.at + move / 2)
    lowest, highest = torch.stack(corners).aminmax(dim=0)
    # A choice that all corners put at a bound must be exactly there.
    at = mean.where(highest > lowest, lowest).clamp(peak.low, peak.high)
    return torch.stack(corners), peak._replace(at=at), usable
