"""Samples whose law depends on w, held so that the mean residual can be had at any w.

The samples themselves change with w, so they cannot be kept. A `Rollout` keeps a seed and the
chain's state instead, and runs the chain again at each w that it is asked about. With those common
random numbers, differences in w measure the whole slope, including the part that acts through the
samples' law.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.samples import trajectory

_BATCHES = 16  # of draws, whose means show how long the chain remembers
_SEEDS = 2**63  # the range of a rollout's own seed


class Rollout(Minibatch):
    """A stretch of each replica's chain. All replicas follow it at one common w.

    Args:
        rng: gives the seed.
        previous: the sample that the chains go on from, or None to begin them.
        like: the replicas' iterates, for their shape and precision.

    Attributes:
        last: the chains' last sample in the latest call of `residuals`. The run goes on from it.
            Trials, by `residuals_or_nan` and `mean`, leave it alone.
    """

    redraws = True

    def __init__(
        self, oracle: Oracle, rng: np.random.Generator, previous: Any, steps: int, like: Tensor
    ) -> None:
        self._oracle, self._seed, self._previous = oracle, int(rng.integers(_SEEDS)), previous
        self._steps, self._like = steps, like
        self.rows, self.precision = steps * len(like), torch.finfo(like.dtype).eps
        self.last = previous
        self._last_of_any_trial = previous
        self._replica_axis: int | None = None

    def residuals(self, w: Tensor) -> Tensor:
        residuals = super().residuals(w)
        if residuals.isfinite().all():
            self.last = self._last_of_any_trial
        return residuals

    def roughness(self, residuals: Tensor) -> float:
        """Return twice the chain's autocorrelation time, as the means of batches of draws show it.

        That is the worst case, in which runs at two points have ceased to share their noise. It
        arises where `draw_at` accepts or rejects, as a Metropolis step does.
        """
        by_replica = residuals.view(self._steps, len(self._like), -1).transpose(0, 1)
        batches = by_replica.flatten(0, 1).tensor_split(min(_BATCHES, self.rows))
        variance = torch.stack([batch.mean(0) for batch in batches]).var(0) / len(batches)
        if_independent = residuals.square().mean(0).reshape(-1) / self.rows
        return 2 * max((variance / if_independent).nan_to_num(0, 0, 0).mean().item(), 1)

    def parts(self, w: Tensor) -> Iterator[Tensor]:
        at = w.to(self._like.dtype).view_as(self._like[0]).expand_as(self._like).clone()
        rng = generator(self._seed)
        samples = trajectory(self._oracle, rng, self._steps, len(at), self._previous, at)
        self._last_of_any_trial = samples[-1]
        draws = Minibatch(self._oracle, samples, at, self._replica_axis)
        self._replica_axis = draws.replica_axis
        return draws.parts(w)
