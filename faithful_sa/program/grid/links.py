"""Weighted reads from an array: how a leg of a period is applied, or made into a matrix."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory


class Links(NamedTuple):
    """f ↦ Σₖ weight[k] · f[index[k]], where k runs over outcomes of noise and grid neighbours."""

    place: Tensor
    weight: Tensor | None = None

    def __call__(self, f: Tensor) -> Tensor:
        """f is flat, after any batch dimensions."""
        terms = f.index_select(-1, self.place.reshape(-1)).view(f.shape[:-1] + self.place.shape)
        if self.weight is not None:
            terms = terms * self.weight
        k = f.ndim - 1
        return terms.squeeze(k) if terms.shape[k] == 1 else terms.sum(k)

    def added_up(self, places: int) -> "Links":
        """The same, with one link to each of the `places`."""
        assert self.weight is not None
        place, weight = torch.broadcast_tensors(self.place, self.weight)
        total = weight.new_zeros(places, *weight.shape[1:]).scatter_add(0, place, weight)
        return Links(torch.arange(places).view(-1, *[1] * (weight.ndim - 1)), total)

    def matrix(self, rows: Tensor, share: Tensor, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        """The sum of `share` times each point's links, in that point's row."""
        weight = share if self.weight is None else torch.where(share > 0, share * self.weight, 0)
        data, i, j = (x.numpy().ravel() for x in torch.broadcast_tensors(weight, rows, self.place))
        kept = data != 0
        if len(i) == shape[0] and kept.all() and (np.diff(i) == 1).all():  # no sorting is needed
            return scipy.sparse.csr_array((data.copy(), j.copy(), np.arange(len(i) + 1)), shape)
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
