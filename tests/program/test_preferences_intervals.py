"""Recursive preferences with choices from an `Interval`."""

import numpy as np
import pytest
import scipy.optimize
import torch

import faithful_sa as fsa
from tests.program.recursive import ez, saver

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:The chosen policy (reaches the top of|falls below) the grid of x"
)
RETURNS = np.array([0.85, 1.25])


def investor(gamma, psi, **changes):
    """Wealth is all there is, so v and consumption are linear in it."""
    declared = {
        "states": {"x": 0.1 + fsa.log_grid(0, 50, 16)},
        "choices": {"c": fsa.Interval(0.0, lambda x: x), "share": fsa.Interval(0.0, 1.0)},
        "noise": {"R": (RETURNS, [0.5, 0.5])},
        "reward": lambda c: c,
        "transitions": {"x": lambda x, c, share, R: (x - c) * (1.02 + share * (R - 1.02))},
        "beta": 0.9,
        "preferences": ez(gamma, psi),
    }
    return fsa.Program(**declared | changes)


def best_return(gamma):
    def loss(share):
        return -(np.mean((1.02 + share * (RETURNS - 1.02)) ** (1 - gamma)) ** (1 / (1 - gamma)))

    found = scipy.optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-10})
    return found.x, -found.fun


@pytest.mark.parametrize(("gamma", "psi"), [(5, 1.5), (60, 0.3), (2, 1)])
def test_a_portfolio_in_closed_form(gamma, psi):
    best = fsa.solve(model := investor(gamma, psi))
    (share, R), policy = best_return(gamma), model.policy(best)
    x, rate = model.as_declaration().values["x"], 1 - 0.9**psi * R ** (psi - 1)
    np.testing.assert_allclose(policy["c"] / x, rate, rtol=1e-5)
    np.testing.assert_allclose(policy["share"], share, atol=1e-4)
    worth = 0.1 * (0.9 * R) ** 9 if psi == 1 else (0.1**psi / rate) ** (1 / (psi - 1))
    np.testing.assert_allclose(best.v / x, worth, rtol=1e-7)
    if gamma < 10:
        assert model.euler_errors(best).max() < 1e-4


def test_two_periods_in_closed_form():
    model = investor(
        5, 1.5, horizon=2, choices={"c": fsa.Interval(0.0, lambda x: x), "share": [1.0]}
    )
    best, x = fsa.solve(model), model.as_declaration().values["x"]
    R = np.mean(RETURNS**-4) ** -0.25
    np.testing.assert_allclose(best.v[1], x, rtol=1e-9)
    np.testing.assert_allclose(model.policy(best)["c"][0] / x, 1 / (1 + 9**1.5 * R**0.5), rtol=1e-5)


def household(preferences, unit=1.0, **changes):
    declared = {
        "states": {
            "z": fsa.Markov(*fsa.rouwenhorst(3, rho=0.9, nu=0.1)),
            "a": unit * fsa.log_grid(0, 20, 30),
        },
        "choices": {"s": fsa.Interval(0.0, lambda a, z: 1.01 * a + unit * z.exp())},
        "feasible": None,
        "beta": 0.9,
    }
    return saver(preferences, unit=unit, **declared | changes)


@pytest.mark.parametrize("how", [{}, {"horizon": 4, "terminal": lambda a: 1 + a}])
def test_expected_utility_is_a_special_case(how):
    shocks = {"shocks": {"e": ([0.0, 0.3], [0.5, 0.5])}}
    ours = household(ez(2, 0.5), reward=lambda c, e: c + e, **shocks, **how)
    how = how and how | {"terminal": lambda a: -10 / (1 + a)}
    usual = household(None, reward=lambda c, e: -1 / (c + e), **shocks, **how)
    one, other = fsa.solve(ours), fsa.solve(usual)
    torch.testing.assert_close(one.v, -10 / other.v, rtol=2e-3, atol=0)
    torch.testing.assert_close(ours.policy(one)["c"], usual.policy(other)["c"], rtol=2e-2, atol=0)


@pytest.mark.parametrize("own", [ez(10, 1.5), ez(100, 0.5), fsa.RiskSensitive(theta=5)])
def test_a_fine_list_of_choices_agrees(own):
    ending = {"ends": lambda z: 0.02 * (z < 0)} if isinstance(own, fsa.RiskSensitive) else {}
    best = fsa.solve(model := household(own, **ending))
    listed = saver(own, 401, beta=0.9, **ending)
    fine, a = fsa.solve(listed).v, model.as_declaration().values["a"]
    for ours, theirs in zip(best.v, fine, strict=True):
        expected = np.interp(a[a < 3], np.linspace(0, 5, 401), theirs)
        np.testing.assert_allclose(ours[a < 3], expected, atol=1e-3 * fine.abs().max())
    assert model.euler_errors(best).nanmean() < 0.02


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_the_unit_of_consumption_does_not_matter(unit):
    usual, other = (fsa.solve(household(ez(10, 0.5), x)).v for x in (1.0, unit))
    torch.testing.assert_close(other / unit, usual, rtol=1e-7, atol=0)


@pytest.mark.parametrize(
    ("gamma", "psi", "beta"), [(38, 1.5, 0.94), (33, 1.5, 0.96), (33, 2, 0.974)]
)
def test_a_slow_start_does_not_send_a_smooth_household_to_the_search(gamma, psi, beta):
    best = fsa.solve(household(ez(gamma, psi), beta=beta))
    assert "The choices are by the first-order conditions" in best.message


@pytest.mark.slow
def test_mean_assets_have_their_gradient():
    own = ez(lambda gamma: gamma, lambda psi: psi)
    model = household(own, parameters={"gamma": 20.0, "psi": 1.0}, beta=0.95)

    def assets(**numbers):
        return (own := model.given(**numbers)).means(fsa.solve(own))["a"]

    leaves = torch.tensor([20.0, 1.0], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(assets(gamma=leaves[0], psi=leaves[1]), leaves)
    by_gamma, by_psi = (
        (assets(**{name: x + 1e-4}) - assets(**{name: x - 1e-4})).item() / 2e-4
        for name, x in (("gamma", 20), ("psi", 1))
    )
    assert slopes.tolist() == pytest.approx([by_gamma, by_psi], rel=1e-2)


def test_the_oracle_is_unbiased():
    oracle, rng = household(ez(10, 1.5)).oracle(), np.random.default_rng(0)
    draws = oracle.apply(oracle.draw(rng, 300), y := 0.99 * oracle.start)
    assert ((draws.mean(0) - oracle.exact(y)).abs() <= 4.5 * draws.std(0) / 300**0.5 + 1e-6).all()


@pytest.mark.slow
def test_a_band_holds_the_value():
    states = {"z": fsa.Markov([-0.2, 0.2], [[0.8, 0.2], [0.2, 0.8]]), "a": fsa.log_grid(0, 9, 8)}
    best = fsa.solve(model := household(ez(10, 1.5), states=states, beta=0.7))
    run = fsa.approximate(model.oracle(batch=32), steps=60, confidence=0.99, simultaneous=True)
    assert ((run.lower <= best.v) & (best.v <= run.upper) & (run.upper - run.lower < 0.06)).all()


@pytest.mark.slow
def test_growth_that_leaves_no_value_gives_no_number():
    with pytest.raises(fsa.ConvergenceError, match="no finite value"):
        fsa.solve(household(ez(5, 0.5, growth=0.8)))


def test_consumption_must_be_positive_inside_an_interval():
    with pytest.raises(ValueError, match=r"reward is -.* at z = .*must be positive"):
        fsa.solve(household(ez(5, 2), choices={"s": fsa.Interval(0.0, 20.0)}))
