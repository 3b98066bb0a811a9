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
from faithful_sa.program.continuous.interpolant import Interpolant, steps_below
from faithful_sa.program.continuous.searched import BestChoices
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.model.lottery import Lottery, summed
from faithful_sa.program.model.points import Points, ravelled, size, unravelled

_CHECKED = 16  # points of each interval, against which a choice is checked
_LOOKED_AT = 64  # knots at which it is, if w is concave
_NEARBY = 3  # steps of the grid, within which another choice may seem better through interpolation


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
        """Raise if a look over whole intervals finds a better choice than this method did.

        Where w is concave, a better one can only come from the reward, and some knots will show it.
        """
        problem, budget, (lines, count) = self.problem, self.budget, self.budget.shape
        feasible, own = problem.period.feasible(self._chosen), self._q
        if (bad := ~own.isfinite() if feasible is None else ~(own.isfinite() & feasible)).any():
            raise Unsuited(f"its choice is not feasible at {self._chosen.first(bad).described()}")
        values, slopes = (x.take(budget.nodes) for x in self._w)
        self._require_no_jump(values, slopes)
        looked = min(count, _LOOKED_AT) if (slopes.diff() <= 0).all() else count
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
            other = budget.post_decision(problem.choosing(some, cube[place, None])[0])
            steps = (torch.searchsorted(budget.levels, x.contiguous()) for x in (other, s[better]))
            if (far := torch.sub(*steps).abs() > _NEARBY).any():
                raise Unsuited(f"a search found a better choice at {some.first(far).described()}")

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
