"""Kinks, the dates of a path, and the memory of a large linear system."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch

import faithful_sa as fsa

NOBODY = fsa.Program(reward=lambda: 0.0, beta=0.5)


def with_rate(rate, level=0.0):
    return fsa.equilibrium(
        NOBODY,
        start={"y": 1.0},
        given={"x": level},
        derived={"r": rate},
        conditions={"demand": lambda y, r: y - 1 + r},
    )


@pytest.mark.parametrize("level", [0.0, 1e-10])
@pytest.mark.parametrize(
    "rate",
    [lambda x: x.clamp(min=0), lambda x: torch.maximum(x, torch.zeros(())), lambda x: x.relu()],
)
def test_a_kink_at_the_steady_state_is_named_in_any_spelling(rate, level):
    steady, path = with_rate(rate, level), {"x": [0.1, -0.1, level]}
    kink = r"derived\['r'\] has a kink .* where x = "
    with pytest.warns(fsa.DerivativeWarning, match=kink):
        assert steady.transition(path, linear=True).r[0] == pytest.approx(0.05, rel=1e-3)
    with pytest.warns(fsa.DerivativeWarning, match=kink):
        steady.jacobian("y", "x", periods=3, general=True)
    with pytest.warns(fsa.DerivativeWarning, match=kink):
        steady.fluctuations({"x": {"size": 0.1, "persistence": 0}}, periods=3)
    assert steady.transition(path).y.tolist() == pytest.approx([0.9, 1, 1])


@pytest.mark.parametrize("level", [1e-5, 1e6])
def test_a_kink_elsewhere_is_not(level):
    steady = with_rate(lambda x: (x / level - 0.99).clamp(min=0), level)
    J = steady.jacobian("y", "x", periods=2, general=True)
    np.testing.assert_allclose(J * level, -np.eye(2), atol=1e-12)


def test_a_kink_in_the_household_is_named_too():
    buyer = fsa.Program(
        derived={"q": lambda p, tax: 1 / (p + tax.relu())},
        parameters={"p": 1.0, "tax": 0.0},
        reward=lambda q: q,
        beta=0.5,
    )
    steady = fsa.equilibrium(buyer, start={"p": 2}, conditions={"goods": lambda q: q - 1})
    steady.jacobian("q", "p", periods=3)
    with pytest.warns(fsa.DerivativeWarning, match=r"derived\['q'\] has a kink at tax = 0"):
        steady.transition({"tax": [0.1, 0, 0]}, linear=True)
    assert steady.transition({"tax": [0.1, 0, 0]}).p.tolist() == pytest.approx([0.9, 1, 1], 1e-5)


def test_a_function_that_mixes_dates_is_refused():
    with pytest.raises(ValueError, match="must give one number for each date"):
        with_rate(lambda x: x - x.mean()).transition({"x": [0.1, 0, 0]})


def test_an_argument_that_is_not_used_has_no_slope():
    steady = with_rate(lambda x, y_lag: 2 * x)
    assert steady.transition({"x": [0.1, 0, 0]}, linear=True).y.tolist() == pytest.approx(
        [0.8, 1, 1]
    )


def test_a_series_is_read_by_its_index():
    steady = with_rate(lambda x: x)
    shuffled = pd.Series([0, 0.1, 0.2], index=[2, 0, 1])
    assert steady.transition({"x": shuffled}).r.tolist() == [0.1, 0.2, 0]
    quarterly = pd.DataFrame({"x": [0.1, 0.2, 0]}, pd.date_range("2020", periods=3, freq="QS"))
    assert steady.transition(quarterly).r.tolist() == [0.1, 0.2, 0]
    with pytest.raises(ValueError, match="one row for each period, in order"):
        steady.transition(quarterly[::-1])
    late = pd.Series([0.1, 0.2, 0], index=[4, 5, 6])
    for paths in ({"x": late}, late.to_frame("x")):
        with pytest.raises(ValueError, match=r"read as t.* run from 4 to 6"):
            steady.transition(paths)


def chain(count):
    """Each unknown equals the one before it, a period earlier."""
    sources = ["u", *(f"x{k}_lag" for k in range(count - 1))]
    conditions = {f"c{k}": eval(f"lambda x{k}, {x}: x{k} - {x}") for k, x in enumerate(sources)}
    start = {f"x{k}": 0.5 for k in range(count)}
    return fsa.equilibrium(NOBODY, start=start, given={"u": 1.0}, conditions=conditions)


def test_many_unknowns_need_little_more_memory_than_their_jacobian():
    steady, periods = chain(12), 100
    tracemalloc.start()
    path = steady.transition({"u": [2.0] + [1.0] * (periods - 1)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert path.x11.tolist() == pytest.approx(1 + np.eye(periods)[11])
    assert 1 < peak / (8 * (12 * periods) ** 2) < 2


def test_too_many_are_refused_at_once(monkeypatch):
    monkeypatch.setenv("FAITHFUL_SA_MEMORY_LIMIT_GB", "0.05")
    with pytest.raises(ValueError, match="Jacobian of 12 unknowns over 300 periods would need"):
        chain(12).transition({"u": [2.0] + [1.0] * 299})
