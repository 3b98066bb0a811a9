"""T̂ as a sampled `Problem`, whose nodes are the entries of v.

Each step decodes all of v once, which is the cheap way where v is not much larger than w. A draw is
then linear in what was decoded, so the draws of many steps can be pooled. To keep that so under
recursive preferences, v is rescaled too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.noise import Noise
from faithful_sa.program.expectation.sampler import Sampler, range_of_draws
from faithful_sa.program.expectation.scale import Rescaling, Scale
from faithful_sa.program.expectation.summed import Summed
from faithful_sa.program.maximise.listed import ListedMaximum
from faithful_sa.program.model.lottery import summed
from faithful_sa.program.model.points import ravelled, size
from faithful_sa.program.sample.base import Exact, StageOperator, contraction
from faithful_sa.program.sample.decoding import Decoder
from faithful_sa.program.sample.reference import Reference
from faithful_sa.program.stage.stage import Stage
from faithful_sa.sampling import problem
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.sampling.pilot import Pace


class PooledOracle(StageOperator, UnbiasedOracle):
    """T̂ for listed choices, where v is small."""

    def __init__(
        self, stage: Stage, start: Tensor, exact: Exact, batch: int, stratified: bool
    ) -> None:
        reference, grid = Reference.of(stage, start), stage.grid
        self._set_stage(stage, exact, reference)
        source, scale_of_v = NextCells(stage.expectation), Scale()
        if reference is not None:
            start, preferences = reference.scale.reference, stage.preferences
            v = grid.unpacked(reference.v, preferences.neutral).reshape(-1)
            scale_of_v = Rescaling(preferences, v)
            source = _RescaledCells(stage.expectation, reference=reference, scale_of_v=scale_of_v)
        beta, contracts = contraction(stage, reference)
        sampled = problem.Problem(
            start=start,
            beta=beta,
            nodes=size(grid.axes),
            source=source,
            decoder=_CellValues(Decoder(stage.on_grid), self.scale, scale_of_v),
            exact=exact if reference is None else None,
            shifts=stage.model.shifts,
            contracts=contracts,
            size_of_v=size(grid.axes),
        )
        UnbiasedOracle.__init__(self, sampled, batch, stratified)

    @cached_property
    def pace(self) -> Pace:
        return super().pace if self.reference is None else Pace(self.worst_horizon)


@dataclass(frozen=True, eq=False)
class _CellValues(problem.NodeDecoder):
    """v at every cell. With `decided_at`, the choices are those that are best at that w."""

    decoder: Decoder
    scale_of_w: Scale
    scale_of_v: Scale
    decided_at: Tensor | None = None

    def prepare(self, w: Tensor) -> Tensor:
        v = self.decoder(self.scale_of_w.value(w), self.decided_at, shown=False)
        v = v.reshape(*v.shape[: v.ndim - len(self.decoder.table.grid.axes)], -1)
        return self.scale_of_v.iterate(self.scale_of_v.valid(v).to(v))

    def value(self, w: Tensor) -> Tensor:
        return self.decoder(self.scale_of_w.value(w), self.decided_at)

    @torch.no_grad()
    def slopes(self, w: Tensor) -> scipy.sparse.csr_array | None:
        table, grid = self.decoder.table, self.decoder.table.grid
        if not table.preferences.additive:
            return None
        move, shape = table.split.first, (size(grid.axes), w.numel())
        return summed(
            move.lottery(grid, chosen).matrix(ravelled(chosen.index, grid.axes), share, shape)
            for chosen, share in ListedMaximum(table, table.prepare(w)).taken()
        )

    def bounding(self, w: Tensor, *, upper: bool) -> "_CellValues":
        return replace(self, decided_at=None if upper else self.scale_of_w.value(w))


@dataclass(frozen=True, eq=False)
class NextCells(problem.Source):
    """Draws the entry of v that follows each entry of w. `common` is as in `Sampler`."""

    summed: Summed
    common: bool = True

    def sampler(self, entries: Tensor) -> Callable[[Noise], problem.Drawn]:
        grid = self.summed.grid
        sampler = Sampler(self.summed, entries, grid.shocks, self.common)

        def draw(noise: Noise) -> problem.Drawn:
            points, weight, reward = sampler(noise)
            cell = ravelled(points.index, grid.axes).expand(points.shape).clone()
            return problem.Drawn(cell, None if reward is None else reward.contiguous(), weight)

        return draw

    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        span = range_of_draws(self.summed, self._packed(g)).to(g) + rewards
        # A reward with continuous noise is never sure, even before any has been drawn.
        return span + torch.finfo(g.dtype).tiny if self.summed.split.late_reward else span

    def _packed(self, v: Tensor) -> Tensor:
        grid = self.summed.grid
        return grid.packed(v.double().view(tuple(grid.axes.values())))


@dataclass(frozen=True, eq=False, kw_only=True)
class _RescaledCells(NextCells):
    """The same draws, with the weight and the reward that turn the y of v into the y of w."""

    reference: Reference
    scale_of_v: Rescaling

    def sampler(self, entries: Tensor) -> Callable[[Noise], problem.Drawn]:
        plain, scale = super().sampler(entries), self.reference.scale.at(entries)

        def draw(noise: Noise) -> problem.Drawn:
            cell, terminal, goes_on = plain(noise)
            assert goes_on is not None
            there = self.scale_of_v.reference.take(cell)
            v = scale.valid(there.where(goes_on > 0, 0 if terminal is None else terminal))
            weight = goes_on * scale.slope(v)
            return problem.Drawn(cell, scale.iterate(v) - weight * there, weight)

        return draw

    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        return self.reference.spread(self._packed(self.scale_of_v.value(g.double()))).to(g)
