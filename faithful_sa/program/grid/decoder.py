"""D: from the value after the choice to the value before it, a piece of the states at a time.

    q(x, ξ, a) = reward + [first move] w,    (D w)(x, ξ) = max over a of q, or σ·logsumexp(q/σ).

Under recursive preferences, they say how the reward and w make q.
No mean is subtracted and no infinity multiplied, so a huge entry cannot spoil the others.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.progress import working
from faithful_sa.program.choice_set import argmax, choice_set_of
from faithful_sa.program.grid.grid import PIECE, Grid, Piece
from faithful_sa.program.grid.post_decision import Factorisation
from faithful_sa.program.grid.risk import Risk, prospect
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.period import refuse_dead_end
from faithful_sa.program.model.points import Points, ravelled, size
from faithful_sa.program.numerics import weighted
from faithful_sa.program.preferences import Preferences
from faithful_sa.solvers.derivatives.products import pull


class Options(NamedTuple):
    """Some choices at some states: all of q that w does not enter."""

    points: Points
    reward: Tensor
    feasible: Tensor | None
    ahead: Lottery
    risk: Risk | None = None  # under recursive preferences: `ahead` then reads each outcome's value

    def values(self, w: Tensor) -> Tensor:
        """q, and −∞ where a choice is infeasible. w is flat, after any batch dimensions."""
        ahead, shape = self.ahead(w), w.shape[:-1] + self.points.shape
        if self.risk is not None:
            q = self.risk.values(self.reward, ahead).expand(shape)
        elif ahead.requires_grad or self.reward.requires_grad:
            q = (self.reward + ahead).expand(shape)
        else:
            q = torch.add(self.reward.expand(shape), ahead, out=ahead.new_empty(shape))
        if q.requires_grad or not q.is_contiguous():
            return q if self.feasible is None else torch.where(self.feasible, q, -math.inf)
        if self.feasible is not None:  # NumPy fills runs at a time, and torch entry by entry
            np.copyto(q.numpy(), -math.inf, where=~self.feasible.numpy())
        return q

    def slopes(self, w: Tensor) -> Lottery:
        """The derivative of q in the flat w."""
        if self.risk is None:
            return self.ahead
        (place, weight), later = self.ahead, self.ahead(w.detach())
        with torch.enable_grad():
            later = later.expand(len(later), *self.points.shape).clone().requires_grad_()
            slope = pull(self.risk.values(self.reward, later).sum(), later)
        slope = slope[None] if weight is None else weight * slope
        return Lottery(*(x.flatten(0, 1) for x in torch.broadcast_tensors(place, slope)))


class Decided(NamedTuple):
    """Both are shaped as the grid's cells. `best` is the number of the best choice."""

    v: Tensor
    best: Tensor


def _checked(
    own: Preferences, reward: Tensor, feasible: Tensor | None, broken: Tensor | None
) -> Tensor:
    """Return the reward: harmless where it is infeasible, and NaN where anything is invalid."""
    if broken is not None:
        reward = reward.where(~broken | (reward == -math.inf), math.nan)
    reward = reward if feasible is None else reward.where(feasible, own.neutral)
    if own.values.holds(torch.stack(reward.detach().aminmax())).all():
        return reward
    return reward.where(own.values.holds(reward), math.nan)


class Decoder:
    def __init__(self, grid: Grid, split: Factorisation) -> None:
        self.grid, self.split, self.model, self.period = grid, split, grid.model, grid.period
        self.maximiser = choice_set_of(self.model)
        self.count = self.maximiser.count
        rewards = 1 if split.late_reward else grid.period.outcomes(self.model.reward.names)
        self.cost = max(rewards, split.first.cost(grid))  # of one choice, in entries of memory
        if not self.model.preferences.additive:
            noise = grid.period.outcomes(split.first.taken | names_of(self.model.growth))
            self.cost = noise * math.prod(law.outcomes for law in split.first.laws)

    def options(self, points: Points, ahead: Lottery | None = None) -> Options:
        """At points that have their choices, and whose lottery over w may be known already."""
        feasible, reward = self.period.feasible(points), torch.zeros((), dtype=torch.float64)
        if not self.split.late_reward:
            reward = self.period.reward(points, feasible)
        risk, neutral = None, 0.0
        if not (own := self.model.preferences).additive:
            risk, ahead, _, broken = prospect(self.grid, self.split.first, points, feasible)
            reward, neutral = _checked(own, reward, feasible, broken), own.neutral
        elif ahead is None:
            ahead = self.split.first.lottery(self.grid, points, feasible)
        if ahead.weight is not None and feasible is not None and ahead.weight.isnan().any():
            ahead = Lottery(ahead.place, torch.where(feasible, ahead.weight, 0))
        if (doomed := self.split.doomed) is not None:
            if self.grid.fixed:
                doomed = doomed.view(self.split.axes["t"], -1)[self.grid.fixed["t"]]
            danger = ahead(doomed) if risk is None else (risk.chance * ahead(doomed)).sum(0)
            reward = torch.where(danger > 0, -math.inf, reward)
        if (counted := self.counted(points)) is not None:  # elsewhere any finite value will do
            reward = reward.where(counted, neutral)
            feasible = None if feasible is None else feasible | ~counted
            if ahead.weight is not None:
                ahead = Lottery(ahead.place, ahead.weight.where(counted | ~ahead.weight.isnan(), 0))
        return Options(points, reward, feasible, ahead, risk)

    def counted(self, points: Points) -> Tensor | None:
        """Which points are not void. None stands for all."""
        void = self.grid.void
        return None if void is None else ~void.take(ravelled(points.index, self.grid.axes))

    def choice_set(self, points: Points) -> Options:
        """Every choice at these states, along the maximiser's new axis."""
        return self.options(self.maximiser.with_every_choice(points))

    def choice_sets(self) -> Iterator[tuple[Piece, Points, Options]]:
        """Those of all cells, in pieces."""
        return ((piece, points, self.choice_set(points)) for piece, points in self.pieces())

    def best_reward(self, points: Points, options: Options) -> Tensor:
        """In the choice set at `points`. Raises unless it is finite at each."""
        reward = options.reward.expand(options.points.shape)
        if options.feasible is not None:
            reward = torch.where(options.feasible, reward, -math.inf)
        if options.ahead.weight is not None and options.ahead.weight.isnan().any():
            reward = reward + 0 * options.ahead.weight.sum(0)
        self.require_finite(top := reward.amax(self.dim(options)), points)
        return top

    def checked(self, points: Points) -> Options:
        """The choice set at `points`, once each is seen to have a choice with a finite reward."""
        self.best_reward(points, options := self.choice_set(points))
        return options

    def dim(self, options: Options) -> int:
        return self.maximiser.dim(options.points)

    def value(self, options: Options, w: Tensor) -> Tensor:
        return self.maximiser.value(options.values(w), self.dim(options))

    def tangent(self, options: Options, w: Tensor, decided_at: Tensor) -> Tensor:
        """The value under w of the choices that are best under `decided_at`. It is below D w."""
        dim, q = self.dim(options), options.values(decided_at)
        change = options.ahead(w - decided_at) if options.risk is None else options.values(w) - q
        change = weighted(self.maximiser.probabilities(q, dim), change)
        return self.maximiser.value(q, dim) + change.sum(dim)

    def pieces(self, choices: int | None = None) -> Iterator[tuple[Piece, Points]]:
        """The cells, in pieces that leave room for so many choices: by default all."""
        # What the first move takes changes slowest, so that a piece reads little of w.
        cost = self.cost * (choices or self.count)
        return self.grid.pieces(self.grid.cells, cost, self.split.first.names)

    def empty(self, *more: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.empty((*self.grid.cells.values(), *more), dtype=dtype)

    @torch.no_grad()
    def decide(self, w: Tensor) -> Decided:
        """A full pass."""
        v, chosen, done = self.empty(), self.empty(dtype=torch.int64), 0
        task = "".join(f"t = {t}, " for t in self.grid.fixed.values()) + "trying all choices"
        for piece, points, options in self.choice_sets():
            working(task, done / v.numel())
            done += math.prod(points.shape)
            q, dim = options.values(w), self.dim(options)
            top, chosen[piece] = argmax(q, dim)
            self.require_finite(top, points, w)
            v[piece] = self.maximiser.value(q, dim) if self.maximiser.smooth else top
        return Decided(v, chosen)

    def attached(self, w: Tensor, chosen: Tensor) -> Tensor:
        """v with its gradient. Under a max, only the `chosen` count: the envelope theorem."""
        if not self.maximiser.smooth:
            return self.following(w, chosen)

        def smooth(points: Points, w: Tensor) -> Tensor:
            return self.value(self.choice_set(points), w)

        v, large = self.empty(), size(self.grid.cells) * self.count * self.cost > 32 * PIECE
        for piece, points in self.pieces():
            if large:  # computed again in the backward pass, so that no table is kept
                from torch.utils.checkpoint import checkpoint

                v[piece] = checkpoint(smooth, points, w, use_reentrant=False)
            else:
                v[piece] = smooth(points, w)
        return v

    def following(self, w: Tensor, chosen: Tensor) -> Tensor:
        """q at the `chosen`."""
        v = self.empty()
        for piece, points in self.pieces(1):
            v[piece] = self.options(self.maximiser.choosing(points, chosen[piece])).values(w)
        return v

    def action_values(self, w: Tensor) -> Tensor:
        """q at each cell, with the choices on a last axis."""
        q = self.empty(self.count)
        for piece, points, options in self.choice_sets():
            q[piece] = own = options.values(w).movedim(self.dim(options), -1)
            self.require_finite(own.detach().amax(-1), points, w)
        return q

    def require_finite(self, top: Tensor, points: Points, w: Tensor | None = None) -> None:
        """Raise, in the user's names, if the model is why a state's best value is not finite."""
        if math.isfinite(top.sum().item()) or top.isfinite().all():
            return
        if w is None or w.isfinite().all():
            state = points.first(~top.isfinite())
            self.period.require_numbers(self.maximiser.with_every_choice(state))
            refuse_dead_end(state)
