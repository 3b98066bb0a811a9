"""`fit` with continuous choices: its answers, its warnings, and its files."""

import json
import warnings
from copy import copy
from pathlib import Path

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments.calibrations import LifeCycle
from experiments.fitting.continuous_problems import PROBLEMS, Regulator
from experiments.households import retirement
from faithful_sa.fitting.continuous import effort, refit

FIXTURE = Path(__file__).parents[1] / "fixtures/fit_2"
TINY = 0.001


def growth(unit=1.0, **changes):
    """Log growth in two sectors. Over 3 periods, each consumes y/(1 + αβ + …), with αβ = 0.2."""
    parts = {
        "states": {"y": fsa.Continuous(2)},
        "choices": {"k": fsa.Interval(0.0, lambda y: y, size=2)},
        "noise": {"xi": torch.distributions.LogNormal(torch.zeros(2, dtype=torch.float64), 0.1)},
        "reward": lambda y, k: ((y - k) / unit).log().sum(-1),
        "transitions": {"y": lambda k, xi: unit * (k / unit) ** 0.4 * xi},
        "beta": 0.5,
        "horizon": 3,
    }
    return fsa.Program(**parts | changes)


def growth_value(y):
    """The value of `growth`, along its path without shocks, which have the log mean 0."""
    value, y = 0.0, np.array(y)
    for t, share in enumerate([1 / 1.24, 1 / 1.2, 1]):
        value, y = value + 0.5**t * np.log(share * y).sum(), ((1 - share) * y) ** 0.4
    return value


START = {"y": [1.0, 0.5]}


@pytest.fixture(scope="module")
def run():
    return fsa.fit(growth(), start=START, effort=TINY)


def test_growth_has_its_closed_form(run):
    y = torch.tensor([[0.5, 0.4], [0.55, 0.45]], dtype=torch.float64)
    saved = run.policy({"t": [1, 2], "y": y})["k"] / y
    assert saved[0].tolist() == pytest.approx([0.2 / 1.2] * 2, rel=3e-3)
    assert saved[1].tolist() == [0, 0]
    assert run.upper is None
    assert run.lower <= growth_value(START["y"]) < run.lower + 1e-3
    assert run.v(START).item() == pytest.approx(growth_value(START["y"]), abs=1e-3)
    with pytest.warns(fsa.AccuracyWarning, match="1 of 1 states lie beyond"):
        run.policy({"y": [400.0, 1.0]})


def test_simulated_paths_earn_the_value(run):
    table = run.simulate(paths=500)
    assert list(table) == ["path", "t", "y_0", "y_1", "k_0", "k_1", "xi_0", "xi_1", "reward"]
    earned = (table.reward * 0.5**table.t).groupby(table.path).sum()
    assert abs(earned.mean() - run.value) < 4 * earned.sem()


def test_euler_errors_measure_a_known_mistake(run):
    errors = run.euler_errors(paths=30)
    assert errors.isnan().any()  # in the last period, nothing is saved
    assert errors.nanmean() < 3e-3
    # With w too steep by a factor of 1.1 in the first period alone, the gap is 2 · 0.1/2.1.
    first, wrong = run._w[0], copy(run)
    unit = first.network.unit._replace(size=1.1 * first.network.unit.size)
    wrong._w = [first._replace(network=first.network._replace(unit=unit)), *run._w[1:]]
    assert wrong.euler_errors(paths=3, periods=1).tolist() == pytest.approx(
        [0.2 / 2.1] * 3, rel=0.03
    )


def test_save_and_load(run, tmp_path):
    run.save(path := tmp_path / "growth.npz")
    loaded = fsa.load_fit(path, growth())
    assert (loaded.value, loaded.lower, loaded.upper) == (run.value, run.lower, None)
    assert loaded.simulate(paths=5).equals(run.simulate(paths=5))
    with pytest.raises(ValueError, match="model or its features have changed"):
        fsa.load_fit(path, growth(beta=0.51))


def test_files_of_format_2_are_read(run, tmp_path):
    run.save(path := tmp_path / "growth.npz")
    with np.load(path) as today, np.load(FIXTURE / "growth.npz") as stored:
        assert set(today) == set(stored)  # or else the format needs a new version
    expected = json.loads((FIXTURE / "expected.json").read_text())
    loaded = fsa.load_fit(FIXTURE / "growth.npz", growth())
    assert [loaded.value, loaded.lower] == expected["ends"]
    assert loaded.policy(START)["k"].tolist() == pytest.approx(expected["k"], rel=1e-6)


@pytest.mark.slow
def test_units_do_not_matter(run):
    dollars = fsa.fit(growth(unit=1e5), start={"y": [1e5, 0.5e5]}, effort=TINY)
    saved = dollars.policy({"y": [1e5, 0.5e5]})["k"] / 1e5
    assert saved.tolist() == pytest.approx(run.policy(START)["k"].tolist(), rel=1e-3)


def small_regulator():
    regulator = Regulator(3, 2)
    regulator.beta = 0.7
    return regulator


@pytest.mark.slow
def test_a_regulator_has_riccatis_value_and_resumes_to_it(tmp_path, monkeypatch):
    regulator, path = small_regulator(), tmp_path / "fit.npz"
    model, options = regulator.model(), {"start": {"x": regulator.start}, "effort": TINY}
    whole = fsa.fit(model, confidence=0.999, **options)
    assert whole.lower < regulator.value() < whole.lower + 0.005 * abs(whole.lower)

    def show(self, text, share):
        if text.startswith("pass 4"):
            raise SystemExit  # as with a kill, nothing is saved on the way out

    with monkeypatch.context() as patch:
        patch.setattr("faithful_sa.fitting.fit._SAVE_EVERY", -1)
        patch.setattr("faithful_sa.core.progress.Meter.show", show)
        with pytest.raises(SystemExit):
            fsa.fit(model, confidence=0.999, checkpoint=path, **options)
    resumed = fsa.fit(model, confidence=0.999, checkpoint=path, **options)
    assert (resumed.lower, resumed.history) == (whole.lower, whole.history)


@pytest.mark.slow
def test_training_recovers_from_a_pass_that_goes_wrong(monkeypatch):
    regress, calls = refit.regress, []

    def spoiled(*arguments, **options):
        network, rmse = regress(*arguments, **options)
        calls.append(None)
        if len(calls) == 4:
            linear = network.quadratic.linear + 30
            network = network._replace(quadratic=network.quadratic._replace(linear=linear))
        return network, rmse

    monkeypatch.setattr(refit, "regress", spoiled)
    regulator = small_regulator()
    run = fsa.fit(regulator.model(), start={"x": regulator.start}, effort=TINY)
    assert run.history[4]["euler_error"] > 4 * run.history[3]["euler_error"]
    assert run.value == pytest.approx(regulator.value(), rel=0.005)


@pytest.mark.slow
def test_a_fit_that_is_stopped_before_it_settles_warns(monkeypatch):
    monkeypatch.setattr(effort, "_FEWEST_ROUGH", 2)
    monkeypatch.setattr(effort, "_MOST_ROUGH", 2)
    monkeypatch.setattr(effort, "_FINE_PASSES", 1)
    regulator = small_regulator()
    with pytest.warns(fsa.AccuracyWarning, match="has not converged"):
        fsa.fit(regulator.model(), start={"x": regulator.start}, effort=TINY)


@pytest.mark.slow
def test_hours_from_a_list_and_a_borrowing_limit_agree_with_solve():
    model = fsa.Program(
        states={"a": fsa.log_grid(0, 10, 200)},
        shocks={"wage": ([0.3, 1.5], [0.4, 0.6])},
        choices={"work": [0, 1], "s": fsa.Interval(0.0, lambda cash: cash)},
        derived={"cash": lambda a, wage, work: 1.1 * a + 0.2 + wage * work},
        reward=lambda cash, s, work: (cash - s).log() - 0.6 * work,
        transitions={"a": lambda s: s},
        beta=0.9,
        horizon=4,
        taste_shock_scale=0.2,
    )
    best, run = fsa.solve(model), fsa.fit(model, start={"a": 0.0}, effort=0.05, confidence=0.999)
    at = {"t": 1, "a": [[0.0], [0.3]], "wage": [0.3, 1.5]}
    ours, exact = run.policy(at), model.policy(best, at=at)
    assert ours["work"].equal(exact["work"])
    assert ours["s"][0, 0] == exact["s"][0, 0] == 0
    np.testing.assert_allclose(ours["s"], exact["s"], atol=5e-3)
    value = (best.v[0, 0] @ torch.tensor([0.4, 0.6], dtype=torch.float64)).item()
    assert abs(run.value - value) < run.value - run.lower + 1e-4
    assert run.choice_probabilities(at).shape == (2, 2, 2)


@pytest.mark.slow
def test_an_investor_in_dollars_has_samuelsons_policy():
    problem = PROBLEMS["dollars"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit is poor")  # so few paths leave the value noisy
        errors = problem.accuracy(fsa.fit(problem.model(), start=problem.start, effort=0.05))
    assert errors["% error in c"] < 1
    assert errors["% error in shares"] < 5


@pytest.mark.slow
def test_a_pensioner_with_a_risk_aversion_of_10_agrees_with_solve():
    model = fsa.Program(
        states={"cash": fsa.log_grid(0.5, 200, 200)},
        choices={"c": fsa.Interval(0.0, lambda cash: cash), "share": fsa.Interval(0.0, 1.0)},
        noise={"stocks": LifeCycle.stocks},
        derived={"R": lambda share, stocks: 1.02 + share * (0.04 + stocks)},
        reward=lambda c: -(c**-9) / 9,
        transitions={"cash": lambda cash, c, R: R * (cash - c) + 1},
        beta=0.94,
        horizon=8,
    )
    run, at = fsa.fit(model, start={"cash": 15.0}, effort=0.01), {"t": 3, "cash": [9.5, 10.5, 11.5]}
    ours, exact = run.policy(at), model.policy(fsa.solve(model), at=at)
    for name in ("c", "share"):
        np.testing.assert_allclose(ours[name], exact[name], rtol=0.01)


@pytest.mark.slow
def test_a_policy_that_can_be_improved_warns():
    """Autograd cannot see how savings pay, so the fit saves too little."""
    hidden = growth(transitions={"y": lambda k, xi: k.detach() ** 0.3 * k**0.1 * xi})
    with pytest.warns(fsa.AccuracyWarning, match="can be improved"):
        run = fsa.fit(hidden, start=START, effort=TINY)
    assert run.lower < growth_value(START["y"])


@pytest.mark.slow
def test_retirement_without_taste_shocks_warns():
    model = retirement(50, horizon=2)
    with pytest.warns(fsa.AccuracyWarning, match="several peaks"):
        fsa.fit(model, start={"working": True, "x": 30.0}, effort=TINY)


@pytest.mark.slow
def test_a_constraint_that_is_no_end_of_an_interval_warns():
    with pytest.warns(fsa.AccuracyWarning, match="edge of what is feasible"):
        fsa.fit(growth(feasible=lambda k: k.sum(-1) < 0.1, horizon=2), start=START, effort=TINY)


@pytest.mark.slow
def test_an_infinite_value_is_a_failure():
    model = growth(
        horizon=None,
        reward=lambda y, k: (y - k).sum(-1),
        transitions={"y": lambda y: 2.1 * y},
    )
    with pytest.raises(fsa.ConvergenceError, match="diverged"):
        fsa.fit(model, start=START, effort=TINY)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"features": lambda y: y}, "features cannot go with the Interval 'k'"),
        ({}, {"network": "linear"}, "network cannot go with the Interval 'k'"),
        ({"feasible": lambda y: y[..., 0] > 2}, {}, "No choice is feasible at"),
        ({"reward": lambda y, k: (k - 2 * y).log().sum(-1)}, {}, "reward is NaN"),
    ],
)
def test_mistakes_are_named(changes, options, message):
    with pytest.raises(ValueError, match=message):
        fsa.fit(growth(**changes), start=START, effort=TINY, **options)


def test_a_given_vector_of_choices_is_valued():
    model = growth().following(
        {"k": lambda t, y: y * torch.tensor([0.24 / 1.24, 0.2 / 1.2, 0])[t, None]}
    )
    run = fsa.fit(model, start=START, effort=0.002, network="linear")
    assert run.value == pytest.approx(growth_value(START["y"]), abs=1e-3)
    with pytest.raises(ValueError, match="Only an Interval"):
        run.euler_errors()
