"""A firm with convex costs of adjustment, as in Cooper and Haltiwanger's (2006) first model.

The dividend is zk^θ − i − γ/2 · (i/k)²k, and k′ = (1 − δ)k + i.
"""

import numpy as np

import faithful_sa as fsa
from experiments.calibrations import rouwenhorst

BETA, THETA, DELTA, GAMMA = 0.95, 0.592, 0.069, 2.0
LOW, TOP = 2.0, 300.0
Z, P, _ = rouwenhorst(7, rho=0.885, deviation=0.4)
POINTS, CHOICE = 200, "rate"
CAPITAL = np.geomspace(5, 150, 30)
AT = {"z": Z.repeat(len(CAPITAL)), "k": np.tile(CAPITAL, len(Z))}


def _declared(points: int, choices: dict, derived: dict) -> fsa.Program:
    return fsa.Program(
        states={"z": fsa.Markov(Z, P), "k": np.geomspace(LOW, TOP, points)},
        choices=choices,
        derived=derived,
        reward=lambda z, k, rate: z * k**THETA - rate * k - GAMMA / 2 * rate**2 * k,
        transitions={"k": lambda kept: kept},
        beta=BETA,
    )


def investment_rate(points: int) -> fsa.Program:
    derived = {"kept": lambda k, rate: (1 - DELTA + rate) * k}
    return _declared(points, {"rate": fsa.Interval(-0.5, 2.0)}, derived)


def next_capital(points: int) -> fsa.Program:
    derived = {"rate": lambda k, kept: kept / k - 1 + DELTA}
    return _declared(points, {"kept": fsa.Interval(LOW, TOP)}, derived)


SPELLINGS = {"investment rate": investment_rate, "next capital": next_capital}


def by_hand(points: int) -> np.ndarray:
    """The endogenous grid method, with Tobin's q = 1 + γ i/k."""
    k = np.geomspace(LOW, TOP, points)
    marginal_profit = THETA * Z[:, None] * k ** (THETA - 1)
    rate, before = np.zeros((len(Z), points)), 1
    while np.abs(rate - before).max() > 1e-9:
        slope = marginal_profit + GAMMA / 2 * rate**2 + (1 - DELTA) * (1 + GAMMA * rate)
        wanted = (BETA * P @ slope - 1) / GAMMA
        before, rate = rate, np.array([np.interp(k, k / (1 - DELTA + x), x) for x in wanted])
    return np.concatenate([np.interp(CAPITAL, k, row) for row in rate])
