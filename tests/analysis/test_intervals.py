import gymnasium
import pytest
import scipy.stats
import torch

import faithful_sa as fsa
from experiments import coverage
from tests.problems import FOREST_P, FOREST_V, close, forest, forest_simulator, paper, persistent


@pytest.mark.parametrize("kind", coverage.KINDS)
@pytest.mark.parametrize("problem", coverage.PROBLEMS)
@pytest.mark.slow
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


def _width(model, **options):
    run = fsa.approximate(model.oracle(), **{"steps": 5000, "confidence": 0.95} | options)
    return run.upper - run.lower


def test_a_huge_penalty_on_an_action_that_is_never_best_widens_nothing():
    def model(penalty):
        rewards = [[0, penalty], [0, 1], [4, 2]]
        return fsa.models.MDP(rewards=rewards, transitions=FOREST_P, beta=0.9)

    close(_width(model(-1e20)), _width(model(-torch.inf)), 1e-6)


def test_a_ruinous_gamble_that_is_never_taken_widens_nothing():
    def simulator(choices):
        def step(states, choice, u):
            return states, torch.where(choice == 0, 0.9 * u[:, 0], -1e4 * (u[:, 0] < 0.1))

        return fsa.Simulator(step=step, states=1, choices=choices, beta=0.9)

    assert _width(simulator(2), replicas=4) < 1.5 * _width(simulator(1), replicas=4) < 0.3


@pytest.mark.parametrize("simulated", [False, True])
def test_a_problem_without_randomness_stops_once_it_has_converged(simulated):
    env = gymnasium.make("CliffWalking-v1")
    model = fsa.models.MDP.from_gymnasium(env, beta=0.99)
    table = torch.tensor([[m[a][0][1:] for a in range(4)] for m in env.unwrapped.P.values()])
    simulator = fsa.Simulator(
        step=lambda s, a, u: table[s, a].unbind(1), states=48, choices=4, beta=0.99
    )
    run = fsa.approximate((simulator if simulated else model).oracle(), tol=0.1, confidence=0.95)
    assert run.steps <= 1000
    assert run.lower[36] <= -(1 - 0.99**13) / 0.01 <= run.upper[36]


def test_the_quantile_is_the_right_one():
    """Where nothing leans, a 90% interval misses in 5% of trials: half of its 10% are saved by
    holding the estimate too. With the quantile halved it would miss in 20%, and doubled in none.
    """
    states = 400  # that never meet, so that each is a trial of its own
    simulator = fsa.Simulator(
        step=lambda s, a, u: (s, u[:, 0] < 0.5), states=states, choices=1, beta=0.0
    )
    run = fsa.approximate(
        simulator.oracle(batch=1000), fsa.SampleAverage(), steps=20, confidence=0.9
    )
    covered = ((run.lower <= 0.5) & (run.upper >= 0.5)).double().mean()
    assert abs(covered - 0.95) <= 3 * (0.95 * 0.05 / states) ** 0.5


def test_an_unstable_sampled_problem_is_no_solution():
    model = fsa.models.AssetPricing(kernel=[[0.5, 0.5]] * 2, sdf=[[0.69, 1.29]], dividends=1.0)
    with pytest.warns(UserWarning, match="not stable"):
        run = fsa.approximate(model.oracle(), fsa.SampleAverage(), steps=2000, replicas=16, seed=2)
    # The mean discount is 0.99, with a standard error of 0.3/√64,000.
    close(1 - 1 / run.v, 0.99, 4 * 0.3 / 64_000**0.5)
    assert (run.v_replicas.isnan() | (run.v_replicas > 0)).all()
    runs = [
        fsa.approximate(
            model.oracle(), fsa.SampleAverage(), steps=20, seed=seed, raise_on_failure=False
        )
        for seed in range(10)
    ]
    assert all("not stable" in run.message or (run.v > 0).all() for run in runs)
    assert any(run.status == "non_finite" for run in runs)


def test_sample_average_pools_its_replicas():
    """Twenty identical actions: the lean of 8 replicas together is that of 8 times the draws."""
    model = fsa.models.MDP(rewards=[[0] * 20, [1] * 20], transitions=[[0.5, 0.5]] * 40, beta=0.9)
    run = fsa.approximate(model.oracle(), fsa.SampleAverage(), steps=200, replicas=8)
    truth = fsa.solve(model).v
    assert 0 < (run.v - truth).mean() < 0.55 * (run.v_replicas - truth).mean()
