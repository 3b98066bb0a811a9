"""A grid that moves a mean by several percent is warned of, and a finer one is not."""

import pytest
import torch

import faithful_sa as fsa
from tests.coarse import coarse_grid
from tests.program.cross_section.households import even, newborn, people_of, saver

TRUE_MEAN = 0.631  # of the saver's assets, on a fine grid


@pytest.mark.parametrize(("points", "mean"), [(100, 0.820), (200, 0.721)])
def test_an_even_grid_that_overstates_wealth_is_warned_of(points, mean):
    model = saver(even(0, 50, points))
    best = fsa.solve(model)
    with coarse_grid():
        assert model.means(best)["a"].item() == pytest.approx(mean, abs=1e-3)
    with coarse_grid():
        people = model.cross_section(best)
    assert 0.5 < people.accuracy()["a"] / (mean - TRUE_MEAN) < 1.5


def test_a_grid_that_is_dense_at_the_limit_is_not():
    mean = people_of(saver(fsa.log_grid(0, 50, 100))).mean("a").item()
    assert mean == pytest.approx(TRUE_MEAN, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("lives", [{"horizon": 30}, {"ends": lambda: 0.03, "beta": 0.99}])
def test_so_it_is_with_entrants(lives):
    coarse, fine = (saver(grid, **lives) for grid in (even(0, 50, 100), fsa.log_grid(0, 50, 100)))
    with coarse_grid():
        people = people_of(coarse, newborn(coarse))
    error = people.mean("a") - people_of(fine, newborn(fine)).mean("a")
    assert error > 0.05 * people.mean("a")
    assert 0.5 < people.accuracy()["a"] / error < 1.5


def test_a_state_that_stays_on_its_points_but_for_rounding_is_exact():
    model = fsa.Program(
        states={"age": even(0, 0.7, 8)},
        derived={"pay": lambda age: (8 * age).exp()},
        reward=lambda pay: pay,
        transitions={"age": lambda age: (age + 0.1).clamp(max=0.7)},
        ends=lambda age: age > 0.65,
        beta=0.9,
    )
    expected = (8 * even(0, 0.7, 8)).exp().mean().item()
    assert people_of(model, torch.eye(8)[0]).mean("pay").item() == pytest.approx(expected)


@pytest.mark.slow
def test_an_equilibrium_warns_only_if_prices_do_not_undo_the_error():
    def assets(grid, demand):
        start, conditions = {"R": 1.02}, {"assets": lambda a, R: a - demand(R)}
        return fsa.equilibrium(saver(grid), start=start, conditions=conditions).values["a"]

    def elastic(R):
        return TRUE_MEAN - 500 * (R - 1.02)

    def inelastic(R):
        return TRUE_MEAN - 0.5 * (R - 1.02)

    with coarse_grid():
        assert assets(even(0, 50, 100), elastic) > 1.05 * TRUE_MEAN
    assert assets(even(0, 50, 100), inelastic) == pytest.approx(TRUE_MEAN, rel=0.01)
