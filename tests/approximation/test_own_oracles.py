"""An oracle of one's own gets the right answer untuned. Tolerances are four efficient errors."""

import math

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments.oracles.problems import Instruments, MedianRegression, Rescaled, Shortfall, Ties
from experiments.oracles.study import PROBLEMS, measured
from faithful_sa.models.textbook import (
    LeastSquares,
    Logistic,
    Poisson,
    Quantile,
    TemporalDifference,
)
from faithful_sa.sampling.samples import is_markov
from tests.approximation.oracles import Given, halving, least_squares, quantile
from tests.problems import close, forest, name


@pytest.mark.parametrize(("steps", "replicas"), [(5000, 1), (1000, 64)])
def test_a_quantile(steps, replicas):
    run = fsa.approximate(quantile(), steps=steps, replicas=replicas, seed=4)
    close(run.v, 1.2816, 4 * 1.71 / (steps * replicas) ** 0.5)
    assert run.solver == fsa.StochasticNewton(jumps=True, separable=True)


def test_least_squares():
    run = fsa.approximate(least_squares(), steps=5000)
    close(run.v, 1, 4 / 5000**0.5)
    assert run.solver == fsa.StochasticNewton(jumps=False, separable=False)
    assert torch.equal(fsa.approximate(least_squares(), run.solver, steps=5000).v, run.v)


def test_a_tame_contraction_keeps_root_sa():
    run = fsa.approximate(halving(), steps=500)
    assert run.solver == fsa.RootSA().tuned(halving(), 500)


def test_a_beta_that_is_false_or_too_near_1_is_not_relied_on():
    for beta in (0.5, 0.999):
        run = fsa.approximate(Given(lambda x, w: w + (5 + x - w) / 1000, beta=beta), steps=1000)
        close(run.v, 5, 4 / 1000**0.5)


@pytest.mark.parametrize(
    "solver", [fsa.RootSA(), fsa.RobbinsMonro(), fsa.VarianceReduced()], ids=name
)
@pytest.mark.parametrize("slope", [1e-3, 1e3])
def test_other_solvers_measure_their_gain(solver, slope):
    oracle = Given(lambda x, w: w + slope * (5 + x - w))
    run = fsa.approximate(oracle, solver, steps=600, replicas=4)
    close(run.v, 5, 2 * 4 / 2400**0.5)  # they waste up to three quarters of the draws
    assert run.solver.gain == pytest.approx(0.25 / slope, rel=0.1)
    assert torch.equal(fsa.approximate(oracle, run.solver, steps=600, replicas=4).v, run.v)


def test_root_sa_shortens_its_steps_for_least_squares():
    close(fsa.approximate(least_squares(), fsa.RootSA(), steps=5000).v, 1, 0.07)
    with pytest.warns(UserWarning, match="fails a check"):  # the paper's settings stay as they are
        run = fsa.approximate(least_squares(), fsa.RootSA(a0=0.01, restarts=0), steps=300)
    assert run.solver.gain is None


def test_a_low_gain_lengthens_the_horizon():
    run = fsa.approximate(least_squares(None, 100), fsa.RobbinsMonro(), steps=4000, replicas=2)
    assert (run.v - 1).square().mean().sqrt() < 2 / 8000**0.5  # it averages under half the draws


BUFFER = np.zeros((2, 1))
SCALES = {
    "narrow and far": lambda: Quantile(0.9, 1e3, 1e-3),
    "wide": lambda: Quantile(0.1, -1e3, 1e3),
    "the other sign": lambda: Rescaled(Quantile(), slope=-1e-3, shift=100.0),
    "ill-conditioned": lambda: Rescaled(LeastSquares(), 1.0, 1e-3, 1e6, 1e3),
    "saturated": lambda: Rescaled(Logistic(), shift=1e3),
    "overflowing": lambda: Rescaled(Poisson(), 1e-3, 1e3),
    "ill-conditioned jumps": lambda: Rescaled(MedianRegression(), condition=1e6),
    "a jump beside a slope": Shortfall,
    "repelling": Instruments,
}


@pytest.mark.parametrize("case", SCALES)
def test_it_finds_the_scale(case):
    oracle = SCALES[case]()
    run = fsa.approximate(oracle, steps=200, replicas=100)
    close((run.v - oracle.root) / (oracle.covariance.diagonal() / 20_000).sqrt(), 0, 4)


@pytest.mark.parametrize(
    ("function", "start", "root", "error"),
    [
        (lambda x, w: w + w - w**3 + x / 10, [0.1], 1, 0.05),  # 0 is nearer, and repels
        (lambda x, w: w + 2 - w.sqrt() + x, [0.0], 4, 4),
        (lambda x, w: w / 2 + 1 + x, 0.0, 2, 2),
        (lambda x, w: w.mT / 2 + 1 + x, np.zeros((2, 2)), 2, 2),
        (lambda x, w: w + x * x * (3 - w), [0.0], 3, 1e-9),
        (lambda x, w: torch.stack([x[:, 0], w[:, 0].exp()], 1), [1.0, 0.0], [0, 1], 1),
    ],
)
def test_odd_shapes(function, start, root, error):
    run = fsa.approximate(Given(function, start), steps=100, replicas=25, confidence=0.9999)
    close(run.v, root, 4 * error / 50)
    assert (run.lower <= torch.tensor(root).double() + 1e-7).all()
    assert (run.upper >= torch.tensor(root).double() - 1e-7).all()


def test_an_oracle_without_samples():
    oracle = Given(lambda _, w: w.cos())
    oracle.draw = lambda rng, replicas: None
    run = fsa.approximate(oracle, steps=100, replicas=25, confidence=0.95)
    close(torch.cat([run.v, run.lower, run.upper]), 0.7390851332151607, 1e-9)


def test_the_search_does_not_cross_a_pole():
    def score(x, w):  # a deviation of −7 is a root too
        z = (50 + 7 * x[:, 0] - w[:, 0]) / w[:, 1]
        return w + torch.stack([z, z * z - 1], 1) / w[:, 1:]

    for seed in range(3):
        run = fsa.approximate(Given(score, [0.0, 1.0]), steps=50, replicas=100, seed=seed)
        close(run.v, [50, 7], 4 * 7 / 5000**0.5)


def test_a_rare_regressor_gets_its_own_width():
    def least_squares_with_a_dummy(sample, w):
        x = torch.stack([torch.ones_like(w[:, 0]), 1.0 * (sample[:, 0] > 3.09)], 1)  # 1 in 1,000
        return w + x * (sample[:, 1] + (x * (1 - w)).sum(1))[:, None]

    oracle = Given(least_squares_with_a_dummy, [0.0, 0.0])
    run = fsa.approximate(oracle, steps=200, replicas=500, seed=8, confidence=0.95)
    close(run.v[1], 1, 4 * 0.1)
    assert (run.upper - run.lower)[1].item() == pytest.approx(2 * 1.96 * 0.1, rel=0.5)


def test_a_quantile_of_a_count():
    def newsvendor(mean):
        return Given(quantile().apply, draw=lambda rng, n: rng.poisson(mean, (n, 1)))

    run = fsa.approximate(newsvendor(3), steps=400, replicas=50, confidence=0.95)
    close(torch.cat([run.v, run.lower, run.upper]), 5, 1e-7)  # P(≤ 4) = 0.815, P(≤ 5) = 0.916
    run = fsa.approximate(newsvendor(3.15), steps=20, replicas=50, confidence=0.99)
    close(torch.cat([run.lower, run.upper]), [5, 6], 0.05)  # P(≤ 5) = 0.9002 is too near to tell


def test_samples_that_share_their_noise_or_lie_along_another_axis():
    shared = Given(lambda x, w: w / 2 + 1 + x, draw=lambda rng, n: rng.normal(size=1))
    run = fsa.approximate(shared, steps=400, replicas=16, confidence=0.95)
    assert (run.upper - run.lower).item() == pytest.approx(2 * 1.96 * 2 / 20, rel=0.5)
    pair = Given(lambda x, w: (x[0] + x[1])[:, None], draw=lambda rng, n: rng.random((2, n)))
    close(fsa.approximate(pair, steps=400, replicas=2).v, 1, 4 / (6 * 800) ** 0.5)


@pytest.mark.parametrize("beta", [0.5, None])
@pytest.mark.parametrize("coupled", [False, True])
def test_a_large_w_needs_no_matrix(coupled, beta, monkeypatch):
    monkeypatch.setattr("faithful_sa.user_oracle.newton.jacobian.MOST_ENTRIES", 50)
    oracle = Given(lambda x, w: 1 + x + w.roll(int(coupled), 1) / 2, np.zeros(200), beta)
    run = fsa.approximate(oracle, steps=500, replicas=2, confidence=0.95)
    efficient = (4 / 3 if coupled else 4) ** 0.5 / 1000**0.5
    assert (run.v - 2).square().mean().sqrt() < 1.3 * efficient
    assert ((run.lower < 2) & (run.upper > 2)).double().mean() > 0.9
    assert (run.upper - run.lower).mean() < 1.5 * 2 * 1.96 * efficient


def test_the_interval_is_for_the_decoded_value():
    plain, decoded = (
        fsa.approximate(halving(None, decode=decode), steps=100, replicas=10, confidence=0.9)
        for decode in (None, lambda w: torch.cat([w, 1 - 10 * w], -1))
    )
    close(decoded.lower, [plain.lower.item(), 1 - 10 * plain.upper.item()], 1e-8)


def test_a_band_and_a_tol():
    oracle = LeastSquares(10)
    each, band = (
        fsa.approximate(oracle, steps=100, replicas=20, confidence=0.95, simultaneous=at_once)
        for at_once in (False, True)
    )
    widening = (band.upper - band.lower) / (each.upper - each.lower)
    assert widening.max().item() == pytest.approx(3.022 / 2.040, rel=0.01)  # Student's quantiles
    run = fsa.approximate(oracle, tol=0.08, replicas=100, confidence=0.99)
    assert run.status == "converged"
    assert (run.upper - run.lower).max() <= 0.08
    assert ((run.lower < oracle.root) & (oracle.root < run.upper)).all()


def test_the_interval_allows_for_the_bias_of_a_max():
    run = fsa.approximate(Ties(2, 30), steps=50, replicas=100, confidence=0.95)
    assert (run.v > 3 * (Ties(2).covariance.diagonal() / 5000).sqrt() / 2).all()
    assert (run.lower < 0).all()


def test_float32_and_callbacks():
    options = {"steps": 300, "replicas": 8, "confidence": 0.95}
    plain = fsa.approximate(least_squares(entries=3), **options)
    shown = fsa.approximate(
        least_squares(entries=3), callback=lambda p: {"w": p.w.mean()}, callback_every=7, **options
    )
    assert torch.equal(shown.w_replicas, plain.w_replicas)
    assert shown.history[-1] == {"step": 300, "w": pytest.approx(plain.v.mean().item())}
    single = fsa.approximate(least_squares(entries=3), dtype=torch.float32, **options)
    assert single.v.dtype == single.lower.dtype == torch.float32
    close(torch.stack([single.v, single.lower]), torch.stack([plain.v, plain.lower]), 2e-3)


@pytest.mark.parametrize(
    ("oracle", "solver", "message"),
    [
        (Given(lambda x, w: x[:, 0]), None, r"apply returned shape \(2,\)"),
        (Given(lambda x, w: None), None, "must return a tensor"),
        (Given(lambda x, w: w.mul_(0.5).add_(x), beta=0.5), None, "changes its argument w"),
        (Given(lambda x, w: x.add_(w / 2), beta=0.5), None, "change the sample in place"),
        (Given(lambda x, w: torch.randn_like(w)), None, "randomness belongs in draw"),
        (
            Given(lambda x, w: x, draw=lambda rng, n: rng.random(out=BUFFER)),
            fsa.RobbinsMonro(),
            "draw changes an earlier sample",
        ),
        (halving(None), fsa.SampleAverage(), "needs an oracle with a beta"),
        (halving(None), fsa.RootSA(level=True), "needs an oracle with a beta"),
        (forest().oracle(), fsa.StochasticNewton(), "an Oracle of your own"),
        (forest().oracle(), fsa.RootSA(gain=2), "an Oracle of your own"),
        (
            Given(lambda x, w: (x < w.flip(1)) / 2, np.zeros(601)),
            fsa.StochasticNewton(),
            "up to 600",
        ),
    ],
)
def test_what_cannot_work_is_refused(oracle, solver, message):
    with pytest.raises(ValueError, match=message):
        fsa.approximate(oracle, solver, steps=100, replicas=2)


def test_robbins_monro_uses_each_sample_once_and_so_allows_more():
    oracle = Given(lambda x, w: w.mul_(0.5).add_(1 + x), beta=0.5)
    close(fsa.approximate(oracle, fsa.RobbinsMonro(), steps=400, replicas=8).v, 2, 8 / 1600**0.5)


@pytest.mark.parametrize("make", [Quantile, Logistic, Poisson, TemporalDifference])
def test_the_textbook_oracles_know_their_mean(make):
    oracle, rng = make(), np.random.default_rng(0)
    close(oracle.exact(oracle.root), oracle.root, 1e-9)
    w = oracle.root + torch.from_numpy(rng.normal(size=len(oracle.root))) / 4
    images = oracle.apply(oracle.draw(rng, 10**5), w.expand(10**5, -1))
    assert ((images.mean(0) - oracle.exact(w)).abs() < 4 * images.std(0) / 10**2.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS)
def test_errors_and_intervals_are_near_the_efficient_ones(problem):
    # With 20 independent errors, their size's deviation is 0.16, and the coverage's 0.05.
    oracle = PROBLEMS[problem]()
    spectrum = torch.linalg.eigvalsh(
        oracle.covariance / (s := oracle.covariance.diag().sqrt()) / s[:, None]
    )
    independent = (spectrum.sum().square() / spectrum.square().sum()).item()  # in one run
    seeds = range(max(math.ceil(20 / independent), 3))
    row = measured(oracle, seeds, draws=32_000 if is_markov(oracle) else 16_000)
    assert row["error"] < 1.55
    assert row["coverage"] >= 0.8
    assert row["width"] < 1.3
    assert not row["warnings"]


def test_an_error_in_apply_gets_a_note_of_its_arguments():
    with pytest.raises(RuntimeError, match=r"w of shape \(3, 2\): replicas first"):
        fsa.approximate(Given(lambda x, w: w[0] + w[:, 0], [0.0, 0.0]), steps=100, replicas=3)
