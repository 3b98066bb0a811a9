"""Oracles whose samples' law depends on w, by `draw_at`. Tolerances are four efficient errors."""

import math

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments.oracles.controlled import IsingFields, Metropolis, Performative, ServiceTime
from experiments.oracles.study import measured
from tests.approximation.oracles import Given, RunningMean, resumed_after_every_save
from tests.approximation.test_checkpoints import same
from tests.problems import close, name


class StableQueue(ServiceTime):
    def project(self, w):
        return w.clamp(0.01, 0.95)


def with_draw_at(draw_at, function, start):
    oracle = Given(function, start)
    oracle.draw_at = draw_at
    return oracle


def test_the_queues_efficient_deviation_is_the_known_one():
    close(ServiceTime().root, 0.5, 1e-12)
    close(ServiceTime().covariance.sqrt(), 0.91, 0.02)


@pytest.mark.parametrize(
    ("make", "deviation"),
    [
        (ServiceTime, 0.9),
        (lambda: ServiceTime(start=3.0), 0.9),  # where the queue grows without bound
        (StableQueue, 0.9),
        (Metropolis, 3.3),
        (Performative, 2.4),
    ],
    ids=["queue", "unstable start", "constrained", "Metropolis", "performative"],
)
def test_the_root_is_under_the_law_at_that_root(make, deviation):
    oracle = make()
    run = fsa.approximate(oracle, steps=400, replicas=50, confidence=0.999, seed=1)
    error = deviation / 20_000**0.5
    close(run.v, oracle.root, 4 * error)
    assert ((run.lower < oracle.root) & (oracle.root < run.upper)).all()
    close((run.upper - run.lower) / (2 * 3.63 * error), 1, 0.5)  # Student's quantile is 3.63


def test_twelve_fields_of_a_gibbs_sampler():
    oracle = IsingFields()
    run = fsa.approximate(oracle, steps=100, replicas=100, confidence=0.999)
    close(run.v, oracle.root, 4 * 1.4 / 100)
    assert ((run.lower < oracle.root) & (oracle.root < run.upper)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "seeds"), [(ServiceTime, 20), (Metropolis, 20), (Performative, 10)]
)
def test_errors_and_intervals_are_near_the_efficient_ones(make, seeds):
    # With 20 independent errors, their size's deviation is 0.16, and the coverage's 0.05.
    row = measured(make(), range(seeds), draws=10_000)
    assert row["error"] < 1.55
    assert row["coverage"] >= 0.8
    assert row["width"] < 1.3
    assert not row["warnings"]


@pytest.mark.parametrize("solver", [fsa.RobbinsMonro(), RunningMean()], ids=name)
def test_stepwise_solvers_draw_at_their_own_iterate(solver):
    run = fsa.approximate(StableQueue(), solver, steps=1000, replicas=16, confidence=0.999)
    close(run.v, 0.5, 2 * 4 * 0.9 / 16_000**0.5)  # they waste up to three quarters of the draws
    assert run.lower < 0.5 < run.upper


def test_draws_that_do_not_share_their_random_numbers():
    """A Poisson draw takes more or fewer random numbers as its mean changes."""
    oracle = with_draw_at(
        lambda w, previous, rng: torch.from_numpy(rng.poisson(w.exp().numpy())),
        lambda count, w: w + 30 - count,
        [1.0],
    )
    run = fsa.approximate(oracle, steps=100, replicas=100, confidence=0.95)
    close(run.v, math.log(30), 4 / 30**0.5 / 100)
    assert (run.upper - run.lower).item() == pytest.approx(4.08 / 30**0.5 / 100, rel=0.5)


@pytest.mark.parametrize(
    "solver", [fsa.RootSA(), fsa.VarianceReduced(), fsa.SampleAverage()], ids=name
)
def test_a_solver_that_reuses_samples_is_refused_by_name(solver):
    with pytest.raises(ValueError, match=f"{type(solver).__name__} cannot use .* draw_at"):
        fsa.approximate(ServiceTime(), solver, steps=100)


def test_a_solver_of_ones_own_cannot_read_past_samples():
    class Replaying(RunningMean):
        def estimate(self, oracle, state, past):
            return oracle.apply(next(past.samples()), state["w"])

    with pytest.raises(ValueError, match="Replaying cannot use an oracle with draw_at"):
        fsa.approximate(StableQueue(), Replaying(), steps=100)


def test_a_step_out_of_the_chains_domain_gets_a_remedy():
    with pytest.raises(ValueError, match="Give the oracle a project"):
        fsa.approximate(ServiceTime(), fsa.RobbinsMonro(step_size=1), steps=1000, replicas=16)


@pytest.mark.slow
def test_a_root_where_the_chain_is_nearly_unstable_warns():
    with pytest.warns(fsa.AccuracyWarning, match="chain is unstable.*No confidence interval"):
        fsa.approximate(ServiceTime(wait=50), steps=100, replicas=50, confidence=0.95)


@pytest.mark.parametrize(
    ("draw_at", "message"),
    [
        (lambda w, previous, rng: previous.add_(w), "in place"),
        (lambda w, previous, rng: w + np.random.default_rng().normal(), "two results"),
    ],
)
def test_a_chain_that_cannot_be_run_again_is_refused(draw_at, message):
    with pytest.raises(ValueError, match=message):
        fsa.approximate(with_draw_at(draw_at, lambda x, w: x / 2, [1.0]), steps=100)


@pytest.mark.parametrize("solver", [None, fsa.RobbinsMonro()], ids=name)
def test_a_resumed_run_is_the_unbroken_one(solver, tmp_path, monkeypatch):
    def run(**options):
        options |= {"steps": 600, "replicas": 8, "confidence": 0.9}
        return fsa.approximate(
            StableQueue(), solver, callback=lambda p: {"w": p.w.sum()}, **options
        )

    assert same(resumed_after_every_save(run, tmp_path, monkeypatch), run())
