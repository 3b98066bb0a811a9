"""Households with several continuous choices, against plain loops that know their equations."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments import households
from experiments.calibrations import TwoAssets
from tests.program.safety.households import TOP, Household


def with_hours(household, choice):
    """The same household, which also chooses its hours n at a cost of n²/2."""
    declared, unit = household.declared(choice), household.unit
    return declared | {
        "choices": {"n": fsa.Interval(0.3, 2.0)} | declared["choices"],
        "derived": declared["derived"]
        | {"cash": lambda a, y, n: unit * household.cash(a / unit, y * n)},
        "reward": lambda c, s, n: household.reward(c / unit, s / unit) - n**2 / 2,
    }


def brute_force(household, points=400):
    """Return a fine grid and v on it. It tries each point as savings, at its best hours."""
    a = household.limit + (TOP - household.limit) * torch.linspace(0, 1, points).double() ** 2
    y, P = household.income()

    def reward(n):
        c = household.cash(a[:, None], y[:, None, None] * n) - a
        return (household.reward(c, a) - n**2 / 2).where(c > 1e-9, -1e9 * (1 - c))

    low, high = torch.full((3, points, points), 0.3).double(), torch.tensor(2.0).double()
    for _ in range(18):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        rises = reward(left) < reward(right)
        low, high = left.where(rises, low), high.where(rises, right)
    rewards = torch.stack([reward(low), reward(high)]).amax(0)
    v = torch.zeros(3, points, dtype=torch.float64)
    for _ in range(15):
        best = (rewards + household.beta * (P @ v)[:, None]).argmax(-1)
        earned = rewards.gather(-1, best[..., None])[..., 0]
        for _ in range(60):
            v = earned + household.beta * (P @ v).gather(1, best)
    return a.numpy(), v.numpy()


@pytest.mark.parametrize(
    ("seed", "choice"), [(6, "c"), pytest.param(12, "s", marks=pytest.mark.slow)]
)
def test_a_random_household_with_hours_matches_brute_force(seed, choice):
    household = Household.random(seed)
    best = fsa.solve(fsa.Program(**with_hours(household, choice)))
    (fine, v), grid = brute_force(household), household.grid().numpy()
    truth = np.stack([np.interp(grid, fine, row) for row in v])
    assert "by the first-order conditions" in best.message
    assert (1 - household.beta) * np.abs(best.v.numpy() - truth)[:, grid < TOP / 2].max() < 3e-4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::faithful_sa.GridWarning")
def test_two_assets_meet_the_euler_equation_of_the_liquid_one():
    model = households.two_assets(14, 24)
    best, y = fsa.solve(model), torch.tensor(TwoAssets.income)
    now = model.policy(
        best, at={"y": y[1], "b": torch.linspace(2, 10, 5)[:, None], "a": [3.0, 20.0]}
    )
    then = model.policy(best, at={"y": y[:, None, None], "b": now["s"], "a": now["kept"]})["c"]
    marginal = torch.tensordot(torch.tensor(TwoAssets.P[1]), then**-2, 1)
    ratio = TwoAssets.patience * (1 + TwoAssets.liquid_rate) * marginal * now["c"] ** 2
    assert (now["s"] > 0).all()
    assert (ratio - 1).abs().max() < 0.01


@pytest.mark.filterwarnings("ignore::faithful_sa.GridWarning")
def test_the_top_of_the_grid_hardly_matters_under_a_high_risk_aversion():
    """Paths that leave the grid weigh much, so the slope must go on falling at the right power."""

    def share(top):
        model = fsa.Program(
            states={"m": fsa.log_grid(0.5, top, 24)},
            choices={"c": fsa.Interval(0.0, lambda m: m), "share": fsa.Interval(0.0, 1.0)},
            noise={"risky": ([0.9, 1.26], [0.5, 0.5])},
            reward=lambda c: -(c**-9) / 9,
            transitions={"m": lambda m, c, share, risky: (m - c) * (1.02 + share * (risky - 1.02))},
            beta=0.95,
            horizon=6,
        )
        return model.policy(fsa.solve(model), at={"t": 0, "m": 30.0})["share"].item()

    # Without income, the share is that of one period's gamble.
    odds = (0.24 / 0.12) ** (1 / 10)
    assert share(30) == pytest.approx(1.02 * (odds - 1) / (0.24 + 0.12 * odds), rel=2e-3)
