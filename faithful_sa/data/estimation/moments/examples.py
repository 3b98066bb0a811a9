"""A small model for the method of moments, which the train command and the experiments use.

A household has log utility and income exp(risk · z), where z is a persistent shock. It earns 2% on
its wealth, and chooses its savings from a grid, with small taste shocks. The model is an `MDP`,
which is the quickest kind to solve thousands of times.
"""

import torch
from torch import Tensor

from faithful_sa.core.inputs import Array, as_count
from faithful_sa.markov.discretise import rouwenhorst
from faithful_sa.models.mdp import MDP
from faithful_sa.solvers.exact.solve import solve


def households(patience: Array, risk: Array, points: int = 16) -> tuple[dict[str, Tensor], Tensor]:
    """Return four statistics of each state (wealth, z), and the states' long-run shares."""
    grid = torch.linspace(0, 7.5, as_count(points, "points", 2), dtype=torch.float64)
    z, P = map(torch.as_tensor, rouwenhorst(3, rho=0.8, nu=0.6))
    wealth, income = grid.repeat_interleave(len(z)), (risk * z).exp().repeat(len(grid))
    c = (1.02 * wealth + income)[:, None] - grid
    # From a state and the savings to the next state, whose wealth is those savings.
    moves = torch.einsum("st,zy->zsty", torch.eye(len(grid), dtype=torch.float64), P)
    moves = moves.flatten(2).repeat(len(grid), 1, 1)
    model = MDP(
        rewards=torch.where(c > 0, c.abs().log(), -torch.inf),
        transitions=moves,
        beta=patience,
        taste_shock_scale=0.05,
    )
    chain = torch.einsum("xs,xsy->xy", model.choice_probabilities(solve(model).w), moves)
    # Shares that are stationary and sum to 1 solve ψ(I − chain + 11ᵀ) = 1ᵀ.
    system = torch.eye(len(chain), dtype=torch.float64) - chain + 1
    shares = torch.linalg.solve(system.T, torch.ones_like(wealth))
    statistics = {
        "wealth": wealth,
        "wealth_squared": wealth**2,
        "wealth_times_income": wealth * income,
        "income_squared": income**2,
    }
    return statistics, shares


def household_moments(patience: Array, risk: Array, points: int = 16) -> dict[str, Tensor]:
    """Return the long-run mean of each statistic."""
    statistics, shares = households(patience, risk, points)
    return {name: shares @ values for name, values in statistics.items()}
