"""Two ways to declare the same household give the same answer."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import faithful_sa as fsa
from tests.program.safety.households import TOP, Household

# A plain budget, and then a dearer rate on debt, taxed interest, an income floor and a fee.
SEEDS = [12, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 8, 5, 27))]
AGES = 6


def solved(declared):
    model = fsa.Program(**declared)
    best = fsa.solve(model)
    return model, best, model.policy(best)["c"]


def at_the_limit(*shape):
    entrants = torch.zeros(shape)
    entrants[..., 0] = 1
    return entrants


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("change", ["choice", "unit"])
def test_neither_the_choice_nor_the_unit_matters(seed, change):
    one = Household.random(seed)
    other = replace(one, unit=37 * one.unit) if change == "unit" else one
    model, best, c = solved(one.declared("s"))
    twin, twins_best, twins_c = solved(other.declared("c" if change == "choice" else "s"))
    assert_close(best.v, twins_best.v, rtol=1e-6, atol=1e-6)
    assert_close(c / one.unit, twins_c / other.unit, rtol=1e-5, atol=0)
    assert_close(model.distribution(best), twin.distribution(twins_best), rtol=0, atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_age_may_be_the_period_or_a_state(seed):
    household = Household.random(seed)
    declared, inner = household.declared(), household.grid() < TOP / 2
    by_period, periods_best, periods_c = solved(declared | {"horizon": AGES})
    by_state, states_best, states_c = solved(
        declared
        | {
            "states": {"age": range(AGES)} | declared["states"],
            "transitions": declared["transitions"] | {"age": lambda age: (age + 1) % AGES},
            "ends": lambda age: age == AGES - 1,
        }
    )
    # The two may use different methods, which agree only as far as the grid allows.
    assert_close(periods_best.v[..., inner], states_best.v[..., inner], rtol=0, atol=5e-4)
    assert (periods_c / states_c - 1)[..., inner].abs().mean() < 1e-3
    newborn = at_the_limit(3, household.points)
    at_age_0 = torch.cat([newborn[None], torch.zeros(AGES - 1, *newborn.shape)])
    means = by_period.means(periods_best, entrants=newborn)
    assert_close(means["c"], by_state.means(states_best, entrants=at_age_0)["c"], rtol=1e-3, atol=0)


@pytest.mark.parametrize("seed", SEEDS)
def test_types_may_be_solved_together_or_one_at_a_time(seed):
    household = Household.random(seed)
    declared, betas = household.declared(), [household.beta - 0.03, household.beta]
    types = {"patience": fsa.Markov(betas, torch.eye(2))}
    model, best, c = solved(
        declared | {"states": types | declared["states"], "beta": lambda patience: patience}
    )
    mass = model.distribution(best, entrants=at_the_limit(2, 3, household.points))
    for k, beta in enumerate(betas):
        alone, its_best, its_c = solved(declared | {"beta": beta})
        assert_close(best.v[k], its_best.v, rtol=1e-6, atol=1e-6)
        assert_close(c[k], its_c, rtol=1e-5, atol=0)
        assert_close(2 * mass[k], alone.distribution(its_best), rtol=0, atol=1e-4)
