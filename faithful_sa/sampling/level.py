"""Finds the constant in w at once, so that a stochastic solver need not learn it step by step.

Where T(w + c) = Tw + βc, the operator *shifts*. The differences between states then settle as fast
as the chain mixes, and only their common level takes 1/(1 − β) steps. Given y ≈ Tw, it is at hand:

    w̄ ≈ y + β/(1 − β) · π(Dy − Dw).

With the stationary law π of the best choices, this is exact once the differences have settled,
and it adds no noise from states that are soon left for good.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Level:
    """
    Attributes:
        gain: β/(1 − β), for each unit by which a constant in w moves the prepared iterate.
        parts: how many separate problems w holds, each with a level of its own.
        law: π, of shape (parts, nodes in each). Without one, all nodes count alike.
    """

    gain: float
    parts: int = 1
    law: Tensor | None = None

    def mean(self, gap: Tensor) -> Tensor:
        """π(gap) for each replica and part, from a difference of prepared iterates."""
        gap = gap.reshape(len(gap), self.parts, -1)
        return gap.mean(-1, True) if self.law is None else (gap * self.law.to(gap)).sum(-1, True)

    def plus(self, x: Tensor, constant: Tensor) -> Tensor:
        return (x.reshape(len(x), self.parts, -1) + constant).view(x.shape)

    def reached(self, y: Tensor, after: Tensor, before: Tensor) -> Tensor:
        """w̄, from y, and from y and w once they are prepared."""
        gap = self.mean(after - before)
        rounding = 16 * torch.finfo(y.dtype).eps * self.mean(after.abs())
        return self.plus(y, self.gain * gap * (gap.abs() > rounding))
