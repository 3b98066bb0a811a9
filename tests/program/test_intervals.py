"""Continuous choices, against closed forms, published values and a hand-written method."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments import by_hand, households
from experiments.households import PATIENCE, income_fluctuation
from faithful_sa.program.maximise import selection
from tests.coarse import coarse_grid

Z, P = (x.numpy() for x in households.income_process())
NATURAL = -0.89 * Z[0] / 0.01


def grid_of(model, name):
    return model.as_declaration().values[name].numpy()


def general(points, limit=0.0, unit=1.0, **options):
    """A second choice, of one value, rules the endogenous grid method out."""
    choices = {"s": fsa.Interval(unit * limit, lambda cash: cash), "idle": [0]}
    return income_fluctuation(points, limit=limit, unit=unit, choices=choices, **options)


def handwritten(a, beta, crra=1.0, unit=1.0):
    c = by_hand.consumption(Z, P, a, w=0.89 * unit, beta=beta, crra=crra)
    s = 1.01 * a + 0.89 * unit * Z[:, None] - c
    return c, (by_hand.long_run(P, a, s) * a).sum()


def test_the_income_fluctuation_problem_has_its_reference_values():
    model = income_fluctuation(500)
    best = fsa.solve(model)
    c = model.policy(best, at={"a": [0, 1, 10], "z": Z[[0, -1], None]})["c"]
    expected = [[0.230981, 0.381059, 0.796186], [1.676680, 1.704325, 1.932210]]
    np.testing.assert_allclose(c, expected, rtol=5e-5)
    assert model.means(best)["a"].item() == pytest.approx(3.142857, abs=2e-6)
    assert "endogenous grid method" in best.message
    assert "endogenous grid method is tried first" in repr(model)
    assert best.error_bound is None
    assert "at most" not in best.message


@pytest.mark.parametrize(
    ("beta", "options"),
    [
        (PATIENCE, {"consume": True}),
        (PATIENCE, {"crra": 0.5, "limit": -2.0}),
        (0.85, {"crra": 10.0, "unit": 5e4}),
        (0.96, {"crra": 3.0, "limit": NATURAL, "consume": True}),
    ],
)
def test_the_derived_method_is_the_handwritten_one(beta, options):
    model = income_fluctuation(60, **options).given(patience=beta)
    best, unit = fsa.solve(model), options.get("unit", 1.0)
    c, assets = handwritten(grid_of(model, "a"), beta, options.get("crra", 1.0), unit)
    assert "endogenous grid method" in best.message
    np.testing.assert_allclose(model.policy(best)["c"], c, rtol=2e-4, atol=1e-8 * unit)
    with warnings.catch_warnings(action="ignore", category=fsa.GridWarning):  # both are as coarse
        assert model.means(best)["a"].item() == pytest.approx(assets, rel=1e-4)


def on_even_grid(a, crra, beta):
    model = income_fluctuation(2, crra=crra, states={"z": fsa.Markov(Z, P), "a": a})
    return model.given(patience=beta)


def test_an_even_grid_takes_the_derived_method_too():
    model = on_even_grid(a := np.linspace(0, 200, 500), 3.0, 0.96)
    best = fsa.solve(model)
    assert "endogenous grid method" in best.message
    np.testing.assert_allclose(model.policy(best)["c"], handwritten(a, 0.96, 3.0)[0], rtol=1e-7)


def test_a_grid_that_is_too_coarse_for_the_policy_warns():
    model = on_even_grid(a := np.linspace(0, 200, 100), 1.0, 0.98)
    with pytest.warns(UserWarning, match="grid of a is too coarse near 0,"):
        best = fsa.solve(model)
    fine = fsa.log_grid(0, 200, 500).numpy()
    truth = np.interp(a, fine, handwritten(fine, 0.98)[0][0])
    assert np.abs(model.policy(best)["c"][0].numpy() / truth - 1).max() > 0.1


@pytest.mark.parametrize(
    ("beta", "options"),
    [(0.85, {"crra": 10.0, "unit": 5e4}), (0.96, {"crra": 2, "limit": NATURAL})],
)
def test_the_conditions_are_as_accurate_as_the_handwritten_method(beta, options):
    model = general(41, **options).given(patience=beta)
    best, unit = fsa.solve(model), options.get("unit", 1.0)
    fine = unit * fsa.log_grid(options.get("limit", 0), 200, 641).numpy()
    truth = handwritten(fine, beta, options["crra"], unit)[0][:, ::16]
    theirs = handwritten(fine[::16], beta, options["crra"], unit)[0]
    ours = model.policy(best)["c"].numpy()
    assert "by the first-order conditions, since there are several choices" in best.message
    assert np.abs(ours - truth).mean() < np.abs(theirs - truth).mean()


def test_log_growth_has_its_closed_form_and_an_error_of_second_order():
    errors = []
    for points in (15, 29):
        model = households.log_growth(points)
        best, y = fsa.solve(model), grid_of(model, "y")
        errors.append(np.abs(model.policy(best)["c"].numpy() - 0.616 * y).max())
    np.testing.assert_allclose(best.v, -27.028750 + np.log(y) / 0.616, atol=5e-5)
    assert errors[1] < min(errors[0] / 4, 1e-5)
    assert 1 / 3 < model.accuracy(best).loc["c", "max"] / errors[1] < 3
    torch.testing.assert_close(model.T(best.w), best.w, rtol=1e-7, atol=0)


def test_the_buffer_stock_has_its_reference_values():
    best = fsa.solve(model := households.buffer_stock(48))
    c = model.policy(best, at={"m": [0.5, 1, 2, 5, 10]})["c"]
    np.testing.assert_allclose(c, [0.5, 0.865706, 1.098747, 1.374326, 1.692070], atol=2e-5)
    assert "first-order conditions" in best.message


@pytest.mark.parametrize(("crra", "beta", "unit"), [(0.5, 0.95, 1.0), (10.0, 0.7, 5e4)])
def test_with_noise_the_derived_method_is_as_accurate_as_the_handwritten_one(crra, beta, unit):
    returns, incomes = np.array([0.95, 1.02, 1.09, 1.02]), unit * np.array([1.0, 1.4, 0.8, 0.3])
    chances = np.array([0.3, 0.3, 0.35, 0.05])
    model = fsa.Program(
        states={"m": unit * fsa.log_grid(0.25, 40, 60)},
        choices={"s": fsa.Interval(0.0, lambda m: m)},
        noise={"k": (range(4), chances)},
        derived={"c": lambda m, s: m - s},
        reward=lambda c: households.utility(c, crra),
        transitions={"m": lambda s, k: returns[k] * s + incomes[k]},
        beta=beta,
    )
    m, best = unit * np.linspace(0.3, 10, 200), fsa.solve(model)
    theirs, truth = (
        by_hand.buffer_stock(a, returns=returns, incomes=incomes, weights=beta * chances, crra=crra)
        for a in (grid_of(model, "m") - unit / 4, unit * fsa.log_grid(0, 100, 2000).numpy())
    )
    ours = model.policy(best, at={"m": m})["c"].numpy()
    assert "first-order conditions" in best.message
    assert np.abs(ours - truth(m)).mean() < np.abs(theirs(m) - truth(m)).mean()


def small_buffer(points, **changes):
    declared = {
        "states": {"z": fsa.Markov([0.8, 1.2], [[0.9, 0.1], [0.2, 0.8]])}
        | {"m": fsa.log_grid(0.2, 40, points)},
        "choices": {"c": fsa.Interval(0.0, lambda m: m)},
        "noise": {"y": ([0.3, 1.0, 1.5], [0.1, 0.6, 0.3])},
        "parameters": {"r": 0.02, "crra": 2.0},
        "reward": lambda c, crra: c ** (1 - crra) / (1 - crra),
        "transitions": {"m": lambda m, c, y, z, r: (1 + r) * (m - c) + y * z},
        "beta": 0.93,
    }
    return fsa.Program(**declared | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"noise": {"y": ([0.3, 1.0], lambda z: [0.1 / z, 1 - 0.1 / z])}},
        {"reward": lambda c: -(-c).exp(), "beta": lambda y: 0.9 + y / 50},
        {"transitions": {"m": lambda m, c, y, t: m - c + y * (1 + t / 9)}, "horizon": 4},
        {
            "states": {"m": fsa.log_grid(0, 40, 40)},
            "noise": {"y": ([0.0, 1.0], [0.1, 0.9])},
            "transitions": {"m": lambda m, c, y: m - c + y},
        },
    ],
    ids=["moving chances", "exponential", "life cycle", "natural limit"],
)
def test_with_noise_the_conditions_agree_with_a_search(changes):
    model = small_buffer(40, **changes)
    best = fsa.solve(model)
    assert "first-order conditions" in best.message
    assert_as_a_search_would(model, best)


def assert_as_a_search_would(model, best):
    """The search reads the same w through another spline, and takes no derivative."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(selection, "MAXIMISERS", [selection.Search])
        c, v = model.policy(best.w)["c"], model.decode(best.w)
    np.testing.assert_allclose(model.policy(best)["c"], c, rtol=4e-3, atol=1e-7)
    np.testing.assert_allclose(best.v, v, rtol=1e-4, atol=1e-4)


def test_the_next_state_may_have_a_floor():
    model = small_buffer(20, transitions={"m": lambda m, c, y: (m - c + y).clamp(min=0.35)})
    assert_as_a_search_would(model, fsa.solve(model))


@pytest.mark.parametrize("horizon", [None, 3])
def test_with_noise_gradients_equal_differences(horizon):
    model = small_buffer(30, horizon=horizon)
    entrants = None if horizon is None else torch.ones(2, 30)

    def outcomes(x):
        best = fsa.solve(own := model.given(r=x[0], crra=x[1]))
        between = own.policy(best, at={"m": 3.7, "z": 0.8})["c"]
        means = own.means(best, entrants=entrants)
        return torch.stack([best.v.mean(), between, means["m"]])

    x, steps = torch.tensor([0.02, 2.0], dtype=torch.float64), 1e-6 * torch.eye(2).double()
    differences = torch.stack([outcomes(x + h) - outcomes(x - h) for h in steps], 1) / 2e-6
    torch.testing.assert_close(
        torch.autograd.functional.jacobian(outcomes, x), differences, rtol=1e-3, atol=0
    )


def test_the_portfolio_shares_are_harks():
    model = households.portfolio(32)
    share = model.policy(fsa.solve(model), at={"m": [0.3, 1, 5, 10, 20, 50]})["share"]
    np.testing.assert_allclose(share, [1, 1, 1, 0.8498, 0.6205, 0.4588], atol=2e-3)


def test_the_retirement_model_has_its_reference_values():
    model = households.retirement(501)
    best = fsa.solve(model)
    rows = model.table(best).loc[0].loc[True].loc[[10, 100, 250]]
    np.testing.assert_allclose(rows["v"], [33.156360, 36.991836, 42.896618], atol=2e-5)
    np.testing.assert_allclose(rows["c"], [10, 28.861172, 22.262868], rtol=1e-4)
    assert (model.policy(best)["c"][0, 1].diff() < -0.3).sum() >= 10  # it falls at each jump

    # Without taste shocks nothing is random, so each path is worth its first state's value.
    wealth = np.arange(2.0, 400)
    panel = model.simulate(best, start={"working": True, "x": wealth}, paths=len(wealth))
    utility = (np.log(panel["c"]) - panel["work"]) * 0.98 ** panel["t"]
    np.testing.assert_allclose(utility.groupby(panel["path"]).sum(), best.v[0, 1, 2:400], atol=2e-3)


def once(reward, low=0.0, high=1.0, **more):
    """The choice and the value at each x, in a problem of one period."""
    declared = {"choices": {"u": fsa.Interval(low, high)}} | more
    model = fsa.Program(
        shocks={"x": (X, [1 / len(X)] * len(X))}, reward=reward, beta=0.5, horizon=1, **declared
    )
    best = fsa.solve(model)
    return {n: x[0].numpy() for n, x in model.policy(best).items()} | {"v": best.v[0].numpy()}


X = np.linspace(0.113, 0.871, 9)


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        (lambda x, u: -(u - x).abs(), X),
        (lambda x, u: u * (u <= x), X),
        (lambda x, u: -(u - x).abs().sqrt(), X),
        (lambda x, u: (u - 0.5) ** 2 + u * (x - 0.5), X > 0.5),
        (lambda x, u: (40 * (u - x)).cos() - (u - x) ** 2, X),
        (lambda x, u: u + 2 * (-(((u - x) / 0.01) ** 2)).exp(), X + 2.5e-5),
        (lambda x, u: x * u.log() + (1 - x) * (1 - u).log(), X),
        (lambda x, u: -u * u.log() + u * (1 + x.log()), X),  # NaN at 0
        (lambda x, u: 1e9 - 1e3 * (u - x) ** 2, X),
        (lambda x, u: -1e-30 * (u - x) ** 2, X),
    ],
    ids=["kink", "jump", "cusp", "convex", "waves", "spike", "logs", "nan", "large", "small"],
)
def test_the_maximiser_assumes_no_shape(reward, expected):
    np.testing.assert_allclose(once(reward)["u"], expected, atol=2e-5)


def test_rounding_at_an_end_does_not_win():
    # At the top, c is −1e-16 for some x, and −1/c is then +1e16.
    assert (X * 0.1 + X - X * 1.1 < 0).any()
    found = once(lambda x, u: -1 / (x * 0.1 + x - u) + 4 * u / x**2, high=lambda x: x * 1.1)
    np.testing.assert_allclose(found["u"], 0.6 * X, rtol=1e-6)


def test_feasible_may_cut_an_interval():
    found = once(lambda u: -((u - 0.5) ** 2), feasible=lambda x, u: (u - 0.45).abs() >= x / 3)
    np.testing.assert_allclose(found["u"], np.maximum(0.45 + X / 3, 0.5), atol=1e-9)


def test_several_intervals_are_chosen_together():
    unit = fsa.Interval(0.0, 1.0)
    shares = {"u": unit, "y": fsa.Interval(0.0, lambda u: 1 - u)}
    found = once(lambda x, u, y: x * u.log() + y.log() + (1 - u - y).log(), choices=shares)
    np.testing.assert_allclose([found["u"], found["y"]], [X / (X + 2), 1 / (X + 2)], atol=1e-6)
    ridge = once(
        lambda x, u, y: -(u - y).abs() - (u + y - 2 * x) ** 2, choices={"u": unit, "y": unit}
    )
    np.testing.assert_allclose([ridge["u"], ridge["y"]], [X, X], atol=1e-5)
    three = once(
        lambda x, u, y, s: -((u - x) ** 2) - (y - u / 2) ** 2 - (s - y - 1) ** 2 * 0 + s,
        choices={"u": unit, "y": unit, "s": unit},
    )
    np.testing.assert_allclose(
        [three["u"], three["y"], three["s"]], [X, X / 2, 1 + 0 * X], atol=1e-6
    )


def test_taste_shocks_weigh_each_finite_choice_at_its_best_interval():
    choices = {"u": fsa.Interval(0.0, 1.0), "d": [0, 1]}
    found = once(lambda x, u, d: d * x - (u - x * d) ** 2, choices=choices, taste_shock_scale=0.3)
    np.testing.assert_allclose(found["v"], 0.3 * np.log(1 + np.exp(X / 0.3)), atol=1e-10)
    np.testing.assert_allclose(found["u"], X, atol=1e-6)


def test_consumption_and_hours_have_their_closed_form():
    # Brock and Mirman with leisure: both the share saved and the hours are constant.
    alpha, beta, leisure = 0.36, 0.95, 1.5
    model = fsa.Program(
        states={
            "z": fsa.Markov([0.9, 1.1], [[0.8, 0.2], [0.2, 0.8]]),
            "k": np.linspace(0.02, 0.2, 25),
        },
        choices={"h": fsa.Interval(0.0, 1.0), "s": fsa.Interval(0.0, lambda y: y)},
        derived={"y": lambda z, k, h: z * k**alpha * h ** (1 - alpha), "saved": lambda s, y: s / y},
        reward=lambda y, s, h: (y - s).log() + leisure * (1 - h).log(),
        transitions={"k": lambda s: s},
        beta=beta,
    )
    policy = model.policy(fsa.solve(model))
    hours = (1 - alpha) / (1 - alpha + leisure * (1 - alpha * beta))
    np.testing.assert_allclose(policy["h"], hours, rtol=1e-4)
    np.testing.assert_allclose(policy["saved"], alpha * beta, rtol=2e-4)


def two_capitals(points):
    """y = a^0.2 b^0.3, of which the shares 0.2 β and 0.3 β are saved."""
    return fsa.Program(
        states={"a": np.linspace(0.02, 0.12, points), "b": np.linspace(0.03, 0.18, points)},
        choices={"i": fsa.Interval(0.0, lambda y: y), "j": fsa.Interval(0.0, lambda y, i: y - i)},
        derived={"y": lambda a, b: a**0.2 * b**0.3},
        reward=lambda y, i, j: (y - i - j).log(),
        transitions={"a": lambda i: i, "b": lambda j: j},
        beta=0.9,
    )


def test_two_states_are_moved_to_second_order():
    errors = []
    for points in (8, 15):
        model = two_capitals(points)
        policy = model.policy(best := fsa.solve(model))
        errors.append((policy["i"] - 0.18 * policy["y"]).abs().mean().item())
    assert errors[1] < min(errors[0] / 4, 2e-5)
    assert model.euler_errors(best).shape == (14, 14)


def test_a_linear_quadratic_problem_with_two_coupled_states():
    import scipy.linalg

    A, B, beta = np.array([[0.6, 0.3], [-0.2, 0.5]]), np.array([[1.0], [0.5]]), 0.9
    Q = np.array([[1.0, 0.4], [0.4, 2.0]])
    V = scipy.linalg.solve_discrete_are(beta**0.5 * A, beta**0.5 * B, Q, np.eye(1))
    F = np.linalg.solve(1 + beta * B.T @ V @ B, beta * B.T @ V @ A)[0]
    axis = np.linspace(-1, 1, 9)
    model = fsa.Program(
        states={"x": axis, "y": axis},
        choices={"u": fsa.Interval(-2.0, 2.0)},
        reward=lambda x, y, u: -(x**2) - 0.8 * x * y - 2 * y**2 - u**2,
        transitions={
            "x": lambda x, y, u: 0.6 * x + 0.3 * y + u,
            "y": lambda x, y, u: -0.2 * x + 0.5 * y + u / 2,
        },
        beta=beta,
    )
    u = model.policy(fsa.solve(model))["u"]
    np.testing.assert_allclose(u, -F[0] * axis[:, None] - F[1] * axis, atol=1e-5)


@pytest.mark.parametrize("idle", [{}, {"idle": [0]}], ids=["endogenous", "conditions"])
def test_a_cake_is_eaten_along_its_continuous_path(idle):
    model = fsa.Program(
        states={"cake": fsa.log_grid(0, 10, 150)},
        choices={"c": fsa.Interval(0.0, lambda cake: cake)} | idle,
        reward=lambda c: c.log(),
        transitions={"cake": lambda cake, c: cake - c},
        beta=0.9,
        horizon=5,
        terminal=lambda cake: cake.log(),
    )
    best = fsa.solve(model)
    path = model.simulate(best, start={"cake": 7.3})
    expected = 7.3 * 0.9 ** np.arange(5) / (0.9 ** np.arange(6)).sum()
    np.testing.assert_allclose(path["c"], expected, rtol=1e-4)
    assert (best.v[:, 0] == -math.inf).all()


def test_the_search_takes_over_where_the_reward_is_not_concave():
    def bumpy(c):
        return c.log() + 0.4 * (20 * (c - 1)).sigmoid()

    model = income_fluctuation(80, reward=bumpy, horizon=2)
    best = fsa.solve(model)
    a, cash = grid_of(model, "a"), model.policy(best)["cash"][0, 3]
    s = cash[:, None] * torch.linspace(0, 1, 20_001)[:-1]
    later = bumpy(1.01 * s[..., None] + 0.89 * torch.from_numpy(Z)) @ torch.from_numpy(P[3])
    brute = (bumpy(cash[:, None] - s) + PATIENCE * later).amax(1)
    assert "by a search" in best.message
    np.testing.assert_allclose(best.v[0, 3][a < 5], brute[a < 5], atol=2e-3)


def test_the_search_takes_over_where_the_value_jumps():
    # No first-order condition sees the prize, for which some save just enough.
    prize = {"reward": lambda c, m: -1 / c + 0.1 * (m >= 3), "horizon": 2}
    model = small_buffer(200, noise={"y": ([1.0], [1.0])}, **prize)
    best = fsa.solve(model)
    m = torch.linspace(2, 6, 41, dtype=torch.float64)
    c = m[:, None] * torch.linspace(0, 1, 10_001)[1:]
    later = 1.02 * (m[:, None] - c) + 0.8
    brute = c.gather(1, (-1 / c + 0.93 * (0.1 * (later >= 3) - 1 / later)).argmax(1, True))[:, 0]
    ours = model.policy(best, at={"t": 0, "z": 0.8, "m": m})["c"]
    assert "by a search" in best.message
    assert (brute.diff() < 0).any()
    assert (ours - brute).abs().quantile(0.9) < 0.08  # a step of the grid there


def test_a_shock_an_ending_and_a_given_policy_go_with_an_interval():
    # With log utility and no income, the share 1 − β · survival is eaten, whatever the return.
    model = fsa.Program(
        states={"a": np.geomspace(1e-3, 10, 120)},
        shocks={"R": ([0.95, 1.25], [0.5, 0.5])},
        choices={"s": fsa.Interval(0.0, lambda a, R: a * R)},
        derived={"eaten": lambda a, R, s: 1 - s / (a * R)},
        reward=lambda a, R, s: (a * R - s).log(),
        transitions={"a": lambda s: s},
        ends=lambda: 0.05,
        beta=0.9,
    )
    with pytest.warns(UserWarning, match="falls below the grid of a"):
        best = fsa.solve(model)
    np.testing.assert_allclose(model.policy(best)["eaten"][80:100], 1 - 0.9 * 0.95, rtol=1e-2)


@pytest.mark.parametrize("rungs", [2, 6])
def test_a_state_stays_discrete_if_an_interval_moves_only_its_chances(rungs):
    profit, k = torch.tensor([0, 1, 3, 6, 8, 9.0]).double(), torch.arange(rungs)
    model = fsa.Program(
        states={"k": range(rungs)},
        choices={"x": fsa.Interval(0.0, 5.0)},
        noise={"up": ([0, 1], lambda x: [1 / (1 + 3 * x), 3 * x / (1 + 3 * x)])},
        derived={"step": lambda up: 2 * up - 1},
        reward=lambda k, x: profit[k] - x,
        transitions={"k": lambda k, step: (k + step).clamp(0, rungs - 1)},
        beta=0.8,
    )
    v = torch.zeros(rungs, dtype=torch.float64)
    for _ in range(150):
        low, high = (0.8 * v[(k + step).clamp(0, rungs - 1)] for step in (-1, 1))
        x = ((3 * (high - low)).sqrt() - 1).clamp(min=0) / 3
        v = profit[k] - x + torch.lerp(high, low, 1 / (1 + 3 * x))
    best = fsa.solve(model)
    np.testing.assert_allclose(best.v, v, rtol=1e-8)
    np.testing.assert_allclose(model.policy(best)["x"], x, rtol=1e-6)
    assert not model.accuracy(best).to_numpy().any()


def test_following_the_best_policy_gives_about_its_value():
    model = households.log_growth(60)
    same = fsa.solve(model.following({"k": lambda y: 0.384 * y}))
    np.testing.assert_allclose(same.v, fsa.solve(model).v, atol=0.02)


@pytest.mark.parametrize("make", [income_fluctuation, general])
@pytest.mark.parametrize("horizon", [None, 3])
def test_gradients_equal_differences(make, horizon):
    model = make(30, horizon=horizon).given(patience=0.95)
    entrants = None if horizon is None else torch.ones(7, 30)

    def outcomes(r):
        best = fsa.solve(own := model.given(r=r))
        between = own.policy(best, at={"a": 3.7, "z": Z[2]})["c"]
        with coarse_grid(expected=horizon is None):
            means = own.means(best, entrants=entrants)
        return torch.stack([best.v.mean(), own.policy(best)["c"].mean(), between, means["a"]])

    r = torch.tensor(0.01, dtype=torch.float64)
    differences = (outcomes(r + 1e-6) - outcomes(r - 1e-6)) / 2e-6
    torch.testing.assert_close(
        torch.autograd.functional.jacobian(outcomes, r), differences, rtol=1e-3, atol=0
    )


@pytest.mark.parametrize("solver", [fsa.Iteration(), fsa.Anderson(), fsa.Newton()], ids=repr)
def test_each_solver_finds_the_same_answer(solver):
    model = households.log_growth(12, beta=0.5)
    np.testing.assert_allclose(fsa.solve(model, solver).v, fsa.solve(model).v, rtol=1e-6)


def test_single_precision_and_a_pickled_result():
    model = income_fluctuation(40)
    best = fsa.solve(model)
    single = fsa.solve(model, dtype=torch.float32)
    np.testing.assert_allclose(model.policy(single)["c"], model.policy(best)["c"], rtol=1e-4)
    np.testing.assert_allclose(
        model.policy(pickle.loads(pickle.dumps(best)))["c"], model.policy(best)["c"]
    )


@pytest.mark.parametrize("listed", [False, True], ids=["interval", "list"])
def test_accuracy_is_within_a_factor_of_three(listed):
    a = fsa.log_grid(0, 200, 61)
    more = {"choices": {"s": a}, "feasible": lambda c: c > 0} if listed else {}
    model = income_fluctuation(61, **more).given(patience=0.96)
    best = fsa.solve(model)
    truth = handwritten(fsa.log_grid(0, 200, 961).numpy(), 0.96)[0][:, ::16]
    error, table = np.abs(model.policy(best)["c"].numpy() - truth), model.accuracy(best)
    assert list(table.index) == ["v", "s", "cash", "c"]
    assert 1 / 3 < table.loc["c", "mean"] / error.mean() < 3
    assert 1 / 3 < table.loc["c", "max"] / error.max() < 3
    assert "model.accuracy" in best.message


def test_euler_errors_are_those_of_the_euler_equation():
    model = income_fluctuation(70, crra=2.0).given(patience=0.9)
    best, a = fsa.solve(model), grid_of(model, "a")
    now = model.policy(best, at={"z": Z[:, None], "a": (a[1:] + a[:-1]) / 2})
    then = model.policy(best, at={"z": Z[:, None, None], "a": now["s"]})["c"].numpy()
    ratio = 0.9 * 1.01 * np.einsum("ij,jik->ik", P, then**-2) * now["c"].numpy() ** 2
    expected = np.where(now["s"] > 0, 2 * np.abs(1 - ratio) / (1 + ratio), np.nan)
    found = model.euler_errors(best).numpy()
    assert np.isnan(expected).any()
    np.testing.assert_allclose(found, expected, atol=0.1 * np.nanmean(expected), rtol=0.1)


def test_a_grid_that_is_too_short_warns():
    with pytest.warns(UserWarning, match="top of the grid of a"):
        fsa.solve(
            income_fluctuation(40, states={"z": fsa.Markov(Z, P), "a": fsa.log_grid(0, 3, 40)})
        )


def test_a_clamp_says_that_the_top_of_a_grid_is_a_real_limit():
    def reservoir(rule):
        return fsa.Program(
            states={"x": np.linspace(-1, 0, 5)},
            choices={"q": fsa.Interval(lambda x: -1 - x, lambda x: -x)},
            reward=lambda x, q: x - q**2,
            transitions={"x": rule},
            beta=0.9,
        )

    with pytest.warns(UserWarning, match="top of the grid of x.*clamp the transition"):
        doubted = fsa.solve(reservoir(lambda x, q: x + q))
    with warnings.catch_warnings(action="error"):
        best = fsa.solve(reservoir(lambda x, q: (x + q).clamp(max=0)))
    np.testing.assert_allclose(best.v, doubted.v, atol=1e-9)


@pytest.mark.parametrize("r", [0.035, 0.3], ids=["no long run", "no finite value"])
@pytest.mark.filterwarnings("ignore:The solver stopped")
def test_so_does_wealth_that_grows_for_ever(r):
    with pytest.warns(UserWarning, match=r"top of the grid of a.* \d0% of the time.* infinite"):
        fsa.solve(income_fluctuation(100, crra=0.5).given(r=r))


def test_chains_too_wide_to_form_give_what_their_product_gives():
    (x, first), (y, second) = fsa.rouwenhorst(9, rho=0.9, nu=0.1), fsa.tauchen(8, rho=0.5, nu=0.1)
    z, product = (x[:, None] + y).exp().ravel().numpy(), np.kron(first, second)
    a = fsa.log_grid(0, 200, 40)
    model = income_fluctuation(
        40,
        states={"x": fsa.Markov(x, first), "a": a, "y": fsa.Markov(y, second)},
        derived={
            "cash": lambda a, x, y, r, w: (1 + r) * a + w * (x + y).exp(),
            "c": lambda cash, s: cash - s,
        },
    ).given(patience=0.97)
    c = model.policy(fsa.solve(model))["c"].permute(0, 2, 1).reshape(72, 40)
    np.testing.assert_allclose(c, by_hand.consumption(z, product, a.numpy(), beta=0.97), rtol=1e-6)


def growth_with_a_shock(xi, **changes):
    declared = {
        "states": {"k": np.linspace(0.03, 0.4, 10)},
        "shocks": {"xi": xi},
        "derived": {"y": lambda k, xi: k**0.4 * xi},
        "choices": {"s": fsa.Interval(0.0, lambda y: y)},
        "reward": lambda y, s: (y - s).log(),
        "transitions": {"k": lambda s: s},
        "beta": 0.6,
    }
    return fsa.Program(**declared | changes)


@pytest.mark.parametrize("horizon", [{}, {"horizon": 2, "terminal": lambda y: y.log()}])
def test_the_oracle_is_unbiased(horizon):
    chain = fsa.Markov([0.9, 1.1], [[0.8, 0.2], [0.3, 0.7]])
    model = growth_with_a_shock(
        ([0.8, 1.3], [0.6, 0.4]),
        states={"z": chain, "k": np.linspace(0.03, 0.4, 6)},
        derived={"y": lambda z, k, xi: z * k**0.4 * xi},
        choices={"s": fsa.Interval(0.0, lambda y: y), "idle": [0]},
        **horizon,
    )
    oracle = model.oracle()
    draws = oracle.apply(oracle.draw(np.random.default_rng(0), 200), oracle.start)
    error = (draws.mean(0) - oracle.exact(oracle.start)).abs()
    torch.testing.assert_close(oracle.exact(oracle.start), model.T(oracle.start), rtol=0.02, atol=0)
    assert draws.std(0).max() > 0.1
    assert (error <= 4 * draws.std(0) / math.sqrt(200) + 1e-6).all()


@pytest.mark.slow
def test_a_continuous_shock_goes_with_a_continuous_choice():
    model = growth_with_a_shock(torch.distributions.LogNormal(0.0, 0.1))
    run = fsa.approximate(model.oracle(batch=16), steps=40, replicas=2, confidence=0.99, seed=1)
    saved, k = 0.4 * 0.6, torch.from_numpy(grid_of(model, "k"))
    truth = (math.log(1 - saved) + saved / (1 - saved) * math.log(saved)) / 0.4 + 0.4 * k.log() / (
        1 - saved
    )
    assert ((run.lower < truth) & (truth < run.upper)).all()
    assert (run.upper - run.lower).max() < 0.15
    at = model.policy(run, at={"k": 0.2, "xi": 1.05})
    assert (at["s"] / at["y"]).item() == pytest.approx(saved, rel=2e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: m.biased_oracle(), "Use oracle"),
        (lambda m: m.encode(torch.zeros(12)), "Use T"),
        (lambda m: m.log_choice_probabilities(m.start, {"y": 0}), "List its values"),
        (lambda m: m.policy(m.start, at={"y": 5.0}), "must lie in"),
        (
            lambda _: income_fluctuation(9).policy(torch.ones(2, 7, 9), at={"a": 1, "z": 1}),
            "none of its values",
        ),
        (
            lambda _: households.log_growth(9, noise={"xi": torch.distributions.LogNormal(0, 1)}),
            "declare it in shocks",
        ),
        (lambda _: households.log_growth(9, possible=lambda y: y > 0), "possible cannot go with"),
        (lambda _: households.log_growth(9, beta=lambda k: 0.9 + 0 * k), "beta cannot depend"),
        (
            lambda _: fsa.solve(households.log_growth(9, reward=lambda c: (c - 0.3).log())),
            "reward is NaN at y",
        ),
        (
            lambda _: fsa.solve(
                households.log_growth(9, choices={"k": fsa.Interval(0.5, lambda y: y)})
            ),
            "No choice is feasible at y = 0.1",
        ),
        (lambda _: fsa.Interval(1, 0), "must not be above"),
        (lambda _: fsa.Interval(0, math.inf), "high"),
        (lambda _: fsa.log_grid(1, 1, 5), "high"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, words):
    with pytest.raises(ValueError, match=words):
        call(households.log_growth(12))


def test_a_grid_that_begins_above_the_borrowing_limit_warns_of_its_bottom():
    choices = {"s": fsa.Interval(-1.0, lambda cash: cash)}
    with pytest.warns(UserWarning, match=r"falls below the grid of a, \[0, 200\].*borrowing limit"):
        fsa.solve(income_fluctuation(30, choices=choices).given(patience=0.95))


def test_a_result_from_other_parameters_warns():
    model = income_fluctuation(200)
    best = fsa.solve(model)
    with pytest.warns(UserWarning, match="solved with another r"):
        model.given(r=0.0).policy(best)
    model.given(r=0.0).policy(best.w)
    assert model.given(r=0.01).means(best)["a"] == pytest.approx(model.means(best)["a"].item())


def test_slips_of_a_newcomer_are_named():
    with pytest.raises(ValueError, match=r"lists a function. Write Interval"):
        income_fluctuation(30, choices={"s": (0.0, lambda cash: cash)})
    with pytest.raises(ValueError, match="consumption itself, and not its utility"):
        fsa.solve(income_fluctuation(30, preferences=fsa.EpsteinZin(risk_aversion=2, eis=0.5)))
    model = income_fluctuation(30, horizon=2)
    with pytest.raises(ValueError, match=r"entrants are weights.*an axis for each of z, a"):
        model.means(fsa.solve(model), entrants={"a": 1.0, "z": 1.0})


def worker(r=0.02):
    return fsa.Program(
        states={
            "z": fsa.Markov([0.6, 1.4], [[0.9, 0.1], [0.1, 0.9]]),
            "a": fsa.log_grid(0, 60, 24),
        },
        choices={"n": fsa.Interval(0.0, 1.0), "s": fsa.Interval(0.0, lambda cash: cash)},
        derived={"cash": lambda a, z, n: (1 + r) * a + z * n, "c": lambda cash, s: cash - s},
        reward=lambda c, n: c.log() + (1 - n).log(),
        transitions={"a": lambda s: s},
        beta=0.95,
    )


@pytest.mark.slow
def test_two_choices_have_their_gradients_between_the_knots():
    def spent(r):
        model = worker(r)
        return model.policy(fsa.solve(model), at={"a": np.linspace(2, 12, 100), "z": 1.4})["c"]

    r = torch.tensor(0.02, dtype=torch.float64, requires_grad=True)
    weights = torch.linspace(1, 2, 100, dtype=torch.float64)
    slope = (spent(0.02 + 1e-5) - spent(0.02 - 1e-5)) @ weights / 2e-5
    assert torch.autograd.grad(spent(r) @ weights, r)[0] == pytest.approx(slope.item(), rel=2e-3)


def test_a_gradient_at_a_kink_between_the_knots_warns():
    price = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    model = fsa.Program(
        states={"a": [0.0, 1.0]},
        choices={"x": fsa.Interval(0.0, 3.0)},
        reward=lambda x, a: x / 2 - (x - price - a).abs(),
        transitions={"a": lambda a: a},
        beta=0.5,
    )
    with pytest.warns(UserWarning, match="at a kink"):
        model.policy(fsa.solve(model), at={"a": 0.0})


@pytest.mark.slow
def test_hours_of_work_have_no_euler_error_of_their_own():
    model = worker()
    assert model.euler_errors(fsa.solve(model)).nanmedian() < 1e-3


@pytest.mark.parametrize("consume", [False, True])
@pytest.mark.parametrize("reward", [torch.sqrt, lambda c: -1 / c], ids=["root", "inverse"])
def test_a_budget_that_rounding_puts_just_below_nothing(consume, reward):
    """A house takes all that there is, and 1e-16 more. Only a finite u(0) makes it worth having."""
    limit = -0.3

    def cash(house):
        return limit + torch.where(house, -1e-16, 1.0)

    ends = (0.0, lambda cash: cash - limit) if consume else (limit, lambda cash: cash)
    model = fsa.Program(
        choices={"house": [False, True], "x": fsa.Interval(*ends)},
        states={"a": [-1.0, 0.0, 1.0]},
        derived={"cash": cash, "c": (lambda x: x) if consume else (lambda cash, x: cash - x)},
        reward=lambda c, house: reward(c) + 5 * house,
        transitions={"a": lambda cash, c: cash - c},
        beta=0.5,
        horizon=1,
    )
    truth = 5.0 if reward is torch.sqrt else -1.0
    assert fsa.solve(model).v.flatten().tolist() == pytest.approx([truth] * 3, abs=1e-6)


def test_derived_values_under_a_given_rule_have_gradients():
    r = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)
    model = income_fluctuation(20).following({"s": lambda cash: cash / 2}).given(r=r)
    c = model.policy(fsa.solve(model), at={"a": 1.3, "z": Z[3]})["c"]
    assert torch.autograd.grad(c, r)[0] == pytest.approx(1.3 / 2)


def cake(crra, grid, growth=1.0, **changes):
    declared = {
        "states": {"k": grid},
        "choices": {"c": fsa.Interval(0.0, lambda k: k)},
        "reward": lambda c: c ** (1 - crra) / (1 - crra),
        "transitions": {"k": lambda k, c: growth * (k - c)},
        "beta": 0.95,
    }
    return fsa.Program(**declared | changes)


@pytest.mark.parametrize(("crra", "horizon"), [(5, None), (4.5, None), (3, 20), (5, 20)])
def test_the_value_near_an_end_where_it_is_minus_infinity(crra, horizon):
    grid = torch.linspace(0, 10, 51, dtype=torch.float64)
    v = fsa.solve(cake(crra, grid, horizon=horizon)).v.view(-1, 51)[0]
    kept = 0.95 ** (1 / crra)
    share = (1 - kept) / (1 - kept ** (horizon or math.inf))
    np.testing.assert_allclose(v, share**-crra * grid ** (1 - crra) / (1 - crra), rtol=5e-3)


@pytest.mark.parametrize(("crra", "horizon"), [(0.5, None), (0.9, 6)])
def test_a_cake_whose_value_is_finite_at_nothing_has_its_closed_form(crra, horizon):
    grid = torch.linspace(0, 10, 31, dtype=torch.float64)
    best = fsa.solve(model := cake(crra, grid, horizon=horizon))
    kept = 0.95 ** (1 / crra)
    share = (1 - kept) / (1 - kept ** (horizon or math.inf))
    np.testing.assert_allclose(model.policy(best)["c"].view(-1, 31)[0], share * grid, rtol=1e-3)
    truth = share**-crra * grid ** (1 - crra) / (1 - crra)
    np.testing.assert_allclose(best.v.view(-1, 31)[0, 1:], truth[1:], rtol=1e-3)


def test_a_pole_has_its_gradient_and_may_be_at_the_top():
    beta = torch.tensor(0.95, dtype=torch.float64, requires_grad=True)
    owed = {
        "choices": {"c": fsa.Interval(0.0, lambda k: -k)},
        "transitions": {"k": lambda k, c: k + c},
    }
    truth = (1 - beta**0.25) ** -4 * 10**-3 / -3
    with warnings.catch_warnings(action="ignore"):  # paths do go to the top
        at_top = fsa.solve(cake(4, np.linspace(-10, 0, 21), beta=beta, **owed)).v[0]
    for v in (fsa.solve(cake(4, np.linspace(0, 10, 21), beta=beta)).v[-1], at_top):
        assert v.item() == pytest.approx(truth.item(), rel=5e-3)
        slopes = [torch.autograd.grad(x, beta, retain_graph=True)[0].item() for x in (v, truth)]
        assert slopes[0] == pytest.approx(slopes[1], rel=1e-2)


@pytest.mark.parametrize("growth", [1.07, 2.0])
def test_a_stock_may_grow_faster_than_it_is_discounted_from_an_end_of_its_grid(growth):
    # Reed (1979): what is left of a fish stock is constant, where β times its marginal growth is 1.
    left = (0.95 * growth) ** 0.5 - 1
    model = fsa.Program(
        states={"x": np.linspace(0, 4 * left, 13)},
        choices={"s": fsa.Interval(0.0, lambda x: x)},
        reward=lambda x, s: x - s,
        transitions={"x": lambda s: growth * s / (1 + s)},
        beta=0.95,
    )
    best = fsa.solve(model)
    np.testing.assert_allclose(model.policy(best)["s"][4:], left, rtol=1e-3)
    assert best.v[-1].item() == pytest.approx(3 * left + 19 * (growth / (1 + left) - 1) * left)


def test_a_cusp_where_control_is_lost_does_not_stop_the_solve():
    x, u, v = np.linspace(-1, 1, 39 * 20 + 1), np.linspace(-0.05, 0.05, 11)[:, None], 0.0
    for _ in range(200):
        v = (-(x**2) - u**2 + 0.95 * np.interp(1.1 * x + u, x, v + 0 * x)).max(0)
    model = fsa.Program(
        states={"x": x[::20]},
        choices={"u": fsa.Interval(-0.05, 0.05)},
        reward=lambda x, u: -(x**2) - u**2,
        transitions={"x": lambda x, u: (1.1 * x + u).clamp(-1, 1)},
        beta=0.95,
    )
    error, beside_cusp = np.abs(fsa.solve(model).v.numpy() - v[::20]), [10, 29]
    assert np.delete(error, beside_cusp).max() < 0.05
    assert error[beside_cusp].max() < 0.25  # v falls by 8 over the next step


def test_a_cake_that_spoils_too_fast_has_no_value():
    fsa.solve(cake(2, fsa.log_grid(0, 10, 100), growth=0.97))
    with pytest.raises(fsa.ConvergenceError, match="probably −∞"):
        fsa.solve(cake(2, fsa.log_grid(0, 10, 30), growth=0.9))


def test_ruin_counts_only_the_feasible_choices():
    model = fsa.Program(
        states={"retired": [0, 1], "a": fsa.log_grid(0, 30, 30)},
        choices={"retire": [0, 1], "c": fsa.Interval(0.0, lambda cash: cash)},
        derived={"cash": lambda a, retire: a + 1 - retire},
        feasible=lambda retire, retired: retire >= retired,
        reward=lambda c: c.log(),
        transitions={"a": lambda cash, c: cash - c, "retired": lambda retire: retire},
        beta=1,
        horizon=4,
    )
    v = fsa.solve(model).v[0]
    np.testing.assert_allclose(v[1], 4 * (fsa.log_grid(0, 30, 30) / 4).log(), atol=1e-3)
    assert v[0, 0] == pytest.approx(0, abs=1e-6)


def test_a_first_step_that_is_too_long_warns_and_the_remedy_works():
    def value(grid):
        income = [0.02, 1.0], [[0.1, 0.9]] * 2
        model = income_fluctuation(3, crra=5.0, states={"z": fsa.Markov(*income), "a": grid})
        return fsa.solve(model.given(patience=0.95)).v[1, 0].item()

    fine = value(fsa.log_grid(0, 30, 2000))
    with pytest.warns(UserWarning, match="bends too sharply"):
        assert value(np.linspace(0, 30, 100)) != pytest.approx(fine, rel=0.1)
    assert value(fsa.log_grid(0, 30, 100)) == pytest.approx(fine, rel=1e-3)
    never_entered = {"states": {"y": np.linspace(1e-3, 2, 40)}, "reward": lambda c: -1 / c}
    fsa.solve(households.log_growth(40, **never_entered))


def drawn_growth():
    return fsa.Program(
        states={"k": fsa.log_grid(0.02, 1, 15)},
        shocks={"e": torch.distributions.Normal(0.0, 0.1)},
        choices={"c": fsa.Interval(0.0, lambda y: y)},
        derived={"y": lambda k, e: e.exp() * k**0.3},
        reward=lambda c: c.log(),
        transitions={"k": lambda y, c: y - c},
        beta=0.9,
    )


@pytest.mark.slow
def test_the_sample_average_stops_at_the_noise_of_the_search():
    oracle = drawn_growth().oracle(batch=32, stratified=True)
    run = fsa.approximate(oracle, fsa.SampleAverage(), steps=1)
    level = (math.log(0.73) + 0.27 / 0.73 * math.log(0.27)) / 0.1
    truth = level + 0.3 / 0.73 * fsa.log_grid(0.02, 1, 15).log()
    np.testing.assert_allclose(run.v, truth, atol=0.1 / 0.73 / 32 * 10 * 3)


def test_a_run_that_ends_astray_warns():
    oracle = drawn_growth().oracle()
    with pytest.warns(UserWarning, match="ended far from the solution"):
        fsa.approximate(oracle, start=30 * oracle.start, steps=2)
