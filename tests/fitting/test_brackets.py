"""Brackets hold values that were found in other ways, whether the fit is good or poor."""

from functools import partial

import numpy as np
import pytest
import scipy.stats
import torch

import faithful_sa as fsa
from experiments.fitting.longstaff_schwartz import Option, lower_end
from experiments.fitting.problems import CASES, entry_and_exit, on_demand, put_on_a_grid
from faithful_sa.core.noise import generator
from faithful_sa.fitting.paths import balanced

SURE = {"confidence": 0.999, "progress": False}
poor_fit = pytest.mark.filterwarnings("ignore:The fit is poor")


@poor_fit
@pytest.mark.parametrize(
    ("name", "network", "share"),
    [
        ("call_2", None, 0.03),
        ("plant", None, 0.05),
        ("short_shop", None, 0.25),
        ("search", "linear", 0.01),
    ],
)
def test_the_bracket_is_narrow_and_holds_the_value(name, network, share):
    run, (low, high) = CASES[name].fit(effort=0.01, network=network, **SURE), CASES[name].truth()
    assert run.lower <= high
    assert low <= run.upper
    assert run.upper - run.lower < share * low


def test_a_steered_state_has_a_lower_end_alone():
    run, (low, high) = CASES["growth"].fit(effort=0.02, **SURE), CASES["growth"].truth()
    assert 1.01 * low < run.lower <= high
    assert run.upper is None
    assert "choices move the continuous state 'y'" in run.message


def test_a_poor_fit_warns_and_its_bracket_still_holds():
    case = on_demand(partial(entry_and_exit, beta=0.85), active=0)
    with pytest.warns(UserWarning, match="The fit is poor"):
        run = case.fit(effort=0.003, network="linear", features=lambda z: z.cos(), **SURE)
    assert run.lower < case.truth()[0] < run.upper


@poor_fit
@pytest.mark.parametrize("steered", [False, True])
def test_the_ends_are_unbiased_with_a_useless_fit_and_no_horizon(steered):
    """The choice changes nothing that pays, so each end estimates Σ βᵗ E z² = 1/(1 − β)."""
    model = fsa.Program(
        states={"z": fsa.Continuous(1)},
        choices={"a": [0, 1]},
        noise={"e": scipy.stats.norm([0.0])},
        reward=lambda z: z[..., 0] ** 2,
        transitions={
            "z": (lambda z, e, a: 0.8 * z + 0.6 * e + 0 * a[..., None])
            if steered
            else (lambda z, e: 0.8 * z + 0.6 * e)
        },
        beta=0.7,
    )
    frozen = torch.nn.Sequential(torch.nn.LazyLinear(1), torch.nn.Threshold(99, -1.0))
    run = fsa.fit(model, start={"z": 1.0}, network=frozen, effort=0.01, **SURE)
    assert run.lower < 1 / 0.3 < 2 * run.value - run.lower < 1.15 / 0.3
    assert steered or run.upper == pytest.approx(2 * run.value - run.lower)


@poor_fit
def test_an_interval_misses_as_often_as_it_says():
    """Without a choice the bracket is a plain interval, so at 60% both ways of erring show."""
    model = fsa.Program(
        states={"z": fsa.Continuous(1)},
        noise={"e": scipy.stats.norm([0.0])},
        reward=lambda z: z[..., 0] ** 2,
        transitions={"z": lambda z, e: z + e},
        beta=1.0,
        horizon=3,
    )
    options = {"network": "linear", "features": lambda z: z, "effort": 1e-4, "confidence": 0.6}
    runs = [fsa.fit(model, start={"z": 0.0}, seed=seed, **options) for seed in range(80)]
    held = sum(run.lower <= 3 <= run.upper for run in runs)
    assert abs(held - 48) < 3 * (80 * 0.6 * 0.4) ** 0.5


def test_a_state_between_grid_points_is_shared_as_in_solve():
    model = fsa.Program(
        states={"k": [0.0, 1.0, 2.5, 4.0]},
        shocks={"cost": ([0.5, 2.0], [0.4, 0.6])},
        choices={"invest": [0, 1]},
        reward=lambda k, cost, invest: k.sqrt() - cost * invest,
        transitions={"k": lambda k, invest: 0.7 * k + 1.1 * invest},
        beta=0.8,
    )
    run = fsa.fit(model, start={"k": 1.0, "cost": 2.0}, network="linear", effort=0.005, **SURE)
    assert run.lower <= fsa.solve(model).v[1, 1] <= run.upper < run.lower + 0.05


def test_without_a_discount_only_the_policy_is_valued(monkeypatch):
    """Search at a cost of 0.02 a draw: (1 − v + 0.02)²/2 = 0.02, so v = 0.82."""
    monkeypatch.setattr("faithful_sa.fitting.bounds.tail._UNDISCOUNTED", 8.0)
    monkeypatch.setattr("faithful_sa.fitting.bounds.bracket.most_periods", lambda _: 200)
    model = fsa.Program(
        states={"wage": fsa.Continuous(1)},
        noise={"offer": scipy.stats.uniform([0.0])},
        choices={"accept": [0, 1]},
        reward=lambda wage, accept: accept * wage[..., 0] - 0.02 * (1 - accept),
        transitions={"wage": lambda offer: offer},
        ends=lambda accept: accept == 1,
        beta=1.0,
    )
    run = fsa.fit(model, start={"wage": 0.0}, network="linear", effort=0.002, **SURE)
    assert 0.78 < run.lower < 0.82 - 0.02
    assert run.upper is None
    assert "neither end the process nor are discounted" in run.message


def test_each_inner_point_is_uniform():
    u = balanced(generator(0), 4, 4000, 2)
    assert min(scipy.stats.kstest(x, "uniform").pvalue for x in u.mT.reshape(8, -1)) > 1e-3


def test_the_references_agree_with_the_published_put():
    assert np.mean(put_on_a_grid(50)) == pytest.approx(4.478, abs=5e-4)
    assert 4.45 < lower_end(Option(1, 36.0, 40.0, 0.06, 0.0, 1.0, 50), 10_000, 0) < 4.478
