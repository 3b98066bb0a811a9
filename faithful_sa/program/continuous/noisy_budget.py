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

from faithful_sa.program.continuous.budget import Budget, Unsuited
from faithful_sa.program.continuous.interpolant import steps_below
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.points import Points

_MOST = 2**21  # outcomes at all cells together, which are kept. The search takes them in pieces.
_STEEPEST = 20.0  # power, for a reward that is nearly linear


class _Outcomes(NamedTuple):
    """By outcome and line. The next state is base + rate · s."""

    base: Tensor
    rate: Tensor
    weight: Tensor  # the chance times the discount


class NoisyBudget(Budget):
    _LOOKED_UP = ("_outcomes", "_landing", "_power")

    def arrivals(self, s: Tensor, lines: slice = slice(None)) -> tuple[Tensor, Tensor]:
        base, rate, weight = (x[:, lines] for x in self._outcomes)
        return base.addcmul(rate, s), weight

    def worth(self, slopes: Tensor) -> Tensor:
        return self._terms(slopes)[0].sum(0)

    def worth_matrix(self, slopes: Tensor) -> scipy.sparse.csr_array:
        (terms, powers, mix), count = self._terms(slopes), self.nodes.numel()
        lottery = self._landing.mixed(terms / terms.sum(0) / mix)
        matrix = lottery.matrix(torch.arange(count).view(self.shape), torch.ones(()), (count,) * 2)
        matrix.data *= powers.numpy().ravel()[matrix.indices]
        return matrix @ super().worth_matrix(slopes)

    def post_decision(self, chosen: Points) -> Tensor:
        return self._scale * (chosen[self.choice] - self._least(chosen))

    def leading(self, states: Points, s: Tensor) -> Points:
        return states.plus({}, {self.choice: self._least(states) + s / self._scale})

    def require_linear(self, s: Tensor) -> None:
        """Raise `Unsuited` unless saving `s` at each knot leads to the states of `arrivals`."""
        reached = self._rule(self._noisy(self.leading(self.states, s))[0])
        if not ((reached - self.arrivals(s)[0]).abs() <= 1e-9 * (reached.abs() + self._unit)).all():
            noise = self.problem.D.split.whole.noise[0]
            raise Unsuited(f"the next {self.state} is not linear in what is saved, at each {noise}")

    def _least(self, states: Points) -> Tensor:
        return self.problem.period.ends_of(self.choice, states)[self._scale < 0]

    def _terms(self, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each outcome's part of the worth; and the slopes' powers at the knots, and between."""
        (_, rate, weight), table = self._outcomes, slopes.take(self.nodes)
        powers = (table / (top := table[:, -1:])) ** self._power
        mix = self._landing(powers.view(-1))
        return rate * weight * top * (mix.log() / self._power).exp(), powers, mix

    def _look_up(self) -> None:
        self.levels = self.knots - self.problem.model.values[self.state][0]
        super()._look_up()

    def _require_shape(self) -> None:
        noise = self.problem.D.split.whole.noise
        if self.problem.period.outcomes(noise) * self.shape[0] * self.shape[1] > _MOST:
            raise Unsuited("the noise has too many outcomes for a grid of this size")
        if not self._outcomes.rate.min() >= 0:
            raise Unsuited(f"saving more lowers the next {self.state} at some {noise[0]}")
        self.require_linear(self.span[0])
        super()._require_shape()

    def _noisy(self, points: Points) -> tuple[Points, Tensor]:
        return self.problem.period.with_noise(points, self.problem.D.split.whole.noise)

    @cached_property
    def _scale(self) -> float:
        """It puts s in about the state's units. A power of 2 stays put when a parameter moves."""
        rise = self._rule(noisy := self._at_the_ends()[0]).expand(noisy.shape).diff()
        rate = (rise / noisy[self.choice].diff()).median().item()
        if not 0 < abs(rate) < math.inf:
            raise Unsuited(f"{self.choice} mostly leaves the next {self.state} as it is")
        return math.copysign(2.0 ** round(math.log2(abs(rate))), rate)

    def _richest(self) -> Points:
        return self.at(self.points.only([*self.others, "t"]), self.knots[-1:])

    def _at_the_ends(self) -> tuple[Points, Tensor]:
        """Each outcome, from the top knot, with the choice at each of its ends on the last axis."""
        top = self._richest()
        ends = (x.expand(self.shape[0], 1) for x in self.problem.period.ends_of(self.choice, top))
        return self._noisy(top.plus({}, {self.choice: torch.cat([*ends], 1)}))

    @cached_property
    def _outcomes(self) -> _Outcomes:
        noisy, chance = self._at_the_ends()
        x, s = self._rule(noisy).expand(noisy.shape), self.post_decision(noisy)
        weight = chance * self.problem.period.discount.factor(noisy)
        base = x[..., int(self._scale < 0), None]
        return _Outcomes(base, x.diff() / s.diff(), weight.expand(base.shape))

    @cached_property
    def _landing(self) -> Lottery:
        """A flat table at the next states, by outcome, line and level: a parabola through 3 knots.

        A line would add about twice the error that the policy's own lines have.
        """
        x, knots = self.arrivals(self.levels)[0], self.knots
        below = torch.as_tensor(steps_below(knots.detach().numpy(), x.detach().numpy()))
        steps = knots.diff()
        t = (x - knots.take(below)) / steps.take(below)
        t = t if self.problem.moved else t.clamp(min=0)  # below the grid, w follows its tangent
        ratio = torch.cat([steps[1:] / steps[:-1], steps[:1] / steps[:1]]).take(below)
        bend = t * (t - 1) * ((t > 0) & (below < len(steps) - 1))
        weight = [1 - t + bend / (1 + ratio), t - bend / ratio, bend / ratio / (1 + ratio)]
        place = torch.stack([below, below + 1, (below + 2).clamp(max=len(steps))])
        return Lottery(
            place + len(knots) * torch.arange(self.shape[0])[:, None], torch.stack(weight)
        )

    @cached_property
    def _power(self) -> Tensor:
        """By line: −1/γ, where the richest spend a twentieth to a tenth of what they can."""
        most = self.reach(top := self._richest())[1].expand(self.shape[0], 1)
        spent = torch.tensor([0.05, 0.1], dtype=torch.float64)
        cost = -self.marginals(top, self.knots[-1:], most * (1 - spent))[1]
        return (spent.log().diff() / cost.log().diff()).clamp(-_STEEPEST, _STEEPEST)
