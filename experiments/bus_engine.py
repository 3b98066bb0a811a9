"""Recover a bus company's costs from its engine replacements, after Rust (1987).

Each month the manager keeps an engine, at a cost that rises with its mileage, or replaces it.
The likelihood of the observed choices is differentiated through `solve`.
"""

import numpy as np
import torch
from torch import Tensor

import faithful_sa as fsa

STATES, BETA = 90, 0.9999
MILEAGE_STEPS = (0.35, 0.64, 0.01)  # the chance of moving up 0, 1 or 2 states in a month
TRUE_COSTS = torch.tensor([10.0, 2.5], dtype=torch.float64)  # replacement, and upkeep × 1000


def transitions() -> np.ndarray:
    P, mileage = np.zeros((STATES, 2, STATES)), np.arange(STATES)
    for step, chance in enumerate(MILEAGE_STEPS):
        P[mileage, 0, np.minimum(mileage + step, STATES - 1)] += chance
    P[:, 1] = P[0, 0]
    return P


def choice_probabilities(costs: Tensor) -> Tensor:
    upkeep = 0.001 * costs[1] * torch.arange(STATES)
    rewards = -torch.stack([upkeep, costs[0].expand(STATES)], dim=1)
    model = fsa.models.MDP(
        rewards=rewards, transitions=transitions(), beta=BETA, taste_shock_scale=1
    )
    return model.choice_probabilities(fsa.solve(model).w)


def simulate(buses: int, months: int, seed: int) -> Tensor:
    """How often each choice was made in each state."""
    rng, replace = np.random.default_rng(seed), choice_probabilities(TRUE_COSTS)[:, 1].numpy()
    kernel = fsa.DenseKernel(transitions().reshape(-1, STATES))
    counts, mileage = np.zeros((STATES, 2)), np.zeros(buses, int)
    for _ in range(months):
        choice = (rng.random(buses) < replace[mileage]).astype(int)
        np.add.at(counts, (mileage, choice), 1)
        mileage = kernel.sample(2 * mileage + choice, rng).numpy()
    return torch.from_numpy(counts)


def estimate(counts: Tensor) -> tuple[Tensor, Tensor]:
    """The costs of maximum likelihood, and their standard errors."""

    def loss(costs: Tensor) -> Tensor:
        return -(counts * choice_probabilities(costs).log()).sum()

    costs = torch.tensor([5.0, 1.0], dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([costs], max_iter=100, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimiser.zero_grad()
        value = loss(costs)
        value.backward()
        return value

    optimiser.step(closure)
    information = torch.autograd.functional.hessian(loss, costs.detach())
    return costs.detach(), information.inverse().diag().sqrt()


if __name__ == "__main__":
    found, errors = estimate(simulate(buses=1000, months=120, seed=0))
    for row in zip(("replacement", "upkeep"), TRUE_COSTS, found, errors, strict=True):
        print("{:12} true {:5.2f}   estimate {:6.3f}   standard error {:.3f}".format(*row))
