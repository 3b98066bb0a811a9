"""The two oracles of a problem in which w(x, a) is the value of choice a in state x.

    (T̂ w)(x, a) = r + β [D w + d](x′)           unbiased: the draw is outside the max
    (Ŝ v)(x)    = max over a of r + β [v + d](x′)   biased upward, by Jensen's inequality
"""

import copy
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.inputs import operand
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.transitions import Source, TransitionOracle, Transitions


class ChoiceOracle(TransitionOracle):
    """T̂. `continuation` turns v into the values of the nodes that `source` draws."""

    def __init__(
        self,
        *,
        start: Tensor,
        beta: float,
        batch: int,
        stratified: bool,
        nodes: int,
        source: Callable[[Tensor], Source],
        continuation: Callable[[Tensor], Tensor],
        choice: Choice,
        reward: Tensor | None = None,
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
        self._make_source, self._continuation, self._encode = source, continuation, encode
        self._choice, self._best = choice, decode or choice.value
        self._vouched = decode is None

    def decode(self, w: Tensor) -> Tensor:
        return self._best(w)

    def exact(self, w: Tensor) -> Tensor | None:
        return None if self._encode is None else self._encode(self._best(w))

    def _source(self, entries: Tensor) -> Source:
        return self._make_source(entries)

    def _prepare(self, w: Tensor) -> Tensor:
        return self._continuation(self._best(w))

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


def discounting(
    beta: float, dividend: Tensor | None = None, *, ends: bool = False
) -> Callable[[Tensor], Tensor]:
    """v ↦ β(v + d), with one more node, of value 0, if the process can end."""
    if dividend is not None:
        payout = beta * dividend.detach()
        return lambda v: torch.add(payout if v.dtype is payout.dtype else payout.to(v), v, alpha=beta)
    if ends:
        return lambda v: torch.nn.functional.pad(beta * v, (0, 1))
    return lambda v: beta * v
