"""What a model with intervals cannot have, refused by name; and how the others are solved."""

import torch

from faithful_sa.program.continuous.action_values import IntervalProblem
from faithful_sa.program.continuous.interval_policy import budget_of
from faithful_sa.program.grid.grid import described
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.points import size
from faithful_sa.program.recursive.interval_values import interval_problem

_MOST_INTERVALS = 4  # the search takes 5 points along each, in all combinations


def checked_problem(model: Declaration) -> IntervalProblem:
    name = next(iter(model.intervals))
    if len(model.intervals) > _MOST_INTERVALS:
        raise ValueError(f"At most {_MOST_INTERVALS} choices may be an Interval.")
    if model.possible is not None:
        raise ValueError(
            f"possible cannot go with the Interval {name!r}, since the value between two states "
            "needs both. Give every state a feasible choice."
        )
    if drawn := [noise for noise in model.continuous("noise") if noise in model.used]:
        raise ValueError(
            f"The continuous noise {drawn[0]!r} cannot go with the Interval {name!r}: its draw "
            "would lie inside the max. Give it as (values, weights), such as normal_quadrature "
            "makes, or declare it in shocks, as seen at the start of the next period."
        )
    if names_of(model.beta) & model.intervals.keys():
        raise ValueError("beta cannot depend on an Interval. Let ends give a chance instead.")
    for state in model.sloped:
        if len(model.values[state]) < 3:
            raise ValueError(f"An Interval moves {state!r}, so its grid needs at least 3 points.")
    grid = (problem := interval_problem(model)).grid
    with torch.no_grad():  # chances that are wrong would not show in any value
        middle = torch.full((len(model.intervals),), 0.5, dtype=torch.float64)
        for rows in problem.rows(grid.cells, problem.count * problem.cost) if model.chances else ():
            chosen, empty = problem.choosing(problem.each_choice(rows), middle)
            grid.period.require_numbers(chosen, None if empty is None else ~empty)
    return problem


@torch.no_grad()
def explained(problem: IntervalProblem) -> list[str]:
    grid, sloped = problem.grid, " and ".join(problem.sloped)
    mean = "expected value" if problem.model.preferences.additive else "certainty equivalent"
    lines = [
        f"v: {size(grid.axes):,} entries, over {described(grid.axes) or 'no axis'}"
        + f", averaged over {', '.join(grid.drawn)}" * bool(grid.drawn),
        f"w: the {mean} at the next {', '.join(grid.nodes) or 'period'}"
        + f", and its slope in {sloped}." * bool(sloped),
    ]
    if reason := budget_of(problem if problem.model.horizon is None else problem.at(0))[1]:
        return [*lines, f"Each interval is searched whole, since {reason}."]
    (choice,) = problem.model.intervals
    return [
        *lines,
        f"The endogenous grid method is used, since {choice} alone is chosen, and sets the next "
        f"{sloped}. A search checks its answer, and takes over if it fails.",
    ]
