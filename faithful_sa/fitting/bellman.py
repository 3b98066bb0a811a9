"""D and T̂ for a fitted w. With z for what w depends on, and b for the discount:

    q(x, ξ, a) = E[reward] + b · w(z)
    (D w)(x, ξ) = max over a of q, or σ·logsumexp(q/σ)
    (T̂ w)(z)   = the mean over draws of (D w)(x′, ξ′)

A factor of b that depends on noise moves from the first line into the last.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.fitting.paths import Paths, balanced
from faithful_sa.fitting.regressors import Inputs
from faithful_sa.fitting.train.regression import Regression
from faithful_sa.program.model.period import refuse_dead_end
from faithful_sa.program.model.points import Points
from faithful_sa.program.model.random_streams import Draws
from faithful_sa.program.numerics import weighted

Fits = Sequence[Regression]  # one for each period, or one for all
_PIECE = 2**17  # entries of the largest table that is formed at once


class Bellman:
    """`cost` is the work of one D w, in evaluations of the default network."""

    def __init__(self, paths: Paths, inputs: Inputs) -> None:
        self.paths, self.inputs, self.model, self.period = paths, inputs, paths.model, paths.period
        self.maximiser, count = paths.maximiser, paths.maximiser.count
        outcomes = self.period.outcomes(self.model.reward.names)
        self._breadth = max(count * outcomes, count * inputs.chosen * sum(inputs.columns) // 4)
        networks = count if inputs.chosen else 1
        self.cost = 1.5 + 0.3 * paths.dimension + networks + 0.1 * count + 0.03 * (count * outcomes)

    def fit_at(self, w: Fits, t: int) -> Regression:
        return w[0 if self.model.horizon is None else t]

    def rewards(self, points: Points) -> Tensor:
        """E[reward] at points that have their choices, and −∞ where those are infeasible."""
        reward, feasible = self.period.reward(points), self.period.feasible(points)
        return reward if feasible is None else torch.where(feasible, reward, -math.inf)

    def q(self, w: Fits, t: int, points: Points) -> Tensor:
        """The choices are on a new first axis."""
        every = self.maximiser.with_every_choice(points)
        reward, b = self.rewards(every), self.paths.sure.factor(every)
        q = reward + weighted(b, self.fit_at(w, t)(self.inputs(every)))
        if self.inputs.chosen or b.ndim:
            q = torch.where(reward == -math.inf, reward, q)
        return q.expand(every.shape)

    def choose(self, q: Tensor, rng: np.random.Generator) -> Tensor:
        if self.model.scale is not None:
            q = q + self.model.scale * torch.from_numpy(rng.gumbel(size=q.shape))
        return q.max(0).indices

    def v(self, w: Fits, t: int, points: Points) -> Tensor:
        """D w, or the terminal value after the last period."""
        if t == self.model.horizon:
            return self.period.terminal(points)
        return self.maximiser.value(self.q(w, t, points), 0)

    def checked_q(self, w: Fits, t: int, points: Points) -> Tensor:
        """q at plain rows that a path has reached, where a NaN or a dead end is a mistake."""
        self.period.require_possible(points, "A path reached")
        q = torch.cat([self.q(w, t, part) for part in self.pieces(points, 1)], 1)
        if self.model.chances or self.model.followed:  # no value would show a fault in these
            for part in self.pieces(points, 1):
                self.period.require_numbers(self.maximiser.with_every_choice(part))
        if not q.amax(0).isfinite().all():
            self.explain(w, t, points)
        return q

    def v_averaged(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """D w at plain rows, with an unbiased mean over the shocks that they lack."""
        draws = 1 if all(name in points for name in self.model.shocks) else draws
        return self._mean(
            lambda part, u: self.v(w, t, self.paths.with_shocks(part, u)), points, draws, rng
        )

    def T_hat(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """An unbiased draw of T w, at plain rows with their choices."""

        def target(part: Points, u: Tensor) -> Tensor:
            noisy = self.paths.with_noise(part, drawn := self.paths.inversion(u))
            return self._ahead(w, t, noisy, drawn, self.paths.noisy.factor(noisy))

        return self._mean(target, points, draws, rng)

    def q_hat(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """An unbiased draw of E[reward + b · D w], at plain rows with their choices."""

        def outcome(part: Points, u: Tensor) -> Tensor:
            noisy = self.paths.with_noise(part, drawn := self.paths.inversion(u))
            b = self.period.discount.factor(noisy)
            return self.period.reward(noisy) + self._ahead(w, t, noisy, drawn, b)

        return self._mean(outcome, points, draws, rng)

    def pieces(self, points: Points, copies: int) -> list[Points]:
        """Plain rows, split so that `copies` of each, with all their choices, fit in the cache."""
        size = max(_PIECE // (copies * max(self._breadth, self.paths.dimension)), 1)
        return [points.take(slice(i, i + size)) for i in range(0, len(points), size)]

    def explain(self, w: Fits, t: int, points: Points, used: Tensor | None = None) -> None:
        """Raise the cause of a value that is not finite. A reward of −∞ is no mistake."""
        matters = torch.tensor(True) if used is None else used

        def refuse(bad: Tensor, where: Points, what: str, remedy: str = "") -> None:
            if (bad := bad & matters).any():
                raise ValueError(f"{what} at {where.first(bad).described()}. {remedy}".strip())

        for name in self.model.states:
            bad = ~points[name].isfinite()
            bad = bad.any(-1) if self.model.variables[name].shape else bad
            refuse(bad, points, f"transitions[{name!r}] led to a state that is not finite,")
        if t == self.model.horizon:
            refuse(~(self.period.terminal(points) < math.inf), points, "terminal is NaN or +inf")
            return
        every = self.maximiser.with_every_choice(points)
        feasible = self.period.feasible(every)
        if feasible is not None and (stuck := ~feasible.expand(every.shape).any(0) & matters).any():
            refuse_dead_end(points.first(stuck))
        self.period.require_numbers(every, used)
        counts = (self.rewards(every) > -math.inf) & (self.paths.sure.factor(every) != 0)
        bad = ~self.inputs(every).isfinite().all(-1)
        remedy = "If that choice is not allowed, say so in feasible."
        refuse(counts & bad, every, "A transition or a feature is not finite", remedy)
        if (counts & ~self.fit_at(w, t)(self.inputs(every)).isfinite()).any():
            raise ConvergenceError("The fit diverged: the network's output is not finite.")

    def _ahead(self, w: Fits, t: int, points: Points, drawn: Draws, b: Tensor) -> Tensor:
        """b · D w in the next period."""
        after = self.period.advance(points, drawn)
        v = self.v(w, t + 1, after)
        if (bad := ~v.isfinite() & (b != 0)).any():
            self.explain(w, t + 1, after, bad)
        return weighted(b, v)

    def _mean(
        self,
        f: Callable[[Points, Tensor], Tensor],
        points: Points,
        draws: int,
        rng: np.random.Generator,
    ) -> Tensor:
        means = []
        for part in self.pieces(points, draws):
            u = balanced(rng, draws, len(part), self.paths.dimension)
            means.append(f(part, u).expand(draws, len(part)).mean(0))
        return torch.cat(means)
