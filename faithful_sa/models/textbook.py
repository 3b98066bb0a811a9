"""The first problems of a stochastic-approximation textbook, as oracles with known answers.

Each has `exact`, its `root`, and the `covariance` of an efficient estimate from one draw, which is
J⁻¹ΣJ⁻ᵀ for the Jacobian J of the mean residual and the long-run covariance Σ of its noise.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.core.oracle import Oracle
from faithful_sa.markov.discretise import normal_quadrature


class Quantile(Oracle):
    """The `level` quantile of a normal variable."""

    def __init__(self, level: float = 0.9, mean: float = 0.0, deviation: float = 1.0) -> None:
        super().__init__(start=[0.0])
        self.level = as_real(level, "level", 0, 1)
        self.mean, self.deviation = as_real(mean, "mean"), as_real(deviation, "deviation", 0)
        z = scipy.stats.norm.ppf(level)
        self.root = self.start + mean + deviation * z
        variance = level * (1 - level) * (deviation / scipy.stats.norm.pdf(z)) ** 2
        self.covariance = self.start.new_full((1, 1), variance)

    def draw(self, rng: np.random.Generator, replicas: int) -> Tensor:
        return torch.from_numpy(rng.normal(self.mean, self.deviation, (replicas, 1)))

    def apply(self, sample: Tensor, w: Tensor) -> Tensor:
        return w + self.level - (sample <= w).to(w)

    def exact(self, w: Tensor) -> Tensor:
        return w + self.level - torch.special.ndtr((w - self.mean) / self.deviation)


class _RegressionOracle(Oracle):
    """E x (y − link(x·w)) = 0, for standard normal regressors and equal coefficients.

    The variance of y is the slope of the link, so the efficient covariance is −J⁻¹.
    """

    def __init__(self, entries: int = 5) -> None:
        super().__init__(start=torch.zeros(as_count(entries, "entries")))
        self.root = self.start + entries**-0.5
        self._root = self.root.numpy()
        jacobian = torch.autograd.functional.jacobian(self.exact, self.root)
        self.covariance = (torch.eye(entries) - jacobian).inverse()

    @abstractmethod
    def _link(self, index: Tensor) -> Tensor: ...

    @abstractmethod
    def _outcome(self, rng: np.random.Generator, index: np.ndarray) -> np.ndarray: ...

    def draw(self, rng: np.random.Generator, replicas: int) -> tuple[Tensor, Tensor]:
        x = rng.normal(size=(replicas, len(self._root)))
        return torch.from_numpy(x), torch.from_numpy(self._outcome(rng, x @ self._root))

    def apply(self, sample: tuple[Tensor, Tensor], w: Tensor) -> Tensor:
        x, y = sample
        return w + x * (y - self._link((x * w).sum(1)))[:, None]

    def exact(self, w: Tensor) -> Tensor:
        z, weights = normal_quadrature(40)

        def moment(w: Tensor) -> Tensor:
            """E x link(x·w), which lies along w."""
            size = (w.square().sum() + 1e-12).sqrt()
            return w / size * (weights * z * self._link(size * z)).sum()

        return w + moment(self.root) - moment(w)


class LeastSquares(_RegressionOracle):
    def _link(self, index: Tensor) -> Tensor:
        return index

    def _outcome(self, rng: np.random.Generator, index: np.ndarray) -> np.ndarray:
        return index + rng.normal(size=len(index))


class Logistic(_RegressionOracle):
    def _link(self, index: Tensor) -> Tensor:
        return index.sigmoid()

    def _outcome(self, rng: np.random.Generator, index: np.ndarray) -> np.ndarray:
        return 1.0 * (rng.logistic(size=len(index)) < index)


class Poisson(_RegressionOracle):
    def _link(self, index: Tensor) -> Tensor:
        return index.exp()

    def _outcome(self, rng: np.random.Generator, index: np.ndarray) -> np.ndarray:
        return 1.0 * rng.poisson(np.exp(index))


class TemporalDifference(Oracle):
    """TD(0) along a chain of two states, which pay 1 and −1. A sample is a state and the next."""

    def __init__(self, stay: float = 0.95, discount: float = 0.9) -> None:
        super().__init__(start=[0.0, 0.0])
        self.stay, self.discount = as_real(stay, "stay", 0, 1), as_real(discount, "discount", 0, 1)
        self._P = self.start.new_tensor([[stay, 1 - stay], [1 - stay, stay]])
        self._rewards = self.start.new_tensor([1.0, -1.0])
        inverse = (torch.eye(2) - discount * self._P).inverse()
        self.root = inverse @ self._rewards
        # At the root, temporal differences are uncorrelated. Each state has half of the draws.
        variance = stay * (1 - stay) * (2 * discount * self.root[0]) ** 2
        self.covariance = 2 * variance * inverse @ inverse.T

    def draw(self, rng: np.random.Generator, replicas: int) -> Any:
        return self.draw_after((None, rng.integers(2, size=replicas)), rng, replicas)

    def draw_after(self, previous: Any, rng: np.random.Generator, replicas: int) -> Any:
        return previous[1], previous[1] ^ (rng.random(replicas) > self.stay)

    def apply(self, sample: Any, w: Tensor) -> Tensor:
        state, following = (torch.from_numpy(part)[:, None] for part in sample)
        target = self._rewards.to(w)[state] + self.discount * w.gather(1, following)
        return w.scatter(1, state, target)

    def exact(self, w: Tensor) -> Tensor:
        return (w + self._rewards + self.discount * self._P @ w) / 2
