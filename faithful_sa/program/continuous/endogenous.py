"""The endogenous grid method (Carroll, 2006), derived from the declaration by autograd.

Let r(x, s) be the reward in the state x, if the choice leads to the next state s. For each s on the
grid, the first-order condition −∂r/∂s = β w′(s) is solved for x. The policy is then linear between
those points, and v′(x) = ∂r/∂x by the envelope theorem.
"""

import math
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from faithful_sa.program.continuous.budget import Budget, Inverse, Unsuited
from faithful_sa.program.continuous.climb import approaches, diverges
from faithful_sa.program.continuous.interpolant import Interpolant, steps_below
from faithful_sa.program.continuous.searched import BestChoices
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.model.lottery import Lottery, summed
from faithful_sa.program.model.points import Points, ravelled, size, unravelled

_CHECKED = 16  # points of each interval, against which a choice is checked
_LOOKED_AT = 64  # knots at which it is, if w is concave
_NEARBY = 3  # steps of the grid, within which another choice may seem better through interpolation
# Steps of the grid from a choice to its nearest rivals. A small fee matters only there.
_NEIGHBOURS = torch.tensor([-3, -1, -0.3, 0.3, 1, 3], dtype=torch.float64)
_ROUNDING = 1e-9  # a smaller relative gain is not taken for one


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
        worth = budget.worth(self._w[1])
        if not worth.min() > 0:
            raise Unsuited(f"more {budget.state} is not always worth something")
        log_worth = worth.log()
        with torch.no_grad():
            self.inverse = budget.inverted(log_worth.detach(), near or budget.first_inverse())
        distance = self.inverse.depth.exp()
        self.x = budget.poorest + distance
        self._pace = distance / self.inverse.elasticity  # ∂x/∂log w′
        if torch.is_grad_enabled():
            gap = (-budget.marginals(budget.points, self.x, budget.levels)[1]).log() - log_worth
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
        sides, shape = torch.stack([place, place + 1]), (self._w.shape[1], place.numel())
        lottery = Lottery(sides, torch.stack([1 - share, share]) * self._pace.take(sides))
        by_worth = lottery.matrix(budget.nodes, -self._envelope[2] * rate * budget.chance, shape)
        return by_worth @ budget.worth_matrix(self._w[1])

    @torch.no_grad()
    def value_matrix(self, layers: int = 2) -> scipy.sparse.csr_array:
        """The derivative of `values` in w, or in its first layer."""
        budget, nodes = self.budget, self._w.shape[1]
        count = max(PIECE // budget.shape[1] // self.problem.cost, 1)

        def part(lines: slice) -> scipy.sparse.csr_array:
            x, weight = budget.arrivals(self._knots.s[lines], lines)
            lottery = self.w.derivative(self._first[lines], [x], in_slopes=layers > 1)
            chance = budget.chance.expand(budget.shape)[lines]
            return lottery.mixed(weight).matrix(
                budget.nodes[lines], chance, (nodes, layers * nodes)
            )

        return summed(part(slice(k, k + count)) for k in range(0, budget.shape[0], count))

    def matrix(self) -> scipy.sparse.csr_array:
        slopes = self.slope_matrix()
        lower = scipy.sparse.hstack([scipy.sparse.csr_array(slopes.shape), slopes])
        return scipy.sparse.vstack([self.value_matrix(), lower], format="csr")

    @torch.no_grad()
    def require_best(self) -> None:
        """Raise `Unsuited` unless the choices withstand a comparison with others.

        Where w is concave, a better one can only come from the reward, and some knots will show it.
        """
        problem, budget, (lines, count) = self.problem, self.budget, self.budget.shape
        feasible, own = problem.period.feasible(self._chosen), self._q
        if (bad := ~own.isfinite() if feasible is None else ~(own.isfinite() & feasible)).any():
            raise Unsuited(f"its choice is not feasible at {self._chosen.first(bad).described()}")
        budget.require_linear(self._knots.s)
        values, slopes = (x.take(budget.nodes) for x in self._w)
        self._require_no_jump(values, slopes)
        looked = min(count, _LOOKED_AT) if (slopes.diff() <= 0).all() else count
        knots = torch.linspace(0, count - 1, looked, dtype=torch.float64).round().long()
        places = (torch.arange(lines)[:, None] * count + knots).view(-1)
        for some in places.split(PIECE // _CHECKED):
            self._require_no_better_choice(some)

    def _require_no_better_choice(self, places: Tensor) -> None:
        """Compare the choices at these flat places of the table with `_rivals`.

        The policy is linear between the endogenous points, so a rival nearby may be slightly
        better. That excuses it only if its reward lies below the tangent at the method's own
        choice. A reward above the tangent shows a jump or a convex part, which no slope reveals.
        """
        problem, budget = self.problem, self.budget
        index = unravelled(places, budget.others | {budget.state: budget.shape[1]})
        rows = problem.on_knots(problem.grid.points(index, (len(places),)))
        s, q, reward, marginal = (
            x.expand(budget.shape).take(places)
            for x in (self._knots.s, self._q, self._reward, self._envelope[1])
        )
        shares = self._rivals(rows, s)
        rival_q = problem.objective(rows, self.w).values(shares[..., None])
        for end, nearby in ((0, slice(1, 4)), (4, slice(5, 8))):
            # Where the value falls to −∞ at an end, rounding may turn it into a huge gain there.
            rival_q[end].masked_fill_(diverges(rival_q[nearby]), -math.inf)
        rival, row = (rival_q > q + _ROUNDING * q.abs()).nonzero().unbind(1)
        if not len(row):
            return
        states = rows.take(row)
        chosen = problem.choosing(states, shares[rival, row, None])[0]
        other = budget.post_decision(chosen).expand(chosen.shape)
        steps = (torch.searchsorted(budget.levels, x.contiguous()) for x in (other, s[row]))
        is_far = torch.sub(*steps).abs() > _NEARBY
        tangent = reward[row] + marginal[row] * (other - s[row])
        slack = _ROUNDING * (q[row].abs() + reward[row].abs())
        if (bad := is_far | (problem.period.reward(chosen) > tangent + slack)).any():
            raise Unsuited(f"a search found a better choice at {states.first(bad).described()}")

    def _rivals(self, rows: Points, s: Tensor) -> Tensor:
        """Return choices to compare with, as shares of each row's interval, on a first axis.

        The first four are the low end and three points that approach it, and the next four are the
        same for the high end. Then come a lattice, and some neighbours of the row's own choice `s`.
        """
        budget = self.budget
        near_end = torch.cat([torch.zeros(1, dtype=torch.float64), approaches()])
        lattice = torch.arange(1, _CHECKED, dtype=torch.float64) / _CHECKED
        fixed = torch.cat([near_end, 1 - near_end, lattice])[:, None].expand(-1, len(rows))
        step = budget.levels.diff().take(torch.searchsorted(budget.levels[1:-1], s.contiguous()))
        neighbours = budget.leading(rows, s + _NEIGHBOURS[:, None] * step)[budget.choice]
        low, high = self.problem.period.ends_of(budget.choice, rows)
        shares = ((neighbours - low) / (high - low)).nan_to_num(0.5)
        return torch.cat([fixed, shares.clamp(near_end[1], 1 - near_end[1])])

    def _require_no_jump(self, values: Tensor, slopes: Tensor) -> None:
        """No slope shows a jump, so w's rise over each step must lie among its slopes nearby."""
        rise, length, slack = values.diff(), self.budget.knots.diff(), 1e-9 * values[:, 1:].abs()
        most, least = (k * max_pool1d(k * slopes, 2 * _NEARBY + 2, 1, _NEARBY) for k in (1, -1))
        if (
            bad := (rise > 1.01 * most * length + slack) | (rise < 0.99 * least * length - slack)
        ).any():
            place = self.budget.knots[bad.any(0).nonzero()[0]].item()
            raise Unsuited(f"the value seems to jump near {self.budget.state} = {place:.3g}")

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
        left, step = self.x.take(place), budget.levels.diff().take(below)
        width = self.x.take(place + 1) - left
        share = (x - left) / width
        s = budget.levels.take(below) + share * step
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
        x, weight = self.budget.arrivals(self._knots.s)
        return self._reward + (weight * self.w(self._first, [x])).sum(0)

    @property
    def _first(self) -> Tensor:
        return self.budget.nodes[:, :1]
