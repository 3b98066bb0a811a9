"""β = 1, where the process ends."""

import gymnasium
import numpy as np
import pytest
import scipy.optimize
import torch

import faithful_sa as fsa
from tests.problems import DETERMINISTIC, STOCHASTIC, close, name, rows

MDP = fsa.models.MDP
every_solver = pytest.mark.parametrize("solver", DETERMINISTIC, ids=name)


def toy(name, **options):
    return MDP.from_gymnasium(gymnasium.make(name, **options), beta=1)


@every_solver
def test_closed_forms(solver):
    coin = MDP(rewards=[[-1]], transitions=[[[0.5]]], termination=[[0.5]], beta=1)
    # A fair walk from the middle of 0…10 takes 25 steps, and rests at either edge.
    P = (np.eye(11, k=1) + np.eye(11, k=-1)) / 2
    P[[0, -1]] = np.eye(11)[[0, -1]]
    walk = MDP(rewards=np.array([[0, *[1] * 9, 0]]).T, transitions=P, beta=1)
    for model, state, value in (
        (coin, 0, -2),
        (walk, 5, 25),
        (toy("CliffWalking-v1"), 36, -13),
        (toy("FrozenLake-v1"), 0, 14 / 17),
    ):
        found = fsa.solve(model, solver, start=3.0)
        close(found.v[state], value, found.error_bound)
        assert found.error_bound <= 1e-8


@pytest.mark.slow
def test_long_episodes_are_not_taken_for_short_ones():
    model = MDP(rewards=[[1e-6]], transitions=[[1 - 2**-12]], termination=2**-12, beta=1)
    found = fsa.solve(model, fsa.Iteration(), tol=1e-3)
    assert abs(found.v - 1e-6 * 2**12) <= found.error_bound <= 1e-3


@pytest.mark.parametrize("slippery", [False, True])
def test_the_policy_leaves_a_free_cycle(slippery):
    model = toy("FrozenLake8x8-v1", is_slippery=slippery)
    found = fsa.solve(model)
    kernel = model.as_primitives().kernel.to_dense().view(64, 4, 65)
    taken = (torch.arange(64), model.policy(found.w))
    P, r = kernel[taken][:, :64], model.encode(0 * found.v)[taken]
    close(torch.linalg.solve(torch.eye(64) - P, r), found.v, 1e-7)


@every_solver
def test_random_problems_equal_their_linear_programmes(solver):
    solved = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        R, ending = rng.normal(-1, 1, (5, 3)), rng.random((5, 3)) * (rng.random((5, 3)) < 0.4)
        P = rows(rng, 5, 3, 5) * (1 - ending[..., None])
        A = (P - np.eye(5)[:, None]).reshape(15, 5)
        best = scipy.optimize.linprog(np.ones(5), A, -R.ravel(), bounds=(None, None))
        if best.success:
            found = fsa.solve(MDP(rewards=R, transitions=P, termination=ending, beta=1), solver)
            close(found.v, best.x, found.error_bound + 1e-11)
            solved += 1
        else:
            with pytest.raises(ValueError, match="not finite"):
                MDP(rewards=R, transitions=P, termination=ending, beta=1)
    assert 10 < solved < 25


def _stay_or_leave(stay, **options):
    return MDP(
        rewards=[[stay, -1]], transitions=[[1], [0]], termination=[[0, 1]], beta=1, **options
    )


def test_resting_for_ever_and_taste_shocks():
    close(fsa.solve(_stay_or_leave(0)).v, 0)
    close(fsa.solve(_stay_or_leave(-1, taste_shock_scale=1)).v, -1 - np.log(1 - np.exp(-1)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MDP(rewards=[[-1]], transitions=[[1]], beta=1), "from state 0 it never can"),
        (lambda: _stay_or_leave(1e-9), "go on for ever, and gain"),
        (lambda: _stay_or_leave(0, taste_shock_scale=1), "not defined"),
        (lambda: MDP(rewards=[[1], [-1]], transitions=[[0, 1], [1, 0]], beta=1), "cancel"),
        (lambda: _simulator(lambda s, a, u: (s, -1.0)).oracle(), "never can"),
        (lambda: _simulator(lambda s, a, u: (s, 1.0, a == 1)).oracle(), "gain"),
    ],
)
def test_no_finite_value_is_an_error(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_gradients():
    def value(end):
        model = MDP(rewards=[[-1.0]], transitions=(1 - end).view(1, 1), termination=end, beta=1)
        return fsa.solve(model).v

    end = torch.tensor(0.25, dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(value(end), end)[0], 16)


def _simulator(step, **options):
    return fsa.Simulator(**{"step": step, "states": 4, "choices": 2, "beta": 1} | options)


@pytest.mark.parametrize("solver", STOCHASTIC, ids=name)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_simulator(solver, sign):
    def step(states, choices, u):  # a try costs 1, and gets one nearer with chance a half
        moved = (choices == 1) & (u[:, 0] < 0.5)
        return (states - moved.long()).clamp(min=0), -1.0 * sign, moved & (states == 0)

    oracle = _simulator(step, decode="max" if sign == 1 else "min").oracle(batch=16)
    run = fsa.approximate(oracle, solver, steps=1500, confidence=0.999)
    truth = -2.0 * sign * torch.arange(1, 5)
    assert ((run.lower < truth) & (truth < run.upper) & (run.upper - run.lower < 0.6)).all()


@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.slow
def test_sampling_is_not_trapped_by_free_cycles(simulated):
    model = toy("FrozenLake-v1")
    chances = model.as_primitives().kernel.to_dense().view(16, 4, 17).cumsum(-1)
    reward = model.encode(torch.zeros(16).double())

    def step(states, choices, u):
        target = (chances[states, choices] < u).sum(1)
        return target.clamp(max=15), reward[states, choices], target >= 16

    oracle = (_simulator(step, states=16, choices=4) if simulated else model).oracle(batch=16)
    run = fsa.approximate(oracle, steps=3000, confidence=0.999)
    assert 0.7 < run.lower[0] < 14 / 17 < run.upper[0] < 0.95


def test_a_simulators_policy_leaves_a_free_cycle():
    def step(states, choices, u):  # waiting is free, and the last state's step pays 1
        done = (choices == 1) & (states == 3)
        return (states + choices).clamp(max=3), done, done

    simulator = _simulator(step)
    assert simulator.policy(fsa.approximate(simulator.oracle(), steps=500).w).tolist() == [1] * 4
