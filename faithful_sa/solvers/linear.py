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

from faithful_sa.core.equation import Equation, Matrix

Jacobian: TypeAlias = Matrix | Callable[[Tensor], Tensor]

_SMALL = 150  # states up to which LU beats any iteration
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

    def __call__(self, J: Jacobian, r: Tensor, rtol: float, *, centred: bool = False) -> Tensor:
        """A matrix J acts on r's last axis. If `centred`, constants in d and r do not matter."""
        self.converged = True
        if callable(J):
            return self._iterate(J, r, rtol, centred)
        size = r.shape[-1]
        if isinstance(J, Tensor):
            dense = J.to(r)
            if size > _SMALL and r.numel() < size * 8 and not self.factorise:
                d = self._krylov(lambda d: d @ dense.T, r, rtol, centred, size // 12)
                if self.converged:
                    return d
                self.factorise = self.converged = True
            system = torch.eye(size, dtype=r.dtype, device=r.device) - dense
            return torch.linalg.solve_ex(system.T, r.reshape(-1, size), left=False)[0].view(r.shape)
        if size <= _SMALL:
            return self(torch.from_numpy(J.toarray()), r, rtol)
        return self._sparse(J, r, rtol, centred)

    def _sparse(self, J: scipy.sparse.csr_array, r: Tensor, rtol: float, centred: bool) -> Tensor:
        def product(d: Tensor) -> Tensor:
            return _columnwise(J.__matmul__, d)

        below, above = _bandwidths(J)
        if below + above < _BAND:
            return _columnwise(lambda b: _solve_banded(J, below, above, b), r)
        if not self.factorise:
            d = self._krylov(product, r, rtol, centred, 150)
            if self.converged:
                return d
            self.factorise = True
        # An incomplete factorisation has bounded memory, and is complete where fill-in is small.
        system = (scipy.sparse.eye_array(J.shape[0]) - J).tocsc()
        try:
            factors = scipy.sparse.linalg.spilu(system, drop_tol=1e-8, fill_factor=20)
        except RuntimeError:  # a zero pivot
            return self._iterate(product, r, rtol, centred)

        def inverse(d: Tensor) -> Tensor:
            return _columnwise(factors.solve, d)

        return inverse(self._iterate(lambda y: y - (d := inverse(y)) + product(d), r, rtol, False))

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


def _bandwidths(J: scipy.sparse.csr_array) -> tuple[int, int]:
    """Diagonals below and above the main one. Each row's indices are sorted."""
    rows = np.flatnonzero(np.diff(J.indptr))
    first, last = J.indices[J.indptr[rows]], J.indices[J.indptr[rows + 1] - 1]
    return int((rows - first).max(initial=0)), int((last - rows).max(initial=0))


def _solve_banded(J: scipy.sparse.csr_array, below: int, above: int, b: np.ndarray) -> np.ndarray:
    # Rows of I − J are columns of its transpose, which is diagonally dominant by columns and so
    # needs no pivoting. LAPACK keeps `above` spare diagonals for that all the same.
    size, height = J.shape[0], 2 * above + below + 1
    band = np.zeros((size, height))
    offsets = np.arange(size) * (height - 1) + above + below
    band.reshape(-1)[offsets.repeat(np.diff(J.indptr)) + J.indices] = -J.data
    band[:, above + below] += 1
    factors, pivots, _ = scipy.linalg.lapack.dgbtrf(band.T, above, below, overwrite_ab=True)
    return scipy.linalg.lapack.dgbtrs(factors, above, below, b, pivots, trans=1)[0]
