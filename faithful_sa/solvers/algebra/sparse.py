"""(I − J) d = r for a sparse J: by banded LU, a Krylov method, or an incomplete factorisation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled
from faithful_sa.core.krylov import Solved, krylov

_BAND = 128  # diagonals up to which banded LU beats iteration, for a chain that mixes slowly
_FEW = 4000  # entries up to which factorising beats the calls of a Krylov method
_BUDGET = 150  # iterations of a Krylov method, after which it counts as too slow


@dataclass
class SparseSolver:
    """Once a Krylov method has been too slow, it factorises from then on."""

    factorise: bool = False

    def __call__(self, J: Scaled, r: Tensor, rtol: float, centred: bool) -> Solved:
        P: scipy.sparse.csr_array = J.selected()
        if (band := _narrow_band(P)) is not None:
            return Solved(_columnwise(lambda b: _solve_banded(J.factor, P, *band, b), r))
        self.factorise |= P.nnz <= _FEW

        def product(d: Tensor) -> Tensor:
            return _columnwise(P.dot, d).mul_(J.factor)

        if not self.factorise:
            solved = krylov(product, r, rtol, centred=centred, budget=_BUDGET)
            if solved.converged:
                return solved
            self.factorise = True
        # An incomplete factorisation has bounded memory, and is complete where fill-in is small.
        system = (scipy.sparse.eye_array(r.shape[-1]) - J.factor * P).tocsc()
        try:
            # Without pivoting, a huge entry of r cannot spill into states that never reach it.
            factors = scipy.sparse.linalg.spilu(
                system, drop_tol=1e-8, fill_factor=20, diag_pivot_thresh=0
            )
        except RuntimeError:  # a zero pivot
            return krylov(product, r, rtol, centred=centred)
        y, converged = krylov(
            lambda y: y - (d := _columnwise(factors.solve, y)) + product(d), r, rtol
        )
        return Solved(_columnwise(factors.solve, y), converged)


def _columnwise(function: Callable[[np.ndarray], np.ndarray], r: Tensor) -> Tensor:
    columns = r.detach().reshape(-1, r.shape[-1]).double().cpu().numpy().T
    return torch.from_numpy(function(columns).T).to(r).reshape(r.shape)


def _narrow_band(P: scipy.sparse.csr_array) -> tuple[int, int] | None:
    """Return the diagonals below and above the main one, if few. Rows' indices must be sorted."""
    filled = np.flatnonzero(np.diff(P.indptr))
    for rows in (filled[::100], filled):  # a sample settles it for most matrices
        below = (rows - P.indices[P.indptr[rows]]).max(initial=0)
        above = (P.indices[P.indptr[rows + 1] - 1] - rows).max(initial=0)
        if below + above >= _BAND or len(filled) * (below + above) > 10 * P.nnz + 10**7:
            return None
    return int(below), int(above)


def _solve_banded(
    factor: float, J: scipy.sparse.csr_array, below: int, above: int, b: np.ndarray
) -> np.ndarray:
    # Rows of I − J are columns of its transpose, which is diagonally dominant by columns and so
    # needs no pivoting. LAPACK keeps `above` spare diagonals for that all the same.
    size, height = J.shape[0], 2 * above + below + 1
    band = np.zeros((size, height))
    offsets = np.arange(size) * (height - 1) + above + below
    band.reshape(-1)[offsets.repeat(np.diff(J.indptr)) + J.indices] = -factor * J.data
    band[:, above + below] += 1
    factors, pivots, _ = scipy.linalg.lapack.dgbtrf(band.T, above, below, overwrite_ab=True)
    return scipy.linalg.lapack.dgbtrs(factors, above, below, b, pivots, trans=1)[0]
