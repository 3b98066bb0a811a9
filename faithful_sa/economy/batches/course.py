"""Moves the households forward under their choices at all dates, and takes their means."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from faithful_sa.economy.batches.dated import DatedModel
from faithful_sa.economy.population import BELOW, TOP, Population
from faithful_sa.economy.relations import Values
from faithful_sa.program.grid.chains import Chains
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import Points
from faithful_sa.program.numerics import weighted
from faithful_sa.program.results.edges import is_at_the_edge, next_values


class Course:
    """The households along a path.

    Args:
        levels: each continuous choice, with an axis for the dates and then those of v.
        law: ψ at the first date.

    Attributes:
        laws: ψ, with a row for each date.
    """

    def __init__(self, dated: DatedModel, rest: Population, levels: Values, law: Tensor) -> None:
        self._dated, self._spline, self._rest, self._levels = dated, dated.spline(), rest, levels
        self.laws = self._forward(law)

    def mean(self, name: str) -> Tensor:
        """Return the path of a variable's mean, or that of `TOP` or `BELOW`."""
        model, period, parts = self._spline.model, self._spline.period, []
        taken = model.noise if name in (TOP, BELOW) else model.variables[name].names
        for dates, chosen in self._chosen(period.outcomes(taken)):
            if name in (TOP, BELOW):
                x = self._chance_of_edge(name, chosen)
            elif name in model.derived:
                x = period.mean(model.derived[name], chosen)
            else:
                noisy, chance = period.with_noise(chosen, taken)
                x = chosen[name] if noisy is chosen else weighted(chance, noisy[name]).sum(0)
            mass = self._by_cell(self.laws[dates]) * self._spline.grid.chance(chosen)
            parts.append(weighted(mass.expand(chosen.shape), x).flatten(1).sum(1))
        return torch.cat(parts)

    def _forward(self, first: Tensor) -> Tensor:
        grid, model, rest = self._spline.grid, self._spline.model, self._rest.policy.grid
        # The move leads to the nodes of one date, and those whose process ends drop out of it.
        move = replace(
            self._spline.split.whole, target=rest.nodes, discount=Discount(ends=model.ends)
        )
        chains, entering = Chains(rest), self._rest.entering.numpy()
        is_renewed = model.ends is not None or model.horizon is not None
        laws, law = np.empty((self._dated.periods, len(first))), first.numpy()
        for dates, chosen in self._chosen(move.cost(grid)):
            lottery = move.lottery(grid, chosen)
            if grid.shocks or lottery.weight is None:
                lottery = lottery.scaled(grid.chance(chosen))
            place, weight = lottery
            assert weight is not None
            shape = (len(place), *chosen.shape)
            places, weights = (x.expand(shape).numpy().swapaxes(0, 1) for x in (place, weight))
            for row, place_now, weight_now in zip(laws[dates], places, weights, strict=True):
                row[:] = law
                flows = weight_now * law.reshape(self._node_shape)
                law = chains.forward(np.bincount(place_now.ravel(), flows.ravel(), len(law)))
                if is_renewed:
                    law = law + (1 - law.sum()) * entering
        if not np.isfinite(law).all():
            raise ValueError("The households' next states are not numbers at some date.")
        return torch.from_numpy(laws)

    def _chosen(self, cost: int) -> Iterator[tuple[slice, Points]]:
        for dates, states in self._dated.cells(self._spline, cost):
            yield dates, states.plus({}, {name: x[dates] for name, x in self._levels.items()})

    def _chance_of_edge(self, edge: str, chosen: Points) -> Tensor:
        period, total = self._spline.period, torch.zeros((), dtype=torch.float64)
        for rule in (period.rules[name] for name in self._rest.gridded):
            noisy, x, chance = next_values(period, rule, chosen)
            below = is_at_the_edge(rule, x, below=True)
            there = chance * (below if edge == BELOW else is_at_the_edge(rule, x) & ~below)
            total = total + (there if noisy is chosen else there.expand(noisy.shape).sum(0))
        return total

    @property
    def _node_shape(self) -> tuple[int, ...]:
        """The shape of the nodes, with an axis of length 1 for each shock."""
        grid = self._dated.rest.grid
        return (*grid.nodes.values(), *[1] * len(grid.shocks))

    def _by_cell(self, laws: Tensor) -> Tensor:
        return laws.view(len(laws), *self._node_shape)
