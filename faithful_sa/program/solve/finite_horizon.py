"""A finite horizon: one backward pass is the solution, and only rounding is left to bound.

With continuous choices, `all_periods` often finds the same solution faster.
"""

import math
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point, Remarks, Scaled
from faithful_sa.core.progress import working
from faithful_sa.program.maximise.base import Maximum
from faithful_sa.program.results.remarks import GRID_ERROR_IS_APART, remarks
from faithful_sa.program.solve.all_periods import all_at_once
from faithful_sa.program.solve.discounting import discounting
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage, Step
from faithful_sa.solvers.derivatives.implicit import with_gradient


def backward_induction(stage: Stage) -> tuple[Tensor, Maximum]:
    """Return w and the best choices of all periods. w has its gradient if autograd records."""
    horizon, continuation = stage.model.horizon or 0, stage.on_grid
    values, period, ws, maxima = stage.expectation.terminal(), stage, [], []
    near = None
    for t in reversed(range(horizon)):
        working(f"t = {t}", 1 - t / horizon)
        period = period.at(t)
        w, maximum, values = period.backward(period.expectation.over_chains(values), near=near)
        near = maximum if stage.model.intervals else None
        ws.append(w.view(continuation.layers, -1))
        maxima.append(maximum)
    w = torch.cat(ws[::-1], 1).view(continuation.shape)
    return w, maxima[0].over_periods(continuation, w.detach(), maxima[::-1])


def equation(stage: Stage) -> Equation:
    """Return an equation whose map is constant: it gives the solution."""
    if stage.model.intervals:
        return _WithIntervals(stage).equation()
    tracked = stage.model.tracked()
    with torch.set_grad_enabled(tracked):
        w, maximum = backward_induction(stage)

    # Rounding is judged by the largest entry of the image, which should be that of v too.
    v = maximum.best.value
    image = torch.cat([w.detach().reshape(-1), v.abs().max()[None]])
    return Equation(
        apply=lambda x: (image.to(x), w.to(x)),
        horizon=1.0,
        gain=_rounding_gain(stage, v),
        enter=lambda _: image.nan_to_num(0, 0, 0),
        eager=tracked,
        remarks=lambda w: remarks(Policy(stage, w, maximum)),
    )


class _WithIntervals:
    """A horizon with continuous choices. It is solved when first asked, after any start is known.

    No bound is proved for a search or a spline.
    """

    def __init__(self, stage: Stage) -> None:
        self._stage, self._tracked = stage, stage.model.tracked()
        self._near: Policy | None = None

    def equation(self) -> Equation:
        shape = self._stage.on_grid.shape
        zero = Scaled(1, scipy.sparse.csr_array((math.prod(shape),) * 2))
        return Equation(
            apply=lambda x: (self._solution[0].view(-1).to(x),) * 2,
            enter=lambda _: self._solution[0].detach().view(-1),
            export=lambda x: x.view(shape),
            jacobian=lambda _: zero,
            eager=self._tracked,
            remarks=self._remarks,
            start_near=self._start_near,
        )

    def _start_near(self, policy: Any) -> None:
        self._near = policy if isinstance(policy, Policy) else None

    @cached_property
    def _solution(self) -> tuple[Tensor, Maximum, str]:
        """w with any gradient, the best choices, and what is known of the solver's error."""
        found, self._near = all_at_once(self._stage, self._near), None
        with torch.set_grad_enabled(self._tracked):
            if found is None:
                claim = "It is solved backward, so the solver adds only rounding."
                return *backward_induction(self._stage), claim
            w = _with_gradient(self._stage, found.step) if self._tracked else found.step.w
        share = max(found.residual, torch.finfo(w.dtype).eps) * self._stage.grid.nodes["t"]
        return (
            w,
            found.step.maximum,
            f"The solver's error is estimated at {share:.1g} of the value.",
        )

    def _remarks(self, w: Tensor) -> Remarks:
        _, maximum, claim = self._solution
        found = remarks(Policy(self._stage, w, maximum))
        return found._replace(claim=f"{claim} {GRID_ERROR_IS_APART}")


def _with_gradient(stage: Stage, step: Step) -> Tensor:
    """Return the step's w with its gradient, as that of a fixed point over all periods."""
    derivative, w = cache(partial(stage.linearise, step)), step.w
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
