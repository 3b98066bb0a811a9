"""Declared models with β = 1, in which some policy never ends."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.problems import close


def gambler(p, goal=100):
    """Sutton and Barto's Example 4.3. A stake of 0 is free, and so ties with the best stake."""

    def after(capital, stake, heads):
        return capital + stake * (2 * heads - 1)

    return fsa.Program(
        states={"capital": range(1, goal)},
        choices={"stake": range(goal // 2 + 1)},
        noise={"heads": ([0, 1], [1 - p, p])},
        feasible=lambda capital, stake: (stake <= capital) & (stake <= goal - capital),
        reward=lambda capital, stake, heads: after(capital, stake, heads) >= goal,
        ends=lambda capital, stake, heads: after(capital, stake, heads) % goal == 0,
        transitions={"capital": after},
        beta=1,
    )


def maze(side=6, wind=0.0, **changes):
    """Each step costs 1 until the far corner. A gust, seen beforehand, makes the step free."""

    def step(x, move):
        return (x + move).clamp(0, side - 1)

    declared = {
        "states": {"x": range(side), "y": range(side)},
        "shocks": {"gust": ([0, 1], [1 - wind, wind])},
        "choices": {"dx": [-1, 0, 1], "dy": [-1, 0, 1]},
        "feasible": lambda dx, dy: dx.abs() + dy.abs() == 1,
        "reward": lambda gust: gust - 1,
        "transitions": {"x": lambda x, dx: step(x, dx), "y": lambda y, dy: step(y, dy)},
        "ends": lambda x, y: x + y == 2 * side - 2,
        "beta": 1,
    }
    return fsa.Program(**declared | changes)


def test_bold_play_and_its_gradient():
    p = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    v = fsa.solve(gambler(p)).v
    close(v[[24, 49, 74]].detach(), [0.4**2, 0.4, 0.4 + 0.6 * 0.4], 1e-10)
    close(torch.autograd.grad(v[24], p)[0], 2 * 0.4, 1e-8)


def test_timid_play_follows_the_ruin_formula():
    best, odds = fsa.solve(gambler(0.55, 30)), 0.45 / 0.55
    assert best.error_bound < 1e-8
    close(best.v, (1 - odds ** np.arange(1, 30)) / (1 - odds**30), 1e-8)


def test_the_policy_never_rests_on_a_free_cycle():
    model = gambler(0.4, 20)
    best = fsa.solve(model)
    assert model.table(best).stake.min() > 0
    assert model.choice_probabilities(best.w)[:, 0].max() == 0
    won = model.simulate(best.w, start={"capital": 7}, periods=500, paths=4000).reward.sum() / 4000
    assert abs(won - best.v[6]) < 4 * 0.5 / 4000**0.5
    assert model.simulate(best.w, start={"capital": 7}, periods=2).stake.min() > 0


@pytest.mark.parametrize("solver", [None, fsa.Iteration(), fsa.Anderson()])
def test_a_shortest_path_with_shocks(solver):
    model, seen = maze(wind=0.25), []
    best = fsa.solve(model, solver, callback=lambda progress: seen.append(progress.w.shape))
    distance = 10 - np.add.outer(np.arange(6), np.arange(6))
    close(best.v, -0.75 * distance[..., None] - [1, 0], 1e-8)
    assert set(seen) == {model.start.shape}


def test_a_markov_state_and_taste_shocks_agree_with_the_mdp():
    z, P = [1.0, 3.0], np.array([[0.7, 0.3], [0.4, 0.6]])
    model = fsa.Program(
        states={"z": fsa.Markov(z, P)},
        choices={"stop": [0, 1]},
        reward=lambda z, stop: stop * z - 0.5,
        ends=lambda stop: stop == 1,
        beta=1,
        taste_shock_scale=0.2,
    )
    table = fsa.models.MDP(
        rewards=np.outer(z, [0, 1]) - 0.5,
        transitions=np.stack([P, 0 * P], 1),
        termination=[[0, 1], [0, 1]],
        beta=1,
        taste_shock_scale=0.2,
    )
    close(fsa.solve(model).v, fsa.solve(table).v, 1e-8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ends": None}, "from x = 0, y = 0, gust = 0 it never can"),
        ({"reward": lambda x: 1 - x}, "from x = 0, y = 0, gust = 0 the process can go on for ever"),
    ],
)
def test_a_value_that_is_not_finite_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        maze(**changes)


def test_sampling_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match="Use solve"):
        maze().oracle()
