"""The households at a trial of a steady state, with only what the economy's conditions read.

A saver with a power utility needs no values to make its choices. Those, the other means and the
warnings take most of the time of a full `Population`, and matter only at the last trial.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faithful_sa.economy.population import PILED, edge_chances
from faithful_sa.economy.relations import Values
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.power_utility.maximiser import PowerUtility
from faithful_sa.program.program import Program
from faithful_sa.program.results.distribution import as_entrants, at_nodes
from faithful_sa.program.results.long_run import LongRun
from faithful_sa.program.solve.gridded import Gridded
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage


class Sketch(NamedTuple):
    """Some long-run means, and a w to start from. Only the slopes in that are right."""

    means: Values
    w: Tensor


@torch.no_grad()
def sketch(model: Program, entrants: Any, names: Collection[str], start: Tensor | None) -> Sketch:
    """Return the means of these variables, or raise `NotApplicable` if they need a `Population`."""
    declaration = model.as_declaration()
    if not declaration.intervals or declaration.continuous("noise"):
        raise NotApplicable("no choice is continuous, or some noise is")
    spline = Gridded.of(declaration).continuation
    assert isinstance(spline, Spline)
    stage = Stage(spline, method := PowerUtility(spline))
    if (objection := method.objection()) is not None:
        raise NotApplicable(objection)
    if start is None or spline.grid.has_periods:
        start = stage.expectation.over_chains(torch.zeros(spline.shape, dtype=torch.float64))
    maximum = method.choices_alone(start)
    policy = Policy(stage, maximum.table, maximum)
    law = LongRun(policy, None if entrants is None else as_entrants(spline.grid, entrants)).law()
    if law @ sum(edge_chances(policy, spline.sloped).values()) > PILED:
        raise NotApplicable("many households are at an edge of the grid")
    tables = at_nodes(policy, law > 0, names)
    means = {name: torch.tensordot(law, table, 1) for name, table in tables.items()}
    return Sketch(means, maximum.table.view(spline.shape))
