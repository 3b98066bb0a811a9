import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.special
import torch

import faithful_sa as fsa
from experiments import bus_engine as buses
from faithful_sa.models.examples import bus_engine
from tests.problems import close
from tests.runs.reading import events

RECORDS = os.environ.get("FAITHFUL_SA_RUST_RECORDS")
X = np.linspace(-2, 2, 9)


@pytest.mark.skipif(not RECORDS, reason="set FAITHFUL_SA_RUST_RECORDS to the records of group 4")
def test_rusts_table_ix():
    make, data = buses.from_records(RECORDS)
    fit = fsa.maximum_likelihood(make, data, start=buses.START)
    ours = [*fit.parameters.values(), *fit.standard_errors.values(), fit.log_likelihood]
    np.testing.assert_allclose(ours, [10.0750, 2.2930, 1.582, 0.639, -163.584], rtol=2e-3)
    fit = fsa.maximum_likelihood(make, data, start=buses.START, covariance="hessian")
    np.testing.assert_allclose([*fit.standard_errors.values()], [1.351, 0.554], rtol=1e-3)


def static(a, b, rewards=None):
    """Choices do not move the state, so this is a plain logit with index a + b·x."""
    index = a + b * torch.tensor(X)
    rewards = torch.stack([0 * index, index], 1) + (0 if rewards is None else rewards)
    return fsa.models.MDP(
        rewards=rewards, transitions=np.full((18, 9), 1 / 9), beta=0.9, taste_shock_scale=1
    )


def panel(rows=2000, seed=0):
    rng = np.random.default_rng(seed)
    state, firm = rng.integers(9, size=rows), rng.integers(40, size=rows)
    chance = scipy.special.expit(0.5 - X[state] + rng.normal(size=40)[firm])
    return pd.DataFrame({"state": state, "action": rng.random(rows) < chance, "firm": firm})


def fitted(make=static, data=None, **options):
    data = panel() if data is None else data
    return fsa.maximum_likelihood(make, data, **{"start": {"a": 0, "b": 0}} | options)


@pytest.mark.parametrize("kind", ["opg", "hessian", "sandwich", "clusters"])
def test_it_is_the_textbook_logit(kind):
    data, theta = panel(), np.zeros(2)
    Z, y = np.stack([np.ones(len(data)), X[data.state]], 1), data.action.to_numpy()
    for _ in range(20):
        p = scipy.special.expit(Z @ theta)
        bread = np.linalg.inv(Z.T @ (Z * (p * (1 - p))[:, None]))
        theta += bread @ Z.T @ (y - p)
    scores = Z * (y - p)[:, None]
    sums = pd.DataFrame(scores).groupby(data.firm).sum().to_numpy()
    expected = {
        "opg": np.linalg.inv(scores.T @ scores),
        "hessian": bread,
        "sandwich": bread @ scores.T @ scores @ bread,
        "clusters": bread @ sums.T @ sums @ bread * 40 / 39,
    }
    fit = fitted(**{"cluster": "Firm"} if kind == "clusters" else {"covariance": kind})
    close([*fit.parameters.values()], theta, 1e-5)
    close(fit.covariance, expected[kind], 1e-7)
    close(fit.log_likelihood, np.log(np.where(y, p, 1 - p)).sum(), 1e-4)
    assert f"{theta[1]:#.4g}"[:5] in repr(fit)


@pytest.mark.slow
def test_intervals_cover_on_simulated_buses():
    panels, z = 12, []
    for seed in range(panels):
        fit = fsa.maximum_likelihood(bus_engine, buses.simulate(200, 120, seed), start=buses.START)
        z.append((fit.parameters["rc"] - 10) / fit.standard_errors["rc"])
    low, high = scipy.special.chdtri(panels, [0.999, 0.001])
    assert low < np.sum(np.square(z)) < high


def test_vectors_scales_and_values_that_make_no_model():
    plain = [*fitted().parameters.values()]
    vector = fitted(lambda c: static(1e6 * c[0], 1e-6 * c[1]), start={"c": [0, 0]})
    close(vector.parameters["c"] * torch.tensor([1e6, 1e-6]), plain, 1e-4)
    assert list(vector.table().index) == ["c[0]", "c[1]"]

    def make(a, b):
        if b < plain[1] - 0.05:
            raise ValueError("out of range")
        return static(a, b)

    close([*fitted(make).parameters.values()], plain, 1e-4)


def test_a_bound():
    with pytest.warns(UserWarning, match="At a bound: b"):
        fit = fitted(bounds={"b": (0, None)}, start={"a": 0, "b": 1})
    close([*fit.parameters.values()], [scipy.special.logit(panel().action.mean()), 0], 1e-5)
    assert np.isnan(fit.standard_errors["b"])


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda a, b, c: static(a, b), "c"),
        (lambda a, b, c: static(a, b, c), "c"),  # it adds to both choices
        (lambda a, b, c: static(a + 2 * c, b), "a, c"),
        (lambda a, b, c: static(a * c, b), "a, c"),
    ],
)
def test_what_the_data_do_not_identify_is_named(make, names):
    with pytest.warns(UserWarning, match=f"do not identify {names}:"):
        fit = fitted(make, start={"a": 1, "b": 0, "c": 1})
    assert fit.standard_errors["c"] == np.inf
    close(fit.standard_errors["b"], fitted().standard_errors["b"], 1e-5)


def test_a_choice_that_is_never_made_has_no_finite_cost():
    with pytest.warns(UserWarning, match="do not identify"):
        fit = fitted(data=panel().assign(action=0))
    assert fit.standard_errors["a"] == np.inf


def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(UserWarning, match="did not converge in 1 iter"):
        assert fitted(max_iterations=1).status == "max_iterations"


def test_a_parameter_whose_gradient_is_partly_hidden_warns():
    with pytest.warns(UserWarning, match="gradient in b disagrees|did not converge") as caught:
        fitted(lambda a, b: static(a + 0.5 * b.item(), b))
    assert any("gradient in b disagrees" in str(warning.message) for warning in caught)


def _branching(c, g):
    return c.log() if g == 1 else c ** (1 - g) / (1 - g)


def _masked(c, g):
    return torch.where(g == 1, c.log(), (c ** (1 - g) - 1) / (1 - g))


@pytest.mark.parametrize("bounds", [{}, {"g": (None, 1)}])
@pytest.mark.parametrize("utility", [_branching, _masked])
def test_a_start_that_make_treats_apart_is_left(utility, bounds):
    def make(a, g):
        c = torch.tensor(X + 3)
        return static(a, 0, torch.stack([utility(c, g), utility(c.new_ones(9), g)], 1))

    ours, theirs = (fitted(make, start={"a": 0, "g": g}, bounds=bounds) for g in (1, 0.5))
    close([*ours.parameters.values()], [*theirs.parameters.values()], 1e-3)
    assert ours.standard_errors["g"] < 0.2


def _barred(a, b):
    return static(a, b, torch.tensor([[0, -np.inf]] + [[0, 0]] * 8))


@pytest.mark.parametrize(
    ("make", "row", "options", "message"),
    [
        (static, (9, 0), {}, r"row 7: state is 9, which the model does not have"),
        (static, (0, np.nan), {}, "row 7: 'action' is missing"),
        (_barred, (0, 1), {}, "row 7: that choice is infeasible"),
        (lambda a, b: static(a, b.item()), (1, 0), {}, "depends on b, but no gradient"),
        (lambda a: None, (1, 0), {}, "make cannot be called with"),
        (
            lambda a, b: fsa.models.MDP(rewards=[[a]], transitions=[[1]], beta=0),
            (0, 0),
            {},
            "taste",
        ),
        (static, (1, 0), {"bounds": {"a": (1, 2)}}, "outside its bounds"),
        (static, (1, 0), {"cluster": "bus"}, "no column 'bus'"),
    ],
)
def test_mistakes_are_named(make, row, options, message):
    data = pd.DataFrame([(1, 0), row], columns=["state", "action"], index=[3, 7])
    with pytest.raises(ValueError, match=message):
        fitted(make, data, **options)


def test_under_the_train_command(train, capsys):
    data = buses.simulate(100, 120, 0)
    Path("buses.csv").write_text("Fleet records\n" + data.to_csv(sep=";", index=False))
    assert train("+experiment=maximum_likelihood", "study.data=buses.csv", "hydra.run.dir=run") == 0
    fit = fsa.maximum_likelihood(bus_engine, data, start=buses.START)
    close(pd.read_csv("run/table.csv")["estimate"], fit.table()["estimate"], 1e-6)
    assert fsa.load_run("run").summary["log_likelihood"] == pytest.approx(fit.log_likelihood)
    climb = [event.value for event in events("run", "search").Scalars("at_a_glance/log_likelihood")]
    assert climb == sorted(climb)
    assert climb[-1] == pytest.approx(fit.log_likelihood)
    assert Path("run/figures/fit.pdf").exists()


def declared_buses(rc, theta):
    return fsa.Program(
        states={"mileage": np.arange(90) * 0.1},
        choices={"replace": [0, 1]},
        noise={"usage": ([0, 0.1, 0.2], np.array([1682, 2555, 55]) / 4292)},
        reward=lambda mileage, replace: -torch.where(replace == 1, rc, 0.01 * theta * mileage),
        transitions={
            "mileage": lambda mileage, replace, usage: ((1 - replace) * mileage + usage).clamp(
                max=8.9
            )
        },
        beta=0.9999,
        taste_shock_scale=1,
    )


def test_a_program_gives_what_its_table_does():
    data = buses.simulate(100, 120, 0)
    renamed = pd.DataFrame({"Mileage": (data.state / 10).astype("f4"), "replace": data.decision})
    ours, theirs = (
        fsa.maximum_likelihood(make, records, start=buses.START, covariance="hessian").table()
        for make, records in ((declared_buses, renamed), (bus_engine, data))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("dropped", [[], ["wage"]])
def test_a_life_cycle_with_a_shock_that_is_seen_or_not(dropped):
    def make(effort, beta):
        return fsa.Program(
            states={"skill": range(8)},
            shocks={"wage": ([0.5, 1.5], [0.5, 0.5])},
            choices={"work": [0, 1]},
            reward=lambda skill, wage, work: work * (wage * (1 + 0.3 * skill) - effort),
            transitions={"skill": lambda skill, work: (skill + work).clamp(max=7)},
            beta=beta,
            horizon=8,
            taste_shock_scale=1,
        )

    truth = make(2.0, 0.8)
    data = truth.simulate(fsa.solve(truth).w, start={"skill": 0}, paths=3000).drop(columns=dropped)
    fit = fsa.maximum_likelihood(make, data, start={"effort": 1.0, "beta": 0.5})
    table = fit.table()
    assert ((table.estimate - [2, 0.8]).abs() < 3.5 * table.standard_error).all()
    assert (table.standard_error < 0.1).all()
    assert fit.figure().axes[0].get_xlabel() == "fitted probability"
    assert fit.figure()._repr_png_().startswith(b"\x89PNG")  # what a notebook shows


@pytest.mark.parametrize("scale", [0, 1])
def test_an_interval_is_refused_before_the_taste_shocks_or_the_data(scale):
    def make(weight):
        return fsa.Program(
            states={"cake": [1.0, 2.0, 3.0]},
            choices={"left": fsa.Interval(1.0, lambda cake: cake), "works": [0, 1]},
            reward=lambda cake, left, works: weight * (1 + cake - left).log() - works,
            transitions={"cake": lambda left: left},
            beta=0.5,
            taste_shock_scale=scale,
        )

    with pytest.raises(ValueError, match=r"'left' is an Interval.*List its values.*model\.means"):
        fsa.maximum_likelihood(make, "absent.csv", start={"weight": 1.0})
