"""Transitions whose reward depends on the next state, and so is drawn with it.

To pay the mean reward at every step would be unbiased too. But then a favourable run of draws
collects many times a prize that can be won only once, and a max picks out such runs.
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
_ROUNDING = 1e-14  # a smaller relative rise in the best case ends those sweeps


@dataclass(frozen=True, eq=False)
class Outcomes(KernelRows):
    """The rows of a kernel, with a reward for each of their outcomes.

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
        """Return a sampler for these rows, which gives each outcome as its place in its row."""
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
        values = self._outcome_values(g)
        return self._by_row(np.maximum, values) - self._by_row(np.minimum, values)

    def variance(self, g: Tensor) -> Tensor:
        values, p = self._outcome_values(g - g.mean()), self.chances.data
        mean = self._by_row(np.add, p * values)
        return (self._by_row(np.add, p * values**2) - mean**2).clamp(min=0)

    def within_reach(self, value: float, reward: Tensor, beta: float) -> float:
        """Return `value`, or the most that any path from any state can earn, if that is less.

        `reward` is the mean, with −∞ at infeasible choices.
        """
        best = torch.zeros(self.chances.shape[1], dtype=torch.float64)
        for _ in range(_SWEEPS):
            if best.max() >= value:
                break
            best_case = (reward + self._by_row(np.maximum, self._outcome_values(beta * best))).amax(
                -1
            )
            if (best_case <= best[: len(reward)] * (1 + _ROUNDING)).all():
                return best.max().item()
            best[: len(reward)] = best_case.clamp(min=0)
        return value

    def _outcome_values(self, g: Tensor) -> np.ndarray:
        """Return each outcome's excess reward plus the value of its next node."""
        return self.excess_rewards + g.detach().cpu().numpy().reshape(-1)[self.chances.indices]

    def _by_row(self, reduction: np.ufunc, values: np.ndarray) -> Tensor:
        """Return the `reduction` of the outcomes' values over each row, shaped like w."""
        return torch.from_numpy(reduction.reduceat(values, self.chances.indptr[:-1]))[self.rows]
