"""A start for the endogenous grid method: the solution with power laws for the marginal rewards.

They are fitted at each point, and are exact under a power utility. Their iteration calls none of
the user's functions, so it is cheap, and it can begin on a few of the knots.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.interpolant import steps_below
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.endogenous.budget import Budget, Inverse
from faithful_sa.program.maximise.endogenous.maximum import NOT_INCREASING
from faithful_sa.solvers.algebra.gauss_seidel import Factored, Sites
from faithful_sa.solvers.exact.damped_newton import Trial, by_sweeps, damped_newton

COLD_LOOKAHEAD = 64.0  # the periods that a first step looks ahead, from a mere guess

_COARSEST = 24  # the fewest knots that a coarser grid keeps
_COARSENING = 11  # a coarser grid keeps one knot in this many
_FOR_A_START = 1e-3  # the accuracy on a coarser grid, whose own error is larger than that
_SPARE = 1e-12  # this share of the feasible range is always spent, to keep its logarithm finite


class PowerLaws(NamedTuple):
    """Tables by Markov state, shock and knot. Below, m is the logarithm of w's slope.

    A knot is chosen as s in the state x = least_state + exp(intercept + response · m). At a knot,
    v's slope times its chance is exp(height) · (high − s)^power, for s from `low` to `high`.
    """

    chain: np.ndarray | Factored
    knots: np.ndarray
    least_state: np.ndarray
    intercept: np.ndarray
    response: np.ndarray
    height: np.ndarray
    power: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def fitted(
        cls, budget: Budget, inverse: Inverse, s: Tensor, chain: np.ndarray | Factored
    ) -> "PowerLaws":
        """Fit them around these solutions of the first-order condition, and these savings."""
        low, high = budget.span
        high = high + _SPARE * (high - low)
        by_state, _, cross = budget.marginals(budget.points, budget.knots, s)
        power, response = -cross * (high - s) / by_state, 1 / inverse.elasticity
        height = (by_state * budget.chance).log() - power * (high - s).log()
        intercept = inverse.log_distance + (budget.discount.log() - inverse.log_cost) * response
        tables = (budget.least_state, intercept, response, height, power, low, high)
        shape = (len(chain), -1, len(budget.knots))
        arrays = (table.detach().expand(budget.shape).reshape(shape).numpy() for table in tables)
        return cls(chain, budget.knots.detach().numpy(), *arrays)

    def solved(self, accuracy: float, start: np.ndarray | None = None) -> np.ndarray:
        """Return m by Markov state and knot. With no `start`, it goes by way of coarser grids."""
        lookahead = math.inf
        if start is None and len(self.knots) > 2 * _COARSEST:
            start = self._from_coarser_grid()
        elif start is None:  # a tenth of what can be spent is spent
            slopes = np.exp(self.height + self.power * np.log((self.high - self.low) / 10))
            start, lookahead = np.log(self.chain @ slopes.sum(1)), COLD_LOOKAHEAD
        sites = Sites(np.arange(start.size).reshape(start.shape).T.copy(), self.chain)
        logs, _ = damped_newton(
            torch.from_numpy(start.ravel()),
            lambda logs, _: self._trial(logs, sites),
            accuracy,
            lookahead=lookahead,
        )
        return logs.numpy().reshape(start.shape)

    def _from_coarser_grid(self) -> np.ndarray:
        count = len(self.knots)
        kept = np.linspace(0, count - 1, max(count // _COARSENING, _COARSEST)).round().astype(int)
        coarse = PowerLaws(self.chain, *(table[..., kept] for table in self[1:]))
        lines = coarse.solved(_FOR_A_START)
        return np.stack([np.interp(self.knots, coarse.knots, line) for line in lines])

    @np.errstate(all="ignore")  # a step that overflows is taken back
    def _trial(self, flat: Tensor, sites: Sites) -> Trial:
        """Take one step of the endogenous grid method."""
        logs, knots = flat.numpy().reshape(len(self.chain), -1), self.knots
        states, shocks, count = self.intercept.shape
        distance = np.exp(self.intercept + self.response * logs[:, None])
        x = self.least_state + distance
        if not (x[..., 1:] > x[..., :-1]).all():
            raise NotApplicable(NOT_INCREASING)

        below = np.stack([steps_below(line, knots) for line in x.reshape(-1, count)])
        below = below.reshape(x.shape)
        place = below + np.arange(0, x.size, count).reshape(states, shocks, 1)
        left, first = x.take(place), knots.take(below)
        width, step = x.take(place + 1) - left, knots.take(below + 1) - first
        share = (knots - left) / width
        s = first + share * step
        spent = self.high - s.clip(self.low, self.high - _SPARE * (self.high - self.low))
        slopes = np.exp(self.height + self.power * np.log(spent))
        image = self.chain @ slopes.sum(1)

        def derivative() -> scipy.sparse.csr_array:
            """Each slope moves with the two endogenous points around its knot."""
            slope_by_x = slopes * self.power / spent * step / width * (s > self.low)
            x_by_log = distance * self.response
            column = below + np.arange(0, logs.size, count)[:, None, None]
            entries = np.empty((states, count, shocks, 2))
            columns = np.empty(entries.shape, int)
            for side, weight in enumerate((1 - share, share)):
                entry = slope_by_x * weight * x_by_log.take(place + side)
                entries[..., side] = entry.swapaxes(1, 2)
                columns[..., side] = (column + side).swapaxes(1, 2)
            starts = np.arange(0, entries.size + 1, 2 * shocks)
            shape = (logs.size, logs.size)
            return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)

        residual = torch.from_numpy((np.log(image) - logs).ravel())
        return Trial(residual, by_sweeps(sites, derivative, left=1 / image.ravel()))
