"""The first-order effects of shocks on a whole economy, with all its conditions holding.

Write the conditions as H(U, Z) = 0, for the paths U of the unknowns and Z of what is given. Then
dU = −H_U⁻¹ H_Z dZ. Both Jacobians, and the changes in all other values, follow by the chain rule.
"""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.errors import DerivativeWarning, warn
from faithful_sa.core.memory import require_memory
from faithful_sa.economy.linear.slopes import Slopes, slopes_of
from faithful_sa.economy.linear.system import LinearSystem
from faithful_sa.economy.news import Jacobians
from faithful_sa.economy.relations import Relation, Relations
from faithful_sa.economy.trials import Steady
from faithful_sa.program.model.slope_check import SlopeFaults
from faithful_sa.program.results.distribution import warn_of_crossers

# A value's change has a row for each date, and a column for each of several shocks' paths. It stays
# sparse until it passes through the households. None stands for no change.
Change: TypeAlias = np.ndarray | scipy.sparse.csr_array
Changes: TypeAlias = dict[str, Change | None]


class Linearisation:
    """An economy near one steady state. It keeps each derivative, once that has been needed.

    Attributes:
        jacobians: the households', whose number of periods is that of all paths here.
    """

    def __init__(self, relations: Relations, steady: Steady, jacobians: Jacobians) -> None:
        self.relations, self.steady = relations, steady
        self.jacobians, self.periods = jacobians, jacobians.periods
        self._slopes: dict[tuple[Relation, str], Slopes] = {}
        self._moving: dict[frozenset[str], list[str]] = {}
        self._household_faults: dict[frozenset[str], SlopeFaults] = {}
        self._unit_responses: dict[str, Changes] = {}

    @cached_property
    def system(self) -> LinearSystem:
        """H_U, factorised."""
        unknowns, periods = list(self.relations.unknowns), self.periods
        count = len(unknowns) * periods
        require_memory(
            count**2 + periods**2 * len(self.moving([])),
            f"The Jacobian of {len(unknowns)} unknowns over {periods:,} periods",
            "Take fewer periods, or derive some unknowns from the others",
        )
        jacobian = np.zeros((count, count), order="F")
        for name, columns in zip(unknowns, np.hsplit(jacobian, len(unknowns)), strict=True):
            self._add_residuals({name: self._identity()}, columns)
        return LinearSystem(jacobian, periods)

    def moving(self, sources: Collection[str]) -> list[str]:
        """Return the numbers that move if the unknowns and these values do. Arrays are refused."""
        key, relations = frozenset([*sources, *self.relations.unknowns]), self.relations
        if key not in self._moving:
            values = self.steady.values
            moving = [name for name in values if relations.behind([name]) & key]
            for name in moving:
                if values[name].ndim and (name in relations.read or name not in relations.means):
                    raise ValueError(f"{name} is an array, and a path can move numbers alone.")
            for name, residual in self.steady.residuals.items():
                if residual.ndim:
                    raise ValueError(
                        f"The condition {name!r} is an array, and a path needs numbers."
                    )
            self._moving[key] = [name for name in moving if not values[name].ndim]
        return self._moving[key]

    def responses(
        self, shocks: Mapping[str, np.ndarray], names: Collection[str], start: Tensor | None = None
    ) -> dict[str, np.ndarray]:
        """Return the changes in the named values, after these changes in what is given.

        With a `start`, they include the effect of that law of the households at t = 0.
        """
        columns = next(iter(shocks.values())).shape[1]
        changes = self._cleared(shocks, columns, start)
        return {name: self._dense(self._change(name, changes, start), columns) for name in names}

    def jacobian(self, name: str, shock: str) -> np.ndarray:
        """Return the derivative of one value at each date, in a given value at each date."""
        if shock not in self._unit_responses:
            self._unit_responses[shock] = self._cleared({shock: self._identity()}, self.periods)
        return self._dense(self._change(name, dict(self._unit_responses[shock])), self.periods)

    def require_one_path(self) -> None:
        """Raise unless the conditions fix a single bounded path."""
        if self.system.ambiguity is not None:
            raise ValueError(self.system.ambiguity)

    def report_faults(self, sources: Collection[str], shown: Collection[str] | None = None) -> None:
        """Warn of each kink that a change in the `sources` meets, and raise at a household's jump.

        `shown` names the values that the user will see, if not all.
        """
        relations, moving = self.relations, self.moving(sources)
        for relation in [*relations.derived.values(), *relations.conditions.values()]:
            for name in sorted(relation.names.intersection(moving)):
                for kink in self._slopes_of(relation, name).kinks:
                    warn(kink, DerivativeWarning)
        means = relations.means
        if shown is not None:
            means = [name for name in means if name in relations.read or name in shown]
        self.report_household_faults(means, [x for x in relations.parameters if x in moving])

    def report_household_faults(self, means: Collection[str], parameters: Collection[str]) -> None:
        """Do the same for the derivatives of some of the households' means in some parameters."""
        model = self.steady.population.model.as_declaration()
        key = frozenset([*self.relations.prices, *parameters])  # one check serves most calls
        if key not in self._household_faults:
            with torch.enable_grad():
                tracked = {name: model.parameters[name].detach().requires_grad_() for name in key}
                self._household_faults[key] = model.given(tracked).slope_faults
        self._household_faults[key].report(parameters)
        for name in means:
            warn_of_crossers(model, name, parameters)

    def _cleared(
        self, shocks: Mapping[str, Change], columns: int, start: Tensor | None = None
    ) -> Changes:
        """Return the shocks, with the changes in the unknowns that keep the conditions."""
        system, unknowns = self.system, self.relations.unknowns
        residuals = np.zeros((len(unknowns) * self.periods, columns))
        self._add_residuals(dict(shocks), residuals, start)
        moves = system.solve(np.negative(residuals, out=residuals))
        return {**shocks, **dict(zip(unknowns, np.vsplit(moves, len(unknowns)), strict=True))}

    def _add_residuals(self, known: Changes, to: np.ndarray, start: Tensor | None = None) -> None:
        """Add the changes in all conditions to the rows of an array, end to end."""
        conditions = self.relations.conditions.values()
        for condition, rows in zip(conditions, np.vsplit(to, len(conditions)), strict=True):
            if (change := self._through(condition, known, start)) is not None:
                rows += self._dense(change, to.shape[1])

    def _change(self, name: str, known: Changes, start: Tensor | None = None) -> Change | None:
        """Return a value's change, from those that are `known`. It is then known too."""
        if name not in known:
            if name in self.relations.derived:
                known[name] = self._through(self.relations.derived[name], known, start)
            elif name in self.relations.means:
                known[name] = self._through_households(name, known, start)
            else:
                known[name] = None
        return known[name]

    def _through(self, relation: Relation, known: Changes, start: Tensor | None) -> Change | None:
        terms = []
        for name in sorted(relation.names):  # in one order, so that rounding is repeatable
            if (change := self._change(name, known, start)) is not None:
                terms.append(self._slopes_of(relation, name).matrix @ change)
        return _sum(terms)

    def _through_households(self, mean: str, known: Changes, start: Tensor | None) -> Change | None:
        terms = []
        for parameter in self.relations.parameters:
            if (change := self._change(parameter, known, start)) is not None:
                terms.append(self.jacobians(mean, parameter).numpy() @ change)
        if start is not None:
            terms.append(self.jacobians.after_start(mean, start).numpy()[:, None])
        return _sum(terms)

    def _slopes_of(self, relation: Relation, name: str) -> Slopes:
        if (relation, name) not in self._slopes:
            self._slopes[relation, name] = slopes_of(relation, name, self.steady, self.periods)
        return self._slopes[relation, name]

    def _identity(self) -> scipy.sparse.csr_array:
        return scipy.sparse.eye_array(self.periods, format="csr")

    def _dense(self, change: Change | None, columns: int) -> np.ndarray:
        if change is None:
            return np.zeros((self.periods, columns))
        return change if isinstance(change, np.ndarray) else change.toarray()


def _sum(terms: list[Change]) -> Change | None:
    return sum(terms[1:], terms[0]) if terms else None
