"""What every model promises, on random primitives in every storage."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import faithful_sa as fsa
from tests.problems import CASES, DETERMINISTIC, STOCHASTIC, close, name

pytestmark = pytest.mark.parametrize("make", CASES, ids=name)
generators = st.integers(0, 2**32).map(np.random.default_rng)


@given(rng=generators)
def test_the_papers_S_is_decode_after_encode(make, rng):
    case = make(rng)
    v = torch.tensor(rng.normal(0, 3, (2, 3, *case.shape)))
    w = case.model.encode(v)
    close(case.model.decode(w), [[case.S(x.numpy()) for x in row] for row in v], 1e-12)
    close(case.model.T(w), case.model.encode(case.model.decode(w)), 1e-12)
    assert case.model.S(v.float()).dtype == case.model.T(w.float()).dtype == torch.float32


@pytest.mark.parametrize("solver", DETERMINISTIC, ids=name)
@given(rng=generators, tol=st.sampled_from([1e-1, 1e-4, 1e-10]))
def test_true_error_is_within_the_bound(make, solver, rng, tol):
    case = make(rng)
    found = fsa.solve(case.model, solver, tol=tol)
    assert found.error_bound <= tol
    close(found.v, case.truth(), found.error_bound + 1e-14)
    close(found.v, case.model.decode(found.w), 0)


@given(rng=generators)
def test_decoded_fixed_point_is_fixed_under_S(make, rng):
    case = make(rng)
    v = fsa.solve(case.model, tol=1e-11).v.numpy()
    close(case.S(v), v, 1e-10)


@pytest.mark.parametrize(("batch", "stratified"), [(1, False), (3, False), (4, True)])
@settings(max_examples=10)
@given(rng=generators)
def test_oracle_mean_is_the_operator_it_stands_for(make, batch, stratified, rng):
    oracle, count = make(rng).model.oracle(batch=batch, stratified=stratified), 20_000
    w = torch.tensor(rng.normal(size=oracle.start.shape))
    images = oracle.apply(oracle.draw(rng, count), w)
    assert (
        (images.mean(0) - oracle.exact(w)).abs() <= 5 * images.std(0) / count**0.5 + 1e-11
    ).all()


@given(rng=generators)
def test_the_oracles_operator_decodes_to_the_same_v(make, rng):
    case = make(rng)
    oracle = case.model.oracle()
    system = fsa.System(encode=oracle.exact, decode=lambda w: w, start=oracle.start)
    close(oracle.decode(fsa.solve(system, tol=1e-12).w), case.truth(), 1e-9)


@pytest.mark.parametrize("solver", STOCHASTIC, ids=name)
def test_every_stochastic_solver_lands_in_its_band(make, solver):
    case = make(np.random.default_rng(7))
    oracle, truth = case.model.oracle(batch=16), torch.tensor(case.truth())
    run = fsa.approximate(
        oracle, solver, steps=500, replicas=4, confidence=0.999, simultaneous=True
    )
    assert run.v_replicas.shape == (4, *case.shape)
    assert ((run.lower <= truth + 1e-9) & (truth <= run.upper + 1e-9)).all()
    assert (run.upper - run.lower).max() < 0.1 * (1 + truth.abs().max())
