"""Answers to hold every contender against.

Those of finite problems are found in plain NumPy, and certified by their residuals. Where the
grid's error counts too, the answer is a peer's on far finer grids, extrapolated to their limit.
"""

from collections.abc import Callable
from functools import reduce
from importlib import import_module
from types import ModuleType

import numpy as np

from experiments import by_hand
from experiments.speed import numpy_life_cycles, problems, python_loops
from experiments.speed.cache import cached


def _beliefs(P: np.ndarray, d: np.ndarray, beta: float) -> np.ndarray:
    v, states = np.zeros(len(d)), np.arange(len(d))
    for _ in range(30):
        chosen = beta * P[(P @ (v + d)).argmax(0), states]
        v = np.linalg.solve(np.eye(len(d)) - chosen, chosen @ d)
    assert np.abs(beta * (P @ (v + d)).max(0) - v).max() / (1 - beta) < 3e-8
    return v


def root_sa(points: int, replicas: int, steps: int) -> np.ndarray:
    return _beliefs(*problems.beliefs(points), 0.95)


def to_accuracy() -> np.ndarray:
    return _beliefs(*problems.beliefs(100), 0.95)


@cached
def dense(beta: float) -> np.ndarray:
    return _beliefs(*problems.persistent_beliefs(), beta)


@cached
def sparse(name: str) -> np.ndarray:
    table = problems.TABLES[name]()
    R, P, beta, v = table.R, table.P, table.beta, np.zeros(len(table.R))
    while True:
        w = R + beta * (P @ v).reshape(R.shape)
        if np.abs(w.max(1) - v).max() / (1 - beta) < 1e-8:
            return v
        rows = np.arange(len(R)) * R.shape[1] + w.argmax(1)
        reward, chosen = R.ravel()[rows], P[rows]
        for _ in range(20):
            v = reward + beta * (chosen @ v)


@cached
def real_option(m: int) -> np.ndarray:
    Q, phi, payoff, discount = problems.real_option(m)
    Q, joint, w = reduce(np.kron, [Q] * 4), reduce(np.kron, [phi] * 3), np.zeros(256)
    for _ in range(40):
        wait = discount.repeat(64, 0) * (Q @ w)[:, None]
        rows = zip(np.tile(payoff.reshape(64, -1), (4, 1)), wait, strict=True)
        before, w = w, np.array([phi @ np.maximum(pi, c[:, None]) @ joint for pi, c in rows])
    assert np.abs(w - before).max() < 1e-10
    return w


@cached
def savings(points: int, incomes: int, R: float, beta: float, top: float) -> np.ndarray:
    grid, z, P = problems.household(points, incomes, top)
    cash, v = R * grid[:, None] + np.exp(z), np.zeros((points, incomes))
    policy, image = np.zeros(v.shape, int), np.zeros(v.shape)
    while True:
        ahead = beta * P @ v.T
        for i, row in enumerate(cash):
            c = row[:, None] - grid
            q = np.where(c > 0, ahead - 1 / np.maximum(c, 1e-300), -np.inf)
            policy[i], image[i] = q.argmax(1), q.max(1)
        if np.abs(image - v).max() / (1 - beta) < 1e-8:
            return image
        reward = -1 / (cash - grid[policy])
        for _ in range(500):
            v = reward + beta * np.take_along_axis(v @ P.T, policy, 0)


@cached
def recursive(points: int, incomes: int, gamma: float, psi: float, beta: float) -> np.ndarray:
    grid, z, P = problems.household(points, incomes)
    p, cash, x = 1 - 1 / psi, 1.01 * grid[:, None] + np.exp(z), np.ones((points, incomes))
    c, policy, image = cash[..., None] - grid, np.zeros(x.shape, int), np.zeros(x.shape)
    now = np.where(c > 0, (1 - beta) * np.abs(c) ** p, -np.inf)

    def later(x: np.ndarray) -> np.ndarray:
        """x is vᵖ, for ψ > 1."""
        return beta * (x ** ((1 - gamma) / p) @ P.T) ** (p / (1 - gamma))

    while True:
        ahead = later(x).T
        for i, row in enumerate(now):
            policy[i], image[i] = (row + ahead).argmax(1), (row + ahead).max(1)
        if np.abs(image - x).max() / (1 - beta) < 1e-9:
            return image ** (1 / p)
        reward = (1 - beta) * (cash - grid[policy]) ** p
        for _ in range(300):
            x = reward + np.take_along_axis(later(x), policy, 0)


def life_cycle() -> np.ndarray:
    grid, productivity, P = problems.life_cycle()
    v = np.zeros((51, len(grid), 2))
    for t in reversed(range(50)):
        c = (1.05 * grid[:, None] + problems.wage(t) * productivity)[..., None] - grid
        v[t] = np.where(c > 0, 2 * np.sqrt(np.abs(c)) + 0.96 * P @ v[t + 1].T, -np.inf).max(-1)
    return v[:50]


def economy(job: str) -> np.ndarray:
    """Unlike the others, these are what sequence-jacobian 1.0.0 gives with tight tolerances."""
    found = {
        "calibration": [0.981952788],
        "jacobians": [7.543449, 0.415103, 0.131069],
        "whole": [0.00657203, 0.01819337, 0.00775541],
    }
    return np.array(found[job])


def _by_sequence_jacobian(function: str, *arguments: object) -> np.ndarray:
    """Return its answer on the same grid, for the rows on aggregate risk."""
    peer = import_module("experiments.speed.sequence_jacobian_cycles")
    return next(getattr(peer, function)(*arguments)).prepare(0)()


@cached
def general_jacobians(economy: str) -> np.ndarray:
    return _by_sequence_jacobian("general_jacobians", economy)


@cached
def likelihood() -> np.ndarray:
    return _by_sequence_jacobian("likelihood")


@cached
def fluctuation(points: int) -> np.ndarray:
    """Consumption on the grid, and then mean assets."""
    z, P, a = problems.fluctuation(points)
    c = by_hand.consumption(z, P, a, beta=problems.PATIENCE)
    forward = by_hand.lottery(P, a, 1.01 * a + 0.89 * z[:, None] - c).T.tocsr()
    mass, before = np.full(c.size, 1 / c.size), 0
    while np.abs(mass - before).sum() > 1e-13:  # a direct solve takes minutes on a fine grid
        before, mass = mass, forward @ mass
    return np.append(c, mass.reshape(c.shape).sum(0) @ a)


def buffer_stock() -> np.ndarray:
    """Consumption as the grid grows fine. HARK 0.17's cubic method on 400 points agrees."""
    return np.array([0.5, 0.865706, 1.098747, 1.374326, 1.692070])


def portfolio() -> np.ndarray:
    """The risky share, by HARK 0.17 on 300 points up to 400, with 101 shares."""
    return np.array([1.0, 0.849800, 0.620457, 0.458780])


def long_path(listed: bool) -> np.ndarray:
    """Consumption along the path, by a plain loop over the policy's table."""
    return next(python_loops.long_path(listed)).prepare(0)()


def choices_at(household: str) -> np.ndarray:
    """Consumption by linear interpolation, which is right to about the grid's own error."""
    return next(python_loops.choices_at(household)).prepare(0)()


def _limit(answer: Callable[[int], np.ndarray], steps: int) -> np.ndarray:
    """Extrapolate from `steps` and twice as many, for an error that falls with their square."""
    return (4 * answer(2 * steps) - answer(steps)) / 3


def _sequence_jacobian() -> ModuleType:
    """It takes seconds to import, which a cached answer does not need."""
    return import_module("experiments.speed.sequence_jacobian_households")


def mean_assets(points: int) -> np.ndarray:
    return _limit(lambda steps: fluctuation(steps + 1)[-1:], 2000)


@cached(ignore=["points"])
def hours(points: int) -> np.ndarray:
    """Mean savings, consumption and effective hours."""
    peer = _sequence_jacobian()
    return _limit(lambda steps: peer.hours_means(steps + 1, peer.TIGHT), 6000)


@cached
def two_assets() -> np.ndarray:
    """It is good to about 2%, since the peer's error falls more slowly than `_limit` assumes."""
    peer = _sequence_jacobian()
    return _limit(lambda finer: peer.two_asset_means(finer, peer.TOLERANCES[1]), 2)


@cached
def hank() -> np.ndarray:
    peer = _sequence_jacobian()
    return _limit(lambda steps: peer.hank_path(steps + 1, "broyden_custom", 1e-9, 1e-9), 2000)


@cached
def boom(risk_aversion: float | None) -> np.ndarray:
    """With a risk aversion of 2, the Epstein–Zin household is the CRRA one."""
    peer = _sequence_jacobian()
    return _limit(lambda steps: peer.boom_path(steps + 1, risk_aversion or 2.0), 500)


@cached
def life_cycle_portfolio() -> np.ndarray:
    return numpy_life_cycles.sampled_portfolio(4000, 5, 6)


@cached
def generations() -> np.ndarray:
    return _limit(lambda steps: numpy_life_cycles.assets_by_age(steps + 1), 3000)


@cached
def pension_reform() -> np.ndarray:
    return _limit(lambda steps: numpy_life_cycles.reform_from_steady_state(steps + 1)(), 300)
