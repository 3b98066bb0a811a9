"""A household's budget, read from its declaration by autograd: all of its choice that no w enters.

The marginal cost of saving s in the state x is −∂r/∂s. It is inverted for x by Newton's method in
logarithms: of itself, and of x's distance from the least x that can afford s. Under a power utility
that takes one step.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.model.points import Points, ravelled, size, unravelled
from faithful_sa.solvers.derivatives.products import pull

LINEAR_TO = 1e-9  # of the grid's length: a budget that is linear to this is taken to be so

_NEWTON_STEPS, _SECANT_STEPS, _HALVINGS = 30, 60, 30  # far more than a smooth budget needs
_SOLVED = 1e-7  # a Newton step this short leaves an error at the level of rounding
_LONGEST_STEP = 5  # in the logarithm of the distance
_AFFORDED_TO = 1e-13  # the relative error in the least state that can afford a level
_TESTED_SHARE = 0.3  # the place within each feasible range at which linearity is first tested


class Inverse(NamedTuple):
    """For each level of s, a state x and the marginal cost of s there.

    Attributes:
        log_distance: the logarithm of x's distance from the least state that can afford s.
        log_cost: that of −∂r/∂s, which is to equal β w′(s).
        elasticity: the slope of the second in the first.
    """

    log_distance: Tensor
    log_cost: Tensor
    elasticity: Tensor


class Marginals(NamedTuple):
    """The derivatives of the reward r(x, s)."""

    by_state: Tensor
    by_saving: Tensor
    cross: Tensor


class Budget:
    """Its tables have a column for each knot, and a line for each value of the `others` axes.

    Attributes:
        levels: the values of s, one for each column, at which the first-order condition is solved.
        points, states: those of a table, on the grid and at the knots.
        nodes, chance: the flat node of each entry of a table, and the chance of its shocks.
        span: the least and the greatest s at each knot.
        least_state: the x that can just afford each level.
    """

    _DEPEND_ON_PARAMETERS: tuple[str, ...] = ("discount",)  # cached, and renewed by `again`

    def __init__(self, spline: Spline) -> None:
        self.spline, self.period, grid = spline, spline.period, spline.grid
        (self.state,), (self.choice,) = spline.sloped, spline.model.intervals
        self.knots = self.levels = spline.knots[self.state]
        self.others = {name: length for name, length in grid.axes.items() if name != self.state}
        self.shape = (size(self.others), len(self.knots))
        index = unravelled(torch.arange(size(self.others))[:, None], self.others)
        self.points = grid.points(index | {self.state: torch.arange(len(self.knots))}, self.shape)
        self.nodes = ravelled(self.points.index, grid.nodes).expand(self.shape)
        self._rule = self.period.rules[self.state].function
        self._length = (self.knots[-1] - self.knots[0]).detach()
        self._look_up()
        self._require_shape()
        self.least_state = self._least_state()

    def again(self) -> Self:
        """Return a copy whose numbers have gradients of their own, if autograd records."""
        other = copy(self)
        other._look_up()  # noqa: SLF001
        return other

    @cached_property
    def discount(self) -> Tensor:
        return self.period.discount.factor(self.points)

    def arrivals(self, s: Tensor, lines: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Return the next state and β times its chance, with a first axis for any noise."""
        return s[None], self.discount.expand(self.shape[0], 1)[None, lines]

    def marginal_value(self, slopes: Tensor) -> Tensor:
        """Return the discounted marginal value of s at the levels, from w's slopes."""
        return self.discount * slopes.take(self.nodes)

    def marginal_value_matrix(self, slopes: Tensor) -> scipy.sparse.csr_array:
        """Return the derivative of the logarithm of `marginal_value`."""
        nodes = self.nodes.numpy().ravel()
        entries = 1 / slopes.numpy()[nodes], nodes, np.arange(len(nodes) + 1)
        return scipy.sparse.csr_array(entries, (len(nodes), len(slopes)))

    def post_decision(self, chosen: Points) -> Tensor:
        """Return s at points that have their choice."""
        return self._rule(chosen)

    def at(self, points: Points, x: Tensor) -> Points:
        """Return the points with the state x."""
        return points.plus({}, {self.state: x})

    def feasible_range(self, states: Points) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest s."""
        one, other = (self._saved(states, end) for end in self.period.ends_of(self.choice, states))
        return one.minimum(other), one.maximum(other)

    def saving(self, states: Points, s: Tensor) -> Points:
        """Return the states with the choice that leads to s."""
        choice = s
        if list(self._rule.arguments) != [self.choice] or not self._chooses_next_state:
            at_0, at_1 = self._saved(states, 0 * self._length), self._saved(states, self._length)
            choice = (s - at_0) / (at_1 - at_0) * self._length
        return states.plus({}, {self.choice: choice})

    def require_linear(self, s: Tensor) -> None:
        """Raise `NotApplicable` unless the choice that `saving` gives at each knot leads to `s`."""
        reached = self.post_decision(self.saving(self.states, s))
        if not ((reached - s).abs() <= LINEAR_TO * self._length).all():
            raise NotApplicable(f"the next {self.state} is not linear in {self.choice}")

    def marginals(self, points: Points, x: Tensor, s: Tensor) -> Marginals:
        """Return the reward's derivatives. The first two have gradients, if autograd records."""
        tracked = torch.is_grad_enabled()
        with torch.enable_grad():
            x, s = (
                y.clone() if tracked and y.requires_grad else y.detach().requires_grad_()
                for y in torch.broadcast_tensors(x, s)
            )
            try:
                reward = self.period.reward(self.saving(self.at(points, x), s)).expand(x.shape)
                by_x, by_s = torch.autograd.grad(reward.sum(), (x, s), create_graph=True)
            except (RuntimeError, ValueError):
                raise NotApplicable(
                    "autograd finds no slope of the reward in the state and the choice"
                ) from None
            cross = pull(by_s.sum(), x)
        if tracked:
            return Marginals(by_x, by_s, cross)
        return Marginals(by_x.detach(), by_s.detach(), cross)

    def inverse_at(self, log_distance: Tensor) -> Inverse:
        """Return the marginal cost of each level, at the states this far above the least."""
        distance = log_distance.exp()
        _, by_s, cross = self.marginals(self.points, self.least_state + distance, self.levels)
        elasticity = cross / by_s * distance
        if not torch.maximum(by_s, elasticity).max() < 0:
            raise NotApplicable(_why_not_falling(by_s, elasticity))
        return Inverse(log_distance, (-by_s).log(), elasticity)

    def first_inverse(self) -> Inverse:
        """Return a start for `inverted`, in which a fifth of what can be spent is spent."""
        low, high = self.span
        return self.inverse_at(((high - low) / 5).log().expand(self.shape))

    def inverted(self, log_cost: Tensor, near: Inverse) -> Inverse:
        """Return the states at which each level has this marginal cost."""
        for _ in range(_NEWTON_STEPS):
            step = (log_cost - near.log_cost) / near.elasticity
            if step.abs().max() < _SOLVED:
                return Inverse(near.log_distance + step, log_cost, near.elasticity)
            near = self.inverse_at(near.log_distance + step.clamp(-_LONGEST_STEP, _LONGEST_STEP))
        raise NotApplicable("it found no solution of the first-order condition at some points")

    def by_node(self, table: Tensor) -> Tensor:
        """Return the mean of a table over the shocks."""
        total = table.new_zeros(size(self.spline.grid.nodes))
        return total.index_add(0, self.nodes.reshape(-1), (table * self.chance).reshape(-1))

    def by_cell(self, table: Tensor) -> Tensor:
        """Return a table as one column, in the order of v's entries."""
        shaped = table.expand(self.shape).reshape(*self.others.values(), -1)
        return shaped.movedim(-1, list(self.spline.grid.axes).index(self.state)).reshape(-1, 1)

    def _look_up(self) -> None:
        for name in self._DEPEND_ON_PARAMETERS:
            vars(self).pop(name, None)
        self.points = self.points.with_known({})
        self.chance = self.spline.grid.chance(self.points)
        self.states = self.at(self.points, self.knots)
        self.span = self.feasible_range(self.states)

    @cached_property
    def _chooses_next_state(self) -> bool:
        return self._saved(self.points, self.knots).equal(self.knots)

    def _saved(self, states: Points, choice: Tensor) -> Tensor:
        return self.post_decision(states.plus({}, {self.choice: choice}))

    def _require_shape(self) -> None:
        low, high = self.span
        if not ((low - low.expand(self.shape)[:, :1]).abs() <= LINEAR_TO * self._length).all():
            raise NotApplicable(f"the least next {self.state} moves with {self.state}")
        if not (high.expand(self.shape).diff() > 0).all():
            raise NotApplicable(f"the greatest next {self.state} does not rise with {self.state}")
        self.require_linear(torch.lerp(low, high, _TESTED_SHARE))
        self._require_a_future()

    def _require_a_future(self) -> None:
        """Where nothing follows, saving has no marginal value for the cost to equal."""
        weight = self.arrivals(self.levels)[1]
        if (last := (weight == 0).all(0)).any():
            names = [name for name in self.others if name in self.period.discount.names]
            where = f" at {self.points.first(last).described(names)}" if names else ""
            raise NotApplicable(f"the future has no weight{where}")

    def _least_state(self) -> Tensor:
        """Solve for the x at which the greatest s is each level, by the secant method."""
        x = self.knots.detach().expand(self.shape)
        states = self.at(self.points, x)
        at_low, at_high = (self._saved(states, y) for y in self.period.ends_of(self.choice, states))
        greatest = int((at_high >= at_low).double().mean() > 0.5)  # the end that saves the most

        def excess(x: Tensor) -> Tensor:
            states = self.at(self.points, x)
            end = self.period.ends_of(self.choice, states)[greatest]
            return self._saved(states, end) - self.levels

        before = x + (x[:, -1:] - x[:, :1]) / 100
        old, new = excess(before), excess(x)
        for _ in range(_SECANT_STEPS):
            size = self.knots.abs() + self.knots.diff().min() + x.abs()
            done = new.abs() <= _AFFORDED_TO * size
            if done.all():
                return x
            step = (new * (x - before) / (old - new)).where(~done, 0)
            for _ in range(_HALVINGS):  # a power of x has no value below 0
                tried = excess(x + step)
                if not tried.isnan().any():
                    break
                step = step.where(~tried.isnan(), step / 2)
            before, old, x, new = x, new, x + step, tried
        raise NotApplicable(
            f"some points of the grid of {self.state} can be reached from anywhere, or from nowhere"
        )


def _why_not_falling(by_saving: Tensor, elasticity: Tensor) -> str:
    if not (by_saving.isfinite() & (by_saving != 0)).all() or elasticity.isnan().any():
        return "its iteration led to a point where the marginal reward is 0 or not finite"
    return "the marginal reward is not positive and falling at all that it tries"
