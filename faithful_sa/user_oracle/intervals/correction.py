"""The root that fresh draws point to from an estimate w, and the confidence interval around it.

With their mean residual ḡ at w, the root is w + x, where the *correction* x solves

    ḡ + g(w + x) − g(w) = 0.

The difference has little noise, so a minibatch serves for it. Solving again with each group's noise
added to ḡ shows how far x scatters, which gives the standard error.

This is done in two ways. Linearised at w, every max keeps its choice *fixed*, and the solution is
too low on average. As the equation stands, every max is *free*, and it is too high. The interval
spans both. A min is the mirror image, and for a smooth T the two agree.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.groups import holding
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.wrapper import wrapper_of
from faithful_sa.user_oracle.intervals.local_model import LocalModel
from faithful_sa.user_oracle.intervals.residuals import Residuals, scatter
from faithful_sa.user_oracle.newton.jacobian import (
    MOST_ENTRIES,
    Jacobian,
    can_store_jacobian,
    differences,
    in_parts,
    least_deviation,
    matvec,
    rows_for_jacobian,
    short_step,
)
from faithful_sa.user_oracle.newton.pooled_root import anderson_root, newton_krylov
from faithful_sa.user_oracle.newton.root_finding import jump_resolution, nearest_root
from faithful_sa.user_oracle.survey.survey import Survey
from faithful_sa.user_oracle.wrappers.constrained import Constrained

_SOLVED_TO = 0.03  # of a standard error
_ITERATIONS = 300  # the most that a free solution may take
_SOLVED_AT_A_KINK = 0.05  # of a solution's size
_AS_FAR_AS_THE_ENDS = 2  # standard errors
# To invert a test, a bracket is widened by this factor up to so many times, which covers any units.
# It is then halved, which locates an end to about 1% of its distance from w.
_WIDENING, _WIDENINGS, _HALVINGS = 16, 20, 11
_ROUNDING = 8  # units in the last place of v, which every interval allows for
_TINY = 1e-300  # keeps a divisor above 0
_TOGETHER = 2**17  # entries that are solved for at once
_COSTLY_GROUPS = 16  # where each takes a linear solve. Student's quantile is then 9% above normal
_LEFT_OVER = 0.3  # of one entry's noise: what such a solve may leave, over all entries together
_ROUNDS_AT_A_KINK = 12  # each takes a pass for each group, and one or two are usual

FLAT = "near the estimate, the residual T̂w − w does not change with w in some direction"
_NO_ROOT_NEARBY = "the draws have no root near the estimate, so more of them are needed"


class Interval(NamedTuple):
    """The ends of a confidence interval for v, and the standard error that they rest on."""

    lower: Tensor
    upper: Tensor
    standard_error: Tensor


@dataclass(frozen=True, eq=False)
class Correction:
    """The corrections x, with fixed choices and with free ones.

    Each has shape (1 + groups, entries). Row 0 is for the mean of all draws, and each later row
    is for that mean plus one group's deviation.
    """

    residuals: Residuals
    fixed: Tensor
    free: Tensor

    @property
    def groups(self) -> int:
        return len(self.fixed) - 1

    def standard_error(self) -> Tensor:
        """Return the standard error of each entry of the root, the larger of the two."""
        return torch.maximum(*(scatter(x[1:] - x[0]) for x in (self.fixed, self.free)))

    def interval(self, quantile: float) -> Interval | None:
        """Return ends for v, so many standard errors out, or None if `decode` fails there."""
        decoded, precision = self.residuals.decoded, self.residuals.precision
        v = decoded(0 * self.residuals.w)
        centres, margins = [], []
        # `decode` may have a max too. It is read as far out as the ends will lie.
        for x, step in ((self.fixed, short_step(precision)), (self.free, 1.0)):
            moves = (decoded(step * (x[0] + quantile * (x - x[0]))) - v) / step
            centres.append(v + moves[0])
            margins.append(scatter(moves[1:] - moves[0]))
        margin = torch.maximum(*margins) + _ROUNDING * precision * v.abs()
        lower, upper = torch.minimum(*centres) - margin, torch.maximum(*centres) + margin
        if not (lower + upper).isfinite().all():
            return None
        like = self.residuals.like
        ends = holding(*(x.to(like) for x in (v, lower, upper)))
        return Interval(*ends, (torch.maximum(*margins) / quantile).to(like))


def by_inversion(fresh: Residuals, quantile: float) -> Correction | str:
    """Return the correction for a separable oracle by inverting a test, or why that failed.

    The interval holds all w at which the mean residual is within `quantile` standard errors of 0.
    That needs no slope, so it holds for rare jumps, and for a mean that jumps too.
    """
    limit = quantile * fresh.standard_error()
    sides = fresh.w.new_tensor([[-1], [1]])  # both ends are found at once
    far = 2 * jump_resolution(fresh.w, fresh.precision).expand(2, -1)
    for _ in range(_WIDENINGS):
        means = fresh.means_at(fresh.w + sides * far)
        enclosed = (means.amax(0) > limit) & (means.amin(0) < -limit)
        if enclosed.all():
            break
        far = torch.where(enclosed, far, _WIDENING * far)
    else:
        return "the fresh draws do not enclose the root. Raise steps"
    near = 0 * far
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        outside = fresh.means_at(fresh.w + sides * middle) * means.sign() > limit
        near, far = torch.where(outside, near, middle), torch.where(outside, middle, far)
    # Scale the groups' noise so that `quantile` standard errors reach exactly those ends.
    deviations = fresh.deviations()
    deviations *= far.mean(0) / (quantile * scatter(deviations)).clamp(min=_TINY)
    x = (sides * far).mean(0) + torch.cat([0 * far[:1], deviations])
    return Correction(fresh, x, x)


@torch.no_grad()
def correction(
    residuals: Residuals, survey: Survey, jacobian: Jacobian | None, linear: bool = False
) -> Correction | str:
    """Return the correction to the estimate, or why there is none.

    Args:
        jacobian: one from near the estimate, if the run has left one.
        linear: whether the linearised solution is all that is wanted.
    """
    if survey.side_effect:
        return survey.side_effect
    if jacobian is not None or can_store_jacobian(len(residuals.w), survey.separable):
        return _with_jacobian(residuals, survey, jacobian, linear)
    if survey.jumps:
        return (
            f"w has over {MOST_ENTRIES} entries that act on each other, and differences under "
            "the same samples cannot give the slope of a T̂ that jumps or has draw_at"
        )
    return _without_jacobian(residuals, linear)


def _with_jacobian(
    residuals: Residuals, survey: Survey, earlier: Jacobian | None, linear: bool
) -> Correction | str:
    """Solve for the mean and for each group with a stored Jacobian, or return why that failed."""
    separable = survey.separable if earlier is None else earlier.basis.shape[1] == 1
    jacobian, draws = _measured_jacobian(
        residuals, in_parts(residuals.w, separable), survey, earlier
    )
    if jacobian.is_flat().any():
        return FLAT
    inverse = jacobian.inverse()

    def newton(g: Tensor) -> Tensor:
        return matvec(inverse, in_parts(g, separable)).flatten(-2)

    means = residuals.mean + torch.cat([0 * residuals.mean[None], residuals.deviations()])
    fixed = newton(means)
    constrained = wrapper_of(residuals.oracle, Constrained)
    # Differences across jumps are too noisy for more than the linear solution.
    if linear or (survey.jumps and constrained is None):
        return Correction(residuals, fixed, fixed)
    if constrained is None:
        free = _solved(draws, residuals.w, means, newton)
    else:
        parts = (in_parts(x, separable) for x in (residuals.w, means, fixed))
        free = _solved_across_kinks(constrained, draws, *parts, jumps=survey.jumps)
    if free is None:
        return _NO_ROOT_NEARBY
    return Correction(residuals, fixed, free)


def _measured_jacobian(
    residuals: Residuals, w: Tensor, survey: Survey, earlier: Jacobian | None
) -> tuple[Jacobian, Minibatch]:
    """Return the Jacobian at w, and some of the draws.

    It is measured on a few draws, and on all if those disagree with the `earlier` one.
    """
    for wanted in (rows_for_jacobian(w.shape[1], survey.jumps), residuals.rows):
        blocks = residuals.minibatches(wanted)
        draws = next(blocks)
        jacobian = earlier or nearest_root(draws, w, survey.jumps).jacobian
        change, rows = differences(draws, w, jacobian.basis, survey.jumps), draws.rows
        for more in blocks:
            rows += more.rows
            change.lerp_(differences(more, w, jacobian.basis, survey.jumps), more.rows / rows)
        if rows >= residuals.rows or (
            jacobian.agrees_with(change) and not jacobian.is_flat().any()
        ):
            break
    return jacobian._replace(change=change), draws


def _solved(
    draws: Minibatch, w: Tensor, means: Tensor, newton: Callable[[Tensor], Tensor]
) -> Tensor | None:
    """Return, for each of the `means`, the x with mean + g(w + x) − g(w) = 0."""
    here, first = draws.mean(w), newton(means)
    unit = scatter(first[1:] - first[0]) + least_deviation(w, draws.precision, False)
    solutions = []
    for some in means.split(max(_TOGETHER // len(w), 1)):

        def step(x: Tensor, some: Tensor = some) -> Tensor:
            there = torch.stack([draws.mean(w + unit * each) for each in x])
            return newton(some + there - here) / unit

        if (x := anderson_root(step, newton(some) / unit, _SOLVED_TO, _ITERATIONS)) is None:
            return None
        solutions.append(unit * x)
    return torch.cat(solutions)


def _solved_across_kinks(
    oracle: Constrained, draws: Minibatch, u: Tensor, means: Tensor, linear: Tensor, *, jumps: bool
) -> Tensor | None:
    """Return the free corrections under a constraint, given the `linear` ones, or None.

    The tensors that it takes are in parts. The groups are solved as far out as the interval's ends
    will lie, since a constraint may begin or cease to bind on the way there.
    """
    unit = scatter(linear[1:] - linear[0]) + least_deviation(u, draws.precision, False)
    model = LocalModel(oracle, draws, u, unit, jumps)
    means, guess = (x[0] + _AS_FAR_AS_THE_ENDS * (x - x[0]) for x in (means, linear))
    x, here = model.solved(means, guess), draws.mean(u)
    for _ in range(0 if jumps else _ROUNDS_AT_A_KINK):  # put back what the model leaves out of g
        left_out = torch.stack([draws.mean(u + each) for each in x]) - here - model.change(x)
        before, x = x, model.solved(means + left_out, x)
        if not ((x - before).abs() > _SOLVED_AT_A_KINK * (unit + x.abs())).any():
            break
    if not x.isfinite().all():
        return None
    return (x[0] + (x - x[0]) / _AS_FAR_AS_THE_ENDS).flatten(-2)


def _without_jacobian(residuals: Residuals, linear: bool) -> Correction | str:
    """Solve for the mean and for each group by GMRES. Only the mean is also solved freely."""
    jacobian = residuals.matrix_free_jacobian
    rtol = _LEFT_OVER / math.sqrt(len(residuals.w) * jacobian.condition)
    if not rtol:  # the condition number is infinite
        return FLAT
    solutions = []
    for g in (residuals.mean, *residuals.deviations(_COSTLY_GROUPS)):
        x, converged = jacobian.newton_step(g, rtol)
        if not converged:
            return FLAT
        solutions.append(x)
    centre, *by_group = solutions
    deviations = torch.stack([0 * centre, *by_group])
    fixed = centre + deviations
    if linear:
        return Correction(residuals, fixed, fixed)
    tolerance = rtol * math.sqrt(len(centre))
    free = newton_krylov(residuals.pool, jacobian.draws, residuals.w + centre, 2 * tolerance)
    if not free.found:
        return _NO_ROOT_NEARBY
    return Correction(residuals, fixed, free.w - residuals.w + deviations)
