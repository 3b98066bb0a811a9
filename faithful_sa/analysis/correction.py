"""The root that fresh draws point to from an estimate w, and the interval around it.

With their mean residual ḡ at w, the root is w + x where ḡ + g(w + x) − g(w) = 0. The difference
has little noise, so a minibatch serves for it. This is solved twice. Linearised at w,
every max keeps its choice, and the solution is too low on average. As it stands, every max
is free, and it is too high. A min is the mirror image, and for a smooth T the two agree.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from faithful_sa.analysis.fresh_draws import FreshDraws, scatter
from faithful_sa.core.equation import Equation
from faithful_sa.core.groups import holding
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.survey import Survey, pull_and_stretch
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.exact.deterministic_loop import iterate
from faithful_sa.solvers.sampled.blockwise import most_steps
from faithful_sa.solvers.sampled.root_finding import find_root, jump_resolution
from faithful_sa.solvers.sampled.slope import (
    MOST_ENTRIES,
    Slope,
    differences,
    has_room,
    in_parts,
    least_deviation,
    rows_for_jacobian,
    short_step,
    times,
)

_SOLVED_TO = 0.03  # of a standard error
_ITERATIONS = 300
_WIDENINGS, _HALVINGS = 20, 11
_ENOUGH = 32  # draws for each unit of the variance of one sample's Jacobian
_TOGETHER = 2**17  # entries that are solved for at once


@dataclass(frozen=True, eq=False)
class Correction:
    """`fixed` and `free` hold x for all draws, and then for each group's deviation from them."""

    fresh: FreshDraws
    fixed: Tensor
    free: Tensor

    def standard_error(self) -> Tensor:
        return torch.maximum(*(scatter(x[1:] - x[0]) for x in (self.fixed, self.free)))

    def interval(self, quantile: float) -> tuple[Tensor, Tensor] | None:
        """Ends for v, so many standard errors out. None if `decode` fails there."""
        like, precision = self.fresh.end.state["w"], self.fresh.precision
        v = decoded(self.fresh, 0 * self.fresh.w)
        centres, margins = [], []
        # `decode` may have a max too. It is read as far out as the ends will lie.
        for x, step in ((self.fixed, short_step(precision)), (self.free, 1.0)):
            moves = (decoded(self.fresh, step * (x[0] + quantile * (x - x[0]))) - v) / step
            centres.append(v + moves[0])
            margins.append(scatter(moves[1:] - moves[0]))
        margin = torch.maximum(*margins) + 8 * precision * v.abs()
        lower, upper = torch.minimum(*centres) - margin, torch.maximum(*centres) + margin
        if not (lower + upper).isfinite().all():
            return None
        return holding(*(x.to(like) for x in (v, lower, upper)))


def decoded(fresh: FreshDraws, x: Tensor) -> Tensor:
    """The v of the estimate plus x."""
    like = fresh.end.state["w"]
    w = (fresh.w + x).to(like).view(x.shape[:-1] + like.shape[1:])
    return as_operator(fresh.phase.oracle).decode(w).double()


def by_inversion(fresh: FreshDraws, quantile: float) -> Correction | str:
    """For entries that are each on their own: all w where the residual is within its noise of 0.

    That needs no slope, so it holds for rare jumps, and for a mean that jumps too.
    """
    limit, sides = quantile * fresh.standard_error(), fresh.w.new_tensor([[-1], [1]])
    far = 2 * jump_resolution(fresh.w, fresh.precision).expand(2, -1)
    for _ in range(_WIDENINGS):
        means = fresh.means_at(fresh.w + sides * far)
        if (enclosed := (means.amax(0) > limit) & (means.amin(0) < -limit)).all():
            break
        far = torch.where(enclosed, far, 16 * far)
    else:
        return "the fresh draws do not enclose the root. Raise steps"
    near = 0 * far
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        outside = fresh.means_at(fresh.w + sides * middle) * means.sign() > limit
        near, far = torch.where(outside, near, middle), torch.where(outside, middle, far)
    deviations = fresh.deviations()
    deviations *= far.mean(0) / (quantile * scatter(deviations)).clamp(min=1e-300)
    x = (sides * far).mean(0) + torch.cat([0 * far[:1], deviations])
    return Correction(fresh, x, x)


@torch.no_grad()
def correction(fresh: FreshDraws, survey: Survey, slope: Slope | None) -> Correction | str:
    """Or why there is none. `slope` is one from near the estimate, if the run has left one."""
    if survey.side_effect:
        return survey.side_effect
    residuals = fresh.mean + torch.cat([0 * fresh.mean[None], fresh.deviations()])
    if slope is not None or has_room(len(fresh.w), survey.separable):
        return _with_jacobian(fresh, survey, residuals, slope)
    return _without_jacobian(fresh, survey, residuals)


def _with_jacobian(
    fresh: FreshDraws, survey: Survey, residuals: Tensor, slope: Slope | None
) -> Correction | str:
    separable = survey.separable if slope is None else slope.basis.shape[1] == 1
    w = in_parts(fresh.w, separable)
    earlier = slope
    for wanted in (rows_for_jacobian(w.shape[1], survey.jumps), fresh.rows):
        blocks = fresh.again(wanted)
        draws = next(blocks)
        slope = earlier or find_root(draws, w, survey.jumps).slope
        change, rows = differences(draws, w, slope.basis, survey.jumps), draws.rows
        for more in blocks:
            rows += more.rows
            change.lerp_(differences(more, w, slope.basis, survey.jumps), more.rows / rows)
        if rows >= fresh.rows or (slope.agrees_with(change) and not slope.is_flat().any()):
            break
    assert slope is not None
    if (slope := slope._replace(change=change)).is_flat().any():
        return "near the estimate, the residual T̂w − w does not change with w in some direction"
    inverse = slope.inverse()

    def newton(g: Tensor) -> Tensor:
        return times(inverse, in_parts(g, separable)).flatten(-2)

    fixed = newton(residuals)
    # Differences across jumps are too noisy to iterate on.
    free = fixed if survey.jumps else _solved(draws, fresh.w, residuals, newton, 1.0, 1.0)
    if free is None:
        return "the fresh draws have no root near the estimate. Raise steps"
    return Correction(fresh, fixed, free)


def _without_jacobian(fresh: FreshDraws, survey: Survey, residuals: Tensor) -> Correction | str:
    phase = fresh.phase
    pull, stretch = pull_and_stretch(survey.draws, fresh.w)
    rows = _ENOUGH * max(stretch / pull**2, 2) if pull else math.inf
    if survey.jumps or not rows <= most_steps(phase.replicas, survey.size) * phase.replicas:
        return (
            f"w has over {MOST_ENTRIES} entries that act on each other, so it gets no Jacobian, "
            "and its samples' slopes are too noisy to do without. Let a sample average more draws"
        )
    draws, beta = next(fresh.again(math.ceil(rows))), phase.oracle.beta
    horizon = 1 / (1 - beta) if beta is not None and survey.contracts else 100
    fixed, free = (
        _solved(draws, fresh.w, residuals, lambda g: pull / stretch * g, step, horizon)
        for step in (short_step(draws.precision), 1.0)
    )
    if fixed is None or free is None:
        return f"w is too large for a Jacobian, and {_ITERATIONS} iterations did not find its error"
    return Correction(fresh, fixed, free)


def _solved(
    draws: Minibatch,
    w: Tensor,
    residuals: Tensor,
    step_for: Callable[[Tensor], Tensor],
    shrink: float,
    horizon: float,
) -> Tensor | None:
    """For each of `residuals`, the x with residual + (g(w + shrink · x) − g(w))/shrink = 0."""
    here, first = draws.mean(w), step_for(residuals)
    unit = scatter(first[1:] - first[0]) + least_deviation(w, draws.precision, False)
    if horizon > 1:  # then noise in one entry has yet to reach the others
        unit += unit.mean()
    solutions = []
    for some in residuals.split(max(_TOGETHER // len(w), 1)):

        def image(x: Tensor, some: Tensor = some) -> Tensor:
            there = torch.stack([draws.mean(w + shrink * unit * each) for each in x])
            return x + step_for(some + (there - here) / shrink) / unit

        equation = Equation.of(image, None)
        point, tol = equation.evaluate(step_for(some) / unit), _SOLVED_TO / horizon
        outcome = iterate(equation, Anderson(), point, tol=tol, max_iterations=_ITERATIONS)
        if outcome.status != "converged":
            return None
        solutions.append(unit * outcome.point.answer)
    return torch.cat(solutions)
