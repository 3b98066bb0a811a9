"""Oracles whose samples form a chain, by `draw_after`."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.models.textbook import TemporalDifference
from tests.approximation.oracles import Autoregression, Weather, least_squares
from tests.approximation.test_checkpoints import Crash, same
from tests.problems import close, name


class WithItsOwnState(TemporalDifference):
    """A chain as it could be written without `draw_after`."""

    draw_after, last = fsa.Oracle.draw_after, None

    def draw(self, rng, replicas):
        last = self.last or (None, rng.integers(2, size=replicas))
        self.last = TemporalDifference.draw_after(self, last, rng, replicas)
        return self.last


@pytest.mark.parametrize("make", [TemporalDifference, WithItsOwnState])
def test_temporal_differences(make):
    oracle = make()
    oracle.beta = 0.95
    run = fsa.approximate(oracle, steps=10_000, replicas=64)
    close(run.v, [5.263, -5.263], 4 * 21 / 640_000**0.5)


def test_each_replica_follows_one_trajectory():
    days = []

    class Logged(Autoregression):
        def draw_after(self, previous, rng, replicas):
            days.append(previous.day)
            return super().draw_after(previous, rng, replicas)

    fsa.approximate(Logged(0.1), fsa.RobbinsMonro(), steps=600, replicas=2)
    last = days.index(1198)  # the survey comes before, and the check replays a few draws after
    assert days[last - 1198 : last + 1] == list(range(1199))  # the run's steps, then the check's


def test_the_interval_counts_the_chains_memory():
    run = fsa.approximate(Autoregression(0.8), steps=400, replicas=40, confidence=0.95)
    efficient = 2 * 1.96 / (1 - 0.8) / 16_000**0.5  # independent draws would give a third of it
    assert (run.upper - run.lower).item() == pytest.approx(efficient, rel=0.4)
    assert run.lower < 3 < run.upper


def test_a_chain_that_begins_far_away_is_given_time():
    class Far(Autoregression):
        def draw(self, rng, replicas):
            return Weather(np.full((replicas, 1), 1000.0), 0)

    run = fsa.approximate(Far(0.95), steps=1000, replicas=40)
    close(run.v, 3, 4 * 20 / 20_000**0.5)  # half of the draws may go unused


@pytest.mark.parametrize("replicas", [pytest.param(1, marks=pytest.mark.slow), 100])
def test_a_chain_that_mixes_too_slowly_warns(replicas):
    with pytest.warns(UserWarning, match="mixes too slowly.*No confidence interval"):
        fsa.approximate(
            Autoregression(0.999), steps=1000 // replicas, replicas=replicas, confidence=0.9
        )


@pytest.mark.parametrize(
    ("make", "solver", "budget"),
    [
        (TemporalDifference, None, {"steps": 700}),
        pytest.param(TemporalDifference, None, {"tol": 1.0}, marks=pytest.mark.slow),
        pytest.param(Autoregression, fsa.RobbinsMonro(), {"steps": 700}, marks=pytest.mark.slow),
        (lambda: least_squares(entries=3), None, {"steps": 700}),
        (lambda: least_squares(None, 3), fsa.RootSA(), {"tol": 0.08}),
    ],
    ids=name,
)
def test_a_resumed_run_is_the_unbroken_one(make, solver, budget, tmp_path, monkeypatch):
    def run(**options):
        options |= budget | {"replicas": 16, "confidence": 0.9, "checkpoint_seconds": 0}
        return fsa.approximate(make(), solver, callback=lambda p: {"w": p.w.sum()}, **options)

    def save_and_crash(*arguments):
        save(*arguments)
        raise Crash

    unbroken, crashes = run(), 0
    save = fsa.solvers.sampled.checkpoint.Checkpoint.save
    monkeypatch.setattr("faithful_sa.solvers.sampled.checkpoint.Checkpoint.save", save_and_crash)
    while True:
        try:
            resumed = run(checkpoint=tmp_path / "run.npz")
            break
        except Crash:
            crashes += 1
    assert crashes > 3
    assert same(resumed, unbroken)


def test_a_sample_that_cannot_be_kept_is_refused_at_once(tmp_path):
    class Texts(fsa.Oracle):
        def draw(self, rng, replicas):
            return "dry"

        def draw_after(self, previous, rng, replicas):
            return "wet"

        def apply(self, sample, w):
            return torch.ones_like(w)

    with pytest.raises(ValueError, match="must keep the last sample"):
        fsa.approximate(Texts(start=[0.0]), steps=100, checkpoint=tmp_path / "run.npz")
