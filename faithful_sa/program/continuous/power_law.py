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

from faithful_sa.program.continuous.budget import Budget, Inverse, Unsuited
from faithful_sa.program.continuous.damped import Round, settled
from faithful_sa.program.continuous.interpolant import steps_below
from faithful_sa.solvers.algebra.gauss_seidel import Factored, Sites

_COARSEST, _FINER = 24, 11  # knots, and the factor from one grid to the next
_FOR_A_START = 1e-3


class PowerLaws(NamedTuple):
    """Tables by Markov state, shock and knot, where `worth` is the logarithm of w's slope.

    A knot is chosen as s in the state x = poorest + exp(depth + per_worth · worth). At a knot, v's
    slope times its chance is exp(height) · (high − s)^power, for s from `low` to `high`.
    """

    chain: np.ndarray | Factored
    knots: np.ndarray
    poorest: np.ndarray
    depth: np.ndarray
    per_worth: np.ndarray
    height: np.ndarray
    power: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def fitted(
        cls, budget: Budget, inverse: Inverse, s: Tensor, chain: np.ndarray | Factored
    ) -> "PowerLaws":
        """Around these solutions of the first-order condition, and these choices at the knots."""
        low, high = budget.span
        high = high + 1e-12 * (high - low)
        by_x, _, cross = budget.marginals(budget.points, budget.knots, s)
        power, per_worth = -cross * (high - s) / by_x, 1 / inverse.elasticity
        height = (by_x * budget.chance).log() - power * (high - s).log()
        depth = inverse.depth + (budget.discount.log() - inverse.log_worth) * per_worth
        tables = (budget.poorest, depth, per_worth, height, power, low, high)
        shape = (len(chain), -1, len(budget.knots))
        return cls(
            chain,
            budget.knots.detach().numpy(),
            *(x.detach().expand(budget.shape).reshape(shape).numpy() for x in tables),
        )

    def solved(self, accuracy: float, start: np.ndarray | None = None) -> np.ndarray:
        """`worth` by Markov state and knot. With no `start`, it goes by way of coarser grids."""
        chain, count, reach = self.chain, len(self.knots), math.inf
        if start is None and count > 2 * _COARSEST:
            kept = np.linspace(0, count - 1, max(count // _FINER, _COARSEST)).round().astype(int)
            coarse = PowerLaws(chain, *(x[..., kept] for x in self[1:]))
            rows = coarse.solved(_FOR_A_START)
            start = np.stack([np.interp(self.knots, coarse.knots, row) for row in rows])
        elif start is None:  # a tenth of what can be spent is spent
            slopes = np.exp(self.height + self.power * np.log((self.high - self.low) / 10))
            start, reach = np.log(chain @ slopes.sum(1)), 64.0
        sites = Sites(np.arange(start.size).reshape(start.shape).T.copy(), chain)
        worth, _ = settled(
            torch.from_numpy(start.ravel()),
            self._round,
            sites,
            accuracy,
            reach=reach,
        )
        return worth.numpy().reshape(start.shape)

    @np.errstate(all="ignore")  # a step that overflows is taken back
    def _round(self, flat: Tensor, _: None) -> Round:
        worth = flat.numpy().reshape(len(self.chain), -1)
        (states, shocks, count), knots = self.depth.shape, self.knots
        distance = np.exp(self.depth + self.per_worth * worth[:, None])
        x = self.poorest + distance
        if not (x[..., 1:] > x[..., :-1]).all():
            raise Unsuited("the first-order condition has several solutions")
        below = np.stack([steps_below(line, knots) for line in x.reshape(-1, count)]).reshape(
            x.shape
        )
        place = below + np.arange(0, x.size, count).reshape(states, shocks, 1)
        left, first = x.take(place), knots.take(below)
        width, step = x.take(place + 1) - left, knots.take(below + 1) - first
        share = (knots - left) / width
        s = first + share * step
        room = self.high - s.clip(self.low, self.high - 1e-12 * (self.high - self.low))
        slopes = np.exp(self.height + self.power * np.log(room))
        image = self.chain @ slopes.sum(1)

        def M() -> scipy.sparse.csr_array:
            pull, pace = (
                slopes * self.power / room * step / width * (s > self.low),
                distance * self.per_worth,
            )
            entries, columns = (
                np.empty((states, count, shocks, 2)),
                np.empty((states, count, shocks, 2), int),
            )
            column = below + np.arange(0, worth.size, count)[:, None, None]
            for side, weight in enumerate((1 - share, share)):
                entries[..., side] = (pull * weight * pace.take(place + side)).swapaxes(1, 2)
                columns[..., side] = (column + side).swapaxes(1, 2)
            starts = np.arange(0, entries.size + 1, 2 * shocks)
            return scipy.sparse.csr_array(
                (entries.ravel(), columns.ravel(), starts), (worth.size,) * 2
            )

        return Round(torch.from_numpy((np.log(image) - worth).ravel()), M, left=1 / image.ravel())
