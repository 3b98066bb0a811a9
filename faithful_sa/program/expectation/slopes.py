"""E for a spline, as a sum over all outcomes. It carries the slopes along with the values.

A plain mean is linear, so each layer is averaged alone. A certainty equivalent is not. It is taken
at the knots and again at their probes, and its slope is then measured as v's is. Here V, u and w
are all in the units of v, and u is w itself.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.expectation.summed import Summed
from faithful_sa.program.grid.chains import exogenous_matrix, sites_of
from faithful_sa.program.grid.recursion import Recursion
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.period import refuse_result
from faithful_sa.program.model.points import Axes, Points, size, unravelled
from faithful_sa.program.numerics import weighted
from faithful_sa.solvers.algebra.gauss_seidel import Sites
from faithful_sa.solvers.algebra.sweepable import Sweepable


class SummedWithSlopes(Summed):
    """Its arrays have a row for each layer of w."""

    continuation: Spline

    def of(self, maximum: Any) -> Tensor:
        if self.preferences.additive:  # the maximum takes this mean itself, a piece at a time
            return maximum.layers(by_node=True)
        return self.over_shocks(maximum.layers(by_node=False))

    def over_shocks(self, v: Tensor, axes: Axes | None = None) -> Tensor:
        """Return V from the layers of v at the cells, or on other `axes` that begin with nodes."""
        axes, preferences = axes or self.grid.cells, self.preferences
        if preferences.additive:
            rows = self.continuation.rows(axes, 1)
            chance = torch.cat([self.grid.chance(x, axes).expand(x.shape) for x in rows])
            return weighted(chance, v).view(len(v), size(self.grid.nodes), -1).sum(-1)
        means = [
            preferences.mean(preferences.to_scale(x).view(chance.shape), chance, -1)
            for x, chance in zip(self._at_probes(v), self._chances(axes), strict=True)
        ]
        return self.with_slopes([preferences.from_scale(mean) for mean in means])

    def over_chains(self, values: Tensor) -> Tensor:
        preferences, shape = self.preferences, self.continuation.shape
        after_last = self.terminal() if self.grid.has_periods else None
        if preferences.additive:
            if after_last is None:  # the chains then move all layers at once
                return self._next_period(values.view(shape), 0.0)
            pairs = zip(values.view(shape), after_last, strict=True)
            return torch.cat([self._next_period(*pair) for pair in pairs])
        now = [preferences.to_scale(x).view(shape[1:]) for x in self._at_probes(values)]
        last: Any = [0.0] * len(now)
        if after_last is not None:
            at_probes = self._after_last()._at_probes(after_last)  # noqa: SLF001
            last = [preferences.to_scale(x).view(after_last.shape[1:]) for x in at_probes]
        means = (self._next_period(*pair) for pair in zip(now, last, strict=True))
        return self.with_slopes([preferences.from_scale(mean) for mean in means]).view(-1)

    def after_choice(self, u: Tensor) -> Tensor:
        return u

    def terminal(self) -> Tensor:
        expectation, model = self._after_last(), self.model
        spline, grid = expectation.continuation, expectation.grid
        axes = grid.nodes | grid.among(model.behind(names_of(model.terminal)))
        parts = [
            terminal_layers(spline, rows, grid.chance(rows, axes) > 0)
            for rows in spline.rows(axes, 1)
        ]
        return expectation.over_shocks(torch.cat(parts, 1), axes).view(spline.shape)

    def linearised(self, maximum: Any, values: Tensor) -> Sweepable | Recursion:
        if self.preferences.additive:
            M = maximum.derivative(by_node=True)
            return Recursion(self.grid, M) if self.grid.has_periods else Sweepable(self.sites, M)
        chains = [exogenous_matrix(self.grid)] * len(values)
        of_chains = self._derivative(chains, values, self.over_chains(values).view(values.shape))
        of_shocks = self._derivative(self._shock_matrices(), maximum.layers(by_node=False), values)
        M = of_chains @ (of_shocks @ maximum.derivative(by_node=False))
        if self.grid.has_periods:
            return Recursion(self.grid, M, is_whole=True)
        return Sweepable(self.sites, M)

    @cached_property
    def sites(self) -> Sites:
        """The order of Gauss–Seidel sweeps. Each node's value and slopes are neighbouring sites."""
        return self.sites_of_layers(self.continuation.layers)

    def sites_of_layers(self, count: int) -> Sites:
        """Return the same for an array that has only so many layers."""
        place, chain = self._sites_of_nodes
        if count > 1:
            layers = place.size * np.arange(count)[:, None]
            place = (place[:, None] + layers).reshape(-1, len(chain))
        return Sites(place, chain)

    @cached_property
    def _sites_of_nodes(self) -> Sites:
        sites = sites_of(self.grid)
        if self.preferences.additive:
            return sites
        return Sites(sites.place.reshape(-1, 1), np.ones((1, 1)))  # the matrix has the tilted chain

    def with_slopes(self, values: list[Tensor]) -> Tensor:
        """Return layers, from values at the knots and then at their probes along each state."""
        here, *at_probes = values
        distances = self._distances(len(here))
        return torch.stack(
            [here, *((x - here) / d for x, d in zip(at_probes, distances, strict=True))]
        )

    def _at_probes(self, layers: Tensor) -> list[Tensor]:
        """The inverse of `with_slopes`."""
        here, *slopes = layers.reshape(len(layers), -1)
        distances = self._distances(len(here))
        return [here, *(here + slope * d for slope, d in zip(slopes, distances, strict=True))]

    def _distances(self, count: int) -> list[Tensor]:
        """Return the distances to the probes, for `count` entries that run through the nodes."""
        spline, nodes = self.continuation, self.grid.nodes
        index = unravelled(torch.arange(count) // (count // size(nodes)), nodes)
        return [spline.probe_distances[name][index[name]] for name in spline.sloped]

    def _after_last(self) -> "SummedWithSlopes":
        return SummedWithSlopes(self.continuation.at(self.model.horizon or 0))

    def _chances(self, axes: Axes) -> list[Tensor]:
        """Return the shocks' chances with a row for each node: at the knots, and at the probes."""
        spline, parts = self.continuation, []
        for rows in spline.rows(axes, 1):
            places = [rows, *(probe for probe, _ in spline.probes(rows))]
            parts.append(
                torch.stack([self.grid.chance(x, axes).expand(rows.shape) for x in places])
            )
        return [chance.view(size(self.grid.nodes), -1) for chance in torch.cat(parts, 1)]

    def _shock_matrices(self) -> list[scipy.sparse.csr_array]:
        """Return `_chances` as matrices from the nodes to the cells."""
        matrices, one = [], torch.ones((), dtype=torch.float64)
        for chance in self._chances(self.grid.cells):
            cells = Lottery(torch.arange(chance.numel()).view(chance.shape).T, chance.T)
            shape = (len(chance), chance.numel())
            matrices.append(cells.matrix(torch.arange(len(chance)), one, shape))
        return matrices

    def _derivative(
        self, chances: list[scipy.sparse.csr_array], layers: Tensor, means: Tensor
    ) -> scipy.sparse.csr_array:
        """Return the derivative of `means` in `layers`, whose certainty equivalents they are."""
        preferences, tilted = self.preferences, []
        for P, v, w in zip(chances, self._at_probes(layers), self._at_probes(means), strict=True):
            on_scale = preferences.tilted(P, preferences.to_scale(v), preferences.to_scale(w))
            tilted.append(
                _diagonal(preferences.unit(w)) @ on_scale @ _diagonal(1 / preferences.unit(v))
            )
        blocks: list[list[Any]] = [[None] * len(tilted) for _ in tilted]
        for layer, matrix in enumerate(tilted):
            blocks[layer][layer] = matrix
        # A slope also moves with the values, since the chances are tilted differently at a probe.
        for layer, distance in enumerate(self._distances(means[0].numel()), 1):
            blocks[layer][0] = _diagonal(1 / distance) @ (tilted[layer] - tilted[0])
        return scipy.sparse.block_array(blocks, format="csr")


def terminal_layers(spline: Spline, points: Points, used: Tensor | None = None) -> Tensor:
    """Return the terminal value and its slopes. Raise if it is invalid where it is `used`."""
    terminal, counts = spline.model.terminal, True if used is None else used

    def value(points: Points) -> Tensor:
        found = spline.period.terminal(points).expand(points.shape)
        if (invalid := ~found.isfinite() & counts).any():
            raise ValueError(
                f"terminal is not finite at {points.first(invalid).described()}. With an "
                "Interval it may be −inf only at an end of a grid."
            )
        if (
            isinstance(terminal, Function)
            and (invalid := terminal.out_of_range(found) & counts).any()
        ):
            refuse_result(terminal, points.first(invalid))
        return found

    return spline.with_slopes(value, points)


def _diagonal(x: Tensor) -> scipy.sparse.dia_array:
    return scipy.sparse.diags_array(x.detach().numpy())
