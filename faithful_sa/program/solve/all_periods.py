"""A horizon with continuous choices, solved for all its periods at once.

A period of a small model takes less time to compute than to call. So w of all periods is treated as
one fixed point, and found by Newton's method. Each step solves the choices of all periods in one
batch, and passes the corrections back in time by a linear recursion. The answer is accepted only if
it is still a fixed point after its choices have been checked against a search. It is then the same
as backward induction's, since that fixed point is unique.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.progress import working
from faithful_sa.program.continuation.spline import ACCURACY, Spline
from faithful_sa.program.grid.recursion import Recursion
from faithful_sa.program.maximise.base import Maximum
from faithful_sa.program.maximise.continuous import ByPeriod, ContinuousMaximum
from faithful_sa.program.model.motion import locate
from faithful_sa.program.model.points import size
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage, Step

_FEWEST_PERIODS = 8  # with fewer, backward induction takes fewer calls than Newton's method
_MOST_OUTCOMES = 2**13  # of one period: with more, its calls cost less than Newton's extra steps
_FEW_OUTCOMES = 2**15  # of all periods: with fewer, a coarser grid would hardly be faster
_COARSEST = 10  # the fewest knots that a coarser grid keeps
_MOST_STEPS = 25  # about twice as many as any smooth household that was tried
_MOST_SEARCHED = (
    0.05  # the share of the cells left to the search, beyond which a model is too rough
)
# The first guess has the slopes of a last period, times this. A household that is at its borrowing
# limit passes no correction back, so Newton's method is far faster from too much saving.
_THRIFT = 5.0

# Residuals, as shares of each entry's size.
_FOR_A_START = 0.05  # is enough on a coarser grid, whose own error is about as large
_SAME_DERIVATIVE = 1e-5  # from here on, the last derivative is good enough
_LAST_STEP = 1e-7  # the step from here is expected to end within `_ACCEPTED`
_ACCEPTED = 10 * ACCURACY


class _Failed(ArithmeticError):
    """Newton's method is not the way to solve this model."""


class Solved(NamedTuple):
    """The step at the fixed point, and its largest residual as a share of each entry's size."""

    step: Step
    residual: float


@torch.no_grad()
def all_at_once(stage: Stage, near: Policy | None = None) -> Solved | None:
    """Return the solution, or None if backward induction is needed or would be faster.

    `near` is the solution of a similar model, to start from.
    """
    spline = stage.on_grid
    if not isinstance(spline, Spline):
        return None
    if (found := stage.maximiser.fixed_point(_without_a_future(stage), ACCURACY)) is not None:
        step = Step(*found, stage.expectation.of(found[1]))
        return Solved(step, _residual(stage, step)[1])
    periods, choices = spline.grid.nodes["t"], spline.choices
    has_jumps = choices.count > 1 and not choices.smooth
    if has_jumps or periods < _FEWEST_PERIODS or _outcomes(spline) > periods * _MOST_OUTCOMES:
        return None
    starts = [None]
    if near is not None and near.continuation.shape == spline.shape:
        starts.insert(0, (near.w.detach(), near.maximum))
    for start in starts:
        with suppress(_Failed):
            return _by_newton(stage, *(start or _cold_start(stage)), _ACCEPTED)
    return None


def _cold_start(stage: Stage) -> tuple[Tensor, Maximum | None]:
    """Return a first w, and any choices near its own. A coarser grid gives them if it can."""
    spline = stage.on_grid
    assert isinstance(spline, Spline)
    if _outcomes(spline) > _FEW_OUTCOMES and (coarse := spline.coarser(_COARSEST)) is not None:
        rough = stage.on(coarse)
        step = _by_newton(rough, *_cold_start(rough), _FOR_A_START).step
        return _refined(step.w, coarse, spline), step.maximum
    last = stage.at(spline.grid.nodes["t"] - 1)
    u = last.expectation.over_chains(stage.expectation.terminal())
    values = last.backward(u, thorough=False, precise=False).values
    w = last.expectation.over_chains(values).view(spline.layers, 1, -1)
    w = w.repeat(1, spline.grid.nodes["t"], 1)
    w[1:] *= _THRIFT
    return w.view(-1), None


def _refined(w: Tensor, coarse: Spline, fine: Spline) -> Tensor:
    """Return the flat w at finer knots, by geometric means where two neighbours share their sign.

    On so coarse a grid, a marginal utility can fall too steeply for the spline to follow it.
    """
    w = w.view(coarse.shape)
    for name, knots in fine.knots.items():
        dim = 1 + list(fine.grid.nodes).index(name)
        kept = torch.searchsorted(knots.detach(), coarse.knots[name].detach()).clamp(
            max=len(knots) - 1
        )
        below, share = locate(kept.double(), torch.arange(len(knots)).double())
        if share is not None:
            low, high = (w.movedim(dim, -1)[..., below + k] for k in (0, 1))
            between = (low * (high / low) ** share).where(low * high > 0, low.lerp(high, share))
            w = between.movedim(-1, dim)
    return w.reshape(-1)


def _by_newton(stage: Stage, w: Tensor, near: Maximum | None, accuracy: float) -> Solved:
    """Iterate from w. For the final `accuracy`, the last step's choices are checked."""
    shape, error = (stage.on_grid.layers, stage.grid.nodes["t"], -1), math.inf
    w = w.clone()
    w.view(shape)[:, -1] = _without_a_future(stage).view(shape)[:, -1]
    derivative, precise = None, False
    for count in range(_MOST_STEPS):
        working(f"all periods, Newton's step {count + 1}", 0.0)
        is_last, precise = precise and error < _LAST_STEP, precise or error < _FOR_A_START
        step = stage.backward(w, near=near, thorough=is_last, precise=precise)
        near = _smooth(step.maximum)
        image, error = _residual(stage, step)
        if error <= accuracy and (is_last or accuracy > _ACCEPTED):
            return Solved(step, error)
        if not math.isfinite(error):
            break
        if derivative is None or error > _SAME_DERIVATIVE:
            derivative = stage.linearise(step)
        assert isinstance(derivative, Recursion)
        w = _stepped(stage, w, image, derivative)
    raise _Failed


def _stepped(stage: Stage, w: Tensor, image: Tensor, derivative: Recursion) -> Tensor:
    """Return w after Newton's step, which is taken in logarithms where an entry keeps its sign.

    An Euler equation is nearly linear in those. A value counts only if it has to be positive.
    """
    in_logs = w * image > 0
    if stage.preferences.values.holds(w.new_zeros(())):
        in_logs.view(stage.on_grid.layers, -1)[0] = False
    unit_of_w, unit_of_image = w.where(in_logs, 1).numpy(), image.where(in_logs, 1).numpy()
    M = derivative.M.copy()
    M.data *= unit_of_w[M.indices]
    residual = (image / w).log().where(in_logs, image - w)
    step = replace(derivative, M=M, factor=1 / unit_of_image).solve(residual).d
    return (w * step.exp()).where(in_logs, w + step)


def _smooth(maximum: Maximum) -> ContinuousMaximum:
    """Return the maximum, unless the search had to make many of its choices."""
    assert isinstance(maximum, ContinuousMaximum)
    if isinstance(maximum, ByPeriod):
        raise _Failed
    if maximum.exceptions()[0] > _MOST_SEARCHED * size(maximum.grid.cells):
        raise _Failed
    return maximum


def _residual(stage: Stage, step: Step) -> tuple[Tensor, float]:
    """Return the image of the step's w, and their largest relative difference."""
    spline, maximum = stage.on_grid, step.maximum
    assert isinstance(spline, Spline)
    assert isinstance(maximum, ContinuousMaximum)
    image = stage.expectation.over_chains(step.values)
    sizes = spline.sizes(step.w.abs().maximum(image.abs()), maximum.measures_slopes)
    return image, ((image - step.w).abs() / sizes.view(-1)).max().item()


def _without_a_future(stage: Stage) -> Tensor:
    """Return a flat w that is right in the last period, where it is the terminal value."""
    values = torch.zeros(stage.on_grid.shape, dtype=torch.float64)
    values[0] = stage.preferences.neutral
    return stage.expectation.over_chains(values)


def _outcomes(spline: Spline) -> int:
    return size(spline.grid.cells) * spline.choices.count * spline.cost
