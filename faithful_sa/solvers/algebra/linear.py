"""Solves (I − J) d = r, for Newton steps and for gradients, by the cheapest means that J allows."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled
from faithful_sa.core.krylov import Solved, krylov
from faithful_sa.solvers.algebra.sparse import SparseSolver

Jacobian: TypeAlias = Scaled | Callable[[Tensor], Tensor]

_SMALL = 150  # states up to which LU beats any iteration
_FORMED = 2000  # entries up to which a matrix can be formed from its products
_GROUPS = 50  # of neighbouring states, in the coarse copy of a dense system
# A Krylov method gets about a factorisation's work: one iteration for each so many states, where
# the matrix is stored, and where it would first have to be formed from its products.
_STATES_AN_ITERATION, _STATES_A_PRODUCT = 20, 4
_LEAST_PRODUCTS = 20
_TWO_LEVEL_RTOL = 1e-4  # digits are cheap with the coarse copy, and save Newton steps
_MOST_RUNS = 8  # of neighbouring rows, up to which they are used in place


class LinearSolver:
    """It remembers what worked, and what it can use again, from one Newton step to the next."""

    def __init__(self, *, keep_zeros: bool = False) -> None:
        self._keep_zeros = keep_zeros  # in d, at states that never reach one where r is not 0
        self._sparse = SparseSolver()
        self._factorise = False
        self._grouped: tuple[Tensor, Tensor] | None = None  # a matrix, and its grouped columns

    def __call__(self, J: Jacobian, r: Tensor, rtol: float, *, centred: bool = False) -> Solved:
        """Return d. A matrix acts on r's last axis. If `centred`, constants do not matter."""
        if (solve := getattr(J, "solve", None)) and not centred:  # it knows a better way
            return solve(r, rtol)
        if not isinstance(J, Scaled):
            return self._matrix_free(J, r, rtol, centred)
        size = r.shape[-1]
        if size > _SMALL and not isinstance(J.matrix, Tensor):
            return self._sparse(J, r, rtol, centred)
        if size > _SMALL and r.numel() == size and not self._factorise:
            if self._keep_zeros:
                d, converged = krylov(
                    J.dense().to(r).mv, r.reshape(-1), rtol, budget=size // _STATES_AN_ITERATION
                )
            else:
                d, converged = self._two_level(J, r.reshape(-1), rtol)
            if converged:
                return Solved(d.view(r.shape))
            self._factorise = True
        system = torch.eye(size, dtype=r.dtype, device=r.device) - J.dense().to(r)
        # The transpose needs no pivoting, which would spill huge entries of r into small ones.
        factors, pivots, _ = torch.linalg.lu_factor_ex(system.T)
        d = torch.linalg.lu_solve(factors, pivots, r.reshape(-1, size).T, adjoint=True)
        return Solved(d.T.reshape(r.shape))

    def _matrix_free(
        self, J: Callable[[Tensor], Tensor], r: Tensor, rtol: float, centred: bool
    ) -> Solved:
        if r.numel() > _FORMED:
            return krylov(J, r, rtol, centred=centred)
        if not self._factorise:
            budget = _LEAST_PRODUCTS + r.numel() // _STATES_A_PRODUCT
            solved = krylov(J, r, rtol, centred=centred, budget=budget)
            if solved.converged:
                return solved
            self._factorise = True  # long cycles defeat Krylov methods
        units = torch.eye(r.numel(), dtype=r.dtype, device=r.device)
        matrix = torch.stack([J(unit.view(r.shape)).reshape(-1) for unit in units], 1)
        return Solved(self(Scaled(1, matrix), r.reshape(-1), rtol).d.view(r.shape))

    def _two_level(self, J: Scaled, r: Tensor, rtol: float) -> Solved:
        """The slow modes of a discretised process are smooth, so a coarse copy of it finds them."""
        span = -(-len(r) // _GROUPS)
        matrix, blocks = J.matrix.to(r), _blocks(J, r)

        def grouped(x: Tensor) -> Tensor:
            whole = len(r) // span * span
            sums = x[:whole].unflatten(0, (-1, span)).sum(1)
            return sums if whole == len(r) else torch.cat([sums, x[whole:].sum(0, True)])

        if len(matrix) > 4 * len(r):  # then grouping all rows once costs more than it saves
            J = Scaled(J.factor, matrix := torch.cat(blocks))
        if self._grouped is None or self._grouped[0] is not J.matrix:
            self._grouped = J.matrix, grouped(matrix.T).T.contiguous()
        to_groups = J._replace(matrix=self._grouped[1]).selected()
        coarse = grouped(torch.ones_like(r)).diag().sub_(grouped(to_groups), alpha=J.factor)
        coarse = torch.linalg.inv_ex(coarse)[0]

        def inverse(y: Tensor) -> Tensor:
            return y.addmv(to_groups, coarse @ grouped(y), alpha=J.factor)

        def product(y: Tensor) -> Tensor:
            d = inverse(y)
            return (y - d).add_(torch.cat([block @ d for block in blocks]), alpha=J.factor)

        budget = len(r) // _STATES_AN_ITERATION
        y, converged = krylov(product, r, min(rtol, _TWO_LEVEL_RTOL), budget=budget)
        return Solved(inverse(y), converged)


def _blocks(J: Scaled, like: Tensor) -> list[Tensor]:
    """Return J's rows. A threshold policy takes them in a few long runs, which need no copy."""
    if J.rows is not None and len(jumps := (J.rows.diff() != 1).nonzero()[:, 0] + 1) < _MOST_RUNS:
        return [J.matrix[run[0] : run[-1] + 1].to(like) for run in J.rows.tensor_split(jumps)]
    return [J.selected().to(like)]
