"""A retiree who buys a better chance of survival, after Hall and Jones (2007).

The reward is b − 1/c, and a′ = Ra + pension − c − m. Spending m cuts the chance of death to
base(t) · (1 + m/m₀)^−θ. So the level of the value matters for the choice, as well as its slope.
"""

import numpy as np
import torch

import faithful_sa as fsa
from experiments.calibrations import asset_grid

YEARS, R, BETA, JOY, PENSION, THETA, SCALE, TOP = 30, 1.03, 0.96, 4.0, 1.0, 0.25, 0.1, 60.0
BASE = 0.02 * np.exp(0.1 * np.arange(YEARS))
POINTS, CHOICE = 150, "m"
AGES, ASSETS = np.arange(0, 28, 4), np.geomspace(0.05, 25, 25)
AT = {"t": AGES.repeat(len(ASSETS)), "a": np.tile(ASSETS, len(AGES))}
BISECTIONS = 30


def _declared(points: int, choices: dict, derived: dict) -> fsa.Program:
    base = torch.tensor(BASE)
    return fsa.Program(
        states={"a": asset_grid(TOP, points)},
        choices=choices,
        derived={"cash": lambda a: R * a + PENSION} | derived,
        reward=lambda c: JOY - 1 / c,
        transitions={"a": lambda s: s},
        ends=lambda t, m: base[t] * (1 + m / SCALE) ** -THETA,
        beta=BETA,
        horizon=YEARS,
    )


def amounts(points: int) -> fsa.Program:
    choices = {
        "m": fsa.Interval(0.0, lambda cash: cash),
        "c": fsa.Interval(0.0, lambda cash, m: cash - m),
    }
    return _declared(points, choices, {"s": lambda cash, m, c: cash - m - c})


def savings_and_share(points: int) -> fsa.Program:
    choices = {"s": fsa.Interval(0.0, lambda cash: cash), "part": fsa.Interval(0.0, 1.0)}
    derived = {"m": lambda cash, s, part: part * (cash - s), "c": lambda cash, s, m: cash - s - m}
    return _declared(points, choices, derived)


SPELLINGS = {"two amounts": amounts, "savings and a share": savings_and_share}


def by_hand(points: int) -> np.ndarray:
    """The endogenous grid method, which carries the value too, and bisects for m."""
    a = asset_grid(TOP, points)
    c = R * a + PENSION
    v, rules = JOY - 1 / c, {}
    for t in reversed(range(YEARS - 1)):
        w, slope = BETA * v, BETA * R / c**2
        low, high = np.zeros(points), np.full(points, TOP)
        for _ in range(BISECTIONS):
            m = (low + high) / 2
            dies = BASE[t] * (1 + m / SCALE) ** -THETA
            more = THETA * dies / (SCALE + m) * w > (1 - dies) * slope
            low, high = np.where(more, m, low), np.where(more, high, m)
        c, saved, later = ((1 - dies) * slope) ** -0.5, a, (1 - dies) * w
        # One who saves nothing spends less on both. Each smaller m has its c.
        less = np.linspace(0, m[0], points // 4, endpoint=False)
        dies = BASE[t] * (1 + less / SCALE) ** -THETA
        poorer = (THETA * dies / (SCALE + less) * w[0]) ** -0.5
        c, m, saved = np.r_[poorer, c], np.r_[less, m], np.r_[0 * less, saved]
        knots = (c + m + saved - PENSION) / R
        rules[t] = np.interp(ASSETS, knots, m)
        later = np.interp(a, knots, np.r_[(1 - dies) * w[0], later])
        c = np.minimum(np.interp(a, knots, c), R * a + PENSION)
        v = JOY - 1 / c + later
    return np.concatenate([rules[t] for t in AGES])
