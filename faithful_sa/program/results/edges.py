"""What the grid itself does to an answer: between its points, and at its edges."""

import torch
from torch import Tensor

from faithful_sa.core.equation import Remarks
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.model.motion import Rule
from faithful_sa.program.model.points import ravelled, size

_RARE = 1e-6  # a smaller chance of leaving the grid is not worth a warning
_BEYOND = 1e-6  # of the grid's spacing, so that rounding is not taken for leaving


@torch.no_grad()
def remarks(policy: Policy) -> Remarks:
    """A note if next states are interpolated, and a warning for each grid the policy leaves."""
    grid, _ = policy.grid, policy.decided  # now, before any function can change
    astray = [rule for rule in grid.period.rules.values() if not _stays_on_points(grid, rule)]
    between = [rule.state for rule in astray if not _gives_whole_numbers(grid, rule)]
    note = (
        f"The bound is for the grid problem, in which the next {' and '.join(between)} is shared "
        "between its neighbours on the grid."
    )
    doubts = [doubt for rule in astray if (doubt := _leaving(policy, rule))]
    return Remarks([note] if between else [], doubts, policy)


def _stays_on_points(grid: Grid, rule: Rule) -> bool:
    """Its own arguments are often few, and then settle the matter without the policy."""
    function, values = rule.function, grid.model.values[rule.state]
    own = grid.among(function.names)
    if size(own) > size(grid.axes) or set(own) != set(function.names):
        return False
    return all(torch.isin(function(points), values).all() for _, points in grid.pieces(own))


def _gives_whole_numbers(grid: Grid, rule: Rule) -> bool:
    """Whether it does so on a grid of whole numbers without gaps."""
    function, values = rule.function, grid.model.values
    own = values[rule.state]
    if own.frac().any() or (own.diff() != 1).any() or set(function.names) - set(values):
        return False
    pieces = grid.pieces({name: len(values[name]) for name in function.names})
    return not any(function(points).nan_to_num().frac().any() for _, points in pieces)


def _leaving(policy: Policy, rule: Rule) -> str | None:
    grid, model, function = policy.grid, policy.grid.model, rule.function
    values, discount = model.values[rule.state], grid.period.discount
    slack = _BEYOND * (values.diff().min() if len(values) > 1 else 1)
    leaving, example = torch.zeros(size(grid.nodes), dtype=torch.float64), ""
    for points, share in policy.taken():
        noisy, chance = grid.period.with_noise(points, {*function.names, *discount.names})
        x = function(noisy)
        if not (out := (x < values[0] - slack) | (x > values[-1] + slack)).any():
            continue
        chance = chance * share * grid.chance(points)
        out = out & (chance * discount.factor(noisy) > 0)
        if model.horizon is not None and isinstance(model.terminal, Tensor):
            out = out & (points["t"] < model.horizon - 1)
        mass, rows = torch.broadcast_tensors(out * chance, ravelled(points.index, grid.nodes))
        leaving.index_add_(0, rows.reshape(-1), mass.reshape(-1))
        if not example and out.any():
            point = noisy.first(out)
            example = f"{function(point).item():.6g} from {point.described(function.names)}"
    if not (count := int((leaving > _RARE).sum())):
        return None
    return (
        f"The chosen policy leaves the grid of {rule.state}, [{values[0]:g}, {values[-1]:g}], "
        f"at {count:,} of {len(leaving):,} states: it reaches {example}. That counts as "
        "the nearest end. Widen the grid, or clamp the transition if this is meant."
    )
