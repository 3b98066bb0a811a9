"""Solves (I − J) d = r from products with J alone, through SciPy's Krylov methods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor


class Solved(NamedTuple):
    d: Tensor
    converged: bool = True


def krylov(
    product: Callable[[Tensor], Tensor],
    r: Tensor,
    rtol: float,
    *,
    centred: bool = False,
    budget: int | None = None,
) -> Solved:
    """If `centred`, constants in d and r do not matter. Without a `budget`, it tries hard."""

    def through_torch(flat: np.ndarray) -> np.ndarray:
        return product(torch.from_numpy(flat).to(r).view(r.shape)).cpu().numpy().ravel()

    times = getattr(product, "times", through_torch)  # it may take NumPy's vectors itself

    def apply(flat: np.ndarray) -> np.ndarray:
        image = flat - times(flat)
        if centred:
            image -= image.sum() / len(image)
        return image

    operator = scipy.sparse.linalg.LinearOperator((r.numel(),) * 2, apply, dtype=np.float64)
    # SciPy tests for breakdown in absolute terms, so the right side is scaled to 1.
    size = r.abs().amax().item() or 1.0
    b = r.detach().double().cpu().numpy().ravel() / size
    b = b - b.mean() if centred else b
    with np.errstate(all="ignore"):
        d, failed = scipy.sparse.linalg.bicgstab(operator, b, rtol=rtol, maxiter=budget or 200)
        if failed and budget is None:  # BiCGSTAB is cheap but can break down. LGMRES cannot.
            d, failed = scipy.sparse.linalg.lgmres(operator, b, rtol=rtol, maxiter=50)
    return Solved(torch.from_numpy(size * d).to(r).view(r.shape), not failed)


def refined(
    product: Callable[[Tensor], Tensor],
    r: Tensor,
    rtol: float,
    rounds: int,
    budget: int | None = None,
) -> Solved:
    """The same, judged by its true residual, since BiCGSTAB's own can drift away from that."""
    d, goal = r, rtol * r.norm().item()  # a start other than 0 makes a breakdown rare
    for left in reversed(range(rounds + 1)):
        rest = r + product(d) - d
        if (size := rest.norm().item()) <= 2 * goal + 1e-14 * d.norm().item():
            return Solved(d)
        if left:
            d = d + krylov(product, rest, goal / size, budget=budget).d
    return Solved(d, False)
