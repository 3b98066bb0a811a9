"""Eventual contraction of a positive operator L, which is given by its action on functions."""

from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.krylov import refined

_SMALL = 1000  # up to this size, L is formed and handled by LAPACK


def _formed(L: Callable[[Tensor], Tensor], size: int) -> Tensor:
    return L(torch.eye(size, dtype=torch.float64)).T


def _operator(L: Callable[[Tensor], Tensor], size: int) -> scipy.sparse.linalg.LinearOperator:
    return scipy.sparse.linalg.LinearOperator(
        (size, size), lambda f: L(torch.tensor(f.reshape(-1))).numpy(), dtype=np.float64
    )


@torch.no_grad()
def radius(L: Callable[[Tensor], Tensor], size: int) -> float:
    """The spectral radius of L."""
    sums = L(torch.ones(size, dtype=torch.float64))
    if sums.max() - sums.min() <= 1e-14 * sums.max():
        return sums.max().item()
    if size <= _SMALL:
        return torch.linalg.eigvals(_formed(L, size)).abs().max().item()
    try:
        # The radius of a positive operator is the eigenvalue with the largest real part.
        values = scipy.sparse.linalg.eigs(
            _operator(L, size),
            1,
            which="LR",
            v0=np.ones(size),
            tol=1e-11,
            maxiter=1000,
            return_eigenvectors=False,
        )
    except scipy.sparse.linalg.ArpackNoConvergence:
        raise ConvergenceError(
            f"The spectral radius lies between {sums.min():.6g} and {sums.max():.6g}, "
            "but the eigenvalues are too close together to find it."
        ) from None
    return float(values.real[0])


@torch.no_grad()
def horizon(L: Callable[[Tensor], Tensor], size: int) -> float | None:
    """An upper bound on ‖(I − L)⁻¹‖ in the sup norm, or None if the spectral radius is not below 1.

    Any u > 0 with u − Lu ≥ c > 0 proves both that the radius is below 1 and that (I − L)⁻¹1 ≤ u/c.
    """
    ones = torch.ones(size, dtype=torch.float64)

    def proven(u: Tensor) -> float | None:
        slack = (u - L(u)).min() - 4 * torch.finfo(u.dtype).eps * u.max()
        return (u.max() / slack).item() if u.min() > 0 and slack > 0 else None

    if (quick := proven(ones)) is not None and quick <= 1000:
        return quick
    try:
        return proven(discounted_sum(L, ones, rtol=0.01 / size**0.5)) or quick
    except ConvergenceError:
        pass
    # Krylov methods stall on long chains. The partial sums of 1 + L1 + … get there in the end.
    u = term = ones
    for _ in range(min(100_000, 10**9 // size)):
        term = L(term)
        u = u + term
        if not 0.5 < term.max() < 1e15:
            break
    return proven(u) or quick


@torch.no_grad()
def discounted_sum(L: Callable[[Tensor], Tensor], f: Tensor, rtol: float = 1e-11) -> Tensor:
    """f + Lf + L²f + … = (I − L)⁻¹f."""
    size = len(f)
    if size <= _SMALL:
        return torch.linalg.solve_ex(torch.eye(size, dtype=f.dtype) - _formed(L, size), f).result
    total, converged = refined(L, f, rtol, rounds=5)
    if not converged:
        raise ConvergenceError("A discounted sum did not converge: the discount is too close to 1.")
    return total
