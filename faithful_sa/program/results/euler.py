"""Euler errors: how far a policy is from its own first-order conditions, between the knots.

The next period's marginal value is that of the policy itself, and not the w that it was made from.
It is taken on a finer grid, so that its interpolation adds little.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from faithful_sa.program.continuation.interpolant import Interpolant
from faithful_sa.program.continuation.spline import Spline, SplineReading
from faithful_sa.program.expectation.slopes import SummedWithSlopes
from faithful_sa.program.maximise.continuous import TRIED_AT_ONCE, ContinuousMaximum
from faithful_sa.program.model.points import Points
from faithful_sa.program.results.accuracy import finer
from faithful_sa.program.stage.policy import Policy
from faithful_sa.solvers.derivatives.products import pull

# The parts that each step is cut into, with one sloped state and with more.
_PARTS, _PARTS_WITH_SEVERAL = 16, 3
_NO_CONDITION = -1  # in place of a gap, for a choice that has no first-order condition


@torch.no_grad()
def euler_errors(policy: Policy) -> Tensor:
    """Return errors with the axes of v, but one entry fewer along each sloped state."""
    maximum = policy.maximum
    if not isinstance(maximum, ContinuousMaximum):
        raise ValueError("Only an Interval has a first-order condition. Use accuracy.")
    spline, grid = maximum.spline, policy.grid
    fine, layers = _own_continuation(maximum)
    cells = grid.cells | {name: len(knots) - 1 for name, knots in spline.knots.items()}
    middles = {name: finer(spline.model.values[name], 2)[1::2] for name in spline.sloped}
    parts = []
    for rows in spline.rows(cells, spline.cost, at_knots=False):
        index = {name: rows.index[name] for name in spline.sloped}
        rows = rows.plus(index, {name: middles[name][i] for name, i in index.items()})
        best = maximum.at(rows)
        assert best.interior is not None
        chosen = spline.choices.choosing(rows, best.index)
        gaps = _gaps(fine, layers, chosen, best.levels_of(best.index))
        interior = best.interior[torch.arange(len(rows)), best.index]
        worst = gaps.where(interior, _NO_CONDITION).amax(-1)
        parts.append(worst.where(worst >= 0, math.nan))
    errors = torch.cat(parts).view(tuple(cells.values()))
    return errors.nanmean(-1) if grid.drawn else errors


def _own_continuation(maximum: ContinuousMaximum) -> tuple[Spline, list[Interpolant]]:
    """Return a finer spline, and each layer of the policy's own w there, as a linear function."""
    spline = maximum.spline
    parts = _PARTS if len(spline.sloped) < 2 else _PARTS_WITH_SEVERAL
    fine = Spline(spline.model.regridded({n: finer(x, parts) for n, x in spline.knots.items()}))
    pieces = []
    for rows in fine.rows(fine.grid.cells, TRIED_AT_ONCE * fine.choices.count * fine.cost):
        below = {name: rows.index[name] // parts for name in spline.sloped}
        pieces.append(maximum.layers_at(rows.plus(below, {name: rows[name] for name in below})))
    expectation = SummedWithSlopes(fine)
    w = expectation.over_chains(expectation.over_shocks(torch.cat(pieces, 1))).view(fine.layers, -1)
    no_slopes = torch.zeros_like(w[1:])
    return fine, [fine.prepare(torch.cat([layer[None], no_slopes])) for layer in w]


@torch.enable_grad()
def _gaps(
    spline: Spline, layers: list[Interpolant], rows: Points, levels: dict[str, Tensor]
) -> Tensor:
    """Return each interval's net marginal gain, over the mean of its gains and its losses.

    A choice that trades nothing between periods or outcomes, such as hours of work, has none.
    """

    def tangent(first: Tensor, xs: list[Tensor]) -> Tensor:
        value, *slopes = (layer(first, [x.detach() for x in xs]) for layer in layers)
        return value + sum(slope * (x - x.detach()) for slope, x in zip(slopes, xs, strict=True))

    gaps = []
    for name, level in levels.items():
        level = level.detach().requires_grad_()
        terms = _terms(spline, rows.plus({}, levels | {name: level}), tangent)
        # Each term's own slope, by differentiating the transposed product.
        seed = torch.ones_like(terms, requires_grad=True)
        marginals = pull(pull(terms, level, seed, graph=True), seed, torch.ones_like(level))
        gap = 2 * marginals.sum(0).abs() / marginals.abs().sum(0)
        gaps.append(gap.where(marginals.count_nonzero(0) > 1, _NO_CONDITION))
    return torch.stack(gaps, -1).detach()


def _terms(spline: Spline, chosen: Points, w: Callable[[Tensor, list[Tensor]], Tensor]) -> Tensor:
    """Return parts of q on a first axis, whose slopes in a choice add up to that of q."""
    _, reward, _, ahead, aggregator = spline.options(chosen)
    assert isinstance(ahead, SplineReading)
    reward = reward.expand(chosen.shape)
    if aggregator.is_linear:
        return torch.cat([reward[None], ahead.terms(w).expand(-1, len(chosen))])
    later = ahead(w)
    by_reward, by_outcome = aggregator.marginals(reward, later)
    through_chances = aggregator.values(reward.detach(), later.detach())
    return torch.cat([(by_reward * reward)[None], by_outcome * later, through_chances[None]])
