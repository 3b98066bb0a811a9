"""The level, the tuning from a pilot, and the warning that the start still shows."""

import gymnasium
import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.problems import (
    STOCHASTIC,
    close,
    forest,
    forest_simulator,
    forest_step,
    harrison_kreps,
    name,
    paper,
    persistent,
    rows,
)


def over_limit(model, run):
    error = (run.v_replicas - fsa.solve(model).v).abs().amax(1).mean()
    return error / fsa.statistical_limit(model, draws=run.steps)


@pytest.mark.parametrize("make", [paper, persistent])
@pytest.mark.parametrize("beta", [0.9, 0.99, 0.9999])
def test_a_replica_of_root_sa_is_within_twice_the_limit(make, beta):
    # A replica's error varies by up to 1.1 limits, so the mean of 128 by under 0.1.
    model = make(beta, points=30)
    assert over_limit(model, fsa.approximate(model.oracle(), steps=10_000, replicas=128)) <= 2


def _random(kind):
    rng = np.random.default_rng(0)
    R, P = rng.normal(size=(30, 3)), rows(rng, 30, 3, 30)
    if kind == "ends":
        return fsa.models.MDP(rewards=R, transitions=0.95 * P, termination=0.05, beta=0.9999)
    if kind in ("absorbing", "two classes"):
        R[0], P[0] = 2, np.eye(30)[0]
    if kind == "two classes":
        R[1], P[1] = 1.9, np.eye(30)[1]
    if kind == "periodic":
        P = (
            P * (np.add.outer(range(30), range(30)) % 2)[:, None]
            + np.roll(np.eye(30), 1, 1)[:, None]
        )
    return fsa.models.MDP(rewards=R, transitions=P / P.sum(-1, keepdims=True), beta=0.9999)


@pytest.mark.parametrize("kind", ["mixing", "ends", "absorbing", "periodic", "lake"])
@pytest.mark.slow
def test_and_so_it_is_on_other_shapes(kind):
    lake = fsa.models.MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), beta=0.9999)
    model = lake if kind == "lake" else _random(kind)
    run = fsa.approximate(model.oracle(), steps=10_000, replicas=64, engine="fused")
    assert over_limit(model, run) <= 2
    assert run.solver.horizon < 300


@pytest.mark.parametrize("solver", STOCHASTIC, ids=name)
def test_every_solver_has_it_on_a_simulator(solver):
    run = fsa.approximate(forest_simulator(beta=0.9999).oracle(), solver, steps=3000, replicas=32)
    assert over_limit(forest(0.9999), run) <= 2.5


def test_a_simulator_that_says_it_never_ends():
    simulator = forest_simulator(step=lambda *pair: (*forest_step(*pair), False), beta=0.9999)
    run = fsa.approximate(simulator.oracle(), steps=2000, replicas=32)
    assert over_limit(forest(0.9999), run) <= 2


def test_games_assets_and_the_biased_oracle():
    z, Q = fsa.tauchen(5, rho=0.5, nu=0.2)
    dividends = torch.stack([z.exp(), 1000 * z.exp()])[..., None]
    assets = fsa.models.AssetPricing(kernel=Q, sdf=0.9999, dividends=dividends)
    game, beliefs = fsa.models.examples.sparse_game(beta=0.9999), persistent(0.9999, 10)
    for oracle, truth in (
        (assets.oracle(), fsa.solve(assets).v),
        (game.oracle(batch=4), fsa.solve(game).v),
        (beliefs.biased_oracle(), fsa.biased_fixed_point(beliefs)),
    ):
        run = fsa.approximate(oracle, steps=4000, replicas=16)
        assert ((run.v - truth).abs() < 4 * run.v_replicas.std(0) / 4).all()
        assert (run.v_replicas.std(0) < 0.1 * truth.abs()).all()


def test_intervals_and_tol_gain_with_it():
    model = persistent(0.9999, 15)
    truth, width = fsa.solve(model).v, 10 * fsa.statistical_limit(model, draws=20_000)
    run = fsa.approximate(model.oracle(batch=16), tol=width, confidence=0.99)
    assert ((run.lower < truth) & (truth < run.upper)).all()
    assert run.steps < 10_000


def test_level_is_a_promise_on_an_oracle_of_ones_own():
    class Averaging(fsa.Oracle):
        def draw(self, rng, replicas):
            return torch.from_numpy(rng.normal(size=(replicas, 2)))

        def apply(self, sample, w):
            return 1 + sample + self.beta * w.mean(-1, True)

        def decode(self, w):
            return w

    oracle = Averaging(start=[0.0, 0.0], beta=0.9999)
    with pytest.warns(UserWarning, match="level=True"):
        fsa.approximate(oracle, fsa.RootSA(), steps=2000)
    run = fsa.approximate(oracle, fsa.RootSA(level=True), steps=2000, replicas=16)
    close(run.v, 10_000, 4 * 10_000 / (2 * 2000 * 16) ** 0.5)
    with pytest.raises(ValueError, match="level=True needs"):
        fsa.approximate(_random("ends").oracle(), fsa.RootSA(level=True), steps=100)


def test_the_chosen_settings_give_the_same_run():
    run = fsa.approximate(forest(0.999).oracle(), steps=500)
    assert torch.equal(run.v, fsa.approximate(forest(0.999).oracle(), run.solver, steps=500).v)


@pytest.mark.parametrize("confidence", [None, 0.9])
@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (persistent(0.999, 10), fsa.RootSA(a0=1.0, restarts=0)),
        (persistent(0.999, 10), fsa.RobbinsMonro(level=False)),
        (persistent(0.999, 10), fsa.VarianceReduced(level=False)),
        (_random("two classes"), None),
        (fsa.models.examples.asset_panel(beta=0.9999, points=5), None),
    ],
    ids=name,
)
def test_a_start_that_still_shows_is_warned_of(model, solver, confidence):
    with pytest.warns(UserWarning, match="start still shows"):
        run = fsa.approximate(model.oracle(batch=8), solver, steps=1500, confidence=confidence)
    assert (run.v / fsa.solve(model).v - 1).abs().max() > 0.01


def test_harrison_and_kreps_at_a_high_beta():
    beliefs = harrison_kreps().as_primitives().kernel.to_dense().view(2, 2, 2)
    model = fsa.models.HeterogeneousBeliefs(beliefs=beliefs, dividend=[0, 1], beta=0.999)
    run = fsa.approximate(model.oracle(), steps=1000)
    close(run.v[0], 665.8, 4 * fsa.statistical_limit(model, draws=1000))


@pytest.mark.parametrize("solver", [fsa.RobbinsMonro(), fsa.VarianceReduced()], ids=name)
def test_an_overshoot_onto_a_free_cycle_is_warned_of(solver):
    lake = fsa.models.MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), beta=0.999)
    with pytest.warns(UserWarning, match="steps are too long"):
        run = fsa.approximate(lake.oracle(), solver, steps=8000)
    assert run.v[0] > fsa.solve(lake).v[0] + 0.01
