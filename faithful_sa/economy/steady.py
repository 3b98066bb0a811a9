"""The steady state of an economy: the unknowns at which all its conditions hold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError, warn
from faithful_sa.core.outline import counted
from faithful_sa.core.parameters import Parameters
from faithful_sa.economy.population import Population, has_steps
from faithful_sa.economy.relations import ENTRY, Relations, Values, at_rest
from faithful_sa.economy.search.equations import ZERO, Equations, Root, Trial
from faithful_sa.economy.search.roots import find_root, is_isolated
from faithful_sa.program.program import Program
from faithful_sa.solvers.derivatives.products import pull

_WIDE_GAP = 1e-3  # the share by which the unknowns would move to close a gap that earns a warning
_JUMP = 1e-6  # of a mean's size
Row = dict[str, float]


class Economy(NamedTuple):
    """What the user declared, but for the numbers that a search varies."""

    household: Program
    relations: Relations
    bounds: Any
    entrants: Any


class Steady(NamedTuple):
    values: Values
    residuals: Values
    population: Population

    def size(self, name: str) -> Tensor:
        """What counts as large: for a mean, that of the absolute value, as a net one may be 0."""
        law, tables = self.population.law, self.population.tables
        size = self.values[name].abs()
        if name in tables:
            size = torch.tensordot(law, tables[name].abs().nan_to_num(0, 0), 1)
        return size.where(size > ZERO, 1)


@dataclass(eq=False)
class SteadySearch:
    """`report` is told the unknowns and the residuals at each trial. Each begins `near` one."""

    economy: Economy
    unknowns: Parameters
    given: Values
    report: Callable[[Row, Row], None] = lambda unknowns, residuals: None
    near: Population | None = None
    _refusal: Exception | None = None
    _seen: list[tuple[np.ndarray, Row]] = field(default_factory=list)
    _piled: bool = False

    def found(self) -> tuple[Steady, str]:
        """With a message that says how it went. It warns of doubts, and raises if it failed."""
        smooth = not has_steps(self.economy.household.as_declaration())
        equations = Equations(self._attempt, self._derivative if smooth else None, self.unknowns)
        root = find_root(equations)
        if root is None or not (root.across is None or _means_jump(root.at, root.across)):
            raise self._failure()
        steady: Steady = root.at.details
        if root.at.distorted:
            raise ConvergenceError(
                f"The conditions hold at {self._described(root.at.x)}, but only because households "
                f"pile up at the top of the grid. {' '.join(steady.population.doubts)}"
            )
        if not is_isolated(equations, root.at):
            raise ValueError(
                f"The conditions hold at {self._described(root.at.x)}, but do not fix the "
                "unknowns: one follows from the others, as the last market does by Walras's law."
            )
        trials = counted(len(self._seen), "trial")
        gap = [] if root.across is None else [_gap(root)]
        for doubt in steady.population.doubts + gap * (root.gap > _WIDE_GAP):
            warn(doubt)
        return steady, " ".join([f"Found in {trials}.", *gap, *steady.population.doubts])

    def _at(self, x: Tensor, near: Population | None) -> Steady:
        (household, relations, _, entrants), found = self.economy, []

        def means(parameters: Values) -> Values:
            start = None if near is None else near.solution
            found.append(Population(household.given(**parameters), entrants, start))
            return found[0].means | ({ENTRY: found[0].entry_value} if relations.free_entry else {})

        known = self.unknowns.named(x) | self.given
        return Steady(*relations.evaluate(known, means, at_rest), found[0])

    @torch.no_grad()
    def _attempt(self, x: np.ndarray) -> Trial | None:
        try:
            steady = self._at(torch.tensor(x), self.near)
            for name, own in steady.residuals.items():
                if not own.isfinite().all():
                    raise ValueError(f"The condition {name!r} is NaN or infinite.")
        except (ValueError, ConvergenceError) as error:
            self._refusal = self._refusal or error
            return None
        residuals = entries(steady.residuals)
        if len(residuals) != len(x):
            raise ValueError(
                f"There {'is' if len(x) == 1 else 'are'} {counted(len(x), 'unknown')} and "
                f"{counted(len(residuals), 'condition')}, and there must be as many of each. "
                + (
                    "Add a condition, or move an unknown to given."
                    if len(x) > len(residuals)
                    else "Add an unknown, or leave out a market that clears by Walras's law."
                )
            )
        piled, residual = steady.population.is_piled, np.array([*residuals.values()])
        self.near, self._piled = self.near if piled else steady.population, self._piled or piled
        self._seen.append((x, residuals))
        self.report(dict(zip(self.unknowns.names, x.tolist(), strict=True)), residuals)
        return Trial(x, residual, piled, steady)

    @torch.enable_grad()
    def _derivative(self, at: Trial) -> np.ndarray:
        x = torch.tensor(at.x, requires_grad=True)
        try:
            residuals = self._at(x, at.details.population).residuals.values()
            return torch.stack([pull(y, x) for own in residuals for y in own.reshape(-1)]).numpy()
        except ConvergenceError:
            return np.full((len(x), len(x)), np.nan)

    def _failure(self) -> Exception:
        if not self._seen:
            return ValueError(
                f"At the start, {self._described(self.unknowns.start)}, and all around it: "
                f"{self._refusal}"
            )
        xs = np.array([x for x, _ in self._seen])
        ranges = zip(self.unknowns.names, xs.min(0), xs.max(0), strict=True)
        tried = " and ".join(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in ranges)
        text = f"No equilibrium was found in {counted(len(xs), 'trial')}, with {tried}."
        for name in self._seen[0][1]:
            column = np.array([residuals[name] for _, residuals in self._seen])
            nearest = abs(column).argmin()
            if len(xs) > 1 and np.ptp(column) <= 1e-9 * abs(column).max():
                return ValueError(
                    f"No unknown moves the condition {name!r}: it is {column[0]:.6g} with {tried}. "
                    "A condition is a difference that is to be 0, as in a - K."
                )
            sign = "above" if column.min() > 0 else "below" if column.max() < 0 else None
            text += (
                f" The condition {name!r} {f'stayed {sign} 0' if sign else 'changed its sign'}, "
                f"and came nearest with {column[nearest]:.3g}, at {self._described(xs[nearest])}."
            )
        text += " At some trials, households piled up at the top of the grid." * self._piled
        text += f" Some trials had no solution: {self._refusal}" * (self._refusal is not None)
        return ConvergenceError(f"{text} Check the conditions, the bounds, the grid and the start.")

    def _described(self, x: np.ndarray) -> str:
        return ", ".join(f"{n} = {y:.6g}" for n, y in zip(self.unknowns.names, x, strict=True))


def entries(values: Values) -> Row:
    """With a name of its own for each entry of an array."""
    return {
        f"{name}{list(index) if index else ''}": x[index].item()
        for name, x in values.items()
        for index in np.ndindex(*x.shape)
    }


def _means_jump(here: Trial, there: Trial) -> bool:
    """If not, it is one of the user's functions that jumps."""
    one, other = here.details, there.details
    changes = {name: x - other.values[name] for name, x in one.population.means.items()}
    return any((x.abs() > _JUMP * one.size(name)).any() for name, x in changes.items())


def _gap(root: Root) -> str:
    assert root.across is not None
    here, there = (entries(x.details.residuals) for x in (root.at, root.across))
    name = max(here, key=lambda n: (here[n] * there[n] < 0, abs(here[n] - there[n])))
    return (
        f"The households' choices jump here, and this is the crossing: {name!r} is left with "
        f"a gap of {here[name]:.3g}, and is {there[name]:.3g} just beyond. A finer grid, an "
        "Interval or taste shocks would narrow it."
    )
