"""The steady state of an economy: the unknowns at which all its conditions hold.

Each trial gives the household the prices that the unknowns imply, solves it, and takes the means of
its stationary distribution. `search/` decides which unknowns to try.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, ConvergenceError, GridWarning, warn
from faithful_sa.core.outline import counted
from faithful_sa.core.parameters import Parameters
from faithful_sa.economy.population import Population, has_steps
from faithful_sa.economy.relations import ENTRY, Relations, Values, at_rest
from faithful_sa.economy.search.equations import ZERO, Equations, Root, Trial, is_regular
from faithful_sa.economy.search.roots import find_root, is_isolated
from faithful_sa.economy.trial_log import Row, TrialLog
from faithful_sa.program.program import Program
from faithful_sa.program.results.grid_error import GridError
from faithful_sa.solvers.derivatives.differences import NoDerivativeError
from faithful_sa.solvers.derivatives.products import pull

# A jump's gap earns a warning if the unknowns would have to move by this share to close it.
_WIDE_GAP = 1e-3
# A mean has jumped if it moves by this share of its size across the search's narrowest bracket.
_JUMP = 1e-6
# The share of the grid's errors that is added to the means, to see how the unknowns respond.
_NUDGE = 1e-3


class Economy(NamedTuple):
    """What the user declared, except for the numbers that a search varies."""

    household: Program
    relations: Relations
    bounds: Any
    entrants: Any


class Steady(NamedTuple):
    """An economy in the long run, at some unknowns. Its conditions hold if the residuals are 0."""

    values: Values
    residuals: Values
    population: Population

    def size(self, name: str) -> Tensor:
        """Return a value's scale. A mean may net to 0, so its scale is the mean absolute value."""
        law, tables = self.population.law, self.population.tables
        size = self.values[name].abs()
        if name in tables:
            size = torch.tensordot(law, tables[name].abs().nan_to_num(0, 0), 1)
        return size.where(size > ZERO, 1)


class SteadySearch:
    """One search for a steady state.

    Args:
        given: the values that stay fixed.
        report: is told the unknowns and the residuals of each trial.
        near: households whose solution is the first trial's starting guess.
    """

    def __init__(
        self,
        economy: Economy,
        unknowns: Parameters,
        given: Values,
        report: Callable[[Row, Row], None] = lambda unknowns, residuals: None,
        near: Population | None = None,
    ) -> None:
        self._economy, self._unknowns, self._given = economy, unknowns, given
        self._report, self._near = report, near
        self._log = TrialLog(unknowns)

    def found(self) -> tuple[Steady, str]:
        """Return the steady state, and a message about the search. Raise if there is none."""
        smooth = not has_steps(self._economy.household.as_declaration())
        equations = Equations(self._trial, self._jacobian if smooth else None, self._unknowns)
        root = find_root(equations)
        # If the households' means do not jump, a user's condition does, and that is no equilibrium.
        if root is None or (root.across is not None and not _means_jump(root.at, root.across)):
            raise self._log.failure()
        steady: Steady = root.at.details
        warnings, where = steady.population.warnings, self._log.described(root.at.x)
        if root.at.distorted:
            raise ConvergenceError(
                f"The conditions hold at {where}, but only because households pile up at the top "
                f"of the grid. {' '.join(map(str, warnings))}"
            )
        if not is_isolated(equations, root.at):
            raise ValueError(
                f"The conditions hold at {where}, but do not fix the unknowns: one follows from "
                "the others, as the last market does by Walras's law."
            )
        sentences = [f"Found in {counted(len(self._log.trials), 'trial')}."]
        error = steady.population.grid_error()
        if error is not None and smooth:
            error = self._once_markets_clear(error, equations, root.at)
        if error is not None and (coarse := error.warning()):
            warnings = [*warnings, GridWarning(coarse)]
        for warning in warnings:
            warn(str(warning), type(warning))
        if root.across is not None:
            sentences.append(gap := _described_gap(root))
            if root.gap > _WIDE_GAP:
                warn(gap, AccuracyWarning)
        return steady, " ".join([*sentences, *map(str, warnings)])

    @torch.no_grad()
    def _once_markets_clear(self, error: GridError, equations: Equations, at: Trial) -> GridError:
        """Return the means' errors to first order, after the unknowns have responded to them.

        Where saving is very elastic, a small change of prices undoes most of the grid's error. If
        the response cannot be found, the errors at fixed prices are returned.
        """
        steady: Steady = at.details
        population, jacobian = steady.population, equations.jacobian(at)
        if not is_regular(jacobian):
            return error
        means = {
            name: steady.values[name]
            for name in [*population.means, ENTRY]
            if name in steady.values
        }
        means |= {name: means[name] + _NUDGE * x for name, x in error.errors.items()}
        known = self._unknowns.named(torch.tensor(at.x)) | self._given
        _, residuals = self._economy.relations.evaluate(known, lambda _: means, at_rest)
        step = np.linalg.solve(jacobian, at.residual - [*entries(residuals).values()])
        try:
            there = self._economy_at(torch.tensor(at.x + step), population).population.means
        except (ValueError, ConvergenceError):
            return error
        responses = {name: (there[name] - population.means[name]) / _NUDGE for name in error.errors}
        return error._replace(errors={n: x + responses[n] for n, x in error.errors.items()})

    def _economy_at(self, x: Tensor, near: Population | None) -> Steady:
        household, relations, _, entrants = self._economy
        population = None

        def means(parameters: Values) -> Values:
            nonlocal population
            start = None if near is None else near.solution
            population = Population(household.given(**parameters), entrants, start)
            if relations.free_entry:
                return population.means | {ENTRY: population.entry_value}
            return population.means

        known = self._unknowns.named(x) | self._given
        values, residuals = relations.evaluate(known, means, at_rest)
        assert population is not None
        return Steady(values, residuals, population)

    @torch.no_grad()
    def _trial(self, x: np.ndarray) -> Trial | None:
        """Return the trial at these unknowns, or None if the economy has no value there."""
        try:
            steady = self._economy_at(torch.tensor(x), self._near)
            for name, residual in steady.residuals.items():
                if not residual.isfinite().all():
                    raise ValueError(f"The condition {name!r} is NaN or infinite.")
        except (ValueError, ConvergenceError) as error:
            self._log.first_error = self._log.first_error or error
            return None
        residuals = entries(steady.residuals)
        _require_as_many(unknowns=len(x), conditions=len(residuals))
        if piled_up := steady.population.is_piled:
            self._log.piled_up = True
        else:
            self._near = steady.population
        self._log.trials.append((x, residuals))
        self._report(dict(zip(self._unknowns.names, x.tolist(), strict=True)), residuals)
        return Trial(x, np.array([*residuals.values()]), distorted=piled_up, details=steady)

    @torch.enable_grad()
    def _jacobian(self, at: Trial) -> np.ndarray:
        """Return the residuals' derivatives by autograd, or NaN if those cannot be solved for."""
        x = torch.tensor(at.x, requires_grad=True)
        try:
            residuals = self._economy_at(x, at.details.population).residuals.values()
            rows = [pull(entry, x) for residual in residuals for entry in residual.reshape(-1)]
        except (ConvergenceError, NoDerivativeError):
            return np.full((len(x), len(x)), np.nan)
        return torch.stack(rows).numpy()


def entries(values: Values) -> Row:
    """Return the values as floats, with a name such as "x[1]" for each entry of an array."""
    return {
        f"{name}{list(index) if index else ''}": x[index].item()
        for name, x in values.items()
        for index in np.ndindex(*x.shape)
    }


def _require_as_many(unknowns: int, conditions: int) -> None:
    if unknowns == conditions:
        return
    remedy = "Add an unknown, or leave out a market that clears by Walras's law."
    if unknowns > conditions:
        remedy = "Add a condition, or move an unknown to given."
    raise ValueError(
        f"There {'is' if unknowns == 1 else 'are'} {counted(unknowns, 'unknown')} and "
        f"{counted(conditions, 'condition')}, and there must be as many of each. {remedy}"
    )


def _means_jump(here: Trial, there: Trial) -> bool:
    """Return whether any of the households' means differs between the two sides of a bracket."""
    one, other = here.details, there.details
    changes = {name: mean - other.values[name] for name, mean in one.population.means.items()}
    return any((change.abs() > _JUMP * one.size(name)).any() for name, change in changes.items())


def _described_gap(root: Root) -> str:
    """Describe the condition that jumps most, preferably among those that change their sign."""
    assert root.across is not None
    here, there = (entries(trial.details.residuals) for trial in (root.at, root.across))
    name = max(here, key=lambda n: (here[n] * there[n] < 0, abs(here[n] - there[n])))
    return (
        f"The households' choices jump here, and this is the crossing: {name!r} is left with "
        f"a gap of {here[name]:.3g}, and is {there[name]:.3g} just beyond. A finer grid, an "
        "Interval or taste shocks would narrow it."
    )
