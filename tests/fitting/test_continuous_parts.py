"""The parts of `fit` with continuous choices, each against something independent."""

import numpy as np
import pytest
import scipy.optimize
import torch

import faithful_sa as fsa
from experiments import households
from faithful_sa.core.noise import generator
from faithful_sa.fitting.continuous import newton
from faithful_sa.fitting.continuous.bellman import Decisions, SlopedBellman
from faithful_sa.fitting.continuous.expectation import Scenarios
from faithful_sa.fitting.continuous.frame import Sloped
from faithful_sa.fitting.continuous.guess import Guess
from faithful_sa.fitting.continuous.maximiser import PeriodFit
from faithful_sa.fitting.continuous.network import Network
from faithful_sa.fitting.continuous.post_decision import Selection
from faithful_sa.fitting.continuous.regression import Sample, regress
from faithful_sa.fitting.fit_problem import as_rows
from faithful_sa.fitting.paths import Paths, balanced, balanced_together


def test_newton_agrees_with_bounded_least_squares():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, 16, 12)) + 3  # the columns share a stiff direction
    b = (A @ rng.uniform(-0.5, 1.5, (20, 12, 1)))[..., 0]

    def objective_of(rows):
        matrix, side = torch.from_numpy(A)[rows], torch.from_numpy(b)[rows]
        return lambda cube: -((matrix @ cube[..., None])[..., 0] - side).square().sum(-1)

    start = torch.full((20, 12), 0.5, dtype=torch.float64)
    peak = newton.climb(objective_of, start, objective_of(torch.arange(20))(start))
    exact = [scipy.optimize.lsq_linear(*x, (0, 1), "bvls").x for x in zip(A, b, strict=True)]
    np.testing.assert_allclose(peak.cube, exact, atol=1e-6)
    assert peak.smooth.all()
    assert newton.at_a_face(peak.cube).any(1).all()


def decisions_of(model, state):
    bellman = SlopedBellman(Paths(model.as_declaration()))
    states, _ = as_rows(bellman.model, state, "state")
    cube = torch.from_numpy(generator(0).random((len(states), bellman.dimension)))
    return bellman, Decisions(states, torch.zeros(len(states), dtype=torch.int64), cube)


@pytest.mark.parametrize(
    ("model", "entries", "by_outcomes"),
    [
        (lambda: households.buffer_stock(5), 1, True),  # savings
        (lambda: households.portfolio(5), 2, True),  # safe and risky savings
        (
            lambda: households.buffer_stock(
                5, transitions={"m": lambda m, c, psi, theta: 1 + (psi * (m - c) - theta).sin()}
            ),
            2,
            False,
        ),
    ],
)
def test_the_post_decision_state_is_as_small_as_the_model_allows(model, entries, by_outcomes):
    bellman, rows = decisions_of(model(), {"m": np.linspace(1, 20, 50)})
    selection = bellman.continuation.post_decision.select(bellman.chosen(rows))
    assert (len(selection.columns), len(selection.draws) > 0) == (entries, by_outcomes)


@pytest.mark.parametrize("summable", [64, 0])
def test_a_slope_counts_the_chances_that_a_choice_moves(summable):
    """Effort e succeeds with the chance e², so w = 3e² + x, whose slope in e is 6e."""
    model = fsa.Program(
        states={"x": fsa.Continuous(1), "won": fsa.Markov([0, 1], lambda e: [1 - e**2, e**2])},
        choices={"e": fsa.Interval(0.0, 1.0)},
        reward=lambda e: -e,
        transitions={"x": lambda x: x},
        beta=0.5,
        horizon=1,
        terminal=lambda x, won: 3 * won + x[..., 0],
    )
    bellman, rows = decisions_of(model, {"x": np.ones((4000, 1)), "won": 0})
    rows = rows._replace(cube=torch.full_like(rows.cube, 0.6))
    w = [PeriodFit(Network.constant(), Guess.constant(rows.cube[:1]))]
    scenarios = Scenarios(bellman.paths, 1, summable)
    level, slope = bellman.T_hat(w, 0, rows, scenarios, generator(0))
    found = torch.cat([level[:, None], slope], 1)
    error = found.mean(0) - torch.tensor([3 * 0.36 + 1, 1, 6 * 0.6], dtype=torch.float64)
    assert scenarios.exact == bool(summable)
    assert (error.abs() <= 4 * found.std(0) / 4000**0.5 + 1e-12).all()


def test_rows_that_share_a_sequence_cancel_their_errors():
    def error(spread):
        return (spread(generator(0), 4, 256, 2).square().prod(-1).mean() - 1 / 9).abs()

    assert error(balanced_together) < error(balanced) / 3


def test_noise_that_scales_a_power_leaves_its_exponent_far_beyond_the_sample():
    rng = generator(0)
    wealth = torch.from_numpy(rng.lognormal(12, 0.5, (200, 1)))
    level = -torch.from_numpy(rng.normal(1, 0.02, 200)) * wealth[:, 0] ** -4
    z = Sloped(wealth, torch.ones(200, 1, 1, dtype=torch.float64))
    targets = Sloped(level, -4 * level[:, None] / wealth)
    sample = Sample(
        Selection(torch.arange(1), torch.arange(1)), z, torch.tensor([True]), targets, None
    )
    network, _ = regress(sample, earlier=Network.constant().layer, steps=1, noisy=True, rng=rng)
    far = torch.tensor([[wealth.min() / 5], [wealth.max() * 5]], requires_grad=True)
    (slope,) = torch.autograd.grad(network(far).sum(), far)
    np.testing.assert_allclose(slope, 4 * far.detach() ** -5, rtol=0.1)
