"""Solves a saver's whole problem, with or without a horizon.

The Euler equation gives w's slopes a fixed point of their own, which sets the policy. A horizon
reaches it in one backward pass, and otherwise Newton's method works on the slopes' logarithms. The
value of that policy then follows from a nearly linear system.
"""

import math
from copy import copy

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.grid.chains import Chains, sites_of
from faithful_sa.program.grid.recursion import newton_solver
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.power_utility.budget import Budget
from faithful_sa.program.maximise.power_utility.euler import EulerStep
from faithful_sa.program.maximise.power_utility.maximum import PowerMaximum
from faithful_sa.solvers.exact.damped_newton import FLOOR, Trial, by_sweeps, damped_newton

_COLD_LOOKAHEAD = 64.0  # the periods that a first step looks ahead, from a mere guess
_FIRST_SPENDING = 0.1  # the share of what can be spent, in that guess
_COARSEST = 24  # the fewest knots that a coarser grid keeps
_COARSENING = 11  # a coarser grid keeps one knot in this many
_FOR_A_START = 1e-3  # the accuracy on a coarser grid, whose own error is larger than that


def with_own_slopes(budget: Budget, w: Tensor, accuracy: float) -> PowerMaximum:
    """Return the best choices, at a w whose slopes are the fixed point's. Its values are a guess.

    With a horizon, the last period of the start w must be right already. Without one, w counts only
    if all its slopes are positive.
    """
    start, step = w.view(2, -1).numpy()[:, budget.nodes], None
    if budget.layout.has_periods:
        table = _backward(budget, start[1])
    else:
        logs = np.log(start[1]) if start[1].min() > 0 else None
        table, step = _stationary(budget, budget.knots, logs, accuracy)
    guess = np.empty((2, table.size))
    guess[:, budget.nodes] = _integral(table, budget.knots), table
    return PowerMaximum(budget, torch.from_numpy(guess), step)


def _backward(budget: Budget, start: np.ndarray) -> np.ndarray:
    """Return the table of w's slopes in all periods, from that in the last period of `start`."""
    periods, chains = budget.layout.nodes["t"], Chains(budget.layout)
    slopes = start.reshape(periods, -1, len(budget.knots)).copy()
    terms = budget.terms.split(1, periods, slopes.shape[1])
    for t in range(periods - 1, 0, -1):
        later = EulerStep(terms[t], budget.knots, slopes[t]).node_slopes()
        slopes[t - 1].flat = chains.expect(later, ageing=False)
    return slopes.reshape(start.shape)


def _stationary(
    budget: Budget, knots: np.ndarray, logs: np.ndarray | None, accuracy: float
) -> tuple[np.ndarray, EulerStep]:
    """Return the table of w's slopes at these knots, and the step there.

    With no first guess of their `logs`, it goes by way of coarser grids.
    """
    terms, lookahead = budget.terms, math.inf
    if not terms.slope.min() > 0:
        raise NotApplicable(f"cash does not always rise with {budget.state}")
    layout = copy(budget.layout)
    layout.nodes = layout.nodes | {budget.state: len(knots)}
    sites = sites_of(layout)
    if logs is None and len(knots) > 2 * _COARSEST:
        count = max(len(knots) // _COARSENING, _COARSEST)
        coarse = knots[np.linspace(0, len(knots) - 1, count).round().astype(int)]
        lines = np.log(_stationary(budget, coarse, None, _FOR_A_START)[0])
        logs = np.stack([np.interp(knots, coarse, line) for line in lines])
    elif logs is None:
        spent = _FIRST_SPENDING * (terms.cash(knots) - terms.low)
        slopes = terms.chance * terms.slope * terms.height * spent**terms.power
        by_node = slopes.reshape(len(budget.nodes), -1, len(knots)).sum(1)
        logs, lookahead = np.log(sites.expect(by_node.ravel())), _COLD_LOOKAHEAD

    @np.errstate(all="ignore")  # a step that overflows is taken back
    def trial(flat: Tensor, _: object) -> Trial:
        slopes = np.exp(flat.numpy())
        step = EulerStep(terms, knots, slopes.reshape(-1, len(knots)))
        image = sites.expect(step.node_slopes().ravel())

        def derivative() -> scipy.sparse.csr_array:
            matrix = step.slopes_derivative()
            matrix.data *= slopes[matrix.indices]
            return matrix

        residual = torch.from_numpy(np.log(image)) - flat
        return Trial(residual, by_sweeps(sites, derivative, left=1 / image), step)

    found, last = damped_newton(
        torch.from_numpy(logs.ravel()), trial, accuracy, lookahead=lookahead
    )
    if not last.error < max(FLOOR, accuracy) and len(knots) == len(budget.knots):
        raise NotApplicable("its iteration did not converge")
    return np.exp(found.numpy()).reshape(-1, len(knots)), last.details


def _integral(slopes: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Return values with these slopes. They run down from 0, as the bottom may be near −∞."""
    rises = np.diff(knots) * np.sqrt(slopes[:, 1:] * slopes[:, :-1])
    return np.pad(-rises[:, ::-1].cumsum(1)[:, ::-1], ((0, 0), (0, 1)))


def with_own_values(maximum: PowerMaximum, given: Tensor, accuracy: float) -> PowerMaximum:
    """Return the same choices at their own values. Those of a horizon's last period are `given`."""
    grid, slopes = maximum.grid, maximum.table[1]
    chains, after_last = Chains(grid), torch.zeros_like(given)
    if grid.has_periods:
        last = slice(-(len(given) // grid.nodes["t"]), None)
        after_last[last] = given[last]

    def trial(values: Tensor, _: object) -> Trial:
        revalued = maximum.with_values(values)
        image = torch.from_numpy(chains.expect(revalued.values().numpy())) + after_last
        size = maximum.spline.sizes(torch.stack([values.abs().maximum(image.abs()), slopes]))[0]
        solver = newton_solver(grid, lambda: revalued.values_derivative(layers=1), size)
        return Trial(image - values, solver, revalued, size)

    _, last_trial = damped_newton(maximum.table[0], trial, accuracy, linear=True)
    if not last_trial.error < max(FLOOR, accuracy):
        raise NotApplicable("the value of its policy did not converge")
    return last_trial.details
