import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.problems import STOCHASTIC, close, forest, harrison_kreps, name, paper, persistent

# For tests of each step, which are too short to reach the answer.
unfinished = pytest.mark.filterwarnings("ignore:The start still shows")


def record(oracle):
    """Makes the oracle keep its samples: for each step, next states of shape (replicas, x, i)."""
    drawn, draw_block = [], oracle.block

    def recording(rng, steps, replicas):
        block = draw_block(rng, steps, replicas)
        drawn.extend(s.order.unflatten(s.node).numpy() % s.order.nodes for s in block)
        return block

    oracle.block = recording
    return drawn


def path(oracle, solver, steps, **options):
    seen = []
    fsa.approximate(
        oracle,
        solver,
        steps=steps,
        callback=lambda p: seen.append(p.w),
        callback_every=1,
        engine="torch",
        **options,
    )
    return torch.stack(seen)


def algorithm_1(T_hat, samples, w0, B0, alpha):
    """The paper's Algorithm 1, line by line."""
    theta, w = 0, {-1: w0, 0: w0}
    for t, X in enumerate(samples, 1):
        current = T_hat(X, w[t - 1]) - w[t - 1]
        if t <= B0:
            theta, w[t] = theta + current / B0, w0
        else:
            previous = T_hat(X, w[t - 2]) - w[t - 2]
            theta = current + (t - 1) / t * (theta - previous)
            w[t] = w[t - 1] + alpha * theta
    return [w[t] for t in range(1, len(samples) + 1)]


def beliefs_T_hat(model):
    return lambda X, w: 0.95 * (w.max(1)[X] + model.dividend.numpy()[X])


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize("make", [paper, persistent])
@unfinished
def test_root_sa_is_the_papers_algorithm(make, fast, monkeypatch):
    model = make()
    oracle = model.oracle()
    if not fast:
        monkeypatch.setattr(type(oracle.problem.decoder), "affine", False)
    drawn = record(oracle)
    ours = path(oracle, fsa.RootSA(a0=2.0, burn_in=20, restarts=0), 2000, replicas=2)
    for r in range(2):
        samples = [X[r] for X in drawn]
        theirs = algorithm_1(beliefs_T_hat(model), samples, oracle.start.numpy(), 20, 2 / 1980**0.5)
        close(ours[:, r], theirs, 1e-12)


@unfinished
def test_restarts_begin_afresh_and_count_against_steps():
    model = persistent()
    drawn = record(oracle := model.oracle())
    solver = fsa.RootSA(
        step_size=0.1, burn_in=3, restarts=2, restart_steps=40, restart_step_size=0.5
    )
    ours, theirs = path(oracle, solver, 200), [oracle.start.numpy()]
    for begin, end, alpha in ((0, 40, 0.5), (40, 80, 0.5), (80, 200, 0.1)):
        theirs += algorithm_1(
            beliefs_T_hat(model), [X[0] for X in drawn[begin:end]], theirs[-1], 3, alpha
        )
    assert len(drawn) == 200
    close(ours[:, 0], theirs[1:], 1e-12)


@pytest.mark.parametrize(
    ("settings", "alpha"),
    [
        ({"schedule": "polynomial", "exponent": 0.6}, lambda t: t**-0.6),
        ({"step_size": 1, "warm_up": 0}, lambda t: 1 / (1 + (1 - 0.95) * t)),
        ({"schedule": "constant", "step_size": 0.3}, lambda t: 0.3),
        ({"schedule": lambda t: 1 / t, "warm_up": 5}, lambda t: 1 / max(t - 5, 1)),
    ],
)
@unfinished
def test_robbins_monro_and_its_average(settings, alpha):
    model = persistent()
    drawn = record(oracle := model.oracle())
    ours, w = path(oracle, fsa.RobbinsMonro(**settings, average=False), 100), [oracle.start.numpy()]
    for t, X in enumerate(drawn, 1):
        w.append(w[-1] + alpha(t) * (beliefs_T_hat(model)(X[0], w[-1]) - w[-1]))
    close(ours[:, 0], w[1:], 1e-12)
    averaged = fsa.approximate(oracle, fsa.RobbinsMonro(**settings, average_after=30), steps=100)
    close(averaged.w, np.mean(w[31:], 0), 1e-12)


@unfinished
def test_variance_reduced_is_wainwrights_recursion():
    model = persistent()
    drawn = record(oracle := model.oracle())
    run = fsa.approximate(oracle, fsa.VarianceReduced(inner_steps=20, recentring=[5, 15]), steps=60)
    T_hat, samples, w = beliefs_T_hat(model), (X[0] for X in drawn), oracle.start.numpy()
    for size in (5, 15):
        anchor, centre = w, np.mean([T_hat(next(samples), w) for _ in range(size)], 0)
        for k in range(1, 21):
            X = next(samples)
            w = w + (T_hat(X, w) - T_hat(X, anchor) + centre - w) / (1 + 0.05 * k)
    close(run.w, w, 1e-12)


@pytest.mark.parametrize("table_limit", [2**23, 0], ids=["counted", "merged"])
def test_sample_average_solves_the_empirical_model(table_limit, monkeypatch):
    monkeypatch.setattr("faithful_sa.sampling.tally._DENSE", table_limit)
    model = persistent()
    drawn = record(oracle := model.oracle())
    run = fsa.approximate(oracle, fsa.SampleAverage(), steps=1500, replicas=2)
    P = np.mean([np.eye(50)[X[1].T] for X in drawn], 0)
    empirical = fsa.models.HeterogeneousBeliefs(beliefs=P, dividend=model.dividend, beta=0.95)
    close(run.v_replicas[1], fsa.solve(empirical).v, 1e-7)


def error_over_limit(model, run):
    error = (run.v_replicas - fsa.solve(model).v).abs().amax(1).mean()
    return error / fsa.statistical_limit(model, draws=run.draws)


@pytest.mark.parametrize("make", [paper, persistent])
@pytest.mark.parametrize(("beta", "most"), [(0.95, 1.25), (0.99, 1.5)])
@pytest.mark.slow
def test_default_root_sa_is_near_the_limit(make, beta, most):
    # A replica's error varies by up to 0.7 of the limit, so the mean of 64 by under 0.09.
    model = make(beta)
    assert (
        error_over_limit(model, fsa.approximate(model.oracle(), steps=100_000, replicas=64)) <= most
    )


@pytest.mark.parametrize("make", [paper, persistent])
@pytest.mark.slow
def test_stratified_draws_beat_the_limit(make):
    run = fsa.approximate(make().oracle(batch=64, stratified=True), steps=1000, replicas=16)
    assert run.draws == 64_000
    assert error_over_limit(make(), run) <= 0.15


@pytest.mark.parametrize(
    ("make", "solver"), [(paper, fsa.RootSA()), (harrison_kreps, fsa.SampleAverage())]
)
def test_sampling_S_ends_at_the_biased_fixed_point(make, solver):
    run = fsa.approximate(make().biased_oracle(), solver, steps=4000, replicas=32)
    gaps = (run.v_replicas - fsa.biased_fixed_point(make())).mean(1)
    assert gaps.mean().abs() < 4 * gaps.std() / 32**0.5
    assert (run.v - fsa.solve(make()).v).min() > 0.14


def test_the_bias_halves_when_the_batch_is_four_times_as_large():
    model, truth = paper(points=30), fsa.solve(paper(points=30)).v
    bias = [
        (fsa.approximate(model.biased_oracle(batch=b), steps=1000, replicas=4).v - truth).mean()
        for b in (4, 16)
    ]
    assert bias[0] / bias[1] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("solver", STOCHASTIC, ids=name)
def test_one_seed_gives_one_result_however_often_it_logs(solver):
    def run(**options):
        return fsa.approximate(
            forest().oracle(), solver, steps=600, replicas=3, **options
        ).v_replicas

    def meddle(progress):
        progress.w.zero_()

    assert torch.equal(run(), run(callback=meddle))
    assert torch.equal(run(), run(callback=meddle, callback_every=7))
    assert not torch.equal(run(), run(seed=1))
    assert len(run()[:, 0].unique()) > 1


@pytest.mark.parametrize("solver", STOCHASTIC, ids=name)
@pytest.mark.parametrize("steps", [2, 3, 10])
@unfinished
def test_very_short_runs(solver, steps):
    run = fsa.approximate(forest().oracle(), solver, steps=steps)
    assert run.draws == steps
    assert run.v.isfinite().all()


class Noisy(fsa.Oracle):
    """T̂w = w/2 + 1 + noise, whose fixed point is 2."""

    def __init__(self, scale=1.0):
        super().__init__(start=[0.0], beta=0.5)
        self.scale = scale

    def draw(self, rng, replicas):
        return self.scale * torch.from_numpy(rng.normal(size=(replicas, 1)))

    def apply(self, sample, w):
        return w / 2 + 1 + sample

    def decode(self, w):
        return 10 * w


@pytest.mark.parametrize("solver", STOCHASTIC, ids=name)
def test_a_users_own_oracle(solver):
    run = fsa.approximate(Noisy(), solver, steps=1000, replicas=100)
    close(run.v, 20, 4 * 10 * 2 / (0.4 * 1000 * 100) ** 0.5)
    with pytest.raises(fsa.ConvergenceError, match="NaN"):
        fsa.approximate(Noisy(np.nan), solver, steps=1000, replicas=100)


def test_float32_warns_when_rounding_rivals_the_noise():
    with pytest.warns(UserWarning, match="float32"):
        run = fsa.approximate(
            paper().oracle(batch=16, stratified=True), steps=1000, replicas=4, dtype=torch.float32
        )
    assert run.v.dtype == torch.float32
    close(
        fsa.approximate(forest().oracle(), steps=500, replicas=64, dtype=torch.float32).v[0],
        26.244,
        0.4,
    )


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (fsa.RootSA(burn_in=100), {}, r"burn_in \(100\) must be shorter than steps"),
        (fsa.RootSA(restarts=5, restart_steps=20), {}, "leave nothing"),
        (fsa.RobbinsMonro(warm_up=100), {}, "warm_up"),
        (fsa.VarianceReduced(recentring=[100]), {}, "need 101 steps"),
        (None, {"steps": 0}, "steps must be a whole number"),
        (None, {"seed": -1}, "seed"),
        (None, {"replicas": 10**12}, "would need about"),
        (None, {"confidence": 95}, r"confidence must be a number in \(0, 1\)"),
        (None, {"tol": 0.1}, "either steps, or tol"),
        (None, {"start": [1, 2]}, "start must be a number or have shape"),
    ],
)
def test_bad_settings(solver, options, message):
    with pytest.raises(ValueError, match=message):
        fsa.approximate(forest().oracle(), solver, **{"steps": 100} | options)
