"""Declared models for the train command and the experiments."""

import torch
from torch import Tensor

from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.markov.discretise import rouwenhorst, tauchen
from faithful_sa.program.preferences import EpsteinZin
from faithful_sa.program.program import Program
from faithful_sa.program.variables import Continuous, Interval, Markov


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


def countries(*, count: int = 10, irreversible: bool = False, beta: float = 0.99) -> Program:
    """A planner invests in many countries, after Brumm and Scheidegger (2017). It needs `fit`.

    Each country has capital k and log productivity z. All share consumption equally, with utility
    −1/c. Without shocks, capital rests at k = 1.
    """
    count, beta = as_count(count, "count"), as_real(beta, "beta", 0, 1)
    share, depreciation, adjustment_cost = 0.36, 0.01, 0.25
    productivity = (1 / beta - 1 + depreciation) / share

    def consumption(k: Tensor, cash: Tensor, kept: Tensor) -> Tensor:
        return (cash - kept - adjustment_cost * (kept - k) ** 2 / k).mean(-1)

    least = (lambda k: (1 - depreciation) * k) if irreversible else 0.0
    return Program(
        states={"k": Continuous(count), "z": Continuous(count)},
        choices={"kept": Interval(least, lambda k: 2 * k, size=count)},
        # The last shock is the world's, and the others are each country's own.
        noise={"e": torch.distributions.Normal(torch.zeros(count + 1, dtype=torch.float64), 1.0)},
        derived={
            "cash": lambda k, z: productivity * z.exp() * k**share + (1 - depreciation) * k,
            "c": consumption,
        },
        reward=lambda c: -1 / c,
        feasible=lambda c: c > 0,
        transitions={
            "k": lambda kept: kept,
            "z": lambda z, e: 0.95 * z + 0.01 * (e[..., :-1] + e[..., -1:]),
        },
        beta=beta,
    )
