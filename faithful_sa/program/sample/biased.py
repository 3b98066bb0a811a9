"""Ŝ, which iterates on v and has its draws inside the max.

Under recursive preferences, the only risk that it sees is that among the draws of one batch. So it
also misses a part of the premium for risk.
"""

from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import FaithfulWarning
from faithful_sa.core.noise import Noise
from faithful_sa.program.continuation.base import Options
from faithful_sa.program.expectation.sampler import draws_of
from faithful_sa.program.expectation.summed import Summed
from faithful_sa.program.model.points import unravelled
from faithful_sa.program.preferences import DiscountedSum
from faithful_sa.program.sample.base import DrawingOperator, Exact, grid_warnings, stage_to_check
from faithful_sa.program.sample.decoding import Decoder, by_step, replica_options
from faithful_sa.program.sample.pooled import NextCells
from faithful_sa.program.stage.stage import Stage


class Sample(NamedTuple):
    """One step's draws. `cell`, `weight` and `reward` have shape (batch, replicas · entries of w).

    Attributes:
        options: those at draws of this period's continuous shocks, if there are any.
    """

    replicas: int
    cell: Tensor
    weight: Tensor
    reward: Tensor | None
    options: Options | None


class BiasedOracle(DrawingOperator):
    """Its iterate is v, so continuous shocks are averaged out of it, by draws of their own."""

    def __init__(
        self, stage: Stage, guess: float, exact: Exact, batch: int, stratified: bool
    ) -> None:
        start = torch.full(tuple(stage.grid.axes.values()), guess, dtype=torch.float64)
        super().__init__(stage, start, exact, batch, stratified, biased=True)
        self._decoder = Decoder(stage.on_grid)

    @property
    def width(self) -> int:
        table = self._decoder.table
        cells = self.size_of_v * (table.choices.count * table.cost if table.grid.drawn else 1)
        return max(self._entries, cells // 2) * self.batch

    def decode(self, w: Tensor) -> Tensor:
        grid = self.stage.grid
        if grid.possible is None and grid.void is None:
            return w
        return w + grid.shown(w.new_zeros(tuple(grid.packed_axes.values())))

    def exact(self, w: Tensor) -> Tensor | None:
        image = super().exact(w)
        return None if image is None else image.where(~self.decode(w).isnan(), 0)

    def warnings(self, w: Tensor) -> list[FaithfulWarning]:
        if (stage := stage_to_check(self.stage)) is None:
            return []
        # v has no axis for continuous shocks, and a plain mean is near enough for this check.
        summed = Summed(stage.on_grid, DiscountedSum())
        return grid_warnings(stage, summed.encode(stage.grid.packed(w.double())))

    @torch.no_grad()
    def block(self, rng: np.random.Generator, steps: int, replicas: int) -> Sequence[Sample]:
        noise, batch = Noise(rng, steps, self.batch, self.stratified), self.batch
        source = NextCells(self.stage.expectation, common=False)
        cell, reward, weight = self._sampler(replicas, source.sampler)(noise)
        cell += self.size_of_v * torch.arange(replicas).repeat_interleave(self._entries)
        options: Any = repeat(None)
        if self.stage.grid.drawn:
            drawn = self._drawn_options(noise, len(cell), replicas)
            options = by_step(self._decoder.table, drawn, steps, batch)
        cells, weights = cell.split(batch), weight.split(batch)
        rewards = repeat(None) if reward is None else reward.split(batch)
        return list(map(Sample, repeat(replicas), cells, weights, rewards, options))

    @torch.no_grad()
    def image(self, sample: Sample, prepared: Tensor) -> Tensor:
        later = prepared.double().reshape(-1)[sample.cell] * sample.weight
        w = self._batch_mean(later if sample.reward is None else later.add_(sample.reward))
        if sample.options is None:
            return self._decoder(w.view(-1, *self.stage.on_grid.shape), shown=False).to(prepared)
        choices = self.stage.continuation.choices
        v = choices.value(sample.options.values(w), choices.dim(sample.options.points))
        return self._batch_mean(v).view(prepared.shape).to(prepared)

    def _batch_mean(self, v: Tensor) -> Tensor:
        """Return the certainty equivalent of the draws on the first axis."""
        if len(v) == 1:
            return v[0]
        preferences = self.stage.preferences
        mean = preferences.expect(preferences.to_scale(v), lambda x: x.mean(0, keepdim=True), 0)
        return preferences.from_scale(mean[0])

    def _drawn_options(self, noise: Noise, draws: int, replicas: int) -> Options:
        """Return every option at each entry of v, with its continuous shocks drawn."""
        grid, cells = self.stage.grid, torch.arange(self.size_of_v).repeat(replicas)
        states = grid.points(unravelled(cells[None], grid.axes), (draws, len(cells)))
        states, _ = grid.somewhere_possible(states)
        states = grid.period.drawn(
            states, grid.drawn, draws_of(grid, grid.drawn, noise, len(cells))
        )
        return replica_options(self._decoder.table, states, replicas)
