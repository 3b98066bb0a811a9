"""Finds the constant in w at once, so that a stochastic solver need not learn it step by step.

Where T(w + c) = Tw + βc, the operator *shifts*. The differences between states then converge as
fast as the chain mixes, and only their common *level* takes 1/(1 − β) steps. Given y ≈ Tw,

    w̄ ≈ y + β/(1 − β) · π(Dy − Dw).

With the stationary law π of the best choices, this is exact once the differences have converged,
and it adds no noise from states that are soon left for good.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_ROUNDING = 16  # units in the last place. A smaller gap is dropped, or the gain would magnify it


@dataclass(frozen=True, eq=False)
class Level:
    """The means to find the constant in w.

    Attributes:
        gain: β/(1 − β), for each unit by which a constant in w moves the prepared iterate.
        parts: how many separate problems w holds, each with a level of its own.
        law: π, of shape (parts, nodes in each). Without one, all nodes count alike.
    """

    gain: float
    parts: int = 1
    law: Tensor | None = None

    def mean(self, gap: Tensor) -> Tensor:
        """Return π(gap) for each replica and part, given a difference of prepared iterates."""
        gap = gap.reshape(len(gap), self.parts, -1)
        return gap.mean(-1, True) if self.law is None else (gap * self.law.to(gap)).sum(-1, True)

    def plus(self, x: Tensor, constant: Tensor) -> Tensor:
        """Return x plus a constant for each replica and part."""
        return (x.reshape(len(x), self.parts, -1) + constant).view(x.shape)

    def reached(self, y: Tensor, after: Tensor, before: Tensor) -> Tensor:
        """Return w̄ from y ≈ Tw. `after` is y prepared, and `before` is w prepared."""
        gap = self.mean(after - before)
        rounding = _ROUNDING * torch.finfo(y.dtype).eps * self.mean(after.abs())
        return self.plus(y, self.gain * gap * (gap.abs() > rounding))
