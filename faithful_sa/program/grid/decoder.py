"""D: from the value after the choice to the value before it, a piece of the states at a time.

    q(x, ξ, a) = reward + [first leg] w,    (D w)(x, ξ) = max over a of q, or σ·logsumexp(q/σ).

No mean is subtracted and no infinity multiplied, so a huge entry cannot spoil the others.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.memory import require_memory
from faithful_sa.core.progress import working
from faithful_sa.program.grid.factorisation import Factorisation
from faithful_sa.program.grid.grid import PIECE, Grid, Points, size, unravelled
from faithful_sa.program.grid.links import Links

_MANY = 16  # choices from which they lie on the last axis: a max over a short last axis is slow


class Options(NamedTuple):
    """Some choices at some states: all of q that w does not enter."""

    points: Points
    reward: Tensor
    feasible: Tensor | None
    links: Links

    def values(self, w: Tensor) -> Tensor:
        """q, and −∞ where a choice is infeasible. w is flat, after any batch dimensions."""
        ahead, shape = self.links(w), w.shape[:-1] + self.points.shape
        if ahead.requires_grad or self.reward.requires_grad:
            q = (self.reward + ahead).expand(shape)
            return q if self.feasible is None else torch.where(self.feasible, q, -math.inf)
        q = torch.add(self.reward.expand(shape), ahead, out=ahead.new_empty(shape))
        if self.feasible is not None:  # NumPy fills runs at a time, and torch entry by entry
            np.copyto(q.numpy(), -math.inf, where=~self.feasible.numpy())
        return q


class Decided(NamedTuple):
    """Both are shaped as the grid's cells. `policy` is the flat index of the best choice."""

    v: Tensor
    policy: Tensor


class Decoder:
    def __init__(self, grid: Grid, split: Factorisation) -> None:
        self.grid, self.split, self.model = grid, split, grid.model
        self.count = size(grid.choices)
        self.last = self.count >= _MANY
        self._noise = [name for name in self.model.noise if name in self.model.reward.names]
        rewards = 1 if split.late_reward else grid.noise_size(self._noise)
        self.cost = max(rewards, split.first.cost(grid))  # of one choice, in entries of memory

    def options(self, points: Points, links: Links | None = None) -> Options:
        """At points that have their choices, and whose `links` may be known already."""
        model = self.model
        feasible = None if model.feasible is None else model.feasible(points)
        if self.split.late_reward:
            reward = torch.zeros((), dtype=torch.float64)
        elif self._noise:
            noisy, chance = self.grid.with_noise(points, self._noise)
            reward = (chance * model.reward(noisy, feasible)).sum(0)
        else:
            reward = model.reward(points, feasible)
        if links is None:
            links = self.split.first.links(self.grid, points, feasible)
        if links.weight is not None and feasible is not None and links.weight.isnan().any():
            links = Links(links.place, torch.where(feasible, links.weight, 0))
        return Options(points, reward, feasible, links)

    def choosing(self, points: Points, choice: Tensor, before: tuple[int, ...] = ()) -> Points:
        """With the choices whose flat indices are `choice`."""
        return points.plus(unravelled(choice, self.grid.choices), before)

    def menu(self, points: Points) -> Options:
        """Every choice at these states, along a new axis: the last or the first."""
        return self.options(self.with_every_choice(points))

    def menus(self) -> Iterator[tuple[tuple[slice, ...], Points, Options]]:
        """Those of all cells, in pieces."""
        return ((piece, points, self.menu(points)) for piece, points in self.pieces())

    def with_every_choice(self, points: Points) -> Points:
        every = torch.arange(self.count)
        if not self.last:
            every = every.view(-1, *[1] * len(points.shape))
            return self.choosing(points, every, (self.count,))
        index = {name: i.unsqueeze(-1) for name, i in points.index.items()}
        wider = Points(index, points.tables, (*points.shape, self.count))
        return self.choosing(wider, every)

    def best_reward(self, menu: Options) -> Tensor:
        reward = menu.reward.expand(menu.points.shape)
        if menu.feasible is not None:
            reward = torch.where(menu.feasible, reward, -math.inf)
        return reward.amax(self.dim(menu))

    def checked(self, menu: Options, points: Points) -> Options:
        """The menu at `points`, once each is seen to have a choice with a finite reward."""
        self.require_finite(self.best_reward(menu), points)
        return menu

    def dim(self, menu: Options) -> int:
        """The axis of the choices, counted from the end."""
        return -1 if self.last else -len(menu.points.shape)

    def spread(self, x: Tensor) -> Tensor:
        """Something of the states, made to broadcast against their menu."""
        return x.unsqueeze(-1) if self.last else x

    def value(self, q: Tensor, dim: int) -> Tensor:
        if self.model.scale is None:
            return q.amax(dim)
        return Choice(scale=self.model.scale).value(q.movedim(dim, -1))

    def shares(self, q: Tensor, dim: int) -> Tensor:
        """The probability of each choice, shaped like q."""
        if self.model.scale is None:
            return torch.zeros_like(q).scatter_(dim, best(q.detach(), dim)[1].unsqueeze(dim), 1.0)
        return Choice(scale=self.model.scale).probabilities(q.movedim(dim, -1)).movedim(-1, dim)

    def tangent(self, menu: Options, w: Tensor, decided_at: Tensor) -> Tensor:
        """The value under w of the choices that are best under `decided_at`. It is below D w."""
        dim, q = self.dim(menu), menu.values(decided_at)
        shares = self.shares(q, dim)
        change = torch.where(shares > 0, shares * menu.links(w - decided_at), 0)
        return self.value(q, dim) + change.sum(dim)

    def pieces(self, choices: int | None = None) -> Iterator[tuple[tuple[slice, ...], Points]]:
        """The cells, in pieces that leave room for so many choices: by default all."""
        # What the first leg takes changes slowest, so that a piece reads little of w.
        cost = self.cost * (choices or self.count)
        return self.grid.pieces(self.grid.cells, cost, self.split.first.names)

    def empty(self, *more: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.empty((*self.grid.cells.values(), *more), dtype=dtype)

    def decide(self, w: Tensor, tracked: bool = False) -> Decided:
        """A full pass. If `tracked`, v has its gradient."""
        decided = self._decide(w)
        return self.attached(w, decided) if tracked else decided

    @torch.no_grad()
    def _decide(self, w: Tensor) -> Decided:
        v, policy = self.empty(), self.empty(dtype=torch.int64)
        done, task = (
            0,
            "".join(f"t = {t}, " for t in self.grid.fixed.values()) + "trying all choices",
        )
        for piece, points, menu in self.menus():
            working(task, done / v.numel())
            done += math.prod(points.shape)
            q, dim = menu.values(w), self.dim(menu)
            top, policy[piece] = best(q, dim)
            self.require_finite(top, points, w)
            v[piece] = top if self.model.scale is None else self.value(q, dim)
        return Decided(v, policy)

    def attached(self, w: Tensor, decided: Decided) -> Decided:
        """With the gradient of v. Under a max, only the chosen count: the envelope theorem."""
        if self.model.scale is None:
            return Decided(self.following(w, decided.policy), decided.policy)

        def smooth(points: Points, w: Tensor) -> Tensor:
            menu = self.menu(points)
            return self.value(menu.values(w), self.dim(menu))

        v, large = self.empty(), size(self.grid.cells) * self.count * self.cost > 32 * PIECE
        for piece, points in self.pieces():
            if large:  # computed again in the backward pass, so that no table is kept
                from torch.utils.checkpoint import checkpoint

                v[piece] = checkpoint(smooth, points, w, use_reentrant=False)
            else:
                v[piece] = smooth(points, w)
        return Decided(v, decided.policy)

    def following(self, w: Tensor, policy: Tensor) -> Tensor:
        """q at the choices of `policy`."""
        v = self.empty()
        for piece, points in self.pieces(1):
            v[piece] = self.options(self.choosing(points, policy[piece])).values(w)
        return v

    def probabilities(self, w: Tensor) -> Tensor:
        """Of each choice, on a last axis, at each cell."""
        require_memory(2 * size(self.grid.cells) * self.count, "The table of choice probabilities")
        table = self.empty(self.count)
        for piece, points, menu in self.menus():
            q, dim = menu.values(w), self.dim(menu)
            self.require_finite(q.detach().amax(dim), points, w)
            table[piece] = self.shares(q, dim).movedim(dim, -1)
        return table

    def require_finite(self, top: Tensor, points: Points, w: Tensor | None = None) -> None:
        """Raise, in the user's names, if the model is why a state's best value is not finite."""
        if math.isfinite(top.sum().item()) or top.isfinite().all():
            return
        if w is not None and not w.isfinite().all():
            return
        model, state = self.model, points.one(~top.isfinite())
        seen = [name for name, x in model.variables.items() if x.kind not in ("choice", "noise")]
        every = self.choosing(state, torch.arange(self.count)[:, None], (self.count,))
        require_numbers(self.grid, every)
        raise ValueError(
            f"No choice is feasible at {model.described(state, seen)}. Each state needs one whose "
            "reward is above −inf: check feasible, or narrow the grid of the states."
        )


@torch.no_grad()
def require_numbers(grid: Grid, points: Points) -> None:
    """Raise if a function gives NaN, or another value out of range, at a feasible choice."""
    model = grid.model
    feasible = torch.tensor(True) if model.feasible is None else model.feasible(points)
    for function in (model.reward, model.beta, *model.transitions.values()):
        if isinstance(function, Tensor):
            continue
        is_reward, ends = function is model.reward, model.ends
        taken = function.names + (() if ends is None or is_reward else ends.names)
        noisy, _ = grid.with_noise(points, [name for name in model.noise if name in taken])
        x = function(noisy)
        bad = x.isnan() if function.label.startswith("transitions") else ~(x < math.inf)
        if function is model.beta:
            bad = bad | (x < 0)
        if not is_reward and bad.any():  # nothing follows an end, or a reward of −∞
            bad = bad if ends is None else bad & ~ends(noisy)
            if not set(model.noise) & set(model.reward.names):
                bad = bad & (model.reward(points) > -math.inf)
        if (bad := bad & feasible).any():
            point = noisy.one(bad)
            names = [name for name in model.variables if name in point.index]
            raise ValueError(
                f"{function.label} is {str(function(point).item()).replace('nan', 'NaN')} at "
                f"{model.described(point, names)}, which is feasible. Mend it, or rule that "
                "choice out with feasible."
            )


def best(q: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The max and its first index. torch's own is several times slower than either way here."""
    if dim == -1:
        index = torch.as_tensor(q.numpy().argmax(-1))
        return q.gather(-1, index.unsqueeze(-1)).squeeze(-1), index
    top = q.amax(dim)
    first, worse = np.zeros(top.shape, np.uint8), np.ones(top.shape, bool)
    for values in q.unbind(dim)[:-1]:
        worse &= values.numpy() < top.numpy()
        first += worse
    return top, torch.from_numpy(first).long()
