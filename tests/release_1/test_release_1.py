"""What users wrote against release 1, and what they stored with it, still works."""

import pickle
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.solvers.base import DeterministicSolver, StochasticSolver
from tests.manual import run_page
from tests.problems import FOREST_V, close, forest
from tests.release_1.runs import RUNS, STORED, call


@pytest.mark.parametrize(
    "page", sorted(Path(__file__).parent.glob("manual/*.md")), ids=lambda page: page.stem
)
@pytest.mark.slow
def test_the_code_of_its_manual_runs(page, train, monkeypatch):
    run_page(page, train, monkeypatch)


@pytest.mark.parametrize("name", [name for name in RUNS if name != "to_an_accuracy"])
def test_a_checkpoint_ends_where_it_would_have(name, tmp_path):
    steps = []
    path = shutil.copy(STORED / f"{name}.npz", tmp_path)
    run = call(name, checkpoint=path, callback=lambda p: steps.append(p.step), callback_every=500)
    assert all(step > 1000 for step in steps)
    with np.load(STORED / "answers.npz") as answers:
        close(run.v_replicas, answers[name], 1e-7)
    assert torch.equal(call(name, checkpoint=path).v_replicas, run.v_replicas)


def test_a_checkpoint_on_the_way_to_an_accuracy_gets_there(tmp_path):
    steps = []
    path = shutil.copy(STORED / "to_an_accuracy.npz", tmp_path)
    run = call("to_an_accuracy", checkpoint=path, callback=lambda p: steps.append(p.step))
    truth = fsa.solve(forest(0.98)).v
    assert all(step > 6000 for step in steps)
    assert (run.upper - run.lower).max() <= 0.8
    assert ((run.lower <= truth) & (truth <= run.upper)).all()


def test_pickled_results_open():
    exact, option, sampled, pooled = pickle.loads((STORED / "results.pickle").read_bytes())
    close(exact.v, FOREST_V)
    assert (option.status, sampled.steps, pooled.draws) == ("converged", 3000, 3000)
    assert isinstance(sampled.solver, fsa.RootSA)
    assert all("status" in repr(result) for result in (exact, option, sampled, pooled))


@dataclass(frozen=True)
class Damped(DeterministicSolver):
    def step(self, equation, point, state):
        return equation.evaluate((point.x + point.image) / 2)


@dataclass(frozen=True)
class QLearning(StochasticSolver):
    def init(self, oracle, w):
        return {"w": w}

    def step(self, oracle, state, sample, t):
        w = state["w"]
        w += min(1, 2 / (1 + (1 - oracle.beta) * t)) * (oracle.apply(sample, w) - w)


def test_solvers_of_ones_own():
    close(fsa.solve(forest(), Damped()).v, FOREST_V)
    run = fsa.approximate(forest().oracle(), QLearning(), steps=2000, replicas=64)
    close(run.v, FOREST_V, 4 * run.v_replicas.std(0).max() / 8)


def test_an_oracle_of_ones_own_may_use_any_other_name():
    class Mine(fsa.Oracle):
        prepare = image = width = problem = level = block = shifts = horizon = "mine"

        def draw(self, rng, replicas):
            return 0

        def apply(self, sample, w):
            return w / 2 + 1

        def decode(self, w):
            return w

    close(fsa.approximate(Mine(start=[0.0], beta=0.5), steps=1000).v, 2)
