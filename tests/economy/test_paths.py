"""Jacobians and paths against sequence-jacobian, finite differences and plain transcriptions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import faithful_sa as fsa
from experiments import economies
from experiments.households import income_fluctuation, income_process
from faithful_sa.economy.dynamics import Dynamics
from faithful_sa.economy.population import BELOW, TOP
from tests.coarse import coarse_grid

Z = 0.881646
INCOME = np.array([0.5, 1.5]), np.array([[0.9, 0.1], [0.1, 0.9]])


@cache
def krusell_smith(points):
    return fsa.equilibrium(**economies.krusell_smith(points))


def decaying(level, share, periods, persistence=0.8):
    return level * (1 + share * persistence ** np.arange(periods))


def test_jacobians_are_those_of_sequence_jacobian():
    steady = krusell_smith(500)
    J = steady.jacobian("s", "r", periods=300)[[0, 10, 0, 50], [0, 10, 10, 50]]
    assert J.tolist() == pytest.approx([3.047071, 7.543449, 0.415103, 11.555122], rel=2e-4)
    J = steady.jacobian("c", "w", periods=300)[[0, 1, 10], [0, 0, 10]]
    assert J.tolist() == pytest.approx([0.152821, 0.045958, 0.131069], rel=2e-4)


@pytest.mark.parametrize(
    ("name", "linear", "thousandths"),
    [
        ("s", True, [6.56361, 11.21201, 18.15949, 15.93649, 7.74469, 0.52738]),
        ("s", False, [6.57203, 11.22824, 18.19337, 15.96498, 7.75541, 0.52778]),
        ("c", False, [3.42797, 3.41114, 2.90747, 2.04377, 0.86539, 0.05722]),
    ],
)
def test_so_are_the_responses(name, linear, thousandths):
    steady = krusell_smith(500)
    path = steady.transition({"Z": decaying(Z, 0.01, 300)}, linear=linear)
    response = 1e3 * (path[name] - steady.values[name])[[0, 1, 5, 10, 20, 50]]
    assert response.tolist() == pytest.approx(thousandths, abs=2e-4)


def by_hand(steady, path):
    """Mean assets under the path's prices, which then hold for ever."""
    (z, P), a = map(np.asarray, income_process()), fsa.log_grid(0, 200, 60).numpy()
    r, w = (np.r_[x, np.full(1000, x.iloc[-1])] for x in (path.r, path.w))
    slope, policies = 1 / (0.01 * a + z[:, None]), []
    for t in reversed(range(len(r))):
        cash, c = (1 + r[t]) * a + w[t] * z[:, None], 1 / (steady.values["patience"] * P @ slope)
        s = np.stack([np.interp(x, own + a, a) for x, own in zip(cash, c, strict=True)])
        slope, policies = (1 + r[t]) / (cash - s), [s, *policies]
    mass, means = steady.model.distribution(steady.solution).numpy(), []
    for s in policies[: len(path)]:
        means.append(mass.sum(0) @ a)
        shares = np.maximum(1 - abs(np.interp(s, a, range(60))[..., None] - np.arange(60)), 0)
        mass = P.T @ np.einsum("za,zab->zb", mass, shares)
    return means


@pytest.mark.parametrize(
    ("share", "persistence"), [(-0.15, 0.9), pytest.param(-0.15, 1.0, marks=pytest.mark.slow)]
)
def test_the_market_clears_after_a_large_shock(share, persistence):
    steady = krusell_smith(60)
    path = steady.transition({"Z": decaying(Z, share, 300, persistence)})
    assert path.K.tolist() == pytest.approx(by_hand(steady, path), abs=2e-4)
    assert path.r.tolist() == pytest.approx(0.11 * path.Z * path.K**-0.89 - 0.025)
    last = fsa.equilibrium(**economies.krusell_smith(60) | {"given": {"Z": path.Z[299]}})
    assert path.K[299] == pytest.approx(last.values["K"], rel=1e-3)


def test_a_lasting_change_to_first_order_lies_between_a_rise_and_a_fall():
    steady = krusell_smith(60)
    up, down = (steady.transition({"Z": np.full(200, x * Z)}).K for x in (1.002, 0.998))
    linear = steady.transition({"Z": np.full(200, 1.2 * Z)}, linear=True).K - steady.values["K"]
    assert linear.tolist() == pytest.approx(50 * (up - down), abs=1e-3)


@pytest.mark.parametrize(("unit", "level"), [(1e5, 0.0), (1e-3, 0.0), (1.0, 1e-5)])
def test_a_lasting_change_to_first_order_is_the_same_in_any_units(unit, level):
    """Aid is 0 or small at rest, so its own level says nothing of what a small change is."""
    steady = fsa.equilibrium(
        fsa.Program(reward=lambda: 0.0, beta=0.5),
        start={"K": unit},
        given={"aid": level},
        conditions={"saved": lambda K, K_lag, aid: K - (unit * K_lag).sqrt() - (aid - level)},
    )
    path = steady.transition({"aid": np.full(40, level + 0.1 * unit)}, linear=True)
    expected = 0.2 * (1 - 0.5 ** np.arange(1, 41))
    assert (path.K / unit - 1).tolist() == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize("linear", [False, True])
def test_capital_may_be_dated_by_when_it_is_saved(linear):
    firm = {
        "r": lambda K_lag, Z: economies.FIRM["r"](K_lag, Z),
        "w": lambda K_lag, Z: economies.FIRM["w"](K_lag, Z),
        "earlier": lambda Z_lag_lag: Z_lag_lag,
        "expected": lambda r_lead: r_lead,
        "goods": lambda r, w, c, K, K_lag: (1 + r) * K_lag + w - c - K,  # noise, by Walras's law
    }
    changes = {"derived": firm, "conditions": {"capital": lambda s, K: s - K}}
    shock = pd.DataFrame({"Z": decaying(Z, -0.05, 150)})
    steady = fsa.equilibrium(**economies.krusell_smith(60) | changes)
    path, other = (x.transition(shock, linear=linear) for x in (steady, krusell_smith(60)))
    assert path.K.tolist() == pytest.approx(other.s, abs=1e-6)
    assert path.earlier.tolist() == pytest.approx([Z, Z, *shock.Z[:-2]])
    assert path.expected.tolist() == pytest.approx([*other.r[1:], steady.values["r"]], abs=1e-8)


def test_sticky_prices_and_a_cut_in_the_interest_rate():
    """Inflation rests at 0, and depends on its own future. The start is 0 but for rounding."""
    steady = fsa.equilibrium(
        krusell_smith(60).model,
        start={"pi": 1e-17, "Y": 1.0},
        given={"cut": 0.0, "B": 3.0},
        derived={
            "i": lambda pi, cut: 0.01 + 1.5 * pi - cut,
            "r": lambda i_lag, pi: (1 + i_lag) / (1 + pi) - 1,
            "w": lambda Y, r, B: Y - r * B,
        },
        conditions={
            "bonds": lambda s, B: s - B,
            "prices": lambda pi, pi_lead, Y: pi - 0.1 * (Y - 1) - 0.99 * pi_lead,
        },
    )
    path = steady.transition({"cut": 0.0025 * 0.6 ** np.arange(150)})
    assert path.c.tolist() == pytest.approx(path.Y, abs=1e-7)  # by Walras's law
    expected = np.r_[path.pi[1:], steady.values["pi"]]
    assert path.pi.tolist() == pytest.approx(0.1 * (path.Y - 1) + 0.99 * expected, abs=1e-8)
    assert path.Y[0] > steady.values["Y"] + 1e-3


@pytest.mark.parametrize("linear", [False, True])
def test_an_unknown_that_stays_at_0_is_not_unsettled(linear):
    """A bank that holds inflation at 0 sets the natural rate, which flexible prices would give."""
    real = {"r": lambda i_lag, pi: (1 + i_lag) / (1 + pi) - 1, "w": lambda Y, r: Y - r}
    bonds, news = {"bonds": lambda s: s - 1}, {"patience": decaying(0.95, 0.005, 60, 0.6)}
    sticky = {"prices": lambda pi, pi_lead, Y: pi - 0.9 * pi_lead - 0.1 * (Y - 1)}
    steered = fsa.equilibrium(
        saver(),
        start={"i": 0.01, "pi": 0.0, "Y": 1.0},
        derived=real,
        conditions=bonds | sticky | {"target": lambda pi, Y: pi + (Y - 1) / 2},
    )
    flexible = fsa.equilibrium(
        saver(), start={"i": 0.01}, given={"pi": 0, "Y": 1}, derived=real, conditions=bonds
    )
    found, natural = (x.transition(news, linear=linear).i for x in (steered, flexible))
    assert found[:40].tolist() == pytest.approx(natural[:40].tolist(), abs=1e-7)


def saver(**changes):
    return income_fluctuation(25, income=INCOME, **changes).given(patience=0.95)


def mortal():
    """With a shock, noise and death, and with its axes in another order."""
    return saver(
        states={"a": fsa.log_grid(0, 30, 25), "z": fsa.Markov(*INCOME)},
        shocks={"e": ([0.5, 1.25], [1 / 3, 2 / 3])},
        noise={"luck": ([0.0, 2.0], [0.5, 0.5])},
        derived={
            "cash": lambda a, z, e, r, w: (1 + r) * a + w * z * e,
            "c": lambda cash, s: cash - s,
            "prize": lambda luck, c: luck * c,
        },
        parameters={"r": 0.01, "w": 1.0, "patience": 0.95, "death": 0.02},
        reward=lambda c, z: -z / c,
        ends=lambda death: death,
    )


def risky():
    """Its parameters set the chances of a shock, and of a Markov state."""
    return saver(
        states={
            "z": fsa.Markov(INCOME[0], lambda loss: [[0.9, 0.1], [loss, 1 - loss]]),
            "a": fsa.log_grid(0, 30, 25),
        },
        shocks={"e": ([0.5, 1.0], lambda loss: [loss, 1 - loss])},
        derived={"cash": lambda a, z, e: 1.01 * a + z * e, "c": lambda cash, s: cash - s},
        parameters={"patience": 0.95, "loss": 0.1},
    )


def wedge():
    """A tax on large holdings is 0 at rest, and puts a bend in the budget."""
    return saver(
        states={"z": fsa.Markov(*INCOME), "a": fsa.log_grid(0, 30, 300)},
        derived={
            "cash": lambda a, z, tax: 1.01 * a + z - tax * a.square() / (1 + a),
            "c": lambda cash, s: cash - s,
        },
        parameters={"patience": 0.95, "tax": 0.0},
    )


def sensitive():
    preferences = fsa.RiskSensitive(theta=0.5)
    return economies.on_a_list(30, 20, taste_shock_scale=0.1, preferences=preferences)["household"]


NEWBORN = np.outer(np.eye(25)[0], [0.5, 0.5])
HOUSEHOLDS = {
    "power": (saver, None, "r"),
    "patience": (lambda: saver(crra=2.0, consume=True), None, "patience"),
    "no power": (lambda: saver(reward=lambda c: c.log() - 1 / c), None, "w"),
    "mortal": (mortal, NEWBORN, "r"),
    "death": (mortal, NEWBORN, "death"),
    "chances": (risky, None, "loss"),
    "bend": (wedge, None, "tax"),
    "search": (lambda: economies.taxed_labour(15)["household"], None, "tax"),
    "logit": (lambda: economies.on_a_list(30, 20, taste_shock_scale=0.1)["household"], None, "r"),
    "risk-sensitive": (sensitive, None, "r"),
    "firms": (lambda: economies.industry()["household"], economies.industry()["entrants"], "p"),
}


def at_fixed_prices(name):
    make, entrants, parameter = HOUSEHOLDS[name]
    conditions = {"idle": lambda x: x - 1}
    is_fine = name in ("no power", "bend", "logit", "risk-sensitive", "firms")
    with coarse_grid(expected=not is_fine):
        steady = fsa.equilibrium(make(), start={"x": 1}, conditions=conditions, entrants=entrants)
    return steady, parameter


@pytest.mark.filterwarnings("ignore:The path is too short")
@pytest.mark.parametrize("name", HOUSEHOLDS)
def test_a_jacobian_is_the_finite_difference_of_whole_paths(name):
    steady, parameter = at_fixed_prices(name)
    level, change = steady.values[parameter], 1e-5 * np.array([1, 0, -2, 0, 0, 3, 0, 0])
    up, down = (steady.transition({parameter: level + x}) for x in (change, -change))
    # With a bend, the path is by another method than the steady state.
    share = 1e-2 if name == "bend" else 1e-3
    for mean in steady.table().query("kind == 'mean'").index:
        expected = steady.jacobian(mean, parameter, periods=8).numpy() @ change
        assert expected == pytest.approx((up - down)[mean] / 2, rel=share, abs=2e-9), mean
        assert (up + down)[mean].tolist() == pytest.approx([2 * steady.values[mean]] * 8, abs=1e-5)
    assert abs(up - down).drop(columns=parameter).max().max() > 1e-6


@pytest.mark.parametrize("name", ["power", "patience", "mortal", "death", "no power", "search"])
def test_batches_of_dates_agree_with_one_date_at_a_time(name, monkeypatch):
    steady, parameter = at_fixed_prices(name)
    dynamics = Dynamics(steady._steady.population)
    prices = {parameter: torch.tensor(steady.values[parameter] + np.array([0.02, 0, 0.06, -0.01]))}
    expected = dynamics.date_by_date(prices, dynamics.rest.law, 4).mean
    monkeypatch.delattr(Dynamics, "date_by_date")
    found = dynamics.follow(prices, dynamics.rest.law, 4).mean
    for mean in (*dynamics.names, TOP, BELOW):
        assert found(mean).tolist() == pytest.approx(expected(mean).tolist(), abs=1e-7), mean


@pytest.mark.filterwarnings("ignore:The path is too short")
def test_a_price_that_acts_only_beyond_a_threshold_is_not_left_to_the_derivative():
    derived = {
        "cash": lambda a, z, aid: 1.01 * a + z + (aid - 0.1).clamp(min=0),
        "c": lambda cash, s: cash - s,
    }
    household = saver(
        derived=derived, parameters={"patience": 0.95, "aid": 0.0}, reward=lambda c: c.log() - 1 / c
    )
    steady = fsa.equilibrium(household, start={"x": 1}, conditions={"idle": lambda x: x - 1})
    path = steady.transition({"aid": [0, 0.3, 0.05, 0]})
    assert (path.c + path.s - 1.01 * path.a).tolist() == pytest.approx([1, 1.2, 1, 1])
    assert path.c[0] > steady.values["c"] + 0.005


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The path is too short")
def test_a_lasting_bend_in_the_budget_has_its_linear_path():
    """The two steady states are by different methods, whose errors must not be scaled up."""
    steady, _ = at_fixed_prices("bend")
    path = steady.transition({"tax": np.full(6, 0.01)}, linear=True)
    expected = 0.01 * steady.jacobian("c", "tax", periods=200)[:6].sum(1)
    assert (path.c - steady.values["c"]).tolist() == pytest.approx(expected.tolist(), abs=3e-4)


def test_firms_against_a_plain_transcription():
    economy = economies.industry()
    steady = fsa.equilibrium(**economy)
    path = steady.transition(
        {"demand": decaying(2.0, -0.3, 80, 0.6), "cost": decaying(0.8, 0.1, 80, 0.6)}
    )
    log_z, P = map(np.asarray, fsa.tauchen(15, rho=0.9, nu=0.2))
    v, staying, z = steady.solution.v.numpy(), [], np.exp(log_z)
    for p, cost in zip(path.p[::-1], path.cost[::-1], strict=True):
        q = (p * z) ** 2 / 2 - cost + 0.9 * P @ v
        v = 0.3 * np.logaddexp(q / 0.3, 0)
        staying.insert(0, np.exp((q - v) / 0.3))
    mass = steady.model.distribution(steady.solution, entrants=economy["entrants"]).numpy()
    entrants = (economy["entrants"] / economy["entrants"].sum()).numpy()
    for p, demand, share in zip(path.p, path.demand, staying, strict=True):
        assert p * mass @ z**2 == pytest.approx(demand / p, rel=1e-5)
        mass = (mass * share) @ P + (1 - mass @ share) * entrants


@pytest.mark.slow
def test_spending_that_a_tax_pays_for():
    steady = fsa.equilibrium(**economies.taxed_labour(20))
    path = steady.transition({"G": decaying(0.25, 0.1, 60, 0.7)})
    used = path.c + path.s - 0.92 * path.K + path.G
    assert used.tolist() == pytest.approx(path.Y, abs=1e-5)  # by Walras's law
    assert path.tax[0] > steady.values["tax"] + 0.01


@pytest.mark.parametrize("linear", [False, True])
def test_a_short_path_warns(linear):
    with pytest.warns(UserWarning, match=r"too short to settle: after 25 periods, \w+ has"):
        krusell_smith(60).transition({"Z": [0.99 * Z] + [Z] * 24}, linear=linear)


def test_no_news_moves_nothing():
    steady = krusell_smith(60)
    path = steady.transition({"Z": [Z] * 10})
    assert np.allclose(path, [steady.values[name] for name in path], rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The path is too short")
def test_a_path_that_reaches_the_top_of_the_grid_warns():
    steady, _ = at_fixed_prices("power")
    with pytest.warns(UserWarning, match="of the households reach the top of the grid"):
        steady.transition({"r": [0.3] * 40 + [0.01]})


@pytest.mark.filterwarnings("ignore:The path is too short")
def test_so_does_a_credit_limit_below_the_grid():
    household = saver(
        choices={"s": fsa.Interval(lambda limit: limit, lambda cash: cash)},
        parameters={"r": 0.01, "w": 0.89, "patience": 0.95, "limit": 0.0},
    )
    with coarse_grid():
        steady = fsa.equilibrium(household, start={"x": 1}, conditions={"idle": lambda x: x - 1})
    with pytest.warns(UserWarning, match="At t = 1, .* fall below the bottom of the grid"):
        steady.transition({"limit": [0, -0.1, 0]})


@pytest.mark.filterwarnings("ignore:The path is too short")
def test_a_calibrated_patience_that_would_move_warns():
    conditions = {"saved": lambda s: s - 1}
    steady = fsa.equilibrium(saver(), start={"patience": 0.95}, conditions=conditions)
    with pytest.warns(UserWarning, match="patience is an unknown, so the discount moves"):
        steady.transition({"r": [0.02, 0.01, 0.01]})


def test_a_condition_on_a_state_alone_is_refused():
    steady = fsa.equilibrium(saver(), start={"r": 0.01}, conditions={"held": lambda a: a - 1})
    with pytest.raises(ValueError, match="do not fix the unknowns at every date"):
        steady.transition({"w": [0.8, 0.89, 0.89]})


@pytest.mark.parametrize(
    ("paths", "error", "message"),
    [
        ({"K": [3, 3]}, ValueError, "'K' is found by the economy"),
        ({"Y": [1, 1]}, ValueError, "'Y' is no given value"),
        ({"Z": [1, Z], "patience": [0.9] * 3}, ValueError, "all of one length"),
        ({"Z": 0.9}, ValueError, "must be a list of levels"),
        ({"Z": [np.nan, Z]}, ValueError, "must be finite"),
        ([Z, Z], ValueError, "paths must name what changes"),
        ({"patience": [1.1, 1.1]}, ValueError, "ends at patience = 1.1, which needs a steady"),
        ({"Z": [-1, Z, Z]}, fsa.ConvergenceError, "No path was found.*No choice is feasible"),
        ({"Z": np.full(10**6, Z)}, ValueError, "1,000,000 periods would need"),
    ],
)
def test_a_path_that_cannot_be_is_refused(paths, error, message):
    with pytest.raises(error, match=message):
        krusell_smith(60).transition(paths)


@pytest.mark.parametrize(
    ("names", "message"), [(("K", "r"), "no numeric variable"), (("s", "Z"), "no parameter")]
)
def test_a_jacobian_is_the_households_alone(names, message):
    with pytest.raises(ValueError, match=message):
        krusell_smith(60).jacobian(*names)


def test_the_figure_shows_what_moves():
    steady = krusell_smith(60)
    path = steady.transition({"Z": decaying(Z, 0.01, 150)}, linear=True)
    panels = {ax.get_title().split(",")[0]: ax for ax in steady.figure(path[:40]).axes}
    assert list(panels) == ["K", "r", "w", "a", "s", "cash", "c", "Z"]
    assert panels["Z"].lines[1].get_ydata()[:2] == pytest.approx([1, 0.8])
    assert panels["r"].get_ylabel() == "change in its level"
    with pytest.raises(ValueError, match="The path has no 'k'"):
        steady.figure(path, ["k"])


@pytest.mark.parametrize("linear", [False, True])
def test_a_rate_that_is_agreed_a_period_ahead(linear):
    steady = fsa.equilibrium(
        income_fluctuation(40),
        start={"i": 0.005},
        given={"B": 2.0, "G": 0.1},
        derived={"r": lambda i_lag: i_lag, "w": lambda r, B, G: 1 - G - r * B},
        conditions={"bonds": lambda s, B: s - B},
    )
    short, long = (
        steady.transition({"G": decaying(0.1, 0.05, n)}, linear=linear) for n in (100, 200)
    )
    assert short.r[0] == pytest.approx(steady.values["i"], abs=1e-12)
    assert short.i[0] > short.r[0] + 1e-4
    np.testing.assert_allclose(short.r[1:], short.i[:-1], atol=1e-12)
    np.testing.assert_allclose(short.c + short.G, 1, atol=1e-6)  # by Walras's law
    np.testing.assert_allclose(short.i[:50], long.i[:50], atol=1e-7)


def new_keynesian(rule):
    """The textbook's three equations, which fix one bounded path if the rule is above 1."""
    return fsa.equilibrium(
        fsa.Program(reward=lambda: 0.0, beta=0.5),
        start={"x": 0.0, "pi": 0.0},
        given={"u": 0.0},
        conditions={
            "demand": lambda x, x_lead, pi, pi_lead, u: x - x_lead + rule * pi + u - pi_lead,
            "prices": lambda pi, pi_lead, x: pi - 0.99 * pi_lead - 0.2 * x,
        },
    )


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("rule", [1.01, 1.5])
def test_the_taylor_principle_gives_the_closed_form(rule, linear):
    u = 0.01 * 0.5 ** np.arange(80)
    path = new_keynesian(rule).transition({"u": u}, linear=linear)
    expected = -0.2 * u / (0.5 * (1 - 0.99 * 0.5) + 0.2 * (rule - 0.5))
    assert path.pi.tolist() == pytest.approx(expected, abs=1e-8)


def test_an_economy_with_many_paths_says_so():
    with pytest.warns(UserWarning, match="rests on where it is cut off.*indeterminate"):
        new_keynesian(0.9).transition({"u": 0.01 * 0.5 ** np.arange(80)}, linear=True)
    with pytest.raises(ValueError, match="indeterminate"):
        new_keynesian(0.0).transition({"u": 0.01 * 0.5 ** np.arange(200)})


@pytest.mark.filterwarnings("ignore:To copy construct")
def test_a_function_that_cuts_autograd_has_its_linear_path():
    economy, shock = economies.krusell_smith(60), {"Z": decaying(Z, 0.01, 150)}
    wage = economy["derived"]["w"]
    cut = economy["derived"] | {"w": lambda K, Z: wage(torch.tensor(K), Z)}
    ours = fsa.equilibrium(**economy | {"derived": cut}).transition(shock, linear=True)
    np.testing.assert_allclose(ours, krusell_smith(60).transition(shock, linear=True), atol=1e-6)


def test_the_derivatives_of_a_comparison_warn():
    derived = {"cash": lambda a, z, r, w: (1 + r) * a + w * z, "c": lambda cash, s: cash - s}
    derived |= {"poor": lambda c: c < 0.5, "rich": lambda a: a > 5}
    household = income_fluctuation(40, derived=derived)
    steady = fsa.equilibrium(**economies.krusell_smith(40) | {"household": household})
    steady.jacobian("rich", "r", periods=3)  # the lottery moves those who cross a state's line
    with pytest.warns(UserWarning, match="poor is a comparison"):
        steady.jacobian("poor", "r", periods=3)
    with pytest.warns(UserWarning, match="poor is a comparison"):
        steady.transition({"Z": decaying(Z, 0.01, 150)}, linear=True)
    moved = household.given(r=torch.tensor(0.01, dtype=torch.float64, requires_grad=True))
    with coarse_grid():
        means = moved.means(fsa.solve(moved))
    means["rich"].backward(retain_graph=True)
    with pytest.warns(UserWarning, match="poor is a comparison"):
        means["poor"].backward()
