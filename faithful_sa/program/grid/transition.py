"""Where a policy leads, from one node to the next, with the shocks averaged out.

The matrix is M·P. M is sparse, and leaves the Markov states and the period still. P moves them,
and is not formed unless its entries are needed.
"""

import itertools
import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled
from faithful_sa.markov.kernel import matrix_of
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.grid.move import Move
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.model.lottery import summed
from faithful_sa.program.model.points import Points, ravelled, size
from faithful_sa.solvers.algebra.gauss_seidel import Factored, Sites
from faithful_sa.solvers.derivatives.products import pull

WIDEST_SITE = 64  # Markov states in all, up to which their chain is formed


class Transition:
    """Its products are in NumPy, as are the Krylov methods that call them."""

    @torch.no_grad()
    def __init__(self, policy: Policy, move: Move) -> None:
        self._policy, self._move, self._grid = policy, move, (grid := policy.grid)

        def part(points: Points, share: Tensor) -> scipy.sparse.csr_array:
            rows, shape = ravelled(points.index, grid.nodes), (size(grid.nodes),) * 2
            return move.lottery(grid, points).matrix(rows, share * grid.chance(points), shape)

        self.M = summed(itertools.starmap(part, policy.taken()))

    def expect(self, f: Tensor, attached: bool = False) -> Tensor:
        """The mean of f at the next node: M P f. If `attached`, it has its gradient."""
        if not attached:
            return torch.from_numpy(self.M @ self._moved(f.detach().numpy()))
        grid, total = self._grid, torch.zeros_like(f)
        later = Encoder(grid, self._policy.D.split).onward(f.view(tuple(grid.nodes.values())), 0.0)
        for points, share in self._policy.taken():
            share = share * grid.chance(points)
            terms = self._move.lottery(grid, points, share > 0).scaled(share)(later)
            terms, rows = torch.broadcast_tensors(terms, ravelled(points.index, grid.nodes))
            total = total.index_add(0, rows.reshape(-1), terms.reshape(-1))
        return total

    def forward(self, mass: Tensor, attached: bool = False) -> Tensor:
        """The law of the next node, mass · M P, which is the transpose of `expect`."""
        if not attached:
            return torch.from_numpy(
                self._moved(self._back @ mass.detach().numpy(), transposed=True)
            )
        with torch.enable_grad():
            f = torch.zeros_like(mass, requires_grad=True)
            return pull(self.expect(f, attached=True), f, mass, graph=True)

    def bare(self) -> "Transition":
        """A copy that does not keep the policy alive, and so has no gradients."""
        del (other := copy(self))._policy  # noqa: SLF001
        return other

    def lifetime(self, first: Tensor) -> Tensor:
        """The visits to each node of a cohort that is `first`, until the horizon.

        The period is the first axis. So each period has its own rows of M, which are read once.
        """
        visits = first.detach().numpy().reshape(self._grid.nodes["t"], -1).copy()
        M, count, entries = self.M, visits.shape[1], np.diff(self.M.indptr).reshape(visits.shape)
        for t, (low, high) in enumerate(itertools.pairwise(M.indptr[:-1:count])):
            mass = M.data[low:high] * visits[t].repeat(entries[t])
            moved = np.bincount(M.indices[low:high] - t * count, mass, count)
            visits[t + 1] += self._moved(moved, transposed=True, ageing=False)
        return torch.from_numpy(visits.reshape(-1))

    def product(self) -> "Product":
        """M P, for arrays of NumPy's."""
        return Product(
            lambda f: self.M @ self._moved(f),
            lambda f: self._moved(self._back @ f, transposed=True),
        )

    def jacobian(self) -> "Scaled | Product":
        """P M, the derivative of the map that solvers iterate."""
        if not self._factors:
            return Scaled(1, self.M)
        return Product(
            lambda f: self._moved(self.M @ f),
            lambda f: self._back @ self._moved(f, transposed=True),
        )

    @property
    def entries(self) -> int:
        """The most that `matrix` can have."""
        return self.M.nnz * math.prod(P.shape[0] for P in self._grid.period.chains.values())

    def matrix(self) -> scipy.sparse.csr_array:
        return self.M @ exogenous_matrix(self._grid)

    @cached_property
    def _back(self) -> scipy.sparse.csc_array:
        return self.M.T

    @cached_property
    def _factors(self) -> dict[str, tuple[Any, int]]:
        """Each factor of P, and the entries that lie between two values of its state."""
        names, lengths = list(self._grid.nodes), list(self._grid.nodes.values())
        strides = {name: math.prod(lengths[k + 1 :]) for k, name in enumerate(names)}
        return {name: (P, strides[name]) for name, P in _factors(self._grid).items()}

    def _moved(self, f: np.ndarray, transposed: bool = False, ageing: bool = True) -> np.ndarray:
        for P, stride in (x for name, x in self._factors.items() if ageing or name != "t"):
            if stride > 1 and isinstance(P, np.ndarray):  # which needs no copy
                f = (P.T if transposed else P) @ f.reshape(-1, P.shape[0], stride)
                continue
            rows = f.reshape(-1, P.shape[0], stride).swapaxes(1, 2)
            moved = rows.reshape(-1, P.shape[0]) @ (P if transposed else P.T)
            f = moved.reshape(rows.shape).swapaxes(1, 2)
        return f.reshape(-1)


@dataclass(frozen=True, eq=False)
class Product:
    """A matrix that is known by its product with a NumPy vector, and by its transpose's."""

    times: Callable[[np.ndarray], np.ndarray]
    transposed_times: Callable[[np.ndarray], np.ndarray]

    def __call__(self, d: Tensor) -> Tensor:
        return torch.from_numpy(self.times(d.detach().double().numpy())).to(d)

    def scaled(self, factor: float) -> "Product":
        return Product(
            lambda d: factor * self.times(d), lambda d: factor * self.transposed_times(d)
        )

    def transposed(self) -> "Product":
        return replace(self, times=self.transposed_times, transposed_times=self.times)


def exogenous_matrix(grid: Grid) -> scipy.sparse.csr_array:
    """P, formed after all."""
    moving = _factors(grid)
    factors = [moving.get(name, scipy.sparse.eye_array(n)) for name, n in grid.nodes.items()]
    factors = [*map(scipy.sparse.csr_array, factors)]
    return reduce(scipy.sparse.kron, factors, scipy.sparse.eye_array(1)).tocsr()


def sites_of(grid: Grid) -> Sites:
    """The nodes, with the Markov states that have a matrix within each site. It has no horizon."""
    chains = _factors(grid)
    within = [k for k, name in enumerate(grid.nodes) if name in chains]
    chain: np.ndarray | Factored = Factored(list(chains.values()))
    if len(chain) <= WIDEST_SITE:
        chain = np.ascontiguousarray(chain @ np.eye(len(chain)))
    place = np.arange(size(grid.nodes)).reshape(tuple(grid.nodes.values()))
    place = np.moveaxis(place, within, range(-len(within), 0))
    return Sites(np.ascontiguousarray(place.reshape(-1, len(chain))), chain)


def _factors(grid: Grid) -> dict[str, Any]:
    matrices = {name: matrix_of(P) for name, P in grid.period.chains.items()}
    factors = {name: P.numpy() if isinstance(P, Tensor) else P for name, P in matrices.items()}
    if grid.model.horizon is not None:
        factors["t"] = scipy.sparse.eye_array(grid.model.horizon, k=1, format="csr")
    return factors
