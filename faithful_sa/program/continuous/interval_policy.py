"""The choices of one result, where some are from intervals."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.errors import warn
from faithful_sa.program.choice_set import argmax
from faithful_sa.program.continuous.action_values import IntervalProblem
from faithful_sa.program.continuous.budget import Budget, Unsuited, objection
from faithful_sa.program.continuous.endogenous import Endogenous
from faithful_sa.program.continuous.noisy_budget import NoisyBudget
from faithful_sa.program.continuous.searched import BestChoices, Maximum, Searched, joined
from faithful_sa.program.grid.decoder import Decided
from faithful_sa.program.grid.grid import PIECE, Grid, Piece
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.model.period import refuse_dead_end
from faithful_sa.program.model.points import Points
from faithful_sa.program.preferences import EpsteinZin

_SEARCHED = 1000  # about what a search costs, in action values of a list
_KINKED = (
    "Some best choices lie at a kink, a jump or a limit that feasible sets. Gradients "
    "leave out how those move. Make such a limit an end of the Interval."
)


def budget_of(problem: IntervalProblem) -> tuple[Budget | None, str | None]:
    """What the endogenous grid method needs, or else why it does not apply."""
    kind = NoisyBudget if problem.D.split.whole.noise else Budget
    try:
        return (None, reason) if (reason := objection(problem)) else (kind(problem), None)
    except Unsuited as error:
        return None, str(error)


def maximum(
    problem: IntervalProblem,
    budget: Budget | None,
    w: Tensor,
    earlier: Maximum | None = None,
    checked: bool = True,
) -> Maximum:
    """By the endogenous grid method, if there is a `budget` and its answer passes the check."""
    if budget is not None:
        try:
            near = None
            if isinstance(earlier, Endogenous):  # it may be of a model with other parameters
                own = earlier.problem.model is problem.model
                with torch.no_grad():
                    near = earlier.inverse if own else budget.inverse_near(earlier.inverse.depth)
            found = Endogenous(budget, w, near)
            if checked:
                found.require_best()
            return found.again(w) if torch.is_grad_enabled() else found
        except Unsuited:
            pass
    return Searched(problem, w, earlier if isinstance(earlier, Searched) else None)


class IntervalPolicy(Policy):
    """`maxima` are a solver's own: one, or one for each period."""

    def __init__(self, problem: IntervalProblem, w: Tensor, *maxima: Maximum) -> None:
        super().__init__(problem.D, w)
        self.problem, self._maxima = problem, maxima

    def again(self, w: Tensor) -> "IntervalPolicy":
        other = IntervalPolicy(self.problem, w, *self.maxima)
        vars(other)["_best"] = self._best
        return other

    def on(self, grid: Grid) -> "IntervalPolicy":
        return IntervalPolicy(self.problem.on(grid), self.w)

    @property
    def effort(self) -> int:
        return _SEARCHED * self.problem.count * self.problem.cost

    @cached_property
    @torch.no_grad()
    def maxima(self) -> tuple[Maximum, ...]:
        return self._maxima or tuple(
            maximum(problem, budget_of(problem)[0], w) for problem, w in self._periods()
        )

    @cached_property
    def decided(self) -> Decided:
        q, cells = self._best.q, tuple(self.grid.cells.values())
        return Decided(self.D.maximiser.value(q, -1).view(cells), argmax(q, -1)[1].view(cells))

    def values(self, w: Tensor) -> Tensor:
        own = self.again(w)
        v = self.D.maximiser.value(own._current.q, -1).view(tuple(self.grid.cells.values()))  # noqa: SLF001
        worst = 0.0 if isinstance(self.D.model.preferences, EpsteinZin) else -math.inf
        return self.grid.without_draws(v).masked_fill(self.problem.ruined, worst).to(w)

    def image(self) -> Tensor:
        """T w."""
        with self._recording():
            means = [self._attached(t).means() for t in range(len(self.maxima))]
        return self.problem.onward(torch.stack(means, 1))

    def table(self) -> Tensor:
        return self._current.q.view(*self.grid.cells.values(), -1)

    def at_best(self, piece: Piece, points: Points) -> Points:
        chosen = self.decided.best[piece]
        levels = {
            name: x[piece].gather(-1, chosen[..., None])[..., 0] for name, x in self._levels.items()
        }
        return self.D.maximiser.choosing(points, chosen).plus({}, levels)

    def with_shares(self, piece: Piece, points: Points) -> tuple[Points, Tensor]:
        every = self.D.maximiser.with_every_choice(points)
        dim = self.D.maximiser.dim(every)
        levels = {name: x[piece].movedim(-1, dim) for name, x in self._levels.items()}
        return every.plus({}, levels), self.D.maximiser.probabilities(
            self.table()[piece], -1
        ).movedim(-1, dim)

    def choose(self, rows: Points, u: Tensor | None = None) -> Points:
        found = self.at(rows)
        if (stuck := ~found.q.amax(-1).isfinite()).any():
            refuse_dead_end(rows.first(stuck))
        q = found.q.detach()
        chosen = argmax(q, -1)[1] if u is None else self.D.maximiser.drawn(q, -1, u)
        levels = {name: x.gather(-1, chosen[:, None])[:, 0] for name, x in found.levels.items()}
        return self.D.maximiser.choosing(rows, chosen).plus({}, levels)

    def at(self, rows: Points) -> BestChoices:
        order, parts = [], []
        for found, place in self.by_period(rows):
            for some in place.split(max(PIECE // (8 * self.problem.count * self.problem.cost), 64)):
                order.append(some)
                with self._recording():
                    parts.append(found.at(rows.take(some)))
        levels, q, free, kinked = joined(parts)
        if kinked and self._recorded:
            warn(_KINKED)
        back = torch.cat(order).argsort()
        return BestChoices(
            {name: x[back] for name, x in levels.items()}, q[back], free[back], kinked
        )

    def by_period(self, rows: Points) -> Iterator[tuple[Maximum, Tensor]]:
        if self.D.model.horizon is None:
            yield self._attached(0), torch.arange(len(rows))
            return
        clock = rows.index["t"].expand(rows.shape)
        for t in clock.unique().tolist():
            yield self._attached(t), (clock == t).nonzero()[:, 0]

    def _attached(self, t: int) -> Maximum:
        found = self.maxima[t]
        return found.again(self._periods()[t][1]) if self._recorded else found

    def _periods(self) -> list[tuple[IntervalProblem, Tensor]]:
        problem, w = self.problem, self.w.view(self.problem.shape)
        if problem.model.horizon is None:
            return [(problem, w)]
        return [(problem.at(t), own) for t, own in enumerate(w.unbind(1))]

    @cached_property
    @torch.no_grad()
    def _best(self) -> BestChoices:
        return joined([found.on_grid() for found in self.maxima])

    @property
    def _recorded(self) -> bool:
        return torch.is_grad_enabled() and self.tracked

    @property
    def _current(self) -> BestChoices:
        return self._with_gradient if self._recorded else self._best

    @cached_property
    def _with_gradient(self) -> BestChoices:
        if self._best.kinked:
            warn(_KINKED)
        return joined([self._attached(t).on_grid() for t in range(len(self.maxima))])

    @property
    def _levels(self) -> dict[str, Tensor]:
        return {n: x.view(*self.grid.cells.values(), -1) for n, x in self._current.levels.items()}
