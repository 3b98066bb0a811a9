"""Solves (I − J) d = r, for Newton steps and for gradients, by the cheapest means that J allows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Scaled

Jacobian: TypeAlias = Scaled | Callable[[Tensor], Tensor]

_SMALL = 150  # states up to which LU beats any iteration
_COARSE = 50  # groups of neighbouring states in the preconditioner of a dense system
_BAND = 128  # diagonals up to which banded LU does, for a chain that mixes slowly


def derivative(equation: Equation, x: Tensor, *, transposed: bool) -> Callable[[Tensor], Tensor]:
    """The product with F′(x), or with its transpose, from autograd."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        image = equation.apply(x)[0]
        if not image.requires_grad:
            return torch.zeros_like
        seed = torch.zeros_like(image, requires_grad=True)
        # u ↦ Jᵀu is linear, so its own backward pass is the product with J.
        output, source = (image, x) if transposed else (_pull(image, x, seed, graph=True), seed)
    return lambda d: _pull(output, source, d)


def _pull(output: Tensor, source: Tensor, d: Tensor, *, graph: bool = False) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(source)
    return torch.autograd.grad(
        output, source, d, retain_graph=True, create_graph=graph, materialize_grads=True
    )[0]


@dataclass
class LinearSolver:
    """Tries a Krylov method first. Once that has been too slow, it factorises from then on."""

    factorise: bool = False
    converged: bool = True
    _earlier: tuple[Scaled, scipy.sparse.csr_array] | None = None  # a sparse J, and its rows
    _coarse: tuple[Tensor, Tensor] | None = None  # a dense matrix, and its grouped columns

    def __call__(self, J: Jacobian, r: Tensor, rtol: float, *, centred: bool = False) -> Tensor:
        """A matrix J acts on r's last axis. If `centred`, constants in d and r do not matter."""
        self.converged = True
        if not isinstance(J, Scaled):
            return self._iterate(J, r, rtol, centred)
        size = r.shape[-1]
        if size > _SMALL and not isinstance(J.matrix, Tensor):
            return self._sparse(J, r, rtol, centred)
        if size > _SMALL and r.numel() == size and not self.factorise:
            d = self._two_level(J, r.reshape(-1), rtol)
            if self.converged:
                return d.view(r.shape)
            self.factorise = self.converged = True
        system = torch.eye(size, dtype=r.dtype, device=r.device) - J.dense().to(r)
        return torch.linalg.solve_ex(system, r.reshape(-1, size).T)[0].T.reshape(r.shape)

    def _two_level(self, J: Scaled, r: Tensor, rtol: float) -> Tensor:
        """The slow modes of a discretised process are smooth, so a coarse copy of it finds them."""
        span = -(-len(r) // _COARSE)
        if len(J.matrix) > 3 * len(r):  # then products with all rows cost more than a copy
            J = Scaled(J.factor, J.selected())
        matrix = J.matrix.to(r)

        def chosen(x: Tensor) -> Tensor:
            return x if J.rows is None else x.index_select(0, J.rows.to(x.device))

        def grouped(x: Tensor) -> Tensor:
            whole = len(r) // span * span
            sums = x[:whole].unflatten(0, (-1, span)).sum(1)
            return sums if whole == len(r) else torch.cat([sums, x[whole:].sum(0, True)])

        if self._coarse is None or self._coarse[0] is not J.matrix:
            self._coarse = J.matrix, grouped(matrix.T).T.contiguous()
        to_groups = chosen(self._coarse[1])
        coarse = grouped(torch.ones_like(r)).diag().sub_(grouped(to_groups), alpha=J.factor)
        coarse = torch.linalg.inv_ex(coarse)[0]

        def inverse(y: Tensor) -> Tensor:
            return y.addmv(to_groups, coarse @ grouped(y), alpha=J.factor)

        def product(y: Tensor) -> Tensor:
            d = inverse(y)
            return (y - d).add_(chosen(d @ matrix.T), alpha=J.factor)

        # The budget is about what a factorisation costs.
        return inverse(self._krylov(product, r, rtol, False, len(r) // 20))

    def _sparse(self, scaled: Scaled, r: Tensor, rtol: float, centred: bool) -> Tensor:
        patched = None if self.factorise else self._patched(scaled)
        if patched is not None:
            d = self._krylov(patched, r, rtol, centred, 150)
            if self.converged:
                return d
            self.factorise = True
        factor, P = scaled.factor, scaled.selected()

        def product(d: Tensor) -> Tensor:
            return _columnwise(P.__matmul__, d).mul_(factor)

        if (band := _narrow_band(P)) is not None:
            self.converged = True
            return _columnwise(lambda b: _solve_banded(factor, P, *band, b), r)
        if not self.factorise:
            self._earlier = scaled, P
            d = self._krylov(product, r, rtol, centred, 150)
            if self.converged:
                return d
            self.factorise = True
        # An incomplete factorisation has bounded memory, and is complete where fill-in is small.
        system = (scipy.sparse.eye_array(P.shape[0]) - factor * P).tocsc()
        try:
            factors = scipy.sparse.linalg.spilu(system, drop_tol=1e-8, fill_factor=20)
        except RuntimeError:  # a zero pivot
            return self._iterate(product, r, rtol, centred)

        def inverse(d: Tensor) -> Tensor:
            return _columnwise(factors.solve, d)

        return inverse(self._iterate(lambda y: y - (d := inverse(y)) + product(d), r, rtol, False))

    def _patched(self, J: Scaled) -> Callable[[Tensor], Tensor] | None:
        """The product with J from the rows selected earlier, if few of them have changed."""
        if self._earlier is None or J.rows is None:
            return None
        earlier, P = self._earlier
        changed = (J.rows != earlier.rows).nonzero()[:, 0]
        if earlier.matrix is not J.matrix or len(changed) > len(J.rows) / 10:
            return None
        patch = J._replace(rows=J.rows[changed]).selected()

        def product(d: np.ndarray) -> np.ndarray:
            image = P @ d
            image[changed.numpy()] = patch @ d
            return image

        return lambda d: _columnwise(product, d).mul_(J.factor)

    def _iterate(
        self, product: Callable[[Tensor], Tensor], r: Tensor, rtol: float, centred: bool
    ) -> Tensor:
        d = self._krylov(product, r, rtol, centred, 200)
        # BiCGSTAB is cheap but can break down. LGMRES cannot.
        return d if self.converged else self._krylov(product, r, rtol, centred, 50, robust=True)

    def _krylov(
        self,
        product: Callable[[Tensor], Tensor],
        r: Tensor,
        rtol: float,
        centred: bool,
        budget: int,
        *,
        robust: bool = False,
    ) -> Tensor:
        def apply(flat: np.ndarray) -> np.ndarray:
            image = flat - product(torch.from_numpy(flat).to(r).view(r.shape)).cpu().numpy().ravel()
            return image - image.mean() if centred else image

        # SciPy tests for breakdown in absolute terms, so the right side is scaled to 1.
        size = r.abs().max().item() or 1.0
        operator = scipy.sparse.linalg.LinearOperator((r.numel(),) * 2, apply, dtype=np.float64)
        method = scipy.sparse.linalg.lgmres if robust else scipy.sparse.linalg.bicgstab
        b = r.detach().double().cpu().numpy().ravel() / size
        with np.errstate(all="ignore"):
            d, failed = method(operator, b - b.mean() if centred else b, rtol=rtol, maxiter=budget)
        self.converged = not failed
        return torch.from_numpy(size * d).to(r).view(r.shape)


def _columnwise(function: Callable[[np.ndarray], np.ndarray], r: Tensor) -> Tensor:
    columns = r.detach().reshape(-1, r.shape[-1]).double().cpu().numpy().T
    return torch.from_numpy(function(columns).T).to(r).reshape(r.shape)


def _narrow_band(P: scipy.sparse.csr_array) -> tuple[int, int] | None:
    """The diagonals below and above the main one, if they are few. Rows' indices are sorted."""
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
