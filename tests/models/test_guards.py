"""What would be ignored in silence is applied or refused."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers

import faithful_sa as fsa
from faithful_sa.models import MDP
from tests.problems import CASES, FOREST_P, FOREST_R, FOREST_V, close, forest_simulator, name


def made(game, **options):
    newest = max(key for key in gymnasium.registry if key.startswith(f"{game}-"))
    return gymnasium.make(newest, **options)


def values(env):
    return fsa.solve(MDP.from_gymnasium(env, beta=0.9)).v


class Tenfold(gymnasium.RewardWrapper):
    def reward(self, reward):
        return 10 * reward


class Shaped(gymnasium.RewardWrapper):
    def reward(self, reward):
        return reward + self.unwrapped.s


class Counting(gymnasium.RewardWrapper):
    steps = 0

    def reward(self, reward):
        self.steps += 1
        return reward * (self.steps < 10**6)


class Endless(gymnasium.Wrapper):
    def step(self, action):
        state, reward, _, truncated, info = self.env.step(action)
        return state, reward, False, truncated, info


def test_wrapped_rewards_are_applied_from_the_inside_out():
    plain = values(made("FrozenLake").unwrapped)
    close(values(wrappers.RecordEpisodeStatistics(Tenfold(made("FrozenLake")))), 10 * plain, 1e-7)
    scaled = wrappers.TransformReward(made("FrozenLake"), lambda reward: 10 * reward)
    close(values(wrappers.ClipReward(scaled, 0, 4)), 4 * plain, 1e-7)


@pytest.mark.parametrize(
    "wrap",
    [
        Shaped,
        Counting,
        Endless,
        wrappers.NormalizeReward,
        wrappers.FlattenObservation,
        lambda env: wrappers.TransformAction(env, lambda a: 3 - a, env.action_space),
    ],
)
def test_other_wrappers_are_refused(wrap):
    env = wrap(made("FrozenLake"))
    start, _ = env.reset(seed=0)
    with pytest.raises(ValueError, match=f"wrapped in {type(env).__name__}"):
        values(env)
    assert env.unwrapped.s == np.argmax(start)


def test_a_fickle_passenger_is_refused():
    with pytest.raises(ValueError, match="fickle passenger"):
        values(made("Taxi", fickle_passenger=True))


@pytest.mark.parametrize("make", CASES, ids=name)
def test_parameters_cannot_be_assigned(make):
    case = make(np.random.default_rng(0))
    for parameter in ("beta", "modulus"):
        with pytest.raises(AttributeError, match=f"{parameter} cannot be assigned.*new model"):
            setattr(case.model, parameter, 0.123)
    case.model.title = "mine"
    close(fsa.solve(case.model).v, case.truth())


def test_a_subclass_keeps_attributes_of_its_own():
    class Forest(MDP):
        def __init__(self, beta):
            super().__init__(rewards=FOREST_R, transitions=FOREST_P, beta=beta)
            self.beta, self.rewards = beta, FOREST_R

    model = Forest(0.5)
    model.__init__(0.9)
    close(fsa.solve(model).v, FOREST_V)
    with pytest.raises(AttributeError, match="beta"):
        model.beta = 0.5


def test_a_simulator_follows_its_beta_alone():
    simulator = forest_simulator()
    simulator.beta = 0.5
    assert simulator.oracle().beta == 0.5
    with pytest.raises(AttributeError, match="feasible"):
        simulator.feasible = np.ones((3, 2))


def test_the_advice_for_a_state_without_an_action():
    with pytest.raises(ValueError, match=r"state 0 has no feasible.*far worse than any other"):
        MDP(rewards=[[-np.inf]], transitions=[[[1]]], beta=0.9)


@pytest.mark.parametrize("make", [*CASES, None], ids=name)
def test_operators_follow_their_inputs_device(make):
    model = make(np.random.default_rng(0)).model if make else fsa.models.examples.real_option()
    w = torch.zeros(2, *model.start.shape, dtype=torch.float64, device="meta")
    v = model.decode(w)
    results = [v, model.T(w), model.encode(v), model.S(v), *model.outline().decide(w).values()]
    assert {result.device.type for result in results} == {"meta"}
