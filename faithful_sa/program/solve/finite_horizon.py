"""A finite horizon: one backward pass is the solution, and only rounding is left to bound."""

from dataclasses import replace
from functools import cache, partial

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point, Remarks, Scaled
from faithful_sa.core.progress import working
from faithful_sa.program.continuation.spline import ACCURACY
from faithful_sa.program.maximise.base import Maximum
from faithful_sa.program.results.remarks import GRID_ERROR_IS_APART, remarks
from faithful_sa.program.solve.discounting import discounting
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage, Step
from faithful_sa.solvers.derivatives.implicit import with_gradient


def backward_induction(stage: Stage) -> tuple[Tensor, Maximum]:
    """Return w and the best choices of all periods. w has its gradient if autograd records."""
    horizon, continuation = stage.model.horizon or 0, stage.on_grid
    values, period, ws, maxima = stage.expectation.terminal(), stage, [], []
    for t in reversed(range(horizon)):
        working(f"t = {t}", 1 - t / horizon)
        period = period.at(t)
        w, maximum, values = period.backward(period.expectation.over_chains(values))
        ws.append(w.view(continuation.layers, -1))
        maxima.append(maximum)
    w = torch.cat(ws[::-1], 1).view(continuation.shape)
    return w, maxima[0].over_periods(continuation, w.detach(), maxima[::-1])


def equation(stage: Stage) -> Equation:
    """Return an equation whose map is constant: it gives the backward pass."""
    tracked = stage.model.tracked()
    with torch.set_grad_enabled(tracked):
        w, maximum = _all_at_once(stage) or backward_induction(stage)

    def remarked(w: Tensor) -> Remarks:
        return remarks(Policy(stage, w, maximum))

    if stage.model.intervals:  # no bound is proved for a search or a spline
        claim = f"It is solved backward, so the solver adds only rounding. {GRID_ERROR_IS_APART}"
        zero = Scaled(1, scipy.sparse.csr_array((w.numel(), w.numel())))
        return Equation(
            apply=lambda x: (w.view(-1).to(x),) * 2,
            enter=lambda _: w.detach().view(-1),
            export=lambda x: x.view(w.shape),
            jacobian=lambda _: zero,
            eager=tracked,
            remarks=lambda w: remarked(w)._replace(claim=claim),
        )

    # Rounding is judged by the largest entry of the image, which should be that of v too.
    v = maximum.best.value
    image = torch.cat([w.detach().reshape(-1), v.abs().max()[None]])
    return Equation(
        apply=lambda x: (image.to(x), w.to(x)),
        horizon=1.0,
        gain=_rounding_gain(stage, v),
        enter=lambda _: image.nan_to_num(0, 0, 0),
        eager=tracked,
        remarks=remarked,
    )


def _all_at_once(stage: Stage) -> tuple[Tensor, Maximum] | None:
    """Return the same as `backward_induction`, if the maximiser can solve all periods together."""
    if not stage.model.intervals:
        return None
    with torch.no_grad():
        zero = torch.zeros(stage.on_grid.shape, dtype=torch.float64)
        found = stage.maximiser.fixed_point(stage.expectation.over_chains(zero), ACCURACY)
    if found is None:
        return None
    w, maximum = found
    if torch.is_grad_enabled():
        w = _with_gradient(stage, w, maximum)
    return w.view(stage.on_grid.shape), maximum


def _with_gradient(stage: Stage, w: Tensor, maximum: Maximum) -> Tensor:
    """Return w with its gradient, as that of a fixed point over all periods."""
    with torch.no_grad():
        step = Step(w, maximum, stage.expectation.of(maximum))
    derivative = cache(partial(stage.linearise, step))
    whole = Equation.of(lambda x: stage.expectation.over_chains(stage.repeat(step, x).values), None)
    whole = replace(whole, jacobian=lambda _: derivative())
    return with_gradient(whole, Point(w, w, w, offset=0.0, residual=0.0, noise=0.0))


def _rounding_gain(stage: Stage, v: Tensor) -> float:
    """Return the factor by which the rounding of one period can grow, on its way to the first."""
    gain, preferences = 2 * discounting(stage.on_grid).horizon, stage.preferences
    if preferences.additive:
        return gain
    # Logarithms and powers round too, in proportion to the size of the exponent.
    return gain * (2 + preferences.neutral * preferences.to_scale(v).abs().max().item())
