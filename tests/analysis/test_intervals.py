import pytest
import scipy.stats
import torch

import faithful_sa as fsa
from experiments import coverage
from tests.problems import FOREST_V, forest, forest_simulator, paper, persistent


@pytest.mark.parametrize("kind", coverage.KINDS)
@pytest.mark.parametrize("problem", coverage.PROBLEMS)
def test_coverage(problem, kind):
    """A small run of the coverage study. True 95% intervals fail it once in 400 times."""
    seeds = 12
    least = scipy.stats.binom.ppf(0.005, seeds, 0.95) / seeds
    assert coverage.study(problem, kind, seeds=seeds, steps=700)["coverage"] >= least


@pytest.mark.parametrize("make", [paper, persistent])
def test_intervals_are_narrow(make):
    run = fsa.approximate(make().oracle(), steps=10_000, replicas=16, confidence=0.95)
    assert run.draws == 20_000
    assert (run.upper - run.lower).max() <= 3 * fsa.statistical_limit(make(), draws=10_000)
    assert ((run.lower <= run.v) & (run.v <= run.upper)).all()


def test_a_run_that_is_still_near_its_start_is_covered():
    slow = fsa.RobbinsMonro(schedule=lambda t: 1 / t)
    with pytest.warns(UserWarning, match="start still shows"):
        run = fsa.approximate(forest().oracle(), slow, steps=1000, replicas=16, confidence=0.99)
    truth = torch.tensor(FOREST_V)
    assert (truth - run.v > 5).all()
    assert ((run.lower < truth) & (truth < run.upper)).all()


def test_an_outcome_too_rare_to_be_drawn_is_allowed_for():
    model = fsa.models.MDP(rewards=[[0], [-1]], transitions=[[1 - 1e-5, 1e-5], [0, 1]], beta=0.5)
    run = fsa.approximate(model.oracle(), steps=1000, confidence=0.95)
    assert run.lower[0] < fsa.solve(model).v[0] < run.v[0] == 0


@pytest.mark.parametrize(
    ("oracle", "steps", "reason"),
    [
        (forest().oracle(), 100, "budget is too small.*5,000 or more"),
        (forest().biased_oracle(), 5000, "biased"),
        (forest_simulator(decode=lambda w: w.mean(-1)).oracle(), 5000, "your own decoder"),
    ],
)
def test_no_interval_rather_than_a_false_one(oracle, steps, reason):
    with pytest.warns(UserWarning, match=reason):
        run = fsa.approximate(oracle, steps=steps, confidence=0.95)
    assert (run.lower, run.upper, run.draws) == (None, None, steps)
    with pytest.raises(ValueError, match=reason):
        fsa.approximate(oracle, tol=0.1, max_steps=steps, confidence=0.95)


def test_stopping_at_an_accuracy():
    def run(**options):
        return fsa.approximate(forest().oracle(batch=8), replicas=16, confidence=0.95, **options)

    loose, tight = run(tol=1.0), run(tol=0.2)
    assert tight.status == "converged"
    assert (tight.upper - tight.lower).max() <= 0.2
    assert loose.steps < tight.steps
    assert tight.draws >= 2 * 8 * tight.steps
    with pytest.raises(fsa.ConvergenceError, match="max_steps") as failure:
        run(tol=1e-4, max_steps=2000)
    capped = failure.value.result
    assert (capped.status, capped.steps) == ("max_steps", 2000)
    assert (capped.lower < capped.upper).all()


def test_an_unseen_ending_or_dividend_cut_is_allowed_for():
    ending = fsa.Simulator(
        step=lambda s, a, u: (s, 1, u[:, 0] < 1e-6), states=1, choices=1, beta=0.5
    )
    cut = fsa.models.AssetPricing(
        kernel=[[1]], sdf=0.5, dividends=[[[1, 0]]], shock_weights=[1 - 1e-6, 1e-6]
    )
    for model, truth in ((ending, 1 / (1 - 0.5 * (1 - 1e-6))), (cut, 2 - 1e-6)):
        run = fsa.approximate(model.oracle(), steps=1000, confidence=0.95)
        assert run.lower.ravel()[0] < truth < run.v.ravel()[0]
