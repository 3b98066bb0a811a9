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


@pytest.mark.slow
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


@pytest.mark.parametrize("points", [41, 301])  # eliminated, and iterated
def test_hopenhayns_firms_with_entry_and_exit(points):
    log_z, P = fsa.tauchen(points, rho=0.9, nu=0.2, mu=0.14, width=4)
    model = fsa.Program(
        states={"z": fsa.Markov(log_z.exp(), P)},
        choices={"exit": [0, 1]},
        reward=lambda z: 0.05 * z**3 - 20,
        ends=lambda exit: exit == 1,
        beta=0.8,
    )
    best, P, entrants = fsa.solve(model), P.numpy(), np.exp(-((log_z.numpy() - 1.4) ** 2))
    v = np.zeros(points)
    for _ in range(200):
        v = 0.05 * np.exp(3 * log_z.numpy()) - 20 + 0.8 * np.maximum(P @ v, 0)
    close(best.v, v, 1e-7)
    firms = np.linalg.solve(np.eye(points) - ((P @ v > 0)[:, None] * P).T, entrants)
    assert 0 < (P @ v > 0).mean() < 1
    close(model.distribution(best, entrants=entrants), firms / firms.sum(), 1e-9)
    with pytest.raises(ValueError, match="Give entrants"):
        model.distribution(best)


def test_entrants_who_never_reach_a_closed_class_leave_it_empty():
    z = fsa.Markov([0, 1, 2], [[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]])
    model = fsa.Program(states={"z": z}, reward=lambda z: z, ends=lambda z: z == 1, beta=0.5)
    close(model.distribution(fsa.solve(model), entrants=[7, 0, 0]), [2 / 3, 1 / 3, 0])
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        model.distribution(fsa.solve(model), entrants=[1, 0])


def test_cohorts_of_a_life_cycle_with_mortality():
    model = fsa.Program(
        states={"assets": range(4), "z": fsa.Markov([0, 1], [[0.9, 0.1], [0.3, 0.7]])},
        noise={"dies": ([0, 1], [0.8, 0.2])},
        reward=lambda assets: assets,
        transitions={"assets": lambda assets, z: (assets + z).clamp(max=3)},
        ends=lambda dies: dies == 1,
        beta=0.9,
        horizon=3,
    )
    born = np.zeros((4, 2))
    born[0, 1] = 1
    expected = np.zeros((3, 4, 2))
    expected[0], expected[1, 1] = born, 0.8 * np.array([0.3, 0.7])
    expected[2, 1], expected[2, 2] = (
        0.64 * 0.3 * np.array([0.9, 0.1]),
        0.64 * 0.7 * np.array([0.3, 0.7]),
    )
    close(model.distribution(fsa.solve(model), entrants=born), expected / expected.sum())


def test_arellanos_sovereign_default():
    beta, r, theta, count = 0.953, 0.017, 0.282, 31
    log_y, P = fsa.tauchen(11, rho=0.945, nu=0.025)
    income, bonds = log_y.exp(), torch.arange(-15, 16, dtype=torch.float64) * 0.02
    autarky = income.clamp(max=0.969 * income.mean())

    def country(price):
        def c(b, y, out, default, issue):
            j = torch.searchsorted(income, y)
            repaying = y + b - price[torch.searchsorted(bonds, issue), j] * issue
            return torch.where(out | default, autarky[j], repaying)

        def feasible(b, y, out, default, issue):
            allowed = ~(out & default) & (~(out | default) | (issue == 0))
            return allowed & (c(b, y, out, default, issue) > 0)

        return fsa.Program(
            states={"b": bonds, "y": fsa.Markov(income, P), "out": [0, 1]},
            choices={"default": [0, 1], "issue": bonds},
            noise={"back": scipy.stats.bernoulli(theta)},
            reward=lambda b, y, out, default, issue: -1 / c(b, y, out, default, issue),
            feasible=feasible,
            transitions={
                "b": lambda issue: issue,
                "out": lambda out, default, back: (out | default) & ~back,
            },
            beta=beta,
        )

    price, best = torch.full((count, 11), 1 / (1 + r), dtype=torch.float64), None
    for _ in range(50):
        best = fsa.solve(model := country(price), start=best)
        price, before = (1 - model.policy(best)["default"][:, :, 0] @ P.T) / (1 + r), price
        if price.equal(before):
            break
    P, y, b = P.numpy(), income.numpy(), bonds.numpy()
    repay, default = np.zeros((count, 11)), np.zeros(11)
    for _ in range(600):
        q, v = (1 - (repay < default) @ P.T) / (1 + r), np.maximum(repay, default)
        c = y + b[:, None, None] - q * b[:, None]
        repay = (np.where(c > 0, -1 / c, -np.inf) + beta * v @ P.T).max(1)
        default = -1 / autarky.numpy() + beta * P @ (theta * v[15] + (1 - theta) * default)
    assert (repay < default).any()
    close(price, q)
    close(best.v[:, :, 0], np.maximum(repay, default), 1e-7)
