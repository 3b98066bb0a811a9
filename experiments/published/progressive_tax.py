"""Hours and savings under the tax of Heathcote, Storesletten and Violante (2017).

The reward is ln c − n³/3, and c + a′ = Ra + λ(en)^(1 − τ), so the budget is not linear in hours.
"""

import numpy as np

import faithful_sa as fsa
from experiments.calibrations import asset_grid, rouwenhorst

R, BETA, LEVEL, TAU, TOP = 1.03, 0.955, 0.9, 0.181, 100.0
E, P, _ = rouwenhorst(7, rho=0.95, deviation=0.6)
POINTS, CHOICE = 300, "c"
ASSETS = np.geomspace(0.02, 30, 30)
AT = {"e": E.repeat(len(ASSETS)), "a": np.tile(ASSETS, len(E))}


def _declared(points: int, choices: dict, derived: dict) -> fsa.Program:
    return fsa.Program(
        states={"e": fsa.Markov(E, P), "a": asset_grid(TOP, points)},
        choices=choices,
        derived={"cash": lambda a, earnings: R * a + LEVEL * earnings ** (1 - TAU)} | derived,
        reward=lambda c, n: c.log() - n**3 / 3,
        transitions={"a": lambda s: s},
        beta=BETA,
    )


def hours_and_savings(points: int) -> fsa.Program:
    choices = {"n": fsa.Interval(0.0, 3.0), "s": fsa.Interval(0.0, lambda cash: cash)}
    derived = {"earnings": lambda e, n: e * n, "c": lambda cash, s: cash - s}
    return _declared(points, choices, derived)


def earnings_and_consumption(points: int) -> fsa.Program:
    choices = {"earnings": fsa.Interval(0.0, 20.0), "c": fsa.Interval(0.0, lambda cash: cash)}
    derived = {"n": lambda earnings, e: earnings / e, "s": lambda cash, c: cash - c}
    return _declared(points, choices, derived)


SPELLINGS = {"hours and savings": hours_and_savings, "earnings and c": earnings_and_consumption}


def by_hand(points: int) -> np.ndarray:
    """The endogenous grid method. The condition for hours gives income as a power of c."""
    a, scale = asset_grid(TOP, points), LEVEL * E[:, None] ** (1 - TAU)
    power = (1 - TAU) / (2 + TAU)

    def income(c: np.ndarray) -> np.ndarray:
        return scale * ((1 - TAU) * scale / c) ** power

    spending_all = R * a + scale
    for _ in range(50):  # a contraction, by the factor `power`
        spending_all = R * a + income(spending_all)
    c, before = spending_all, 0
    while np.abs(c - before).max() > 1e-9:
        wanted = 1 / (BETA * R * P @ (1 / c))
        knots = (wanted + a - income(wanted)) / R
        free = [np.interp(a, x, y) for x, y in zip(knots, wanted, strict=True)]
        before, c = c, np.minimum(free, spending_all)
    return np.concatenate([np.interp(ASSETS, a, row) for row in c])
