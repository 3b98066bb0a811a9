"""The benchmark's problems as NumPy arrays, so that every contender starts from the same ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import ndtr


@dataclass(frozen=True)
class Setting:
    """One way to run a contender. `prepare(seed)` is not timed; the function it returns is."""

    name: str
    prepare: Callable[[int], Callable[[], Any]]


def gaussian_rows(grid: np.ndarray, rho: float, nu: float) -> np.ndarray:
    edges = np.concatenate([[-np.inf], (grid[1:] + grid[:-1]) / 2, [np.inf]])
    return np.diff(ndtr((edges - rho * grid[:, None]) / nu))


def beliefs(
    points: int, rho: tuple[float, ...] = (0.1, 0.1), nu: tuple[float, ...] = (0.015, 0.01)
) -> tuple[np.ndarray, np.ndarray]:
    """P of shape (agents, states, states), and the dividend. The defaults are the paper's."""
    widest = max(n / np.sqrt(1 - r**2) for r, n in zip(rho, nu, strict=True))
    grid = np.linspace(-3 * widest, 3 * widest, points)
    return np.stack([gaussian_rows(grid, *ar1) for ar1 in zip(rho, nu, strict=True)]), np.exp(grid)


def persistent_beliefs() -> tuple[np.ndarray, np.ndarray]:
    return beliefs(1000, (0.99, 0.95), (0.1, 0.2))


def sparse_mdp(banded: bool, states: int = 50_000) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """5 actions with 20 successors each: anywhere, or among the 41 states nearest by."""
    rng, rows = np.random.default_rng(0), states * 5
    if banded:
        first = np.clip(np.arange(rows) // 5 - 20, 0, states - 41)
        targets = first[:, None] + rng.random((rows, 41)).argsort()[:, :20]
    else:
        targets = rng.integers(states, size=(rows, 20))
    entries = (rng.dirichlet(np.ones(20), rows).ravel(), targets.ravel().astype(np.int32))
    P = scipy.sparse.csr_array((*entries, np.arange(rows + 1, dtype=np.int32) * 20), (rows, states))
    P.sum_duplicates()
    return rng.random((states, 5)), P


def real_option(m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One factor of Q, one shock's weights, π by (z₁, z₂, z₃, ξ₁, ξ₂, ξ₃), and β by (z₀, ξ₀)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(m)
    unit = np.linspace(-3, 3, 4) / np.sqrt(1 - 0.9**2)
    narrow, wide = (np.exp(nu * unit)[:, None] + np.exp(0.1 * nodes) for nu in (0.1, 0.2))
    p, wage = narrow.reshape(4, 1, 1, m, 1, 1), wide.reshape(1, 4, 1, 1, m, 1)
    payoff = p**2 / (4 * wage) * wide.reshape(1, 1, 4, 1, 1, m) ** 2
    discount = 0.05 + 0.9 * (narrow - narrow.min()) / np.ptp(narrow)
    return gaussian_rows(unit, 0.9, 1.0), weights / weights.sum(), payoff, discount


def alias_tables(P: np.ndarray) -> np.ndarray:
    """Vose's tables for the peers, packed as ours are: a threshold above the alias's bits."""
    rows = P.reshape(-1, P.shape[-1])
    width = 1 << (rows.shape[1] - 1).bit_length()
    tables = np.zeros((len(rows), width), np.uint32)
    for row, table in zip(rows, tables, strict=True):
        mass, alias = [*(row * width), *[0.0] * (width - len(row))], list(range(width))
        light = [j for j in alias if mass[j] < 1]
        heavy = [j for j in alias if mass[j] >= 1]
        while light and heavy:
            j = light.pop()
            alias[j] = heavy[-1]
            mass[heavy[-1]] -= 1 - mass[j]
            if mass[heavy[-1]] < 1:
                light.append(heavy.pop())
        levels = 2**32 // width
        table[:] = np.minimum(np.rint(np.array(mass) * levels), levels - 1) * width + alias
    return tables


def step_size(beta: float, steps: int) -> float:
    """The α that our ROOT-SA gives itself, for the peers' loops."""
    rate = 1 / (1 - beta) / steps
    return min(max(2 * rate**0.5, 14 * rate), 0.57)


# Steps for each of 16 replicas. Their mean reaches 2e-5 at about 800,000 with independent draws.
ACCURACY_LADDER = (600_000, 800_000, 1_100_000, 1_500_000, 2_000_000, 3_000_000)
