"""The choices of the endogenous grid method at one w. They depend on w's slopes alone."""

import math
from collections.abc import Hashable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.interpolant import Interpolant, steps_below
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.maximise.base import BestChoices, NotApplicable
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.maximise.endogenous.budget import Budget, Inverse, Marginals
from faithful_sa.program.maximise.endogenous.noisy_budget import NoisyBudget
from faithful_sa.program.model.lottery import Lottery, summed
from faithful_sa.program.model.points import Points, ravelled, size

NOT_INCREASING = "the states that solve its first-order condition do not rise with what is saved"
_TABLE = (
    "table"  # in points, the index of the endogenous grid that a row reads, of several periods'
)


class _Located(NamedTuple):
    """Where some states lie on the endogenous grid, and what is saved there."""

    s: Tensor
    place: Tensor  # of the point below, in the flat table
    share: Tensor  # of the point above
    rate: Tensor  # ∂s/∂x, which is 0 at the lower limit


class EndogenousMaximum(ContinuousMaximum):
    """The first-order condition is inverted by Newton's method, from an inverse that is `near`.

    Attributes:
        table: w, as a row of values and a row of slopes.
        x: the endogenous grid: the state at which each of the budget's levels is chosen.
    """

    def __init__(self, budget: Budget, w: Tensor, near: Inverse | None = None) -> None:
        super().__init__(budget.spline)
        self.budget, self.table = budget, w.double().reshape(2, -1)
        marginal_value = budget.marginal_value(self.table[1])
        if not marginal_value.min() > 0:
            raise NotApplicable(_why_not_positive(budget, self.table[1]))
        log_value = marginal_value.log()
        with torch.no_grad():
            self.inverse = budget.inverted(log_value.detach(), near or budget.first_inverse())
        distance = self.inverse.log_distance.exp()
        self.x = budget.least_state + distance
        self._x_by_log_value = distance / self.inverse.elasticity
        if torch.is_grad_enabled():  # x gets its gradient by the implicit function theorem
            cost = -budget.marginals(budget.points, self.x, budget.levels).by_saving
            gap = cost.log() - log_value
            self.x = self.x - self._x_by_log_value * (gap - gap.detach())
        if not (self.x.diff() > 0).all():
            raise NotApplicable(NOT_INCREASING)

    @cached_property
    def w(self) -> Interpolant:
        return self.spline.prepare(self.table)

    @property
    def savings(self) -> Tensor:
        """s, at each knot."""
        return self._knots.s

    @cached_property
    def marginals(self) -> Marginals:
        """The reward's derivatives at each knot's choice."""
        return self.budget.marginals(self.budget.points, self.budget.knots, self.savings)

    @cached_property
    def chosen_at_knots(self) -> Points:
        return self.budget.saving(self.budget.states, self.savings)

    @cached_property
    def reward(self) -> Tensor:
        """The reward at each knot."""
        return self.spline.period.reward(self.chosen_at_knots)

    @cached_property
    def q(self) -> Tensor:
        """The value at each knot."""
        x, weight = self.budget.arrivals(self.savings)
        return self.reward + (weight * self.w(self.budget.nodes[:, :1], [x])).sum(0)

    def with_values(self, values: Tensor) -> Self:
        """Return the same choices, at a w that has these values and the same slopes."""
        _ = self.marginals, self.reward  # computed now, so that all copies share them
        other = copy(self)
        other.table = torch.stack([values, self.table[1]])
        for name in ("w", "q", "best"):
            vars(other).pop(name, None)
        return other

    def values(self) -> Tensor:
        """Return v's mean over the shocks, at each node."""
        return self.budget.by_node(self.q)

    def slopes(self) -> Tensor:
        """Return the same for v's slope."""
        return self.budget.by_node(self.marginals.by_state)

    def layers(self, by_node: bool) -> Tensor:
        assert by_node, "only additive preferences get this method, and they need only means"
        return torch.stack([self.values(), self.slopes()])

    def layers_at(self, rows: Points) -> Tensor:
        budget = self.budget
        slope = budget.marginals(rows, rows[budget.state], self._located(rows).s).by_state
        return torch.stack([self._at(rows).value, slope])

    def derivative(self, by_node: bool) -> scipy.sparse.csr_array:
        assert by_node
        slopes = self.slope_matrix()
        lower = scipy.sparse.hstack([scipy.sparse.csr_array(slopes.shape), slopes])
        return scipy.sparse.vstack([self.value_matrix(), lower], format="csr")

    @torch.no_grad()
    def slope_matrix(self) -> scipy.sparse.csr_array:
        """Return the derivative of `slopes` in w's slopes."""
        budget, (_, place, share, rate) = self.budget, self._knots
        sides, shape = torch.stack([place, place + 1]), (self.table.shape[1], place.numel())
        moves = Lottery(sides, torch.stack([1 - share, share]) * self._x_by_log_value.take(sides))
        by_value = moves.matrix(budget.nodes, -self.marginals.cross * rate * budget.chance, shape)
        return by_value @ budget.marginal_value_matrix(self.table[1])

    @torch.no_grad()
    def value_matrix(self, layers: int = 2) -> scipy.sparse.csr_array:
        """Return the derivative of `values` in w, or in its first layer alone."""
        budget, nodes = self.budget, self.table.shape[1]
        at_once = max(PIECE // budget.shape[1] // self.spline.cost, 1)

        def part(lines: slice) -> scipy.sparse.csr_array:
            x, weight = budget.arrivals(self.savings[lines], lines)
            lottery = self.w.derivative(budget.nodes[lines, :1], [x], in_slopes=layers > 1)
            chance = budget.chance.expand(budget.shape)[lines]
            shape = (nodes, layers * nodes)
            return lottery.mixed(weight).matrix(budget.nodes[lines], chance, shape)

        return summed(part(slice(k, k + at_once)) for k in range(0, budget.shape[0], at_once))

    def coarseness(self) -> tuple[float, float]:
        """Spending is linear between the endogenous points, so its error follows from its bends."""
        x, spent, knots = self.x, self.inverse.log_distance.exp(), self.budget.knots
        bend = (spent.diff() / x.diff()).diff().abs()
        error = bend * x.diff()[:, :-1] / 4 / (spent[:, :-2] + spent[:, 1:-1])
        error = error * ((x[:, 1:-1] > knots[1]) & (x[:, :-2] < knots[-1]))
        if not error.numel():
            return 0.0, 0.0
        return error.max().item(), knots[error.amax(0).argmax()].item()

    def likeness(self) -> Hashable:
        """Periods differ only in their endogenous grids, if they measure savings in one unit."""
        return self.budget._scale if isinstance(self.budget, NoisyBudget) else 1.0  # noqa: SLF001

    def decide_together(self, maxima: Sequence[Self], rows: Points, owner: Tensor) -> BestChoices:
        if len(maxima) == 1:
            return self.decide(rows)
        stacked = copy(self)
        stacked.x = torch.cat([maximum.x for maximum in maxima])
        return stacked.decide(rows.plus({_TABLE: owner}))

    def _decide(self, rows: Points) -> BestChoices:
        """There is one combination of listed choices, so the reward can stand in for its value."""
        located, period = self._located(rows), self.spline.period
        level = self._level(rows, self.budget.saving(rows, located.s)).expand(rows.shape)
        with torch.no_grad():
            chosen = rows.with_known({}).plus({}, {self.budget.choice: level})
            reward, feasible = period.reward(chosen), period.feasible(chosen)
            reward = reward if feasible is None else reward.where(feasible, -math.inf)
        reward = reward.expand(rows.shape)
        return self._best(level[..., None], reward[..., None], (located.rate > 0)[..., None])

    def _again(self, w: Tensor) -> Self:
        return type(self)(self.budget.again(), w, self.inverse)

    def _at(self, rows: Points) -> BestChoices:
        located = self._located(rows)
        level = self._level(rows, self.budget.saving(rows, located.s))
        q = self.spline.options(rows.plus({}, {self.budget.choice: level})).values(self.w)
        q = q.nan_to_num(-math.inf, math.inf, -math.inf)
        return self._best(level[..., None], q[..., None], (located.rate > 0)[..., None])

    def _on_grid(self) -> BestChoices:
        budget, cells = self.budget, self.grid.cells
        if self.spline.moved:  # the knots are not all on the grid
            return self._at(self.grid.rows(torch.arange(size(cells)), cells))
        level = self._level(budget.states, self.chosen_at_knots)
        return self._best(*map(budget.by_cell, (level, self.q, self._knots.rate > 0)))

    def _level(self, states: Points, chosen: Points) -> Tensor:
        """Return the choice, put back in its interval where rounding has taken it out."""
        low, high = self.spline.period.ends_of(self.budget.choice, states)
        return chosen[self.budget.choice].clamp(low, high.maximum(low))

    def _best(self, level: Tensor, q: Tensor, interior: Tensor) -> BestChoices:
        """Each has a last axis of length 1, for the only combination of listed choices."""
        index = torch.zeros(q.shape[:-1], dtype=torch.int64)
        return BestChoices(q[..., 0], index, q, {self.budget.choice: level}, interior[..., None])

    @cached_property
    def _knots(self) -> _Located:
        return self._located(self.budget.states)

    def _located(self, rows: Points) -> _Located:
        budget, x, count = self.budget, rows[self.budget.state], self.x.shape[1]
        line = ravelled(rows.index, budget.others).expand(rows.shape)
        if _TABLE in rows:
            line = line + rows.index[_TABLE] * budget.shape[0]
        at_knots = rows is budget.states
        below = self._steps_below(line, x.detach().expand(rows.shape), at_knots)
        place = line * count + below
        left, step = self.x.take(place), budget.levels.diff().take(below)
        width = self.x.take(place + 1) - left
        share = (x - left) / width
        s = budget.levels.take(below) + share * step
        low, high = budget.span if at_knots else budget.feasible_range(rows)
        rate = (step / width).where(s > low, 0)
        return _Located(s.clamp(low, high.maximum(low)), place, share, rate)

    def _steps_below(self, line: Tensor, x: Tensor, at_knots: bool) -> Tensor:
        """Return the step of its line's endogenous grid that each x lies in, or the nearest."""
        lines = self.x.detach()
        if at_knots:
            return torch.from_numpy(np.stack([*map(steps_below, lines.numpy(), x.numpy())]))
        # All lines are laid end to end, so that one binary search serves them.
        inner = lines[:, 1:-1]
        least, most = inner.min() - 1, inner.max() + 1
        offset = 2 * (most - least)
        laid = inner + offset * torch.arange(len(inner))[:, None]
        place = torch.searchsorted(laid.view(-1), x.clamp(least, most) + offset * line)
        return place - line * inner.shape[1]


def _why_not_positive(budget: Budget, slopes: Tensor) -> str:
    if not slopes.isfinite().all():
        return "its iteration led to a marginal value that is not finite"
    if slopes.min() > 0:
        return f"it cannot interpolate the marginal value where the next {budget.state} is lowest"
    return f"more {budget.state} is not always worth something"
