"""Reads a saver's `Terms` from its declaration, and checks that they describe it.

Three points of each line give the terms, by autograd. The reward's levels are then compared with
them at many more, since no slope shows a fee or a bonus.
"""

import math
from copy import copy
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.continuation.spline import Spline, SplineReading
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.power_utility.euler import Terms
from faithful_sa.program.model.points import Points, ravelled, size, unravelled
from faithful_sa.solvers.derivatives.products import pull

NO_POWER = "the reward is no power or logarithm of what is left of a linear budget"

# The terms are read at the first knot and twice at the last, saving these shares of the range.
_READ_AT, _READ_SAVING = [0, -1, -1], torch.tensor([0.5, 0.1, 0.9], dtype=torch.float64)
# The points at which they are checked: so many in all, but within these limits on each line.
_ALL_CHECKED, _FEWEST_CHECKED, _MOST_CHECKED = 2**15, 12, 1024
_AT_THE_LIMIT = 4  # one in so many of those points saves the least, where a fee would show
_MOST_SAVED = 0.999  # the share of its range that any of them saves, so that some is consumed
_GOLDEN = (5**0.5 - 1) / 2  # the multiples of this fill the unit interval evenly, modulo 1
_AGREEMENT, _ROUNDING = 1e-9, 1e-13  # relative: between the terms and the model, and of cash
_POWER_DIGITS = 12  # exponents that agree to so many decimals are one, but for rounding


class Budget:
    """The layout of a saver's tables, and the link between its choice and its savings s.

    Attributes:
        others: the axes of v that the lines run over.
        layout: the grid with the state as its last axis, so that its flat nodes are a table's.
    """

    def __init__(self, spline: Spline) -> None:
        self.spline, self.period, grid = spline, spline.period, spline.grid
        (self.state,), (self.choice,) = spline.sloped, spline.model.intervals
        self.knots = spline.knots[self.state].detach().numpy()
        self.others = {name: length for name, length in grid.axes.items() if name != self.state}
        self.shape = (size(self.others), len(self.knots))
        self.layout = copy(grid)
        self.layout.nodes = {name: n for name, n in grid.nodes.items() if name != self.state}
        self.layout.nodes[self.state] = len(self.knots)
        self._rule = self.period.rules[self.state].function
        self._line_index = unravelled(torch.arange(self.shape[0])[:, None], self.others)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The table of the flat nodes of the model's own grid, with its node lines."""
        axes = self.spline.grid.nodes
        places = np.arange(size(axes)).reshape(tuple(axes.values()))
        return np.moveaxis(places, list(axes).index(self.state), -1).reshape(-1, len(self.knots))

    def lines(self) -> Points:
        """Return a column of points, one for each line."""
        return self.spline.grid.points(self._line_index, (self.shape[0], 1))

    def states(self, x: Tensor) -> Points:
        """Return a table of points, in which the state has the values x in place of its grid."""
        return self.lines().plus({self.state: torch.arange(len(x))}, {self.state: x})

    def line_of(self, rows: Points) -> np.ndarray:
        """Return the line of each point."""
        return ravelled(rows.index, self.others).expand(rows.shape).numpy()

    def by_cell(self, table: Tensor) -> Tensor:
        """Return tables with the axes of v, after any axes that they have in front."""
        front = table.shape[:-2]
        shaped = table.expand(*front, *self.shape).reshape(*front, *self.others.values(), -1)
        return shaped.movedim(-1, len(front) + list(self.spline.grid.axes).index(self.state))

    def saved(self, states: Points, level: Tensor) -> Tensor:
        """Return s, if the choice has this level."""
        return self._rule(states.plus({}, {self.choice: level}))

    def least_saved(self, states: Points) -> Tensor:
        """Return the lower limit of s."""
        ends = self.period.ends_of(self.choice, states)
        return torch.minimum(*(self.saved(states, end) for end in ends))

    def level(self, states: Points, s: Tensor) -> Tensor:
        """Return the level of the choice that saves s."""
        low, high = self.period.ends_of(self.choice, states)
        at_low, at_high = self.saved(states, low), self.saved(states, high)
        if at_low is low and at_high is high and not torch.is_grad_enabled():  # s is the choice
            return s
        width = at_high - at_low
        width = width.where(width != 0, 1)  # at a natural limit, there is just one choice
        level = torch.lerp(low, high, (s - at_low) / width)
        if not torch.is_grad_enabled():
            return level
        # This adds 0, with the gradient in any parameter that would bend the transition.
        return level - (self.saved(states, level) - s) * (high - low) / width

    def allowed_level(self, states: Points, s: Tensor) -> Tensor:
        """Return `level`, but raise `NotApplicable` if the model does not allow it somewhere."""
        level, (low, high) = self.level(states, s), self.period.ends_of(self.choice, states)
        inside = level.clamp(low, high.maximum(low))
        allowed = (inside - level).abs() <= _AGREEMENT * np.ptp(self.knots)
        feasible = self.period.feasible(states.plus({}, {self.choice: inside}))
        if not (allowed := allowed if feasible is None else allowed & feasible).all():
            raise NotApplicable(
                f"its choice is not feasible at {states.first(~allowed).described()}"
            )
        return inside

    def reward(self, states: Points, s: Tensor) -> Tensor:
        """Return the reward of saving s."""
        return self.period.reward(states.plus({}, {self.choice: self.level(states, s)}))

    @torch.enable_grad()
    def marginal_cost(self, states: Points, s: Tensor) -> Tensor:
        """Return −∂r/∂s with its gradients. s must require them, and be of the full shape."""
        try:
            reward = self.reward(states, s).expand(s.shape)
            return -pull(reward.sum(), s, graph=True)
        except (RuntimeError, ValueError):
            raise NotApplicable("autograd finds no slope of the reward in the choice") from None

    @cached_property
    @torch.no_grad()
    @np.errstate(all="ignore")
    def terms(self) -> Terms:
        """The terms of each line. It raises `NotApplicable` if there are none that hold."""
        lines = self.lines()
        states, s, cost, reach = self._readings(lines)
        power, x = self._power(s, reach), states[self.state]
        cash = s - power * reach
        slope = (cash[:, 1:2] - cash[:, :1]) / (x[1] - x[0])
        tables = [
            self.least_saved(states).expand(states.shape)[:, :1],
            cash[:, :1] - slope * x[0],
            slope,
            cost[:, 1:2] / (cash - s)[:, 1:2] ** power,
            power,
            self.spline.grid.chance(lines).expand(lines.shape),
            *self.ahead(lines),
        ]
        terms = Terms(*(table.detach().numpy() for table in tables))
        if not (terms.height.min() > 0 and power.max() < 0):
            raise NotApplicable(NO_POWER)
        if not terms.discount.min() >= 0:
            raise NotApplicable("its discount or its chances are not valid at some states")
        if np.ptp(terms.power) < 10.0**-_POWER_DIGITS:  # NumPy is faster with one round exponent
            terms = terms._replace(power=round(power.mean().item(), _POWER_DIGITS))
        self._require_agreement(lines, terms)
        return terms

    def ahead(self, lines: Points) -> tuple[Tensor, Tensor]:
        """Return the node lines that these lines read in w, and their weights, on a first axis."""
        states = lines.plus({self.state: torch.tensor(len(self.knots) - 1)})
        chosen, _ = self.spline.intervals.choosing(states, self.spline.intervals.middle)
        reading = self.spline.options(chosen).ahead
        assert isinstance(reading, SplineReading)
        assert reading.weight is not None
        place, weight = (
            x.flatten(0, reading.summed - 1).expand(-1, *lines.shape)
            for x in torch.broadcast_tensors(reading.first, reading.weight)
        )
        lengths = self.spline.grid.nodes
        stride = math.prod(list(lengths.values())[list(lengths).index(self.state) + 1 :])
        return place // (stride * len(self.knots)) * stride + place % stride, weight

    def attached_power(self) -> Tensor:
        """Return each line's e, with its gradient in the parameters."""
        _, s, _, reach = self._readings(self.lines())
        return self._power(s, reach)

    def _readings(self, lines: Points) -> tuple[Points, Tensor, Tensor, Tensor]:
        """Return three states on each line, an s at each, and two numbers there.

        Those are the marginal cost, and its ratio to its own slope, which is −(cash − s)/e.
        """
        index = torch.arange(len(self.knots))[_READ_AT]
        states = lines.plus(
            {self.state: index}, {self.state: torch.from_numpy(self.knots[_READ_AT])}
        )
        s = self._sampled(states, _READ_SAVING)[1].detach().expand(states.shape).clone()
        recording = torch.is_grad_enabled()
        with torch.enable_grad():
            cost = self.marginal_cost(states, s.requires_grad_())
            reach = cost / pull(cost.sum(), s, graph=recording)
        return states, s.detach(), cost, reach

    @staticmethod
    def _power(s: Tensor, reach: Tensor) -> Tensor:
        """Return e, from the two readings at the last knot."""
        return s[..., 1:].diff() / reach[..., 1:].diff()

    def _sampled(self, states: Points, saving: Tensor) -> tuple[Tensor, Tensor]:
        """Return the levels that save these shares of the range, and the s that they give."""
        low, high = self.period.ends_of(self.choice, states)
        if not (high > low).all():
            raise NotApplicable(f"the interval of {self.choice} is empty at some states")
        rises = self.saved(states, high) > self.saved(states, low)
        level = torch.lerp(low, high, saving if rises.all() else 1 - saving)
        return level, self.saved(states, level)

    def _require_agreement(self, lines: Points, terms: Terms) -> None:
        """Compare the terms with the model at a scatter of knots and choices on each line."""
        count = int(np.clip(_ALL_CHECKED // terms.low.size, _FEWEST_CHECKED, _MOST_CHECKED))
        index = torch.linspace(0, len(self.knots) - 1, count, dtype=torch.float64).round().long()
        ranks = torch.arange(self.shape[0] * count, dtype=torch.float64).view(-1, count)
        saving = (ranks * _GOLDEN).frac() * _MOST_SAVED  # so that each line has its own shares
        saving[:, ::_AT_THE_LIMIT] = 0
        x = self.knots[index]
        states = lines.plus({self.state: index}, {self.state: torch.from_numpy(x)})
        level, s = self._sampled(states, saving)
        slack = _AGREEMENT * np.ptp(self.knots)
        if not (self.saved(states, self.level(states, s)) - s).abs().max() <= slack:
            raise NotApplicable(f"the next {self.state} is not linear in {self.choice}")
        if not abs(self.least_saved(states).numpy() - terms.low).max() <= slack:
            raise NotApplicable(f"the least next {self.state} moves with {self.state}")
        reward = self.period.reward(states.plus({}, {self.choice: level}))
        require_power_law(terms, terms.cash(x), s.numpy(), reward.numpy())


@np.errstate(all="ignore")
def require_power_law(terms: Terms, cash: np.ndarray, s: np.ndarray, reward: np.ndarray) -> None:
    """Raise `NotApplicable` unless these rewards differ along each line as the terms say."""
    spent = cash - s
    # Each utility is measured from that in the last column, by the integral of the marginal cost.
    last, exponent = spent[..., -1:], np.asarray(terms.power + 1)
    growth, scale = np.log(spent / last), terms.height * last**exponent
    relative = np.expm1(exponent * growth) if exponent.any() else 0.0
    utility = scale * np.where(exponent == 0, growth, relative / exponent)
    rounding = _ROUNDING * scale * (1 + relative) * (abs(cash) + abs(s)) / spent
    tolerance = _AGREEMENT * (abs(utility) + scale) + _ROUNDING * abs(reward) + rounding
    gap = reward - reward[..., -1:] - utility
    if not (abs(gap) <= tolerance + tolerance[..., -1:]).all():
        raise NotApplicable(NO_POWER)
