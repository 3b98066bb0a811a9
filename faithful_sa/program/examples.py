"""Declared models for the train command and the experiments."""

import torch
from torch import Tensor

from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.markov.discretise import rouwenhorst, tauchen
from faithful_sa.program.preferences import EpsteinZin
from faithful_sa.program.program import Program
from faithful_sa.program.variables import Markov


def savings(
    *,
    points: int = 150,
    incomes: int = 100,
    gross_rate: float = 1.01,
    most_wealth: float = 5.0,
    beta: float = 0.98,
) -> Program:
    """A household with utility −1/c and income exp(z), after Sargent and Stachurski."""
    R, top = as_real(gross_rate, "gross_rate", 0), as_real(most_wealth, "most_wealth", 0.01)
    grid = torch.linspace(0.01, top, as_count(points, "points", 2), dtype=torch.float64)
    return Program(
        states={"wealth": grid, "z": Markov(*tauchen(incomes, rho=0.9, nu=0.1))},
        choices={"savings": grid},
        reward=lambda wealth, z, savings: -1 / (R * wealth + z.exp() - savings),
        feasible=lambda wealth, z, savings: savings < R * wealth + z.exp(),
        transitions={"wealth": lambda savings: savings},
        beta=beta,
    )


def entry(*, shocks: int = 20, points: int = 15, cost: float = 1.0, beta: float = 0.95) -> Program:
    """When to enter a market with persistent demand z, and a passing shock to each product."""
    count, cost = as_count(shocks, "shocks"), as_real(cost, "cost")

    def reward(z: Tensor, xi: Tensor, enter: Tensor) -> Tensor:
        return enter * (z.exp() * xi.mean(-1) - cost)

    return Program(
        states={"z": Markov(*tauchen(points, rho=0.9, nu=0.15))},
        shocks={"xi": torch.distributions.LogNormal(torch.zeros(count, dtype=torch.float64), 0.5)},
        choices={"enter": [0, 1]},
        reward=reward,
        ends=lambda enter: enter == 1,
        beta=beta,
    )


def recursive_savings(
    *,
    points: int = 26,
    incomes: int = 3,
    risk_aversion: float = 10.0,
    eis: float = 1.5,
    beta: float = 0.95,
) -> Program:
    """A household with Epstein–Zin preferences and income exp(z), which may save up to 5."""
    grid = torch.linspace(0, 5, as_count(points, "points", 2), dtype=torch.float64)
    return Program(
        states={"wealth": grid, "z": Markov(*rouwenhorst(incomes, rho=0.9, nu=0.1))},
        choices={"savings": grid},
        derived={"c": lambda wealth, z, savings: 1.01 * wealth + z.exp() - savings},
        parameters={"risk_aversion": risk_aversion, "eis": eis},
        reward=lambda c: c,
        feasible=lambda c, savings: (c > 0) & (savings <= 5),
        transitions={"wealth": lambda savings: savings},
        beta=beta,
        preferences=EpsteinZin(
            risk_aversion=lambda risk_aversion: risk_aversion, eis=lambda eis: eis
        ),
    )
