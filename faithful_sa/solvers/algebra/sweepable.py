"""A derivative that knows how to solve its own linear systems: by Gauss–Seidel sweeps."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.krylov import Solved
from faithful_sa.solvers.algebra.gauss_seidel import GaussSeidel, Sites


@dataclass(frozen=True, eq=False)
class Sweepable:
    """J = diag(left)·P·M, where P is the chain of the `sites`; or its transpose, if `flipped`."""

    sites: Sites
    M: scipy.sparse.csr_array
    left: np.ndarray | float = 1.0
    flipped: bool = False

    def __call__(self, d: Tensor) -> Tensor:
        x = d.detach().double().numpy()
        if self.flipped:
            return torch.from_numpy(self.M.T @ self.sites.reversed().expect(self.left * x)).to(d)
        return torch.from_numpy(self.left * self.sites.expect(self.M @ x)).to(d)

    def transposed(self) -> "Sweepable":
        return replace(self, flipped=not self.flipped)

    def solve(self, r: Tensor, rtol: float) -> Solved:
        """d = r + J d."""
        source = r.detach().double()
        if not self.flipped:
            d, converged = GaussSeidel(self.sites, self.M, self.left).solve(source, rtol)
            return Solved(d.to(r), converged)
        # The system for y = Pᵀ·left·d has P in front again, and then d = r + Mᵀy.
        sites, M = self.sites.reversed(), self.M.T.tocsr()
        weighted = scipy.sparse.diags_array(self.left * np.ones(len(r))) @ M
        moved = torch.from_numpy(sites.expect(self.left * source.numpy()))
        y, converged = GaussSeidel(sites, weighted).solve(moved, rtol)
        return Solved(r + torch.from_numpy(M @ y.numpy()).to(r), converged)
