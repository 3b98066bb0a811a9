import io
import pickle

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.problems import CASES, forest, forest_simulator, name, persistent


def test_models_oracles_and_results_print_what_a_person_wants():
    model = persistent(points=12)
    assert repr(model) == "HeterogeneousBeliefs: 12 states, 2 agents, β = 0.95"
    assert repr(forest_simulator()) == "Simulator: 3 states, 2 choices, β = 0.9"
    assert "(12, 2), β = 0.95, batch 4, stratified" in repr(model.oracle(batch=4, stratified=True))
    assert "[26.244, 29.484, 33.484]" in (text := repr(fsa.solve(forest())))
    assert "error of v is at most" in text
    run = fsa.approximate(model.oracle(batch=16), steps=700, confidence=0.9)
    assert f"lower [{run.lower[0]:.7g}, " in repr(run)


def test_a_huge_v_is_not_computed_to_be_printed():
    result = fsa.solve(fsa.models.examples.real_option(shock_points=9))
    assert "shape (256,)" in repr(result)
    assert "v" not in vars(result)


@pytest.mark.parametrize("make", CASES, ids=name)
def test_oracles_cross_processes(make):
    oracle = make(np.random.default_rng(2)).model.oracle()
    first = fsa.approximate(oracle, steps=500)
    assert torch.equal(fsa.approximate(pickle.loads(pickle.dumps(oracle)), steps=500).w, first.w)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work(**options):
    fsa.solve(persistent(), fsa.Iteration(), **options)
    fsa.approximate(forest().oracle(), steps=1000, **options)


def test_a_terminal_gets_a_bar_and_a_log_gets_lines(monkeypatch, capsys):
    work()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("faithful_sa.core.progress._FIRST_LINE", 1e-9)
    work(progress=False)
    assert capsys.readouterr().err == ""
    work()
    lines = capsys.readouterr().err
    assert "solve: iteration 1, error" in lines
    assert "RootSA: 1,000 steps, 26% done" in lines
    assert "\r" not in lines
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    work(progress=True)
    assert "\rRootSA: 1,000 steps  26%|" in screen.getvalue()


@pytest.mark.parametrize(
    ("horizon", "text"), [(None, "valuing a policy"), (3, "t = 2, trying all")]
)
def test_a_declared_model_shows_its_passes(horizon, text, monkeypatch, capsys):
    monkeypatch.setattr("faithful_sa.core.progress._MOST_BETWEEN_LINES", 0)
    z = fsa.Markov([0, 1], [[0.9, 0.1], [0.2, 0.8]])
    model = fsa.Program(states={"z": z}, reward=lambda z: z, beta=0.9, horizon=horizon)
    fsa.solve(model, progress=False)
    assert capsys.readouterr().err == ""
    fsa.solve(model, progress=True)
    assert f"solve: {text}" in capsys.readouterr().err
