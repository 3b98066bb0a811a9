"""Many households of one `Program` in the long run: their distribution, and their means."""

import warnings
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.results import Solution, policy_of
from faithful_sa.economy.relations import Values
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.points import size
from faithful_sa.program.numerics import weighted
from faithful_sa.program.program import Program
from faithful_sa.program.results.distribution import as_entrants, at_nodes, with_shocks
from faithful_sa.program.results.edges import at_the_edge
from faithful_sa.program.results.lists import gridded
from faithful_sa.program.stage.policy import Policy
from faithful_sa.solvers.exact.solve import solve

EDGE = "edge of the grid"  # a variable that is 1 for who reaches its top or leaves it, and else 0
_PILED = 0.25  # the share of households there from which the grid, and not the model, decides


def has_steps(model: Declaration) -> bool:
    """Whether means jump as prices move, since all at a node switch their choice at once."""
    return model.scale is None and any(len(values) > 1 for values in model.choices.values())


class Population:
    """In the long run, at fixed parameters. If those have a gradient, so do the `means`.

    Attributes:
        doubts: the warnings of its solution, which matter only if it is the last that is tried.
    """

    def __init__(self, model: Program, entrants: Any, start: Solution | None) -> None:
        self.model, self._entrants = model, entrants
        with warnings.catch_warnings(record=True, action="always") as caught:
            self.solution = solve(model, start=start, progress=False)
            self.policy: Policy = policy_of(self.solution).again(self.solution.w)
            law = model.distribution(self.solution, entrants=entrants)
            self.law = law.reshape(size(self.policy.grid.nodes), -1).sum(1)
            tables = at_nodes(self.policy, self.law > 0)
        self.means = {name: torch.tensordot(self.law, x, 1) for name, x in tables.items()}
        self.doubts = list(dict.fromkeys(str(x.message) for x in caught or ()))

    @property
    def is_piled(self) -> bool:
        """A top that `solve` has no doubt about is a real limit, such as the oldest age."""
        return any("grid" in doubt for doubt in self.doubts) and self.at_the_edge > _PILED

    @cached_property
    def tables(self) -> Values:
        """Each variable's mean at each node, also where no one is at rest."""
        return at_nodes(self.policy)

    @cached_property
    def at_the_edge(self) -> float:
        """The share of the households that reach the top of a grid, or leave it."""
        return float(self.law.detach() @ at_any_edge(self.policy, self.gridded))

    @cached_property
    def gridded(self) -> list[str]:
        return gridded(self.policy.grid)[0]

    @cached_property
    def entering(self) -> Tensor:
        """The law of those who replace the leavers. If none leave, any law will do."""
        given = self._entrants
        return self.law if given is None else as_entrants(self.policy.grid, given).detach()

    @property
    def entry_value(self) -> Tensor:
        grid = self.policy.grid
        return weighted(with_shocks(grid, self.entering), self.solution.v).sum()


@torch.no_grad()
def at_any_edge(policy: Policy, states: list[str]) -> Tensor:
    """Return each node's chance of reaching the top of one of these grids, or of leaving it."""
    nowhere = torch.zeros(size(policy.grid.nodes), dtype=torch.float64)
    return sum((at_the_edge(policy, policy.grid.period.rules[name]) for name in states), nowhere)
