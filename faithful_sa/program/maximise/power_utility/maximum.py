"""A saver's choices at one w. They depend on w's slopes alone."""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from faithful_sa.program.continuation.base import Options
from faithful_sa.program.continuation.interpolant import Interpolant
from faithful_sa.program.continuation.spline import SplineReading
from faithful_sa.program.grid.grid import Piece
from faithful_sa.program.maximise.base import BestChoices, Maximum, NotApplicable
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.maximise.power_utility.budget import Budget, require_power_law
from faithful_sa.program.maximise.power_utility.euler import EulerStep, Located
from faithful_sa.program.maximise.search.maximiser import Search
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.points import Points, ravelled, size
from faithful_sa.solvers.derivatives.products import pull

_NEARBY = 3  # steps of the grid, whose slopes bound the rise of w over a step
_SLOPE_MARGIN, _ROUNDING = 0.01, 1e-9  # shares of the rise and of w, by which it may pass them


class PowerMaximum(ContinuousMaximum):
    """The choices of an `EulerStep`, with their values and their gradients.

    Attributes:
        table: w, as a row of values and a row of slopes.
    """

    def __init__(self, budget: Budget, w: Tensor, step: EulerStep | None = None) -> None:
        super().__init__(budget.spline)
        self.budget, self.table = budget, w.double().reshape(2, -1)
        slopes = self.table[1].detach().numpy()[budget.nodes]
        self.step = step or EulerStep(budget.terms, budget.knots, slopes)

    @cached_property
    def w(self) -> Interpolant:
        return self.spline.prepare(self.table)

    def with_values(self, values: Tensor) -> Self:
        """Return the same choices, at a w that has these values and the same slopes."""
        _ = self._options  # computed now, so that all copies share them
        other = copy(self)
        other.table = torch.stack([values, self.table[1]])
        for name in ("w", "_q", "best"):
            vars(other).pop(name, None)
        return other

    def require_best(self) -> None:
        """Raise `NotApplicable` unless the terms hold at the choices, and w has no jump."""
        step, states, s = self.step, self._states, self.step.at_knots.s
        self.budget.allowed_level(states, torch.from_numpy(s))
        reward = self._options.reward.expand(states.shape).numpy()
        require_power_law(step.terms, step.terms.cash(step.knots), s, reward)
        self._require_no_jump()

    def at_best(self, piece: Piece, states: Points) -> Points:
        """This needs no values, unlike `best`."""
        level = self.budget.by_cell(self._chosen_on_grid[self.budget.choice])[piece]
        return states.plus({}, {self.budget.choice: level})

    def values(self) -> Tensor:
        """Return v's mean over the shocks, at each node."""
        return self._by_node(self._q)

    def layers(self, by_node: bool) -> Tensor:
        slopes = torch.from_numpy(self.step.slopes)
        if self._tracks:
            slopes = self._envelope(self._states, self._savings, self.step.at_knots)
        arranged = self._by_node if by_node else lambda x: self.budget.by_cell(x).reshape(-1)
        return torch.stack([arranged(self._q), arranged(slopes)])

    def layers_at(self, rows: Points) -> Tensor:
        located = self._located(rows)
        slope = self._envelope(rows, self._saving(rows, located), located)
        return torch.stack([self._at(rows).value, slope])

    def derivative(self, by_node: bool) -> scipy.sparse.csr_array:
        assert by_node, "only recursive preferences need the cells, and they never get this method"
        slopes = self._in_w(self.step.slopes_derivative())[self.budget.nodes.ravel().argsort()]
        return scipy.sparse.vstack([self.values_derivative(), slopes], format="csr")

    @torch.no_grad()
    def values_derivative(self, layers: int = 2) -> scipy.sparse.csr_array:
        """Return the derivative of `values` in w, or in its first layer alone."""
        ahead, nodes = self._options.ahead, self.table.shape[1]
        assert isinstance(ahead, SplineReading)
        place, slope = self.w.derivative(ahead.first, ahead.positions, in_slopes=layers > 1)
        assert slope is not None
        assert ahead.weight is not None
        parts = torch.broadcast_tensors(place, slope * ahead.weight)
        lottery = Lottery(*(x.flatten(0, -3) for x in parts))
        chance = torch.tensor(self.step.terms.chance)
        return lottery.matrix(self._nodes, chance, (nodes, layers * nodes))

    @torch.no_grad()
    def choice_derivative(self) -> list[scipy.sparse.csr_array]:
        budget, states = self.budget, self._states_on_grid
        zero = torch.zeros(budget.shape, dtype=torch.float64)
        by_saving = budget.level(states, zero + 1) - budget.level(states, zero)
        matrix = self.step.savings_derivative(self._located_on_grid, by_saving.numpy())
        rows = budget.by_cell(torch.arange(math.prod(budget.shape)).view(budget.shape))
        return [self._in_w(matrix)[rows.reshape(-1).numpy()]]

    @np.errstate(all="ignore")
    def coarseness(self) -> tuple[float, float]:
        """Spending is linear between the endogenous points, so its error follows from its bends."""
        step = self.step
        points, spent, cash = step.points, step.spent, step.terms.cash(step.knots)
        bend = abs(np.diff(np.diff(spent) / np.diff(points)))
        error = bend * np.diff(points)[:, :-1] / 4 / (spent[:, :-2] + spent[:, 1:-1])
        error *= (points[:, 1:-1] > cash[:, 1:2]) & (points[:, :-2] < cash[:, -1:])
        return float(error.max()), float(step.knots[error.max(0).argmax()])

    def _at(self, rows: Points) -> BestChoices:
        if self._is_between_lines(rows):
            return self._by_search.at(rows)
        located = self._located(rows)
        chosen = self._chosen(rows, self._saving(rows, located))
        return self._best(chosen, self.spline.options(chosen).values(self.w), located)

    def _decide(self, rows: Points) -> BestChoices:
        """There is one combination of listed choices, so the reward can stand in for its value."""
        if self._is_between_lines(rows):
            return self._by_search.at(rows)
        located, period = self._located(rows), self.spline.period
        chosen = self._chosen(rows, self._saving(rows, located))
        with torch.no_grad():
            plain = chosen.with_known({})
            reward, feasible = period.reward(plain), period.feasible(plain)
            reward = reward if feasible is None else reward.where(feasible, -math.inf)
        return self._best(chosen, reward, located)

    def _on_grid(self) -> BestChoices:
        chosen = self._chosen_on_grid
        q = self.spline.options(chosen).values(self.w) if self.spline.moved else self._q
        return self._best(chosen, q, self._located_on_grid, self.budget.by_cell)

    def _again(self, w: Tensor) -> Self:
        return type(self)(self.budget, w, self.step)

    @property
    def _tracks(self) -> bool:
        return self.records and torch.is_grad_enabled()

    @cached_property
    def _states(self) -> Points:
        with torch.set_grad_enabled(self.records):
            return self.budget.states(self.spline.knots[self.budget.state])

    @cached_property
    def _savings(self) -> Tensor:
        """s at each knot."""
        with torch.set_grad_enabled(self.records):
            return self._saving(self._states, self.step.at_knots)

    @cached_property
    def _chosen_at_knots(self) -> Points:
        with torch.set_grad_enabled(self.records):
            return self._chosen(self._states, self._savings)

    @cached_property
    def _chosen_on_grid(self) -> Points:
        if not self.spline.moved:
            return self._chosen_at_knots
        with torch.set_grad_enabled(self.records):
            states = self._states_on_grid
            return self._chosen(states, self._saving(states, self._located_on_grid))

    @cached_property
    def _options(self) -> Options:
        with torch.set_grad_enabled(self.records):
            return self.spline.options(self._chosen_at_knots)

    @cached_property
    def _q(self) -> Tensor:
        with torch.set_grad_enabled(self.records):
            return self._options.values(self.w)

    @cached_property
    def _nodes(self) -> Tensor:
        """The flat node of each entry of a table."""
        return ravelled(self._states.index, self.grid.nodes).expand(self.budget.shape)

    @property
    def _states_on_grid(self) -> Points:
        return self.budget.states(self.spline.model.values[self.budget.state])

    @property
    def _located_on_grid(self) -> Located:
        return self._located(self._states_on_grid) if self.spline.moved else self.step.at_knots

    @property
    def _by_search(self) -> Maximum:
        found = Search(self.spline).maximise(self.table.detach())
        return found.attached(self.table) if self.records else found

    def _is_between_lines(self, rows: Points) -> bool:
        """Return whether another state lies between its grid's points, where there are no terms."""
        values = self.spline.model.values
        own = [name for name in self.budget.others if name in rows.values]
        return any(
            rows[n].requires_grad or (rows[n] != values[n][rows.index[n]]).any() for n in own
        )

    def _located(self, rows: Points) -> Located:
        terms, line = self.step.terms, self.budget.line_of(rows)
        x = rows[self.budget.state].detach().numpy()
        return self.step.located(terms.intercept[line, 0] + terms.slope[line, 0] * x, line)

    def _saving(self, rows: Points, located: Located) -> Tensor:
        """Return s. It gets any gradients from the Euler equation, in the model's own functions.

        That equation says that the marginal cost equals the marginal value, whose power 1/e is
        linear between the knots. It holds even for a parameter that would bend the budget.
        """
        s, budget, step = torch.from_numpy(located.s), self.budget, self.step
        if not (torch.is_grad_enabled() and (self.records or rows.requires_grad)):
            return s
        is_free, line = torch.from_numpy(located.is_free), budget.line_of(rows)
        cost = budget.marginal_cost(rows, s.clone().requires_grad_())
        power = self._power[line, 0]
        ends = (self._marginal_value.take(torch.from_numpy(located.place + k)) for k in (0, 1))
        below, above = (x ** (1 / power) for x in ends)
        between = below.lerp(above, torch.from_numpy(located.share))
        gap = cost.where(is_free, 1) ** (1 / power) - between
        # Times this factor, the gap is in units of consumption.
        unit = step.terms.height[line, 0] ** (-1 / power.detach().numpy())
        moved = s + (gap - gap.detach()) * torch.from_numpy(unit * step.saving_rate(located))
        limit = budget.least_saved(rows)
        return moved.where(is_free, s + (limit - limit.detach()))

    @cached_property
    def _power(self) -> Tensor:
        with torch.set_grad_enabled(self.records):
            return self.budget.attached_power()

    @cached_property
    def _marginal_value(self) -> Tensor:
        """The step's `marginal_value`, with its gradients."""
        if not self.records:
            return torch.from_numpy(self.step.marginal_value)
        with torch.enable_grad():
            successor, discount = self.budget.ahead(self.budget.lines())
            slopes = self.table[1].take(torch.from_numpy(self.budget.nodes)[successor[..., 0]])
            return (discount * slopes).sum(0) + torch.from_numpy(self.step.is_last)

    def _envelope(self, rows: Points, s: Tensor, located: Located) -> Tensor:
        """Return v's slope, which is that of the reward at a fixed s."""
        budget, recording = self.budget, torch.is_grad_enabled()
        with torch.enable_grad():
            shift = torch.zeros(rows.shape, dtype=torch.float64, requires_grad=True)
            there = rows.plus({}, {budget.state: rows[budget.state] + shift})
            # The limit is the same at all x, but a change in a parameter may make it differ.
            is_bound = torch.from_numpy(~located.is_free)
            rise = (budget.least_saved(there) - budget.least_saved(rows)) * is_bound
            worth = self.step.marginal_value_at(located.s, budget.line_of(rows))
            total = budget.reward(there, s + rise) + torch.from_numpy(worth) * rise
            return pull(total.sum(), shift, graph=recording)

    def _chosen(self, rows: Points, s: Tensor) -> Points:
        """Return the rows with their choice, put back where rounding took it from its interval."""
        level = self.budget.level(rows, s)
        low, high = (end.detach() for end in self.spline.period.ends_of(self.budget.choice, rows))
        inside = level.detach().clamp(low, high.maximum(low))
        if level.requires_grad:
            inside = inside + (level - level.detach())
        return rows.plus({}, {self.budget.choice: inside})

    def _best(
        self,
        chosen: Points,
        q: Tensor,
        located: Located,
        arranged: Callable[[Tensor], Tensor] = lambda x: x,
    ) -> BestChoices:
        q, name = q.nan_to_num(-math.inf, math.inf, -math.inf), self.budget.choice
        parts = (q, chosen[name], torch.from_numpy(located.is_free))
        q, level, interior = (arranged(x.expand(chosen.shape))[..., None] for x in parts)
        index = torch.zeros(q.shape[:-1], dtype=torch.int64)
        return BestChoices(q[..., 0], index, q, {name: level}, interior[..., None])

    def _by_node(self, table: Tensor) -> Tensor:
        """Return the mean of a table over the shocks, at each flat node."""
        terms = (table * self.grid.chance(self._states)).reshape(-1)
        return table.new_zeros(size(self.grid.nodes)).index_add(0, self._nodes.reshape(-1), terms)

    def _in_w(self, matrix: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Turn a derivative in the table of w's slopes into one in the flat w."""
        nodes = self.budget.nodes.ravel()
        arrays = matrix.data, nodes[matrix.indices] + len(nodes), matrix.indptr
        return scipy.sparse.csr_array(arrays, (matrix.shape[0], 2 * len(nodes)))

    def _require_no_jump(self) -> None:
        """No slope shows a jump, so w's rise over each step must lie among its slopes nearby."""
        budget = self.budget
        values, slopes = (layer.take(torch.from_numpy(budget.nodes)) for layer in self.table)
        rise, length = values.diff(), torch.from_numpy(np.diff(budget.knots))
        slack = _ROUNDING * values[:, 1:].abs()
        steepest = max_pool1d(slopes, 2 * _NEARBY + 2, stride=1, padding=_NEARBY)
        flattest = -max_pool1d(-slopes, 2 * _NEARBY + 2, stride=1, padding=_NEARBY)
        too_high = rise > (1 + _SLOPE_MARGIN) * steepest * length + slack
        too_low = rise < (1 - _SLOPE_MARGIN) * flattest * length - slack
        if (jumps := too_high | too_low).any():
            place = budget.knots[int(jumps.any(0).byte().argmax())]
            raise NotApplicable(
                f"its values disagree with their slopes near {budget.state} = {place:.3g}, as at a "
                "jump"
            )
