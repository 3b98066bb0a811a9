"""Eventual contraction of a positive operator L, which is given by its action on functions."""

from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.krylov import refined

_SMALL = 1000  # up to this size, L is formed and handled by LAPACK
_EQUAL_SUMS = 1e-14  # if the row sums are this close, their common value is the radius
_TOL = 1e-11  # the relative accuracy of an eigenvalue, and by default of a discounted sum
_ARNOLDI_RESTARTS, _KRYLOV_ROUNDS = 1000, 5  # the most, before giving up
_ROUNDING = 4  # units in the last place of u, which a proof allows for
_GOOD_ENOUGH = 1000  # a horizon up to this is accepted from the row sums, without a solve
_ROUGH_RESIDUAL = 0.01  # in any entry of that solve, which loosens the bound by about as much
# Partial sums take at most so many terms, and so many numbers in all.
_MOST_TERMS, _MOST_WORK = 100_000, 10**9
_DIVERGED = 1e15  # a term so large that adding 1 to it is lost in rounding


def _formed(L: Callable[[Tensor], Tensor], size: int) -> Tensor:
    """Return the matrix of L."""
    return L(torch.eye(size, dtype=torch.float64)).T


def _operator(L: Callable[[Tensor], Tensor], size: int) -> scipy.sparse.linalg.LinearOperator:
    return scipy.sparse.linalg.LinearOperator(
        (size, size), lambda f: L(torch.tensor(f.reshape(-1))).numpy(), dtype=np.float64
    )


@torch.no_grad()
def radius(L: Callable[[Tensor], Tensor], size: int) -> float:
    """Return the spectral radius of L, which acts on vectors of this `size`."""
    sums = L(torch.ones(size, dtype=torch.float64))
    if sums.max() - sums.min() <= _EQUAL_SUMS * sums.max():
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
            tol=_TOL,
            maxiter=_ARNOLDI_RESTARTS,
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
    """Return a bound on ‖(I − L)⁻¹‖ in the sup norm, or None if L's radius is not below 1.

    Any u > 0 with u − Lu ≥ c > 0 proves both that the radius is below 1 and that (I − L)⁻¹1 ≤ u/c.
    """
    ones = torch.ones(size, dtype=torch.float64)

    def proven(u: Tensor) -> float | None:
        slack = (u - L(u)).min() - _ROUNDING * torch.finfo(u.dtype).eps * u.max()
        return (u.max() / slack).item() if u.min() > 0 and slack > 0 else None

    if (quick := proven(ones)) is not None and quick <= _GOOD_ENOUGH:
        return quick
    try:
        return proven(discounted_sum(L, ones, rtol=_ROUGH_RESIDUAL / size**0.5)) or quick
    except ConvergenceError:  # Krylov methods stall on long chains
        return proven(_partial_sum(L, ones)) or quick


def _partial_sum(L: Callable[[Tensor], Tensor], ones: Tensor) -> Tensor:
    """Return u = 1 + L1 + L²1 + …, up to a term below ½, which makes u − Lu at least about ½."""
    u = term = ones
    for _ in range(min(_MOST_TERMS, _MOST_WORK // len(ones))):
        term = L(term)
        u = u + term
        if not 0.5 < term.max() < _DIVERGED:
            break
    return u


@torch.no_grad()
def discounted_sum(L: Callable[[Tensor], Tensor], f: Tensor, rtol: float = _TOL) -> Tensor:
    """Return f + Lf + L²f + … = (I − L)⁻¹f."""
    size = len(f)
    if size <= _SMALL:
        return torch.linalg.solve_ex(torch.eye(size, dtype=f.dtype) - _formed(L, size), f).result
    total, converged = refined(L, f, rtol, rounds=_KRYLOV_ROUNDS)
    if not converged:
        raise ConvergenceError("A discounted sum did not converge: the discount is too close to 1.")
    return total
