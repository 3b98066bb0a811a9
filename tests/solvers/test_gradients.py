import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.problems import DETERMINISTIC, close, name, rows

M = fsa.models
RNG = np.random.default_rng(0)
R = RNG.normal(size=(3, 2))
BARRED = R + np.array([[0, -np.inf], [0, 0], [0, 0]])


def positive(*shape):
    return RNG.dirichlet(np.ones(shape[-1]) * 3, shape[:-1])


def sparse(P):
    return P.reshape(-1, 3).to_sparse()


MODELS = {
    "beliefs": (
        lambda P, d, b: M.HeterogeneousBeliefs(beliefs=P, dividend=d, beta=b),
        [positive(2, 3, 3), R[:, 0], 0.9],
    ),
    "ar1": (
        lambda r, n: M.HeterogeneousBeliefs.from_ar1(rho=r, nu=n, beta=0.9, points=5),
        [[0.9, 0.5], [0.1, 0.25]],
    ),
    "mdp": (lambda r, P, b: M.MDP(rewards=r, transitions=P, beta=b), [R, positive(3, 2, 3), 0.9]),
    "sparse logit": (
        lambda r, P, s: M.MDP(
            rewards=r + torch.tensor(BARRED), transitions=sparse(P), beta=0.9, taste_shock_scale=s
        ),
        [R, positive(3, 2, 3), 0.5],
    ),
    "game": (
        lambda r, P, b: M.TurnBasedGame(rewards=(r, -2 * r), transitions=(P, P.flip(0)), beta=b),
        [R, positive(3, 2, 3), 0.8],
    ),
    "option": (
        lambda Q, phi, pi, b, c: M.RealOption(
            kernel=Q, shock_weights=phi, payoff=pi, discount=b, cost=c
        ),
        [positive(3, 3), [0.3, 0.7], R, 0.9, 0.05],
    ),
    "option, unsorted": (
        lambda pi, b: M.RealOption(
            kernel=np.full((3, 3), 1 / 3), shock_weights=[0.3, 0.7], payoff=pi, discount=b
        ),
        [R, 0.5 + 0.4 * RNG.random((3, 2))],
    ),
    "pricing": (
        lambda Q, m, d, phi: M.AssetPricing(kernel=Q, sdf=m, dividends=d, shock_weights=phi),
        [positive(3, 3), 0.6 + 0.4 * RNG.random((3, 3)), RNG.random((2, 3, 2)), [0.3, 0.7]],
    ),
    "system": (lambda a: fsa.System(encode=torch.cos, decode=lambda w: a * w, start=[0.0]), [0.8]),
}


def leaves(values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


@pytest.mark.parametrize("key", MODELS)
def test_first_and_second_derivatives(key):
    make, values = MODELS[key]
    assert torch.autograd.gradcheck(
        lambda *x: fsa.solve(make(*x)).v, leaves(values), fast_mode=True
    )
    assert torch.autograd.gradgradcheck(
        lambda *x: fsa.solve(make(*x)).v, leaves(values), fast_mode=True
    )


@pytest.mark.parametrize("solver", DETERMINISTIC, ids=name)
@pytest.mark.parametrize(
    "storage",
    [torch.tensor, lambda P: torch.tensor(P).to_sparse(), lambda P: fsa.KroneckerKernel([P])],
)
def test_a_large_gradient_in_closed_form(solver, storage):
    P = rows(np.random.default_rng(1), 200, 200)
    (r,) = leaves([np.linspace(0, 1, 200)[:, None]])
    fsa.solve(M.MDP(rewards=r, transitions=storage(P), beta=0.9999), solver).v[0].backward()
    close(r.grad[:, 0], np.linalg.inv(np.eye(200) - 0.9999 * P)[0], 1e-6)


def test_the_graph_does_not_grow_with_the_iterations():
    def saved(tol):
        tensors = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: tensors.append(x) or x, lambda x: x
        ):
            make, values = MODELS["pricing"]
            iterations = fsa.solve(make(*leaves(values)), fsa.Iteration(), tol=tol).iterations
        return iterations, len(tensors)

    (few, first), (many, second) = saved(1e-1), saved(1e-10)
    assert many > 3 * few
    assert first == second > 0


def test_slow_iteration_on_large_values_is_not_cut_short():
    (d,) = leaves([100.0])
    found = fsa.solve(M.AssetPricing(kernel=[[1]], sdf=0.995, dividends=d), fsa.Iteration())
    close(found.v, 100 / (1 - 0.995), 1e-7)


@pytest.mark.parametrize("formed", [2000, pytest.param(0, marks=pytest.mark.slow)])
def test_a_long_cycle_without_a_stored_matrix(formed, monkeypatch):
    monkeypatch.setattr("faithful_sa.solvers.algebra.linear._FORMED", formed)
    (r,) = leaves([np.random.default_rng(0).random((100, 1))])
    moves = (np.eye(100), np.roll(np.eye(100), 1, 1))
    game = M.TurnBasedGame(rewards=(r, np.zeros((100, 1))), transitions=moves, beta=0.998)
    found = fsa.solve(game, tol=1e-8)
    assert not formed or found.iterations < 200
    found.w[0].backward()
    close(r.grad[:, 0], 0.998 ** (2 * np.arange(100)) / (1 - 0.998**200))
