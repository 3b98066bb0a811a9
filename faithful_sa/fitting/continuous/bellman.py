"""D and T̂ with their slopes, as steps of the model's `Stage`.

Slopes are taken in x: the continuous states, and then the cube of the continuous choices.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.continuous import newton
from faithful_sa.fitting.continuous.expectation import Scenarios, WeightedOutcomes
from faithful_sa.fitting.continuous.frame import Sloped
from faithful_sa.fitting.continuous.maximiser import (
    ClimbedMaximum,
    NetworkContinuation,
    NewtonFromGuess,
    PeriodFit,
)
from faithful_sa.fitting.continuous.newton import Objective, Peak, at_a_face
from faithful_sa.fitting.continuous.post_decision import side_by_side
from faithful_sa.fitting.expectation import mean_over_draws
from faithful_sa.fitting.paths import Paths, in_pieces
from faithful_sa.program.model.period import refuse_dead_end
from faithful_sa.program.model.points import Points, joined
from faithful_sa.program.stage.stage import Stage
from faithful_sa.solvers.derivatives.products import pull

Fits = Sequence[PeriodFit]  # one for each period, or one for all

_OUTCOMES_AT_ONCE = 2**14  # whose graphs autograd keeps at one time


class Decisions(NamedTuple):
    """Rows of states with their shocks, the number of each one's listed choice, and its cube."""

    states: Points
    listed: Tensor
    cube: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Decisions"]) -> "Decisions":
        states, listed, cube = zip(*parts, strict=True)
        return cls(joined(states), torch.cat(listed), torch.cat(cube))

    @classmethod
    def at_peaks(cls, states: Points, peaks: Peak, listed: Tensor) -> "Decisions":
        """Return these listed choices, each with its best continuous choices."""
        return cls(states, listed, peaks.cube[torch.arange(len(listed)), listed])

    def take(self, rows: Tensor | slice) -> "Decisions":
        return Decisions(self.states.take(rows), self.listed[rows], self.cube[rows])


class SlopedBellman:
    """The operators of a model with continuous choices. They take w of all periods, and the period.

    Attributes:
        dimension: that of the cube, whose entries are the last of x.
        state_dimension: the number of entries before those.
    """

    def __init__(self, paths: Paths) -> None:
        self.paths, self.model, self.period = paths, paths.model, paths.period
        self.continuation, self.choices = NetworkContinuation(paths), paths.choices
        self.stage = Stage(self.continuation, NewtonFromGuess(self.continuation))
        self.intervals = self.continuation.intervals
        self.dimension = self.intervals.dimension
        names = dict.fromkeys([*self.model.continuous("state"), *self.model.sloped])
        self._shapes = {name: self.model.variables[name].shape for name in names}
        self.state_dimension = sum(map(math.prod, self._shapes.values()))

    def fit_at(self, w: Fits, t: int) -> PeriodFit:
        """Return what was learned for period t."""
        return w[0 if self.model.horizon is None else t]

    def peaks(self, w: Fits, t: int, states: Points) -> Peak:
        """Return the best continuous choices and their q, with the axes (row, listed choice)."""
        return self.peaks_of(self.fit_at(w, t), states)

    def peaks_of(self, fit: PeriodFit, states: Points, precise: bool = True) -> Peak:
        """Return the same for one period's fit. If not `precise`, its guess stands for the peak."""
        maximum = self.stage.maximise(fit, precise=precise)
        assert isinstance(maximum, ClimbedMaximum)
        return maximum.peaks(states)

    def checked_peaks(self, w: Fits, t: int, states: Points) -> Peak:
        """Return the same at states that a path has reached, where a dead end is an error."""
        self.period.require_possible(states, "A path reached")
        peaks = self.peaks(w, t, states)
        if (stuck := ~peaks.value.isfinite().any(1)).any():
            state = states.first(stuck)
            every = self.choices.repeated(state)
            self.period.require_numbers(self.intervals.choosing(every, self.intervals.middle)[0])
            refuse_dead_end(state)
        return peaks

    def checked_q(self, w: Fits, t: int, points: Points) -> Tensor:
        """Return the values of the listed choices on a first axis, or raise at a dead end."""
        return self.checked_peaks(w, t, points).value.T

    def v_averaged(
        self, w: Fits, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """Return D w at plain rows, with an unbiased mean over the shocks that they lack."""
        draws = 1 if all(name in points for name in self.model.shocks) else draws

        def v(rows: Points, u: Tensor) -> Tensor:
            states = self.paths.with_shocks(rows.expanded(u.shape[:-1]), u).flattened()
            return self.choices.value(self.peaks(w, t, states).value, -1).view(draws, -1)

        pieces = in_pieces(points, _OUTCOMES_AT_ONCE // draws)
        return mean_over_draws(v, pieces, draws, self.paths.dimension, rng)

    def decided(self, w: Fits, t: int, points: Points, u: Tensor | None) -> Points:
        """Return the rows with the best choices, or with those that the uniform numbers u draw."""
        peaks = self.checked_peaks(w, t, points)
        listed = peaks.value.argmax(1) if u is None else self.choices.drawn(peaks.value, -1, u)
        near = Decisions.at_peaks(points, peaks, listed)
        # A choice at an end is shown as that very end, unless the model is undefined there.
        exact = near.cube.where(~at_a_face(near.cube), near.cube.round())
        is_defined = self.objective(w, t, near)(exact).isfinite()
        return self.chosen(near._replace(cube=exact.where(is_defined[:, None], near.cube)))

    def extrapolated(self, w: Fits, t: int, points: Points) -> Tensor:
        """Return the rows whose best choices lead beyond the states that w was fitted on."""
        peaks = self.peaks(w, t, points)
        return self.outside(w, t, Decisions.at_peaks(points, peaks, peaks.value.argmax(1)))

    def objective(self, w: Fits, t: int, decisions: Decisions) -> Objective:
        """Return q as a function of the cube, at these states and listed choices."""
        rows = self.choices.choosing(decisions.states, decisions.listed)
        return self.continuation.objective(self.fit_at(w, t), rows)

    def chosen(self, decisions: Decisions) -> Points:
        """Return the rows with all their choices, in the model's own units."""
        rows = self.choices.choosing(decisions.states, decisions.listed)
        return self.intervals.choosing(rows, decisions.cube)[0]

    def w_at(self, fit: PeriodFit, decisions: Decisions) -> Sloped:
        """Return w after these decisions, without its wall."""

        def w(rows: Decisions) -> Tensor:
            return fit.network(self.continuation.z(fit, self.chosen(rows)), walled=False)

        return self.with_slope(w, decisions)

    def unit(self, w: Fits, t: int, decisions: Decisions) -> Tensor:
        """Return the typical change in w after each decision, by which gains are measured."""
        fit = self.fit_at(w, t)
        return fit.network.unit_at(self.continuation.z(fit, self.chosen(decisions)))

    def outside(self, w: Fits, t: int, decisions: Decisions) -> Tensor:
        """Return which decisions lead beyond the states that w was fitted on."""
        fit, chosen = self.fit_at(w, t), self.chosen(decisions)
        goes_on = self.paths.sure.factor(chosen) != 0
        return fit.network.outside(self.continuation.z(fit, chosen)) & goes_on

    def terms(
        self,
        w: Fits,
        t: int,
        decisions: Decisions,
        scenarios: Scenarios,
        rng: np.random.Generator,
        whole: bool,
    ) -> Tensor:
        """Step back from period t + 1 to these rows, for the terms of `WeightedOutcomes`."""
        last, draws = t + 1 == self.model.horizon, scenarios.drawn(len(decisions.listed), rng)
        outcomes = WeightedOutcomes(scenarios, self.chosen(decisions), draws, whole, last)
        return self.stage.backward(self.fit_at(w, t if last else t + 1), draws=outcomes).values

    def T_hat(
        self, w: Fits, t: int, decisions: Decisions, scenarios: Scenarios, rng: np.random.Generator
    ) -> Sloped:
        """Return an unbiased draw of T w and of its slope."""

        def level(rows: Decisions) -> Tensor:
            return self.terms(w, t, rows, scenarios, rng, whole=False).sum(0)

        parts = [self.with_slope(level, rows) for rows in self.pieces(decisions, scenarios)]
        return Sloped(*map(torch.cat, zip(*parts, strict=True)))

    def q_hat(
        self, w: Fits, t: int, decisions: Decisions, scenarios: Scenarios, rng: np.random.Generator
    ) -> Tensor:
        """Return an unbiased draw of E[reward + b · D w]."""
        pieces = self.pieces(decisions, scenarios)
        return torch.cat([self.terms(w, t, x, scenarios, rng, True).sum((0, 1)) for x in pieces])

    def pieces(self, decisions: Decisions, scenarios: Scenarios) -> Iterator[Decisions]:
        """Cut the rows so that the outcomes of each piece fit in memory."""
        size = max(_OUTCOMES_AT_ONCE // scenarios.count, 1)
        for first in range(0, len(decisions.listed), size):
            yield decisions.take(slice(first, first + size))

    @torch.enable_grad()
    def with_slope(self, function: Callable[[Decisions], Tensor], decisions: Decisions) -> Sloped:
        """Return a function of each row, and its derivative in that row's x."""
        x, tracked = self.tracked(decisions)
        level = function(tracked).expand(len(x))
        return Sloped(level.detach(), pull(level, x, torch.ones_like(level)))

    def response(self, w: Fits, t: int, decisions: Decisions) -> Tensor:
        """Return the derivative of the best cube in the continuous states, near these decisions."""

        def q(x: Tensor) -> Tensor:
            moved = self._at_x(decisions, x)
            return self.objective(w, t, moved)(moved.cube)

        _, hessian = newton.derivatives(q, self.x_of(decisions), last=self.dimension)
        return newton.response(decisions.cube, hessian)

    def x_of(self, decisions: Decisions) -> Tensor:
        return torch.cat([self.continuous_states(decisions.states), decisions.cube], 1)

    def continuous_states(self, states: Points) -> Tensor:
        """Return the first entries of x."""
        return side_by_side([(states[n], shape) for n, shape in self._shapes.items()], states.shape)

    def tracked(self, decisions: Decisions) -> tuple[Tensor, Decisions]:
        """Return x as a new leaf of autograd's graph, and the same decisions as functions of it."""
        x = self.x_of(decisions).detach().requires_grad_()
        return x, self._at_x(decisions, x)

    def _at_x(self, decisions: Decisions, x: Tensor) -> Decisions:
        *parts, cube = x.split([*map(math.prod, self._shapes.values()), self.dimension], 1)
        values = {
            name: part.view(-1, *shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }
        return Decisions(decisions.states.plus({}, values), decisions.listed, cube)
