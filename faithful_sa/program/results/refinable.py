"""Guesses which of a model's lists of values are grids that a finer one could replace.

A grid stands for all numbers between its points, as for wealth. Other lists hold the only values
that there are, as for a number of children. The user does not say which is which.
"""

import torch
from torch import Tensor

from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.motion import Rule
from faithful_sa.program.model.points import size

# A shorter list is not taken for a grid. A menu of several hours or prices is common, so a choice
# needs more points than a state does.
FEWEST_STATES, _FEWEST_CHOICES = 5, 8


def is_grid(values: Tensor) -> bool:
    """Return whether a choice's list is long, and not all whole numbers.

    It is stricter than `gridded`, since it decides on warnings and not on what may be refined.
    """
    return len(values) >= _FEWEST_CHOICES and bool(values.frac().any())


def gridded(grid: Grid) -> tuple[list[str], list[str]]:
    """Return the states and the listed choices that a finer grid could refine."""
    model = grid.model
    # `shown` is the dtype in which the user gave the values.
    given_as_floats = {
        name for name in model.values if model.variables[name].shown.is_floating_point
    }

    def can_be_refined(rule: Rule) -> bool:
        points = grid.nodes[rule.state]
        if rule.function.result.labels or points == 1:
            return False
        if rule.state in model.sloped or (
            rule.state in given_as_floats and points >= FEWEST_STATES
        ):
            return True
        return is_interpolated(grid, rule)

    states = [name for name, rule in grid.period.rules.items() if can_be_refined(rule)]
    choices = [
        name
        for name, values in model.choices.items()
        if (name in given_as_floats and len(values) >= _FEWEST_CHOICES)
        # A choice of next period's state, such as savings, is refined along with that state.
        or any(values.equal(model.values[state]) for state in states)
    ]
    return states, choices


def is_interpolated(grid: Grid, rule: Rule) -> bool:
    """Return whether the next value of this state may lie between the points of its grid."""
    if rule.function.result.labels:
        return False
    return not (stays_on_points(grid, rule) or _gives_whole_numbers(grid, rule))


def stays_on_points(grid: Grid, rule: Rule) -> bool:
    """Return whether the rule is seen to give only grid points.

    It is False without a look if the rule takes anything that is not on the grid, such as noise or
    a continuous choice, or if trying all its arguments would cost more than a pass over the grid.
    """
    function, values = rule.function, grid.model.values[rule.state]
    axes = grid.among(function.names)
    if size(axes) > size(grid.axes) or set(axes) != set(function.names):
        return False
    return all(torch.isin(function(points), values).all() for _, points in grid.pieces(axes))


def _gives_whole_numbers(grid: Grid, rule: Rule) -> bool:
    """Return whether the rule gives whole numbers, and its grid is whole numbers without gaps."""
    function, values = rule.function, grid.model.values
    points = values[rule.state]
    # If a continuous choice moved the state itself, the state would be `sloped`, and interpolated
    # whatever this says. So such a choice moves only probabilities, and any number will do for it.
    levels = dict.fromkeys(grid.model.intervals, points[0])
    if points.frac().any() or (points.diff() != 1).any():
        return False
    if set(function.names) - {*values, *levels}:
        return False
    pieces = grid.pieces({name: len(values[name]) for name in function.names if name in values})
    return not any(function(x.plus({}, levels)).nan_to_num().frac().any() for _, x in pieces)
