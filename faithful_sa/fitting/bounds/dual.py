"""The dual bound (Rogers 2002; Haugh and Kogan 2004; Brown, Smith and Sun 2010).

One who sees the whole path does at least as well as any policy, even after paying the martingale of
D w, which costs a policy nothing on average. With s for the finite states that choices move, that
best result in hindsight is (D w)(start) + G, where along the path

    G(s) = max over a of [q̂(s, a) + b · G′(s′)] − (D w)(s).

The same recursion under the policy, with q̂ − q for each choice, gives the policy's own value.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.bellman import Bellman, Fits
from faithful_sa.fitting.bounds.tail import roulette
from faithful_sa.fitting.dynamics import Points, position, product, rows_of, weighted
from faithful_sa.fitting.train.exploration import require_discount
from faithful_sa.fitting.uniforms import balanced, independent


class _Period(NamedTuple):
    """Tables over (choice, s, path)."""

    q: Tensor
    q_hat: Tensor
    b: Tensor
    successor: Tensor
    going: Tensor  # which paths go on


class Hindsight:
    """For models whose choices move finite states alone. `size` is the number of values of s."""

    def __init__(self, bellman: Bellman) -> None:
        self._bellman, self._dynamics = bellman, bellman.dynamics
        self._steered = {name: len(self._dynamics.grids[name]) for name in self._dynamics.steered}
        self.size = math.prod(self._steered.values())

    def corrections(
        self,
        w: Fits,
        points: Points,
        draws: int,
        periods: int,
        rng: np.random.Generator,
        tick: Callable[[], None],
    ) -> tuple[Tensor, Tensor] | None:
        """The policy's correction and G, for a path from each point. None if a path has no end."""
        first = self._flat(points).expand(len(points[self._dynamics.clock]))
        every = self._every_s()
        free = {name: x for name, x in points.items() if name not in every}
        # A cheap walk comes first, so that nothing is spent on paths that turn out to be endless.
        if (walk := self._walk(free, first, periods, rng)) is None:
            return None
        bellman = self._bellman
        own = G = torch.zeros((self.size, int(walk[-1][2].count_nonzero())), dtype=torch.float64)
        for t in reversed(range(len(walk))):
            tick()
            period = self._period(w, t, *walk.pop(), draws, rng)
            q, q_hat = period.q, period.q_hat
            barred = q == -math.inf
            seen = (q_hat + _later(G, period)).masked_fill(barred, -math.inf)
            G = bellman.best(seen) - bellman.best(q)
            own = weighted(bellman.shares(q), q_hat - q + _later(own, period)).sum(0)
        return own.gather(0, first[None])[0], G.gather(0, first[None])[0]

    def _walk(
        self, free: Points, first: Tensor, periods: int, rng: np.random.Generator
    ) -> list[tuple[Points, Points, Tensor]] | None:
        """For each period: what no choice moves, what was drawn, and whether the path goes on."""
        dynamics, model, walk = self._dynamics, self._bellman.model, []
        # The largest discount with which any choices reach each s. No policy's can be larger.
        reach = torch.zeros((self.size, len(first)), dtype=torch.float64).scatter_(
            0, first[None], 1
        )
        for _ in range(periods):
            rows = reach.shape[1]
            chance = dynamics.chance(independent(rng, rows, dynamics.dimension))
            menu = dynamics.with_menu(free | self._every_s())
            b, successor = self._move(menu, chance, rows)
            b = torch.where((self._bellman.rewards(menu) != -math.inf) & (reach > 0), b, 0.0)
            require_discount(self._bellman, menu | chance, b)
            arrivals = (b * reach).flatten(0, 1)
            reach = torch.zeros_like(reach).scatter_reduce_(
                0, successor.flatten(0, 1), arrivals, "amax"
            )
            top = reach.amax(0)
            survival = roulette(top, rng) if model.horizon is None else (top > 0).double()
            walk.append((free, chance, survival))
            going = survival > 0
            if not going.any():
                return walk
            free = rows_of(dynamics.stepped(free, chance, self._steered), going)
            reach = (reach * survival)[:, going]
        return None if model.horizon is None else walk

    def _period(
        self,
        w: Fits,
        t: int,
        free: Points,
        chance: Points,
        survival: Tensor,
        draws: int,
        rng: np.random.Generator,
    ) -> _Period:
        bellman, every = self._bellman, self._every_s()
        parts = bellman.pieces(free, self.size)
        q = torch.cat([bellman.q(w, t, part | every) for part in parts], -1)
        parts = bellman.pieces(free, draws * self.size)
        q_hat = torch.cat([self._q_hat(w, t, part, draws, rng) for part in parts], -1)
        b, successor = self._move(self._dynamics.with_menu(free | every), chance, len(survival))
        return _Period(q, q_hat, weighted(survival, b), successor, survival > 0)

    def _q_hat(self, w: Fits, t: int, free: Points, draws: int, rng: np.random.Generator) -> Tensor:
        """All choices and all s share their draws, so D w is needed once for each next s."""
        dynamics, every, rows = self._dynamics, self._every_s(), len(free[self._dynamics.clock])
        chance = dynamics.chance(balanced(rng, draws, rows, dynamics.dimension)[:, None])
        after = dynamics.following(free, chance, self._steered) | every
        v = self._bellman.v(w, t + 1, after).expand(draws, self.size, rows)[:, None]
        menu, chance = dynamics.with_menu(free | every), {n: x[:, None] for n, x in chance.items()}
        shape = (draws, dynamics.count, self.size, rows)
        if self._steered:
            successor = self._flat(dynamics.moved(menu, chance, self._steered))
            v = v.expand(shape).gather(2, successor.expand(shape))
        b, reward = dynamics.discount(menu | chance), dynamics.model.reward(menu | chance)
        if b.ndim < len(shape):  # it has no axis of draws, so their mean can be taken first
            v = v.mean(0, True)
        outcome = reward + weighted(b, v)
        return outcome.mean(0).expand(shape[1:])

    def _move(self, menu: Points, chance: Points, rows: int) -> tuple[Tensor, Tensor]:
        dynamics, shape = self._dynamics, (self._dynamics.count, self.size, rows)
        successor = self._flat(dynamics.moved(menu, chance, self._steered))
        return dynamics.discount(menu | chance).expand(shape), successor.expand(shape)

    def _every_s(self) -> Points:
        """Each value of s, on the axis before the rows."""
        every = {"the axis of s": torch.arange(self.size)[:, None]}
        for name, index in product({n: torch.arange(k) for n, k in self._steered.items()}).items():
            every |= self._dynamics.at_position(name, index[:, None])
        return every

    def _flat(self, points: Points) -> Tensor:
        index = torch.zeros((), dtype=torch.int64)
        for name, size in self._steered.items():
            index = index * size + points[position(name)]
        return index


def _later(values: Tensor, period: _Period) -> Tensor:
    """b · values(s′), where `values` has a column for each path that goes on."""
    full = values.new_zeros(period.q.shape[1:])
    full[:, period.going] = values
    return weighted(period.b, full.expand(period.q.shape).gather(1, period.successor))
