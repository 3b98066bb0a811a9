"""`approximate` on declared models, with continuous shocks and noise."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
import torch
from torch import distributions

import faithful_sa as fsa
from tests.program import standard


def search(wage, beta=0.8, total=lambda wage: wage):
    return fsa.Program(
        shocks={"wage": wage},
        choices={"accept": [0, 1]},
        reward=lambda wage, accept: accept * total(wage),
        ends=lambda accept: accept == 1,
        beta=beta,
    )


def search_value(law, beta=0.8):
    """v = E max(wage, βv)."""

    def gain(v):  # E max(wage, x) is x and the integral of the wage's survival function beyond x
        return beta * v + scipy.integrate.tanhsinh(law.sf, beta * v, math.inf).integral - v

    return scipy.optimize.brentq(gain, 1e-3, 50, xtol=1e-7)


def switching(beta, shock):
    """Each period, take the shock times z or a sure 0.3. Choices move nothing."""
    return fsa.Program(
        states={"z": fsa.Markov([1.0, 2.0], [[0.7, 0.3], [0.4, 0.6]])},
        shocks={"e": shock},
        choices={"risky": [0, 1]},
        reward=lambda z, e, risky: risky * z * e + (1 - risky) * 0.3,
        beta=beta,
    )


def switching_value(beta):
    z = np.array([1.0, 2.0])
    flow = 0.3 * scipy.stats.norm.cdf(0.3 / z) + z * scipy.stats.norm.pdf(0.3 / z)
    return torch.tensor(
        np.linalg.solve(np.eye(2) - beta * np.array([[0.7, 0.3], [0.4, 0.6]]), flow)
    )


def holds(run, truth):
    return bool(((run.lower <= truth) & (truth <= run.upper)).all())


@pytest.mark.parametrize(
    ("wage", "total", "law"),
    [
        (distributions.Gamma(3.0, 1.0), lambda x: x, scipy.stats.gamma(3)),
        (scipy.stats.gamma(3), lambda x: x, scipy.stats.gamma(3)),
        (distributions.Exponential(torch.ones(20)), lambda x: x.sum(-1), scipy.stats.gamma(20)),
        (scipy.stats.multivariate_normal([1, 2]), lambda x: x.sum(-1), scipy.stats.norm(3, 2**0.5)),
        (
            distributions.MultivariateNormal(torch.ones(2), torch.tensor([[1, 0.5], [0.5, 2]])),
            lambda x: x.sum(-1),
            scipy.stats.norm(2, 2),
        ),
    ],
)
def test_any_distribution_is_drawn_without_global_state(wage, total, law):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    oracle = search(wage, total=total).oracle(batch=200, stratified=True)
    run = fsa.approximate(oracle, steps=200, confidence=0.999)
    assert holds(run, search_value(law))
    assert run.upper - run.lower < 0.15 * run.v
    assert fsa.approximate(oracle, steps=200).v == run.v
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()  # noqa: NPY002


@pytest.mark.slow
def test_intervals_cover_with_continuous_shocks():
    oracle, truth = search(scipy.stats.expon()).oracle(batch=50), search_value(scipy.stats.expon())
    runs = [fsa.approximate(oracle, steps=60, seed=seed, confidence=0.8) for seed in range(30)]
    assert sum(holds(run, truth) for run in runs) >= 24 - 2 * math.sqrt(30 * 0.8 * 0.2)
    widths, errors = zip(*((run.upper - run.lower, run.v - truth) for run in runs), strict=True)
    assert np.mean(widths) < 10 * np.std(errors)


def test_a_high_beta_needs_no_more_steps():
    oracle = switching(0.9999, distributions.Normal(0.0, 1.0)).oracle(batch=32, stratified=True)
    run, truth = fsa.approximate(oracle, steps=1000, confidence=0.99), switching_value(0.9999)
    assert run.solver.level
    assert holds(run, truth)
    assert (run.upper - run.lower).max() < 0.02 * truth[0]


def test_stratified_draws_scatter_less():
    model, rng = switching(0.5, scipy.stats.norm()), np.random.default_rng(0)
    oracles = [model.oracle(batch=64, stratified=kind) for kind in (False, True)]
    plain, even = (T.apply(T.draw(rng, 300), T.start).std(0) for T in oracles)
    assert (even < 0.5 * plain).all()


@pytest.mark.parametrize("name", ["few nodes", "many shocks"])
def test_finite_models_are_bracketed(name):
    shock = fsa.normal_quadrature(150)
    model = standard.inventory(6) if name == "few nodes" else switching(0.9, shock)
    oracle = model.oracle(batch=16)
    run = fsa.approximate(oracle, steps=650, confidence=0.99, simultaneous=True)
    truth = fsa.solve(model).v
    assert holds(run, truth)
    assert (run.upper - run.lower).mean() < 0.2 * truth.mean()
    assert list(model.table(run))[:3] == ["v", "lower", "upper"]


def test_continuous_noise_in_the_reward_over_a_horizon():
    def shop(demand):
        return fsa.Program(
            states={"stock": [0, 1, 2, 3]},
            choices={"order": [0, 1, 2]},
            noise={"d": demand},
            reward=lambda stock, order, d: torch.minimum(stock + order, d) - 0.4 * order,
            feasible=lambda stock, order: stock + order <= 3,
            transitions={"stock": lambda stock, order, d: (stock + order - d).clamp(min=0)},
            beta=1.05,
            horizon=3,
            terminal=lambda stock: 0.2 * stock,
        )

    truth = fsa.solve(shop((np.arange(0.5, 600) / 200, np.full(600, 1 / 600)))).v
    oracle = shop(scipy.stats.uniform(0, 3)).oracle(batch=32)
    run = fsa.approximate(oracle, steps=300, confidence=0.99, simultaneous=True)
    assert holds(run, truth)
    assert (run.upper - run.lower).max() < 0.25


def test_the_biased_oracle_leans_upward():
    model = standard.inventory(6)
    run = fsa.approximate(model.biased_oracle(), steps=1000, replicas=8)
    assert (run.v > fsa.solve(model).v + 1).all()
    assert model.table(run).a.between(0, 6).all()


def test_a_run_resumes_from_its_checkpoint(tmp_path):
    oracle, path = switching(0.8, scipy.stats.norm()).oracle(), tmp_path / "run.npz"

    def stop(progress):
        if progress.step > 300:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fsa.approximate(oracle, steps=600, checkpoint=path, checkpoint_seconds=0, callback=stop)
    resumed = fsa.approximate(oracle, steps=600, checkpoint=path)
    assert torch.equal(resumed.w, fsa.approximate(oracle, steps=600).w)


def test_rival_choices_share_their_draws():
    model = fsa.Program(
        states={"x": [0.0, 1.0]},
        choices={"twin": range(20)},
        noise={"u": ([0.0, 1.0], [0.5, 0.5])},
        reward=lambda x: x,
        transitions={"x": lambda u, twin: u + 0 * twin},
        beta=0.9,
    )
    run = fsa.approximate(model.oracle(), fsa.SampleAverage(), steps=50, replicas=200)
    errors = run.v_replicas[:, 0] - 4.5  # with draws of their own, the luckiest twin would win
    assert errors.mean().abs() < 4 * errors.std() / 200**0.5
