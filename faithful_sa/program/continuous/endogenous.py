"""The endogenous grid method (Carroll, 2006), derived from the declaration by autograd.

Let r(x, s) be the reward in the state x, if the choice leads to the next state s. For each s on the
grid, the first-order condition −∂r/∂s = β w′(s) is solved for x. The policy is then linear between
those points, and v′(x) = ∂r/∂x by the envelope theorem. The condition is solved by Newton's method
in logarithms, of itself and of x's distance from the least x that can reach s. Under a power
utility that takes one step.
"""

import math
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuous.action_values import IntervalProblem
from faithful_sa.program.continuous.interpolant import Interpolant, steps_below
from faithful_sa.program.continuous.searched import BestChoices
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.model.lottery import Lottery, summed
from faithful_sa.program.model.points import Points, ravelled, size, unravelled
from faithful_sa.solvers.derivatives.products import pull

_STEPS = 30  # of Newton's method, for one inversion
_SOLVED = 1e-7  # a step this short leaves an error at the level of rounding
_CHECKED = 16  # points of each interval, against which a choice is checked
_LOOKED_AT = 64  # knots at which it is, if w is concave
_NEARBY = 3  # steps of the grid, within which another choice may seem better through interpolation


class Unsuited(ArithmeticError):
    """Why the method does not apply, in words that follow "since"."""


def objection(problem: IntervalProblem) -> str | None:
    """What the declaration alone shows."""
    model, period = problem.model, problem.period
    if model.preferences is not None:
        return "the preferences are recursive"
    if len(model.intervals) > 1 or model.choices:
        return "there are several choices"
    if len(problem.sloped) != 1 or len(model.transitions) > 1:
        return (
            "the choice moves no state"
            if not problem.sloped
            else "several states have a transition"
        )
    (state,), (choice,) = problem.sloped, model.intervals
    if noise := problem.D.split.whole.noise:
        return f"what follows the choice depends on the noise {noise[0]}"
    if problem.grid.drawn or any(state in f.names for f in model.chances.values()):
        return "a shock is continuous, or its weights move"
    if period.discount.names & {state, choice}:
        return f"the discount depends on {state} or {choice}"
    return None


class Budget:
    """What no w enters. A table has a column for each knot, and the other axes in its rows."""

    def __init__(self, problem: IntervalProblem) -> None:
        self.problem, grid = problem, problem.grid
        (self.state,), (self.choice,) = problem.sloped, problem.model.intervals
        self.knots = problem.knots[self.state]
        self.others = {name: n for name, n in grid.axes.items() if name != self.state}
        index = unravelled(torch.arange(size(self.others))[:, None], self.others)
        self.shape = (size(self.others), len(self.knots))
        self.points = grid.points(index | {self.state: torch.arange(len(self.knots))}, self.shape)
        self.nodes = ravelled(self.points.index, grid.nodes).expand(self.shape)
        self._rule = problem.period.rules[self.state].function
        self._unit = (self.knots[-1] - self.knots[0]).detach()
        self._look_up()
        with torch.no_grad():
            self._require_shape()
            self.poorest = self._poorest()

    def again(self) -> "Budget":
        """With gradients of its own, if autograd records."""
        (other := copy(self))._look_up()  # noqa: SLF001
        return other

    def _look_up(self) -> None:
        self.points = self.points.with_known({})
        self.discount = self.problem.period.discount.factor(self.points)
        self.chance = self.problem.grid.chance(self.points)
        self.states = self.at(self.points, self.knots)
        self.span = self.reach(self.states)

    def at(self, points: Points, x: Tensor) -> Points:
        return points.plus({}, {self.state: x})

    def reach(self, states: Points) -> tuple[Tensor, Tensor]:
        """The least and the greatest next state."""
        one, other = (
            self._next(states, end) for end in self.problem.period.ends_of(self.choice, states)
        )
        return one.minimum(other), one.maximum(other)

    def leading(self, states: Points, s: Tensor) -> Points:
        """With the choice that leads to s."""
        if list(self._rule.arguments) != [self.choice] or not self._is_next_state:
            at_0, at_1 = self._next(states, 0 * self._unit), self._next(states, self._unit)
            s = (s - at_0) / (at_1 - at_0) * self._unit
        return states.plus({}, {self.choice: s})

    def marginals(self, points: Points, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """∂r/∂x and ∂r/∂s, which have their gradients if autograd records, and ∂²r/∂x∂s."""
        tracked = torch.is_grad_enabled()
        with torch.enable_grad():
            x, s = (
                y.clone() if tracked and y.requires_grad else y.detach().requires_grad_()
                for y in torch.broadcast_tensors(x, s)
            )
            try:
                reward = self.problem.period.reward(self.leading(self.at(points, x), s)).expand(
                    x.shape
                )
                by_x, by_s = torch.autograd.grad(reward.sum(), (x, s), create_graph=True)
            except (RuntimeError, ValueError):
                raise Unsuited(
                    "autograd finds no slope of the reward in the state and the choice"
                ) from None
            cross = pull(by_s.sum(), x)
        return (by_x, by_s, cross) if tracked else (by_x.detach(), by_s.detach(), cross)

    def inverse_near(self, depth: Tensor) -> "Inverse":
        distance = depth.exp()
        _, by_s, cross = self.marginals(self.points, self.poorest + distance, self.knots)
        elasticity = cross / by_s * distance
        if not torch.maximum(by_s, elasticity).max() < 0:
            raise Unsuited("the marginal reward is not positive and falling at all that it tries")
        return Inverse(depth, (-by_s).log(), elasticity)

    def first_inverse(self) -> "Inverse":
        low, high = self.span
        return self.inverse_near(((high - low) / 5).log().expand(self.shape))

    def by_node(self, x: Tensor) -> Tensor:
        """The mean of a table over the shocks."""
        total = x.new_zeros(size(self.problem.grid.nodes))
        return total.index_add(0, self.nodes.reshape(-1), (x * self.chance).reshape(-1))

    def by_cell(self, x: Tensor) -> Tensor:
        """A table as a column, in the order of v's entries."""
        shaped = x.expand(self.shape).reshape(*self.others.values(), -1)
        return shaped.movedim(-1, list(self.problem.grid.axes).index(self.state)).reshape(-1, 1)

    @cached_property
    def _is_next_state(self) -> bool:
        return self._next(self.points, self.knots).equal(self.knots)

    def _next(self, states: Points, choice: Tensor) -> Tensor:
        return self._rule(states.plus({}, {self.choice: choice}))

    def _require_shape(self) -> None:
        states, (low, high), slack = self.states, self.span, 1e-9 * self._unit
        if not ((low - low.expand(self.shape)[:, :1]).abs() <= slack).all():
            raise Unsuited(f"the least next {self.state} moves with {self.state}")
        if not (high.expand(self.shape).diff() > 0).all():
            raise Unsuited(f"the greatest next {self.state} does not rise with {self.state}")
        s = torch.lerp(low, high, 0.3)
        if not ((self._rule(self.leading(states, s)) - s).abs() <= slack).all():
            raise Unsuited(f"the next {self.state} is not linear in {self.choice}")

    def _poorest(self) -> Tensor:
        """The x from which each knot can just be reached, by the secant method."""
        x = self.knots.detach().expand(self.shape)
        before = x + (x[:, -1:] - x[:, :1]) / 100

        def gap(x: Tensor) -> Tensor:
            ends = self.problem.period.ends_of(self.choice, states := self.at(self.points, x))
            return self._next(states, ends[rising]) - self.knots

        ends = self.problem.period.ends_of(self.choice, states := self.at(self.points, x))
        rising = int(
            (self._next(states, ends[1]) >= self._next(states, ends[0])).double().mean() > 0.5
        )
        old, new = gap(before), gap(x)
        for _ in range(2 * _STEPS):
            if (
                done := new.abs() <= 1e-13 * (self.knots.abs() + self.knots.diff().min() + x.abs())
            ).all():
                return x
            step = (new * (x - before) / (old - new)).where(~done, 0)
            for _ in range(_STEPS):  # a power of x has no value below 0
                if not (lost := (tried := gap(x + step)).isnan()).any():
                    break
                step = step.where(~lost, step / 2)
            before, old, x, new = x, new, x + step, tried
        raise Unsuited(
            f"some points of the grid of {self.state} can be reached from anywhere, or from nowhere"
        )


class Inverse(NamedTuple):
    """For each knot as s: a state x, and the marginal cost of s there, which is to be β w′(s)."""

    depth: Tensor  # the logarithm of x's distance from the poorest
    log_worth: Tensor  # that of −∂r/∂s
    elasticity: Tensor  # the slope of the second in the first


class _Between(NamedTuple):
    """Where states lie on the endogenous grid."""

    s: Tensor
    place: Tensor  # of the point below, in the flat table
    share: Tensor  # of the one above
    rate: Tensor  # ∂s/∂x, which is 0 at the lower limit


class Endogenous:
    """A `Maximum`. Newton's method starts from an inverse that is `near`."""

    def __init__(self, budget: Budget, w: Tensor, near: Inverse | None = None) -> None:
        self.problem, self.budget, self._w = budget.problem, budget, w.double().reshape(2, -1)
        worth = budget.discount * self._w[1].take(budget.nodes)
        if not worth.min() > 0:
            raise Unsuited(f"more {budget.state} is not always worth something")
        log_worth = worth.log()
        with torch.no_grad():
            self.inverse = self._inverted(log_worth.detach(), near or budget.first_inverse())
        distance = self.inverse.depth.exp()
        self.x = budget.poorest + distance
        self._pace = distance / self.inverse.elasticity  # ∂x/∂log w′
        if torch.is_grad_enabled():
            gap = (-budget.marginals(budget.points, self.x, budget.knots)[1]).log() - log_worth
            self.x = self.x - self._pace * (gap - gap.detach())
        if not (self.x.diff() > 0).all():
            raise Unsuited("the first-order condition has several solutions")

    @cached_property
    def w(self) -> Interpolant:
        return self.problem.interpolant(self._w)

    def again(self, w: Tensor) -> "Endogenous":
        return Endogenous(self.budget.again(), w, self.inverse)

    def with_values(self, values: Tensor) -> "Endogenous":
        """The choices depend on w's slopes alone."""
        self._envelope, self._reward  # noqa: B018  # so that all copies share them
        vars(other := copy(self))["_w"] = torch.stack([values, self._w[1]])
        for name in ("w", "_q"):
            vars(other).pop(name, None)
        return other

    def at(self, rows: Points) -> BestChoices:
        between = self._between(rows)
        chosen = self.budget.leading(rows, between.s)
        low, high = self.problem.period.ends_of(self.budget.choice, rows)
        level = chosen[self.budget.choice].clamp(
            low, high.maximum(low)
        )  # which only undoes rounding
        q = self.problem.q(rows.plus({}, {self.budget.choice: level}), self.w).nan_to_num(
            -math.inf, math.inf, -math.inf
        )
        return BestChoices(
            {self.budget.choice: level[..., None]},
            q[..., None],
            (between.rate > 0)[..., None, None],
        )

    def on_grid(self) -> BestChoices:
        budget, cells = self.budget, self.problem.grid.cells
        if not self.problem.moved:
            low, high = self.problem.period.ends_of(budget.choice, budget.states)
            level = self._chosen[budget.choice].clamp(low, high.maximum(low))
            level, q, free = map(budget.by_cell, (level, self._q, self._knots.rate > 0))
            return BestChoices({budget.choice: level}, q, free[..., None])
        return self.at(
            self.problem.grid.points(unravelled(torch.arange(size(cells)), cells), (size(cells),))
        )

    def layers(self, rows: Points) -> Tensor:
        slope = self.budget.marginals(rows, rows[self.budget.state], self._between(rows).s)[0]
        return torch.stack([self.at(rows).q[:, 0], slope])

    def slopes(self) -> Tensor:
        return self.budget.by_node(self._envelope[0])

    def values(self) -> Tensor:
        return self.budget.by_node(self._q)

    def choices(self) -> Tensor:
        """The next state, at each knot."""
        return self._knots.s

    def means(self) -> Tensor:
        return torch.stack([self.values(), self.slopes()])

    @torch.no_grad()
    def slope_matrix(self) -> scipy.sparse.csr_array:
        """The derivative of `slopes` in w's slopes."""
        budget, (_, place, share, rate) = self.budget, self._knots
        pace, nodes = self._pace / self._w[1][budget.nodes], budget.nodes.contiguous()
        sides = torch.stack([place, place + 1])
        lottery = Lottery(nodes.take(sides), torch.stack([1 - share, share]) * pace.take(sides))
        return lottery.matrix(
            nodes, -self._envelope[2] * rate * budget.chance, (self._w.shape[1],) * 2
        )

    @torch.no_grad()
    def value_matrix(self, layers: int = 2) -> scipy.sparse.csr_array:
        """The derivative of `values` in w, or in its first layer."""
        budget, nodes = self.budget, self._w.shape[1]
        tables = (budget.nodes, self._knots.s, budget.discount * budget.chance)
        pieces = (x.expand(budget.shape).split(max(PIECE // budget.shape[1], 1)) for x in tables)
        return summed(
            self.w.derivative(rows[:, :1], [s], in_slopes=layers > 1).matrix(
                rows, share, (nodes, layers * nodes)
            )
            for rows, s, share in zip(*pieces, strict=True)
        )

    def matrix(self) -> scipy.sparse.csr_array:
        slopes = self.slope_matrix()
        lower = scipy.sparse.hstack([scipy.sparse.csr_array(slopes.shape), slopes])
        return scipy.sparse.vstack([self.value_matrix(), lower], format="csr")

    @torch.no_grad()
    def require_best(self) -> None:
        """Raise if a look over whole intervals finds a better choice than this method did.

        Where w is concave, a better one can only come from the reward, and some knots will show it.
        """
        problem, budget, (lines, count) = self.problem, self.budget, self.budget.shape
        feasible, own = problem.period.feasible(self._chosen), self._q
        if (bad := ~own.isfinite() if feasible is None else ~(own.isfinite() & feasible)).any():
            raise Unsuited(f"its choice is not feasible at {self._chosen.first(bad).described()}")
        looked = min(count, _LOOKED_AT) if self._is_concave() else count
        knots = torch.linspace(0, count - 1, looked, dtype=torch.float64).round().long()
        cube = torch.linspace(0, 1, _CHECKED + 1, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
        for places in (
            (torch.arange(lines)[:, None] * count + knots).view(-1).split(PIECE // _CHECKED)
        ):
            index = unravelled(places, budget.others | {budget.state: count})
            rows = problem.on_knots(problem.grid.points(index, (len(places),)))
            s, own = (x.expand(budget.shape).take(places) for x in (self._knots.s, self._q))
            q = problem.objective(rows, self.w).values(cube[:, None, None].expand(-1, len(rows), 1))
            if not (better := q.amax(0) > own + 1e-9 * own.abs()).any():
                continue
            some, place = rows.take(better), q[:, better].argmax(0)
            other = problem.period.rules[budget.state].function(
                problem.choosing(some, cube[place, None])[0]
            )
            steps = (torch.searchsorted(budget.knots, x.contiguous()) for x in (other, s[better]))
            if (far := torch.sub(*steps).abs() > _NEARBY).any():
                raise Unsuited(f"a search found a better choice at {some.first(far).described()}")

    def _is_concave(self) -> bool:
        """Whether w's rise over each step lies between its slopes nearby, as with no jump."""
        values, slopes = (x.take(self.budget.nodes) for x in self._w)
        knots, last = self.budget.knots, len(self.budget.knots) - 1
        rise, steps = values.diff(), torch.arange(last)
        before, after = (steps - _NEARBY).clamp(min=0), (steps + 1 + _NEARBY).clamp(max=last)
        slack, length = 1e-9 * values[:, 1:].abs(), knots.diff()
        return bool(
            (rise <= 1.01 * slopes[:, before] * length + slack).all()
            and (rise >= 0.99 * slopes[:, after] * length - slack).all()
        )

    def _inverted(self, log_worth: Tensor, near: Inverse) -> Inverse:
        for _ in range(_STEPS):
            step = (log_worth - near.log_worth) / near.elasticity
            if step.abs().max() < _SOLVED:
                return Inverse(near.depth + step, log_worth, near.elasticity)
            near = self.budget.inverse_near(near.depth + step.clamp(-5, 5))
        raise Unsuited("the first-order condition has no solution at some points")

    def _between(self, rows: Points) -> _Between:
        budget, x, count = self.budget, rows[self.budget.state], self.x.shape[1]
        line = ravelled(rows.index, budget.others).expand(rows.shape)
        lines, here = self.x.detach(), x.detach().expand(rows.shape)
        if rows is budget.states:
            below = torch.from_numpy(np.stack([*map(steps_below, lines.numpy(), here.numpy())]))
        else:  # all lines are searched at once, laid end to end
            inner = lines[:, 1:-1]
            least, most = inner.min() - 1, inner.max() + 1
            offset = 2 * (most - least)
            laid = inner + offset * torch.arange(len(inner))[:, None]
            below = torch.searchsorted(laid.view(-1), here.clamp(least, most) + offset * line)
            below -= line * (count - 2)
        place = line * count + below
        left, step = self.x.take(place), budget.knots.diff().take(below)
        width = self.x.take(place + 1) - left
        share = (x - left) / width
        s = budget.knots.take(below) + share * step
        low, high = budget.span if rows is budget.states else budget.reach(rows)
        return _Between(
            s.clamp(low, high.maximum(low)), place, share, (step / width).where(s > low, 0)
        )

    @cached_property
    def _knots(self) -> _Between:
        return self._between(self.budget.states)

    @cached_property
    def _envelope(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.budget.marginals(self.budget.points, self.budget.knots, self._knots.s)

    @cached_property
    def _chosen(self) -> Points:
        return self.budget.leading(self.budget.states, self._knots.s)

    @cached_property
    def _reward(self) -> Tensor:
        return self.problem.period.reward(self._chosen)

    @cached_property
    def _q(self) -> Tensor:
        return self._reward + self.budget.discount * self.w(self._first, [self._knots.s])

    @property
    def _first(self) -> Tensor:
        return self.budget.nodes[:, :1]
