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
from faithful_sa.core.noise import generator
from faithful_sa.fitting.dynamics import Dynamics, Points, product, rows_of, weighted
from faithful_sa.fitting.inputs import Inputs
from faithful_sa.fitting.states import with_shocks
from faithful_sa.fitting.train.regression import Regression
from faithful_sa.fitting.uniforms import balanced
from faithful_sa.program.variables import Finite

Fits = Sequence[Regression]  # one for each period, or one for all
_PIECE = 2**17  # entries of the largest table that is formed at once
_MOST_SUMMED, _NODES = 128, 32  # values of noise that are summed over, and nodes used beyond that


class Bellman:
    """`cost` is the work of one D w, in evaluations of the default network."""

    def __init__(self, dynamics: Dynamics, inputs: Inputs) -> None:
        self.dynamics, self.inputs, self.model = dynamics, inputs, dynamics.model
        self._nodes, self._weights = _quadrature(dynamics)
        entries = dynamics.count * len(self._weights)
        self._breadth = max(entries, dynamics.count * inputs.chosen * sum(inputs.columns) // 4)
        networks = dynamics.count if inputs.chosen else 1
        self.cost = (
            1.5 + 0.3 * dynamics.dimension + networks + 0.1 * dynamics.count + 0.03 * entries
        )

    def fit_at(self, w: Fits, t: int) -> Regression:
        return w[0 if self.model.horizon is None else t]

    def rewards(self, menu: Points) -> Tensor:
        """E[reward], and −∞ where a choice is infeasible."""
        if self._nodes:
            ones = [1] * len(self.dynamics.shape(menu))
            nodes = {n: x.view(-1, *ones, *x.shape[1:]) for n, x in self._nodes.items()}
            reward = weighted(self._weights.view(-1, *ones), self.model.reward(menu | nodes)).sum(0)
        else:
            reward = self.model.reward(menu)
        if self.model.feasible is None:
            return reward
        return torch.where(self.model.feasible(menu), reward, -math.inf)

    def q(self, w: Fits, t: int, points: Points) -> Tensor:
        """The choices are on a new first axis."""
        menu = self.dynamics.with_menu(points)
        reward, b = self.rewards(menu), self.dynamics.discount(menu, noisy=False)
        q = reward + weighted(b, self.fit_at(w, t)(self.inputs(menu)))
        if self.inputs.chosen or b.ndim:
            q = torch.where(reward == -math.inf, reward, q)
        return q.expand(self.dynamics.count, *self.dynamics.shape(points))

    def best(self, q: Tensor) -> Tensor:
        sigma = self.model.scale
        return q.amax(0) if sigma is None else sigma * (q / sigma).logsumexp(0)

    def shares(self, q: Tensor) -> Tensor:
        """The policy's probability of each choice."""
        if self.model.scale is None:
            return torch.zeros(q.shape, dtype=q.dtype).scatter_(0, q.max(0, True).indices, 1.0)
        return (q / self.model.scale).softmax(0)

    def choose(self, q: Tensor, rng: np.random.Generator) -> Tensor:
        if self.model.scale is not None:
            q = q + self.model.scale * torch.from_numpy(rng.gumbel(size=q.shape))
        return q.max(0).indices

    def v(self, w: Fits, t: int, points: Points) -> Tensor:
        """D w, or the terminal value after the last period."""
        if t == self.model.horizon:
            return self.dynamics.terminal(points)
        return self.best(self.q(w, t, points))

    def checked_q(self, w: Fits, t: int, points: Points) -> Tensor:
        """q at plain rows that a path has reached, where a NaN or a dead end is a mistake."""
        q = torch.cat([self.q(w, t, part) for part in self.pieces(points, 1)], 1)
        if not q.amax(0).isfinite().all():
            self.explain(w, t, points)
        return q

    def v_averaged(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """D w at plain rows, with an unbiased mean over the shocks that they lack."""
        draws = 1 if all(name in points for name in self.model.shocks) else draws
        return self._mean(
            lambda part, u: self.v(w, t, with_shocks(self.dynamics, part, u)), points, draws, rng
        )

    def T_hat(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """An unbiased draw of T w, at plain rows with their choices."""

        def target(part: Points, u: Tensor) -> Tensor:
            chance = self.dynamics.chance(u)
            b = self.dynamics.discount(part | chance, noisy=True)
            return weighted(b, self._v_next(w, t, part, chance, b))

        return self._mean(target, points, draws, rng)

    def q_hat(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """An unbiased draw of E[reward + b · D w], at plain rows with their choices."""

        def outcome(part: Points, u: Tensor) -> Tensor:
            chance = self.dynamics.chance(u)
            b, reward = self.dynamics.discount(part | chance), self.model.reward(part | chance)
            return reward + weighted(b, self._v_next(w, t, part, chance, b))

        return self._mean(outcome, points, draws, rng)

    def pieces(self, points: Points, copies: int) -> list[Points]:
        """Plain rows, split so that `copies` of each, with all their choices, fit in the cache."""
        rows = len(points[self.dynamics.clock])
        size = max(_PIECE // (copies * max(self._breadth, self.dynamics.dimension)), 1)
        return [rows_of(points, slice(i, i + size)) for i in range(0, rows, size)]

    def explain(self, w: Fits, t: int, points: Points, used: Tensor | None = None) -> None:
        """Raise the cause of a value that is not finite. A reward of −∞ is no mistake."""
        dynamics, model = self.dynamics, self.model

        def refuse(bad: Tensor, where: Points, what: str, remedy: str = "") -> None:
            if (bad := bad if used is None else bad & used).any():
                raise ValueError(f"{what} at {dynamics.described(where, bad)}. {remedy}".strip())

        for name in model.states:
            bad = ~points[name].isfinite()
            bad = bad.any(-1) if dynamics.own_shape(name) else bad
            refuse(bad, points, f"transitions[{name!r}] led to a state that is not finite,")
        if t == model.horizon:
            refuse(~(dynamics.terminal(points) < math.inf), points, "terminal is NaN or +inf")
            return
        menu = dynamics.with_menu(points)
        shape = (dynamics.count, *dynamics.shape(points))
        if model.feasible is not None:
            refuse(~model.feasible(menu).expand(shape).any(0), points, "No choice is feasible")
        reward, b = self.rewards(menu), dynamics.discount(menu, noisy=False)
        remedy = "If that choice is not allowed, say so in feasible."
        refuse(~(reward < math.inf), menu, "reward is NaN or +inf", remedy)
        refuse((reward > -math.inf) & ~b.isfinite(), menu, "beta is not finite")
        matters = (reward > -math.inf) & (b != 0)
        bad = matters & ~self.inputs(menu).isfinite().all(-1)
        refuse(bad, menu, "A transition or a feature is not finite", remedy)
        if (matters & ~self.fit_at(w, t)(self.inputs(menu)).isfinite()).any():
            raise ConvergenceError("The fit diverged: the network's output is not finite.")

    def _v_next(self, w: Fits, t: int, points: Points, chance: Points, b: Tensor) -> Tensor:
        after = self.dynamics.following(points, chance)
        v = self.v(w, t + 1, after)
        if (bad := ~v.isfinite() & (b != 0)).any():
            self.explain(w, t + 1, after, bad)
        return v

    def _mean(
        self,
        f: Callable[[Points, Tensor], Tensor],
        points: Points,
        draws: int,
        rng: np.random.Generator,
    ) -> Tensor:
        means = []
        for part in self.pieces(points, draws):
            rows = len(part[self.dynamics.clock])
            u = balanced(rng, draws, rows, self.dynamics.dimension)
            means.append(f(part, u).expand(draws, rows).mean(0))
        return torch.cat(means)


def _quadrature(dynamics: Dynamics) -> tuple[Points, Tensor]:
    """Fixed nodes for the noise in the reward. Their error can spoil the fit, not the bracket."""
    model = dynamics.model
    laws = {name: model.noise[name] for name in model.reward.names if name in model.noise}
    if not laws:
        return {}, torch.ones(1, dtype=torch.float64)
    finite = {name: law for name, law in laws.items() if isinstance(law, Finite)}
    if finite == laws and math.prod(len(law.values) for law in finite.values()) <= _MOST_SUMMED:
        weights = product({name: law.weights.detach() for name, law in finite.items()})
        nodes = product({name: law.values.detach() for name, law in finite.items()})
        return nodes, torch.stack(list(weights.values())).prod(0)
    # Each coordinate visits the middle of each of its strata once.
    ranks = balanced(generator(0), _NODES, 1, dynamics.dimension)[:, 0].argsort(0).argsort(0)
    u = (ranks.double() + 0.5) / _NODES
    return {name: dynamics.drawn(name, u) for name in laws}, u.new_full((_NODES,), 1 / _NODES)
