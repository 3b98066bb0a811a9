"""Textbook models that the library was not built on, each against a transcription in NumPy."""

import numpy as np
import pytest
import scipy.stats
import torch

import faithful_sa as fsa
from tests.problems import close

REQUESTS, RETURNS = (3, 4), (3, 2)


def jack(cars=20, first_rate=3.0, **changes):
    """Sutton and Barto's Example 4.2: two lots, each with Poisson requests and returns."""

    def evening(morning, asked, back):
        return ((morning.clamp(max=cars) - asked).clamp(min=0) + back).clamp(max=cars)

    def reward(a, b, move, asked_a, asked_b):
        rented = (a - move).clamp(max=cars).minimum(asked_a) + (b + move).clamp(max=cars).minimum(
            asked_b
        )
        return 10 * rented - 2 * move.abs()

    declared = {
        "states": {"a": range(cars + 1), "b": range(cars + 1)},
        "choices": {"move": range(-5, 6)},
        "noise": {
            "asked_a": scipy.stats.poisson(3),
            "asked_b": scipy.stats.poisson(4),
            "back_a": torch.distributions.Poisson(first_rate),
            "back_b": scipy.stats.poisson(2),
        },
        "feasible": lambda a, b, move: (move <= a) & (-move <= b),
        "reward": reward,
        "transitions": {
            "a": lambda a, move, asked_a, back_a: evening(a - move, asked_a, back_a),
            "b": lambda b, move, asked_b, back_b: evening(b + move, asked_b, back_b),
        },
        "beta": 0.9,
    }
    return fsa.Program(**declared | changes)


def jack_by_hand(cars=20, first_rate=3.0, periods=400):
    n, lots = np.arange(40), []
    for requests, returns in zip(REQUESTS, (first_rate, RETURNS[1]), strict=True):
        chance = np.outer(scipy.stats.poisson.pmf(n, requests), scipy.stats.poisson.pmf(n, returns))
        ends = [np.minimum(np.maximum(m - n[:, None], 0) + n, cars) for m in range(cars + 1)]
        P = np.array([np.bincount(end.ravel(), chance.ravel(), cars + 1) for end in ends])
        lots.append((P, np.minimum.outer(np.arange(cars + 1), n) @ chance.sum(1)))
    (Pa, rented_a), (Pb, rented_b) = lots
    a, b, move = np.ogrid[: cars + 1, : cars + 1, -5:6]
    i, j, v = (a - move).clip(0, cars), (b + move).clip(0, cars), np.zeros((cars + 1, cars + 1))
    for _ in range(periods):
        q = 10 * (rented_a[i] + rented_b[j]) - 2 * abs(move) + 0.9 * (Pa @ v @ Pb.T)[i, j]
        v = np.where((move <= a) & (-move <= b), q, -np.inf).max(-1)
    return v


def test_jacks_car_rental():
    close(fsa.solve(jack()).v, jack_by_hand(), 1e-7)


def test_independent_noises_with_a_horizon_and_a_gradient():
    rate = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    v = fsa.solve(jack(6, rate, horizon=3)).v[0]
    close(v.detach(), jack_by_hand(6, periods=3), 1e-9)
    up, down = (jack_by_hand(6, 3 + h, periods=3).sum() for h in (1e-5, -1e-5))
    close(torch.autograd.grad(v.sum(), rate)[0], (up - down) / 2e-5, 1e-5)


def test_independent_noises_are_sampled():
    model = jack(5)
    run = fsa.approximate(model.oracle(batch=32), steps=200, confidence=0.999, simultaneous=True)
    truth = torch.from_numpy(jack_by_hand(5))
    assert ((run.lower <= truth) & (truth <= run.upper)).all()


@pytest.mark.parametrize("shock", [False, True])
def test_independent_noises_agree_with_their_joint_law(shock):
    """With a chain, interpolation, a random discount, and a NaN that an ending overrules."""

    def model(noise, **functions):
        return fsa.Program(
            states={
                "x": [0, 0.5, 1],
                "z": fsa.Markov([1, 2], [[0.7, 0.3], [0.2, 0.8]]),
                "y": range(4),
                "u": [0, 1],
            },
            shocks={"s": ([0.9, 1.0], [0.5, 0.5])} if shock else None,
            choices={"c": [0, 1, 2]},
            noise=noise,
            reward=lambda x, z, y, u, c: (x + y - u) * z - c**2,
            ends=lambda c, y: (c == 2) & (y == 0),
            beta=functions.pop("beta"),
            transitions=functions | {"u": lambda u, x: (x - u).abs() / 2},
        )

    def x(x, c, y, e, s=1.0):
        return torch.where((c == 2) & (y == 0), torch.nan, s * (x + c + e) / 5)

    def y(y, c, f):
        return (y + c - f).clamp(0, 3)

    p, q, r = np.array([0.2, 0.3, 0.5]), np.array([0.1, 0.2, 0.3, 0.2, 0.2]), np.array([0.4, 0.6])
    apart = model(
        {"e": (range(3), p), "f": (range(5), q), "g": (range(2), r)},
        x=x,
        y=y,
        beta=lambda g: 0.8 + 0.1 * g,
    )
    joint = model(
        {"k": (range(30), np.kron(np.kron(p, q), r))},
        x=lambda x, c, y, k, s=1.0, move=x: move(x, c, y, k // 10, s),
        y=lambda y, c, k, move=y: move(y, c, k // 2 % 5),
        beta=lambda k: 0.8 + 0.1 * (k % 2),
    )
    close(fsa.solve(apart).v, fsa.solve(joint).v, 1e-7)
