"""T̂ with the best choices made at the drawn states alone.

A step then costs the same however finely, or in how many dimensions, the shocks vary.
"""

from abc import abstractmethod
from collections.abc import Sequence
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import operand
from faithful_sa.core.noise import Noise
from faithful_sa.program.expectation.drawn import Drawn, DrawnOptions
from faithful_sa.program.expectation.sampler import Arrival, Sampler, range_of_draws
from faithful_sa.program.expectation.scale import Scale
from faithful_sa.program.sample.base import DrawingOperator, Exact
from faithful_sa.program.sample.decoding import Decoder, by_step, replica_options
from faithful_sa.program.sample.reference import Reference
from faithful_sa.program.solve.checks import require_full_pass
from faithful_sa.program.stage.stage import Stage
from faithful_sa.sampling.operator import Linearised, Pointwise


class BackwardOnDraws(DrawingOperator, Pointwise):
    """An oracle whose sample is a `Drawn` expectation, with which its stage steps backward."""

    @abstractmethod
    def _drawn(self, rng: np.random.Generator, steps: int, replicas: int) -> Drawn:
        """Return the draws of so many steps as one sample."""

    def _for_stage(self, w: Tensor) -> Tensor:
        """Return all replicas' w as the stage's continuation takes them."""
        return w

    @property
    def decodes_by_drawing(self) -> bool:
        return bool(self.stage.grid.drawn)

    @torch.no_grad()
    def image(self, sample: Drawn, prepared: Tensor) -> Tensor:
        step = self.stage.backward(self._for_stage(prepared), draws=sample)
        return step.values.view(prepared.shape).to(prepared)

    @torch.no_grad()
    def linearised(self, rng: np.random.Generator, steps: int, at: Tensor) -> Linearised:
        w = self._for_stage(self.bar(at.view(-1, *self.start.shape)))
        draws, matrix = self._drawn(rng, steps, len(at)).linearised(self.stage.maximise(w))
        constant = draws.sum(0) - torch.from_numpy(matrix @ at.double().reshape(-1).numpy())
        return Linearised(matrix, constant, *draws.aminmax(dim=0))

    def _arrival(self, rng: np.random.Generator, steps: int, replicas: int) -> Arrival:
        summed, shocks = self.stage.expectation, self.stage.model.shocks
        sampler = self._sampler(replicas, lambda entries: Sampler(summed, entries, shocks, True))
        return sampler(Noise(rng, steps, self.batch, self.stratified))

    def _scale_of(self, replicas: int) -> Scale:
        return self.scale.at(torch.arange(self._entries).repeat(replicas))


class PointwiseOracle(BackwardOnDraws):
    """T̂ for listed choices, where v is large or its shocks are continuous."""

    def __init__(
        self, stage: Stage, start: Tensor, exact: Exact, batch: int, stratified: bool
    ) -> None:
        reference = Reference.of(stage, start)
        start = start if reference is None else reference.scale.reference
        super().__init__(stage, start, exact, batch, stratified, reference)
        self._decoder = Decoder(stage.on_grid)

    @property
    def width(self) -> int:
        table = self._decoder.table
        return self._entries * self.batch * max(table.choices.count * table.cost // 2, 1)

    @torch.no_grad()
    def block(self, rng: np.random.Generator, steps: int, replicas: int) -> Sequence[DrawnOptions]:
        # The user's functions are called once for all the steps.
        drawn, batch = self._drawn(rng, steps, replicas), self.batch
        weights = drawn.weight.split(batch)
        rewards = repeat(None) if drawn.reward is None else drawn.reward.split(batch)
        options = by_step(self._decoder.table, drawn.options, steps, batch)
        return list(
            map(DrawnOptions, repeat(replicas), repeat(drawn.scale), weights, rewards, options)
        )

    def decode(self, w: Tensor) -> Tensor:
        require_full_pass(self.stage.on_grid)
        return self._decoder(self.bar(operand(w, self.start.shape, "w")))

    def decode_afresh(self, w: Tensor, decided_at: Tensor | None, draws: int, seed: int) -> Tensor:
        decoder = Decoder(self.stage.on_grid.with_draws(draws, seed))
        return decoder(self.bar(w), None if decided_at is None else self.bar(decided_at))

    def spread(self, w: Tensor) -> Tensor:
        require_full_pass(self.stage.on_grid)
        v = self._decoder.at_cells(self.bar(w))
        if self.reference is None:
            return range_of_draws(self.stage.expectation, v)
        return self.reference.spread(v)

    def _drawn(self, rng: np.random.Generator, steps: int, replicas: int) -> DrawnOptions:
        states, weight, reward = self._arrival(rng, steps, replicas)
        options = replica_options(self._decoder.table, states, replicas)
        return DrawnOptions(replicas, self._scale_of(replicas), weight, reward, options)
