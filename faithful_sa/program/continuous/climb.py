"""The highest point of many functions on the unit cube at once. It assumes no concavity.

`survey` looks at a lattice, and then closely around its best few peaks. `climb` finishes each by
Newton's method on differences. Where that fails, as at a kink or a jump, it narrows a bracket.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

_EPS = torch.finfo(torch.float64).eps
_NEAR = torch.tensor([1e-9, 1e-6, 1e-3], dtype=torch.float64)  # to an end
_LATTICE = {1: 33, 2: 9}  # points along each axis, by the number of axes; otherwise 5
_CLOSER = {1: 41}  # the same, around a peak
FALLING = 0.05  # a lower power of the distance to an end is taken for a fall to −∞
_PEAKS = 4
_NEWTON_STEPS, _NARROWINGS = 8, 60
_DROP = 1e-9  # the share by which a function falls over the step of its differences
_LONGEST, _SHORTEST = 1e-4, 4 * _EPS  # of those steps; and of a bracket


class Objective(NamedTuple):
    """`values` maps points (any, rows, axes) to (any, rows), and gives −∞ in place of NaN."""

    values: Callable[[Tensor], Tensor]
    take: Callable[[Tensor], "Objective"]  # the functions of some rows


class Peak(NamedTuple):
    """A row for each function. All but `q` and `smooth` have a column for each axis."""

    at: Tensor
    q: Tensor
    step: Tensor
    low: Tensor
    high: Tensor
    smooth: Tensor  # whether Newton's method found it

    def take(self, rows: Tensor | slice) -> "Peak":
        return Peak(*(x[rows] for x in self))

    def put(self, rows: Tensor, other: "Peak") -> "Peak":
        return Peak(*(x.index_put((rows,), y) for x, y in zip(self, other, strict=True)))


def diverges(near: Tensor, power: float = FALLING) -> Tensor:
    """Whether values at three distances from an end, the nearest first, are on their way to −∞.

    Or, for a higher `power` of the distance, whether they fall more steeply than that does.
    """
    last, before = near[1] - near[0], near[2] - near[1]
    return (last > 1e-3**power * before) & (last > 1e-9 * near[1].abs()) & (before > 0)


def power_of(near: Tensor) -> float:
    """The lowest power of the distance by which such values fall; 0 for a logarithm."""
    last, before = near.diff(dim=0)
    powers = (last / before).log() / (_NEAR[0] / _NEAR[1]).log()
    return round(powers.min().clamp(min=-30).item(), 2)


def approaches() -> Tensor:
    """The distances that `diverges` is meant for, as shares of a length."""
    return _NEAR


def survey(f: Objective, rows: int, axes: int, careful: bool = True) -> Peak:
    low, high = _bounds(f, rows, axes)
    count = _LATTICE.get(axes, 5)
    spacing = torch.full((rows, axes), 1 / (count - 1), dtype=torch.float64)
    nowhere = torch.full((rows,), -math.inf, dtype=torch.float64)
    found = Peak(0 * low + 0.5, nowhere, spacing, low, high, nowhere < 0)
    owner, found = _peaks(f, found, count)
    if axes in _CLOSER and careful:
        count = _CLOSER[axes]
        own, found = _peaks(
            f.take(owner), found._replace(step=found.step * 2.5 / (count - 1)), count
        )
        owner = owner[own]
    found = climb(f.take(owner), found, careful)
    top = nowhere.scatter_reduce(0, owner, found.q, "amax")
    winners = torch.arange(len(owner)).masked_fill(found.q < top[owner], len(owner))
    return found.take(torch.full((rows,), len(owner)).scatter_reduce(0, owner, winners, "amin"))


def climb(f: Objective, start: Peak, careful: bool = True) -> Peak:
    """To the top of the peak on which `start` lies. Its q is −∞ if that is not known.

    Unless `careful`, it takes a few of Newton's steps, and keeps the best point that it saw.
    """
    found = _newton(f, start, _NEWTON_STEPS if careful else 2 + start.at.shape[1])
    if not careful or not len(rows := (~found.smooth).nonzero()[:, 0]):
        return found
    own, wide = found.take(rows), start.step[rows].clamp(min=1e-3)
    rough = _narrowed if wide.shape[1] == 1 else _nested
    better = rough(f.take(rows), own._replace(step=wide))
    return found.put(rows, better._replace(step=0 * wide + _LONGEST, smooth=own.smooth))


def polished(f: Objective, peak: Peak) -> Peak:
    """Newton's method may fail from afar on a top that is smooth, so it tries again from there."""
    if not len(rows := (~peak.smooth & peak.q.isfinite()).nonzero()[:, 0]):
        return peak
    own = peak.take(rows)
    found = _newton(f.take(rows), own._replace(q=0 * own.q - math.inf), _NEWTON_STEPS)
    kept = found.smooth & (found.q >= own.q - 1e3 * _EPS * own.q.abs())
    return peak.put(rows[kept], found.take(kept))


def untied(f: Objective, peak: Peak) -> Peak:
    """Where one axis is at an end and makes another idle, that takes its limit from inside.

    So one who saves nothing holds the portfolio of one who saves very little.
    """
    at_end = ((peak.at <= peak.low) | (peak.at >= peak.high)).any(1) & peak.q.isfinite()
    if peak.at.shape[1] == 1 or not len(rows := at_end.nonzero()[:, 0]):
        return peak
    f, own = f.take(rows), peak.take(rows)
    probes = (
        own.at + torch.eye(own.at.shape[1])[:, None] * (0.5 - own.at).sign().clamp(min=-0.5) / 4
    )
    noise = 1e3 * _EPS * own.q.abs()
    idle = ((f.values(probes) - own.q).abs() <= noise).T
    if not idle.any():
        return peak
    inside = own.at.clamp(own.low + _NEAR[2], own.high - _NEAR[2])
    for j in idle.any(0).nonzero()[:, 0].tolist():
        line = survey(_along(f, inside, j), len(rows), 1).at[:, 0]
        inside[:, j] = line.where(idle[:, j], inside[:, j])
    moved = inside.where(idle, own.at)
    tied = (f.values(moved[None])[0] >= own.q - noise)[:, None]
    return peak.put(rows, own._replace(at=moved.where(tied, own.at)))


def _along(f: Objective, at: Tensor, j: int) -> Objective:
    """On the lines through `at` along one axis."""
    others = torch.arange(at.shape[1]) != j
    return Objective(
        lambda x: f.values(at.where(others, x)), lambda rows: _along(f.take(rows), at[rows], j)
    )


def attached(f: Objective, peak: Peak) -> Tensor:
    """`peak.at` with its gradient, by the implicit function theorem."""
    free = (peak.at > peak.low) & (peak.at < peak.high) & peak.smooth[:, None]
    centre = peak.at.clamp(peak.low + peak.step, peak.high - peak.step)
    q = f.values(_around(peak, centre, peak.step, 3))
    slope, bend = _differences(q.where(q.isfinite().all(0), 0), peak.at.shape[1])
    free &= bend.diagonal(dim1=1, dim2=2) < 0
    return peak.at + peak.step * _solved(slope - slope.detach(), bend.detach(), free, 0 * peak.at)


def _bounds(f: Objective, rows: int, axes: int) -> tuple[Tensor, Tensor]:
    """An end is left out where the values fall without bound, since rounding may flip its sign."""
    points = torch.full((2, 3, axes, 1, axes), 0.5, dtype=torch.float64)
    for j in range(axes):
        points[0, :, j, 0, j], points[1, :, j, 0, j] = _NEAR, 1 - _NEAR
    q = f.values(points.view(-1, 1, axes).expand(-1, rows, -1)).view(2, 3, axes, rows)
    return _NEAR[0] * diverges(q[0]).T, 1 - _NEAR[0] * diverges(q[1]).T


@cache
def _offsets(axes: int, count: int) -> Tensor:
    line = [k - count // 2 for k in range(count)]
    return torch.tensor([*itertools.product(line, repeat=axes)], dtype=torch.float64)[:, None]


def _around(peak: Peak, centre: Tensor, step: Tensor, count: int) -> Tensor:
    """A lattice within the bounds. What is at one but for rounding is put on it."""
    points = centre.addcmul(_offsets(centre.shape[1], count), step)
    return points.where(points < peak.high - 2 * _EPS, peak.high).clamp(min=peak.low)


def _peaks(f: Objective, around: Peak, count: int) -> tuple[Tensor, Peak]:
    """The highest few local maxima on a lattice, at least one a row, and the row of each."""
    rows, axes = around.at.shape
    points = _around(around, around.at, around.step, count)
    q = f.values(points)
    shaped = q.view(*[count] * axes, rows)
    local = shaped > -math.inf
    for j in range(axes):
        before, after = shaped.narrow(j, 0, count - 1), shaped.narrow(j, 1, count - 1)
        local.narrow(j, 1, count - 1).logical_and_(after > before)
        local.narrow(j, 0, count - 1).logical_and_(before >= after)
    heights, place = q.where(local.view(q.shape), -math.inf).topk(_PEAKS, 0)
    kept = heights > -math.inf
    kept[0] = True
    rank, owner = kept.nonzero().unbind(1)
    best = place[rank, owner]
    return owner, around.take(owner)._replace(at=points[best, owner], q=q[best, owner])


def _newton(f: Objective, start: Peak, steps: int) -> Peak:
    found, now, guess, rows = start, start, start.at, torch.arange(len(start.q))
    done = torch.zeros(len(rows), dtype=torch.bool)
    for k in range(steps):
        at, best, step, low, high, _ = now
        step = step.minimum((high - low) / 2)
        centre = guess.clamp(low + step, high - step)
        points = _around(now, centre, step, 3)
        top, place = (q := f.values(points)).max(0)
        noise = 4 * _EPS * top.abs()
        sound = q.isfinite().all(0) & (top >= best - 1e3 * noise)
        at = torch.where((top > best)[:, None], points[place, torch.arange(len(top))], at)
        best = best.maximum(top)

        slope, bend = _differences(q.where(sound, 0), at.shape[1])
        here, ends = (guess - centre) / step, ((low - centre) / step, (high - centre) / step)
        move = _vertex(slope, bend, here, *ends, noise[:, None])
        rise = _model(slope, bend, move)
        target = centre.addcmul(move, step).where(move > ends[0], low).where(move < ends[1], high)
        fall = (-bend.diagonal(dim1=1, dim2=2)).clamp(min=0)
        ideal = (
            (step * (_DROP * top.abs()[:, None] / fall).sqrt()).nan_to_num(1).clamp(1e-13, _LONGEST)
        )
        height = q[len(q) // 2] + rise
        settled = (rise - _model(slope, bend, here)).abs() <= 4 * noise
        new = sound & settled & (step <= 3 * ideal).all(1) & (height >= best - 1e4 * noise) & ~done
        new |= (best == -math.inf) & (start.step[rows, 0] > _LONGEST)  # nothing is feasible
        at = torch.where(
            new[:, None] & sound[:, None], target, torch.where(done[:, None], now.at, at)
        )
        best = torch.where(new & sound, height, torch.where(done, now.q, best))
        done = done | new
        # After a step that went wrong, go half as far.
        guess = torch.where(sound[:, None], target, (guess + at) / 2)
        step = torch.where(sound[:, None], ideal, (step / 8).clamp(max=_LONGEST))
        now = Peak(at, best, step, low, high, done)
        if 2 * done.sum() > len(done) or k == steps - 1:
            found = now if len(rows) == len(found.q) else found.put(rows, now)
            if done.all():
                break
            left = (~done).nonzero()[:, 0]
            f, now, guess, rows, done = (
                f.take(left),
                now.take(left),
                guess[left],
                rows[left],
                done[left],
            )
    return found


def _differences(q: Tensor, axes: int) -> tuple[Tensor, Tensor]:
    """The gradient and the Hessian in units of the step, from a lattice of three points an axis."""
    middle, strides = len(q) // 2, [3 ** (axes - 1 - j) for j in range(axes)]

    def second(i: int, j: int) -> Tensor:
        if i == j:
            return (q[middle + i] - q[middle]) + (q[middle - i] - q[middle])
        return (q[middle + i + j] - q[middle + i - j] - q[middle - i + j] + q[middle - i - j]) / 4

    slope = torch.stack([(q[middle + i] - q[middle - i]) / 2 for i in strides], 1)
    return slope, torch.stack([second(i, j) for i in strides for j in strides], 1).view(
        -1, axes, axes
    )


def _model(slope: Tensor, bend: Tensor, move: Tensor) -> Tensor:
    return (move * (slope + (bend * move[:, None]).sum(2) / 2)).sum(1)


def _vertex(
    slope: Tensor, bend: Tensor, here: Tensor, low: Tensor, high: Tensor, noise: Tensor
) -> Tensor:
    """The top of the quadratic within the bounds. Where an axis is not concave, it is uphill."""
    local = slope + (bend * here[:, None]).sum(2)
    uphill = torch.where(local > noise, high, torch.where(local < -noise, low, here))
    pressed = ((here <= low + 1e-6) & (local < 0)) | ((here >= high - 1e-6) & (local > 0))
    free = (bend.diagonal(dim1=1, dim2=2) < -4 * noise) & ~pressed
    move = uphill
    for _ in range(here.shape[1]):  # an axis that passes a bound stays there, and the others adjust
        wanted = _solved(slope, bend, free, move).nan_to_num()
        move = wanted.clamp(low, high)
        free = free & (move == wanted)
    return move


def _solved(slope: Tensor, bend: Tensor, free: Tensor, fixed: Tensor) -> Tensor:
    """The move at which the quadratic is level along the `free` axes."""
    if slope.shape[1] == 1:
        return torch.where(free, -slope / bend[:, 0].where(free, -1), fixed)
    system = torch.where(free[:, :, None], bend, torch.eye(slope.shape[1], dtype=bend.dtype))
    return torch.linalg.solve_ex(system, torch.where(free, -slope, fixed))[0].where(free, fixed)


def _narrowed(f: Objective, peak: Peak) -> Peak:
    """Along one axis. The bracket grows while its best point is at its edge."""
    at, q, step = peak.at, peak.q, peak.step / 8
    for _ in range(_NARROWINGS):
        points = _around(peak, at, step, 17)
        top, place = (values := f.values(points)).max(0)
        place = place.where(top > values[8], 8)
        moved = points[place, torch.arange(len(top))]
        at_edge = (place % 16 == 0)[:, None] & (moved > peak.low) & (moved < peak.high)
        lost = (top == -math.inf)[:, None] & (step < 0.1)
        at, q, step = (
            moved,
            top,
            torch.where(at_edge | lost, 4 * step, step / 8 * (top > -math.inf)[:, None]),
        )
        if step.max() < _SHORTEST / 8:
            break
    return peak._replace(at=at, q=q)


def _nested(f: Objective, peak: Peak) -> Peak:
    """The first axis, with the others at their best for each point. So a ridge may lie any way."""

    def along(own: Peak, axes: slice) -> Peak:
        at, _, step, low, high, smooth = own
        return Peak(
            at[:, axes], 0 * at[:, 0] - math.inf, step[:, axes], low[:, axes], high[:, axes], smooth
        )

    def given(f: Objective, first: Tensor) -> Objective:
        def values(rest: Tensor) -> Tensor:
            return f.values(torch.cat([first.expand(len(rest), -1, -1), rest], 2))

        return Objective(values, lambda rows: given(f.take(rows), first[rows]))

    def inner(f: Objective, own: Peak, first: Tensor) -> Peak:
        rows = torch.arange(len(own.q)).repeat(len(first))
        start = along(own.take(rows), slice(1, None))
        return climb(
            given(f.take(rows), first.flatten(0, 1)), start._replace(step=0 * start.step + _LONGEST)
        )

    def profile(f: Objective, own: Peak) -> Objective:
        return Objective(
            lambda first: inner(f, own, first).q.view(len(first), -1),
            lambda rows: profile(f.take(rows), own.take(rows)),
        )

    first = climb(profile(f, peak), along(peak, slice(1))).at
    rest = inner(f, peak, first[None])
    better = rest.q > peak.q
    return peak._replace(
        at=torch.where(better[:, None], torch.cat([first, rest.at], 1), peak.at),
        q=rest.q.maximum(peak.q),
    )
