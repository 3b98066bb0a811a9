"""A fast path returns only what it has verified, however the model is spelled or torch is set."""

import functools

import numpy as np
import pytest
import torch

import faithful_sa as fsa

MANY = [(R, n) for R in np.linspace(1.0, 1.035, 8).tolist() for n in (60, 80, 100, 150, 200, 400)]
PEAKS_TIE_AT_A_KNOT = pytest.mark.filterwarnings("ignore:The solver stopped at a residual")


def household(grid, R, beta, chain=(5, 0.9, 0.2), states=None, **changes):
    income = fsa.Markov(*fsa.rouwenhorst(chain[0], rho=chain[1], nu=chain[2]))
    declared = {
        "states": (states or {}) | {"z": income, "a": grid},
        "choices": {"s": fsa.Interval(0.0, lambda cash: cash)},
        "derived": {"cash": lambda a, z: R * a + z.exp(), "c": lambda cash, s: cash - s},
        "reward": lambda c: c.log(),
        "transitions": {"a": lambda s: s},
        "beta": beta,
    }
    return fsa.Program(**declared | changes)


def two_types(R, points, switching=None):
    P = (
        np.eye(2)
        if switching is None
        else [[1 - switching, switching], [3 * switching, 1 - 3 * switching]]
    )
    types = {"b": fsa.Markov([0.93, 0.96], P)}
    return household(fsa.log_grid(0, 40, points), R, lambda b: b, states=types)


def mean_assets(model, **options):
    return model.means(fsa.solve(model), **options)["a"].item()


@pytest.mark.parametrize(("R", "right"), [(1.005, 0.2625), (1.025, 1.0941)])
def test_permanent_types_have_the_mean_of_their_own_means(R, right):
    together = mean_assets(two_types(R, 100), entrants=torch.ones(2, 5, 100))
    apart = [mean_assets(household(fsa.log_grid(0, 40, 100), R, beta)) for beta in (0.93, 0.96)]
    assert together == pytest.approx(np.mean(apart), rel=1e-7)
    assert together == pytest.approx(right, abs=1e-4)


@pytest.mark.filterwarnings("ignore:.*grid")
@pytest.mark.parametrize("settings", [MANY[::11], pytest.param(MANY, marks=pytest.mark.slow)])
def test_no_permanent_type_is_lost(settings):
    for R, points in settings:
        model = two_types(R, points)
        best = fsa.solve(model)
        shares = model.distribution(best, entrants=torch.ones(2, 5, points)).sum((1, 2))
        assert shares.tolist() == pytest.approx([0.5, 0.5], abs=1e-9), (R, points)
        with pytest.raises(ValueError, match="more than one stationary distribution"):
            model.distribution(best)


@pytest.mark.parametrize("switching", [1e-3, 1e-7, 1e-11, 1e-14])
@pytest.mark.parametrize("R", [1.005, 1.025])
def test_types_that_seldom_switch_have_their_long_run_shares(R, switching):
    model = two_types(R, 100, switching)
    shares = model.distribution(fsa.solve(model)).sum((1, 2))
    assert shares.tolist() == pytest.approx([0.75, 0.25], abs=1e-7)


@pytest.mark.parametrize(
    ("points", "choice"),
    [
        (100, "s"),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [(100, "c"), (40, "s")]),
        pytest.param(250, "s", marks=[pytest.mark.slow, PEAKS_TIE_AT_A_KNOT]),
    ],
)
def test_a_fee_on_any_saving_stops_all_saving(points, choice):
    derived = {"cash": lambda a, z: 1.04 * a + z.exp()}
    derived |= {"c": lambda cash, s: cash - s} if choice == "s" else {"s": lambda cash, c: cash - c}
    model = household(
        torch.linspace(0, 40, points, dtype=torch.float64),
        1.04,
        0.928,
        chain=(3, 0.73, 0.17),
        choices={choice: fsa.Interval(0.0, lambda cash: cash)},
        derived=derived,
        reward=lambda c, s: c.log() - 0.02 * (s > 0),
    )
    best = fsa.solve(model)
    assert best.v[:, 0].tolist() == pytest.approx([-1.091, 0, 1.091], abs=1e-3)
    assert model.means(best)["a"].item() == pytest.approx(0, abs=1e-9)
    assert "by a search" in best.message


def test_a_dearer_rate_on_debt_is_not_taken_for_a_linear_budget():
    grid = torch.linspace(-0.2, 30, 152, dtype=torch.float64)
    model = household(
        grid,
        1.0,
        0.95,
        choices={"s": fsa.Interval(-0.2 / 1.2, lambda cash: cash)},
        derived={"cash": lambda a, z: a + 2 * z.exp(), "c": lambda cash, s: cash - s},
        transitions={"a": lambda s: s * torch.where(s < 0, 1.2, 1.02)},
    )
    assert "endogenous grid method" not in fsa.solve(model).message


@pytest.mark.filterwarnings("ignore:The path is too short")
@pytest.mark.parametrize("utility", [torch.log, lambda c: c.log() - 1 / c])
def test_a_fee_at_one_date_of_a_path_is_seen(utility):
    """No slope shows it, and neither does the steady state or the next date."""
    model = household(
        fsa.log_grid(0, 40, 40),
        1.01,
        0.95,
        chain=(3, 0.9, 0.2),
        parameters={"fee": 0.0},
        reward=lambda c, s, fee: utility(c) - fee * (s > 0),
    )
    steady = fsa.equilibrium(model, start={"K": 1.0}, conditions={"assets": lambda s, K: s - K})
    path = steady.transition({"fee": 100.0 * (torch.arange(6) == 3)})
    assert path["s"][3] == pytest.approx(0, abs=1e-9)


def crra(c, gamma):
    return c ** (1 - gamma) / (1 - gamma)


def decorated(function):
    @functools.wraps(function)
    def call(**arguments):
        return function(**arguments)

    return call


@pytest.mark.parametrize(
    "wrap", [lambda f: f, decorated, lambda f: functools.partial(decorated(f))]
)
def test_a_keyword_that_partial_has_bound_keeps_its_value(wrap):
    grid, reward = fsa.log_grid(0, 40, 60), wrap(functools.partial(crra, gamma=2.0))
    bound = household(grid, 1.01, 0.95, reward=reward, parameters={"gamma": 5.0})
    plain = household(grid, 1.01, 0.95, reward=lambda c: -1 / c)
    torch.testing.assert_close(fsa.solve(bound).v, fsa.solve(plain).v)


def test_bound_keywords_hold_in_policies_and_in_economies():
    buyer = fsa.Program(
        choices={"q": fsa.Interval(0.0, 10.0)},
        parameters={"p": 1.0, "k": 5.0},
        reward=lambda q, p: 4 * q.log() - p * q,
        beta=0.5,
    )
    rule = buyer.following({"q": functools.partial(lambda k: k, k=1.0)})
    assert fsa.solve(rule).v.item() == pytest.approx(-2)
    market = functools.partial(lambda q, p, k: q - k * p, k=1.0)
    found = fsa.equilibrium(buyer, start={"p": 1}, conditions={"goods": market})
    assert found.values["p"] == pytest.approx(2)


def savers():
    """Everything is built anew, so under inference mode its tensors are of that mode."""
    weight = torch.tensor([1.0, 1.1, 1.2], dtype=torch.float64)
    model = household(
        fsa.log_grid(0, 40, 50),
        None,
        0.95,
        chain=(3, 0.9, 0.2),
        parameters={"r": 0.01, "Z": 1.0},
        derived={
            "cash": lambda a, z, r, Z: (1 + r) * a + Z * z.exp(),
            "c": lambda cash, s: cash - s,
        },
        reward=lambda c: weight[1] * c.log(),
    )
    best = fsa.solve(model)
    assert "endogenous grid method" in best.message
    steady = fsa.equilibrium(model, start={"r": 0.01}, conditions={"bonds": lambda s: s - 1})
    path = steady.transition({"Z": 1 + 0.01 * 0.5 ** torch.arange(60)})
    return [
        best.v,
        model.euler_errors(best),
        model.policy(best.w.clone(), at={"a": torch.tensor([0.3, 2.0]), "z": 0.0})["c"],
        model.distribution(best),
        model.accuracy(best).to_numpy(),
        model.simulate(best, start={"a": 1.0, "z": 0.0}, periods=5).to_numpy(float),
        steady.values["r"],
        steady.jacobian("c", "r", periods=5),
        path.to_numpy(),
    ]


def recursive_savers():
    grid = torch.linspace(0, 5, 12, dtype=torch.float64)
    found = []
    for choice in (grid, fsa.Interval(0.0, lambda cash: cash)):
        model = household(
            grid,
            1.0,
            0.9,
            chain=(2, 0.5, 0.1),
            choices={"s": choice},
            feasible=lambda c: c > 0,
            reward=lambda c: c,
            preferences=fsa.EpsteinZin(risk_aversion=5, eis=1.5),
        )
        found.append(fsa.solve(model).v)
    return found


def own_system():
    scale = torch.tensor([0.9, 0.99], dtype=torch.float64)
    system = fsa.System(encode=lambda v: 1 + scale * v, decode=abs, start=[1.0, 1.0], modulus=0.99)
    best = fsa.solve(system, fsa.Newton())
    return [best.v]


def estimation():
    import pandas as pd

    def make(cost):
        return fsa.Program(
            states={"x": [0, 1, 2]},
            choices={"new": [0, 1]},
            reward=lambda x, new: -x * (1 - new) - cost * new,
            transitions={"x": lambda x, new: ((x + 1) * (1 - new)).clamp(max=2)},
            beta=0.9,
            taste_shock_scale=1.0,
        )

    data = pd.DataFrame({"x": [0, 0, 1, 1, 1, 2, 2, 2], "new": [0, 0, 0, 1, 0, 1, 1, 0]})
    return [fsa.maximum_likelihood(make, data, start={"cost": 1.0}).table().to_numpy()]


def fitted():
    model = fsa.Program(
        states={"x": fsa.Continuous()},
        noise={"e": torch.distributions.Normal(0.0, 1.0)},
        choices={"stop": [0, 1]},
        reward=lambda x, stop: stop * x[..., 0],
        transitions={"x": lambda x, e: x + e[..., None]},
        ends=lambda stop: stop == 1,
        beta=0.9,
        horizon=2,
    )
    run = fsa.fit(model, start={"x": [0.0]}, effort=0.02)
    return [run.lower, run.v({"x": [[0.5]]})]


@pytest.mark.parametrize("work", [savers, recursive_savers, own_system, estimation, fitted])
def test_torchs_global_modes_change_no_result(work):
    usual = work()
    with torch.inference_mode():
        inferred = work()
    torch.use_deterministic_algorithms(True)
    try:
        deterministic = work()
    finally:
        torch.use_deterministic_algorithms(False)
    for found in (inferred, deterministic):
        for one, other in zip(found, usual, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-10)
