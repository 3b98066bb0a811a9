"""Overlapping generations, paths from any start, and the households along a path."""

from functools import cache

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments import economies
from experiments.calibrations import Generations, asset_grid
from experiments.households import income_fluctuation
from faithful_sa.economy.dynamics import Dynamics

ALPHA, BETA, POINTS = 0.3, 0.6, 81
GRID = np.linspace(0.02, 0.42, POINTS)
INCOME = np.array([0.5, 1.5]), np.array([[0.9, 0.1], [0.1, 0.9]])


@cache
def diamond():
    """Diamond (1965), with log utility and full depreciation. The young are half of everyone."""
    life = fsa.Program(
        states={"a": GRID},
        choices={"s": fsa.Interval(0.0, lambda cash: cash)},
        derived={
            "cash": lambda a, t, R, w: torch.where(t == 0, w, R * a),
            "c": lambda cash, s: cash - s,
            "old_wealth": lambda a, t: a * t,
        },
        parameters={"R": 1.0, "w": 0.4},
        reward=lambda c: c.log(),
        transitions={"a": lambda s: s},
        beta=BETA,
        horizon=2,
    )
    return fsa.equilibrium(
        life,
        start={"k": 0.2},
        given={"Z": 1.0},
        derived={
            "R": lambda k, Z: ALPHA * Z * k ** (ALPHA - 1),
            "w": lambda k, Z: (1 - ALPHA) * Z * k**ALPHA,
        },
        conditions={"capital": lambda old_wealth, k: 2 * old_wealth - k},
        entrants=np.eye(POINTS)[0],
    )


def diamonds_capital(k, Z):
    """The young save β/(1 + β) of their wage."""
    path = [k]
    for level in Z[:-1]:
        path.append(BETA / (1 + BETA) * (1 - ALPHA) * level * path[-1] ** ALPHA)
    return np.array(path)


@cache
def diamonds_reform():
    return diamond().transition({"Z": np.r_[0.9, 1.0, np.full(12, 1.2)]})


def test_diamonds_path_has_its_closed_form():
    path, k = diamonds_reform(), (BETA / (1 + BETA) * (1 - ALPHA)) ** (1 / (1 - ALPHA))
    assert path.k.tolist() == pytest.approx(diamonds_capital(k, path.Z.to_numpy()), rel=1e-5)


def test_so_do_its_jacobians():
    """Under log utility the young ignore the return, and the old consume all that they have."""
    steady, share = diamond(), BETA / (1 + BETA)
    expected = ((1 - share) * np.eye(4) + share * steady.values["R"] * np.eye(4, k=-1)) / 2
    np.testing.assert_allclose(steady.jacobian("c", "w", periods=4), expected, atol=3e-5)
    np.testing.assert_allclose(steady.jacobian("s", "R", periods=4), 0, atol=1e-5)


@pytest.mark.parametrize("t", [0, 1, 5])
def test_so_do_the_gains_of_each_generation(t):
    steady, path = diamond(), diamonds_reform()
    gains = steady.cross_section().consumption_equivalent(steady.cross_section(path, t=t), of="c")
    wage, returns = path.w / steady.values["w"], path.R / steady.values["R"]
    young = wage[t] * returns[t + 1] ** (BETA / (1 + BETA)) - 1
    assert gains[0].tolist() == pytest.approx([young] * POINTS, abs=1e-5)
    assert gains[1].tolist() == pytest.approx([returns[t] - 1] * POINTS, abs=1e-5)


def with_old_wealth(point):
    mass = np.zeros((2, POINTS))
    mass[0, 0] = mass[1, point] = 0.5
    return mass


def test_a_path_from_another_start():
    steady, Z = diamond(), np.ones(12)
    path = steady.transition({"Z": Z}, start=with_old_wealth(14))
    assert path.k.tolist() == pytest.approx(diamonds_capital(GRID[14], Z), rel=1e-5)
    np.testing.assert_allclose(steady.cross_section(path).mass, with_old_wealth(14))
    linear, k = steady.transition({"Z": Z}, start=with_old_wealth(14), linear=True), path.k[11]
    assert linear.k.tolist() == pytest.approx(k + (GRID[14] - k) * ALPHA ** np.arange(12), rel=1e-4)


def test_a_path_goes_on_from_one_of_its_dates():
    steady, path = diamond(), diamonds_reform()
    rest = steady.transition({"Z": path.Z[1:].to_numpy()}, start=steady.cross_section(path, t=1))
    np.testing.assert_allclose(rest, path[1:], rtol=1e-5)


def generations_by_hand(steady, path, points):
    """Mean assets at each date, by the endogenous grid method. The last prices hold for ever."""
    m, a = Generations, asset_grid(Generations.top, points)
    r, w, tax, pension = (path[name] for name in ("r", "w", "tax", "pension"))

    def one_date(t, later):
        earned = (1 - tax[t]) * w[t] * np.outer(m.skill, m.income)
        cash = (1 + r[t]) * a + (earned + pension[t] * m.retired[:, None])[..., None]
        endogenous, s = (m.patience * m.P @ later[1:]) ** -0.5 + a, np.zeros_like(cash)
        for age, z in np.ndindex(m.ages - 1, 3):
            x = endogenous[age, z]
            beyond = (cash[age, z] - x[-1]).clip(0) * (a[-1] - a[-2]) / (x[-1] - x[-2])
            s[age, z] = np.interp(cash[age, z], x, a) + beyond
        return s, (1 + r[t]) / (cash - s) ** 2

    def moved(mass, s):
        shares = np.maximum(1 - abs(np.interp(s, a, range(points))[..., None] - range(points)), 0)
        born = np.outer(m.newborn, a == 0) / m.ages
        return np.r_[[born], m.P.T @ np.einsum("tza,tzab->tzb", mass, shares)[:-1]]

    slope, policies = np.ones((m.ages, 3, points)), []
    for t in [len(path) - 1] * m.ages + list(path.index[::-1]):
        s, slope = one_date(t, slope)
        policies.insert(0, s)
    mass, means = steady.cross_section().mass.numpy(), []
    for s in policies[: len(path)]:
        means.append(mass.sum((0, 1)) @ a)
        mass = moved(mass, s)
    return means


@pytest.mark.filterwarnings("ignore:The path is too short", "ignore:The grid of a is too coarse")
@pytest.mark.parametrize("age_as_state", [False, True])
def test_sixty_ages_against_a_plain_loop(age_as_state):
    economy = economies.generations(20, age_as_state=age_as_state)
    idle = {"start": {"x": 1}, "conditions": {"idle": lambda x: x - 1}}
    steady = fsa.equilibrium(economy["household"], entrants=economy["entrants"], **idle)
    path = steady.transition({"tax": [0.1, 0.3, 0.05, 0.1], "r": [0.06, 0.04, 0.0, 0.04]})
    assert path.a.tolist() == pytest.approx(generations_by_hand(steady, path, 20), rel=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid of a is too coarse")
def test_the_market_clears_for_sixty_ages_after_a_reform():
    steady = fsa.equilibrium(**economies.generations(20))
    path = steady.transition({"tax": Generations.reform})
    assert path.K.tolist() == pytest.approx(generations_by_hand(steady, path, 20), rel=1e-4)
    assert path.K.iloc[-1] > 1.05 * path.K[0]
    assert "t" not in path.columns


@cache
def firms_after_a_reform():
    steady = fsa.equilibrium(**economies.industry())
    return steady, steady.transition({"cost": np.r_[0.8, 0.8, np.full(58, 0.9)]})


@pytest.mark.slow
def test_the_households_at_each_date_against_a_plain_transcription(monkeypatch):
    steady, path = firms_after_a_reform()
    steady.cross_section(path)
    monkeypatch.delattr(Dynamics, "follow")  # all other dates must be at hand
    log_z, P = map(np.asarray, fsa.tauchen(15, rho=0.9, nu=0.2))
    values, staying = [np.zeros(15)], []
    for t in [59] * 300 + list(range(59, -1, -1)):
        q = (path.p[t] * np.exp(log_z)) ** 2 / 2 - path.cost[t] + 0.9 * P @ values[0]
        values.insert(0, 0.3 * np.logaddexp(q / 0.3, 0))
        staying.insert(0, np.exp((q - values[0]) / 0.3))
    mass, entrants = steady.cross_section().mass.numpy(), economies.industry()["entrants"].numpy()
    for t in range(4):
        people = steady.cross_section(path[:10], t=t)
        np.testing.assert_allclose(people["v"], values[t], rtol=1e-5)
        np.testing.assert_allclose(people.mass, mass, atol=1e-7)
        mass = (mass * staying[t]) @ P + (1 - mass @ staying[t]) * entrants / entrants.sum()


@cache
def savers(**changes):
    household = income_fluctuation(60, income=INCOME, **changes).given(patience=0.95)
    return fsa.equilibrium(household, start={"x": 1}, conditions={"idle": lambda x: x - 1})


@pytest.mark.filterwarnings("ignore:The grid of a is too coarse")
def test_a_lasting_rise_in_wages_is_worth_as_much_to_those_without_wealth():
    steady = savers()
    path = steady.transition({"w": np.full(80, 1.1 * 0.89)})
    before, after = steady.cross_section(), steady.cross_section(path)
    gains = before.consumption_equivalent(after, of="c")
    assert gains[:, 0].tolist() == pytest.approx([0.1, 0.1], abs=2e-4)
    assert (gains.diff() < 0).all()
    assert steady.cross_section(path, t=7).mean("c") == pytest.approx(path.c[7], rel=1e-7)
    assert before.mean("c") == pytest.approx(steady.values["c"])
    assert 0 < before.accuracy()["a"] < 0.05
    with pytest.raises(ValueError, match="measured from a steady state"):
        after.consumption_equivalent(before, of="c")


@pytest.mark.filterwarnings("ignore:The grid of a is too coarse", "ignore:The path is too short")
@pytest.mark.parametrize("consume", [False, True])
@pytest.mark.parametrize("linear", [False, True])
def test_negative_consumption_is_an_error_at_its_date(consume, linear):
    with pytest.raises(
        (ValueError, fsa.ConvergenceError), match=r"At t = 3 .* w = -0.01.*feasible"
    ):
        savers(consume=consume).transition({"w": [0.89] * 3 + [-0.01, 0.89, 0.89]}, linear=linear)


@pytest.mark.filterwarnings("ignore:The grid of a is too coarse", "ignore:The path is too short")
def test_a_start_moves_the_means_though_no_price_does():
    steady = savers()
    poor = np.outer([0.5, 0.5], np.eye(60)[0])
    path, linear = (
        steady.transition({"r": [0.01] * 5}, start=poor, linear=x) for x in (False, True)
    )
    assert path.a[0] == 0
    assert path.a[1:].tolist() == pytest.approx(path.s[:-1].tolist())
    np.testing.assert_allclose(linear, path, atol=1e-7)  # the means are linear in the law


@pytest.mark.filterwarnings("ignore:The grid of a is too coarse", "ignore:The path is too short")
def test_a_lag_that_a_start_leaves_behind_warns():
    steady = fsa.equilibrium(
        savers().model,
        start={"K": 1.0},
        derived={"w": lambda K_lag: 0.89 * K_lag**0.1},
        conditions={"capital": lambda s, K: s - K},
    )
    with pytest.warns(fsa.InputWarning, match="K_lag is the steady state's .* mean of a to 0"):
        steady.transition({"r": [0.01] * 3}, start=np.outer([1, 1], np.eye(60)[0]) / 2, linear=True)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (np.ones(POINTS) / POINTS, "must have an axis for each of t, a"),
        (1.0, "must have an axis for each of t, a"),
        (0.9 * with_old_wealth(3), "the sum is 0.9"),
        (2 * with_old_wealth(3) - with_old_wealth(4), "The least is -0.5"),
        (np.nan * with_old_wealth(3), "must be finite"),
    ],
)
def test_a_start_that_is_no_distribution_is_refused(start, message):
    with pytest.raises(ValueError, match=message):
        diamond().transition({"Z": [1, 1]}, start=start)


@pytest.mark.slow
def test_a_cross_section_needs_a_date_of_one_of_its_own_paths():
    steady, path = firms_after_a_reform()
    linear = steady.transition({"cost": np.r_[0.81, np.full(59, 0.8)]}, linear=True)
    for table, t, message in [
        (path, 60, "the path ends at t = 59"),
        (path, -1, "t must be"),
        (None, 3, "needs a path"),
        (2 * path, 0, "none of the last 100 transitions"),
        (diamonds_reform(), 0, "none of the last 100 transitions"),
        ({"cost": [1, 2]}, 0, "must be the DataFrame"),
        (linear, 0, "A linear path has means, but no households"),
    ]:
        with pytest.raises(ValueError, match=message):
            steady.cross_section(table, t=t)
