"""A long path is simulated many periods at a time, and is still the one that single steps give."""

import numpy as np
import pandas as pd
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.program.model import forecast, long_path, simulation
from tests.program.safety import record

pytestmark = pytest.mark.filterwarnings("ignore::faithful_sa.FaithfulWarning")
GRID = record.GRID


def two_stocks():
    grid = torch.linspace(0.2, 3, 6, dtype=torch.float64)
    return fsa.Program(
        states={"z": fsa.Markov([0.0, 0.3], [[0.8, 0.2], [0.3, 0.7]]), "a": grid, "h": grid},
        choices={"c": fsa.Interval(0.0, lambda a: a)},
        reward=lambda c, h: c.log() - 0.2 * h,
        transitions={"a": lambda a, c, z: 0.9 * (a - c) + z.exp(), "h": lambda h, c: (h + c) / 2},
        beta=0.8,
    )


def cycle():
    """Nothing is random, and paths from different states never meet."""
    return fsa.Program(
        states={"z": [0], "a": range(7)},
        reward=lambda a: a,
        transitions={"z": lambda z: z, "a": lambda a: (a + 3) % 7},
        beta=0.5,
    )


def no_endogenous_state():
    chain = fsa.Markov([0.0, 1.0], [[0.5, 0.5], [0.1, 0.9]])
    return fsa.Program(states={"z": chain, "a": chain}, reward=lambda a, z: a + z, beta=0.5)


MODELS = {
    name: make
    for name, make in record.MODELS.items()
    if not any(word in name for word in ("horizon", "possible", "ends", "undiscounted"))
} | {
    "continuous noise with no quantiles": lambda: record.saver(
        True,
        noise={"e": torch.distributions.Gamma(9.0, 9.0)},
        transitions={"a": lambda s, e: s * e},
    ),
    "cycle": cycle,
    "no endogenous state": no_endogenous_state,
    "two stocks": two_stocks,
    "long horizon": lambda: record.saver(True, horizon=150),
    "rare ending": lambda: record.saver(True, ends=lambda: 0.01),
    "impossible states": lambda: record.saver(
        True, possible=lambda a: a > 0, feasible=lambda c, s: (c > 0) & (s > 0)
    ),
    "shock with moving weights": lambda: record.saver(
        True,
        shocks={"e": ([-0.3, 0.3], lambda a: [1 / (2 + a), 1 - 1 / (2 + a)])},
        reward=lambda c, e: e.exp() * c.log(),
    ),
}
SLOW = [name for name in MODELS if name.startswith(("interval", "two")) and "plain" not in name]


def both_ways(model, best, monkeypatch, **options):
    """Return the fast table, the one by single steps, and what each long path came to."""
    results = []

    def spy(*arguments):
        results.append(long_path.long_path(*arguments))
        return results[-1]

    options = {"start": record.START, "periods": 160, "seed": 5} | options
    monkeypatch.setattr(simulation, "long_path", spy)
    monkeypatch.setattr(long_path, "_WINDOW", 100)
    fast = model.simulate(best, **options)
    monkeypatch.setattr(simulation, "_FEW_PATHS", 0)
    return fast, model.simulate(best, **options), results


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] if n in SLOW else []) for n in MODELS]
)
def test_a_long_path_is_that_of_single_steps(name, monkeypatch):
    model = MODELS[name]()
    start = record.START | ({"h": 1.0} if name == "two stocks" else {})
    paths = 1 if name in SLOW else 2
    fast, single, results = both_ways(
        model, record.best_of(name, model), monkeypatch, start=start, paths=paths
    )
    assert results
    assert None not in results
    tolerance = 1e-6 if name in SLOW else 1e-11
    pd.testing.assert_frame_equal(fast, single, rtol=tolerance, atol=tolerance)


def test_a_household_at_its_limit_is_exactly_there(monkeypatch):
    model = record.saver(False)
    fast, single, _ = both_ways(model, fsa.solve(model), monkeypatch)
    assert (single["a"] == 0).any()
    np.testing.assert_array_equal(fast["a"] == 0, single["a"] == 0)


@pytest.mark.parametrize("listed", [True, False])
def test_a_wrong_forecast_changes_nothing(listed, monkeypatch):
    model, table = record.saver(listed), forecast._table
    monkeypatch.setattr(forecast, "_table", lambda *arguments: table(*arguments).flip(1))
    fast, single, _ = both_ways(model, fsa.solve(model), monkeypatch, paths=2)
    pd.testing.assert_frame_equal(fast, single, rtol=1e-11, atol=1e-11)


def test_a_long_path_is_that_of_a_plain_loop():
    """Each period draws a uniform number for each state, for the choice and for the end."""
    model = record.saver(True)
    best, periods = fsa.solve(model), 3000
    P = fsa.rouwenhorst(3, rho=0.7, nu=0.3)[1].numpy()
    saved = np.searchsorted(GRID.numpy(), model.policy(best)["s"].numpy())
    uniforms, z, a, assets = simulation.generator(9).random((periods + 1, 4))[1:], 1, 2, []
    for u in uniforms[:, 0]:
        assets.append(GRID[a].item())
        z, a = np.searchsorted(P[z].cumsum(), u), saved[z, a]
    found = model.simulate(best, start=record.START, periods=periods, seed=9)
    assert found["a"].tolist() == assets
