"""Linear systems d = r + P·M·d on a grid that has all periods, solved by one pass over them.

M is the derivative of V in w, and so stays within each period. P takes the expectation a period
earlier. The last period's d is therefore its r, and each earlier one follows from the next.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.krylov import Solved
from faithful_sa.program.grid.chains import Chains, sites_of
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.points import size
from faithful_sa.solvers.exact.damped_newton import LinearSolve, by_sweeps


@dataclass(frozen=True, eq=False)
class Recursion:
    """J = factor · P·M, or its transpose if `flipped`. Its vectors may have several layers.

    Attributes:
        is_whole: whether M includes P already, as it must where risk tilts the chances.
    """

    grid: Grid
    M: scipy.sparse.csr_array
    factor: float = 1.0
    is_whole: bool = False
    flipped: bool = False

    def __call__(self, d: Tensor) -> Tensor:
        x, chains = d.detach().double().numpy(), self._chains
        if self.flipped:
            moved = self.M.T @ (x if self.is_whole else chains.forward(x))
        else:
            moved = self.M @ x if self.is_whole else chains.expect(self.M @ x)
        return torch.from_numpy(self.factor * moved).to(d)

    def transposed(self) -> "Recursion":
        return replace(self, flipped=not self.flipped)

    def solve(self, r: Tensor, rtol: float = 0.0) -> Solved:
        """Return the d = r + J d, which is exact but for rounding."""
        periods, chains = self.grid.nodes["t"], self._chains
        count = size(self.grid.nodes) // periods
        d = r.detach().double().numpy().reshape(-1, periods, count).copy()
        blocks = self._blocks(d.shape)
        if self.flipped:
            for t in range(1, periods):
                x = d[:, t - 1] if self.is_whole else chains.forward(d[:, t - 1], ageing=False)
                rows, columns, entries = blocks[t]
                d[:, t] += np.bincount(columns, entries * x.take(rows), x.size).reshape(-1, count)
        else:
            for t in range(periods - 1, 0, -1):
                rows, columns, entries = blocks[t]
                x = np.bincount(rows, entries * d[:, t].take(columns), d[:, t].size)
                x = x if self.is_whole else chains.expect(x, ageing=False)
                d[:, t - 1] += x.reshape(-1, count)
        return Solved(torch.from_numpy(d).view(r.shape).to(r))

    @cached_property
    def _chains(self) -> Chains:
        return Chains(self.grid)

    def _blocks(self, shape: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Return the rows, the columns and the entries of M that read each period of w.

        Rows and columns are numbered within a period, a layer after another.
        """
        layers, periods, count = shape
        by_period = np.arange(layers * periods * count).reshape(shape).swapaxes(0, 1)
        within = np.tile(np.arange(layers * count).reshape(layers, 1, count), (1, periods, 1))
        M = self.M if layers == 1 else self.M[by_period.ravel()]
        rows = np.tile(np.arange(layers * count), periods).repeat(np.diff(M.indptr))
        columns, entries = within.take(M.indices), self.factor * M.data
        ends = itertools.pairwise(M.indptr[:: layers * count])
        blocks = [(rows[i:j], columns[i:j], entries[i:j]) for i, j in ends]
        return blocks[-1:] + blocks[:-1] if self.is_whole else blocks


def newton_solver(
    grid: Grid, matrix: Callable[[], scipy.sparse.csr_array], size: Tensor
) -> Callable[[float], LinearSolve]:
    """Return a `Trial.solver` for the derivative P·M of one layer, with or without a horizon."""
    if not grid.has_periods:
        return by_sweeps(sites_of(grid), matrix, size=size)

    def solver(factor: float) -> LinearSolve:
        recursion = Recursion(grid, matrix(), factor)
        return lambda residual, _: recursion.solve(residual).d

    return solver
