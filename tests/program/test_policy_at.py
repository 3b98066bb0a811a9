"""`policy(at=)`: its gradients in the states, and its shortcuts for many states."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import faithful_sa as fsa
from faithful_sa.program.maximise import selection
from tests.program.safety import record

pytestmark = pytest.mark.filterwarnings("ignore::faithful_sa.GridWarning")


def assets(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def propensity(model, best, a, **others):
    return torch.autograd.grad(model.policy(best, at={"a": a} | others)["c"].sum(), a)[0]


def growth(choice, **changes):
    """Consumption is 1 − αβ of output, where α is 0.4."""
    other = {"s": lambda a, c: a - c} if choice == "c" else {"c": lambda a, s: a - s}
    declared = {
        "states": {"a": np.geomspace(0.05, 2, 60)},
        "choices": {choice: fsa.Interval(0.0, lambda a: a)},
        "derived": other,
        "parameters": {"patience": 0.9},
        "reward": lambda c: c.log(),
        "transitions": {"a": lambda s: s**0.4},
        "beta": lambda patience: patience,
    }
    return fsa.Program(**declared | changes)


@pytest.mark.parametrize("choice", ["c", "s"])
def test_the_propensity_to_consume_has_its_closed_form(choice):
    model = growth(choice)
    found = propensity(model, fsa.solve(model), assets(0.2, 0.77, 1.5))
    assert found.tolist() == pytest.approx([1 - 0.4 * 0.9] * 3, rel=2e-3)


def test_states_and_parameters_have_gradients_together():
    patience, a = assets(0.9)[0], assets(0.5)
    model = growth("c").given(patience=patience)
    c = model.policy(fsa.solve(model), at={"a": a})["c"]
    by_a, by_patience = torch.autograd.grad(c, (a, patience))
    assert [by_a.item(), by_patience.item()] == pytest.approx([0.64, -0.4 * 0.5], rel=2e-3)


@pytest.mark.parametrize("name", ["plain", "noise", "horizon", "Epstein-Zin", "taste shocks"])
def test_the_propensity_to_consume_is_that_of_differences(name):
    model = record.MODELS[f"interval, {name}"]()
    best, a, step = fsa.solve(model), assets(0.01, 0.83, 2.9, 5.3), 1e-4
    others = {"z": model.as_declaration().values["z"][0]}
    if name == "horizon":
        others["t"] = [0, 4, 2, 1]
    below, above = (
        model.policy(best, at={"a": a.detach() + move} | others)["c"] for move in (-step, step)
    )
    assert not below.requires_grad
    found = propensity(model, best, a, **others)
    assert_close(found, (above - below) / (2 * step), rtol=2e-3, atol=0)
    if name == "plain":  # at the borrowing limit, all of the interest is spent too
        assert found[0].item() == pytest.approx(1.02)


def test_a_listed_choice_stays_put_and_a_listed_state_warns():
    model = record.saver(listed=True)
    best = fsa.solve(model)
    assert propensity(model, best, assets(0.7), z=0.0).item() == pytest.approx(1.02)
    with pytest.warns(fsa.DerivativeWarning, match=r"at\['z'\] requires a gradient, but gets none"):
        model.policy(best, at={"a": 0.7, "z": assets(0.0)})


@pytest.mark.parametrize("noisy", [False, True])
def test_periods_may_be_asked_together_or_one_at_a_time(noisy):
    """The return moves so much with t that the periods measure savings in different units."""
    rule = (
        (lambda s, t, e: s * 1.5 ** (t - 2) + 0.3 + e) if noisy else lambda s, t: s * (1 + t / 50)
    )
    noise = {"e": record.SHOCK} if noisy else None
    model = record.saver(False, horizon=6, noise=noise, transitions={"a": rule})
    best, a = fsa.solve(model), torch.linspace(0.1, 3, 7, dtype=torch.float64)
    assert ("first-order conditions" if noisy else "endogenous grid method") in best.message
    together = model.policy(best, at={"t": np.arange(6)[:, None], "z": 0.0, "a": a})["c"]
    apart = [model.policy(best, at={"t": t, "z": 0.0, "a": a})["c"] for t in range(6)]
    assert_close(together, torch.stack(apart), rtol=1e-9, atol=0)


def both_ways(model, a, monkeypatch):
    """Return consumption from the choices at the knots nearby, and from a whole search."""
    best, at = fsa.solve(model), {"z": 0.0, "a": a}
    helped = model.policy(best, at=at)["c"]
    monkeypatch.setattr(selection, "MAXIMISERS", [selection.Search])
    return helped, model.policy(best.w, at=at)["c"]


@pytest.mark.parametrize("name", ["Epstein-Zin", "moving chances"])
def test_the_knots_choices_lead_to_those_of_a_whole_search(name, monkeypatch):
    model = record.MODELS[f"interval, {name}"]()
    helped, searched = both_ways(model, np.linspace(0, 3.9, 300), monkeypatch)
    # The two read w through different splines, which agree only as far as these 16 points allow.
    assert_close(helped, searched, rtol=3e-3, atol=0)


def test_a_peak_that_exists_only_between_two_knots_is_found(monkeypatch):
    """A grant goes to those who save nothing, if their assets lie in a narrow window."""
    model = record.saver(
        False,
        reward=lambda c, a, s: c.log() + 5.0 * ((a - 3).abs() < 0.05) * (s == 0),
        preferences=fsa.RiskSensitive(theta=0.5),
    )
    helped, searched = both_ways(model, [2.9, 3.0, 3.1], monkeypatch)
    assert helped[1].item() == pytest.approx(1.02 * 3 + 1)
    assert_close(helped, searched, rtol=3e-3, atol=0)
