"""Solves d = r + J d by Gauss–Seidel sweeps, where J moves slowly along a grid.

J is diag(left)·P·M. M is sparse, and moves between sites, such as levels of wealth. P is a Markov
chain within each site. A sweep up the sites and then down them follows a path until it turns round,
so it does the work of dozens of products with J. A Krylov method accelerates the sweeps.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled
from faithful_sa.core.krylov import Solved, krylov
from faithful_sa.solvers import fused
from faithful_sa.solvers.algebra.linear import LinearSolver

_BUDGET = 100  # iterations, after which J is factorised
_PIECE = 4096  # sites
_SAVED_A_CALL, _SAVED_AN_ENTRY = 1e-3, 1e-7  # seconds, by the compiled twin


class Factored:
    """A Kronecker product of chains that is too wide to form, and so too wide for sweeps."""

    def __init__(self, factors: list[Any]) -> None:
        self._factors = factors

    def __len__(self) -> int:
        return math.prod(P.shape[0] for P in self._factors)

    def __matmul__(self, table: np.ndarray) -> np.ndarray:
        for P in self._factors:  # each takes the front axis, and leaves its result at the back
            table = (P @ table.reshape(P.shape[1], -1)).T
        return table.reshape(-1, len(self)).T

    def transpose(self) -> "Factored":
        return Factored([P.T for P in self._factors])


class Sites(NamedTuple):
    """`place` has the flat place of each site's entries in a row, and `chain` moves among those."""

    place: np.ndarray
    chain: np.ndarray | Factored

    def expect(self, f: np.ndarray) -> np.ndarray:
        """Return P f."""
        moved = np.empty_like(f)
        moved[self.place] = (self.chain @ f[self.place].T).T
        return moved

    def reversed(self) -> "Sites":
        """Return the sites with P's transpose, which moves a law forward."""
        back = self.chain.transpose()
        return Sites(self.place, back.copy() if isinstance(back, np.ndarray) else back)

    def matrix(self) -> scipy.sparse.csr_array:
        """Return P as a sparse matrix."""
        within = scipy.sparse.kron(scipy.sparse.eye_array(len(self.place)), self.chain, "coo")
        flat = self.place.ravel()
        return scipy.sparse.csr_array(
            (within.data, (flat[within.row], flat[within.col])), within.shape
        )


class GaussSeidel:
    """The solver for one J. It uses a compiled twin once that has become worth loading."""

    def __init__(
        self, sites: Sites, M: scipy.sparse.csr_array, left: np.ndarray | float = 1.0
    ) -> None:
        self._sites, self._M = sites, M
        self._left = left * np.ones(M.shape[0])
        self._compiled = fused.pays(_SAVED_A_CALL + _SAVED_AN_ENTRY * M.nnz * len(sites.chain))

    def solve(self, r: Tensor, rtol: float) -> Solved:
        """Return d, by sweeps, or by a factorisation if those do not converge."""
        if isinstance(self._sites.chain, Factored):
            return LinearSolver()(lambda d: torch.from_numpy(self._times(d.numpy())), r, rtol)
        found = self.swept(torch.zeros_like(r), r, rtol)
        return found if found.converged else LinearSolver()(Scaled(1, self.matrix()), r, rtol)

    def swept(self, start: Tensor, r: Tensor, rtol: float) -> Solved:
        """Solve by sweeps alone, so I − J may be singular. `rtol` is of the first sweep's move."""
        if self._compiled:
            from faithful_sa.solvers.fused.sweeping import settle

            M, d = self._M, start.numpy().copy()
            kind = scipy.sparse.get_index_dtype(maxval=max(M.nnz, len(d)))  # 32 bits are faster
            indices = (x.astype(kind, copy=False) for x in (M.indptr, M.indices))
            tables = (*self._sites, *indices, M.data, self._left, 1 / self._pivot)
            converged = settle(d, np.ascontiguousarray(r.numpy()), tables, rtol, _BUDGET)
            return Solved(torch.from_numpy(d), converged)
        move = self._sweep(start, r.numpy()) - start
        found = krylov(self._sweep, move, rtol, budget=_BUDGET)
        return Solved(start + found.d, found.converged)

    def _times(self, d: np.ndarray) -> np.ndarray:
        return self._left * self._sites.expect(self._M @ d)

    def _sweep(self, d: Tensor, source: np.ndarray | float = 0.0) -> Tensor:
        x, order = d.numpy().copy(), self._sites.place.ravel()
        for triangle in self._triangles:
            residual = source + self._times(x) - x
            x[order] += triangle.solve(residual[order], "T")
        return torch.from_numpy(x)

    def matrix(self) -> scipy.sparse.csr_array:
        """Return J as a sparse matrix."""
        return (
            scipy.sparse.diags_array(self._left) @ self._sites.matrix() @ self._M
        ).sorted_indices()

    @cached_property
    def _pivot(self) -> np.ndarray:
        place, chain = self._sites
        assert isinstance(chain, np.ndarray)
        staying = np.empty_like(self._left)
        staying[place] = chain.diagonal()
        pivot = 1 - self._left * staying * self._M.diagonal()
        return np.where(np.abs(pivot) > 1e-9, pivot, 1)  # an absorbing state has none

    @cached_property
    def _triangles(self) -> list[scipy.sparse.linalg.SuperLU]:
        """The pivots less J's moves to earlier sites, and the same with later ones; transposed."""
        return [
            scipy.sparse.linalg.splu(self._triangle(way).T, "NATURAL", 0, relax=1, panel_size=1)
            for way in (-1, 1)
        ]

    def _triangle(self, way: int) -> scipy.sparse.csr_array:
        """Some sites at a time, since all of P is as large as the result."""
        (place, chain), parts = self._sites, []
        order, width = place.ravel(), len(chain)
        rank = np.empty(len(order), np.int32)
        rank[order] = np.arange(len(order))
        for rows in np.split(order, range(_PIECE * width, len(order), _PIECE * width)):
            M, own = self._M[rows].tocoo(), np.arange(len(rows), dtype=np.int32)
            to = rank[M.col]
            kept = np.sign(to // width - rank[rows][M.row] // width) == way
            moves = scipy.sparse.csr_array((M.data[kept], (own[M.row[kept]], to[kept])), M.shape)
            P = scipy.sparse.kron(scipy.sparse.eye_array(len(rows) // width), chain, "csr")
            P.data *= self._left[rows].repeat(np.diff(P.indptr))
            pivots = scipy.sparse.csr_array((self._pivot[rows], (own, rank[rows])), M.shape)
            parts.append(pivots - P @ moves)
        return scipy.sparse.vstack(parts, "csr")
