"""The local part of the search: from a point on a peak to its top.

Newton's method on differences finds a smooth top. Where it fails, as at a kink or a jump, a bracket
is narrowed instead.
"""

import math

import torch
from torch import Tensor

from faithful_sa.program.maximise.peaks import (
    EPS,
    LONGEST_STEP,
    Objective,
    Peak,
    differences,
    lattice,
    stationary_point,
)

NEWTON_STEPS = 8  # a smooth top needs fewer, so any other goes to the bracket

_DROP = 1e-9  # the ideal step of a difference lowers the function by this share of its height
_SHORTEST_STEP = 1e-13
_NEARLY_IDEAL = 3  # a top counts as found only with a step within this factor of the ideal
_ROUNDING = 4 * EPS  # of a height
# In units of that rounding: the fall that shows a step to have gone wrong, and the shortfall that
# a quadratic's top may have from the best point seen.
_WRONG_STEP, _SHORTFALL = 1e3, 1e4
_AT_A_BOUND = 1e-6  # of a step

_NARROWINGS = 60
_HALF_BRACKET = 8  # points on either side of a bracket's centre, and so the factor it shrinks by
_WIDENING = 4  # the factor by which it grows, while the best point is at its edge
_NARROWEST_START, _WIDEST_SPACING = 1e-3, 0.1


def climb(f: Objective, start: Peak, precise: bool = True) -> Peak:
    """Return the top of the peak on which each `start` lies. Its q may be −∞, if not known.

    Unless it is to be `precise`, it takes a few of Newton's steps, and keeps the best point seen.
    """
    axes = start.at.shape[1]
    found = newton(f, start, NEWTON_STEPS if precise else 2 + axes)
    rows = (~found.smooth).nonzero()[:, 0]
    if not precise or not len(rows):
        return found
    rough = found.take(rows)
    bracket = rough._replace(step=start.step[rows].clamp(min=_NARROWEST_START))
    better = (_narrowed if axes == 1 else _nested)(f.take(rows), bracket)
    step = torch.full_like(rough.step, LONGEST_STEP)
    return found.put(rows, better._replace(step=step, smooth=rough.smooth))


def newton(f: Objective, start: Peak, steps: int) -> Peak:
    """Take up to so many of Newton's steps. The rows that converge are marked as `smooth`."""
    found, rows, guess = start, torch.arange(len(start.q)), start.at
    current = start._replace(smooth=torch.zeros_like(start.smooth))
    from_afar = start.step[:, 0] > LONGEST_STEP
    for count in range(1, steps + 1):
        current, guess = _newton_step(f, current, guess, from_afar[rows])
        done = current.smooth
        if 2 * done.sum() <= len(done) and count < steps:  # too few to be worth setting aside
            continue
        found = current if len(rows) == len(found.q) else found.put(rows, current)
        if done.all():
            break
        left = (~done).nonzero()[:, 0]
        f, current, guess, rows = f.take(left), current.take(left), guess[left], rows[left]
    return found


def _newton_step(f: Objective, peak: Peak, guess: Tensor, from_afar: Tensor) -> tuple[Peak, Tensor]:
    """Fit a quadratic around the guess. Return the best points so far, and the next guess."""
    low, high, done = peak.low, peak.high, peak.smooth
    step = peak.step.minimum((high - low) / 2)
    centre = guess.clamp(low + step, high - step)
    points = lattice(peak, centre, step, 3)
    q = f.values(points)
    top, place = q.max(0)
    noise = _ROUNDING * top.abs()
    sound = q.isfinite().all(0) & (top >= peak.q - _WRONG_STEP * noise)
    at = torch.where((top > peak.q)[:, None], points[place, torch.arange(len(top))], peak.at)
    best = peak.q.maximum(top)

    # Moves are in units of the step, from the centre.
    slope, hessian = differences(q.where(sound, 0), at.shape[1])
    here, lowest, highest = ((x - centre) / step for x in (guess, low, high))
    move = _vertex(slope, hessian, here, lowest, highest, noise[:, None])
    target = centre.addcmul(move, step).where(move > lowest, low).where(move < highest, high)
    rise = _quadratic(slope, hessian, move)
    height = q[len(q) // 2] + rise
    ideal = _ideal_step(step, hessian, top)

    no_gain = (rise - _quadratic(slope, hessian, here)).abs() <= 4 * noise
    converged = sound & no_gain & ~done & (step <= _NEARLY_IDEAL * ideal).all(1)
    converged &= height >= best - _SHORTFALL * noise
    infeasible = (best == -math.inf) & from_afar  # a whole lattice has found nothing
    at = torch.where(converged[:, None], target, torch.where(done[:, None], peak.at, at))
    best = torch.where(converged, height, torch.where(done, peak.q, best))

    # After a step that went wrong, go half as far, and take shorter differences.
    guess = torch.where(sound[:, None], target, (guess + at) / 2)
    step = torch.where(sound[:, None], ideal, (step / 8).clamp(max=LONGEST_STEP))
    return Peak(at, best, step, low, high, done | converged | infeasible), guess


def _ideal_step(step: Tensor, hessian: Tensor, height: Tensor) -> Tensor:
    fall = (-hessian.diagonal(dim1=1, dim2=2)).clamp(min=0)
    ideal = step * (_DROP * height.abs()[:, None] / fall).sqrt()
    return ideal.nan_to_num(1).clamp(_SHORTEST_STEP, LONGEST_STEP)


def _quadratic(slope: Tensor, hessian: Tensor, move: Tensor) -> Tensor:
    return (move * (slope + (hessian * move[:, None]).sum(2) / 2)).sum(1)


def _vertex(
    slope: Tensor, hessian: Tensor, here: Tensor, low: Tensor, high: Tensor, noise: Tensor
) -> Tensor:
    """Return the quadratic's top within the bounds. An axis that is not concave goes uphill."""
    local = slope + (hessian * here[:, None]).sum(2)
    move = torch.where(local > noise, high, torch.where(local < -noise, low, here))
    pressed_down = (here <= low + _AT_A_BOUND) & (local < 0)
    pressed_up = (here >= high - _AT_A_BOUND) & (local > 0)
    free = (hessian.diagonal(dim1=1, dim2=2) < -4 * noise) & ~(pressed_down | pressed_up)
    for _ in range(here.shape[1]):  # an axis that passes a bound stays there, and the others adjust
        wanted = stationary_point(slope, hessian, free, move).nan_to_num()
        move = wanted.clamp(low, high)
        free = free & (move == wanted)
    return move


def _narrowed(f: Objective, peak: Peak) -> Peak:
    """Narrow a bracket along the only axis. It grows while its best point is at its edge."""
    at, q, spacing = peak.at, peak.q, peak.step / _HALF_BRACKET
    for _ in range(_NARROWINGS):
        points = lattice(peak, at, spacing, 2 * _HALF_BRACKET + 1)
        values = f.values(points)
        q, place = values.max(0)
        place = place.where(q > values[_HALF_BRACKET], _HALF_BRACKET)  # a tie keeps the centre
        at, feasible = points[place, torch.arange(len(q))], (q > -math.inf)[:, None]
        at_edge = (place % (2 * _HALF_BRACKET) == 0)[:, None] & (at > peak.low) & (at < peak.high)
        widen = at_edge | (~feasible & (spacing < _WIDEST_SPACING))
        spacing = torch.where(widen, _WIDENING * spacing, spacing / _HALF_BRACKET * feasible)
        if _HALF_BRACKET * spacing.max() < _ROUNDING:
            break
    return peak._replace(at=at, q=q)


def _nested(f: Objective, peak: Peak) -> Peak:
    """Climb along the first axis, with the others at their best for each of its points.

    Unlike a climb along one axis after another, this can follow a ridge that lies any way.
    """
    first = climb(_profile(f, peak), _on_axes(peak, slice(1))).at
    rest = _best_given_first(f, peak, first[None])
    better = (rest.q > peak.q)[:, None]
    at = torch.where(better, torch.cat([first, rest.at], 1), peak.at)
    return peak._replace(at=at, q=rest.q.maximum(peak.q))


def _profile(f: Objective, peak: Peak) -> Objective:
    """Return the functions of the first axis alone, with the others at their best."""
    return Objective(
        lambda first: _best_given_first(f, peak, first).q.view(len(first), -1),
        lambda rows: _profile(f.take(rows), peak.take(rows)),
    )


def _best_given_first(f: Objective, peak: Peak, first: Tensor) -> Peak:
    """Climb along the other axes, at each of some values of the first. Those change slowest."""
    rows = torch.arange(len(peak.q)).repeat(len(first))
    start = _on_axes(peak.take(rows), slice(1, None))
    start = start._replace(step=torch.full_like(start.step, LONGEST_STEP))
    return climb(_given_first(f.take(rows), first.flatten(0, 1)), start)


def _given_first(f: Objective, first: Tensor) -> Objective:
    def values(rest: Tensor) -> Tensor:
        return f.values(torch.cat([first.expand(len(rest), -1, -1), rest], 2))

    return Objective(values, lambda rows: _given_first(f.take(rows), first[rows]))


def _on_axes(peak: Peak, axes: slice) -> Peak:
    at, step, low, high = (x[:, axes] for x in (peak.at, peak.step, peak.low, peak.high))
    return Peak(at, peak.q, step, low, high, peak.smooth).unvalued()
