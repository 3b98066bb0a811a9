"""Ben-Porath's (1967) human capital, as in Huggett, Ventura and Yaron (2006).

A worker earns h(1 − study) for 39 years, and h′ = (1 − δ)h + A(h · study)^α. She maximises the
present value of her earnings, so the reward is linear. The young with little capital only study.
"""

import numpy as np

import faithful_sa as fsa

YEARS, R, KEPT, ABILITY, ALPHA = 39, 1.04, 1 - 0.0114, 0.1, 0.7
LOW, TOP = 0.2, 12.0
POINTS, CHOICE = 60, "study"
AGES, CAPITAL = np.arange(0, 36, 5), np.geomspace(0.3, 4, 20)
AT = {"t": AGES.repeat(len(CAPITAL)), "h": np.tile(CAPITAL, len(AGES)), "a": 30.0}


def _grown(h, study):
    return KEPT * h + ABILITY * (h * study) ** ALPHA


def _declared(points: int, **changes: object) -> fsa.Program:
    declared = {
        "states": {"h": np.geomspace(LOW, TOP, points)},
        "choices": {"study": fsa.Interval(0.0, 1.0)},
        "reward": lambda h, study: h * (1 - study),
        "transitions": {"h": _grown},
    }
    return fsa.Program(**declared | changes, beta=1 / R, horizon=YEARS)


def new_capital(points: int) -> fsa.Program:
    return _declared(
        points,
        choices={"learned": fsa.Interval(0.0, lambda h: ABILITY * h**ALPHA)},
        derived={"study": lambda h, learned: (learned / ABILITY) ** (1 / ALPHA) / h},
        transitions={"h": lambda h, learned: KEPT * h + learned},
    )


def with_assets(points: int) -> fsa.Program:
    """One who is too rich ever to want a loan studies just as much, by Fisher's separation."""
    return _declared(
        points,
        states={"h": np.geomspace(LOW, TOP, points // 2), "a": fsa.log_grid(0, 100, points // 3)},
        choices={"study": fsa.Interval(0.0, 1.0), "c": fsa.Interval(0.0, lambda cash: cash)},
        derived={"cash": lambda a, h, study: R * a + h * (1 - study)},
        reward=lambda c: -1 / c,
        transitions={"h": _grown, "a": lambda cash, c: cash - c},
    )


SPELLINGS = {"time in study": _declared, "new capital": new_capital, "with assets": with_assets}


def by_hand(points: int) -> np.ndarray:
    """The closed form, which needs no grid. A unit of capital is worth its discounted rents."""
    worth = (1 - (KEPT / R) ** (YEARS - 1 - AT["t"])) / (R - KEPT)
    return np.minimum((ALPHA * ABILITY * worth) ** (1 / (1 - ALPHA)) / AT["h"], 1)
