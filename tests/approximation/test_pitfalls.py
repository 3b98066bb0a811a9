"""Oracles that invite a wrong answer: saddle points, roots at infinity, and stray randomness."""

import random
import re

import numpy as np
import pytest
import scipy.stats
import torch

import faithful_sa as fsa
from tests.approximation.oracles import Given, halving, least_squares, resumed_after_every_save
from tests.approximation.test_checkpoints import same
from tests.problems import close, name


def mixture(means, start):
    """Online EM for the means of an even mixture of unit normals."""
    return Given(
        lambda x, w: w + (-((x - w) ** 2) / 2).softmax(1) * (x - w),
        start,
        draw=lambda rng, n: rng.normal(rng.choice(means, (n, 1))),
    )


def test_em_goes_where_plain_iteration_would_and_not_to_the_saddle():
    for seed in range(20):
        run = fsa.approximate(mixture([-1.5, 1.5], [0.1, 0.3]), steps=100, replicas=200, seed=seed)
        close(run.v, [-1.5, 1.5], 4.5 * 1.7 / 20_000**0.5)


@pytest.mark.parametrize("means", [[-1.5, 1.5], [-3, 0, 3]])
def test_a_symmetric_start_is_left(means):
    run = fsa.approximate(mixture(means, np.zeros(len(means))), steps=100, replicas=200)
    close(run.v.sort().values, means, 4 * 2.6 / 20_000**0.5)


def test_a_solver_that_stays_at_the_saddle_is_told_where_to_go():
    with pytest.warns(fsa.AccuracyWarning, match="a root that repels") as caught:
        fsa.approximate(mixture([-1.5, 1.5], [0, 0]), fsa.RobbinsMonro(), steps=500, replicas=20)
    start = [float(x) for x in re.findall(r"-?\d\.\d+", str(caught[0].message))]
    close(np.sort(start), [-1.5, 1.5], 4 * 1.7 / 1024**0.5)


def test_ojas_rule_finds_the_leading_eigenvector_from_near_another():
    def oja(x, w):
        x = x * torch.tensor([2, 1.5, 1])
        return w + (y := (x * w).sum(1, True)) * (x - y * w)

    run = fsa.approximate(Given(oja, [0.01, 1, 0.1]), steps=100, replicas=200, confidence=0.99)
    close(run.v.abs(), [1, 0, 0], 4 * 3 / 1.75 / 20_000**0.5)
    assert run.lower[0] <= run.v[0].sign() <= run.upper[0]  # which has no first-order noise


@pytest.mark.parametrize(
    "oracle",
    [
        Given(lambda x, w: w + 1 - (x <= w).double()),
        Given(lambda x, w: w - (x <= w).double()),
        Given(
            lambda x, w: w + x * (1.0 * (x.sum(1) > 0) - (x * w).sum(1).sigmoid())[:, None], [0, 0]
        ),
    ],
    ids=["the quantile at 1", "at 0", "a separated logit"],
)
def test_a_root_at_infinity_is_named(oracle):
    with pytest.warns(fsa.AccuracyWarning, match="No root exists: w runs off to infinity"):
        assert fsa.approximate(oracle, steps=50, replicas=100, confidence=0.95).lower is None


def test_robbins_monro_takes_the_steps_that_were_asked_for():
    class Recording(Given):
        def draw(self, rng, replicas):
            return torch.ones(replicas, 1)

    oracle, solver = Recording(lambda x, w: w + 5 * (x - w)), fsa.RobbinsMonro(step_size=0.01)
    path = []
    with pytest.warns(fsa.AccuracyWarning):  # that the samples never vary
        run = fsa.approximate(
            oracle, solver, steps=400, callback=lambda p: path.append(p.w.item()), callback_every=1
        )
    w = 0
    for t in range(1, 101):
        w += 0.01 / (1 + t / run.solver.horizon) * 5 * (1 - w)
    assert path[99] == pytest.approx(w)


@pytest.mark.parametrize("kind", [fsa.RobbinsMonro, fsa.RootSA])
def test_a_short_step_keeps_least_squares_stable(kind):
    run = fsa.approximate(least_squares(None), kind(step_size=0.05), steps=4000, replicas=2)
    close(run.v, 1, 2 * 4 / 8000**0.5)


def test_a_contraction_keeps_its_warm_up_and_a_harmful_one_is_named():
    assert (
        fsa.approximate(halving(), fsa.RobbinsMonro(step_size=0.5), steps=400).solver.warm_up == 6
    )
    with pytest.warns(fsa.AccuracyWarning, match="began with 30 steps of 1.*warm_up=0"):
        fsa.approximate(
            least_squares(None), fsa.RobbinsMonro(step_size=0.01, warm_up=30), steps=300
        )


GLOBAL_DRAWS = {
    "torch": lambda n: torch.distributions.Normal(2.0, 1.0).sample((n, 1)).numpy(),
    "scipy": lambda n: scipy.stats.norm.rvs(2, size=(n, 1)),
    "random": lambda n: np.array([[random.gauss(2, 1)] for _ in range(n)]),
}


def global_states():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()  # noqa: NPY002


@pytest.mark.parametrize("source", GLOBAL_DRAWS)
def test_a_global_generator_follows_the_seed_and_is_put_back(source, tmp_path, monkeypatch):
    def run(**options):
        oracle = Given(lambda x, w: x, draw=lambda rng, n: GLOBAL_DRAWS[source](n))
        return fsa.approximate(oracle, steps=50, replicas=20, confidence=0.9, **options)

    before, first = global_states(), run()
    assert global_states() == before
    close(first.v, 2, 4 / 1000**0.5)
    assert run(seed=1).v != first.v
    GLOBAL_DRAWS[source](1)
    assert same(resumed_after_every_save(run, tmp_path, monkeypatch), first)


def test_a_generator_of_the_oracles_own_warns():
    oracle = Given(lambda x, w: x, draw=lambda rng, n: oracle.own.normal(size=(n, 1)))
    oracle.own = np.random.default_rng(0)
    with pytest.warns(fsa.InputWarning, match=r"self\.own, which seed does not control"):
        fsa.approximate(oracle, steps=50, replicas=20)


@pytest.mark.parametrize("solver", [None, fsa.RobbinsMonro()], ids=name)
def test_an_iterator_that_runs_out_is_told_how_much_is_needed(solver):
    def run(calls):
        batches = iter(np.random.default_rng(0).normal(size=(calls, 10, 2)))
        oracle = Given(lambda x, w: x + w.flip(1) / 2, [0, 0], draw=lambda rng, n: next(batches))
        return fsa.approximate(oracle, solver, steps=1000, replicas=10, confidence=0.95)

    with pytest.raises(ValueError, match=r"ran out of samples.*data=") as raised:
        run(1000)
    needed = int(re.search(r"about ([\d,]+) calls", str(raised.value))[1].replace(",", ""))
    close(run(needed).v, 0, 2 * 4 * 1.5 / 100)


def test_inference_mode_changes_nothing():
    def descent(x, w):
        (slope,) = torch.autograd.grad(((w.requires_grad_() - x) ** 2).sum() / 2, w)
        return w - slope

    def run():
        return fsa.approximate(Given(descent), steps=20, replicas=50, confidence=0.9)

    with torch.inference_mode():
        inside = run()
    assert same(inside, run())


def test_a_grid_that_binds_is_a_grid_warning_from_draws_too():
    grid = np.linspace(0, 0.5, 12)
    model = fsa.Program(
        states={"a": grid, "y": fsa.Markov([0.5, 1.5], [[0.5, 0.5], [0.5, 0.5]])},
        choices={"saved": grid},
        reward=lambda a, y, saved: -1 / (1.1 * a + y + 0.1 - saved),
        transitions={"a": lambda saved: saved},
        beta=0.9,
    )
    with pytest.warns(fsa.GridWarning, match="top of the grid"):
        fsa.approximate(model.oracle(), steps=500)
