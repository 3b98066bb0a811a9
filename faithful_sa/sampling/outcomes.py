"""Transitions whose reward depends on the next state, and so is drawn with it.

To pay the mean reward at every step would be unbiased too. But then a lucky run of draws collects
a prize many times that can be won only once, and a max picks out such runs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.noise import Noise
from faithful_sa.markov.sampling import RowSampler, RowTables
from faithful_sa.sampling.problem import Drawn, KernelRows

_SWEEPS = 200  # of the best case, after which it counts as unbounded
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Outcomes(KernelRows):
    """
    Attributes:
        chances: the kernel's positive entries.
        excess_rewards: for each of those, its reward less the mean reward of its row.
    """

    chances: scipy.sparse.csr_array
    excess_rewards: np.ndarray

    @property
    def stored(self) -> bool:
        return True

    @cached_property
    def _tables(self) -> RowTables:
        return RowTables(self.chances.indptr, self.chances.data, None)

    def places(self, rows: Tensor) -> RowSampler:
        """Draws each outcome as its place in its row."""
        return RowSampler(self._tables, rows)

    def sampler(self, entries: Tensor) -> Callable[[Noise], Drawn]:
        rows = self.rows.reshape(-1)[entries]
        places, first = self.places(rows), self.chances.indptr[rows.numpy()]

        def draw(noise: Noise) -> Drawn:
            outcome = places(noise).numpy() + first
            parts = (self.chances.indices, self.excess_rewards)
            return Drawn(*(torch.from_numpy(part.take(outcome)) for part in parts))

        return draw

    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        worth = self._worth(g)
        return self._by_row(np.maximum, worth) - self._by_row(np.minimum, worth)

    def variance(self, g: Tensor) -> Tensor:
        worth, p = self._worth(g - g.mean()), self.chances.data
        mean = self._by_row(np.add, p * worth)
        return (self._by_row(np.add, p * worth**2) - mean**2).clamp(min=0)

    def within_reach(self, value: float, reward: Tensor, beta: float) -> float:
        """`value`, or what the luckiest path from any state earns if that is less.

        `reward` is the mean, with −∞ at infeasible choices.
        """
        best = torch.zeros(self.chances.shape[1], dtype=torch.float64)
        for _ in range(_SWEEPS):
            if best.max() >= value:
                break
            luckiest = (reward + self._by_row(np.maximum, self._worth(beta * best))).amax(-1)
            if (luckiest <= best[: len(reward)] * (1 + _ROUNDING)).all():
                return best.max().item()
            best[: len(reward)] = luckiest.clamp(min=0)
        return value

    def _worth(self, g: Tensor) -> np.ndarray:
        return self.excess_rewards + g.detach().cpu().numpy().reshape(-1)[self.chances.indices]

    def _by_row(self, reduction: np.ufunc, values: np.ndarray) -> Tensor:
        return torch.from_numpy(reduction.reduceat(values, self.chances.indptr[:-1]))[self.rows]
