"""Where the best choices lead, from one node to the next, with the shocks averaged out.

The matrix is M·P. M is sparse, and leaves the Markov states and the period as they are. P moves
those, and is not formed unless its entries are needed.
"""

import itertools
import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled
from faithful_sa.program.grid.chains import Chains, exogenous_matrix, next_period
from faithful_sa.program.grid.move import Move
from faithful_sa.program.maximise.base import Maximum
from faithful_sa.program.model.lottery import summed
from faithful_sa.program.model.points import Points, ravelled, size
from faithful_sa.solvers.derivatives.products import pull


@dataclass(frozen=True, eq=False)
class Product:
    """A matrix that is known by its product with a NumPy vector, and by its transpose's."""

    times: Callable[[np.ndarray], np.ndarray]
    transposed_times: Callable[[np.ndarray], np.ndarray]

    def __call__(self, d: Tensor) -> Tensor:
        return torch.from_numpy(self.times(d.detach().double().numpy())).to(d)

    def scaled(self, factor: float | np.ndarray) -> "Product":
        """Return the matrix with each row multiplied by its factor."""
        return Product(
            lambda d: factor * self.times(d), lambda d: self.transposed_times(factor * d)
        )

    def transposed(self) -> "Product":
        return Product(self.transposed_times, self.times)


class Transition:
    """The chain that `move` makes under the choices of a maximum.

    Its products are in NumPy, as are the Krylov methods that call them. Those that are `attached`
    are in torch, and have the gradients that the maximum has.
    """

    def __init__(self, maximum: Maximum, move: Move, attached: Maximum | None = None) -> None:
        self._attached: Maximum | None = attached or maximum
        self._move, self._grid = move, maximum.grid
        grid, shape = self._grid, (size(self._grid.nodes),) * 2

        def part(chosen: Points, share: Tensor) -> scipy.sparse.csr_array:
            rows = ravelled(chosen.index, grid.nodes)
            return move.lottery(grid, chosen).matrix(rows, share * grid.chance(chosen), shape)

        with torch.no_grad():
            self.M = summed(itertools.starmap(part, maximum.taken()))

    def expect(self, f: Tensor, attached: bool = False) -> Tensor:
        """Return M P f, the mean of f at the next node."""
        if not attached:
            return torch.from_numpy(self.product().times(f.detach().numpy()))
        assert self._attached is not None
        grid, total = self._grid, torch.zeros_like(f)
        later = next_period(grid, f.view(tuple(grid.nodes.values())))
        for chosen, share in self._attached.taken():
            share = share * grid.chance(chosen)
            terms = self._move.lottery(grid, chosen, share > 0).scaled(share)(later)
            terms, rows = torch.broadcast_tensors(terms, ravelled(chosen.index, grid.nodes))
            total = total.index_add(0, rows.reshape(-1), terms.reshape(-1))
        return total

    def forward(self, mass: Tensor, attached: bool = False) -> Tensor:
        """Return mass · M P, the law of the next node. It is the transpose of `expect`."""
        if not attached:
            return torch.from_numpy(self.product().transposed_times(mass.detach().numpy()))
        with torch.enable_grad():
            f = torch.zeros_like(mass, requires_grad=True)
            return pull(self.expect(f, attached=True), f, mass, graph=True)

    def detached(self) -> "Transition":
        """Return a copy that does not keep the maximum alive, and so has no gradients."""
        other = copy(self)
        other._attached = None  # noqa: SLF001
        return other

    def with_moves(self, M: scipy.sparse.csr_array) -> "Transition":
        """Return a detached copy that has another M."""
        other = self.detached()
        other.M, other._transposed = M, M.T  # noqa: SLF001
        return other

    def lifetime(self, entrants: Tensor) -> Tensor:
        """Return the visits of a cohort to each node, until the horizon.

        The period is the first axis. So each period has its own rows of M, which are read once.
        """
        M, visits = self.M, entrants.detach().numpy().reshape(self._grid.nodes["t"], -1).copy()
        count, entries_by_row = visits.shape[1], np.diff(M.indptr).reshape(visits.shape)
        for t, (first, last) in enumerate(itertools.pairwise(M.indptr[:-1:count])):
            mass = M.data[first:last] * visits[t].repeat(entries_by_row[t])
            moved = np.bincount(M.indices[first:last] - t * count, mass, count)
            visits[t + 1] += self._chains.forward(moved, ageing=False)
        return torch.from_numpy(visits.reshape(-1))

    def product(self) -> Product:
        """Return M P."""
        return Product(
            lambda f: self.M @ self._chains.expect(f),
            lambda mass: self._chains.forward(self._transposed @ mass),
        )

    def jacobian(self) -> Scaled | Product:
        """Return P M, the derivative of the map that solvers iterate."""
        if not self._chains:
            return Scaled(1, self.M)
        return Product(
            lambda f: self._chains.expect(self.M @ f),
            lambda f: self._transposed @ self._chains.forward(f),
        )

    @property
    def entries(self) -> int:
        """The most that `matrix` can have."""
        return self.M.nnz * math.prod(P.shape[0] for P in self._grid.period.chains.values())

    def matrix(self) -> scipy.sparse.csr_array:
        """Return M P as a sparse matrix."""
        return self.M @ exogenous_matrix(self._grid)

    @cached_property
    def _transposed(self) -> scipy.sparse.csc_array:
        return self.M.T

    @cached_property
    def _chains(self) -> Chains:
        return Chains(self._grid)
