import numpy as np
import pytest

import faithful_sa as fsa
from faithful_sa.models.examples import real_option
from tests.problems import close

RealOption = fsa.models.RealOption


@pytest.mark.parametrize(("m", "ends"), [(3, [0.726802, 11.180384]), (9, [0.726802, 11.159891])])
def test_the_papers_option(m, ends):
    close(fsa.solve(real_option(shock_points=m)).w[[0, -1]], ends, 1.5e-6)


def test_sorted_payoffs_equal_the_plain_mean():
    model = real_option(shock_points=5)
    assert model._sorted is not None
    w = np.random.default_rng(0).normal(3, 10, (2, 256))
    close(model.T(w), model.encode(model.decode(w)), 1e-12)


def test_207_million_states_within_a_gigabyte(monkeypatch):
    monkeypatch.setenv("FAITHFUL_SA_MEMORY_LIMIT_GB", "1")
    model = real_option(shock_points=30)
    found = fsa.solve(model)
    assert model.decode(found.w, states=[0, 255]).shape == (2, 30**4)
    close(found.w[0], 0.726802, 1e-6)
    with pytest.raises(ValueError, match=r"3.32 GB.*limit is 1 GB.*states="):
        _ = found.v


def test_entry_in_closed_form():
    # Waiting for the payoff 2 is worth w = 0.5·2 + 0.5·(0.9w − 0.1).
    model = RealOption(
        kernel=[[1]], shock_weights=[0.5, 0.5], payoff=[[0, 2]], discount=0.9, cost=0.1
    )
    found = fsa.solve(model)
    close(found.w, 0.95 / 0.55)
    assert model.should_enter(found.w).tolist() == [[False, True]]


def test_a_discount_above_one():
    parts = {"kernel": [[0, 1], [1, 0]], "shock_weights": [1], "payoff": 0, "cost": -1}
    model = RealOption(**parts, discount=[[1.5], [0.5]])
    assert model.modulus is None
    assert model.spectral_radius() == pytest.approx(0.75**0.5)
    found = fsa.solve(model, fsa.Iteration(), tol=1e-3)
    close(found.v[:, 0], [10, 6], found.error_bound)
    with pytest.raises(ValueError, match=r"spectral radius 1\.2,"):
        RealOption(**parts, discount=[[1.6], [0.9]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"payoff": [1, 2]}, "fits both z and ξ"),
        ({"payoff": np.ones((3, 2))}, r"payoff must be a number, or have shape .* \(2, 2\)"),
        ({"discount": -0.1}, "must not be negative"),
        ({"shock_weights": [0.5, 0.7]}, "shock_weights sums to 1.2"),
    ],
)
def test_bad_input(change, message):
    parts = {"kernel": np.eye(2), "shock_weights": [0.5, 0.5], "payoff": 1, "discount": 0.9}
    with pytest.raises(ValueError, match=message):
        RealOption(**parts | change)


def test_a_huge_penalty_costs_no_digits():
    parts = {"kernel": [[1]], "shock_weights": [0.5, 0.25, 0.25], "discount": 0.9}
    close(fsa.solve(RealOption(**parts, payoff=[[-1e20, 1, 2]])).w, 0.5 / (1 - 0.75 * 0.9))
    close(fsa.solve(RealOption(**parts, payoff=[[-1, 1, 2]], cost=1e20)).w, 0.25)
