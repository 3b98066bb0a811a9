"""The transition that no choice affects: Markov states follow their matrices, and t goes to t + 1.

Its matrix P over all nodes is a Kronecker product. The factors are applied one at a time, so P is
formed only where its entries are needed.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.markov.kernel import Kernel, matrix_of
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.points import size
from faithful_sa.solvers.algebra.gauss_seidel import Factored, Sites

# Up to so many combinations of the Markov states' values, their joint chain is a dense matrix.
WIDEST_SITE = 64


def _expect(P: Kernel, f: Tensor) -> Tensor:
    return P.expect(f)


def next_period(
    grid: Grid,
    f: Tensor,
    after_last: Tensor | float = 0.0,
    average: Callable[[Kernel, Tensor], Tensor] = _expect,
) -> Tensor:
    """Return P f, flat: the mean of f one period later, if only the chains and the period move.

    Args:
        f: a function of the nodes, with an axis for each of theirs.
        after_last: its value after the last period, on a grid that has all the periods. It is a
            number, or has the axes of the nodes without t.
        average: takes the mean under one chain, along the last axis.
    """
    if grid.has_periods:
        f = torch.cat([f[1:], (torch.zeros_like(f[0]) + after_last)[None]])
    states = list(grid.model.states)
    for name, P in grid.period.chains.items():
        axis = states.index(name) - len(states)  # from the end, since t may come first
        f = average(P, f.movedim(axis, -1)).movedim(-1, axis)
    return f.reshape(-1)


class Chains:
    """P for NumPy's vectors, which is what Krylov methods work with.

    P's rows for the last period are zero. So f counts as 0 after it, and mass leaves the model.
    """

    def __init__(self, grid: Grid) -> None:
        names, lengths = list(grid.nodes), list(grid.nodes.values())
        # Each factor goes with its stride: the entries between two values of its state.
        self._factors = {
            name: (P, math.prod(lengths[names.index(name) + 1 :]))
            for name, P in _factors(grid).items()
        }

    def __bool__(self) -> bool:
        """Whether anything moves at all."""
        return bool(self._factors)

    def expect(self, f: np.ndarray, *, ageing: bool = True) -> np.ndarray:
        """Return P f. Without `ageing`, f is that of one period, and t stays."""
        for name, (P, stride) in self._factors.items():
            if name != "t":
                f = _along_axis(P, f, stride)
            elif ageing:
                f = _shifted(f.reshape(-1, P.shape[0], stride), -1)
        return f.reshape(-1)

    def forward(self, mass: np.ndarray, *, ageing: bool = True) -> np.ndarray:
        """Return mass · P. Without `ageing`, the mass is that of one period, and t stays."""
        for name, (P, stride) in self._factors.items():
            if name != "t":
                mass = _along_axis(P.T, mass, stride)
            elif ageing:
                mass = _shifted(mass.reshape(-1, P.shape[0], stride), 1)
        return mass.reshape(-1)


def _shifted(f: np.ndarray, periods: int) -> np.ndarray:
    """Move f one period later or earlier along its middle axis, and fill in with 0."""
    moved = np.roll(f, periods, 1)
    moved[:, 0 if periods > 0 else -1] = 0
    return moved


def _along_axis(P: Any, f: np.ndarray, stride: int) -> np.ndarray:
    """Multiply the flat f by P along the axis with this stride. The result is not flat."""
    blocks = f.reshape(-1, P.shape[0], stride)
    if stride > 1 and isinstance(P, np.ndarray):  # this needs no copy
        return P @ blocks
    rows = blocks.swapaxes(1, 2)
    return (rows.reshape(-1, P.shape[0]) @ P.T).reshape(rows.shape).swapaxes(1, 2)


def exogenous_matrix(grid: Grid) -> scipy.sparse.csr_array:
    """Return P as a sparse matrix."""
    moving = _factors(grid)
    factors = [
        scipy.sparse.csr_array(moving.get(name, scipy.sparse.eye_array(length)))
        for name, length in grid.nodes.items()
    ]
    return reduce(scipy.sparse.kron, factors, scipy.sparse.eye_array(1)).tocsr()


def sites_of(grid: Grid) -> Sites:
    """Group the nodes for Gauss–Seidel sweeps, in a model without a horizon.

    A site holds the nodes that differ only in their Markov states, so P moves within each site.
    """
    factors = _factors(grid)
    chains = {name: factors[name] for name in grid.nodes if name in factors}  # in the axes' order
    chain: np.ndarray | Factored = Factored(list(chains.values()))
    if len(chain) <= WIDEST_SITE:
        chain = np.ascontiguousarray(chain @ np.eye(len(chain)))  # as one dense matrix
    within = [axis for axis, name in enumerate(grid.nodes) if name in chains]
    place = np.arange(size(grid.nodes)).reshape(tuple(grid.nodes.values()))
    place = np.moveaxis(place, within, range(-len(within), 0))
    return Sites(np.ascontiguousarray(place.reshape(-1, len(chain))), chain)


def _factors(grid: Grid) -> dict[str, Any]:
    """Return the matrix of each chain, and the one that adds 1 to t."""
    factors = {}
    for name, kernel in grid.period.chains.items():
        P = matrix_of(kernel)
        factors[name] = P.numpy() if isinstance(P, Tensor) else P
    if grid.has_periods:
        factors["t"] = scipy.sparse.eye_array(grid.nodes["t"], k=1, format="csr")
    return factors
