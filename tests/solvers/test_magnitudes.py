"""Each entry of v is right to a share of its own size."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import torch

import faithful_sa as fsa
from tests.problems import DETERMINISTIC, FOREST_P, FOREST_R, STOCHASTIC, forest, name
from tests.solvers.exact_arithmetic import policy_iteration

every_solver = pytest.mark.parametrize("solver", [None, *DETERMINISTIC], ids=name)


def near(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=2e-8, atol=0)


def wild_problem(seed, betas):
    """Rewards over 30 orders of magnitude. Probabilities are in 64ths, so that they are exact."""
    rng = np.random.default_rng(seed)
    n, actions, kind = rng.integers(1, 8), rng.integers(1, 4), rng.integers(5)
    R = rng.choice([-1, 1], (n, actions)) * 10 ** rng.uniform(
        -15, 15, (n, rng.choice([1, actions]))
    )
    R[rng.random(R.shape) < 0.15] = 0
    P, ending = np.zeros((n, actions, n)), np.zeros((n, actions))
    for s, a in np.ndindex(n, actions):
        places = [
            range(n),
            range(s + 1),  # reducible
            [j for j in range(n) if j % 2 != s % 2] or [0],  # periodic
            [rng.integers(n)],  # deterministic
            rng.integers(n, size=2),
        ][kind]
        ending[s, a] = rng.integers(65) * (seed % 3 == 0 and rng.random() < 0.5)
        np.add.at(P[s, a], rng.choice(places, 64 - int(ending[s, a])), 1 / 64)
    if actions > 1 and rng.random() < 0.3:  # a tie
        R[:, 1], P[:, 1], ending[:, 1] = R[:, 0], P[:, 0], ending[:, 0]
    R[:, 1:][rng.random((n, actions - 1)) < 0.15] = rng.choice([-np.inf, -1e20])
    beta, flat = rng.choice(betas), scipy.sparse.csr_array(P.reshape(-1, n))
    termination = ending / 64 if ending.any() else None
    model = fsa.models.MDP(
        rewards=R, transitions=flat if seed % 2 else P, beta=beta, termination=termination
    )
    return model, *policy_iteration(R, P, beta)


def check(seeds, solver, betas):
    warned = 0
    for seed in seeds:
        model, v, q = wild_problem(seed, betas)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = fsa.solve(model, solver)
        errors = [abs(Fraction(x) - y) for x, y in zip(found.v.tolist(), v, strict=True)]
        assert max(errors) <= found.error_bound, seed
        warned += len(caught)
        for s, a in enumerate(() if caught else model.policy(found.w).tolist()):
            assert errors[s] <= 3e-8 * abs(v[s]), seed
            assert v[s] - q[s][a] <= 3e-8 * abs(v[s]), seed
    assert warned <= 0.03 * len(seeds)


def test_against_exact_arithmetic_at_any_beta():
    check(range(300), None, [0, 0.3, 0.9, 0.99, 0.9999, 0.999999])


@pytest.mark.parametrize(
    ("solver", "betas"),
    [(fsa.Iteration(), [0, 0.5, 0.9]), (fsa.Anderson(), [0.5, 0.9, 0.99])],
    ids=name,
)
def test_the_other_solvers_against_exact_arithmetic(solver, betas):
    check(range(1000, 1040), solver, betas)


@every_solver
def test_a_forbidden_state_beside_an_ordinary_one(solver):
    model = fsa.models.MDP(rewards=[[-1e20], [1]], transitions=np.eye(2), beta=0.95)
    near(fsa.solve(model, solver).v, [-2e21, 20])


@every_solver
def test_growth_with_utility_that_explodes_at_zero(solver):
    k = np.linspace(0, 10, 200)
    c = (k**0.36 + 0.9 * k)[:, None] - k
    R = np.where(c >= 0, -(np.maximum(c, 1e-10) ** -2) / 2, -np.inf)
    P = scipy.sparse.vstack([scipy.sparse.eye_array(200)] * 200)
    model, v = fsa.models.MDP(rewards=R, transitions=P, beta=0.96), np.zeros(200)
    for _ in range(1000):
        v = (R + 0.96 * v).max(1)
    found = fsa.solve(model, solver)
    near(found.v, v)
    near(found.v[-1], -6.15845470)
    assert model.policy(found.w).tolist() == (R + 0.96 * v).argmax(1).tolist()


@pytest.mark.parametrize("dense", [False, True])
def test_values_that_fade_along_a_corridor(dense):
    n = 300
    P = scipy.sparse.diags_array([0.5, 0.5], offsets=[0, -1], shape=(n, n)).tolil()
    P[0, 0], P[-1] = 1, np.eye(n)[-1]
    R = np.eye(n)[:, :1]
    model = fsa.models.MDP(rewards=R, transitions=P.toarray() if dense else P, beta=0.8)
    near(fsa.solve(model).v, [*(5 * (2 / 3) ** np.arange(n - 1)), 0])


@every_solver
def test_every_other_model(solver):
    eye, sizes = np.eye(2), np.array([1e20, 1e-6])
    beliefs = fsa.models.HeterogeneousBeliefs(beliefs=[eye], dividend=sizes, beta=0.9)
    near(fsa.solve(beliefs, solver).v, 9 * sizes)
    game = fsa.models.TurnBasedGame(rewards=[sizes[:, None]] * 2, transitions=[eye] * 2, beta=0.9)
    near(fsa.solve(game, solver).v, 10 * sizes)
    assets = fsa.models.AssetPricing(kernel=[[1]], sdf=0.9, dividends=sizes.reshape(2, 1, 1))
    near(fsa.solve(assets, solver).v.ravel(), 10 * sizes)
    option = fsa.models.RealOption(
        kernel=eye, shock_weights=[0.5, 0.5], payoff=np.outer(sizes, [0, 1]), discount=0.9
    )
    near(fsa.solve(option, solver).w, sizes / 1.1)
    for modulus, pay in ((0.9, torch.tensor(sizes)), (None, torch.tensor([1e20, 10.0]).double())):
        system = fsa.System(
            encode=lambda v, pay=pay: pay + 0.9 * v, decode=abs, start=[0, 0], modulus=modulus
        )
        near(fsa.solve(system, solver).v, 10 * pay)


def test_what_rounding_takes_is_warned_of():
    P = [[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]
    model = fsa.models.MDP(rewards=[[1], [1e20], [-1e20]], transitions=P, beta=0.9)
    with pytest.warns(UserWarning, match="1 of the 3 entries may not be right"):
        fsa.solve(model)
    harmless = fsa.models.MDP(rewards=[[0], [1], [-1]], transitions=P, beta=0.9)
    assert fsa.solve(harmless).v[0].abs() < 1e-8


def test_the_residual_is_that_of_the_point_returned():
    tent = fsa.System(encode=lambda v: 1 - (2 * v - 1).abs(), decode=lambda w: w, start=0.955)
    found = fsa.solve(tent, tol=0.1)
    assert found.residual == (tent.T(found.w) - found.w).abs() <= 0.1


def test_nan_in_an_entry_of_v_that_the_encoder_ignores():
    system = fsa.System(
        encode=lambda v: 1 + v[0] / 2, decode=lambda w: torch.stack([w, (-w).sqrt()]), start=0.0
    )
    assert fsa.solve(system, raise_on_failure=False).status == "non_finite"


@pytest.mark.parametrize("beta", [0.9, 0.99])
@pytest.mark.parametrize("solver", STOCHASTIC, ids=name)
def test_sampling_beside_a_ruinous_state(solver, beta):
    """The forest, with one more state that it never reaches, and that leads into it or stays."""
    R, P = np.array([*FOREST_R, [-1e20] * 2]), np.zeros((4, 2, 4))
    P[:3, :, :3], P[3, :, [0, 3]] = FOREST_P, 0.5
    oracle = fsa.models.MDP(rewards=R, transitions=P, beta=beta).oracle(batch=16)
    run = fsa.approximate(oracle, solver, steps=2000, confidence=0.999)
    truth = fsa.solve(forest(beta)).v
    assert ((run.lower[:3] < truth) & (truth < run.upper[:3])).all()
    assert ((run.upper - run.lower)[:3] < 0.05 * truth).all()
