"""The oracles under recursive preferences."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.program.recursive import everything, ez, saver

pytestmark = pytest.mark.filterwarnings("error")


def with_shock(law):
    spent = {"c": lambda a, z, s, e: 1.01 * a + (z + e).exp() - s}
    return saver(ez(10, 1.5), 6, shocks={"e": law}, derived=spent, beta=0.8)


MODELS = {
    "growth": lambda: everything("ez"),
    "endings": lambda: everything("theta", scale=0.1),
    "terminal": lambda: everything("ez", horizon=3, terminal=True),
    "many shocks": lambda: with_shock((np.linspace(-0.2, 0.2, 40), np.full(40, 1 / 40))),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_oracle_is_unbiased_away_from_the_solution(name):
    oracle, rng = MODELS[name]().oracle(), np.random.default_rng(0)
    y = oracle.start * (1 - 0.02 * torch.from_numpy(rng.random(oracle.start.shape)))
    draws = oracle.apply(oracle.draw(rng, 4000), y)
    gap = (draws.mean(0) - oracle.exact(y)).abs()
    assert (gap <= 4.5 * draws.std(0) / 4000**0.5 + 1e-12).all()


@pytest.mark.parametrize("name", MODELS)
def test_a_band_holds_the_value(name):
    best = fsa.solve(model := MODELS[name]())
    run = fsa.approximate(model.oracle(batch=16), steps=400, confidence=0.99, simultaneous=True)
    assert ((run.lower <= best.v) & (best.v <= run.upper)).all()
    assert (run.upper - run.lower).max() < 0.15 * best.v.max()
    torch.testing.assert_close(model.decode(run.w), run.v)


@pytest.mark.slow
def test_a_continuous_shock_is_a_risk():
    x = torch.special.ndtri((torch.arange(500).double() + 0.5) / 500) * 0.2
    exact = fsa.solve(with_shock((x, np.full(500, 1 / 500)))).v.mean(-1)
    model = with_shock(torch.distributions.Normal(0.0, 0.2))
    run = fsa.approximate(model.oracle(batch=16), steps=300, confidence=0.99, simultaneous=True)
    assert ((run.lower <= exact) & (exact <= run.upper) & (run.upper - run.lower < 0.2)).all()
    with pytest.raises(ValueError, match="risk in e"):
        model.encode(run.v)


@pytest.mark.parametrize("solver", [fsa.RootSA(), fsa.RobbinsMonro()])
def test_iterates_stay_in_their_domain_from_afar(solver):
    best, lowest = fsa.solve(model := saver(ez(40, 1.5), 6, beta=0.8)), []
    run = fsa.approximate(
        model.oracle(batch=8),
        solver,
        steps=500,
        start=3.0,
        callback=lambda now: lowest.append(now.w.min() if now.w.isfinite().all() else -1),
        callback_every=25,
    )
    assert min(lowest) > 0
    assert (run.v - best.v).abs().max() < 0.01


@pytest.mark.slow
def test_sampling_s_drops_the_risk():
    model = saver(ez(40, 1.5), 6, beta=0.8)
    averse, neutral = fsa.solve(model).v, fsa.solve(saver(ez(0, 1.5), 6, beta=0.8)).v
    one, many = (fsa.approximate(model.biased_oracle(batch=n), steps=400) for n in (1, 2000))
    assert (one.v - averse).mean() > 0.8 * (neutral - averse).mean() > 0.05
    assert (many.v - averse).abs().max() < 0.02
    assert model.policy(one)["s"].shape == averse.shape


def test_outcomes_too_rare_to_draw_warn():
    own = fsa.RiskSensitive(theta=2)
    shocks = {"e": ([0.0, -10.0], [1 - 1e-6, 1e-6])}
    model = fsa.Program(shocks=shocks, reward=lambda e: e, beta=0.5, preferences=own)
    with pytest.warns(UserWarning, match="rare outcomes"):
        run = fsa.approximate(model.oracle(), steps=2000, confidence=0.95)
    assert (run.lower <= fsa.solve(model).v).all()


def test_a_run_is_resumed(tmp_path):
    model = everything("ez")

    def stop(now):
        if now.step >= 100:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fsa.approximate(model.oracle(), steps=300, checkpoint=tmp_path / "run.npz", callback=stop)
    resumed = fsa.approximate(model.oracle(), steps=300, checkpoint=tmp_path / "run.npz")
    assert resumed.v.equal(fsa.approximate(model.oracle(), steps=300).v)


@pytest.mark.slow
def test_an_estimate_that_leaves_its_domain_warns():
    model = fsa.Program(
        shocks={"c": ([0.01, 1.0], [0.01, 0.99])},
        reward=lambda c: c,
        beta=0.9,
        preferences=fsa.EpsteinZin(risk_aversion=10, eis=1),
    )
    with pytest.warns(UserWarning, match="power below 0"):
        assert fsa.approximate(model.oracle(batch=16), steps=1000).v[1] > 1
    remedied = fsa.approximate(model.oracle(batch=1024), steps=1000)
    assert remedied.v[1] == pytest.approx(fsa.solve(model).v[1].item(), rel=0.02)
