"""Random households with a continuous choice, against brute force on a fine grid."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.program.safety.households import BUDGETS, TOP, Household

QUICK = (1, 5, 6, 135)
# In the last, a fee changes the best choice only between two points of the grid.
SEEDS = (*range(30), 135)


@pytest.mark.parametrize(
    "seed", [pytest.param(k, marks=[] if k in QUICK else pytest.mark.slow) for k in SEEDS]
)
def test_a_random_household_matches_brute_force(seed):
    household = Household.random(seed)
    model = fsa.Program(**household.declared(choice="sc"[seed // len(BUDGETS) % 2]))
    best = fsa.solve(model)
    policy = {name: x / household.unit for name, x in model.policy(best).items()}
    fine, v, c = household.brute_force()
    grid, (_, P) = household.grid().numpy(), household.income()
    inner = grid < TOP / 2  # the two solvers treat the top of the grid differently

    def read(table, at):
        rows = zip(table, np.broadcast_to(at, best.v.shape), strict=True)
        return np.stack([np.interp(x, fine, row) for row, x in rows])

    # Marginal utility is near 1, so these errors are about shares of consumption.
    per_period = (1 - household.beta) * (best.v.numpy() - read(v, grid))
    assert np.abs(per_period)[:, inner].max() < 3e-4, household
    # Brute force rounds each choice to its own grid, which alone leaves about 1e-3.
    assert np.abs(policy["c"].numpy() / read(c, grid) - 1)[:, inner].mean() < 4e-3, household
    # Each choice is nearly the best by the true value. One that pays a needless fee is not.
    later = household.beta * torch.from_numpy(read(P.numpy() @ v, policy["s"]))
    loss = read(v, grid) - (household.reward(policy["c"], policy["s"]) + later).numpy()
    assert loss[:, inner].max() < 1e-3, household
