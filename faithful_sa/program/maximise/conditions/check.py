"""Looks over the whole cube for signs that some choices are not the best.

A first-order condition shows only a local top. A fee, a jump or a second peak can make another
choice better, and no slope reveals that. The rows that show a sign of it are *suspects*, and the
search decides on those.

Every row is compared with the very ends of each interval. A closer look goes to a sample of the
rows. If each of those is concave with one peak, that is all. Otherwise every row gets that look.
"""

import math

import torch
from torch import Tensor

from faithful_sa.program.continuation.base import Options
from faithful_sa.program.continuation.singularity import DISTANCES, diverges
from faithful_sa.program.continuation.spline import SplineReading
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.maximise.conditions.problem import Conditions, Root
from faithful_sa.program.maximise.peaks import EPS, Objective, is_local_maximum, whole_lattice
from faithful_sa.program.model.points import Points

# The rungs of a ladder from a choice to an end of its interval, as shares of the way. With this
# ratio, a jump that is worth going to is larger than what curvature can hide between two rungs.
_RUNGS = torch.cat([torch.zeros(1), 1.6 ** torch.arange(-13, 1)]).double()
_CHORD = (_RUNGS[1:-1] - _RUNGS[:-2]) / (_RUNGS[2:] - _RUNGS[:-2])
_HIDDEN = 8  # a jump between rungs can be this many times the dent that it makes below their chord
_ON_THE_WAY = torch.tensor([0.0, 0.1, 0.35, 0.65], dtype=torch.float64)
_ROUNDING = 1e4 * EPS  # of a value
_SLOPE_TOLERANCE = 1e-3  # relative, between autograd's slope and a difference
_ROWS_AT_ONCE = PIECE // 32
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly over every axis of a grid


def suspects(f: Objective, cube: Tensor, q: Tensor, slack: Tensor, sample: int) -> Tensor:
    """Return whether each row may have a better choice than its own.

    Args:
        cube, q: the choices, of shape (rows, axes), and their values.
        slack: the gain at each row that does not count. It must allow for rounding.
        sample: how many rows get a closer look at first.
    """
    found, every = torch.zeros(len(q), dtype=torch.bool), torch.arange(len(q))

    def look(rows: Tensor) -> bool:
        """Mark the suspects among these rows, and return whether all rows are regular."""
        regular = True
        for some in rows.split(_ROWS_AT_ONCE) if len(rows) else ():
            own, bar = cube[some], q[some] + slack[some]
            on_ladders, dented = _on_ladders(f.take(some), own, bar, slack[some])
            found[some] = on_ladders | _on_lattice(f.take(some), own, bar, slack[some])
            regular &= not (dented | found[some]).any()
        return regular

    if sample < len(q):
        sampled = (torch.arange(sample).double() * _GOLDEN).frac().mul(len(q)).long()
        if look(sampled) and not _at_the_ends(f, cube, q + slack).any():
            return found
    look(every)
    return found


def slack_and_wrong_slopes(
    conditions: Conditions, root: Root, slopes: bool
) -> tuple[Tensor, Tensor]:
    """Return each row's error from interpolation, and whether its `slopes` in the states are wrong.

    Autograd errs at a kink that lies on a knot, and where a function leaves torch. Differences
    show that. They keep the choices, and read w's tangent in place of w.
    """
    spline, rows = conditions.spline, conditions.rows

    def options_at(states: Points) -> Options:
        return spline.options(*spline.intervals.choosing(states, root.cube.T))

    options = options_at(rows)
    assert isinstance(options.ahead, SplineReading)
    origins = options.ahead.positions
    tangent = conditions.w(options.ahead.first, origins)
    value, ambiguity, *gradient = (
        torch.as_tensor(x, dtype=torch.float64)
        for x in (tangent.value, tangent.ambiguity(), *tangent.slopes)
    )

    def along_tangent(_: Tensor, xs: list[Tensor]) -> Tensor:
        moves = zip(gradient, xs, origins, strict=True)
        return value + sum(slope * (x - origin) for slope, x, origin in moves)

    q = options.values(lambda *_: value)
    slack = options.values(lambda *_: value + ambiguity) - q
    wrong = torch.zeros_like(root.solved)
    for name, slope in zip(spline.sloped, root.layers[1:], strict=True) if slopes else ():
        index = rows.index[name]
        step = spline.probe_distances[name][index]
        # Two differences, whose gap shows their own error.
        probes = (rows.plus({name: index}, {name: rows[name] + k * step}) for k in (1, 2))
        near, far = ((options_at(probe).values(along_tangent) - q) / step for probe in probes)
        far, rounding = far / 2, _ROUNDING * (q / step).abs()
        allowed = 2 * (far - near).abs() + _SLOPE_TOLERANCE * near.abs() + rounding
        wrong |= ~((slope - near).abs() <= allowed) & q.isfinite()
    return slack.nan_to_num(0, 0, 0).abs(), wrong


def _at_the_ends(f: Objective, cube: Tensor, bar: Tensor) -> Tensor:
    """Return whether moving any one choice to an end of its interval beats the `bar`."""
    points = _moved(cube, torch.ones(1, dtype=torch.float64))
    better = f.values(points[0]) > bar
    rows = better.any(0).nonzero()[:, 0]
    if len(rows):
        better[:, rows] &= ~_falls_at_the_ends(f.take(rows), cube[rows])
    return better.any(0)


def _on_ladders(f: Objective, cube: Tensor, bar: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    """Return whether a better choice may lie along any axis, and whether q is dented there."""
    points = _moved(cube, _RUNGS)
    q = f.values(points.flatten(0, 1)).view(points.shape[:-1])
    q[-1].masked_fill_(_falls_at_the_ends(f, cube), -math.inf)
    dent = (q[:-2].lerp(q[2:], _CHORD[:, None, None]) - q[1:-1]).nan_to_num(0, math.inf, 0)
    dent = (dent - slack - _ROUNDING * q[1:-1].abs().nan_to_num(0, 0, 0)).clamp(min=0)
    may_hide = ~(q[1:-1] + _HIDDEN * dent <= bar) | (q[-1] > bar)
    return may_hide.flatten(0, 1).any(0), (dent > 0).flatten(0, 1).any(0)


def _on_lattice(f: Objective, cube: Tensor, bar: Tensor, slack: Tensor) -> Tensor:
    """Return whether a lattice has a better point, or a peak that a valley parts from the choice.

    The lattice keeps just inside the cube, since rounding at a pole may give any value.
    """
    points = whole_lattice(cube.shape[1]).clamp(DISTANCES[0], 1 - DISTANCES[0])
    q = f.values(points.expand(-1, len(cube), -1))
    found = (q > bar).any(0)
    place, row = is_local_maximum(q, cube.shape[1]).nonzero().unbind(1)
    if len(row):
        way = f.take(row).values(points[place, 0].lerp(cube[row], _ON_THE_WAY[:, None, None]))
        found[row[(way.diff(dim=0) < -slack[row]).any(0)]] = True
    return found


def _falls_at_the_ends(f: Objective, cube: Tensor) -> Tensor:
    """Return whether q falls to −∞ at each end. Rounding may then turn it into a huge gain."""
    points = _moved(cube, 1 - DISTANCES)
    return diverges(f.values(points.flatten(0, 1)).view(points.shape[:-1]))


def _moved(cube: Tensor, shares: Tensor) -> Tensor:
    """Return the choices with one axis moved by these shares of the way to one of its ends.

    The result has axes for the shares, for the ends of all axes, for the rows and for the cube.
    """
    axes = cube.shape[1]
    ends = cube.repeat(2 * axes, 1, 1)
    for axis in range(axes):
        ends[2 * axis, :, axis], ends[2 * axis + 1, :, axis] = 0, 1
    return cube.lerp(ends, shares[:, None, None, None])
