"""Oracles with `project`. Tolerances are four efficient errors."""

import numpy as np
import pytest
import scipy.optimize
import torch

import faithful_sa as fsa
from experiments.oracles.constrained import PROBLEMS, on_ball, on_box, on_simplex
from experiments.oracles.study import efficient_error, measured
from tests.approximation.oracles import Given, RunningMean, resumed_after_every_save
from tests.approximation.test_checkpoints import same
from tests.problems import close, name


def constrained(project, function, start, **options):
    oracle = Given(function, start, **options)
    oracle.project = project
    return oracle


def positive_mean(beta=None):
    """The mean (−0.5, 1) of unit normals, restricted to w ≥ 0."""
    means = torch.tensor([-0.5, 1.0])
    return constrained(lambda w: w.clamp(min=0), lambda x, w: x + means, [1.0, -3.0], beta=beta)


SOLVERS = [None, fsa.RootSA(), fsa.RobbinsMonro(), fsa.VarianceReduced(), RunningMean()]


@pytest.mark.parametrize("solver", [*SOLVERS, fsa.SampleAverage()], ids=name)
def test_every_solver_finds_a_mean_that_is_held_at_its_bound(solver):
    oracle = positive_mean(0.5 if isinstance(solver, fsa.SampleAverage) else None)
    shown = []
    run = fsa.approximate(
        oracle,
        solver,
        steps=300,
        replicas=16,
        confidence=0.999,
        callback=lambda p: shown.append(p.w),
    )
    assert run.v[0] == run.lower[0] == run.upper[0] == 0
    close(run.v[1], 1, 2 * 4 / 4800**0.5)  # some solvers waste up to three quarters of the draws
    assert run.lower[1] < 1 < run.upper[1] < run.lower[1] + 0.15
    assert all((w >= 0).all() for w in (run.w, run.w_replicas, run.v_replicas, *shown))


@pytest.mark.parametrize("problem", PROBLEMS)
def test_boxes_simplexes_balls_and_other_sets(problem):
    oracle = PROBLEMS[problem]()
    run = fsa.approximate(oracle, steps=20, replicas=200, confidence=0.9999)
    efficient = efficient_error(oracle, 4000)
    rounding = 1e-9 * oracle.root.abs().max()
    assert ((run.v - oracle.root).abs() <= 4 * efficient + rounding).all()
    assert ((run.lower <= oracle.root) & (oracle.root <= run.upper)).all()
    close(oracle.project(run.v[None])[0], run.v, rounding)


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS)
def test_errors_and_intervals_are_near_the_efficient_ones(problem):
    # 12 seeds give over 20 independent errors: their size's deviation is 0.16, the coverage's 0.05.
    row = measured(PROBLEMS[problem](), range(12), draws=8000)
    assert row["error"] < 1.55
    assert row["coverage"] >= 0.8
    assert row["width"] < 1.4
    assert not row["warnings"]


def test_on_data_it_is_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(400, 6)) + rng.normal(size=(400, 1))) * [1, 1e3, 1, 1e-2, 1, 1]
    y = x @ [1, -1e-3, 0, 50, -1, 0.5] + rng.normal(size=400)
    oracle = constrained(
        lambda w: w.clamp(min=0),
        lambda rows, w: w + rows[0] * (rows[1] - (rows[0] * w).sum(1))[:, None],
        np.ones(6),
    )
    run = fsa.approximate(oracle, data=(x, y), confidence=0.95)
    np.testing.assert_allclose(run.v, scipy.optimize.nnls(x, y)[0], rtol=1e-6)
    assert (run.lower >= 0).all()


@pytest.mark.parametrize(
    ("project", "root"), [(on_simplex, [0, 1, 0]), (on_ball, [0.6, 0.8, 0]), (on_box, [1, 1, None])]
)
def test_a_linear_objective_has_its_root_on_the_edge(project, root):
    size = 3 if root[2] is not None else 2
    gains = torch.tensor([3.0, 4.0, 0.0])[:size]
    oracle = constrained(project, lambda x, w: w + gains + x, np.zeros(size))
    close(fsa.approximate(oracle, steps=20, replicas=200).v, root[:size], 4 / 5 / 4000**0.5)


def test_apply_sees_only_feasible_points():
    def apply(x, w):
        assert (w >= 0).all()
        seen.append(len(w))
        return w + x + torch.tensor([-0.5, 1.0]) - w.sqrt()

    seen, oracle = [], constrained(lambda w: w.clamp(min=0), apply, [-1.0, 4.0])
    run = fsa.approximate(oracle, steps=20, replicas=200, confidence=0.95)
    close(run.v, [0, 1], 4 * 2 / 4000**0.5)
    assert seen


def test_the_projection_links_entries_that_apply_does_not():
    oracle = constrained(on_simplex, lambda x, w: x + torch.tensor([0.9, 0.5]), [0.0, 0.0])
    run = fsa.approximate(oracle, steps=20, replicas=200, confidence=0.95)
    assert not run.solver.separable
    close(run.upper - run.lower, 2 * 2.04 * 0.5**0.5 / 4000**0.5, 0.02)


def test_a_large_w_on_a_simplex(monkeypatch):
    monkeypatch.setattr("faithful_sa.user_oracle.newton.jacobian.MOST_ENTRIES", 20)
    means = torch.linspace(0.1, -0.1, 60).double()
    oracle = constrained(on_simplex, lambda x, w: means + x / 10, np.zeros(60))
    run, root = (
        fsa.approximate(oracle, steps=20, replicas=50, confidence=0.99),
        on_simplex(means[None]),
    )
    close(run.v, root[0], 4 * 0.1 / 1000**0.5)
    assert ((run.lower <= root) & (root <= run.upper)).double().mean() > 0.93


@pytest.mark.parametrize("solver", [None, fsa.RobbinsMonro()], ids=name)
def test_a_resumed_run_is_the_unbroken_one(solver, tmp_path, monkeypatch):
    def run(**options):
        return fsa.approximate(
            positive_mean(), solver, steps=600, replicas=4, confidence=0.9, **options
        )

    assert same(resumed_after_every_save(run, tmp_path, monkeypatch), run())


def test_a_tol_and_float32():
    run = fsa.approximate(
        positive_mean(), tol=0.1, replicas=50, confidence=0.99, dtype=torch.float32
    )
    assert run.status == "converged"
    assert run.lower[1] < 1 < run.upper[1] <= run.lower[1] + 0.1
    assert run.v.dtype == torch.float32


@pytest.mark.parametrize(
    ("project", "message"),
    [
        (lambda w: (w := w.clamp(min=1e-9)) / w.sum(1, True), "nearest point"),
        (lambda w: w / w.norm(dim=1, keepdim=True), "convex set"),
        (lambda w: w / w.norm().clamp(min=1), "each replica on its own"),
        (lambda w: w.sum(1), "shaped like its argument"),
        (lambda w: (w - 1).sqrt(), "NaN"),
    ],
)
def test_a_faulty_projection_is_refused(project, message):
    with pytest.raises(ValueError, match=message):
        fsa.approximate(constrained(project, lambda x, w: x, [0.5] * 3), steps=100)


def test_a_helper_that_is_called_project_stays_a_helper():
    class Features(fsa.Oracle):
        def project(self, x, weights):
            return x @ weights

        def draw(self, rng, replicas):
            return torch.from_numpy(rng.normal(1, 1, (replicas, 2)))

        def apply(self, x, w):
            return self.project(x, torch.ones(2, 1).double())

    with pytest.warns(fsa.InputWarning, match="a helper of its own"):
        run = fsa.approximate(Features(start=[0.0]), steps=20, replicas=100)
    close(run.v, 2, 4 * (2 / 2000) ** 0.5)
