"""An MDP's rewards by next state are drawn with that state."""

import gymnasium
import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments.learning_episodes import sepsis
from tests.problems import FOREST_P, FOREST_R, close, forest, name, rows

MDP = fsa.models.MDP


def prize(actions=25):
    """Each action wins 1 with chance 0.1, and then the game is over."""
    P, R = np.zeros((2, 2, actions, 2))
    P[0], P[1], R[0, :, 1] = [0.9, 0.1], [0, 1], 1
    return MDP(rewards=R, transitions=P, beta=1)


def random_mdp(seed):
    rng = np.random.default_rng(seed)
    R, P = rng.normal(size=(5, 3, 5)), rows(rng, 5, 3, 5)
    R[0, 1] = -np.inf
    return MDP(rewards=R, transitions=P, beta=0.8)


@pytest.mark.parametrize("solver", [None, fsa.SampleAverage()], ids=name)
def test_a_prize_is_won_once(solver):
    close(fsa.approximate(prize().oracle(), solver, steps=2000).v, [1, 0], 1e-5)


@pytest.mark.parametrize("stratified", [False, True])
def test_each_draw_pays_the_reward_of_its_next_state(stratified):
    rng = np.random.default_rng(0)
    R = np.broadcast_to(np.arange(4.0), (4, 2, 4))
    oracle = MDP(rewards=R, transitions=rows(rng, 4, 2, 4), beta=0.5).oracle(
        batch=3, stratified=stratified
    )
    # With these values, the reward and the next state cancel.
    close(oracle.apply(oracle.draw(rng, 50), -2 * torch.tensor(R[0].T.copy())), 0)


def test_an_ending_in_gymnasium_pays_what_it_pays():
    oracle = MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), beta=0.9).oracle()
    paid = oracle.apply(oracle.draw(np.random.default_rng(0), 100), oracle.start)
    assert paid.round(decimals=12).unique().tolist() == [0, 1]


def test_rewards_that_ignore_the_next_state_change_no_run():
    R = np.repeat(np.array(FOREST_R)[..., None], 3, -1)
    models = MDP(rewards=R, transitions=FOREST_P, beta=0.9), forest()
    close(*(fsa.approximate(model.oracle(), steps=300).v for model in models), 1e-12)


@pytest.mark.filterwarnings("ignore:The start still shows")
@pytest.mark.parametrize(
    "solver", [fsa.RootSA(), fsa.RobbinsMonro(), fsa.SampleAverage()], ids=name
)
@pytest.mark.parametrize("seed", range(4))
def test_the_engines_agree(seed, solver):
    biased = seed == 1 and not isinstance(solver, fsa.SampleAverage)
    model = random_mdp(seed)
    oracle = (model.biased_oracle if biased else model.oracle)(batch=1 + seed, stratified=seed == 2)
    options = {"steps": 301, "replicas": 3, "confidence": 0.9 if seed == 3 else None}
    plain, fused = (
        fsa.approximate(oracle, solver, engine=e, **options) for e in ("torch", "fused")
    )
    close(fused.w_replicas, plain.w_replicas, 1e-9)
    if seed == 3:
        close(fused.upper - fused.lower, plain.upper - plain.lower, 1e-7)


def test_the_limit_and_the_bias_count_the_rewards_noise():
    # In both states, each of two actions pays 0 or 1 by a fair coin.
    model = MDP(rewards=np.tile([0, 1], (2, 2, 1)), transitions=np.full((2, 2, 2), 0.5), beta=0)
    close(fsa.biased_fixed_point(model), 0.75)
    larger_of_two_normals = 2 / np.pi**0.5  # in size
    assert fsa.statistical_limit(model) == pytest.approx(0.5 * larger_of_two_normals, rel=0.02)


def test_a_value_that_no_path_can_earn_warns():
    with pytest.warns(UserWarning, match="was cut to 1, since no path can earn more"):
        fsa.approximate(prize().oracle(), steps=60, start=3.0)


@pytest.mark.slow
def test_survival_in_icu_sepsis():
    task, ended = sepsis(), ((0, 2), (0, 0), (0, 0))  # death and survival last for ever
    P, R = np.pad(task.P, ended), np.pad(task.R, ended)
    P[-2:, :, -1] = 1
    v = fsa.approximate(MDP(rewards=R, transitions=P, beta=1).oracle(), steps=2000).v[:-2]
    assert v.max() <= 1
    assert task.start @ v.numpy() == pytest.approx(0.875, abs=0.03)  # mean rewards gave 1.108
