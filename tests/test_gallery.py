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
import scipy.special
import scipy.stats

import faithful_sa as fsa
from tests.printed import same_output

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(ROOT.glob("gallery/*.py"))
RECORDS = os.environ.get("FAITHFUL_SA_RUST_RECORDS")
LIBRARIES = {"faithful_sa", "gymnasium", "matplotlib", "numpy", "pandas", "scipy", "torch"}
# A network trains in float32, so another processor ends with a slightly different policy.
ROUGHLY = {"american_option": 0.03}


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
    cash = c = 1.01 * grid[:, None] + y
    for _ in range(500):  # the Euler equation, by endogenous grid points
        wanted = (0.98 * 1.01 * c**-2 @ P.T) ** -0.5
        saved = [np.interp(cash[:, j], grid + wanted[:, j], grid) for j in range(len(y))]
        c = cash - np.stack(saved, 1)
    assert abs(cash - c - ours.policy.numpy()).max() < 2 * grid[1]

    mass = stationary(np.searchsorted(grid, ours.policy.numpy()), P)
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


def test_life_cycle(run):
    assert life(np.linspace(0, 10, 200))[0] == pytest.approx([39.85774543, 43.52932896])
    ours = run("life_cycle")
    v, mean, variance = life(ours.grid.numpy())
    assert ours.best.v[0, 0].tolist() == pytest.approx(v, abs=1e-9)
    gaps = abs(ours.means[["assets", "consumption"]].to_numpy() - mean)
    assert (gaps <= 4 * np.sqrt(variance / ours.households)).all()  # for 100 means at once
    assert ours.panel.assets.max() < ours.grid[-1]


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


def test_american_option(run):
    ours, (value, boundary) = run("american_option"), tree()
    assert value == pytest.approx(4.478, abs=5e-4)
    assert ours.run.lower < value < ours.run.upper < ours.run.lower + 0.01
    # The tree's prices are 0.16 apart at the strike, and its boundary is the one just below.
    assert ours.boundary[1:].tolist() == pytest.approx([boundary[t] for t in range(1, 51)], abs=0.3)
