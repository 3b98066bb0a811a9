import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import torch

import faithful_sa as fsa
from faithful_sa.core.equation import Equation
from tests.problems import (
    DETERMINISTIC,
    FOREST_P,
    FOREST_R,
    FOREST_V,
    close,
    forest,
    harrison_kreps,
    name,
    persistent,
)

every_solver = pytest.mark.parametrize("solver", DETERMINISTIC, ids=name)


@every_solver
@pytest.mark.parametrize("beta", [0.0, 0.99, 0.9999])
@pytest.mark.parametrize("tol", [1e-2, 1e-8, None])
def test_values_are_within_tol_of_exact_arithmetic(solver, beta, tol):
    model = fsa.models.MDP(
        rewards=[[3], [-1]], transitions=[[0.875, 0.125], [0.25, 0.75]], beta=beta
    )
    b = Fraction(beta)
    gap = 4 / (1 - b * Fraction(5, 8))
    first = (3 - b * gap / 8) / (1 - b)
    found = fsa.solve(model, solver, tol=tol)
    error = max(
        abs(Fraction(x) - y) for x, y in zip(found.v.tolist(), (first, first - gap), strict=True)
    )
    assert error <= found.error_bound <= (tol or 1e-8)


@every_solver
def test_convergence_on_the_last_step_allowed(solver):
    model = persistent()
    needed = fsa.solve(model, solver).iterations
    assert fsa.solve(model, solver, max_iterations=needed).status == "converged"
    with pytest.raises(fsa.ConvergenceError, match="Raise max_iterations") as failure:
        fsa.solve(model, solver, max_iterations=needed - 1)
    short = pickle.loads(pickle.dumps(failure.value.result))
    assert short.status == "max_iterations"
    close(short.v, fsa.solve(model).v, short.error_bound + 1e-8)


@every_solver
@pytest.mark.parametrize(
    "model", [forest(0.99), persistent(), fsa.models.examples.asset_panel(beta=0.9999)], ids=name
)
def test_an_unreachable_tol_ends_quickly(solver, model):
    found = fsa.solve(model, solver, tol=1e-30, raise_on_failure=False)
    assert found.status == "precision_limit"
    assert "below what float64 can reach" in found.message
    assert found.iterations <= 20_000  # plain iteration reaches rounding after 300,000


@every_solver
def test_nan_is_a_failure(solver):
    system = fsa.System(encode=lambda v: v.sqrt() - 1, decode=lambda w: w, start=[4.0])
    assert fsa.solve(system, solver, raise_on_failure=False).status == "non_finite"
    with pytest.raises(fsa.ConvergenceError, match="NaN"):
        fsa.solve(system, solver)


def test_float32_says_what_it_cannot_reach():
    with pytest.warns(UserWarning, match="float32"):
        found = fsa.solve(persistent(), dtype=torch.float32)
    assert found.v.dtype == torch.float32
    close(found.v, fsa.solve(persistent()).v, found.error_bound)
    with pytest.raises(fsa.ConvergenceError, match="Use float64"):
        fsa.solve(persistent(), dtype=torch.float32, tol=1e-8)


def test_anderson_takes_a_plain_step_on_a_singular_history():
    equation, solver = Equation.of(lambda x: x + 1, None), fsa.Anderson()
    point = equation.evaluate(torch.zeros(3, dtype=torch.float64))
    state = solver.init(equation, point, 1e-8)
    for step in (1, 2, 3):
        point = solver.step(equation, point, state)
        close(point.x, step, 0)


@pytest.mark.parametrize("solver", DETERMINISTIC[1:], ids=name)
def test_the_safeguard_rescues_a_step_that_overshoots(solver):
    # The residual is nearly −arctan, on which Newton's method diverges from afar.
    system = fsa.System(
        encode=lambda v: 0.999 * (v - v.atan()), decode=lambda w: w, start=[30.0], modulus=0.999
    )
    found = fsa.solve(system, solver)
    close(found.v, 0)
    assert found.iterations < 500


def _walk(n, reach, shuffled):
    """An MDP that mixes slowly: each action moves a few states along a line."""
    rng = np.random.default_rng(0)
    label = rng.permutation(n) if shuffled else np.arange(n)
    origin = np.arange(2 * n).repeat(3)
    target = np.clip(origin // 2 + rng.integers(-reach, reach + 1, len(origin)), 0, n - 1)
    entries = (np.full(len(origin), 1 / 3), (2 * label[origin // 2] + origin % 2, label[target]))
    return rng.random((n, 2)), scipy.sparse.csr_array(entries, shape=(2 * n, n))


@pytest.mark.parametrize("sigma", [0, 0.1])
@pytest.mark.parametrize(
    ("reach", "shuffled", "dense"),
    [(3, False, False), (3, True, False), (600, True, False), (3, False, True), (1, True, True)],
    ids=["banded", "factorised", "krylov", "two levels", "dense LU"],
)
def test_each_linear_solver_of_newton(reach, shuffled, dense, sigma):
    R, P = _walk(611, reach, shuffled)
    model = fsa.models.MDP(
        rewards=R, transitions=P.toarray() if dense else P, beta=0.999, taste_shock_scale=sigma
    )
    found = fsa.solve(model, fsa.Newton(), tol=1e-7)
    close(model.S(found.v), found.v, 1e-9)
    assert found.iterations < 100


def test_wrong_arguments_name_the_right_call():
    with pytest.raises(ValueError, match="approximate"):
        fsa.solve(harrison_kreps(), fsa.RootSA())
    with pytest.raises(ValueError, match="use approximate"):
        fsa.solve(harrison_kreps().oracle())
    with pytest.raises(ValueError, match=r"model\.oracle\(\)"):
        fsa.approximate(harrison_kreps(), steps=10)


def test_the_default_tol_follows_a_tiny_scale():
    model = fsa.models.MDP(rewards=1e-12 * np.array(FOREST_R), transitions=FOREST_P, beta=0.9)
    close(fsa.solve(model).v * 1e12, FOREST_V, 1e-6)
