"""Euler errors: how far a policy is from its own first-order conditions, between the knots.

The next period's marginal value is that of the policy itself, and not the w that it was made from.
It is taken on a finer grid, so that its interpolation adds little.
"""

import math

import torch
from torch import Tensor

from faithful_sa.program.choice_set import argmax
from faithful_sa.program.continuous.action_values import IntervalProblem
from faithful_sa.program.continuous.interpolant import Interpolant
from faithful_sa.program.continuous.interval_policy import IntervalPolicy
from faithful_sa.program.model.points import Points
from faithful_sa.program.recursive.interval_values import interval_problem
from faithful_sa.program.results.accuracy import finer
from faithful_sa.solvers.derivatives.products import pull


@torch.no_grad()
def euler_errors(policy: IntervalPolicy) -> Tensor:
    """The axes are those of v, with one entry fewer along each state that an interval moves."""
    problem, grid = policy.problem, policy.grid
    fine, w = _one_period_on(policy, 16 if len(problem.sloped) < 2 else 3)
    cells = grid.cells | {name: len(x) - 1 for name, x in problem.knots.items()}
    middles = {name: finer(problem.model.values[name], 2)[1::2] for name in problem.sloped}
    parts = []
    for rows in problem.rows(cells, problem.cost, knots=False):
        rows = _moved(rows, {n: (rows.index[n], x[rows.index[n]]) for n, x in middles.items()})
        found = policy.at(rows)
        pick = torch.arange(len(rows)), argmax(found.q, -1)[1]
        chosen = policy.D.maximiser.choosing(rows, pick[1])
        gaps = _gaps(fine, w, chosen, {name: x[pick] for name, x in found.levels.items()})
        worst = gaps.where(found.free[pick], -1).amax(-1)
        parts.append(worst.where(worst >= 0, math.nan))
    errors = torch.cat(parts).view(tuple(cells.values()))
    return errors.nanmean(-1) if grid.drawn else errors


def _moved(rows: Points, to: dict[str, tuple[Tensor, Tensor]]) -> Points:
    return rows.plus({n: index for n, (index, _) in to.items()}, {n: x for n, (_, x) in to.items()})


def _one_period_on(policy: IntervalPolicy, parts: int) -> tuple[IntervalProblem, list[Interpolant]]:
    """The problem on a finer grid, and the policy's own value and slopes there, each linear."""
    knots = policy.problem.knots
    fine = interval_problem(
        policy.D.model.regridded({n: finer(x, parts) for n, x in knots.items()})
    )
    pieces = []
    for rows in fine.rows(fine.grid.cells, 8 * fine.count * fine.cost):
        rows = _moved(rows, {name: (rows.index[name] // parts, rows[name]) for name in knots})
        pieces.append(torch.empty(fine.shape[0], len(rows), dtype=torch.float64))
        for found, place in policy.by_period(rows):
            pieces[-1][:, place] = found.layers(rows.take(place))
    means = fine.over_shocks(torch.cat(pieces, 1))
    w = fine.onward(means)
    return fine, [fine.interpolant(torch.cat([x[None], 0 * w[1:]])) for x in w]


@torch.enable_grad()
def _gaps(
    problem: IntervalProblem, w: list[Interpolant], rows: Points, levels: dict[str, Tensor]
) -> Tensor:
    """For each interval: the sum of its marginal gains and losses, over the mean of the two.

    It is −1 for a choice that trades nothing between periods or outcomes, such as hours of work.
    """

    def read(first: Tensor, xs: list[Tensor]) -> Tensor:
        value, *slopes = (layer(first, [x.detach() for x in xs]) for layer in w)
        return value + sum(slope * (x - x.detach()) for slope, x in zip(slopes, xs, strict=True))

    gaps = []
    for name, level in levels.items():
        chosen = rows.plus({}, levels | {name: (x := level.detach().requires_grad_())})
        terms = problem.terms(chosen, read)
        # Each term's own slope, by differentiating the transposed product.
        seed = torch.ones_like(terms, requires_grad=True)
        marginal = pull(pull(terms, x, seed, graph=True), seed, torch.ones_like(x))
        gap = 2 * marginal.sum(0).abs() / marginal.abs().sum(0)
        gaps.append(gap.where(marginal.count_nonzero(0) > 1, -1))
    return torch.stack(gaps, -1).detach()
