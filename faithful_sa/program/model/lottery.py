"""A lottery over the entries of an array: how an expectation is taken, or made into a matrix."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.program.numerics import weighted


class Lottery(NamedTuple):
    """f ↦ Σₖ weight[k] · f[place[k]]. The axes after the first are those of some points.

    No `weight` stands for 1. A NaN marks a point where a user's function gave no valid number.
    """

    place: Tensor
    weight: Tensor | None = None

    def __call__(self, f: Tensor) -> Tensor:
        """f is flat, after any batch dimensions."""
        terms = f.index_select(-1, self.place.reshape(-1)).view(f.shape[:-1] + self.place.shape)
        if self.weight is not None:
            terms = terms * self.weight
        k = f.ndim - 1
        return terms.squeeze(k) if terms.shape[k] == 1 else terms.sum(k)

    def lifted(self, ndim: int) -> "Lottery":
        """For points of `ndim` axes, against which its own only broadcast."""

        def lift(x: Tensor) -> Tensor:
            return x.view(len(x), *[1] * (1 + ndim - x.ndim), *x.shape[1:])

        return Lottery(lift(self.place), None if self.weight is None else lift(self.weight))

    def scaled(self, factor: Tensor | None) -> "Lottery":
        if factor is None:
            return self
        if self.weight is None:
            return Lottery(self.place, factor[None]).lifted(self.place.ndim - 1)
        return Lottery(self.place, weighted(self.weight, factor))

    def times(self, other: "Lottery", stride: int = 1) -> "Lottery":
        """Each outcome with each of an independent lottery's, at stride · place + its place."""
        place = other.place[None].add(self.place[:, None], alpha=stride).flatten(0, 1)
        if self.weight is None or other.weight is None:
            return Lottery(place, other.weight if self.weight is None else self.weight)
        return Lottery(place, weighted(self.weight[:, None], other.weight[None]).flatten(0, 1))

    def mixed(self, chances: Tensor) -> "Lottery":
        """One lottery from those along the points' first axis, which have these chances."""
        assert self.weight is not None
        return Lottery(self.place.flatten(0, 1), (self.weight * chances).flatten(0, 1))

    def added_up(self, places: int) -> "Lottery":
        """The same, with one outcome for each of the `places`."""
        assert self.weight is not None
        place, weight = torch.broadcast_tensors(self.place, self.weight)
        total = weight.new_zeros(places, *weight.shape[1:]).scatter_add(0, place, weight)
        return Lottery(torch.arange(places), total).lifted(weight.ndim - 1)

    def matrix(self, rows: Tensor, share: Tensor, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        """The sum of `share` times each point's weights, in that point's row."""
        weight = share if self.weight is None else weighted(share, self.weight)
        weight, rows, place = torch.broadcast_tensors(weight, rows, self.place)
        i = rows[0].numpy().ravel()
        if len(i) == shape[0] and (i[1:] > i[:-1]).all():  # a point a row, so no sorting is needed
            data, j = (np.moveaxis(x.numpy(), 0, -1).flatten() for x in (weight, place))
            found = scipy.sparse.csr_array((data, j, np.arange(len(i) + 1) * len(weight)), shape)
            found.eliminate_zeros()
            found.sum_duplicates()
            return found
        data, i, j = (x.numpy().ravel() for x in (weight, rows, place))
        kept = data != 0
        return scipy.sparse.csr_array((data[kept], (i[kept], j[kept])), shape=shape)


def summed(parts: Iterable[scipy.sparse.csr_array]) -> scipy.sparse.csr_array:
    """Parts of like size are added first, so that no entry is copied once for each part."""
    pile: list[scipy.sparse.csr_array] = []
    for part in parts:
        while pile and pile[-1].nnz <= 2 * part.nnz:
            part = part + pile.pop()
        pile.append(part)
        entries = sum(matrix.nnz for matrix in pile)
        require_memory(4 * entries, "The moves under the best choices", "Use coarser grids")
    return sum(pile[1:], pile[0])
