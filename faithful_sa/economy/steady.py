"""The steady state of an economy: the unknowns at which all its conditions hold.

`search/` decides which unknowns to try, and `trials` evaluates them. This module judges the result.
"""

from collections.abc import Callable

import numpy as np
import torch

from faithful_sa.core.errors import AccuracyWarning, ConvergenceError, GridWarning, warn
from faithful_sa.core.outline import counted
from faithful_sa.core.parameters import Parameters
from faithful_sa.economy.population import Population, has_steps
from faithful_sa.economy.relations import ENTRY, Values, at_rest
from faithful_sa.economy.search.equations import (
    SOLVED,
    Equations,
    Root,
    Trial,
    is_regular,
    sizes,
)
from faithful_sa.economy.search.roots import find_root, is_isolated
from faithful_sa.economy.trial_log import Row, TrialLog
from faithful_sa.economy.trials import Economy, Sketched, Steady, Trials, entries
from faithful_sa.program.results.grid_error import GridError

# A jump's gap earns a warning if the unknowns would have to move by this share to close it.
_WIDE_GAP = 1e-3
# A mean has jumped if it moves by this share of its size across the search's narrowest bracket.
_JUMP = 1e-6
# The share of the grid's errors that is added to the means, to see how the unknowns respond.
_NUDGE = 1e-3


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
        self._economy, self._unknowns, self._report = economy, unknowns, report
        self._log = TrialLog(unknowns)
        self._trials = Trials(economy, unknowns, given, near, self._log)

    def found(self) -> tuple[Steady, str]:
        """Return the steady state, and a message about the search. Raise if there is none."""
        smooth = not has_steps(self._economy.household.as_declaration())
        equations = Equations(
            self._trial, self._trials.jacobian if smooth else None, self._unknowns
        )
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
        if isinstance(root.at.details, Sketched):
            whole = self._trials.evaluated(root.at.x, whole=True)
        if root.across is None and whole is not None and self._trials.is_plain_root(whole):
            return Root(whole)
        self._trials.take_no_shortcuts()
        return find_root(equations)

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
        known = self._trials.known(torch.tensor(at.x))
        _, residuals = self._economy.relations.evaluate(known, lambda _: means, at_rest)
        step = np.linalg.solve(jacobian, at.residual - [*entries(residuals).values()])
        try:
            there = self._trials.economy_at(torch.tensor(at.x + step)).population.means
        except (ValueError, ConvergenceError):
            return error
        responses = {name: (there[name] - population.means[name]) / _NUDGE for name in error.errors}
        return error._replace(errors={n: x + responses[n] for n, x in error.errors.items()})

    def _looks_final(self, x: np.ndarray) -> bool:
        """Return whether these unknowns are probably the root, which needs more than a sketch.

        That matters only with a horizon, where a sketch saves the whole solution no work.
        Each step is about the error before it, and a secant method's errors fall by a known law.
        """
        if self._economy.household.as_declaration().horizon is None:
            return False
        points = [point for point, _ in self._log.trials[-3:]] + [x]
        steps = np.linalg.norm(np.diff(points, axis=0) / sizes(self._unknowns, x), axis=1)
        return len(steps) == 3 and steps[2] > SOLVED and steps[2] ** 2 <= SOLVED * steps[0]

    def _trial(self, x: np.ndarray) -> Trial | None:
        """Return the trial at these unknowns, and keep a record of it."""
        if (trial := self._trials.evaluated(x, whole=self._looks_final(x))) is None:
            return None
        residuals = entries(trial.details.residuals)
        self._log.piled_up |= trial.distorted
        self._log.trials.append((x, residuals))
        self._report(dict(zip(self._unknowns.names, x.tolist(), strict=True)), residuals)
        return trial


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
