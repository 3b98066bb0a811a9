"""The benchmark's problems as NumPy arrays, so that every contender starts from the same ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import ndtr

from experiments.calibrations import asset_grid, rouwenhorst


@dataclass(frozen=True)
class Setting:
    """One way to run a contender. `prepare(seed)` is not timed; the function it returns is.

    That function returns the answer, or else a further function that reads it off the clock.
    """

    name: str
    prepare: Callable[[int], Callable[[], Any]]


PATIENCE = 0.981952788
TOLERANCES = [(10.0**-b, 10.0**-f) for b in (7, 8, 9) for f in (9, 10, 11, 12)]  # backward, forward
BUFFERS, PORTFOLIOS = [0.5, 1.0, 2.0, 5.0, 10.0], [5.0, 10.0, 20.0, 50.0]  # cash on hand
# Where the life-cycle portfolios are compared: years since the first age, and cash on hand.
SAMPLED_AGES, SAMPLED_CASH = np.arange(0, 64, 4), np.geomspace(0.7, 30, 25)
QUARTERS = 4  # in which HANK's output is compared


def fluctuation(points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Income by Rouwenhorst's method, its matrix, and the assets."""
    z, P, _ = rouwenhorst(7, rho=0.966, deviation=0.5)
    return z, P, asset_grid(200, points)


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


@dataclass(frozen=True)
class Table:
    """An MDP with row s·A + a of P for action a in state s. −∞ marks an infeasible action."""

    R: np.ndarray
    P: scipy.sparse.csr_array
    beta: float


def savings(assets: int = 400) -> Table:
    """Log utility, and an income of 0.1 or 1 that stays with chance 0.9. The action is a′."""
    grid, income = np.linspace(1e-10, 20, assets), np.array([0.1, 1.0])
    c = (1.01 * grid[:, None] + income).reshape(-1, 1) - grid
    R = np.where(c > 0, np.log(np.maximum(c, 1e-300)), -np.inf)
    state, action = np.divmod(np.arange(R.size), assets)
    chances = np.array([[0.9, 0.1], [0.1, 0.9]])[state % 2]
    entries = (chances.ravel(), (2 * action[:, None] + [0, 1]).ravel(), 2 * np.arange(R.size + 1))
    return Table(R, scipy.sparse.csr_array(entries), 0.96)


def slippery_grid(side: int, beta: float) -> Table:
    """Each step costs 1 until a corner. A move slips to either side with chance 0.1."""
    x, y = np.divmod(np.arange(side**2), side)
    steps = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])
    lands = np.stack(
        [np.clip(x + i, 0, side - 1) * side + np.clip(y + j, 0, side - 1) for i, j in steps], 1
    )
    targets = lands[:, (np.arange(4)[:, None] + [0, 1, 3]) % 4]
    R = np.full((side**2, 4), -1.0)
    R[-1], targets[-1] = 0, side**2 - 1
    entries = (np.tile([0.8, 0.1, 0.1], R.size), targets.ravel(), 3 * np.arange(R.size + 1))
    P = scipy.sparse.csr_array(entries)
    P.sum_duplicates()
    return Table(R, P, beta)


def rainy_taxi() -> Table:
    """Gymnasium's, with one more state in which an ended episode rests."""
    import gymnasium

    name = max(name for name in gymnasium.registry if name.startswith("Taxi-"))
    table = gymnasium.make(name, is_rainy=True).unwrapped.P
    end = len(table)
    R, P = np.zeros((end + 1, 6)), scipy.sparse.dok_array((6 * (end + 1), end + 1))
    P[6 * end :, end] = 1
    for s, moves in table.items():
        for a, outcomes in moves.items():
            for p, target, reward, ended in outcomes:
                R[s, a] += p * reward
                P[6 * s + a, end if ended else target] += p
    return Table(R, P.tocsr(), 0.99999)


TABLES = {
    "random": lambda: Table(*sparse_mdp(False), 0.99),
    "banded": lambda: Table(*sparse_mdp(True), 0.99),
    "savings": savings,
    "grid": lambda: slippery_grid(150, 0.99),
    "large grid": lambda: slippery_grid(316, 0.999),
    "taxi": rainy_taxi,
}


def real_option(m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One factor of Q, one shock's weights, π by (z₁, z₂, z₃, ξ₁, ξ₂, ξ₃), and β by (z₀, ξ₀)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(m)
    unit = np.linspace(-3, 3, 4) / np.sqrt(1 - 0.9**2)
    narrow, wide = (np.exp(nu * unit)[:, None] + np.exp(0.1 * nodes) for nu in (0.1, 0.2))
    p, wage = narrow.reshape(4, 1, 1, m, 1, 1), wide.reshape(1, 4, 1, 1, m, 1)
    payoff = p**2 / (4 * wage) * wide.reshape(1, 1, 4, 1, 1, m) ** 2
    discount = 0.05 + 0.9 * (narrow - narrow.min()) / np.ptp(narrow)
    return gaussian_rows(unit, 0.9, 1.0), weights / weights.sum(), payoff, discount


def household(
    points: int, incomes: int, top: float = 5
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The wealth grid, log income and its matrix. c = R·wealth + income − savings."""
    z = np.linspace(-3, 3, incomes) * 0.1 / np.sqrt(1 - 0.9**2)
    return np.linspace(0.01, top, points), z, gaussian_rows(z, 0.9, 0.1)


def life_cycle() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The asset grid, productivity and its matrix, for 50 periods at β = 0.96."""
    return np.linspace(0, 10, 200), np.array([0.5, 1.5]), np.array([[0.9, 0.1], [0.1, 0.9]])


def wage(t: Any) -> Any:
    return 0.5 + 0.05 * t - 0.0008 * t**2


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
