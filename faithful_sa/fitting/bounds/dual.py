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
from faithful_sa.fitting.paths import balanced
from faithful_sa.program.model.points import Points, ravelled, size, unravelled
from faithful_sa.program.model.random_streams import Draws
from faithful_sa.program.numerics import weighted


class _Tables(NamedTuple):
    """Tables over (choice, s, path)."""

    q: Tensor
    q_hat: Tensor
    b: Tensor
    successor: Tensor
    going: Tensor  # which paths go on


class Hindsight:
    """For models whose choices move finite states alone. `size` is the number of values of s."""

    def __init__(self, bellman: Bellman) -> None:
        self._bellman, self._paths, model = bellman, bellman.paths, bellman.model
        self._steered = {name: len(model.values[name]) for name in bellman.paths.steered}
        self.size = size(self._steered)
        # Each value of s, on the axis before the rows.
        every = torch.arange(self.size)[:, None]
        self._every = Points(model, unravelled(every, self._steered) or {"no s": every})

    def corrections(
        self,
        w: Fits,
        points: Points,
        draws: int,
        periods: int,
        rng: np.random.Generator,
        tick: Callable[[], None],
    ) -> tuple[Tensor, Tensor] | None:
        """Return the policy's correction and G for a path from each point, if all paths end."""
        first = ravelled(points.index, self._steered).expand(len(points))
        free = points.only([n for n in points.model.variables if n not in self._steered])
        free = free.expanded(points.shape)
        # A cheap walk comes first, so that nothing is spent on paths that turn out to be endless.
        if (walk := self._walk(free, first, periods, rng)) is None:
            return None
        choices = self._bellman.choices
        correction = G = torch.zeros(
            (self.size, int(walk[-1][2].count_nonzero())), dtype=torch.float64
        )
        for t in reversed(range(len(walk))):
            tick()
            period = self._period(w, t, *walk.pop(), draws, rng)
            q, q_hat = period.q, period.q_hat
            barred = q == -math.inf
            seen = (q_hat + _later(G, period)).masked_fill(barred, -math.inf)
            G = choices.value(seen, 0) - choices.value(q, 0)
            correction = weighted(
                choices.probabilities(q, 0), q_hat - q + _later(correction, period)
            ).sum(0)
        return correction.gather(0, first[None])[0], G.gather(0, first[None])[0]

    def _walk(
        self, free: Points, first: Tensor, periods: int, rng: np.random.Generator
    ) -> list[tuple[Points, Draws, Tensor]] | None:
        """Return by period what no choice moves, what was drawn, and whether the path goes on."""
        paths, bellman, model, walk = self._paths, self._bellman, self._bellman.model, []
        # The largest discount with which any choices reach each s. No policy's can be larger.
        reached = (torch.arange(self.size)[:, None] == first).double()
        for _ in range(periods):
            drawn = paths.fresh_draws(rng, len(free))
            every = paths.choices.with_every_choice(free | self._every)
            b, successor = self._move(every, drawn)
            b = torch.where((bellman.rewards(every) != -math.inf) & (reached > 0), b, 0.0)
            if b.isnan().any():
                paths.period.require_numbers(paths.with_noise(every, drawn), reached > 0)
            arrivals = (b * reached).flatten(0, 1)
            reached = torch.zeros_like(reached).scatter_reduce_(
                0, successor.flatten(0, 1), arrivals, "amax"
            )
            top = reached.amax(0)
            survival = roulette(top, rng) if model.horizon is None else (top > 0).double()
            walk.append((free, drawn, survival))
            going = survival > 0
            if not going.any():
                return walk
            free = paths.unsteered(free, drawn, self._steered).take(going)
            reached = (reached * survival)[:, going]
        return None if model.horizon is None else walk

    def _period(
        self,
        w: Fits,
        t: int,
        free: Points,
        drawn: Draws,
        survival: Tensor,
        draws: int,
        rng: np.random.Generator,
    ) -> _Tables:
        bellman, every = self._bellman, self._every
        parts = bellman.pieces(free, self.size)
        q = torch.cat([bellman.q(w, t, part | every) for part in parts], -1)
        parts = bellman.pieces(free, draws * self.size)
        q_hat = torch.cat([self._q_hat(w, t, part, draws, rng) for part in parts], -1)
        b, successor = self._move(bellman.choices.with_every_choice(free | every), drawn)
        return _Tables(q, q_hat, weighted(survival, b), successor, survival > 0)

    def _q_hat(self, w: Fits, t: int, free: Points, draws: int, rng: np.random.Generator) -> Tensor:
        """All choices and all s share their draws, so D w is needed once for each next s."""
        paths, period, rows = self._paths, self._paths.period, len(free)
        drawn = paths.inversion(balanced(rng, draws, rows, paths.dimension)[:, None])
        after = paths.unsteered(free, drawn, self._steered) | self._every
        v = self._bellman.v(w, t + 1, after).expand(draws, self.size, rows)[:, None]
        drawn = {name: x[:, None] for name, x in drawn.items()}
        noisy = paths.with_noise(paths.choices.with_every_choice(free | self._every), drawn)
        shape = (draws, paths.choices.count, self.size, rows)
        if self._steered:
            v = v.expand(shape).gather(2, self._successor(noisy, drawn).expand(shape))
        b = period.discount.factor(noisy)
        if b.ndim < len(shape):  # it has no axis of draws, so their mean can be taken first
            v = v.mean(0, True)
        return (period.reward(noisy) + weighted(b, v)).mean(0).expand(shape[1:])

    def _move(self, every: Points, drawn: Draws) -> tuple[Tensor, Tensor]:
        """Return the discount and the next s."""
        noisy = self._paths.with_noise(every, drawn)
        b = self._paths.period.discount.factor(noisy)
        return b.expand(every.shape), self._successor(noisy, drawn).expand(every.shape)

    def _successor(self, points: Points, drawn: Draws) -> Tensor:
        return ravelled(self._paths.period.moved(points, self._steered, drawn).index, self._steered)


def _later(values: Tensor, period: _Tables) -> Tensor:
    """Return b · values(s′), where `values` has a column for each path that goes on."""
    full = values.new_zeros(period.q.shape[1:])
    full[:, period.going] = values
    return weighted(period.b, full.expand(period.q.shape).gather(1, period.successor))
