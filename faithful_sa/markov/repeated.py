"""Applies each distinct row of a kernel once. Rows repeat where the next state is chosen."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

_LEAST_ROWS = 10_000  # below them, a product costs less than the calls around it
_MOST_DISTINCT = 0.6  # of the rows: with more, the extra gather costs what the product saves


class Repeated(NamedTuple):
    """A kernel as its distinct rows, and where each state and choice finds its own."""

    distinct: scipy.sparse.csr_array
    rows: np.ndarray  # (kinds, choices): the distinct row of each choice
    kinds: Tensor | None  # each state's, if some states share all the rows that they can use

    def expect(self, g: Tensor) -> Tensor:
        """Return P g by state and choice, without gradient. Infeasible choices get any row."""
        table = torch.from_numpy((self.distinct @ g.numpy()).take(self.rows)).to(g.dtype)
        return table if self.kinds is None else table.index_select(0, self.kinds)


def repeated(P: scipy.sparse.csr_array, feasible: np.ndarray) -> Repeated | None:
    """Return P, whose row is s·A + a, by its distinct rows; None if that would gain little."""
    if P.shape[0] < _LEAST_ROWS:
        return None
    fingerprints = P @ np.random.default_rng(0).random(P.shape[1])
    if len(np.unique(fingerprints)) > _MOST_DISTINCT * P.shape[0]:
        return None
    _, first, place = np.unique(fingerprints, return_index=True, return_inverse=True)
    distinct = P[first]
    if (distinct[place] != P).nnz:  # rows that differ by less than rounding got one fingerprint
        return None
    rows = place.reshape(feasible.shape)
    names, kinds = np.unique(rows[:, feasible.sum(0).argmax()], return_inverse=True)
    shared = np.zeros((len(names), feasible.shape[-1]), rows.dtype)
    np.maximum.at(shared, kinds, rows * feasible)
    if len(names) < len(rows) / 2 and (shared[kinds] == rows)[feasible].all():
        return Repeated(distinct, shared, torch.from_numpy(kinds))
    return Repeated(distinct, rows, None)
