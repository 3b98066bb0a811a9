"""Finite stand-ins for z′ = μ + ρz + νε, and for normal and lognormal shocks."""

import math
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np
import scipy.special
import torch
from torch import Tensor

from faithful_sa.core.inputs import Array, as_count, as_real, as_scalar, as_tensor
from faithful_sa.core.memory import require_memory

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _pointing_to_nu(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Other libraries say sigma, some for the shock and some for z itself, so it is no alias."""

    @wraps(function)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if "sigma" in kwargs:
            raise TypeError(
                f"{function.__name__}() takes nu, not sigma: nu is the standard deviation of the "
                "shock in z' = mu + rho * z + nu * eps."
            )
        return function(*args, **kwargs)

    return checked


@_pointing_to_nu
def tauchen(
    points: int | None = None,
    *,
    rho: float | Tensor,
    nu: float | Tensor,
    mu: float | Tensor = 0.0,
    width: float = 3.0,
    grid: Array | None = None,
) -> tuple[Tensor, Tensor]:
    """Return Tauchen's (1986) grid and transition matrix for the AR(1) process z′ = μ + ρz + νε.

    The shock ε is standard normal. Each state receives the probability between the midpoints on
    either side of it, and the end states receive the tails. On the default grid, the matrix does
    not depend on ν, so beliefs that differ in ν need a shared grid.

    Args:
        points, width: the size of an evenly spaced grid, which spans ±`width` stationary standard
            deviations.
        rho, nu, mu: the persistence ρ, the volatility ν and the intercept μ.
        grid: a grid of your own, in place of `points`.

    >>> grid, P = tauchen(3, rho=0.0, nu=1.0, width=2.0)
    >>> grid.tolist(), round(P[0, 1].item(), 4)
    ([-2.0, 0.0, 2.0], 0.6827)
    """
    if (points is None) == (grid is None):
        raise ValueError("Give either points or grid.")
    nu, mu = as_scalar(nu, "nu", 0, math.inf), as_scalar(mu, "mu", -math.inf, math.inf)
    if grid is None:
        rho = as_scalar(rho, "rho", -1, 1)
        grid = even_grid(as_count(points, "points"), rho, nu, mu, as_real(width, "width", 0))
    else:
        rho, grid = as_scalar(rho, "rho", -math.inf, math.inf), as_tensor(grid, "grid")
        if grid.ndim != 1 or (grid.diff() <= 0).any():
            raise ValueError("grid must be a strictly increasing vector.")
    require_memory(7 * len(grid) ** 2, f"A transition matrix on {len(grid):,} points")
    edges = ((grid[1:] + grid[:-1]) / 2 - (mu + rho * grid)[:, None]) / nu
    zero, one = grid.new_zeros(len(grid), 1), grid.new_ones(len(grid), 1)
    # Differences of the nearer tail keep their digits far from the mean.
    below = torch.cat([zero, torch.special.erfc(-edges / math.sqrt(2)) / 2, one], 1)
    above = torch.cat([one, torch.special.erfc(edges / math.sqrt(2)) / 2, zero], 1)
    return grid, torch.where(below[:, :-1] < 0.5, below.diff(), above[:, :-1] - above[:, 1:])


def even_grid(points: int, rho: Tensor, nu: Tensor, mu: Tensor | float, width: float) -> Tensor:
    require_memory(points, f"A grid of {points:,} points")
    unit = torch.linspace(-1, 1, points, dtype=torch.float64) * (points > 1)
    return mu / (1 - rho) + width * nu / (1 - rho**2).sqrt() * unit


@_pointing_to_nu
def rouwenhorst(
    points: int, *, rho: float | Tensor, nu: float | Tensor, mu: float | Tensor = 0.0
) -> tuple[Tensor, Tensor]:
    """Return Rouwenhorst's (1995) grid and transition matrix for an AR(1) process.

    The chain matches the mean, the variance and the autocorrelation exactly. It is more accurate
    than Tauchen's when ρ is high.

    Args:
        points: the number of grid points.
        rho, nu, mu: as in `tauchen`.
    """
    n = as_count(points, "points")
    require_memory(3 * n**2, f"A transition matrix on {n:,} points")
    rho, nu = as_scalar(rho, "rho", -1, 1), as_scalar(nu, "nu", 0, math.inf)
    grid = even_grid(n, rho, nu, as_scalar(mu, "mu", -math.inf, math.inf), math.sqrt(n - 1))
    # The state counts how many of n − 1 switches are on, and each switch keeps its position with
    # probability (1 + ρ)/2. So a row is the convolution of two binomial distributions.
    keep, pad = (1 + rho) / 2, torch.nn.functional.pad
    kept = [grid.new_ones(1)]
    for _ in range(n - 1):
        kept.append((1 - keep) * pad(kept[-1], (0, 1)) + keep * pad(kept[-1], (1, 0)))
    top = torch.stack([_convolve(kept[on], kept[n - 1 - on].flip(0)) for on in range((n + 1) // 2)])
    return grid, torch.cat([top, top[: n // 2].flip(0, 1)])


def _convolve(a: Tensor, b: Tensor) -> Tensor:
    if not a.requires_grad and not b.requires_grad:  # NumPy's is many times faster
        return torch.from_numpy(np.convolve(a.numpy(), b.numpy()))
    return torch.nn.functional.pad(b, (len(a) - 1,) * 2).unfold(0, len(a), 1) @ a.flip(0)


def normal_quadrature(
    points: int, *, mu: float | Tensor = 0.0, sigma: float | Tensor = 1.0
) -> tuple[Tensor, Tensor]:
    """Return Gauss–Hermite nodes and weights for N(μ, σ²), for a `Program`'s shocks or noise.

    Args:
        points: the number of nodes. The rule is exact for polynomials up to degree 2·points − 1.
        mu, sigma: the mean μ and the standard deviation σ.
    """
    nodes, weights = map(torch.tensor, scipy.special.roots_hermitenorm(as_count(points, "points")))
    mu = as_scalar(mu, "mu", -math.inf, math.inf)
    return mu + as_scalar(sigma, "sigma", 0, math.inf, "[)") * nodes, weights / weights.sum()


def lognormal_quadrature(
    points: int, *, mu: float | Tensor = 0.0, sigma: float | Tensor = 1.0
) -> tuple[Tensor, Tensor]:
    """Return nodes and weights for exp(X), where X is N(μ, σ²).

    Args:
        points, mu, sigma: as in `normal_quadrature`.
    """
    nodes, weights = normal_quadrature(points, mu=mu, sigma=sigma)
    return nodes.exp(), weights
