"""Transition probabilities P(x, x′), whatever their storage."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.equation import Matrix
from faithful_sa.core.inputs import Array, as_tensor, operand, refuse_entries
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import Noise
from faithful_sa.markov import spectral, stationary
from faithful_sa.markov.sampling import Sampler


class Kernel(ABC):
    """A stochastic matrix of `shape` (rows, states). It need not be square."""

    shape: tuple[int, int]

    @abstractmethod
    def _expect(self, f: Tensor) -> Tensor:
        """Σ P(x, x′) f(x′), from shape (..., states) to (..., rows)."""

    @abstractmethod
    def _sampler(self, rows: Tensor) -> Sampler:
        """A sampler for these rows. Work that all its draws share is done once, here."""

    def _matrix(self) -> Matrix | None:
        """The entries, without gradient, if they are stored. Direct solvers use them."""
        return None

    def expect(self, f: Array) -> Tensor:
        """(Pf)(x) = Σ P(x, x′) f(x′), for f of shape (..., states)."""
        return self._expect(operand(f, self.shape[1:], "f"))

    def sample(self, rows: Array, rng: np.random.Generator) -> Tensor:
        """One independent next state for each of `rows`."""
        return self._sampler(self._as_rows(rows))(Noise(rng, 1))[0].long()

    def _as_rows(self, rows: Array, name: str = "rows") -> Tensor:
        rows = as_tensor(rows, name).cpu()
        bad = (rows < 0) | (rows >= self.shape[0]) | (rows % 1 != 0)
        refuse_entries(bad, rows, name, f"They run from 0 to {self.shape[0] - 1}.")
        return rows.long()

    def to_dense(self) -> Tensor:
        """The whole matrix."""
        require_memory(self.shape[1] * sum(self.shape), f"A dense kernel of shape {self.shape}")
        return self._expect(torch.eye(self.shape[1], dtype=torch.float64)).T

    def stationary_distribution(self) -> Tensor:
        """The ψ with ψP = ψ. Raises if there are several."""
        self._require_square()
        matrix = self._matrix()
        return stationary.distribution(self.to_dense().detach() if matrix is None else matrix)

    def spectral_radius(self, discount: Array = 1.0) -> float:
        """The spectral radius of discount(x) · P(x, x′), for one discount ≥ 0 or one a state."""
        self._require_square()
        discount = as_tensor(discount, "discount").detach()
        refuse_entries(discount < 0, discount, "discount", "It must not be negative.")
        if discount.ndim:
            operand(discount, self.shape[:1], "discount")
        return spectral.radius(lambda f: discount * self._expect(f), self.shape[0])

    def _require_square(self) -> None:
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"This needs a square kernel, not one of shape {self.shape}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"
