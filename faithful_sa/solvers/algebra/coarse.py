"""(I − J) d = r for a sparse J whose slow modes are smooth, so that a coarse copy finds them."""

import numpy as np
import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled
from faithful_sa.solvers.algebra.krylov import Solved, krylov
from faithful_sa.solvers.algebra.linear import LinearSolver

_MOST_GROUPS = 1500
_BUDGET = 100  # iterations, after which J is factorised


def solve_by_groups(
    J: scipy.sparse.csr_array, r: Tensor, groups: np.ndarray, rtol: float
) -> Solved:
    """`groups` numbers, from 0, the neighbourhood of each entry."""
    count = int(groups.max()) + 1
    if count <= _MOST_GROUPS:
        pairs = groups.repeat(np.diff(J.indptr)) * count + groups[J.indices]
        coarse = np.diag(np.bincount(groups)) - np.bincount(pairs, J.data, count**2).reshape(
            count, -1
        )
        factors, pivots, singular = scipy.linalg.lapack.dgetrf(coarse)

        def correction(y: np.ndarray) -> np.ndarray:
            return scipy.linalg.lapack.dgetrs(factors, pivots, np.bincount(groups, y))[0][groups]

        def inverse(y: Tensor) -> np.ndarray:
            return y.numpy() + J @ correction(y.numpy())

        def product(y: Tensor) -> Tensor:
            d = inverse(y)
            return y + torch.from_numpy(J @ d - d)

        if not singular and np.isfinite(factors).all():
            y, converged = krylov(product, r, rtol, budget=_BUDGET)
            if converged:
                return Solved(torch.from_numpy(inverse(y)))
    return LinearSolver()(Scaled(1, J.sorted_indices()), r, rtol)
