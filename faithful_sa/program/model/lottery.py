"""A lottery over the entries of an array: how an expectation is taken, or made into a matrix."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.program.numerics import weighted

_FEW_OUTCOMES = 4  # up to here, copying each outcome by itself is faster than a transposition
_NUMBERS_AN_ENTRY = 4  # a value and an index, in a matrix and in the sum that replaces it


class Lottery(NamedTuple):
    """For each of some points, a few entries of a flat array f and their weights.

    It maps f to Σₖ weight[k] · f[place[k]]. The first axis is that of the outcomes k, and the
    others are those of the points.

    Attributes:
        place: each outcome's position in f.
        weight: each outcome's chance, perhaps discounted. None stands for one sure outcome. A NaN
            marks a point where a user's function gave no valid number.
    """

    place: Tensor
    weight: Tensor | None = None

    def __call__(self, f: Tensor) -> Tensor:
        """Return the expectation of f at each point. f is flat, after any batch dimensions."""
        terms = f.index_select(-1, self.place.reshape(-1)).view(f.shape[:-1] + self.place.shape)
        if self.weight is not None:
            terms = terms * self.weight
        outcomes = f.ndim - 1
        return terms.squeeze(outcomes) if terms.shape[outcomes] == 1 else terms.sum(outcomes)

    def lifted(self, ndim: int) -> "Lottery":
        """Return it with leading axes of length 1 for its points, so that those have `ndim`."""

        def lift(x: Tensor) -> Tensor:
            return x.view(len(x), *[1] * (1 + ndim - x.ndim), *x.shape[1:])

        return Lottery(lift(self.place), None if self.weight is None else lift(self.weight))

    def scaled(self, factor: Tensor | None) -> "Lottery":
        """Return it with each point's weights multiplied by a factor. None stands for 1."""
        if factor is None:
            return self
        if self.weight is None:
            return Lottery(self.place, factor[None]).lifted(self.place.ndim - 1)
        return Lottery(self.place, weighted(self.weight, factor))

    def times(self, other: "Lottery", stride: int = 1) -> "Lottery":
        """Return its product with an independent lottery, at stride · place + the other's place."""
        place = other.place[None].add(self.place[:, None], alpha=stride).flatten(0, 1)
        if self.weight is None or other.weight is None:
            return Lottery(place, other.weight if self.weight is None else self.weight)
        return Lottery(place, weighted(self.weight[:, None], other.weight[None]).flatten(0, 1))

    def mixed(self, chances: Tensor) -> "Lottery":
        """Return the mixture of the lotteries along the points' first axis, with these chances."""
        assert self.weight is not None
        return Lottery(self.place.flatten(0, 1), (self.weight * chances).flatten(0, 1))

    def added_up(self, places: int) -> "Lottery":
        """Return the same lottery, with exactly one outcome for each of so many `places`."""
        assert self.weight is not None
        place, weight = torch.broadcast_tensors(self.place, self.weight)
        total = weight.new_zeros(places, *weight.shape[1:]).scatter_add(0, place, weight)
        return Lottery(torch.arange(places), total).lifted(weight.ndim - 1)

    def matrix(self, rows: Tensor, share: Tensor, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        """Return a matrix in which each point adds `share` times its weights to its own row."""
        weight = share if self.weight is None else weighted(share, self.weight)
        weight, rows, place = torch.broadcast_tensors(weight, rows, self.place)
        row_of_point = rows[0].numpy().ravel()
        if len(row_of_point) == shape[0] and (row_of_point[1:] > row_of_point[:-1]).all():
            # There is one point for each row, in order, so no sorting is needed.
            data, columns = (_by_point(x.numpy()) for x in (weight, place))
            row_starts = np.arange(shape[0] + 1) * len(weight)
            matrix = scipy.sparse.csr_array((data, columns, row_starts), shape)
            matrix.eliminate_zeros()
            matrix.sum_duplicates()
            return matrix
        data, i, j = (x.numpy().ravel() for x in (weight, rows, place))
        kept = data != 0
        return scipy.sparse.csr_array((data[kept], (i[kept], j[kept])), shape=shape)


def _by_point(x: np.ndarray) -> np.ndarray:
    """Return a flat copy with the outcomes of each point together."""
    if len(x) <= _FEW_OUTCOMES:
        return np.stack(list(x), -1).ravel()
    return np.moveaxis(x, 0, -1).flatten()


def summed(parts: Iterable[scipy.sparse.csr_array]) -> scipy.sparse.csr_array:
    """Return the sum of sparse matrices.

    Parts of like size are added first, so that no entry is copied once for each part.
    """
    pile: list[scipy.sparse.csr_array] = []
    for part in parts:
        while pile and pile[-1].nnz <= 2 * part.nnz:
            part = part + pile.pop()
        pile.append(part)
        entries = sum(matrix.nnz for matrix in pile)
        require_memory(
            _NUMBERS_AN_ENTRY * entries, "The moves under the best choices", "Use coarser grids"
        )
    return sum(pile[1:], pile[0])
