"""Transition probabilities P(x, x′), whatever their storage."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis, in_order
from faithful_sa.core.equation import Matrix
from faithful_sa.core.inputs import Array, as_tensor, operand, refuse_entries
from faithful_sa.core.labels import within
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import Noise
from faithful_sa.markov import spectral, stationary
from faithful_sa.markov.sampling import Sampler


class Stored(NamedTuple):
    """Rows that are known to be valid. `values` are the matrix's numbers, with their gradient."""

    matrix: Matrix
    values: Tensor


class Kernel(ABC):
    """A stochastic matrix P whose `shape` is (rows, states). It need not be square."""

    shape: tuple[int, int]
    stored: Stored | None = None  # the entries, if it keeps them
    axes: tuple[Axis, Axis]  # only if it was made from labelled tables; see `axes_of`

    @abstractmethod
    def _expect(self, f: Tensor) -> Tensor:
        """Return what `expect` does, for an f that has been checked."""

    @abstractmethod
    def sampler(self, rows: Tensor) -> Sampler:
        """Return a sampler for these rows. Work that all its draws share is done once, here."""

    @abstractmethod
    def highest(self, f: Tensor) -> Tensor:
        """Return the most that f can be at the next state, with shape (..., rows)."""

    def expect(self, f: Array) -> Tensor:
        """Return (Pf)(x) = Σ P(x, x′) f(x′), for f of shape (..., states)."""
        if not isinstance(f, Tensor):
            f = in_order(f, "f", axes_of(self)[1:])
        return self._expect(operand(f, self.shape[1:], "f"))

    def sample(self, rows: Array, rng: np.random.Generator) -> Tensor:
        """Draw an independent next state for each of `rows`, from the NumPy generator `rng`."""
        return self.sampler(as_rows(rows, self))(Noise(rng, 1))[0].long()

    def to_dense(self) -> Tensor:
        """Return the whole matrix as a dense tensor."""
        require_memory(self.shape[1] * sum(self.shape), f"A dense kernel of shape {self.shape}")
        return self._expect(torch.eye(self.shape[1], dtype=torch.float64)).T

    def stationary_distribution(self) -> Tensor:
        """Return the distribution ψ with ψP = ψ. It is an error if there are several."""
        return stationary.distribution(*self._factor_matrices())

    def stationary_distributions(self) -> Tensor:
        """Return the stationary distribution of each recurrent class.

        The result has shape (classes, states), with the classes in the order of their first states.
        """
        return stationary.distributions(*self._factor_matrices())

    def _factor_matrices(self) -> list[Matrix]:
        self._require_square()
        return [matrix_of(self)]

    def spectral_radius(self, discount: Array = 1.0) -> float:
        """Return the spectral radius of discount(x) · P(x, x′).

        `discount` is a nonnegative number, or one such number for each state.
        """
        self._require_square()
        discount = as_tensor(in_order(discount, "discount", axes_of(self)[:1]), "discount").detach()
        refuse_entries(discount < 0, discount, "discount", "It must not be negative.")
        if discount.ndim:
            operand(discount, self.shape[:1], "discount")
        return spectral.radius(lambda f: discount * self._expect(f), self.shape[0])

    def _require_square(self) -> None:
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"This needs a square kernel, not one of shape {self.shape}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"


def axes_of(kernel: Kernel) -> tuple[Axis, Axis]:
    """Return the axes of a kernel's rows and columns, with their labels if they have any."""
    return getattr(kernel, "axes", None) or (Axis(kernel.shape[0]), Axis(kernel.shape[1]))


def matrix_of(kernel: Kernel) -> Matrix:
    """Return a kernel's entries without gradient: as they are stored, or else formed."""
    return kernel.to_dense().detach() if kernel.stored is None else kernel.stored.matrix


def next_range(kernel: Kernel, f: Tensor) -> Tensor:
    """Return, for each row, the range of f over the states that can come next."""
    return kernel.highest(f) + kernel.highest(-f)


def as_rows(rows: Array, kernel: Kernel, name: str = "rows", axis: Axis | None = None) -> Tensor:
    """Return rows as positions. Text is matched with the labels of the rows, or of `axis`."""
    axis = axes_of(kernel)[0] if axis is None else axis
    if axis.labels is not None and not isinstance(rows, Tensor):
        cells = np.asarray(rows, dtype=object)
        if all(isinstance(cell, str) for cell in cells.flat):
            rows = np.reshape(within([*cells.flat], axis.labels, name, axis.source), cells.shape)
    rows = as_tensor(rows, name).cpu()
    bad = (rows < 0) | (rows >= kernel.shape[0]) | (rows % 1 != 0)
    refuse_entries(bad, rows, name, f"They run from 0 to {kernel.shape[0] - 1}.")
    return rows.long()
