"""An economy's path after news at t = 0, which is foreseen from then on.

The unknowns at all dates are solved for together. The economy is linearised at the steady state at
which the path ends. That gives the linear path at once, and the steps of Broyden's method.
"""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, warn
from faithful_sa.core.parameters import Parameters
from faithful_sa.economy.broyden import Broyden, Guess
from faithful_sa.economy.linear.linearisation import Linearisation
from faithful_sa.economy.population import warn_of_edges
from faithful_sa.economy.relations import Relation, Values
from faithful_sa.economy.trial_log import Row
from faithful_sa.economy.trials import Steady

_LEFT_AT_THE_END = 0.01  # of a value's largest move, from which the path is too short
_STILL = 1e-6  # of a value's size: a smaller move is the solver's error


class Foresight:
    """One path from a steady state to another, or back to the same.

    Args:
        linear: the economy near the last steady state.
        unknowns: their bounds hold at each date.
        first: the steady state before t = 0.
        news: the paths of what is given.
        start: the law of the households' nodes at t = 0, if it is not that of `first`.

    Attributes:
        dynamics: those of the households at the last steady state.
    """

    def __init__(
        self,
        linear: Linearisation,
        unknowns: Parameters,
        first: Steady,
        news: Values,
        start: Tensor | None = None,
    ) -> None:
        self._linear, self._relations, self._periods = linear, linear.relations, linear.periods
        self._unknowns, self._first, self._last = unknowns, first, linear.steady
        self._news, self._start, self.dynamics = news, start, linear.jacobians.dynamics
        self._sources = [*news, *(() if start is None else self._relations.means)]
        self._moving = linear.moving(self._sources)
        if linear.system.ambiguity is not None:
            warn(linear.system.ambiguity, AccuracyWarning)

    def changes(self) -> Values:
        """Return the changes to first order, if the first steady state is also the last."""
        self._linear.report_faults(self._sources)
        return self._linear_changes(self._moving)

    def linear(self) -> Values:
        """Return the levels after those changes."""
        levels = {name: self._last.values[name] + x for name, x in self.changes().items()}
        self._warn_if_unsettled(levels)
        return levels

    def nonlinear(self, report: Callable[[Row], None]) -> Values:
        """Return the levels on which all conditions hold. `report` is told each one's residual."""
        moves = self._linear_changes(self._relations.unknowns)
        rest = self._at_each_date([self._last.values[name] for name in moves])
        low, high = map(self._at_each_date, (self._unknowns.low, self._unknowns.high))
        unit = self._at_each_date([self._unit(name, move) for name, move in moves.items()])

        def evaluate(x: Tensor, thoroughly: bool) -> Guess:
            guess = self._guess(x.clamp(low, high), thoroughly)
            largest = guess.residual.view(len(moves), -1).abs().amax(1).tolist()
            report(dict(zip(self._relations.conditions, largest, strict=True)))
            return guess

        def inverse(residual: Tensor) -> Tensor:
            return torch.from_numpy(self._linear.system.solve(residual.numpy()[:, None])[:, 0])

        try:
            found = Broyden(evaluate, inverse, rest, unit).solved(torch.cat([*moves.values()]))
        finally:
            self.dynamics.forget()
        values, path_of_mean = found.details
        if path_of_mean is not None:
            values |= {name: path_of_mean(name) for name in self._moving if name not in values}
            warn_of_edges(path_of_mean, self._first.population, self._last.population)
        levels = {name: values[name] for name in self._moving if name in values}
        self._warn_if_unsettled(levels)
        return levels

    def _linear_changes(self, names: Collection[str]) -> Values:
        rest = self._last.values
        shocks = {name: (path - rest[name]).numpy()[:, None] for name, path in self._news.items()}
        changes = self._linear.responses(shocks, names, self._start)
        return {name: torch.from_numpy(change[:, 0]) for name, change in changes.items()}

    def _unit(self, name: str, move: Tensor) -> Tensor:
        """Return what counts as large for an unknown that makes this move."""
        return self._last.size(name) + self._first.values[name].abs() + move.abs().max()

    def _at_each_date(self, numbers: Collection[Tensor | float]) -> Tensor:
        """Return constant paths, end to end, from a number for each unknown."""
        return torch.tensor([*map(float, numbers)], dtype=torch.float64).repeat_interleave(
            self._periods
        )

    def _guess(self, x: Tensor, thoroughly: bool) -> Guess:
        """Evaluate the economy along these paths of the unknowns.

        The details are its values, and a function that gives any of the households' means. That is
        None if nothing moves the households.
        """
        path_of_mean, is_rough = None, False

        def households(parameters: Values) -> Values:
            nonlocal path_of_mean, is_rough
            prices = {name: path for name, path in parameters.items() if name in self._moving}
            if not prices and self._start is None:
                return {}
            law = self._first.population.law if self._start is None else self._start
            path_of_mean, _, _, is_rough = self.dynamics.follow(
                prices, law, self._periods, thoroughly
            )
            return {name: path_of_mean(name) for name in self._relations.read}

        unknowns = dict(zip(self._relations.unknowns, x.split(self._periods), strict=True))
        values, residuals = self._relations.evaluate(self._news | unknowns, households, self._path)
        return Guess(x, torch.cat([*residuals.values()]), is_rough, (values, path_of_mean))

    def _path(self, relation: Relation, values: Values) -> Tensor:
        """Return a relation's result at each date, from the paths so far."""
        arguments = {}
        for word, (name, offset) in relation.arguments.items():
            before, after = self._first.values[name], self._last.values[name]
            moves = name in self._moving
            arguments[word] = _shifted(values[name], offset, before, after) if moves else after
        result = relation(arguments)
        if not result.isfinite().all():
            t = int(result.reshape(-1).isfinite().byte().argmin())
            raise ValueError(f"{relation.label} is NaN or infinite at t = {t}.")
        return result

    def _warn_if_unsettled(self, levels: Values) -> None:
        shares_left = {}
        for name, path in levels.items():
            # A derived value settles with its arguments, and may be all noise, as by Walras's law.
            if name in self._relations.derived:
                continue
            first, last = self._first.values[name], self._last.values[name]
            move = (path - last).abs().max().maximum((first - last).abs())
            if move > _STILL * self._last.size(name):
                shares_left[name] = ((path[-1] - last).abs() / move).item()
        name, share = max(shares_left.items(), key=lambda pair: pair[1], default=("", 0.0))
        if share > _LEFT_AT_THE_END:
            warn(
                f"The path is too short to settle: after {self._periods} periods, {name} has "
                f"{share:.0%} of its largest move left. All its values are then off. Give a "
                "longer one. If that does not help, the economy is unstable.",
                AccuracyWarning,
            )


def _shifted(path: Tensor, offset: int, before: Tensor, after: Tensor) -> Tensor:
    """Return the path `offset` periods on, with what comes `before` it and `after` it."""
    if offset == 0:
        return path
    first, last = (x.expand(abs(offset)) for x in (before, after))
    return torch.cat([first, path, last])[abs(offset) + offset :][: len(path)]
