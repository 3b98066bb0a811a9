"""Each script of the gallery runs as it stands, and agrees with a source that shares no code."""

import ast
import os
import runpy
import warnings
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats

import faithful_sa as fsa
from experiments import by_hand
from experiments.calibrations import Generations, LifeCycle
from experiments.speed import numpy_life_cycles
from tests.printed import same_output

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(ROOT.glob("gallery/*.py"))
RECORDS = os.environ.get("FAITHFUL_SA_RUST_RECORDS")
LIBRARIES = {"faithful_sa", "gymnasium", "matplotlib", "numpy", "pandas", "scipy", "torch"}
# A network trains in float32, so another processor ends with a slightly different policy.
ROUGHLY = {"american_option": 0.03, "countries": 0.01}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a script from an empty folder, with warnings as errors, and returns its variables."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")

    def script(name, *arguments):
        path = str(ROOT / f"gallery/{name}.py")
        monkeypatch.setattr("sys.argv", [path, *map(str, arguments)])
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            names = runpy.run_path(path, run_name="__main__")
        assert [file.name for file in tmp_path.iterdir()] == [f"{name}.png"]
        assert plt.imread(f"{name}.png").std() > 0
        page = (ROOT / "docs/gallery.md").read_text().partition(f"](../gallery/{name}.py)")[2]
        shown, printed = page.partition("```text")[2].partition("```")[0], capsys.readouterr().out
        assert arguments or same_output(shown, printed, ROUGHLY.get(name, 2e-3)), printed
        return SimpleNamespace(**names)

    yield script
    plt.close("all")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_each_script_is_shown_and_tested(script):
    page, figure = (ROOT / "docs/gallery.md").read_text(), f"figures/gallery/{script.stem}.png"
    assert f"](../gallery/{script.name})" in page
    assert f"]({figure})" in page
    assert (ROOT / "docs" / figure).stat().st_size < 120_000
    assert f"test_{script.stem}" in globals()


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_each_script_stands_alone(script):
    tree = ast.parse(script.read_text())
    assert ast.get_docstring(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for name in [node.module] if hasattr(node, "module") else [x.name for x in node.names]:
                assert name.split(".")[0] in LIBRARIES | {"math", "sys"}
                assert not name.startswith("faithful_sa.")
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "fsa":
            assert node.attr in fsa.__all__


def moved(mass, chosen, P):
    """The next distribution over (assets, shock), when each goes to the assets at `chosen`."""
    spread = [np.bincount(i, m, len(mass)) for i, m in zip(chosen.T, mass.T, strict=True)]
    return np.stack(spread, 1) @ P


def stationary(chosen, P):
    mass = np.full(chosen.shape, 1 / chosen.size)
    while abs((after := moved(mass, chosen, P)) - mass).sum() > 1e-12:
        mass = after
    return mass.sum(1)


@pytest.mark.slow
def test_savings(run):
    ours = run("savings")
    grid, y, P = ours.grid.numpy(), np.exp(ours.log_income.numpy()), np.asarray(ours.P)
    c = by_hand.consumption(y, P, grid, w=1.0, beta=0.98, crra=2.0)
    np.testing.assert_allclose(ours.consumption.T, c, rtol=1e-7)

    mass = by_hand.long_run(P, grid, 1.01 * grid + y[:, None] - c).sum(0)
    lorenz = np.cumsum(mass * grid) / (mass @ grid)
    np.testing.assert_allclose(ours.mass, mass, atol=1e-8)
    assert ours.gini.item() == pytest.approx(1 - mass @ (lorenz + np.r_[0, lorenz[:-1]]))
    assert mass[grid > 0.9 * grid[-1]].sum() < 1e-4


@pytest.mark.slow
def test_aiyagari(run):
    ours = run("aiyagari")
    grid, z, P = ours.grid.numpy(), np.array([0.1, 1.0]), np.array([[0.9, 0.1], [0.1, 0.9]])

    def excess_supply(r):
        capital = (0.33 / (r + 0.05)) ** (1 / 0.67)
        c = (0.67 * capital**0.33 * z + (1 + r) * grid[:, None])[..., None] - grid
        u, v = np.where(c > 0, np.log(abs(c)), -np.inf), np.zeros((len(grid), 2))
        for _ in range(300):
            v = (q := u + 0.96 * P @ v.T).max(-1)
        return stationary(q.argmax(-1), P) @ grid - capital

    assert excess_supply(ours.rate - 1e-5) < 0 < excess_supply(ours.rate + 1e-5)
    assert ours.rate == pytest.approx(0.33 * ours.capital**-0.67 - 0.05)


@pytest.mark.slow
def test_recession(run):
    """The numbers are from sequence-jacobian 1.0.0."""
    path = run("recession").path.loc[[0, 6, 20]]
    assert path.s.tolist() == pytest.approx([3.047484, 2.879819, 3.029177], abs=3e-6)
    assert path.c.tolist() == pytest.approx([0.866802, 0.881165, 0.908715], abs=3e-6)


@pytest.mark.slow
def test_hank(run):
    """The numbers are from sequence-jacobian 1.0.0, whose own grid moves them by up to 3e-4."""
    ours = run("hank")
    assert ours.calibrated.values["patience"] == pytest.approx(0.9822436, abs=3e-6)
    assert ours.calibrated.values["disutility"] == pytest.approx(0.7864334, abs=2e-5)
    linear, full = (1000 * (path.Y[:4].to_numpy() - 1) for path in (ours.linear, ours.path))
    assert linear == pytest.approx([1.90791, 1.15432, 0.70316, 0.42655], rel=5e-4)
    assert full == pytest.approx([1.98568, 1.17699, 0.71280, 0.43022], rel=5e-4)
    column = ours.steady.jacobian("c", "r", periods=300)[:3, 0]
    assert column.tolist() == pytest.approx([0.088458, 0.086912, 0.085379], rel=1e-3)
    # No condition names the goods market, which clears by Walras's law.
    np.testing.assert_allclose(sum(ours.parts.values()), ours.linear.Y - 1, atol=1e-7)


def reformed_values(cohorts, capital, taxes):
    """Minus the values at t = 0 of the generations alive then, by the endogenous grid method."""
    c = loss = np.ones((Generations.ages, 3, len(cohorts.grid)))  # these never reach t = 0
    next_R = 1.0
    for t in reversed(range(Generations.ages)):
        R, cash = cohorts.budget(capital[t], taxes[t])
        saved, later = cohorts.saved(cash[:-1], c[1:], next_R), Generations.P @ loss[1:]
        cash[:-1] -= saved
        c, loss, next_R = cash, 1 / cash, R
        for state in np.ndindex(*saved.shape[:2]):  # 1/loss is nearly linear in assets
            loss[state] += 0.98 / np.interp(saved[state], cohorts.grid, 1 / later[state])
    return loss


@pytest.mark.slow
def test_pension(run):
    ours = run("pension")
    cohorts, taxes = numpy_life_cycles.Cohorts(ours.grid.numpy()), ours.path.tax.to_numpy()
    before = cohorts.steady(0.1)
    capital = cohorts.path(before, taxes)
    np.testing.assert_allclose(ours.path.K, capital, rtol=1e-5)
    # v is homogeneous of degree −1 in consumption, so a ratio of values gives the gain.
    unchanged = reformed_values(cohorts, [before.capital] * 60, [0.1] * 60)
    gain = unchanged / reformed_values(cohorts, capital, taxes) - 1
    np.testing.assert_allclose(ours.by_age, 60 * (before.mass * gain).sum((1, 2)), atol=3e-5)


@pytest.mark.slow
def test_portfolio(run):
    """A simulation follows the rules of a handwritten endogenous grid method."""
    ours, m, rng = run("portfolio"), LifeCycle, np.random.default_rng(0)
    x = np.full(20_000, ours.grid[ours.entrants].item())
    rules, rich = numpy_life_cycles.portfolio_rules(400, 5, 3), np.array([5.0, 15.0, 30.0])
    young = ours.model.policy(ours.best, at={"t": 4, "x": rich})["share"]
    np.testing.assert_allclose(young, np.interp(rich, rules[4][0], rules[4][2]), atol=1e-3)
    for t, (cash, c, share) in enumerate(rules[:55]):
        saved, risky = x - np.interp(x, cash, c), np.interp(x, cash, share)
        if t % 10 == 4:
            in_pay = 0.68212 if m.age[t] > 65 else 1
            for mean, sample in [(ours.wealth[t], saved * in_pay), (ours.share[t], risky)]:
                assert abs(mean - sample.mean()) < 4 * scipy.stats.sem(sample) + 1e-3
        laws = (m.permanent, m.transitory, m.stocks)
        n, u, eta = (rng.choice(values, len(x), p=chances) for values, chances in laws)
        growth = m.growth[t] * np.exp(m.works[t] * n)
        x = (1.02 + risky * (0.04 + eta)) * saved / growth + np.exp(m.works[t] * u)


def life(grid):
    """The first values, and the mean and variance of assets and consumption at each age."""
    p, P = np.array([0.5, 1.5]), np.array([[0.9, 0.1], [0.1, 0.9]])
    cash = [1.05 * grid[:, None] + (0.5 + 0.05 * t - 0.0008 * t**2) * p for t in range(50)]
    v, policies = np.zeros((len(grid), 2)), {}
    for t in reversed(range(50)):
        c = cash[t][..., None] - grid
        q = np.where(c > 0, 2 * np.sqrt(abs(c)), -np.inf) + 0.96 * P @ v.T
        v, policies[t] = q.max(-1), q.argmax(-1)
    mass, moments = np.outer(grid == 0, [0.5, 0.5]), []
    for t in range(50):
        x = np.stack(np.broadcast_arrays(grid[:, None], cash[t] - grid[policies[t]]))
        mean = (mass * x).sum((1, 2))
        moments.append([mean, (mass * x**2).sum((1, 2)) - mean**2])
        mass = moved(mass, policies[t], P)
    return v[0], *np.swapaxes(moments, 0, 1)


@pytest.mark.slow
def test_life_cycle(run):
    assert life(np.linspace(0, 10, 200))[0] == pytest.approx([39.85774543, 43.52932896])
    ours = run("life_cycle")
    v, mean, variance = life(np.linspace(0, 20, 1001))  # whose own error is up to half a step
    assert ours.best.v[0, 0].tolist() == pytest.approx(v, abs=1e-3)
    gaps = abs(ours.means[["assets", "consumption"]].to_numpy() - mean)
    assert (gaps <= 4 * np.sqrt(variance / ours.households) + 0.01).all()  # for 100 means at once
    assert ours.panel.assets.max() < ours.grid[-1]


@pytest.mark.slow
def test_retirement(run):
    ours = run("retirement")
    rows = ours.first.loc[[10, 100, 250]]
    np.testing.assert_allclose(rows["v"], [33.156360, 36.991836, 42.896618], atol=2e-5)
    np.testing.assert_allclose(rows["c"], [10, 28.861172, 22.262868], rtol=1e-4)
    # One more period of work raises all consumption by the factor (x + 20)/x, and costs 1.
    indifferent = 20 / np.expm1(0.02 / (1 - 0.98**20))
    assert ((ours.years.work == 0) == (ours.years.x > indifferent)).all()


def old_age(grid, fee, assets):
    """The first values, and the cohort by age, assets and health. 1 is ill, or with care."""
    expit, ill, care = scipy.special.expit, np.arange(2)[:, None], np.arange(2)
    c = (1.04 * grid[:, None, None] + 1 - 0.2 * ill - fee * care)[..., None] - grid
    u, v, periods = (
        np.where(c > 0, 4 - 1 / (abs(c) + 1e-300), -np.inf),
        np.zeros((len(grid), 2)),
        [],
    )
    for t in reversed(range(16)):
        falls_ill = expit(-1.31 + 0.068 * t + (2.51 - 0.093 * t) * ill - care)
        lives = expit(3 - 0.173 * t - (1 - 0.029 * t) * ill)
        moves = lives[..., None] * np.stack([1 - falls_ill, falls_ill], -1)
        q = (u + 0.94 * moves @ v.T).reshape(len(grid), 2, -1)
        v = q.max(-1)
        periods.insert(0, (moves, *np.divmod(q.argmax(-1), len(grid))))
    cohort = np.zeros((17, len(grid), 2))
    cohort[0, abs(grid - assets).argmin(), 0] = 1
    for t, (moves, cared, saved) in enumerate(periods):
        for a, h in np.argwhere(cohort[t]):
            cohort[t + 1, saved[a, h]] += cohort[t, a, h] * moves[h, cared[a, h]]
    return v, cohort[:16]


@pytest.mark.slow
def test_health(run):
    ours = run("health")
    for (mass, _), case in zip(ours.cases.values(), [(0.2, 1), (0.2, 6), (0.1, 1)], strict=True):
        v, cohort = old_age(ours.grid.numpy(), *case)
        np.testing.assert_allclose(mass, cohort, atol=1e-10)
    np.testing.assert_allclose(fsa.solve(ours.model.given(fee=0.1)).v[0], v, atol=1e-9)


def careers(e):
    """Keane and Wolpin's expected values in the second year and at the start."""
    ahead = np.zeros((12, 41, 41, 2))  # by school beyond 10, both experiences, and d
    for t in reversed(range(40)):
        k, x1, x2, d = np.nonzero(np.indices((11, 40, 40, 2))[:3].sum(0) <= t)
        s, now = k + 10, np.zeros_like(ahead)
        first = np.exp(9.21 + 0.038 * s + 0.033 * x1 - 0.0005 * x1**2)
        second = np.exp(8.48 + 0.07 * s + 0.067 * x2 - 0.001 * x2**2 + 0.022 * x1 - 0.0005 * x1**2)
        q = [
            np.outer(np.exp(e[:, 0]), first) + 0.95 * ahead[k, x1 + 1, x2, 0],
            np.outer(np.exp(e[:, 1]), second) + 0.95 * ahead[k, x1, x2 + 1, 0],
            e[:, [2]] + np.where(s < 20, 0.95 * ahead[k + 1, x1, x2, 1] - 4000 * (1 - d), -np.inf),
            e[:, [3]] + 17750 + 0.95 * ahead[k, x1, x2, 0],
        ]
        now[k, x1, x2, d] = np.max(q, 0).mean(0)
        if t == 0:
            return ahead, now[0, 0, 0, 1]
        ahead = now


@pytest.mark.slow
def test_occupations(run):
    ours = run("occupations")
    second_year, start = careers(ours.normal * [0.2, 0.25, 1500, 1500])
    for state in [(1, 0, 0, 1), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 0)]:
        assert ours.best.w[0][state].item() == pytest.approx(0.95 * second_year[state], rel=1e-12)
    earned = (ours.panel.reward * 0.95**ours.panel.t).groupby(ours.panel.path).sum()
    assert abs(earned.mean() - start) < 4 * earned.sem()
    # Table 2.1 of the working paper, whose shares are in thousandths, as from 1,000 people.
    published = {
        1: [0.386, 0.116, 0.490, 0.008],
        5: [0.417, 0.332, 0.218, 0.033],
        10: [0.355, 0.501, 0.126, 0.018],
        20: [0.277, 0.695, 0.016, 0.012],
        40: [0.230, 0.758, 0.000, 0.012],
    }
    for year, shares in published.items():
        p = ours.shares.loc[year].to_numpy()
        assert (abs(p - shares) <= 3 * np.sqrt(p * (1 - p) / 1000) + 5e-4).all()


def replacements(RC, theta):
    """A year for 100 of Rust's buses, by iteration on values relative to a new engine's."""
    x, usage = np.arange(90), np.array([1682, 2555, 55]) / 4292
    kept = sum(chance * np.eye(90)[np.minimum(x + u, 89)] for u, chance in enumerate(usage))
    v, mass = np.zeros(90), np.full(90, 1 / 90)
    for _ in range(5000):
        keep = -0.001 * theta * x + 0.9999 * kept @ (v - v[0])
        v, replaces = np.logaddexp(keep, keep[0] - RC), scipy.special.expit(keep[0] - RC - keep)
        mass = (mass * (1 - replaces)) @ kept + (mass @ replaces) * kept[0]
    return 1200 * mass @ replaces


@pytest.mark.slow
def test_buses(run):
    ours = run("buses")
    assert ours.fit.status == "converged"
    for name, truth in {"RC": 10.075, "theta": 2.293}.items():
        error = ours.fit.standard_errors[name]
        assert abs(ours.fit.parameters[name] - truth) < 3 * error < 0.15 * truth
    assert ours.now == pytest.approx(replacements(ours.RC, ours.theta))
    assert ours.halved == pytest.approx(replacements(ours.RC / 2, ours.theta))


@pytest.mark.skipif(not RECORDS, reason="set FAITHFUL_SA_RUST_RECORDS to the records of group 4")
def test_buses_on_rusts_records(run):
    fit = run("buses", ROOT / RECORDS).fit
    assert fit.parameters == pytest.approx({"RC": 10.0750, "theta": 2.2930}, abs=1e-3)
    assert fit.standard_errors == pytest.approx({"RC": 1.582, "theta": 0.639}, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(-163.584, abs=1e-3)


def wealth_by_age(patience, crra, first_cash, people=100_000):
    """Mean wealth from 26 to 65, by the endogenous grid method and a simulation."""
    nodes, chances = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6
    n, u = np.repeat(nodes, 3) * 0.0212**0.5, np.tile(nodes, 3) * 0.044**0.5
    weights, saved = np.outer(chances, chances).ravel(), 100 * np.linspace(0, 1, 1500) ** 3

    def growth_and_income(age):
        if age < 65:
            return (1.04 - 0.0013 * (age - 26)) * np.exp(n), np.exp(u)
        return np.full(9, 0.7 if age == 65 else 1.0), np.ones(9)

    rules = {90: ([0, 1e3], [0, 1e3])}
    for age in range(89, 25, -1):
        g, income = growth_and_income(age)
        later = g * np.interp(1.0344 * saved[:, None] / g + income, *rules[age + 1])
        c = (patience * 1.0344 * later**-crra @ weights) ** (-1 / crra)
        rules[age] = np.r_[0, saved + c], np.r_[0, c]
    rng, x, means = np.random.default_rng(0), np.full(people, first_cash), {}
    for age in range(26, 66):
        wealth, (g, income) = x - np.interp(x, *rules[age]), growth_and_income(age)
        outcome = rng.choice(9, people, p=weights)
        means[age], x = wealth.mean(), 1.0344 * wealth / g[outcome] + income[outcome]
    return means


@pytest.mark.slow
def test_wealth_by_age(run):
    ours = run("wealth_by_age")
    fit, moments = ours.fit, ours.fit.moments
    for name, truth in {"patience": 0.96, "crra": 2.0}.items():
        assert abs(fit.parameters[name] - truth) < 3 * fit.standard_errors[name] < 0.1 * truth
    means = wealth_by_age(**fit.parameters, first_cash=ours.grid[ours.entrants].item())
    gaps = (moments.fitted - [means[age] for age in moments.index]) / moments.standard_error
    assert gaps.abs().max() < 4 / 20**0.5  # it simulates 20 times as many people as the data have


def arellano(y, P, B):
    """The values with and without access to markets, the prices, and where it defaults."""
    v, shut_out, q = np.zeros((len(B), len(y))), np.zeros(len(y)), np.zeros((len(B), len(y)))
    zero = abs(B).argmin()
    for _ in range(2000):
        c = y + B[:, None, None] - q * B[:, None]  # by B, B′ and y
        repay = (np.where(c > 0, -1 / abs(c), -np.inf) + 0.953 * v @ P.T).max(1)
        later = P @ (0.282 * v[zero] + 0.718 * shut_out)
        shut_out = -1 / np.minimum(y, 0.969 * y.mean()) + 0.953 * later
        before, v, q = v, np.maximum(repay, shut_out), (repay >= shut_out) @ P.T / 1.017
        if abs(v - before).max() < 1e-8:
            return v, shut_out, q, repay < shut_out - 1e-6
    raise AssertionError("It did not converge.")


@pytest.mark.slow
def test_sovereign_default(run):
    ours = run("sovereign_default")
    assert ours.q[19, 13].item() == pytest.approx(0.26641491, abs=1e-8)  # from QuantEcon's lecture
    v, shut_out, q, defaults = arellano(ours.income.numpy(), ours.P.numpy(), ours.bonds.numpy())
    np.testing.assert_allclose(ours.q, q, atol=1e-12)
    np.testing.assert_allclose(ours.best.v[0], v, atol=1e-6)
    np.testing.assert_allclose(ours.best.v[1, 125], shut_out, atol=1e-6)
    np.testing.assert_array_equal(ours.defaults, defaults)


@cache
def hand(points, ace, dealer):
    """The values of sticking and hitting, from the rules. `points` counts each ace as 1."""
    if points > 21:
        return -1.0, -1.0
    stick = against(points + 10 * (ace and points < 12), dealer, dealer == 1)
    return stick, over_cards(lambda card: max(hand(points + card, ace or card == 1, dealer)))


@cache
def against(total, points, ace):
    """What a total wins from a dealer who holds `points`, and draws up to 17."""
    theirs = points + 10 * (ace and points < 12)
    if theirs >= 17:
        return 1 if theirs > 21 else np.sign(total - theirs)
    return over_cards(lambda card: against(total, points + card, ace or card == 1))


def over_cards(value):
    return sum(value(min(rank, 10)) for rank in range(1, 14)) / 13


@pytest.mark.slow
def test_blackjack(run):
    table = run("blackjack").table
    q = np.array([hand(total - 10 * ace, bool(ace), dealer) for total, dealer, ace in table.state])
    v, loss = q.max(1), q.max(1) - q[np.arange(len(q)), table.policy]
    missed = (v < table.lower) | (table.upper < v)
    assert len(table) == 280
    assert missed.sum() <= scipy.stats.binom.ppf(0.999, 280, 0.05)
    # A payoff's variance is at most 1, so a wrong action lies within the noise of two such means.
    assert (loss < 4 * np.sqrt(2 / table.visits)).all()
    assert table.width.median() < 2 * 1.96 * np.sqrt(2 / table.visits.median())


def tree(steps=200):
    """The put's value on a binomial tree of so many steps a date, and its boundary by date."""
    n = 50 * steps
    up, growth = np.exp(0.2 / np.sqrt(n)), np.exp(0.06 / n)
    chance, v, boundary = (growth - 1 / up) / (up - 1 / up), np.zeros(n + 2), {}
    for i in range(n, -1, -1):
        v = (chance * v[1:] + (1 - chance) * v[:-1]) / growth
        if i % steps == 0:
            price = 36 * up ** np.arange(-i, i + 1, 2)
            boundary[i // steps] = price[40 - price > v].max(initial=0)
            v = np.maximum(v, 40 - price)
    return v.item(), boundary


@pytest.mark.slow
def test_american_option(run):
    ours, (value, boundary) = run("american_option"), tree()
    assert value == pytest.approx(4.478, abs=5e-4)
    assert ours.run.lower < value < ours.run.upper < ours.run.lower + 0.01
    # The tree's prices are 0.16 apart at the strike, and its boundary is the one just below.
    assert ours.boundary[1:].tolist() == pytest.approx([boundary[t] for t in range(1, 51)], abs=0.3)


def test_long_run_risk(run):
    ours = run("long_run_risk")
    x, P, p = ours.x.numpy(), np.asarray(ours.P), 1 / 3
    # Growth is lognormal, so its certainty equivalent is known. Iterate on the ratio itself.
    growth, ratio = np.exp(0.0015 + x - 9 * 0.0078**2 / 2), np.full(len(x), 500.0)
    for _ in range(12_000):
        ratio = 1 + 0.998 * growth**p * (P @ ratio ** (-9 / p)) ** (-p / 9)
    np.testing.assert_allclose(ours.ratios[10.0], ratio / 12, rtol=1e-8)


def first_investment(beta, A, periods=100):
    """Investment at t = 0 if no more shocks came: in the booming country, and in the two others."""
    z = np.outer(0.05 * 0.95 ** np.arange(periods), [1, 0])

    def euler(later):
        k = np.vstack([np.ones(2), later.reshape(-1, 2), np.ones(2)])
        growth, output = k[1:] / k[:-1] - 1, A * np.exp(z) * k[:-1] ** 0.36
        c = (output - k[:-1] * (growth + 0.06 + 0.25 * growth**2)) @ [1 / 3, 2 / 3]
        returns = 0.36 * output / k[:-1] + 0.94 + 0.25 * growth * (2 + growth)
        patience = beta * (c[:-1] / c[1:])[:, None] ** 2
        return (1 + 0.5 * growth[:-1] - patience * returns[1:]).ravel()

    return scipy.optimize.fsolve(euler, np.ones(2 * periods - 2))[:2] - 0.94


@pytest.mark.slow
def test_countries(run):
    ours = run("countries")
    # Shocks this small add little precautionary saving.
    exact = first_investment(ours.beta, ours.A)[[0, 1, 1]]
    assert ours.investment.tolist() == pytest.approx(exact, abs=3e-4)
