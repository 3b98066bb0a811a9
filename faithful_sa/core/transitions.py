"""Oracles that sample a transition for each entry e of w:

    (T̂ w)(e) = reward + weight · g(next),    g = the values of the nodes, given w.

Every max sits inside g and the draw outside it, which is why T̂ is unbiased. Knowing this form lets
solvers gather once for two points, pool many samples into one matrix, and bound the error.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import operand
from faithful_sa.core.noise import Noise
from faithful_sa.core.oracle import Oracle

# Draws next nodes, rewards and weights, each of shape (steps · batch, *entries.shape) or None.
Source: TypeAlias = Callable[[Noise], tuple[Tensor, Tensor | None, Tensor | None]]


class Transitions(NamedTuple):
    """One sample, flat in the order (batch, entries as laid out in memory)."""

    replicas: int
    node: Tensor  # replica · nodes + next
    reward: Tensor | None
    weight: Tensor | None


class TransitionOracle(Oracle):
    """A subclass gives `_source`, `_prepare` (the node values g) and `_bounding`."""

    _affine = True  # whether `_lookup` is linear in what `_prepare` returns
    _vouched = True  # whether `_bounding` is valid, so that intervals are

    def __init__(
        self,
        *,
        start: Tensor,
        beta: float,
        batch: int,
        stratified: bool,
        nodes: int,
        reward: Tensor | None = None,
        choices_apart: bool = False,
    ) -> None:
        super().__init__(start=start, beta=beta, batch=batch)
        self.stratified = bool(stratified)
        self._nodes = nodes
        # A max over a short, contiguous last axis is slow: keep that axis outermost in memory.
        self._choices_apart = choices_apart
        self._reward = None if reward is None else self._replicate(reward.detach(), 1)
        self._bound: tuple[int, Source, Tensor] | None = None
        self._keys: dict[int, Tensor] = {}

    @abstractmethod
    def _source(self, entries: Tensor) -> Source:
        """A sampler for these entries, given as indices into the flattened w."""

    @abstractmethod
    def _bounding(self, w: Tensor, *, upper: bool) -> "TransitionOracle":
        """This oracle, with each choice replaced by its `Choice.bounding` at w."""

    def _spread(self, w: Tensor, rewards: Tensor, weighted: bool) -> Tensor:
        """How far one draw can move an entry, given the range of each entry's sampled rewards."""
        low, high = torch.aminmax(self._prepare(w[None]))
        if weighted:  # the process can end, which is worth 0
            low, high = low.clamp(max=0), high.clamp(min=0)
        return high - low + rewards.max()

    def _lookup(self, prepared: Tensor, node: Tensor) -> Tensor:
        return prepared.reshape(-1).index_select(0, node)

    def draw(self, rng: np.random.Generator, replicas: int) -> Transitions:
        return self._draw_block(rng, 1, replicas)[0]

    def apply(self, sample: Transitions, w: Tensor) -> Tensor:
        w = self._import(operand(w, self.start.shape, "w"))
        if w.shape[: w.ndim - self.start.ndim] not in ((), (1,), (sample.replicas,)):
            raise ValueError(
                f"w has shape {tuple(w.shape)}, but the sample is for {sample.replicas} replicas."
            )
        return self._apply_prepared(
            sample, self._prepare(w.expand(sample.replicas, *self.start.shape))
        )

    def _draw_block(
        self, rng: np.random.Generator, steps: int, replicas: int
    ) -> Sequence[Transitions]:
        if self._bound is None or self._bound[0] != replicas:
            self._bound = self._sampler(replicas)
        _, source, offsets = self._bound
        node, reward, weight = source(Noise(rng, steps, self.batch, self.stratified))
        node = node.to(offsets.dtype).add_(offsets)
        parts = [
            repeat(None) if part is None else part.to(self.start.device).reshape(steps, -1).unbind()
            for part in (node, reward, weight)
        ]
        return list(map(Transitions, repeat(replicas), *parts))

    def _sampler(self, replicas: int) -> tuple[int, Source, Tensor]:
        shape = self.start.shape
        entries = self._replicate(torch.arange(shape.numel()).view(shape), replicas)
        return replicas, self._source(self._flatten(entries)), self._offsets(replicas)

    def _offsets(self, replicas: int) -> Tensor:
        """For each entry in a sample, where its replica's nodes begin."""
        shape = self.start.shape
        dtype = torch.int32 if replicas * self._nodes < 2**31 else torch.int64
        offsets = self._nodes * torch.arange(replicas, dtype=dtype).view(-1, *[1] * len(shape))
        return self._flatten(offsets.expand(replicas, *shape))

    def _key_offsets(self, replicas: int) -> Tensor:
        """Added to a sample's nodes, these number each (replica, entry, next node) in order."""
        if replicas not in self._keys:
            offsets = self._offsets(replicas)
            self._keys[replicas] = torch.arange(len(offsets)) * self._nodes - offsets
        return self._keys[replicas]

    def _flatten(self, w: Tensor) -> Tensor:
        """Replicas of w, flat in the order of a sample."""
        return (w.movedim(-1, 0) if self._choices_apart else w).reshape(-1)

    def _unflatten(self, flat: Tensor, replicas: int) -> Tensor:
        if self._choices_apart:
            states, choices = self.start.shape
            return flat.as_strided((replicas, states, choices), (states, 1, replicas * states))
        return flat.view(replicas, *self.start.shape)

    def _replicate(self, w: Tensor, replicas: int) -> Tensor:
        flat = self._flatten(w.expand(replicas, *w.shape))
        return self._unflatten(flat.clone(memory_format=torch.contiguous_format), replicas)

    def _apply_prepared(self, sample: Transitions, prepared: Tensor) -> Tensor:
        values = self._lookup(prepared, sample.node)
        if sample.weight is not None:
            values *= sample.weight
        if sample.reward is not None:
            values += sample.reward
        if self.batch > 1:
            values = values.view(self.batch, -1).mean(0)
        return self._add_reward(self._unflatten(values, sample.replicas))

    def _add_reward(self, values: Tensor) -> Tensor:
        return values if self._reward is None else values.add_(self._reward)

    def _extrapolate(self, sample: Transitions, before: Tensor, now: Tensor, t: float) -> Tensor:
        if self._affine:
            return self._apply_prepared(sample, torch.lerp(before, now, t))
        return super()._extrapolate(sample, before, now, t)
