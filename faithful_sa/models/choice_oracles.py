"""The two oracles of a problem in which w(x, a) is the value of choice a in state x.

(T̂ w)(x, a) = r + β [D w + d](x′)           unbiased: the draw is outside the max
(Ŝ v)(x)    = max over a of r + β [v + d](x′)   biased upward, by Jensen's inequality
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.inputs import operand
from faithful_sa.core.oracle import Binding, Oracle
from faithful_sa.core.transitions import Source, TransitionOracle, Transitions


class ChoiceOracle(TransitionOracle):
    """T̂. `source` draws next states; if `nodes` has one more than them, it ends the process."""

    def __init__(
        self,
        *,
        start: Tensor,
        beta: float,
        batch: int,
        stratified: bool,
        nodes: int,
        source: Callable[[Tensor], Source],
        choice: Choice,
        reward: Tensor | None = None,
        dividend: Tensor | None = None,
        encode: Callable[[Tensor], Tensor] | None = None,
        decode: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(
            start=start,
            beta=beta,
            batch=batch,
            stratified=stratified,
            nodes=nodes,
            reward=reward,
            choices_apart=True,
        )
        self._make_source, self._encode = source, encode
        self._payout = None if dividend is None else beta * dividend.detach()
        self._ends = nodes > len(start)
        self._choice, self._best = choice, decode or choice.value
        self._vouched = decode is None

    def decode(self, w: Tensor) -> Tensor:
        return self._best(operand(w, self.start.shape, "w"))

    def exact(self, w: Tensor) -> Tensor | None:
        return None if self._encode is None else self._encode(self.decode(w))

    def _source(self, entries: Tensor) -> Source:
        return self._make_source(entries)

    def _prepare(self, w: Tensor) -> Tensor:
        return self._continuation(self._best(w))

    def _continuation(self, v: Tensor) -> Tensor:
        """β(v + d), and 0 after the end."""
        if self._payout is not None:
            return torch.add(self._payout.to(v), v, alpha=self.beta)
        return torch.nn.functional.pad(self.beta * v, (0, 1)) if self._ends else self.beta * v

    def _bind(self, w: Tensor) -> Binding:
        choice = self._choice
        plain_max = choice.scale is None and choice.barrier is None and not choice.minimise
        simulated = self._encode is None  # then rewards and endings come with each sample
        if not plain_max or simulated or self._ends or self.batch > 1:
            return super()._bind(w)
        # The fast path: a call into torch costs as much as thousands of additions, so views are
        # made here, and a step is left with six calls on flat tensors.
        lanes = self._flatten(w).view(w.shape[-1], -1)
        best = partial(torch.maximum, *lanes) if len(lanes) == 2 else partial(lanes.amax, 0)
        beta, payout = self.beta, torch.zeros_like(w[0, :, 0])
        payout = (payout if self._payout is None else self._payout.to(w)).repeat(len(w))
        reward = None if self._reward is None else self._flatten(self._reward.to(w).expand_as(w))

        def extrapolate(sample: Transitions, before: Tensor, now: Tensor, t: float) -> Tensor:
            values = before.lerp_(now, t).index_select(0, sample.node)
            return values if reward is None else values.add_(reward)

        return Binding(self._flatten, lambda: torch.add(payout, best(), alpha=beta), extrapolate)

    def _bounding(self, w: Tensor, *, upper: bool) -> "ChoiceOracle":
        bounding = copy.copy(self)
        bounding._best = self._choice.bounding(w, upper=upper)
        return bounding

    def _export(self, w: Tensor) -> Tensor:
        return self._choice.bar(w)

    def _import(self, w: Tensor) -> Tensor:
        return self._choice.unbar(w)


class BiasedOracle(Oracle):
    """Ŝ. Its iterate is v itself."""

    def __init__(self, unbiased: ChoiceOracle) -> None:
        start = unbiased.start[:, 0]
        super().__init__(start=start, beta=unbiased.beta, batch=unbiased.batch, biased=True)
        self._inner = unbiased

    def draw(self, rng: np.random.Generator, replicas: int) -> Transitions:
        return self._inner.draw(rng, replicas)

    def apply(self, sample: Transitions, w: Tensor) -> Tensor:
        v = operand(w, self.start.shape, "v").expand(sample.replicas, -1)
        return self._apply_prepared(sample, self._prepare(v))

    def decode(self, w: Tensor) -> Tensor:
        return w

    def exact(self, w: Tensor) -> Tensor | None:
        encode = self._inner._encode
        return None if encode is None else self._inner._best(encode(w))

    def _draw_block(
        self, rng: np.random.Generator, steps: int, replicas: int
    ) -> Sequence[Transitions]:
        return self._inner._draw_block(rng, steps, replicas)

    def _width(self) -> int:
        return self._inner._width()

    def _prepare(self, w: Tensor) -> Tensor:
        return self._inner._continuation(w)

    def _apply_prepared(self, sample: Transitions, prepared: Tensor) -> Tensor:
        return self._inner._best(self._inner._apply_prepared(sample, prepared))
