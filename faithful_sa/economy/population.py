"""Many households of one `Program` in the long run: their distribution, and their means."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from faithful_sa.core.errors import FaithfulWarning, GridWarning, warn
from faithful_sa.core.results import Solution, policy_of
from faithful_sa.economy.relations import Values
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.points import size
from faithful_sa.program.numerics import weighted
from faithful_sa.program.program import Program
from faithful_sa.program.results.distribution import as_entrants, at_nodes, with_shocks
from faithful_sa.program.results.edges import at_the_edge
from faithful_sa.program.results.grid_error import GridError, grid_error
from faithful_sa.program.results.refinable import gridded
from faithful_sa.program.stage.policy import Policy
from faithful_sa.solvers.exact.solve import solve

if TYPE_CHECKING:
    import pandas as pd

# The names of two variables. One is 1 for a household that reaches the top of its grid or passes
# it, and the other for one that falls below its grid.
TOP, BELOW = "top of the grid", "below the grid"
_ADDED_AT_AN_EDGE = 0.003  # the share of households by which a path may raise the mean of either
# The share of households there from which the grid, and not the model, decides the means.
PILED = 0.25


def has_steps(model: Declaration) -> bool:
    """Return whether means jump as prices move, since all at a node switch their choice at once."""
    return model.scale is None and any(len(values) > 1 for values in model.choices.values())


class Population:
    """Households in the long run, at fixed parameters. If those have gradients, so do the means.

    Args:
        model: the household, at those parameters.
        entrants: as in `Program.distribution`.
        start: a solution at similar parameters, as a first guess.

    Attributes:
        solution, policy: those of the household.
        law: the stationary mass at each node.
        means: that of each variable.
        warnings: those that were held back while it was solved. They matter only if these
            parameters turn out to be the equilibrium's.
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
        self.warnings = _distinct(caught or [])

    @property
    def is_piled(self) -> bool:
        """Whether many households are held at the top of a grid.

        A top that raised no warning about the grid is a real limit, such as the oldest age.
        """
        is_doubted = any(isinstance(warning, GridWarning) for warning in self.warnings)
        return is_doubted and sum(self.at_the_edges.values()) > PILED

    @torch.no_grad()
    def grid_error(self) -> GridError | None:
        """Return the grid's errors in the means at these parameters, or None if they are small."""
        chain = self.policy.transition()
        return grid_error(self.policy, chain, self.law, partial(at_nodes, self.policy))

    def error_of_means(self) -> "pd.Series":
        """Return the grid's error in each mean at these parameters, by a solve on finer grids."""
        with warnings.catch_warnings(action="ignore", category=GridWarning):  # they were given
            people = self.model.cross_section(self.solution, entrants=self._entrants)
        return people.accuracy()

    @cached_property
    def tables(self) -> Values:
        """Each variable's mean at each node, even at nodes that have no mass."""
        return at_nodes(self.policy)

    @cached_property
    def at_the_edges(self) -> dict[str, float]:
        """The means of `TOP` and `BELOW`."""
        chances = edge_chances(self.policy, self.gridded)
        return {name: float(self.law.detach() @ chance) for name, chance in chances.items()}

    @cached_property
    def gridded(self) -> list[str]:
        """The states whose grids stand in for a range of real numbers."""
        return gridded(self.policy.grid)[0]

    @cached_property
    def entering(self) -> Tensor:
        """The law of those who replace the leavers. If none leave, any law will do."""
        given = self._entrants
        return self.law if given is None else as_entrants(self.policy.grid, given).detach()

    @property
    def entry_value(self) -> Tensor:
        """The entrants' mean of v."""
        return weighted(with_shocks(self.policy.grid, self.entering), self.solution.v).sum()


def _distinct(caught: list[warnings.WarningMessage]) -> list[FaithfulWarning]:
    """Return each warning once. One that is not the package's own gets its base type."""
    found = {}
    for message in (record.message for record in caught):
        text = str(message)
        found[text] = message if isinstance(message, FaithfulWarning) else FaithfulWarning(text)
    return list(found.values())


@torch.no_grad()
def edge_chances(policy: Policy, states: list[str]) -> Values:
    """Return each node's chances of `TOP` and `BELOW`, on the grids of these states."""
    rules = [policy.grid.period.rules[name] for name in states]
    nowhere = torch.zeros(size(policy.grid.nodes), dtype=torch.float64)
    either = sum((at_the_edge(policy, rule) for rule in rules), nowhere)
    if not either.any():
        return {TOP: nowhere, BELOW: nowhere}
    below = sum((at_the_edge(policy, rule, below=True) for rule in rules), nowhere)
    return {TOP: either - below, BELOW: below}


def warn_of_edges(mean: Callable[[str], Tensor], *at_rest: Population) -> None:
    """Warn if a path's means of `TOP` or `BELOW` rise above those of its steady states."""
    faults = {
        TOP: "reach the top of the grid, or leave it. Widen it, unless that limit is real",
        BELOW: "fall below the bottom of the grid, and are counted as on it. Begin the grid at "
        "the lowest value that can be reached, such as the loosest borrowing limit",
    }
    for edge, fault in faults.items():
        share, t = mean(edge).max(0)
        if share > max(each.at_the_edges[edge] for each in at_rest) + _ADDED_AT_AN_EDGE:
            warn(f"At t = {t}, {share:.1%} of the households {fault}.", GridWarning)
