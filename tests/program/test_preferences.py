"""Recursive preferences with finite choices: values, bounds, gradients and refusals."""

import math

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.program.expectation import summed
from tests.program.recursive import everything, everything_by_hand, ez, saver, saver_image

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("preferences", "ends"),
    [
        (ez(10, 1.5), [0.82555395, 1.20787141]),
        (ez(10, 0.5), [0.81670187, 1.15946758]),
        (fsa.RiskSensitive(theta=2), [-5.58612440, 1.00181698]),
    ],
)
def test_the_reference_values(preferences, ends):
    best = fsa.solve(model := saver(preferences))
    assert best.v.flatten()[[0, -1]].tolist() == pytest.approx(ends, abs=6e-9)
    assert best.error_bound < 1e-11
    torch.testing.assert_close(model.encode(best.v), best.w, rtol=1e-12, atol=0)
    assert "certainty equivalent" in repr(model)


@pytest.mark.parametrize("kind", ["ez", "theta"])
@pytest.mark.parametrize(
    "how", [{}, {"scale": 0.05}, {"horizon": 3}, {"horizon": 3, "terminal": True}]
)
def test_a_model_with_everything(kind, how):
    best = fsa.solve(everything(kind, **how))
    np.testing.assert_allclose(best.v, everything_by_hand(kind, **how), rtol=1e-10)


@pytest.mark.parametrize(
    "numbers",
    [
        {"gamma": 100, "psi": 0.1, "unit": 1e-3},
        {"gamma": 100, "psi": 3, "unit": 1e6, "beta": 0.9995},
        {"gamma": 1, "psi": 1, "beta": 0.9995},
        {"gamma": 0, "psi": 0.02, "beta": 0.05},
        {"theta": 800, "unit": 1e3},
    ],
)
def test_extreme_numbers_solve_the_equation(numbers):
    own = (
        fsa.RiskSensitive(theta=800) if "theta" in numbers else ez(numbers["gamma"], numbers["psi"])
    )
    model = saver(own, 11, numbers.get("unit", 1.0), beta=numbers.get("beta", 0.95))
    best = fsa.solve(model)
    np.testing.assert_allclose(saver_image(best.v, **numbers).astype(float), best.v, rtol=1e-13)
    assert best.error_bound < 1e-9 * best.v.abs().min()


@pytest.mark.parametrize("solver", [fsa.Iteration(), fsa.Anderson(), fsa.Newton()])
def test_the_bound_holds_for_a_rough_answer(solver):
    model = saver(ez(10, 0.5), 11, 100.0, beta=0.8)
    exact = np.full((3, 11), 100.0)
    for _ in range(300):
        exact = saver_image(exact, 10, 0.5, beta=0.8, unit=100.0)
    rough = fsa.solve(model, solver, tol=1e-2)
    assert abs(rough.v.numpy() - exact).max() <= rough.error_bound <= 1e-2
    for best in (fsa.solve(model), fsa.solve(model, start=rough)):
        assert abs(best.v.numpy() - exact).max() <= best.error_bound < 1e-10


def test_float32_warns_and_keeps_its_bound():
    model = saver(ez(10, 1.5), 11)
    with pytest.warns(UserWarning, match="float32"):
        rough = fsa.solve(model, dtype=torch.float32)
    assert (rough.v - fsa.solve(model).v).abs().max() <= rough.error_bound < 1e-3


@pytest.mark.slow
def test_many_choices_and_products_without_a_matrix(monkeypatch):
    monkeypatch.setattr(summed, "_MOST_FORMED", 0)
    gamma = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)
    best = fsa.solve(saver(ez(gamma, 1.5), 600))
    (slope,) = torch.autograd.grad(best.v.mean(), gamma)
    moved = fsa.solve(saver(ez(30 + 1e-6, 1.5), 600), start=best)
    assert slope == pytest.approx((moved.v - best.v).mean().item() / 1e-6, rel=1e-4)
    v = best.v.detach()
    np.testing.assert_allclose(saver_image(v, 30, 1.5).astype(float), v, rtol=1e-12)


def test_equal_gamma_and_inverse_eis_are_expected_utility():
    best = fsa.solve(model := saver(ez(3, 1 / 3)))
    usual = fsa.solve(plain := saver(None, reward=lambda c: -(c**-2)))
    torch.testing.assert_close(best.v, (-0.05 * usual.v) ** -0.5)
    torch.testing.assert_close(model.distribution(best), plain.distribution(usual))
    torch.testing.assert_close(model.means(best), plain.means(usual))
    start = {"a": 1.0, "z": 0.0}
    paths = [
        m.simulate(x, start=start, periods=9, paths=5) for m, x in [(model, best), (plain, usual)]
    ]
    assert paths[0].c.equals(paths[1].c)
    between = {"a": torch.tensor([0.33, 2.71]), "z": 0.0}
    assert model.policy(best, at=between)["s"].equal(plain.policy(usual, at=between)["s"])
    assert model.table(best).s.equals(plain.table(usual).s)


def test_interpolation_is_no_risk():
    def value(gamma):
        between = {"a": lambda s: 0.93 * s + 0.01}
        states = {"z": fsa.Markov([0.0], [[1.0]]), "a": torch.linspace(0, 5, 11).double()}
        return fsa.solve(saver(ez(gamma, 1.5), 11, states=states, transitions=between)).v

    torch.testing.assert_close(value(0), value(100), rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("kind", "how", "at"),
    [
        ("ez", {}, {"risk": 4.0, "eis": 0.6}),
        ("ez", {}, {"risk": 1.0, "eis": 1.0}),
        ("ez", {"horizon": 3}, {"risk": 1 + 1e-11, "eis": 1 - 1e-11}),
        ("theta", {"scale": 0.1}, {"risk": 0.0}),
        ("theta", {"horizon": 3, "terminal": True}, {"risk": 900.0}),
    ],
)
def test_gradients_equal_differences(kind, how, at):
    model = everything(kind, **how)
    leaves = {n: torch.tensor(x, dtype=torch.float64, requires_grad=True) for n, x in at.items()}
    slopes = torch.autograd.grad(fsa.solve(model.given(**leaves)).v.mean(), [*leaves.values()])
    for (name, x), slope in zip(at.items(), slopes, strict=True):
        h = 1e-4 * max(x, 1)
        up, down = (fsa.solve(model.given(**at | {name: x + d})).v.mean() for d in (h, -h))
        assert slope == pytest.approx((up - down).item() / (2 * h), rel=1e-5)


def test_no_digit_is_lost_near_the_limits():
    at, near, far = (fsa.solve(saver(ez(1 + d, 1 + d), 11)).v for d in (0, 1e-10, 1e-6))
    torch.testing.assert_close(near, at + 1e-4 * (far - at), rtol=1e-13, atol=0)


def test_means_carry_the_gradient_of_risk_aversion():
    model = everything("ez", scale=0.05)

    def mean(risk):
        return (own := model.given(risk=risk)).means(fsa.solve(own))["x"]

    risk = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(mean(risk), risk)
    assert slope == pytest.approx((mean(4.001) - mean(3.999)).item() / 0.002, rel=1e-5)


@pytest.mark.slow
def test_theta_is_estimated():
    model = everything("theta", scale=0.3, risk=1.0)
    start = {"z": 0, "h": 0, "x": 1.0}
    panel = model.simulate(fsa.solve(model), start=start, periods=8, paths=4000)
    found = fsa.maximum_likelihood(model.given, panel, start={"risk": 0.3})
    assert abs(found.parameters["risk"] - 1) < 3 * found.standard_errors["risk"] < 1


def test_following_and_accuracy():
    best = fsa.solve(model := saver(ez(10, 1.5), 11))
    torch.testing.assert_close(fsa.solve(model.following(model.policy(best))).v, best.v)
    torch.testing.assert_close(model.action_values(best).amax(-1), best.v)
    error = (fsa.solve(saver(ez(10, 1.5), 201)).v[:, ::20] - best.v).abs().max()
    assert error / 3 < model.accuracy(best).loc["v", "max"] < 3 * error


def test_the_grids_edges_still_warn():
    with pytest.warns(UserWarning, match="top of the grid"):
        fsa.solve(saver(ez(10, 1.5), 11, beta=0.995, feasible=lambda c: c > 0))


@pytest.mark.parametrize("own", [ez(50, 0.5), fsa.RiskSensitive(theta=50)])
def test_states_and_shocks_that_cannot_occur_do_not_count(own):
    declared = {
        "states": {"x": range(4)},
        "shocks": {"e": ([1.0, 2.0], [0.5, 0.5])},
        "choices": {"k": [0, 1]},
        "reward": lambda x, e, k: 100 * (e + x - 0.9 * k),
        "transitions": {"x": lambda x, k: (x + k).clamp(max=3)},
        "beta": 0.9,
        "horizon": 4,
        "preferences": own,
    }
    whole = fsa.solve(fsa.Program(**declared)).v
    never = {"e": ([1.0, 2.0, -1e3], [0.5, 0.5, 0.0])}
    model = fsa.Program(**declared | {"shocks": never}, possible=lambda x, t: x <= t)
    v = fsa.solve(model).v[..., :2]
    assert v.isnan().sum() == 12
    torch.testing.assert_close(v, whole.where(~v.isnan(), math.nan), equal_nan=True)
    run = fsa.approximate(model.oracle(batch=8), steps=300, confidence=0.999)
    assert not ((v < run.lower[..., :2]) | (v > run.upper[..., :2])).any()


def tree(psi, growth, beta=0.95):
    own = ez(5, psi, growth=lambda n: growth * n)
    noise = {"n": ([0.9, 1.1], [0.5, 0.5])}
    return fsa.Program(noise=noise, reward=lambda: 1.0, beta=beta, preferences=own)


@pytest.mark.parametrize(("psi", "edge"), [(2, 0.95**-2), (0.5, 0.95)])
@pytest.mark.parametrize("solver", [None, fsa.Iteration()])
def test_growth_leaves_a_value_on_one_side_of_its_edge(psi, edge, solver):
    p, risk = 1 - 1 / psi, (0.5 * 0.9**-4 + 0.5 * 1.1**-4) ** -0.25
    inside, outside = (edge / risk * (1 + side * p * 1e-4) for side in (-1, 1))
    best = fsa.solve(tree(psi, inside))
    exact = (0.05 / (1 - 0.95 * (inside * risk) ** p)) ** (1 / p)
    assert abs(best.v.item() - exact) <= best.error_bound < 1e-7 * exact
    for growth in (edge / risk, outside):
        with pytest.raises(ValueError, match="no finite value"):
            fsa.solve(tree(psi, growth), solver)


def test_no_discounting_with_an_ending():
    def cost(theta):
        own = fsa.RiskSensitive(theta=theta)
        return fsa.Program(reward=lambda: -1.0, ends=lambda: 0.5, beta=1, preferences=own)

    exact = -math.log(0.5 * math.exp(0.5) / (1 - 0.5 * math.exp(0.5))) / 0.5
    assert fsa.solve(cost(0.5)).v.item() == pytest.approx(exact, rel=1e-12)
    with pytest.raises(ValueError, match="no finite value"):
        fsa.solve(cost(0.8))  # above log 2


def test_a_terminal_ruin_is_avoided():
    own = fsa.RiskSensitive(theta=1e-12)
    ours, usual = (
        fsa.solve(saver(x, 11, horizon=2, terminal=lambda a: a.log())) for x in (own, None)
    )
    torch.testing.assert_close(ours.v, usual.v)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ez(-1, 1), "risk_aversion must"),
        (lambda: ez(2, 0), "eis must"),
        (lambda: fsa.RiskSensitive(theta=math.nan), "theta must"),
        (lambda: saver("EpsteinZin"), "preferences must be"),
        (lambda: saver(ez(lambda z: z, 1)), "function of parameters alone"),
        (
            lambda: saver(ez(2, 2), feasible=None),
            r"reward is -0.0\d+ at z = -0.32\d+, a = 0, s = 0.8",
        ),
        (
            lambda: saver(ez(2, 2), reward=lambda a, c: c * a),
            "reward is 0 at z = .*a = 0.*positive",
        ),
        (lambda: saver(ez(2, 2), ends=lambda a: a > 4), "ends cannot go with EpsteinZin"),
        (lambda: saver(ez(2, 2), beta=1, horizon=2), r"beta is 1. .*\[0, 1\)"),
        (lambda: saver(ez(2, 2), beta=lambda z: 0.9 + z), r"beta is 1.22\d+ at z = 0.32"),
        (lambda: saver(ez(2, 2, growth=lambda z: z)), "growth is -0.32"),
        (lambda: saver(ez(2, 2), horizon=2, terminal=lambda a: a), "terminal is 0 at"),
        (lambda: saver(ez(2, 2), horizon=2, terminal=0), "terminal is 0"),
        (lambda: saver(fsa.RiskSensitive(theta=1), beta=1), "must be below 1"),
        (
            lambda: saver(ez(2, 2), noise={"n": ([1, 2], [0.5, 0.5])}, reward=lambda n: n),
            "noise 'n'",
        ),
        (
            lambda: saver(
                ez(2, 2, growth=lambda n: n), noise={"n": torch.distributions.Gamma(9, 9)}
            ),
            "continuous noise 'n'",
        ),
        (lambda: everything("ez").given(eis=-1.0), "eis must"),
        (lambda: fsa.fit(saver(ez(2, 2)), start={"z": 0, "a": 0}), "fit cannot take EpsteinZin"),
        (lambda: fsa.solve(saver(ez(2, 2)), start=0.0), "start is a certainty equivalent"),
    ],
)
def test_what_has_no_meaning_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        fsa.solve(make())


def test_a_value_too_small_to_compute_is_not_called_infinite():
    own = fsa.EpsteinZin(risk_aversion=20, eis=1, growth=0.7)
    with pytest.raises(ValueError, match="finite, but too small"):
        fsa.solve(fsa.Program(reward=lambda: 1.0, beta=0.9995, preferences=own))
