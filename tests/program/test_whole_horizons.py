"""All periods at once against backward induction, and the method for power utility."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.power_utility.maximiser import PowerUtility
from faithful_sa.program.solve import finite_horizon
from faithful_sa.program.solve.ageing import start_by_age

INCOME = fsa.Markov([0.5, 1.5], [[0.8, 0.2], [0.2, 0.8]])
AGES = 9
pytestmark = pytest.mark.filterwarnings("ignore::faithful_sa.GridWarning")


def life(**changes):
    declared = {
        "states": {"a": fsa.log_grid(0, 20, 24), "z": INCOME},
        "choices": {"s": fsa.Interval(0.0, lambda cash: cash)},
        "derived": {
            "cash": lambda a, z, t, R: R * a + z * (1 - 0.08 * t),
            "c": lambda cash, s: cash - s,
        },
        "parameters": {"R": 1.04, "crra": 2.0},
        "reward": lambda c, crra: c ** (1 - crra) / (1 - crra),
        "transitions": {"a": lambda s: s},
        "beta": 0.95,
        "horizon": AGES,
    }
    return fsa.Program(**declared | changes)


RISKY = {
    "noise": {"luck": ([0.8, 1.3], [0.5, 0.5])},
    "transitions": {"a": lambda s, luck: s * luck},
}
LIVES = {
    "power": {"terminal": lambda a: -2 / (1 + a), "ends": lambda t: 0.01 * t},
    "noise": RISKY,
    "recursive": {"reward": lambda c: c, "preferences": fsa.EpsteinZin(risk_aversion=5, eis=0.5)},
}


@pytest.mark.parametrize("name", LIVES)
def test_it_is_the_solution_of_backward_induction(name, monkeypatch):
    model = life(**LIVES[name])
    together = fsa.solve(model)
    assert "The solver's error is estimated" in together.message
    monkeypatch.setattr(finite_horizon, "all_at_once", lambda *_: None)
    backward = fsa.solve(model)
    assert "It is solved backward" in backward.message
    np.testing.assert_allclose(together.v, backward.v, rtol=1e-8)
    np.testing.assert_allclose(model.policy(together)["c"], model.policy(backward)["c"], rtol=1e-6)


@pytest.mark.parametrize(("name", "parameter"), [("power", "crra"), ("recursive", "R")])
def test_its_gradient_is_the_difference_of_two_solutions(name, parameter):
    model = life(**LIVES[name])
    level = model.as_declaration().parameters[parameter]

    def totals(x, start=None):
        best = fsa.solve(other := model.given(**{parameter: x}), start=start)
        return torch.stack([best.v.sum(), other.policy(best)["c"].sum()]), best

    found, best = totals(x := level.clone().requires_grad_())
    slopes = [torch.autograd.grad(total, x, retain_graph=True)[0].item() for total in found]
    up, down = (totals(level + step, best)[0] for step in (1e-5, -1e-5))
    assert slopes == pytest.approx(((up - down) / 2e-5).tolist(), rel=1e-4)


def test_age_as_a_state_gives_the_same_solution():
    """The age lies between the other states, so that its axis is neither first nor last."""
    by_period = fsa.solve(life(**RISKY))
    model = life(
        states={"a": fsa.log_grid(0, 20, 24), "t": range(AGES), "z": INCOME},
        noise=RISKY["noise"],
        transitions=RISKY["transitions"] | {"t": lambda t: (t + 1).clamp(max=AGES - 1)},
        ends=lambda t: t == AGES - 1,
        horizon=None,
    )
    with torch.no_grad():
        start, _ = start_by_age(Spline(model.as_declaration()))
    best = fsa.solve(model)
    np.testing.assert_allclose(best.v.movedim(1, 0), by_period.v, rtol=1e-6)
    np.testing.assert_allclose(start, best.w.view(-1), rtol=1e-6)


def test_a_cake_is_eaten_as_in_the_closed_form():
    """There is no income, so the value is −∞ at the grid's bottom. The choice is a share."""
    model = life(
        states={"a": fsa.log_grid(0, 20, 24)},
        choices={"share": fsa.Interval(0.0, 1.0)},
        derived={"c": lambda a, share: share * a},
        reward=lambda c: c.log(),
        transitions={"a": lambda a, c: a - c},
    )
    best = fsa.solve(model)
    assert "endogenous grid method" in best.message
    shares = model.policy(best, at={"t": np.arange(AGES), "a": 3.3})["share"]
    assert shares.tolist() == pytest.approx(0.05 / (1 - 0.95 ** np.arange(AGES, 0, -1)), rel=1e-9)


@pytest.mark.parametrize(
    "reward",
    [
        lambda c, s: -1 / c - 0.01 * (s > 0),
        lambda c, s, t: -1 / c + 0.05 * ((s - 2).abs() < 0.3) * (t == 1),
        lambda c, a: -1 / c * (1 + 0.1 * (a < 0.1)),
        lambda c: -1 / c + 1e-4 * c,
    ],
    ids=["fee", "bonus at one age", "test of means", "nearly a power"],
)
def test_a_reward_that_is_not_quite_a_power_gets_another_method(reward):
    method = PowerUtility(Spline(life(reward=reward).as_declaration()))
    with pytest.raises(NotApplicable, match="no power or logarithm"):
        method.require_applicable()


def test_another_state_may_lie_between_its_points():
    """A pension follows from a state that no choice moves. Nothing is saved in the last period."""
    model = life(
        states={"a": fsa.log_grid(0, 20, 24), "b": np.linspace(1, 2, 3)},
        derived={"cash": lambda a, b: a + b, "c": lambda cash, s: cash - s},
        transitions={"a": lambda s: s, "b": lambda b: b},
        beta=1.0,
        horizon=2,
    )
    best = fsa.solve(model)
    assert "endogenous grid method" in best.message
    saved = model.policy(best, at={"a": 4.0, "b": [1.0, 1.2]})["s"]
    assert saved[0] == pytest.approx(2.0)
    assert saved[1] == pytest.approx(2.0, abs=0.03)  # w is linear between the points of b
