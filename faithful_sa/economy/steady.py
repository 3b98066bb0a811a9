"""The steady state of an economy: the unknowns at which all its conditions hold.

Each trial gives the household the prices that the unknowns imply, solves it, and takes the means of
its stationary distribution. Where it can, a trial takes only a `sketch` of that. `search/` decides
which unknowns to try.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, ConvergenceError, GridWarning, warn
from faithful_sa.core.outline import counted
from faithful_sa.core.parameters import Parameters
from faithful_sa.economy.population import Population, has_steps
from faithful_sa.economy.relations import ENTRY, Relations, Values, at_rest
from faithful_sa.economy.search.equations import (
    NOISE,
    ZERO,
    Equations,
    Root,
    Trial,
    is_regular,
    sizes,
)
from faithful_sa.economy.search.roots import find_root, is_isolated
from faithful_sa.economy.sketch import sketch
from faithful_sa.economy.trial_log import Row, TrialLog
from faithful_sa.program.maximise.base import NotApplicable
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


class _Sketched(NamedTuple):
    """The same as a `Steady`, but without the households and the means that nothing reads."""

    values: Values
    residuals: Values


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
        self._report = report
        self._start = None if near is None else near.solution
        self._sketches = not economy.relations.free_entry  # whether trials need no full solution
        self._takes_differences = len(unknowns.start) <= _TRIALS_A_JACOBIAN
        self._log = TrialLog(unknowns)

    def found(self) -> tuple[Steady, str]:
        """Return the steady state, and a message about the search. Raise if there is none."""
        smooth = not has_steps(self._economy.household.as_declaration())
        equations = Equations(self._trial, self._jacobian if smooth else None, self._unknowns)
        root = self._root(equations)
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

    def _root(self, equations: Equations) -> Root | None:
        """Return what `find_root` does, with a whole `Steady` as the details of its trials.

        Sketches and differences are shortcuts, which count only if they lead to a plain root. At a
        jump, or where the whole solution is by another method, the search starts again without.
        """
        root = find_root(equations)
        if root is None or equations.derivative is None:
            return root
        whole: Trial | None = root.at
        if isinstance(root.at.details, _Sketched):
            whole = self._evaluated(root.at.x, whole=True)
        if root.across is None and whole is not None and self._is_plain_root(whole):
            return Root(whole)
        self._sketches = self._takes_differences = False
        return find_root(equations)

    def _is_plain_root(self, at: Trial) -> bool:
        return bool((abs(at.residual) <= NOISE * self._scales(at, at.details.size)).all())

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
            there = self._economy_at(torch.tensor(at.x + step)).population.means
        except (ValueError, ConvergenceError):
            return error
        responses = {name: (there[name] - population.means[name]) / _NUDGE for name in error.errors}
        return error._replace(errors={n: x + responses[n] for n, x in error.errors.items()})

    def _economy_at(self, x: Tensor) -> Steady:
        household, relations, _, entrants = self._economy
        population = None

        def means(parameters: Values) -> Values:
            nonlocal population
            population = Population(household.given(**parameters), entrants, self._start)
            if relations.free_entry:
                return population.means | {ENTRY: population.entry_value}
            return population.means

        values, residuals = relations.evaluate(self._known(x), means, at_rest)
        assert population is not None
        if not population.is_piled and not x.requires_grad:
            self._start = population.solution
        return Steady(values, residuals, population)

    def _sketched_at(self, x: Tensor) -> "_Sketched":
        """Return the values that the conditions read, or raise `NotApplicable`."""
        household, relations, _, entrants = self._economy

        def means(parameters: Values) -> Values:
            found = sketch(household.given(**parameters), entrants, relations.read, self._start)
            self._start = found.solution
            return found.means

        return _Sketched(*relations.evaluate(self._known(x), means, at_rest))

    def _known(self, x: Tensor) -> Values:
        return self._unknowns.named(x) | self._given

    def _trial(self, x: np.ndarray) -> Trial | None:
        """Return `_evaluated`, and keep a record of it."""
        if (trial := self._evaluated(x)) is None:
            return None
        residuals = entries(trial.details.residuals)
        self._log.piled_up |= trial.distorted
        self._log.trials.append((x, residuals))
        self._report(dict(zip(self._unknowns.names, x.tolist(), strict=True)), residuals)
        return trial

    @torch.no_grad()
    def _evaluated(self, x: np.ndarray, whole: bool = False) -> Trial | None:
        """Return the trial at these unknowns, or None if the economy has no value there."""
        found: Steady | _Sketched | None = None
        try:
            if self._sketches and not whole:
                with suppress(NotApplicable):
                    found = self._sketched_at(torch.tensor(x))
            found = found or self._economy_at(torch.tensor(x))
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

    def _jacobian(self, at: Trial) -> np.ndarray:
        """Return the residuals' derivatives, or NaN if those cannot be solved for."""
        if self._takes_differences and (found := self._by_differences(at)) is not None:
            return found
        x = torch.tensor(at.x, requires_grad=True)
        try:
            with torch.enable_grad():
                residuals = self._economy_at(x).residuals.values()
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
            if (there := self._evaluated(at.x + step)) is None:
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
