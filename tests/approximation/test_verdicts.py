"""A run on one's own oracle that goes wrong says why, and its remedy works."""

import re

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments.oracles.problems import Rescaled, Ties
from faithful_sa.models.textbook import LeastSquares, TemporalDifference
from tests.approximation.oracles import Given, halving, least_squares, quantile
from tests.problems import close

SLOW = Given(lambda x, w: w + (5 + x - w) / 1000, beta=0.5)
WRONG = {
    "T̂ jumps": (quantile, fsa.RootSA(), 1.2816, 1.71),
    "steps are too long": (least_squares, fsa.RootSA(step_size=0.2), 1, 1),
    "start or the last steps' noise": (lambda: SLOW, fsa.RootSA(step_size=0.1), 5, 1),
    "depends on the last": (TemporalDifference, fsa.RootSA(), [5.263, -5.263], 21),
    "has a max": (lambda: Ties(beta=0.9), fsa.RootSA(), 0, 6),
}


@pytest.mark.parametrize("cause", WRONG)
def test_the_cause_the_error_and_the_remedy_are_true(cause):
    make, solver, root, efficient = WRONG[cause]
    with pytest.warns(UserWarning, match=f"fails a check.*{cause}.*StochasticNewton"):
        run = fsa.approximate(make(), solver, steps=600, replicas=64)
    error = (run.v - torch.tensor(root)).abs().max().item()
    if stated := re.search(r"off by about (\S+)\.", run.message):
        assert float(stated[1]) == pytest.approx(error, rel=0.35)
    assert (stated is None) == (cause == "T̂ jumps")
    remedied = fsa.approximate(make(), fsa.StochasticNewton(), steps=600, replicas=64)
    close(remedied.v, root, 4.5 * efficient / (600 * 64) ** 0.5)


def test_an_error_along_a_weak_direction_is_seen():
    oracle = Rescaled(LeastSquares(), condition=1e6)
    with pytest.warns(UserWarning, match="fails a check"):
        fsa.approximate(oracle, fsa.RobbinsMonro(), steps=500, replicas=32)


def test_a_solver_of_ones_own_is_checked_too():
    class Idle(fsa.solvers.base.StochasticSolver):
        def init(self, oracle, w):
            return {"w": w}

        def step(self, oracle, state, sample, t):
            pass

    with pytest.warns(UserWarning, match="off by about 2"):
        fsa.approximate(halving(), Idle(), steps=1000, replicas=10)


@pytest.mark.parametrize("beta", [None, 0.5])
@pytest.mark.parametrize(
    "function",
    [lambda x, w: w + 1 + x, lambda x, w: w + 1 + w * w + x, lambda x, w: w + 1.1 - 1.0 * (x <= w)],
)
def test_no_root_is_a_failure(function, beta):
    with pytest.raises(fsa.ConvergenceError, match="No root") as raised:
        fsa.approximate(Given(function, beta=beta), steps=30, replicas=10)
    assert raised.value.result.status == "no_root"


@pytest.mark.parametrize("shift", [0, 3.3], ids=["often", "rarely"])
def test_nan_is_a_failure(shift):
    oracle = Given(lambda x, w: (x + shift).log())
    run = fsa.approximate(oracle, steps=100, replicas=100, raise_on_failure=False)
    assert run.status == "non_finite"


@pytest.mark.parametrize(
    ("oracle", "message"),
    [
        (Given(lambda x, w: w + x[:, :1] + 1 - w.sum(1, True), [0.0, 0.0]), "do not determine"),
        (Given(lambda x, w: w + (-w).exp() * x * x), "levels off"),
        (Given(lambda x, w: w + x * (1.0 * (x > 0) - (x * w).sigmoid())), "fixed point"),
        (Given(lambda x, w: x, draw=lambda rng, n: rng.pareto(0.5, (n, 1))), "no finite variance"),
        (Given(lambda x, w: 1.0 * (x > 5)), "other outcomes are rare"),
        (Given(lambda x, w: x, draw=lambda _, n: np.random.default_rng(0).random((n, 1))), "rng"),
    ],
    ids=["collinear", "an asymptote", "a separated logit", "heavy tails", "unseen", "reseeded"],
)
def test_an_answer_that_the_draws_cannot_give_warns(oracle, message):
    with pytest.warns(UserWarning, match=message):
        fsa.approximate(oracle, steps=100, replicas=50)


@pytest.mark.parametrize(
    ("oracle", "steps", "reason"),
    [
        (halving(None), 100, "Raise steps to 500"),
        (
            Given(lambda x, w: w + x[:, :1] - w.sum(1, True), np.zeros(2)),
            500,
            "does not change with w",
        ),
        (
            fsa.System(encode=lambda v: v / 2, decode=abs, start=0.0, modulus=0.5).oracle(),
            500,
            "solve",
        ),
    ],
)
def test_where_there_is_no_interval_it_says_why(oracle, steps, reason):
    with pytest.warns(UserWarning, match=f"No confidence interval: .*{reason}"):
        assert fsa.approximate(oracle, steps=steps, confidence=0.9).lower is None
