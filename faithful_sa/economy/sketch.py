"""The households at a trial of a steady state, with only what the economy's conditions read.

Most of the time of a whole `Population` goes to the check of its choices, its warnings and its
other means, and for a saver with a power utility to its values. They matter only at the last trial.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import torch

from faithful_sa.core.results import Solution, policy_of
from faithful_sa.economy.population import PILED, edge_chances
from faithful_sa.economy.relations import Values
from faithful_sa.program.continuation.spline import ACCURACY, Spline
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.conditions.maximiser import ConditionsMaximum
from faithful_sa.program.maximise.power_utility.maximiser import PowerUtility
from faithful_sa.program.program import Program
from faithful_sa.program.results.distribution import as_entrants, at_nodes
from faithful_sa.program.results.long_run import LongRun
from faithful_sa.program.solve.continuous import Estimated
from faithful_sa.program.solve.gridded import Gridded
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage
from faithful_sa.solvers.exact.damped_newton import FLOOR

# The search for the unknowns stops at the share `ACCURACY` of them, so its trials must do better.
_ACCURACY = ACCURACY / 30


class Sketch(NamedTuple):
    """Some long-run means, and an unchecked solution that is fit only to be a start."""

    means: Values
    solution: Solution


@torch.no_grad()
def sketch(model: Program, entrants: Any, names: Collection[str], start: Solution | None) -> Sketch:
    """Return the means of these variables, or raise `NotApplicable` if they need a `Population`."""
    declaration = model.as_declaration()
    is_drawn = declaration.continuous("shock") or declaration.continuous("noise")
    if not declaration.intervals or declaration.choices or is_drawn:
        raise NotApplicable("some choices are listed, or some risk is continuous")
    policy = _unchecked(Gridded.of(declaration).stage(), start)
    spline = policy.continuation
    assert isinstance(spline, Spline)
    law = LongRun(policy, None if entrants is None else as_entrants(spline.grid, entrants)).law()
    if law @ sum(edge_chances(policy, spline.sloped).values()) > PILED:
        raise NotApplicable("many households are at an edge of the grid")
    tables = at_nodes(policy, law > 0, names)
    means = {name: torch.tensordot(law, table, 1) for name, table in tables.items()}
    solution = Solution(
        status="completed",
        message="Its choices have not been checked.",
        solver=None,
        w=policy.w.view(spline.shape),
        _decode=policy.values,
        _policy=policy,
        error_bound=None,
        residual=math.nan,
        iterations=0,
    )
    return Sketch(means, solution)


def _unchecked(stage: Stage, start: Solution | None) -> Policy:
    """Return choices that meet their first-order conditions, by the same method as the start."""
    spline, near = stage.on_grid, None if start is None else policy_of(start).maximum
    if start is not None and isinstance(near, ConditionsMaximum) and not spline.grid.has_periods:
        trial = Estimated(stage).unchecked(start.w.reshape(-1), _ACCURACY, near)
        if not trial.error < FLOOR or trial.details.maximum.exceptions()[0]:
            raise NotApplicable("the first-order conditions alone do not solve it")
        return Policy(stage, trial.details.w, trial.details.maximum)
    method = PowerUtility(spline)
    if (objection := method.objection()) is not None:
        raise NotApplicable(objection)
    if start is None or spline.grid.has_periods:
        w = stage.expectation.over_chains(torch.zeros(spline.shape, dtype=torch.float64))
    else:
        w = start.w.reshape(-1)
    maximum = method.choices_alone(w, _ACCURACY)
    return Policy(stage, maximum.table, maximum)
