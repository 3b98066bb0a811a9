"""The value after the last period, and the states from which it can be −∞."""

import math

import torch
from torch import Tensor

from faithful_sa.program.grid.chains import next_period
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.period import refuse_result


def terminal_outcomes(grid: Grid) -> tuple[Tensor, Tensor]:
    """Return v after the last period and its chances, with its shocks on one last axis."""
    model, terminal = grid.model, grid.model.terminal
    grid = grid.at(model.horizon or 0)
    shape = tuple(grid.nodes.values())
    if isinstance(terminal, Tensor):
        return terminal.expand(*shape, 1), torch.ones(1, dtype=torch.float64)
    axes = grid.nodes | grid.among(model.behind(terminal.names))
    values, chances = (torch.empty(tuple(axes.values()), dtype=torch.float64) for _ in range(2))
    for piece, points in grid.pieces(axes):
        chance = grid.chance(points, axes)
        value = terminal(points, chance > 0).where(chance > 0, 0)
        invalid = terminal.out_of_range(value)
        if invalid.any():
            # Only now is `possible` asked about a period that it may know nothing of.
            counts = invalid if model.possible is None else invalid & model.possible(points)
            if counts.any():
                refuse_result(terminal, points.first(counts))
        values[piece], chances[piece] = value.masked_fill(invalid, 0), chance.nan_to_num()
    return values.view(*shape, -1), chances.view(*shape, -1)


def chance_of_ruin(grid: Grid) -> Tensor:
    """Return, at each flat node, the chance that the next value is a terminal one of −∞."""
    values, _ = terminal_outcomes(grid)
    ruined = (values == -math.inf).any(-1).double()
    return next_period(grid, torch.zeros(tuple(grid.nodes.values()), dtype=torch.float64), ruined)
