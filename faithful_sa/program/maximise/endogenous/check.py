"""Tests the endogenous grid method's choices against others.

A first-order condition shows only a stationary point. A fee, a jump or a convex part of the reward
can make another choice better, and no slope reveals that.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from faithful_sa.program.continuation.singularity import DISTANCES, diverges
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.endogenous.budget import Budget
from faithful_sa.program.maximise.endogenous.maximum import EndogenousMaximum
from faithful_sa.program.maximise.peaks import objective
from faithful_sa.program.model.points import Points

_LATTICE = 16  # steps of each interval, against whose ends a choice is checked
_KNOTS_IF_CONCAVE = 64  # the knots of each line that are checked, if w is concave
_NEARBY = 3  # steps of the grid, within which another choice may seem better through interpolation
# Steps of the grid from a choice to its nearest rivals. A small fee matters only there.
_NEIGHBOURS = torch.tensor([-3, -1, -0.3, 0.3, 1, 3], dtype=torch.float64)
_ENDS = (0, 1 + len(DISTANCES))  # the places of an interval's two ends among the rivals
# The reward jumps at an end if its last change there is this many times the one before. That holds
# for no power of the distance, except those so low that they count as a fall to −∞.
_JUMP = 30
_ROUNDING = 1e-9  # a smaller relative gain is not taken for one
_SLOPE_MARGIN = 0.01  # by this share, w's rise may pass what its slopes allow


@torch.no_grad()
def require_best(maximum: EndogenousMaximum) -> None:
    """Raise `NotApplicable` unless the choices withstand a comparison with others.

    Where w is concave, a better one can only come from the reward, and some knots will show it.
    """
    budget, chosen = maximum.budget, maximum.chosen_at_knots
    valid, feasible = maximum.q.isfinite(), budget.period.feasible(chosen)
    if not (valid := valid if feasible is None else valid & feasible).all():
        raise NotApplicable(f"its choice is not feasible at {chosen.first(~valid).described()}")
    budget.require_linear(maximum.savings)
    values, slopes = (layer.take(budget.nodes) for layer in maximum.table)
    _require_no_jump(budget, values, slopes)
    lines, count = budget.shape
    checked = min(count, _KNOTS_IF_CONCAVE) if (slopes.diff() <= 0).all() else count
    knots = torch.linspace(0, count - 1, checked, dtype=torch.float64).round().long()
    places = (torch.arange(lines)[:, None] * count + knots).view(-1)
    for some in places.split(PIECE // _LATTICE):
        _require_no_better_choice(maximum, some)


def _require_no_better_choice(maximum: EndogenousMaximum, places: Tensor) -> None:
    """Compare the choices at these flat places of the table with `_rivals`.

    The policy is linear between the endogenous points, so a rival nearby may be slightly better.
    But its reward must lie below the tangent at the method's own choice. One above shows a jump or
    a convex part. Even if that rival is worse, the states between two knots may then prefer it.
    """
    spline, budget = maximum.spline, maximum.budget
    axes = budget.others | {budget.state: budget.shape[1]}
    rows = spline.on_knots(spline.grid.rows(places, axes))
    s, q, reward, marginal = (
        table.expand(budget.shape).take(places)
        for table in (maximum.savings, maximum.q, maximum.reward, maximum.marginals.by_saving)
    )
    shares = _rivals(budget, rows, s)
    rival_q = objective(spline, rows, maximum.w).values(shares[..., None])
    for end in _ENDS:
        # Where the value falls to −∞ at an end, rounding may turn it into a huge gain there.
        approaching = rival_q[end + 1 : end + 1 + len(DISTANCES)]
        rival_q[end].masked_fill_(diverges(approaching), -math.inf)
    chosen, _ = spline.intervals.choosing(rows, shares[..., None])
    other = budget.post_decision(chosen).expand(chosen.shape)
    step, last = torch.searchsorted(budget.levels, s.contiguous()), len(budget.levels) - 1
    lowest = budget.levels[(step - _NEARBY - 1).clamp(min=0)].where(step > _NEARBY, -math.inf)
    highest = budget.levels[(step + _NEARBY).clamp(max=last)].where(
        step + _NEARBY <= last, math.inf
    )
    is_near = (other > lowest) & (other <= highest)
    # The reward's change over a step counts too, since q and the reward may both be 0.
    rounding = _ROUNDING * (q.abs() + reward.abs() + marginal.abs() * budget.levels.diff().min())
    is_better = rival_q > q + rounding
    tangent = reward + marginal * (other - s) + rounding
    rival_reward = spline.period.reward(chosen).expand(chosen.shape)
    is_uneven = rival_reward > tangent
    for end in _ENDS:  # on a coarse grid, curvature can hide a jump below the tangent
        at_end, nearest, next_nearest = rival_reward[end : end + 3]
        continuous = _JUMP * (nearest - next_nearest).abs() + rounding
        is_uneven[end] |= (at_end - nearest).abs() > continuous
    is_uneven &= is_near & rival_q.isfinite()
    if (better := (is_better & (is_uneven | ~is_near)).any(0)).any():
        raise NotApplicable(f"a search found a better choice at {rows.first(better).described()}")
    if (uneven := is_uneven.any(0)).any():
        where = rows.first(uneven).described()
        raise NotApplicable(f"the reward jumps or is not concave near its choice at {where}")


def _rivals(budget: Budget, rows: Points, s: Tensor) -> Tensor:
    """Return choices to compare with, as shares of each row's interval, on a first axis.

    The first four are the low end and three points that approach it, and the next four are the
    same for the high end. Then come a lattice, and some neighbours of the row's own choice `s`.
    """
    near_end = torch.cat([torch.zeros(1, dtype=torch.float64), DISTANCES])
    lattice = torch.arange(1, _LATTICE, dtype=torch.float64) / _LATTICE
    fixed = torch.cat([near_end, 1 - near_end, lattice])[:, None].expand(-1, len(rows))
    step = budget.levels.diff().take(torch.searchsorted(budget.levels[1:-1], s.contiguous()))
    neighbours = budget.saving(rows, s + _NEIGHBOURS[:, None] * step)[budget.choice]
    low, high = budget.period.ends_of(budget.choice, rows)
    shares = ((neighbours - low) / (high - low)).nan_to_num(0.5)
    return torch.cat([fixed, shares.clamp(near_end[1], 1 - near_end[1])])


def _require_no_jump(budget: Budget, values: Tensor, slopes: Tensor) -> None:
    """No slope shows a jump, so w's rise over each step must lie among its slopes nearby."""
    rise, length, slack = values.diff(), budget.knots.diff(), _ROUNDING * values[:, 1:].abs()
    steepest = max_pool1d(slopes, 2 * _NEARBY + 2, stride=1, padding=_NEARBY)
    flattest = -max_pool1d(-slopes, 2 * _NEARBY + 2, stride=1, padding=_NEARBY)
    too_high = rise > (1 + _SLOPE_MARGIN) * steepest * length + slack
    too_low = rise < (1 - _SLOPE_MARGIN) * flattest * length - slack
    if (jumps := too_high | too_low).any():
        place = budget.knots[jumps.any(0).nonzero()[0]].item()
        raise NotApplicable(
            f"its values disagree with their slopes near {budget.state} = {place:.3g}, as at a jump"
        )
