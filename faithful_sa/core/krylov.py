"""Solves (I − J) d = r from products with J alone, through SciPy's Krylov methods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

_ITERATIONS, _RESTARTS = 200, 50  # of BiCGSTAB, and of LGMRES after it, where there is no budget
_ROUNDING = 1e-14  # of d, below which a residual cannot be brought
# LGMRES has stalled, as it does on a system without a solution, if so many restarts in a row
# remove less than this share of the residual.
_PATIENCE, _LEAST_GAIN = 3, 1e-10


class Solved(NamedTuple):
    """The solution d, and whether it met its tolerance."""

    d: Tensor
    converged: bool = True


class _StalledError(Exception):
    """Ends SciPy's loop from inside its callback. Its argument is the last iterate."""


class _Operator(scipy.sparse.linalg.LinearOperator):
    """A function of flat vectors, without SciPy's checks, which cost as much as a small product."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], size: int) -> None:
        super().__init__(np.float64, (size, size))
        self.matvec = self._function = function

    def _matvec(self, flat: np.ndarray) -> np.ndarray:
        return self._function(flat)


def krylov(
    product: Callable[[Tensor], Tensor],
    r: Tensor,
    rtol: float,
    *,
    centred: bool = False,
    budget: int | None = None,
) -> Solved:
    """Return d, where `product` multiplies by J.

    If `centred`, constants in d and r do not matter. With no `budget` of steps, it tries hard.
    """

    def through_torch(flat: np.ndarray) -> np.ndarray:
        return product(torch.from_numpy(flat).to(r).view(r.shape)).cpu().numpy().ravel()

    times = getattr(product, "times", through_torch)  # it may take NumPy's vectors itself

    def apply(flat: np.ndarray) -> np.ndarray:
        image = flat - times(flat)
        if centred:
            image -= image.sum() / len(image)
        return image

    operator, identity = _Operator(apply, r.numel()), _Operator(lambda flat: flat, r.numel())
    # SciPy tests for breakdown in absolute terms, so the right side is scaled to 1.
    size = r.abs().amax().item() or 1.0
    b = r.detach().double().cpu().numpy().ravel() / size
    b = b - b.mean() if centred else b
    with np.errstate(all="ignore"):
        d, failed = scipy.sparse.linalg.bicgstab(
            operator, b, rtol=rtol, maxiter=budget or _ITERATIONS, M=identity
        )
        if failed and budget is None:  # BiCGSTAB is cheap but can break down. LGMRES cannot.
            d, failed = _lgmres(operator, b, rtol)
    return Solved(torch.from_numpy(size * d).to(r).view(r.shape), not failed)


def _lgmres(operator: _Operator, b: np.ndarray, rtol: float) -> tuple[np.ndarray, bool]:
    """Return LGMRES's solution, and whether it failed. It gives up early if it stalls."""
    residuals: list[float] = []

    def watch(d: np.ndarray) -> None:
        residuals.append(float(np.linalg.norm(b - operator.matvec(d))))
        earlier, recent = residuals[:-_PATIENCE], residuals[-_PATIENCE:]
        if earlier and not min(recent) < (1 - _LEAST_GAIN) * min(earlier):
            raise _StalledError(d)

    try:
        d, failed = scipy.sparse.linalg.lgmres(
            operator, b, rtol=rtol, maxiter=_RESTARTS, callback=watch
        )
    except _StalledError as stalled:
        return stalled.args[0], True
    return d, bool(failed)


def refined(
    product: Callable[[Tensor], Tensor],
    r: Tensor,
    rtol: float,
    rounds: int,
    budget: int | None = None,
) -> Solved:
    """Solve in `rounds`, each judged by its true residual, from which BiCGSTAB's own can drift."""
    d, goal = r, rtol * r.norm().item()  # a start other than 0 makes a breakdown rare
    for left in reversed(range(rounds + 1)):
        rest = r + product(d) - d
        if (size := rest.norm().item()) <= 2 * goal + _ROUNDING * d.norm().item():
            return Solved(d)
        if left:
            d = d + krylov(product, rest, goal / size, budget=budget).d
    return Solved(d, False)
