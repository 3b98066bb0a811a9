"""Workers and entrepreneurs under a collateral constraint, after Buera and Shin (2013).

A person earns the wage, or runs a firm with a profit of zk^α − (r + δ)k, where k ≤ λa. The able
save to start a firm, so the value is not concave, and the loop must search a list of savings.
"""

import numpy as np
import torch

import faithful_sa as fsa
from experiments.calibrations import asset_grid

RATE, RENT, ALPHA, LEVERAGE, WAGE, BETA, TOP = 0.02, 0.08, 0.55, 1.5, 1.0, 0.904, 150.0
Z = np.array([0.3, 0.55, 0.7, 0.85])
P = 0.894 * np.eye(4) + 0.106 * np.array([0.7, 0.15, 0.1, 0.05])
POINTS, CHOICE = 300, "c"
ASSETS = np.geomspace(0.05, 60, 40)
AT = {"z": Z.repeat(len(ASSETS)), "a": np.tile(ASSETS, len(Z))}
SWEEPS = 40  # of Howard's improvement, between two searches


def _best_income(z: torch.Tensor, a: torch.Tensor) -> torch.Tensor:
    k = torch.minimum(LEVERAGE * a, (ALPHA * z / RENT) ** (1 / (1 - ALPHA)))
    return (z * k**ALPHA - RENT * k).clamp(min=WAGE)


def _declared(points: int, income=_best_income, **choices: object) -> fsa.Program:
    return fsa.Program(
        states={"z": fsa.Markov(Z, P), "a": asset_grid(TOP, points)},
        choices=choices | {"c": fsa.Interval(0.0, lambda cash: cash)},
        derived={"income": income, "cash": lambda a, income: (1 + RATE) * a + income},
        reward=lambda c: -2 / c.sqrt(),
        transitions={"a": lambda cash, c: cash - c},
        beta=BETA,
    )


def all_chosen(points: int) -> fsa.Program:
    def income(z, firm, k):
        return torch.where(firm == 1, z * k**ALPHA - RENT * k, WAGE)

    return _declared(points, income, firm=[0, 1], k=fsa.Interval(0.0, lambda a: LEVERAGE * a))


SPELLINGS = {"income solved for": _declared, "occupation and capital chosen": all_chosen}


def by_hand(points: int) -> np.ndarray:
    """Optimistic policy iteration, with savings on the grid's own points."""
    a = asset_grid(TOP, points)

    def cash(assets: np.ndarray) -> np.ndarray:
        return (1 + RATE) * assets + _best_income(
            torch.tensor(Z)[:, None], torch.tensor(assets)
        ).numpy()

    def rewards(assets: np.ndarray) -> np.ndarray:
        return -2 / np.sqrt(np.maximum(cash(assets)[..., None] - a, 1e-30))

    u, v, before = rewards(a), np.zeros((len(Z), points)), 1
    while np.abs(v - before).max() > 1e-8:
        before, saved = v, (u + BETA * (P @ v)[:, None]).argmax(-1)
        reward = np.take_along_axis(u, saved[..., None], -1)[..., 0]
        for _ in range(SWEEPS):
            v = reward + BETA * np.take_along_axis(P @ v, saved, 1)
    saved = (rewards(ASSETS) + BETA * (P @ v)[:, None]).argmax(-1)
    return (cash(ASSETS) - a[saved]).ravel()
