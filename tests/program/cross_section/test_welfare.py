"""Consumption equivalents agree with closed forms, and with models that scale consumption."""

import pytest
import torch

import faithful_sa as fsa
from tests.program.cross_section.households import even, newborn, people_of, saver, worker


def before_and_after(model, enters=False, **reform):
    before = people_of(model, newborn(model) if enters else None)
    return before, fsa.solve(model.given(**reform))


@pytest.mark.parametrize("horizon", [None, 5])
@pytest.mark.parametrize("wage", [0.97, pytest.param(1.6, marks=pytest.mark.slow)])
def test_crra_utility_has_a_ratio_of_values(horizon, wage):
    before, after = before_and_after(saver(horizon=horizon), horizon is not None, wage=wage)
    found = before.consumption_equivalent(after, of="c")
    torch.testing.assert_close(found, before["v"] / after.v - 1, rtol=0, atol=1e-5)


def test_log_utility_has_a_difference_of_values_under_taste_shocks_and_noise():
    before, after = before_and_after(worker(), benefit=0.2)
    expected = ((1 - 0.9) * (after.v - before["v"])).expm1()
    torch.testing.assert_close(before.consumption_equivalent(after, of="c"), expected)


def test_impossible_states_have_none():
    model = worker(horizon=3, possible=lambda t, skill: skill <= t)
    before, after = before_and_after(model, True, benefit=0.6)
    years = torch.tensor([2.71, 1.9, 1], dtype=torch.float64).view(-1, 1, 1)
    expected = ((after.v - before["v"]) / years).expm1()
    found = before.consumption_equivalent(after, of="c")
    torch.testing.assert_close(found, expected, equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 4])
def test_epstein_zin_values_are_in_units_of_consumption(horizon):
    preferences = fsa.EpsteinZin(risk_aversion=4, eis=0.7)
    model = saver(reward=lambda c: c, preferences=preferences, horizon=horizon)
    before, after = before_and_after(model, horizon is not None, wage=1.05)
    found = before.consumption_equivalent(after, of="c")
    torch.testing.assert_close(found, after.v / before["v"] - 1, rtol=0, atol=1e-6)


def test_a_cake_eater_gains_what_a_larger_cake_would_give():
    def eater(grid):
        return fsa.Program(
            states={"cake": grid},
            choices={"c": fsa.Interval(0.0, lambda cake: cake)},
            reward=lambda c: -1 / c,
            transitions={"cake": lambda cake, c: cake - c},
            beta=0.9,
        )

    people = people_of(eater(even(0, 1, 60)))
    found = people.consumption_equivalent(people["v"] / 1.07, of="c")
    assert found[0].isnan()  # no cake has no finite value
    assert found[1:].tolist() == pytest.approx([0.07] * 59, abs=1e-4)


@pytest.mark.parametrize("preferences", [None, fsa.RiskSensitive(theta=0.7)])
@pytest.mark.parametrize("share", [-0.3, 0.04, 1.5])
def test_any_reward_recovers_the_share_that_a_followed_policy_is_given(preferences, share):
    model = fsa.Program(
        states={"a": even(0, 4, 9), "y": fsa.Markov([1.0, 2.0], [[0.8, 0.2], [0.3, 0.7]])},
        choices={"saved": even(0, 4, 9)},
        parameters={"factor": 1.0},
        derived={"c": lambda a, y, saved: a + y - saved, "eaten": lambda c, factor: factor * c},
        feasible=lambda c: c > 0.6,
        reward=lambda eaten, y: (eaten - 0.4).log() * y - (-eaten).exp(),
        transitions={"a": lambda saved: saved},
        beta=0.9,
        preferences=preferences,
    )
    best = fsa.solve(model)
    people = model.cross_section(best, entrants=newborn(model))
    richer = model.following({"saved": model.policy(best)["saved"]}).given(factor=1 + share)
    found = people.consumption_equivalent(fsa.solve(richer), of="c")
    assert (found - share).abs().max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "parameter", "value"), [(saver, "R", 1.02), (worker, "benefit", 0.5)]
)
def test_the_mean_gain_has_a_gradient(make, parameter, value):
    model = make()

    def gain(x):
        before, after = (people_of(model.given(**{parameter: y})) for y in (x, 1.005 * x))
        return before.mean(before.consumption_equivalent(after, of="c"))

    x, step = torch.tensor(value, dtype=torch.float64, requires_grad=True), 1e-5
    expected = (gain(value + step) - gain(value - step)) / (2 * step)
    assert torch.autograd.grad(gain(x), x)[0].item() == pytest.approx(expected.item(), rel=5e-3)


def test_a_value_that_no_consumption_gives_is_nan_with_a_warning():
    model = fsa.Program(shocks={"c": ([1.0, 2.0], [0.5, 0.5])}, reward=lambda c: -1 / c, beta=0.5)
    people = people_of(model)
    with pytest.warns(fsa.AccuracyWarning, match="In 1 of the states"):
        found = people.consumption_equivalent([1.0, -1.25 / 2], of="c")
    assert found[0].isnan()
    assert found[1].item() == pytest.approx(1, abs=1e-5)


def test_bad_arguments_are_named():
    people = people_of(saver())
    with pytest.raises(ValueError, match=r"'cash' is not\. The reward takes c"):
        people.consumption_equivalent(people, of="cash")
    with pytest.raises(ValueError, match="after has another grid of a"):
        people.consumption_equivalent(people_of(saver(fsa.log_grid(0, 40, 150))), of="c")
