"""Small versions of the studies in experiments/, and the interval against closed forms."""

import gymnasium
import numpy as np
import pandas
import pytest
import scipy.stats

import faithful_sa as fsa
from experiments.learning_coverage import study
from experiments.learning_games import blackjack_log, blackjack_values, random_play
from experiments.learning_logs import WORLDS, plain
from faithful_sa.data.learning import best_value


@pytest.mark.parametrize(
    "name", ["near tie", "20 tied actions", "a dozen crossings", "rare and better"]
)
@pytest.mark.slow
def test_coverage(name):
    # At 95%, more than 4 misses in 25 have a chance under 1%.
    coverage, width = study(WORLDS[name], seeds=25)
    assert coverage >= 21 / 25
    assert width < 3


def test_the_width_is_near_the_ideal_and_shrinks_with_it():
    for rows in (10_000, 160_000):
        assert 1 < study(plain(4), seeds=2, rows=rows)[1] < 1.6


def one_state(rewards, actions=0):
    return pandas.DataFrame({"state": 0, "action": actions, "reward": rewards, "next_state": 0})


@pytest.mark.parametrize(("heads", "tosses"), [(0, 2), (0, 40), (3, 40)])
def test_a_coin_gets_about_the_exact_binomial_interval(heads, tosses):
    run = fsa.learn(one_state(1.0 * (np.arange(tosses) < heads)), beta=0.5, reward_range=(0, 1))
    exact = scipy.stats.binomtest(heads, tosses).proportion_ci()
    # The quantile of 399 exponential draws has a standard error of 9%.
    assert 0.9 < run.upper.item() / 2 / exact.high < 1.6  # it aims at up to 1.25


@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.9999])
def test_a_mean_gets_a_little_more_than_the_normal_interval(confidence):
    rewards = np.random.default_rng(0).normal(size=40_000)
    run = fsa.learn(one_state(rewards), beta=0, confidence=confidence)
    normal = np.ptp(scipy.stats.norm.interval(confidence, scale=1 / 200))
    assert 0.95 < (run.upper - run.lower).item() / normal < 1.35  # 1.12, ± 5% from the draws


def test_the_lower_end_discounts_the_luck_of_many_tied_actions():
    # A normal interval around the best of 200 means would miss 0 in 99% of logs.
    rng, actions = np.random.default_rng(0), np.arange(40_000) % 200
    runs = [fsa.learn(one_state(rng.normal(size=40_000), actions), beta=0) for _ in range(6)]
    assert sum(run.lower.item() > 0 for run in runs) <= 1


def test_thinning_leaves_the_interval_alone(monkeypatch):
    log = plain(30, 2, rows=100_000).trajectory(0)
    full = fsa.learn(log, beta=0.9)
    monkeypatch.setattr(best_value, "_THIN_ABOVE", 0)
    thin = fsa.learn(log, beta=0.9)
    for moved in (thin.lower - full.lower, thin.upper - full.upper):
        assert 0 < (moved.abs() / (full.upper - full.lower)).mean() < 0.1  # 4% from the draws


@pytest.mark.parametrize("beta", [0.95, 1])
def test_frozen_lake(beta):
    run = fsa.learn(random_play("FrozenLake-v1", 4000), beta=beta)
    model = fsa.models.MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), beta=beta)
    v = fsa.solve(model).v[run.states]
    assert len(run.states) == 11
    assert ((run.lower <= v) & (v <= run.upper)).all()
    assert (run.lower > 0).all()


@pytest.mark.slow
def test_blackjack():
    run = fsa.learn(blackjack_log(20_000), beta=1, feasible="logged")
    v = np.array([max(blackjack_values(*state)) for state in run.states])
    table = run.table()
    assert table.lower.le(v).mul(table.upper.ge(v)).mean() > 0.92  # 280 states: 95% ± 1.3%
    assert (table.upper - table.lower).median() < 0.7
    assert table.policy[[(20, 10, 0), (11, 10, 0)]].tolist() == [0, 1]
