"""A w that is too large for a stored Jacobian. Most tests lower that limit, to be quick."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments.oracles.large import LargeRegression
from experiments.oracles.problems import Ties
from experiments.oracles.study import measured
from tests.approximation.oracles import Given, resumed_after_every_save
from tests.approximation.test_checkpoints import same
from tests.problems import close


@pytest.fixture
def low_limit(monkeypatch):
    monkeypatch.setattr("faithful_sa.user_oracle.newton.jacobian.MOST_ENTRIES", 20)


def assert_efficient(row, entries):
    """The errors' size has a deviation of 1/√(2k), and the coverage one of 0.22/√k."""
    assert row["error"] < 1.1 + 4 / (2 * entries) ** 0.5
    assert row["coverage"] > 0.95 - 4 * 0.22 / entries**0.5
    assert row["width"] < 1.35
    assert not row["warnings"]


@pytest.mark.usefixtures("low_limit")
@pytest.mark.parametrize(
    "options", [{}, {"correlation": 0.7, "units": 1e4}, {"logit": True}], ids=str
)
def test_regressions(options):
    assert_efficient(measured(LargeRegression(100, **options), [0], draws=4000), 100)


@pytest.mark.slow
def test_a_thousand_coefficients():
    assert_efficient(measured(LargeRegression(1000), [0], draws=12_000), 1000)


@pytest.mark.usefixtures("low_limit")
def test_q_learning():
    oracle = Ties(20, 3, gap=0.5)
    run = fsa.approximate(oracle, steps=20, replicas=200, confidence=0.999)
    close(run.v / (oracle.covariance.diagonal() / 4000).sqrt(), 0, 4)
    assert ((run.lower < 0) & (run.upper > 0)).all()


def with_a_near_copy(gap):
    """Least squares in 60 entries, where the second regressor is the first plus `gap` of noise."""

    def apply(sample, w):
        x = sample[:, :-1].clone()
        x[:, 1] = x[:, 0] + gap * x[:, 1]
        return w + x * (sample[:, -1] + (x * (1 - w)).sum(1))[:, None]

    return Given(apply, np.zeros(60), draw=lambda rng, n: rng.normal(size=(n, 61)))


@pytest.mark.usefixtures("low_limit")
def test_one_weak_direction_gets_its_own_width():
    run = fsa.approximate(with_a_near_copy(0.01), steps=20, replicas=200, confidence=0.95)
    widths = (run.upper - run.lower) / (2 * 2.13 / 4000**0.5)
    assert widths[0] == pytest.approx(100, rel=0.7)  # from 16 groups, it is known to 18%
    assert widths[2:].mean() == pytest.approx(1, rel=0.15)


@pytest.mark.usefixtures("low_limit")
def test_a_redundant_entry_warns():
    with pytest.warns(fsa.AccuracyWarning, match="do not determine w.*No confidence interval"):
        fsa.approximate(with_a_near_copy(0), steps=10, replicas=100, confidence=0.95)


@pytest.mark.usefixtures("low_limit")
def test_a_saddle_point_warns():
    def apply(x, w):
        double_well = 2 * w[:, :1] - w[:, :1] ** 3 + x[:, :1] / 10
        return torch.cat([double_well, x[:, 1:] + w[:, 1:].roll(1, 1) / 2], 1)

    with pytest.warns(fsa.AccuracyWarning, match="a root that repels"):
        fsa.approximate(Given(apply, np.zeros(40)), steps=10, replicas=100)


@pytest.mark.usefixtures("low_limit")
def test_draws_that_do_not_fit_in_memory_are_made_again(monkeypatch):
    def run():
        return fsa.approximate(LargeRegression(30), steps=10, replicas=100, confidence=0.9)

    held = run()
    monkeypatch.setattr("faithful_sa.sampling.pool._MOST_HELD", 10_000)
    redrawn = run()
    close(redrawn.v, held.v, 1e-4)
    close(redrawn.upper, held.upper, 1e-2)  # a third of a standard error


@pytest.mark.usefixtures("low_limit")
def test_a_resumed_run_is_the_unbroken_one(tmp_path, monkeypatch):
    def run(**options):
        options |= {"steps": 10, "replicas": 100, "confidence": 0.9}
        return fsa.approximate(LargeRegression(30), callback=lambda p: {"w": p.w.sum()}, **options)

    assert same(resumed_after_every_save(run, tmp_path, monkeypatch), run())
