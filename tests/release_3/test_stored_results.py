"""Runs and pickled results of release 3 open whole, and hold their closed forms."""

import pickle

import pytest

import faithful_sa as fsa
from tests.problems import close
from tests.release_3.checkpoints import STORED
from tests.release_3.models import growth

QUANTILE = 1.2815516


def test_a_run_with_an_interval_and_a_choice_in_words():
    solution = fsa.load_run(STORED / "growth").solution
    assert {solution["labels_plant"][int(k)] for k in solution["plant"]} == {"new"}
    close(solution["s"] / solution["y"], 0.27, 1e-3)
    policy = growth().policy(solution["w_true"])  # w holds the slopes too
    close(policy["s"], solution["s"], 1e-6)


def test_a_run_under_recursive_preferences():
    solution = fsa.load_run(STORED / "endowment").solution
    close(solution["v_newton"], [1, 2])
    close(solution["w_true"], [1, 2])


def test_a_run_on_an_oracle():
    solution = fsa.load_run(STORED / "own_oracle").solution
    lower, upper = (solution[f"{end}_stochastic_newton"].item() for end in ("lower", "upper"))
    assert lower < solution["v_true"].item() == pytest.approx(QUANTILE)
    assert QUANTILE < upper < lower + 0.2


def test_pickled_results():
    searched, recursive, estimate = pickle.loads((STORED / "results.pickle").read_bytes())
    table = growth().table(searched)
    close((table.s / table.y).tolist(), 0.27, 1e-3)
    close(recursive.v, [1, 2])
    assert isinstance(estimate.solver, fsa.StochasticNewton)
    assert estimate.lower < QUANTILE < estimate.upper
