"""D and T̂ for a fitted w, as steps of the model's `Stage`. With b for the discount:

    q(x, ξ, a) = E[reward] + b · w(z)
    (D w)(x, ξ) = max over a of q, or σ·logsumexp(q/σ)
    (T̂ w)(z)   = the mean over draws of (D w)(x′, ξ′)

z is what w depends on. A factor of b that depends on noise moves from the first line into the last.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.fitting.continuation import Fitted
from faithful_sa.fitting.expectation import DrawnOutcomes, mean_over_draws
from faithful_sa.fitting.paths import Paths, in_pieces
from faithful_sa.fitting.regressors import Inputs
from faithful_sa.fitting.train.regression import Regression
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.model.period import refuse_dead_end
from faithful_sa.program.model.points import Points
from faithful_sa.program.stage.stage import Stage

Fits = Sequence[Regression]  # one for each period, or one for all

# The work of one D w, in evaluations of the default network: what is fixed, and what each uniform
# number, each choice and each outcome of a choice's reward adds.
_FIXED_COST, _UNIFORM_COST, _CHOICE_COST, _OUTCOME_COST = 1.5, 0.3, 0.1, 0.03


class Bellman:
    """The operators of a model without a grid. They take w of all periods, and the period t.

    Attributes:
        cost: the work of one D w, in evaluations of the default network.
    """

    def __init__(self, paths: Paths, inputs: Inputs) -> None:
        self.paths, self.inputs, self.model, self.period = paths, inputs, paths.model, paths.period
        self.stage, self.choices = Stage(Fitted(paths, inputs, inputs.chosen)), paths.choices
        count = self.choices.count
        outcomes = count * self.period.outcomes(self.model.reward.names)
        # The entries of memory that one row takes. Inputs are less of a burden than outcomes.
        self._width = max(outcomes, count * sum(inputs.columns) // 4 if inputs.chosen else 0)
        networks = count if inputs.chosen else 1
        self.cost = _FIXED_COST + _UNIFORM_COST * paths.dimension + networks
        self.cost = self.cost + _CHOICE_COST * count + _OUTCOME_COST * outcomes

    def fit_at(self, w: Fits, t: int) -> Regression:
        """Return the w of period t."""
        return w[0 if self.model.horizon is None else t]

    def rewards(self, points: Points) -> Tensor:
        """Return E[reward] at points that have their choices, and −∞ where those are infeasible."""
        reward, feasible = self.period.reward(points), self.period.feasible(points)
        return reward if feasible is None else torch.where(feasible, reward, -math.inf)

    def q(self, w: Fits, t: int, points: Points) -> Tensor:
        """Return the action values at these states, with the choices on a new first axis."""
        return self.stage.continuation.every_option(points).values(self.fit_at(w, t))

    def choose(self, q: Tensor, rng: np.random.Generator) -> Tensor:
        """Return the number of the choice that is made, after drawing any taste shocks."""
        if self.model.scale is not None:
            q = q + self.model.scale * torch.from_numpy(rng.gumbel(size=q.shape))
        return q.max(0).indices

    def v(self, w: Fits, t: int, points: Points) -> Tensor:
        """Return D w, or the terminal value after the last period."""
        if t == self.model.horizon:
            return self.period.terminal(points)
        return self.choices.value(self.q(w, t, points), 0)

    def checked_q(self, w: Fits, t: int, points: Points) -> Tensor:
        """Return q at plain rows that a path has reached, where a NaN or a dead end is an error."""
        self.period.require_possible(points, "A path reached")
        q = torch.cat([self.q(w, t, part) for part in self.pieces(points, 1)], 1)
        if self.model.chances or self.model.followed:  # no value would show a fault in these
            for part in self.pieces(points, 1):
                self.period.require_numbers(self.choices.with_every_choice(part))
        if not q.amax(0).isfinite().all():
            self.explain(w, t, points)
        return q

    def v_averaged(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """Return D w at plain rows, with an unbiased mean over the shocks that they lack."""
        draws = 1 if all(name in points for name in self.model.shocks) else draws

        def v(rows: Points, u: Tensor) -> Tensor:
            return self.v(w, t, self.paths.with_shocks(rows, u))

        return mean_over_draws(v, self.pieces(points, draws), draws, self.paths.dimension, rng)

    def decided(self, w: Fits, t: int, points: Points, u: Tensor | None) -> Points:
        """Return the rows with the best choices, or with those that the uniform numbers u draw."""
        q = self.checked_q(w, t, points)
        choice = q.max(0).indices if u is None else self.choices.drawn(q, 0, u)
        return self.choices.choosing(points, choice)

    def extrapolated(self, w: Fits, t: int, points: Points) -> Tensor:
        """Return the rows at which every choice leads beyond the inputs that w was fitted on."""
        parts = []
        for piece in self.pieces(points, 1):
            every = self.choices.with_every_choice(piece)
            parts.append(self.fit_at(w, t).outside(self.inputs(every)).expand(every.shape).all(0))
        return torch.cat(parts)

    def T_hat(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """Return an unbiased draw of T w, at plain rows with their choices."""
        return self._backward(w, t, points, draws, rng, whole=False)

    def q_hat(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """Return an unbiased draw of E[reward + b · D w], at plain rows with their choices."""
        return self._backward(w, t, points, draws, rng, whole=True)

    def pieces(self, points: Points, copies: int) -> list[Points]:
        """Cut plain rows so that `copies` of each piece, with all its choices, fit in the cache."""
        return in_pieces(points, PIECE // (copies * max(self._width, self.paths.dimension)))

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
        every = self.choices.with_every_choice(points)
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

    @torch.no_grad()
    def _backward(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator, whole: bool
    ) -> Tensor:
        """Step back from period t + 1 to these rows of period t."""
        last, explain = t + 1 == self.model.horizon, partial(self.explain, w, t + 1)
        pieces = self.pieces(points, draws)
        outcomes = DrawnOutcomes(self.paths, pieces, draws, rng, whole, last, explain)
        return self.stage.backward(self.fit_at(w, t if last else t + 1), draws=outcomes).values
