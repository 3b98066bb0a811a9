import gymnasium
import numpy as np
import pytest
import scipy.sparse
import torch
from quantecon.markov import DiscreteDP

import faithful_sa as fsa
from tests.problems import (
    DETERMINISTIC,
    FOREST_P,
    FOREST_R,
    FOREST_V,
    close,
    forest,
    name,
    rewards,
    rows,
)

MDP = fsa.models.MDP


@pytest.mark.parametrize("solver", DETERMINISTIC, ids=name)
def test_published_problems(solver):
    """Puterman's, from QuantEcon.py's documentation, and pymdptoolbox's forest."""
    P = [[[0.5, 0.5], [0, 1]], [[0, 1], [np.nan, np.nan]]]
    model = MDP(rewards=[[5, 10], [-1, -np.inf]], transitions=P, beta=0.95)
    found = fsa.solve(model, solver)
    close(found.v, [-60 / 7, -20])
    assert model.policy(found.w).tolist() == [0, 0]
    assert found.w[1, 1] == -np.inf
    assert fsa.solve(model, solver, start=found.w).iterations <= 2
    close(fsa.solve(forest(), solver).v, FOREST_V)


@pytest.mark.parametrize("solver", DETERMINISTIC, ids=name)
@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_quantecon(solver, seed):
    rng = np.random.default_rng(seed)
    n = [8, 40, 200, 300][seed]
    R, P = rewards(rng, n, 4, -np.inf), rows(rng, n, 4, n)
    peer = DiscreteDP(R, P, 0.99)
    if seed % 2:
        s, a = np.nonzero(np.isfinite(R))
        peer = DiscreteDP(R[s, a], scipy.sparse.csr_matrix(P[s, a]), 0.99, s, a)
    model, answer = MDP.from_quantecon(peer), peer.solve("pi")
    found = fsa.solve(model, solver)
    close(found.v, answer.v)
    close(model.policy(found.w), answer.sigma, 0)


@pytest.mark.parametrize("solver", DETERMINISTIC, ids=name)
@pytest.mark.parametrize("game", ["FrozenLake8x8", "Taxi"])
def test_gymnasium_agrees_with_quantecon(game, solver):
    env = gymnasium.make(max(key for key in gymnasium.registry if key.startswith(f"{game}-")))
    n, actions = env.observation_space.n, env.action_space.n
    R, P = np.zeros((n + 1, actions)), np.zeros((n + 1, actions, n + 1))
    P[n, :, n] = 1
    for s, a in np.ndindex(n, actions):
        for p, target, reward, over in env.unwrapped.P[s][a]:
            R[s, a] += p * reward
            P[s, a, n if over else target] += p
    found = fsa.solve(MDP.from_gymnasium(env, beta=0.99), solver)
    close(found.v, DiscreteDP(R, P, 0.99).solve("pi").v[:n])


def test_choice_probabilities_are_the_logit():
    model = MDP(
        rewards=[[0, 1, -np.inf]], transitions=np.ones((1, 3, 1)), beta=0.9999, taste_shock_scale=2
    )
    found = fsa.solve(model, tol=1e-9)
    close(found.v, 2 * np.log(1 + np.exp(0.5)) / (1 - 0.9999), 1e-9)
    close(model.choice_probabilities(found.w), np.array([[1, np.exp(0.5), 0]]) / (1 + np.exp(0.5)))


@pytest.mark.slow
def test_a_million_sparse_states_stay_sparse(monkeypatch):
    monkeypatch.setenv("FAITHFUL_SA_MEMORY_LIMIT_GB", "0.5")
    n = 10**6
    onward = scipy.sparse.csr_array(
        (np.ones(n), (np.arange(n), np.minimum(np.arange(n) + 1, n - 1)))
    )
    reward = np.zeros((n, 1))
    reward[-1] = 1
    found = fsa.solve(MDP(rewards=reward, transitions=onward, beta=0.5))
    close(found.v[-4:], [0.25, 0.5, 1, 2])


def test_torch_sparse_transitions():
    P = torch.tensor(FOREST_P, dtype=torch.float64).to_sparse()
    close(fsa.solve(MDP(rewards=FOREST_R, transitions=P, beta=0.9)).v, FOREST_V)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rewards": [[0, 0], [-np.inf, -np.inf], [4, 2]]}, "state 1 has no feasible action"),
        ({"rewards": [[0, np.inf], [0, 1], [4, 2]]}, r"rewards\[0, 1\] is inf"),
        ({"transitions": np.swapaxes(FOREST_P, 0, 1)}, "Swap its first two axes"),
        (
            {"transitions": np.array(FOREST_P) * [[[1], [1]], [[1], [0.5]], [[1], [1]]]},
            r"state 1, action 1\) sums to 0.5",
        ),
        ({"rewards": np.ma.masked_equal(FOREST_R, 4)}, "masked"),
        ({"taste_shock_scale": -1}, "taste_shock_scale"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        MDP(**{"rewards": FOREST_R, "transitions": FOREST_P, "beta": 0.9} | change)
