"""Using a fit, keeping it, and being told what is wrong."""

import json
import math
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments.fitting.problems import entry_and_exit, on_demand, plant

FIXTURE = Path(__file__).parents[1] / "fixtures/fit_1"
SMALL = {"start": {"price": 36.0}, "effort": 0.002}


def option(**changes):
    parts = {
        "states": {"price": fsa.Continuous(1)},
        "noise": {"e": torch.distributions.Normal(torch.zeros(1), 1.0)},
        "choices": {"exercise": [0, 1]},
        "reward": lambda price, exercise: exercise * (40 - price[..., 0]).clamp(min=0),
        "transitions": {"price": lambda price, e: price * (0.01 + 0.1 * e).exp()},
        "ends": lambda exercise: exercise == 1,
        "beta": 0.985,
        "horizon": 4,
    }
    return fsa.Program(**parts | changes)


def ends(run):
    return run.value, run.lower, run.upper


@pytest.fixture(scope="module")
def run():
    return fsa.fit(option(), **SMALL | {"effort": 0.01})


def test_value_and_policy_at_other_states(run):
    # One period before the last, waiting is worth a European put.
    price = torch.tensor([30.0, 38.0, 42.0], dtype=torch.float64)
    d, N = ((40 / price).log() - 0.01) / 0.1, torch.special.ndtr
    waiting = 0.985 * (40 * N(d) - price * math.exp(0.015) * N(d - 0.1))
    state = {"t": 2, "price": price}
    assert run.v(state).tolist() == pytest.approx(waiting.maximum(40 - price).tolist(), abs=0.05)
    assert run.policy(state)["exercise"].tolist() == [1, 0, 0]
    assert run.choice_probabilities(state).tolist() == [[0, 1], [1, 0], [1, 0]]
    with pytest.warns(UserWarning, match="1 of 2 states lie beyond"):
        run.v({"price": [36.0, 400.0]})


def test_simulated_paths_earn_the_value(run):
    table = run.simulate(paths=20_000, seed=1)
    assert list(table) == ["path", "t", "price", "exercise", "e", "reward"]
    earned = (table.reward * 0.985**table.t).groupby(table.path).sum()
    assert abs(earned.mean() - run.value) < 4 * earned.sem()
    assert table.groupby("path").exercise.sum().max() == 1


@pytest.mark.filterwarnings("ignore:The fit is poor")
def test_one_seed_has_one_result_and_no_global_state_changes():
    network = torch.nn.Sequential(
        torch.nn.LazyLinear(16), torch.nn.Dropout(), torch.nn.Tanh(), torch.nn.Linear(16, 1)
    )
    model = option(
        noise={"g": torch.distributions.Gamma(torch.full((1,), 100.0), 100.0)},
        transitions={"price": lambda price, g: price * g},
    )
    weights, state = network[3].weight.clone(), torch.get_rng_state()
    first = fsa.fit(model, network=network, **SMALL)
    assert torch.get_rng_state().equal(state)
    assert torch.get_default_dtype() == torch.float32
    assert network[3].weight.equal(weights)
    torch.rand(1)
    assert ends(fsa.fit(model, network=network, **SMALL)) == ends(first)
    assert ends(fsa.fit(model, network=network, seed=1, **SMALL)) != ends(first)


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize(
    ("declare", "start", "stop"),
    [(plant, {"mode": 0, "rate": 0.9}, 17), (partial(entry_and_exit, beta=0.5), {"active": 0}, 4)],
)
def test_a_killed_fit_resumes_to_the_same_result(declare, start, stop, tmp_path, monkeypatch):
    case, path, options = on_demand(declare, **start), tmp_path / "fit.npz", {"effort": 0.001}
    whole, shown = case.fit(**options), []

    def show(self, text, share):
        shown.append(text)
        if len(shown) == stop:
            raise SystemExit  # as with a kill, nothing is saved on the way out

    monkeypatch.setattr("faithful_sa.fitting.fit._SAVE_EVERY", -1)
    monkeypatch.setattr("faithful_sa.core.progress.Meter.show", show)
    with pytest.raises(SystemExit):
        case.fit(checkpoint=path, **options)
    with pytest.raises(ValueError, match="unfinished"):
        fsa.load_fit(path, case.model())
    resumed = case.fit(checkpoint=path, **options)
    assert shown[stop] == shown[stop - 1]
    assert (ends(resumed), resumed.history) == (ends(whole), whole.history)
    with pytest.raises(ValueError, match="seed was 0 and is 1"):
        case.fit(checkpoint=path, seed=1, **options)


def test_save_and_load(run, tmp_path):
    run.save(path := tmp_path / "put.npz")
    loaded = fsa.load_fit(path, option())
    assert ends(loaded) == ends(run)
    assert loaded.simulate(paths=50).equals(run.simulate(paths=50))
    for other in (option(beta=0.98), option(terminal=1.0)):
        with pytest.raises(ValueError, match="model or its features have changed"):
            fsa.load_fit(path, other)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="damaged"):
        fsa.load_fit(path, option())


@pytest.mark.parametrize("name", ["network", "linear"])
def test_files_of_format_1_are_read(name):
    expected = json.loads((FIXTURE / "expected.json").read_text())[name]
    loaded = fsa.load_fit(FIXTURE / f"{name}.npz", option())
    assert list(ends(loaded)) == expected["ends"]
    assert np.allclose(loaded.v({"t": 1, "price": [36.0, 40.0, 44.0]}), expected["v"], atol=1e-4)


def test_an_infinite_value_is_a_failure():
    growing = option(
        horizon=None,
        beta=0.9,
        transitions={"price": lambda price: 1.15 * price},
        reward=lambda price, exercise: exercise * price[..., 0],
    )
    with pytest.raises(fsa.ConvergenceError, match="seems infinite"):
        fsa.fit(growing, network="linear", **SMALL)


def test_a_fit_that_runs_away_is_a_failure(monkeypatch):
    monkeypatch.setattr("faithful_sa.fitting.train.training._floored", lambda y: y + 1e5)
    with pytest.raises(fsa.ConvergenceError, match="w reached"):
        fsa.fit(option(horizon=None, beta=0.5), network="linear", **SMALL)


def test_a_network_that_gives_nan_is_a_failure():
    class Root(torch.nn.Linear):
        def forward(self, x):
            return super().forward(x).sub(9).sqrt()

    with pytest.raises(fsa.ConvergenceError, match="diverged"):
        fsa.fit(option(), network=Root(1, 1), **SMALL)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"start": {"prize": 1.0}}, "Did you mean 'price'"),
        ({}, {"start": {}}, "no value for price"),
        ({}, {"start": {"price": [1.0, 2.0]}}, "one state"),
        ({}, {"effort": 0}, "effort"),
        ({}, {"network": "deep"}, "network must be"),
        ({}, {"network": torch.nn.Linear(3, 1)}, r"\(rows, 1\)"),
        ({}, {"features": lambda exercise: exercise}, "function of states"),
        ({}, {"features": lambda price: [price]}, "one tensor"),
        ({}, {"features": lambda price: (price - 35).log()}, "feature is not finite"),
        ({"reward": lambda price: (price[..., 0] - 30).log()}, {}, "reward is NaN.* price = 2"),
        ({"feasible": lambda price: price[..., 0] > 30}, {}, "No choice is feasible at"),
        ({"beta": lambda price: 37 - price[..., 0]}, {}, "not negative"),
        ({"horizon": None, "ends": None, "beta": 1.0}, {}, "below 1"),
    ],
)
def test_mistakes_are_named(changes, options, message):
    with pytest.raises(ValueError, match=message):
        fsa.fit(option(**changes), **SMALL | options)
