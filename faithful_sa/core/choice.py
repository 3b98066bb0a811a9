"""The best of several choices: max, min, or σ·logsumexp(w/σ) under taste shocks."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

_LEAST_LOGIT = -800  # its exp is 0, as that of −∞ is, but its derivative in σ is not NaN


class ChoiceRule(ABC):
    """From the values of the choices, on the last axis, to the value of the state."""

    @abstractmethod
    def value(self, w: Tensor) -> Tensor:
        """Return the value of each state, from w of shape (..., states, choices)."""

    def bounding(self, w: Tensor, *, upper: bool) -> "ChoiceRule | None":
        """Return what `Choice.bounding` does, or None if the sign of the bias is not known."""
        return None

    def slopes(self, w: Tensor) -> scipy.sparse.csr_array | None:
        """Return the derivative of `value` in the flattened table w, if it is known."""
        return None


@dataclass(frozen=True)
class Choice(ChoiceRule):
    """The max, the min or the logit over the feasible choices.

    Attributes:
        scale: that of the taste shocks, or None if there are none.
        barrier: 0 where a choice is feasible, and infinite elsewhere. None if all are feasible.
    """

    minimise: bool = False
    scale: Tensor | None = None
    barrier: Tensor | None = None

    @classmethod
    def among(
        cls, feasible: Tensor, *, minimise: bool = False, scale: Tensor | None = None
    ) -> "Choice":
        """Return the rule for these `feasible` choices. A `scale` of 0 means no taste shocks."""
        barrier = torch.zeros_like(feasible, dtype=torch.float64)
        barrier.masked_fill_(~feasible, math.inf if minimise else -math.inf)
        smooth = scale if scale is not None and scale > 0 else None
        return cls(minimise, smooth, None if feasible.all() else barrier)

    def bar(self, w: Tensor) -> Tensor:
        """Return w with the worst possible value at infeasible choices."""
        return w if self.barrier is None else w + self.barrier.to(w)

    def unbar(self, w: Tensor) -> Tensor:
        """Return w with 0 at infeasible choices, so that arithmetic on it stays finite."""
        return w if self.barrier is None else w.masked_fill(self.barrier.to(w).isinf(), 0)

    def value(self, w: Tensor) -> Tensor:
        w = self.bar(w)
        if self.scale is None:
            return w.amin(-1) if self.minimise else w.amax(-1)
        sigma = self.scale.to(w)
        top = w.detach().amax(-1, keepdim=True)
        return top.squeeze(-1) + sigma * self._logits(w - top, sigma).exp().sum(-1).log()

    def best(self, w: Tensor) -> Tensor:
        """Return the index of the best choice, which is the first one at a tie."""
        w = self.bar(w)
        return (w.min(-1) if self.minimise else w.max(-1)).indices

    def probabilities(self, w: Tensor) -> Tensor:
        """Return each choice's probability. Without taste shocks, the best one has all of it."""
        if self.scale is None:
            return torch.nn.functional.one_hot(self.best(w), w.shape[-1]).to(w)
        w = self.bar(w)
        return self._logits(w - w.detach().amax(-1, keepdim=True), self.scale.to(w)).softmax(-1)

    def log_probabilities(self, w: Tensor) -> Tensor:
        """Return their logarithms under taste shocks, exact even where they underflow to 0."""
        assert self.scale is not None
        w = self.bar(w)
        # An infeasible choice stays out of the arithmetic, where its slope in σ would be NaN.
        barred = w == -math.inf
        gaps = (w - w.detach().amax(-1, keepdim=True)).masked_fill(barred, 0)
        return (gaps / self.scale).masked_fill(barred, -math.inf).log_softmax(-1)

    def slopes(self, w: Tensor) -> scipy.sparse.csr_array:
        shares = self.probabilities(w).cpu().numpy().ravel()
        starts = np.arange(0, len(shares) + 1, w.shape[-1])
        slopes = scipy.sparse.csr_array((shares, np.arange(len(shares)), starts))
        slopes.eliminate_zeros()
        return slopes

    def _logits(self, gap: Tensor, sigma: Tensor) -> Tensor:
        assert self.scale is not None
        return gap.clamp(min=_LEAST_LOGIT * self.scale.item()) / sigma

    def bounding(self, w: Tensor, *, upper: bool) -> "ChoiceRule":
        """Return a rule whose mean under noise is at least the true value if `upper`, or at most.

        Noise lifts a max, so a max is its own upper bound. Its tangent at `w` is linear, so noise
        does not move it, and it lies below the max. A min is the mirror image.
        """
        if upper != self.minimise:
            return self
        slope = self.probabilities(w)
        return _Tangent(slope, self.value(w) - (slope * w).sum(-1))


@dataclass(frozen=True)
class _Tangent(ChoiceRule):
    """A rule's tangent at some w, which is linear."""

    slope: Tensor
    level: Tensor

    def value(self, w: Tensor) -> Tensor:
        return (self.slope.to(w) * w).sum(-1) + self.level.to(w)
