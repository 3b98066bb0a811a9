import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.problems import (
    DETERMINISTIC,
    FOREST_V,
    STOCHASTIC,
    close,
    forest,
    forest_simulator,
    forest_step,
    name,
)


@pytest.mark.parametrize("solver", STOCHASTIC + DETERMINISTIC, ids=name)
def test_every_solver_runs_on_a_simulator(solver):
    # With 10 strata, exactly one draw in each step burns the forest: there is no noise at all.
    run = fsa.approximate(forest_simulator().oracle(batch=10, stratified=True), solver, steps=3000)
    close(run.v, FOREST_V, 1e-3)


def test_uniforms_form_a_latin_hypercube_and_are_all_counted():
    seen = []

    def step(states, choices, u):
        seen.append(u)
        return states.numpy(), u.prod(1).numpy()

    simulator = fsa.Simulator(step=step, states=1, choices=1, beta=0.5, uniforms=3)
    run = fsa.approximate(simulator.oracle(batch=8, stratified=True), steps=1000, confidence=0.999)
    u = torch.cat(seen)
    assert len(u) == run.draws == 16_000
    assert ((8 * u[:8000]).long().view(1000, 8, 3).sort(1).values == torch.arange(8)[:, None]).all()
    assert run.lower < 2 / 8 < run.upper


def test_infeasible_choices_termination_and_min():
    def step(states, choices, u):
        assert not ((states == 0) & (choices == 0)).any()
        return 1, 1.0 + choices, states == 1

    feasible = [[False, True], [True, True]]
    simulator = fsa.Simulator(
        step=step, states=2, choices=2, beta=0.5, feasible=feasible, decode="min"
    )
    run = fsa.approximate(simulator.oracle(), steps=500, replicas=3, confidence=0.9)
    close(run.w, [[np.inf, 2.5], [1, 2]], 1e-6)
    assert simulator.policy(run.w).tolist() == [1, 0]


def test_the_biased_oracle_is_the_models():
    run = fsa.approximate(forest_simulator().biased_oracle(batch=1), steps=3000, replicas=64)
    error = run.v - fsa.biased_fixed_point(forest())
    assert (error.abs() < 4 * run.v_replicas.std(0) / 8).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s, r, u: (s + 1, r), "next state 3 for state . and choice 0"),
        (lambda s, r, u: (s / 2, r), "next state 0.5"),
        (lambda s, r, u: (s, r / 0), "reward nan for state 0"),
        (lambda s, r, u: (s, u), r"rewards of shape \(\d+, 1\)"),
        (lambda s, r, u: s, "must return"),
    ],
)
def test_a_faulty_step_is_named(change, message):
    simulator = forest_simulator(step=lambda s, a, u: change(*forest_step(s, a, u), u))
    with pytest.raises(ValueError, match=message):
        fsa.approximate(simulator.oracle(), steps=100)
