"""`following` against the linear system of a policy's values, with each other feature."""

import pickle

import gymnasium
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import faithful_sa as fsa
from tests.problems import DETERMINISTIC, STOCHASTIC, close

rng = np.random.default_rng(0)
S, A = 5, 3
P, BY_NEXT = rng.dirichlet(np.ones(S), (S, A)), rng.normal(size=(S, A, S))
R = (P * BY_NEXT).sum(2)
SURE, RANDOM = np.array([2, 0, 1, 1, 0]), rng.dirichlet(np.ones(A), S)
STATES, ACTIONS = list("vwxyz"), ["wait", "cut", "sell"]
TABLE = pd.DataFrame(R, STATES, ACTIONS)


def values(policy, discount=0.8):
    chances = np.eye(A)[policy] if np.ndim(policy) == 1 else policy
    moves = np.einsum("sa,sat->st", chances, P)
    return np.linalg.solve(np.eye(S) - discount * moves, (chances * R).sum(1))


def mdp(**changes):
    return fsa.models.MDP(**{"rewards": R, "transitions": P, "beta": 0.8} | changes)


def step(states, choices, u):
    assert u.shape == (len(states), 2)
    target = (torch.tensor(P.cumsum(2))[states, choices, :-1] < u[:, :1]).sum(1)
    return target, torch.tensor(BY_NEXT)[states, choices, target], u[:, 1] < 0.2


def simulator(**changes):
    return fsa.Simulator(step=step, states=S, choices=A, beta=1, uniforms=2, **changes)


MODELS = {
    "dense": mdp,
    "sparse": lambda: mdp(transitions=scipy.sparse.csr_array(P.reshape(-1, S))),
    "by next state": lambda: mdp(rewards=BY_NEXT),
    "ending": lambda: mdp(transitions=0.8 * P, termination=0.2, beta=1),
    "simulator": simulator,
}


@pytest.mark.parametrize("solver", DETERMINISTIC)
@pytest.mark.parametrize("name", list(MODELS)[:-1])
def test_each_solver_finds_the_policys_values(name, solver):
    for policy in (SURE, RANDOM):
        close(fsa.solve(MODELS[name]().following(policy), solver).v, values(policy), 1e-7)


@pytest.mark.parametrize("policy", [SURE, RANDOM], ids=["sure", "random"])
@pytest.mark.parametrize("name", MODELS)
def test_both_oracles_are_unbiased_and_intervals_cover(name, policy):
    model, v = MODELS[name]().following(policy), values(policy)
    run = fsa.approximate(model.oracle(batch=20), steps=2000, confidence=0.9999)
    assert ((run.lower.numpy() < v) & (v < run.upper.numpy())).all()
    assert (run.upper - run.lower).max() < 0.9
    assert list(model.table(run)) == ["v", "lower", "upper", "policy"][: 5 - policy.ndim]
    oracle = model.biased_oracle(batch=4000, stratified=True)  # with no max, it has no bias
    image = oracle.apply(oracle.draw(np.random.default_rng(0), 1), torch.tensor(v))
    close(image[0], v, 4 * 2 / 4000**0.5)  # no draw has a deviation above 2


@pytest.mark.parametrize("solver", STOCHASTIC)
def test_each_sampled_solver(solver):
    for name in ("by next state", "simulator"):
        oracle = MODELS[name]().following(RANDOM).oracle()
        runs = fsa.approximate(oracle, solver, steps=1500, replicas=16).v_replicas.numpy()
        assert (abs(runs.mean(0) - values(RANDOM)) < 5 * runs.std(0, ddof=1) / 4).all()


def test_a_prize_is_drawn_with_the_move_that_wins_it():
    moves, prizes = np.zeros((2, 2, 2)), np.zeros((2, 2, 2))
    moves[0], moves[1, :, 1], prizes[0, :, 1] = [[0.9, 0.1], [0.8, 0.2]], 1, 1
    model = fsa.models.MDP(rewards=prizes, transitions=moves, beta=1)
    oracle = model.following([[0.5, 0.5], [0, 0]]).oracle()  # the last state needs no action
    v = torch.tensor([[1.0], [0.0]], dtype=torch.float64)
    close(oracle.apply(oracle.draw(np.random.default_rng(0), 50), v), v.expand(50, 2, 1))


@pytest.mark.parametrize(
    "policy",
    [
        {"Z": "wait", "y": "cut", "x": "cut", "w": "wait", "v": "SELL"},
        pd.Series(np.array(ACTIONS)[SURE], STATES)[::-1],
        pd.DataFrame(np.eye(A)[SURE], STATES, ACTIONS).iloc[::-1, ::-1],
        pd.DataFrame({"state": STATES, "action": np.array(ACTIONS)[SURE]})[::-1],
        {state: {ACTIONS[a]: 1.0} for state, a in zip(STATES, SURE, strict=True)},
        [ACTIONS[a] for a in SURE],
        SURE.tolist(),
        torch.tensor(SURE),
        np.eye(A)[SURE],
    ],
)
def test_each_form_of_a_policy(policy):
    model = pickle.loads(pickle.dumps(mdp(rewards=TABLE).following(policy)))
    table = model.table(fsa.solve(model))
    close(table.v.to_numpy(copy=True), values(SURE), 1e-7)
    assert (table.index.tolist(), table.policy.tolist()) == (STATES, [ACTIONS[a] for a in SURE])
    named = simulator(feasible=TABLE.notna()).following(policy)
    table = named.table(fsa.approximate(named.oracle(), steps=50, solver=fsa.SampleAverage()))
    assert table.policy.to_dict() == {s: ACTIONS[a] for s, a in zip(STATES, SURE, strict=True)}


def test_numbers_as_labels():
    order = [3, 0, 4, 1, 2]
    with pytest.warns(UserWarning, match="numbers out of order"):
        model = mdp(rewards=pd.DataFrame(R, order, [1, 2, 3]))
    best = fsa.solve(model)
    for policy in (model.policy(best), model.table(best), model.table(best).policy.sort_index()):
        close(fsa.solve(model.following(policy)).v, best.v, 1e-7)
    with pytest.warns(UserWarning, match="states were taken as the labels"):
        close(fsa.solve(model.following(SURE + 1)).v, values(SURE[order]), 1e-7)


def test_the_best_policy_has_the_best_values_with_taste_shocks_too():
    rewards = np.where(np.eye(S, A), -np.inf, R)
    model = mdp(rewards=rewards, taste_shock_scale=0.5)
    best = fsa.solve(model)
    chances = model.choice_probabilities(best)
    followed = model.following(chances)
    close(fsa.solve(followed).v, best.v, 1e-7)
    close(followed.choice_probabilities(fsa.solve(followed)), chances)
    sampled = simulator(feasible=np.isfinite(rewards), taste_shock_scale=0.5).following(chances)
    run = fsa.approximate(sampled.oracle(), steps=10_000, confidence=0.9999)
    assert ((run.lower < best.v) & (best.v < run.upper)).all()


@pytest.mark.parametrize("sparse", [False, True])
def test_gradients_reach_the_model_and_the_policy(sparse):
    def value(rewards, logits, beta, preferences):
        moves = logits.softmax(-1).reshape(-1, S)
        model = mdp(rewards=rewards, transitions=moves.to_sparse() if sparse else moves, beta=beta)
        return fsa.solve(model.following(preferences.softmax(1)), tol=1e-12).v

    point = [torch.tensor(x, requires_grad=True) for x in (R, BY_NEXT, np.array(0.8), RANDOM)]
    assert torch.autograd.gradcheck(value, point, fast_mode=True)


def test_without_discounting_a_policy_may_never_end():
    lake = fsa.models.MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), beta=1)
    close(fsa.solve(lake.following(lake.policy(fsa.solve(lake)))).v[0], 14 / 17, 1e-7)
    assert fsa.solve(lake.following([3] * 16)).v[0] == 0  # always up, along the top for ever
    cliff = fsa.models.MDP.from_gymnasium(gymnasium.make("CliffWalking-v1"), beta=1)
    with pytest.raises(ValueError, match="from state 0 it never can"):
        cliff.following([0] * 48)


def test_a_kernel_that_is_never_stored():
    kernel = fsa.KroneckerKernel([P.reshape(-1, S), [[1.0]]])
    close(fsa.solve(mdp(transitions=kernel).following(RANDOM)).v, values(RANDOM), 1e-7)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("cut", "policy must be an action for each state"),
        (SURE[:4], "policy has 4 states, but the model has 5"),
        (RANDOM[:, :2] / RANDOM[:, :2].sum(1, keepdims=True), "has 2 actions, but the model has 3"),
        ({"v": "cut"}, r"no action for the states \['w', 'x', 'y', 'z'\]"),
        ({"u": "cut"}, "policy has 'u' among its states"),
        (["burn"] * 5, "policy has 'burn' among its actions"),
        (SURE + 1, "policy has 3 among its actions"),
        (["wait"] * 5, "takes 'wait' in the state 'v', where it is infeasible"),
        (2 * RANDOM, "must sum to 1 in each state. In 0"),
        (np.full((S, A), np.nan), "must sum to 1"),
        ({"v": [0, 1, 0]}, "has a list for the state 'v'"),
        (pd.Series("cut", list("vvwxyz")), "the state 'v' more than once"),
    ],
)
def test_mistakes_are_named(policy, message):
    rewards = TABLE.copy()
    rewards.loc["v", "wait"] = -np.inf
    for model in (mdp(rewards=rewards), simulator(feasible=rewards > -np.inf)):
        with pytest.raises(ValueError, match=message):
            model.following(policy)


def test_rounded_probabilities_are_rescaled():
    with pytest.warns(UserWarning, match="miss 1 by up to 0.01"):
        model = mdp().following(np.full((S, A), 0.33))
    close(fsa.solve(model).v, values(np.full((S, A), 1 / 3)), 1e-7)
