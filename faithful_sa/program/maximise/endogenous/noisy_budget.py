"""The budget of a household whose next state is drawn after its choice, as cash on hand is.

Its post-decision state s is what is saved: the choice's distance from the end of its interval that
leaves least. At each outcome of the noise, the next state must be linear in s.

w's slope is read between the knots in the power of it that is linear in consumption under a power
utility, as economists interpolate by hand.
"""

import math
from functools import cached_property
from typing import NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.interpolant import steps_below
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.endogenous.budget import LINEAR_TO, Budget
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.points import Points

_MOST_OUTCOMES = 2**21  # at all cells together, since they are all kept in memory
_LARGEST_POWER = 20.0  # for a reward that is nearly linear, whose own would overflow
_SPENT = (0.05, 0.1)  # shares of what the richest can spend, between which the power is measured


class _Outcomes(NamedTuple):
    """Tables by outcome of the noise and by line. The next state is base + rate · s."""

    base: Tensor
    rate: Tensor
    weight: Tensor  # the chance times the discount


class NoisyBudget(Budget):
    """A `Budget` whose marginal value of saving is an expectation over the noise."""

    _DEPEND_ON_PARAMETERS = ("_outcomes", "_interpolation", "_power")

    def arrivals(self, s: Tensor, lines: slice = slice(None)) -> tuple[Tensor, Tensor]:
        base, rate, weight = (table[:, lines] for table in self._outcomes)
        return base.addcmul(rate, s), weight

    def marginal_value(self, slopes: Tensor) -> Tensor:
        terms, _, _ = self._terms(slopes)
        return terms.sum(0)

    def marginal_value_matrix(self, slopes: Tensor) -> scipy.sparse.csr_array:
        terms, at_knots, at_arrivals = self._terms(slopes)
        lottery, count = (
            self._interpolation.mixed(terms / terms.sum(0) / at_arrivals),
            at_knots.numel(),
        )
        matrix = lottery.matrix(torch.arange(count).view(self.shape), torch.ones(()), (count,) * 2)
        matrix.data *= at_knots.numpy().ravel()[matrix.indices]
        return matrix @ super().marginal_value_matrix(slopes)

    def post_decision(self, chosen: Points) -> Tensor:
        return self._scale * (chosen[self.choice] - self._least_choice(chosen))

    def saving(self, states: Points, s: Tensor) -> Points:
        return states.plus({}, {self.choice: self._least_choice(states) + s / self._scale})

    def require_linear(self, s: Tensor) -> None:
        """Raise `NotApplicable` unless saving `s` at each knot leads to the `arrivals`."""
        reached = self._rule(self._with_noise(self.saving(self.states, s))[0])
        error = (reached - self.arrivals(s)[0]).abs()
        if not (error <= LINEAR_TO * (reached.abs() + self._length)).all():
            raise NotApplicable(
                f"the next {self.state} is not linear in what is saved, at each {self._noise[0]}"
            )

    @property
    def _noise(self) -> list[str]:
        return self.spline.split.whole.noise

    def _least_choice(self, states: Points) -> Tensor:
        """Return the end of the interval that saves nothing."""
        return self.period.ends_of(self.choice, states)[self._scale < 0]

    def _terms(self, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each outcome's part of the marginal value, and the power of w's slope.

        That power is given at the knots, and then at the next states.
        """
        table = slopes.take(self.nodes)
        top = table[:, -1:]  # dividing by it keeps the power from overflowing
        at_knots = (table / top) ** self._power
        at_arrivals = self._interpolation(at_knots.view(-1))
        _, rate, weight = self._outcomes
        return rate * weight * top * (at_arrivals.log() / self._power).exp(), at_knots, at_arrivals

    def _look_up(self) -> None:
        self.levels = self.knots - self.spline.model.values[self.state][0]
        super()._look_up()

    def _require_shape(self) -> None:
        if self.period.outcomes(self._noise) * math.prod(self.shape) > _MOST_OUTCOMES:
            raise NotApplicable("the noise has too many outcomes for a grid of this size")
        if not self._outcomes.rate.min() >= 0:
            raise NotApplicable(
                f"saving more lowers the next {self.state} at some {self._noise[0]}"
            )
        self.require_linear(self.span[0])
        super()._require_shape()

    def _with_noise(self, points: Points) -> tuple[Points, Tensor]:
        return self.period.with_noise(points, self._noise)

    @cached_property
    def _scale(self) -> float:
        """It puts s in about the state's units. A power of 2 stays put when a parameter moves."""
        noisy, _ = self._at_the_ends()
        rise = self._rule(noisy).expand(noisy.shape).diff()
        rate = (rise / noisy[self.choice].diff()).median().item()
        if not 0 < abs(rate) < math.inf:
            raise NotApplicable(f"{self.choice} mostly leaves the next {self.state} as it is")
        return math.copysign(2.0 ** round(math.log2(abs(rate))), rate)

    def _richest(self) -> Points:
        return self.at(self.points.only([*self.others, "t"]), self.knots[-1:])

    def _at_the_ends(self) -> tuple[Points, Tensor]:
        """Return each outcome and its chance from the top knot, with both ends on the last axis."""
        richest = self._richest()
        ends = [x.expand(self.shape[0], 1) for x in self.period.ends_of(self.choice, richest)]
        return self._with_noise(richest.plus({}, {self.choice: torch.cat(ends, 1)}))

    @cached_property
    def _outcomes(self) -> _Outcomes:
        noisy, chance = self._at_the_ends()
        x, s = self._rule(noisy).expand(noisy.shape), self.post_decision(noisy)
        weight = chance * self.period.discount.factor(noisy)
        base = x[..., int(self._scale < 0), None]
        return _Outcomes(base, x.diff() / s.diff(), weight.expand(base.shape))

    @cached_property
    def _interpolation(self) -> Lottery:
        """It reads a flat table at the next states, by outcome, line and level.

        It is a parabola through three knots. A line would add about twice the error that the
        policy's own lines have.
        """
        x, knots = self.arrivals(self.levels)[0], self.knots
        below = torch.as_tensor(steps_below(knots.detach().numpy(), x.detach().numpy()))
        steps = knots.diff()
        t = (x - knots.take(below)) / steps.take(below)
        t = t if self.spline.moved else t.clamp(min=0)  # below the grid, w follows its tangent
        ratio = torch.cat([steps[1:] / steps[:-1], steps[:1] / steps[:1]]).take(below)
        bend = t * (t - 1) * ((t > 0) & (below < len(steps) - 1))
        weight = [1 - t + bend / (1 + ratio), t - bend / ratio, bend / ratio / (1 + ratio)]
        place = torch.stack([below, below + 1, (below + 2).clamp(max=len(steps))])
        first_of_line = len(knots) * torch.arange(self.shape[0])[:, None]
        return Lottery(place + first_of_line, torch.stack(weight))

    @cached_property
    def _power(self) -> Tensor:
        """For each line, the power of the marginal cost that is linear in spending: −1/γ."""
        richest, spent = self._richest(), torch.tensor(_SPENT, dtype=torch.float64)
        most = self.feasible_range(richest)[1].expand(self.shape[0], 1)
        cost = -self.marginals(richest, self.knots[-1:], most * (1 - spent)).by_saving
        return (spent.log().diff() / cost.log().diff()).clamp(-_LARGEST_POWER, _LARGEST_POWER)
