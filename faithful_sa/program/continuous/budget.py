"""A household's budget, read from its declaration by autograd: all of its choice that no w enters.

Let r(x, s) be the reward in the state x, if the choice leads to the next state s. The marginal cost
of s, −∂r/∂s, is inverted for x by Newton's method in logarithms, of itself and of x's distance from
the least x that can reach s. Under a power utility that takes one step.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuous.action_values import IntervalProblem
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.points import Points, ravelled, size, unravelled
from faithful_sa.solvers.derivatives.products import pull

_STEPS = 30  # of Newton's method, for one inversion
_SOLVED = 1e-7  # a step this short leaves an error at the level of rounding


class Unsuited(ArithmeticError):
    """Why the method does not apply, in words that follow "since"."""


def objection(problem: IntervalProblem) -> str | None:
    """What the declaration alone shows."""
    model, period = problem.model, problem.period
    if not model.preferences.additive:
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
    if problem.grid.drawn or names_of(*model.chances.values()) & {state, choice}:
        return "a shock is continuous, or its weights move"
    if period.discount.names & {state, choice}:
        return f"the discount depends on {state} or {choice}"
    return None


class Budget:
    """A table has a column for each knot, and a line for each value of the other axes.

    Attributes:
        levels: the values of s, one for each column, at which the first-order condition is solved.
    """

    _LOOKED_UP: tuple[str, ...] = ("discount",)  # cached, with gradients that `again` renews

    def __init__(self, problem: IntervalProblem) -> None:
        self.problem, grid = problem, problem.grid
        (self.state,), (self.choice,) = problem.sloped, problem.model.intervals
        self.knots = self.levels = problem.knots[self.state]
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
        for name in self._LOOKED_UP:
            vars(self).pop(name, None)
        self.points = self.points.with_known({})
        self.chance = self.problem.grid.chance(self.points)
        self.states = self.at(self.points, self.knots)
        self.span = self.reach(self.states)

    def arrivals(self, s: Tensor, lines: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The next state, and β times its chance, with a first axis for the noise's outcomes."""
        return s[None], self.discount.expand(self.shape[0], 1)[None, lines]

    def worth(self, slopes: Tensor) -> Tensor:
        """The marginal value of s at the levels, from w's slopes."""
        return self.discount * slopes.take(self.nodes)

    def worth_matrix(self, slopes: Tensor) -> scipy.sparse.csr_array:
        """The derivative of its logarithm."""
        nodes = self.nodes.numpy().ravel()
        entries = 1 / slopes.numpy()[nodes], nodes, np.arange(len(nodes) + 1)
        return scipy.sparse.csr_array(entries, (len(nodes), len(slopes)))

    @cached_property
    def discount(self) -> Tensor:
        return self.problem.period.discount.factor(self.points)

    def post_decision(self, chosen: Points) -> Tensor:
        """s."""
        return self._rule(chosen)

    def at(self, points: Points, x: Tensor) -> Points:
        return points.plus({}, {self.state: x})

    def reach(self, states: Points) -> tuple[Tensor, Tensor]:
        """The least and the greatest s."""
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

    def require_linear(self, s: Tensor) -> None:
        """Raise `Unsuited` unless the choice that `leading` gives at each knot does lead to `s`."""
        reached = self.post_decision(self.leading(self.states, s))
        if not ((reached - s).abs() <= 1e-9 * self._unit).all():
            raise Unsuited(f"the next {self.state} is not linear in {self.choice}")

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
        _, by_s, cross = self.marginals(self.points, self.poorest + distance, self.levels)
        elasticity = cross / by_s * distance
        if not torch.maximum(by_s, elasticity).max() < 0:
            raise Unsuited("the marginal reward is not positive and falling at all that it tries")
        return Inverse(depth, (-by_s).log(), elasticity)

    def first_inverse(self) -> "Inverse":
        low, high = self.span
        return self.inverse_near(((high - low) / 5).log().expand(self.shape))

    def inverted(self, log_worth: Tensor, near: "Inverse") -> "Inverse":
        for _ in range(_STEPS):
            step = (log_worth - near.log_worth) / near.elasticity
            if step.abs().max() < _SOLVED:
                return Inverse(near.depth + step, log_worth, near.elasticity)
            near = self.inverse_near(near.depth + step.clamp(-5, 5))
        raise Unsuited("the first-order condition has no solution at some points")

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
        return self.post_decision(states.plus({}, {self.choice: choice}))

    def _require_shape(self) -> None:
        (low, high), slack = self.span, 1e-9 * self._unit
        if not ((low - low.expand(self.shape)[:, :1]).abs() <= slack).all():
            raise Unsuited(f"the least next {self.state} moves with {self.state}")
        if not (high.expand(self.shape).diff() > 0).all():
            raise Unsuited(f"the greatest next {self.state} does not rise with {self.state}")
        self.require_linear(torch.lerp(low, high, 0.3))

    def _poorest(self) -> Tensor:
        """The x from which each level can just be reached, by the secant method."""
        x = self.knots.detach().expand(self.shape)
        before = x + (x[:, -1:] - x[:, :1]) / 100

        def gap(x: Tensor) -> Tensor:
            ends = self.problem.period.ends_of(self.choice, states := self.at(self.points, x))
            return self._next(states, ends[rising]) - self.levels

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
    """For each level of s: a state x, and the marginal cost of s there, which is to be β w′(s)."""

    depth: Tensor  # the logarithm of x's distance from the poorest
    log_worth: Tensor  # that of −∂r/∂s
    elasticity: Tensor  # the slope of the second in the first
