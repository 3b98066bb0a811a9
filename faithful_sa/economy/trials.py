"""The trials of a search for a steady state: the economy at some unknowns, and its derivatives.

Each trial gives the household the prices that the unknowns imply, solves it from the last trial's
solution, and takes the means of its stationary distribution. Two shortcuts make that cheaper. The
households may be a `sketch`, and the derivatives may be differences between trials.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.outline import counted
from faithful_sa.core.parameters import Parameters
from faithful_sa.economy.population import Population
from faithful_sa.economy.relations import ENTRY, Relations, Values, at_rest
from faithful_sa.economy.search.equations import (
    NOISE,
    ZERO,
    Trial,
    is_regular,
    sizes,
)
from faithful_sa.economy.sketch import sketch
from faithful_sa.economy.trial_log import Row, TrialLog
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.program import Program
from faithful_sa.solvers.derivatives.differences import NoDerivativeError
from faithful_sa.solvers.derivatives.products import pull

# Autograd's Jacobian costs about this many trials, so up to as many unknowns take differences.
_TRIALS_A_JACOBIAN = 4
_DIFFERENCE = 1e-5  # of an unknown's size: far above the solvers' errors, and below most curvature
# Differences count only where they are plain. Each unknown must move some condition by this share
# of the values that it reads, and the Jacobian must have a condition number below the next.
_PLAIN_CHANGE, _WELL_CONDITIONED = 1e-8, 1e3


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


class Sketched(NamedTuple):
    """The same as a `Steady`, but without the households and the means that nothing reads."""

    values: Values
    residuals: Values


class Trials:
    """Evaluates one economy. The arguments are those of `SteadySearch`, and its `log`."""

    def __init__(
        self,
        economy: Economy,
        unknowns: Parameters,
        given: Values,
        near: Population | None,
        log: TrialLog,
    ) -> None:
        self._economy, self._unknowns, self._given, self._log = economy, unknowns, given, log
        self._start = None if near is None else near.solution
        self._sketches = not economy.relations.free_entry  # which needs the values
        self._takes_differences = len(unknowns.start) <= _TRIALS_A_JACOBIAN

    def take_no_shortcuts(self) -> None:
        """From now on, solve each trial in full, and take derivatives by autograd."""
        self._sketches = self._takes_differences = False

    def is_plain_root(self, at: Trial) -> bool:
        """Return whether a whole trial's residuals are as small as the solvers' errors."""
        return bool((abs(at.residual) <= NOISE * self._scales(at, at.details.size)).all())

    def economy_at(self, x: Tensor) -> Steady:
        """Return the economy at these unknowns, with its households solved in full."""
        household, relations, _, entrants = self._economy
        population = None

        def means(parameters: Values) -> Values:
            nonlocal population
            population = Population(household.given(**parameters), entrants, self._start)
            if relations.free_entry:
                return population.means | {ENTRY: population.entry_value}
            return population.means

        values, residuals = relations.evaluate(self.known(x), means, at_rest)
        assert population is not None
        if not population.is_piled and not x.requires_grad:
            self._start = population.solution
        return Steady(values, residuals, population)

    def _sketched_at(self, x: Tensor) -> "Sketched":
        """Return the values that the conditions read, or raise `NotApplicable`."""
        household, relations, _, entrants = self._economy

        def means(parameters: Values) -> Values:
            found = sketch(household.given(**parameters), entrants, relations.read, self._start)
            self._start = found.solution
            return found.means

        return Sketched(*relations.evaluate(self.known(x), means, at_rest))

    def known(self, x: Tensor) -> Values:
        """Return the unknowns by name, with what is given."""
        return self._unknowns.named(x) | self._given

    @torch.no_grad()
    def evaluated(self, x: np.ndarray, whole: bool = False) -> Trial | None:
        """Return the trial at these unknowns, or None if the economy has no value there.

        Its details are a `Steady` if it is to be `whole`, and otherwise may be `Sketched`.
        """
        found: Steady | Sketched | None = None
        try:
            if self._sketches and not whole:
                with suppress(NotApplicable):
                    found = self._sketched_at(torch.tensor(x))
            found = found or self.economy_at(torch.tensor(x))
            for name, residual in found.residuals.items():
                if not residual.isfinite().all():
                    raise ValueError(f"The condition {name!r} is NaN or infinite.")
        except (ValueError, ConvergenceError) as error:
            self._log.first_error = self._log.first_error or error
            return None
        residuals = entries(found.residuals)
        _require_as_many(unknowns=len(x), conditions=len(residuals))
        is_piled = isinstance(found, Steady) and found.population.is_piled
        return Trial(x, np.array([*residuals.values()]), distorted=is_piled, details=found)

    def jacobian(self, at: Trial) -> np.ndarray:
        """Return the residuals' derivatives, or NaN if those cannot be solved for."""
        if self._takes_differences and (found := self._by_differences(at)) is not None:
            return found
        x = torch.tensor(at.x, requires_grad=True)
        try:
            with torch.enable_grad():
                residuals = self.economy_at(x).residuals.values()
                rows = [pull(entry, x) for residual in residuals for entry in residual.reshape(-1)]
        except (ConvergenceError, NoDerivativeError):
            return np.full((len(x), len(x)), np.nan)
        return torch.stack(rows).numpy()

    def _by_differences(self, at: Trial) -> np.ndarray | None:
        """Return the Jacobian, or None if the solvers' errors might make it seem regular."""
        steps = _DIFFERENCE * sizes(self._unknowns, at.x)
        steps = np.where(at.x + steps <= self._unknowns.high, steps, -steps)
        columns = []
        for step in np.diag(steps):
            if (there := self.evaluated(at.x + step)) is None:
                return None
            columns.append(there.residual - at.residual)
        changes = np.stack(columns, 1)
        is_plain = abs(changes) > _PLAIN_CHANGE * self._scales(at, at.details.values.get)[:, None]
        if (
            is_plain.any(0).all()
            and is_plain.any(1).all()
            and is_regular(changes, _WELL_CONDITIONED)
        ):
            return changes / steps
        return None

    def _scales(self, at: Trial, size: Callable[[str], Tensor]) -> np.ndarray:
        """Return, for each residual, the largest size of the values that its condition reads."""
        conditions = self._economy.relations.conditions.values()
        largest = [max(size(name).abs().max().item() for name in f.names) for f in conditions]
        return np.repeat(largest, [residual.numel() for residual in at.details.residuals.values()])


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
