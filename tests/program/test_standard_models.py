"""The field's standard models, against values that were computed apart, in NumPy."""

import math

import pytest
import torch

import faithful_sa as fsa
from faithful_sa.program import examples
from faithful_sa.program.maximise.listed import ListedMaximum
from tests.program import standard


def ends(v):
    return [v.reshape(-1)[0].item(), v.reshape(-1)[-1].item()]


@pytest.fixture
def passes(monkeypatch):
    """A list that grows with each full pass."""
    seen, decide = [], ListedMaximum._on_grid
    monkeypatch.setattr(ListedMaximum, "_on_grid", lambda self: seen.append(1) or decide(self))
    return seen


def test_savings_takes_one_full_pass(passes):
    model = examples.savings()
    with pytest.warns(UserWarning, match="savings, .* binds"):
        best = fsa.solve(model)
    assert ends(best.v) == pytest.approx([-57.73219026, -42.81299469], abs=2e-8)
    assert (best.v.shape, best.w.numel(), len(passes)) == ((150, 100), 15_000, 1)
    assert (model.decode(best.w) - best.v).abs().max() < 1e-12
    assert "grid problem" not in best.message
    assert all(text in str(model) for text in ("15,000", "2,250,000", "not depend on wealth"))


def test_inventory():
    model = standard.inventory()
    best = fsa.solve(model)
    assert best.v[0].item() == pytest.approx(18.89532744, abs=2e-8)
    assert model.policy(best.w)["a"][:5].tolist() == [25, 24, 24, 0, 0]
    assert "grid problem" not in best.message


def test_inventory_with_a_discount_that_passes_one():
    z = fsa.Markov(*fsa.tauchen(10, rho=0.98, nu=0.002))
    model = standard.inventory(100, 0.8, states={"z": z}, beta=lambda z: 0.97 + z)
    assert "spectral radius 0.979212" in str(model)
    assert ends(fsa.solve(model).v) == pytest.approx([6.57647309, 52.17705217], abs=2e-8)


def test_job_search():
    model = standard.job_search()
    table = model.table(fsa.solve(model))
    assert math.exp(table.index[table.accept == 1].min()) == pytest.approx(2.11183044, abs=1e-8)


def test_life_cycle_takes_one_backward_pass(passes):
    with pytest.warns(UserWarning, match="saved, .* binds"):
        best = fsa.solve(standard.life_cycle())
    assert best.v[0, 0].tolist() == pytest.approx([39.85774543, 43.52932896], abs=1e-8)
    assert (best.v.shape, len(passes)) == ((50, 200, 2), 50)
    assert 0 < best.error_bound < 1e-10


def test_aiyagari():
    def assets(r, wage):
        model = standard.aiyagari(r, wage)
        return (
            model.distribution(fsa.solve(model).w).sum(1) @ standard.grid(1e-10, 20, 200)
        ).item()

    def excess(K):
        return assets(0.33 * K**-0.67 - 0.05, 0.67 * K**0.33) - K

    assert assets(0.01, 1) == pytest.approx(2.50427918, abs=1e-7)
    with pytest.warns(UserWarning, match="top of the grid of saved"):  # the published grid is short
        assert excess(8.093) > 0 > excess(8.095)


def test_log_growth_nears_its_closed_form():
    errors = []
    for points in (25, 100, 400):
        best = fsa.solve(standard.log_growth(points))
        truth = -27.028750 + standard.grid(0.1, 2, points).log() / 0.616
        errors.append((best.v - truth).abs().max().item())
    assert errors[0] > 5 * errors[1] > 25 * errors[2]
    assert errors[2] < 2e-3
    assert "grid problem" in best.message


def test_the_real_option_equals_the_built_in_one():
    best, built_in = fsa.solve(standard.real_option()), fsa.solve(fsa.models.examples.real_option())
    assert best.w.numel() == 256
    assert (best.v.view(256, 81) - built_in.v).abs().max() < 2e-8


def test_the_beliefs_equal_the_built_in_ones():
    P = torch.tensor(
        [[[1 / 2, 1 / 2], [2 / 3, 1 / 3]], [[2 / 3, 1 / 3], [1 / 4, 3 / 4]]], dtype=float
    )

    def following(x, agent, u):
        return u > P[agent, x, 0]

    model = fsa.Program(
        states={"x": [0, 1]},
        choices={"agent": [0, 1]},
        noise={"u": ((torch.arange(12) + 0.5) / 12, [1 / 12] * 12)},
        reward=lambda x, agent, u: 0.75 * following(x, agent, u),
        transitions={"x": following},
        beta=0.75,
    )
    built_in = fsa.models.HeterogeneousBeliefs(beliefs=P, dividend=[0, 1], beta=0.75)
    assert (fsa.solve(model).v - fsa.solve(built_in).v).abs().max() < 2e-8


def test_a_reward_that_is_nan_where_infeasible_is_shielded_without_changing_a_value():
    grid = torch.linspace(0, 4, 40, dtype=torch.float64)

    def allowed(a, s):  # it has a floor, a ceiling and a gap
        return (s >= a / 4) & (s < a + 0.5) & ((s - 2).abs() > 0.3)

    model = fsa.Program(
        states={"a": grid},
        choices={"s": grid},
        reward=lambda a, s: (a + 0.5 - s).sqrt() + (s - a / 4).sqrt(),
        feasible=allowed,
        transitions={"a": lambda s: s},
        beta=0.9,
        horizon=3,
    )
    assert model._continuation.shields_reward
    a, v, found = grid[:, None], torch.zeros(40), model.decode(fsa.solve(model).w)
    for t in (2, 1, 0):
        q = (a + 0.5 - grid).sqrt() + (grid - a / 4).sqrt() + 0.9 * v
        v = q.where(allowed(a, grid), -math.inf).amax(1)
        torch.testing.assert_close(found[t], v, rtol=1e-14, atol=0)
