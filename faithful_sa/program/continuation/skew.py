"""How early a slope falls over each step of a line, judged from the steps on either side.

Over a step, a rational spline with the *skew* θ has a curvature that changes by the factor
((1 − θ)/θ)³. So θ follows from how the mean curvature changes between neighbouring steps. Where
the two sides disagree, as at a kink, the smaller change counts (van Albada's limiter). At θ = ½
the slope is linear.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from faithful_sa.program.continuation.interpolant import Line, Steps, by_node

_BOUNDED = 0.99  # the change in log curvature then stays below 5.4 for steps of equal width
_STRAIGHT = 1e-5  # a slope that falls by less than this share over a step has no shape to fit
_TINY = 1e-150  # keeps a denominator above 0, and its square too
_WIDEST_RATIO = 25.0  # the logarithm of the most that the widths of two steps count as differing by
# Values and slopes that disagree by more than these shares of a step's fall and of its rise show a
# jump or a kink, and not the error of interpolation.
_OF_THE_FALL, _OF_THE_RISE = 0.1, 1e-3


class Skew:
    """Its tables have each step's entry at the flat place of the step's lower node.

    Attributes:
        fall: by how much df/dt falls over the step.
        theta: the skew.
        excess: the rise of the values, less the integral of the slope that this skew gives.
    """

    def __init__(self, line: Line, steps: Steps) -> None:
        self._steps, self._fall = steps, steps.slopes[0] - steps.slopes[1]
        log_widths = steps.widths[0].log()
        if line.pole is not None:  # the widths are those in the power of the distance to it
            distances = (line.grid - line.pole.at).abs().log()[:, None]
            one_less_power = (steps.widths[1] / steps.widths[0]).log() / distances.diff(dim=0)
            log_widths = log_widths - one_less_power * distances[:-1]
        # The ratio of each step's width to that of the one before it, and of the one after it.
        ratios = log_widths.diff(dim=-2).clamp(-_WIDEST_RATIO, _WIDEST_RATIO).exp()
        self._ratios = pad(ratios, (0, 0, 1, 0)), pad(1 / ratios, (0, 0, 0, 1))
        self._floor = _STRAIGHT * steps.slopes[0].detach().abs() + _TINY
        self._theta = self._fitted(*_with_neighbours(self._fall))
        self._excess = steps.rise - steps.slopes[0] + self._theta * self._fall
        self.excess = by_node(self._excess)
        self.fall, self.theta = by_node(self._fall), by_node(self._theta)

    @cached_property
    def responses(self) -> list[Tensor]:
        """The derivatives of θ in the slopes at four knots.

        Those are the knot before the step, its own two, and the one after it.
        """
        with torch.enable_grad():
            falls = [x.detach().requires_grad_() for x in _with_neighbours(self._fall)]
            theta = self._fitted(*falls)
        low, high = (x.detach().expand(theta.shape) for x in self._steps.widths)
        before, own, after = torch.autograd.grad(theta, falls, torch.ones_like(theta))
        (low_before, _, low_after), (high_before, _, high_after) = map(
            _with_neighbours, (low, high)
        )
        tables = (
            before * low_before,
            own * low - before * high_before,
            after * low_after - own * high,
            -after * high_after,
        )
        return [*map(by_node, tables)]

    @cached_property
    def mismatch(self) -> Tensor:
        """How far the rise of the values is from the slope's integral, on this or a next step."""
        gap, first = self._excess.abs(), self._steps.slopes[0]
        gap = gap.minimum(_OF_THE_FALL * self._fall.abs() + _OF_THE_RISE * first.abs())
        return by_node(max_pool2d(gap, (3, 1), stride=1, padding=(1, 0)))

    def _fitted(self, before: Tensor, own: Tensor, after: Tensor) -> Tensor:
        """Return θ from the falls over three steps."""
        left, right = map(_change, (before, after), (own, own), self._ratios, (self._floor,) * 2)
        # A step at an end of the line has only one neighbour.
        left, right = right * (self._ratios[0] == 0) - left, right - left * (self._ratios[1] == 0)
        change = left * right * (left + right) / (left * left + right * right + _TINY)
        return (change / -3).sigmoid()


def _with_neighbours(table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each step's entry, between those of the steps before it and after it, or 0."""
    padded = pad(table, (0, 0, 1, 1))
    return padded[:, :-2], table, padded[:, 2:]


def _change(other: Tensor, own: Tensor, ratio: Tensor, floor: Tensor) -> Tensor:
    """Return the change in log curvature over a step's width, towards a neighbouring step.

    `ratio` is its width over the neighbour's, or 0 if it has none. The logarithm is eased, so
    that it stays bounded where a curvature is 0 or changes its sign.
    """
    other = other * (ratio * ratio)
    gap = (other - own) / (other.abs() + own.abs() + floor) * own.sign()
    return (_BOUNDED * gap).atanh() * (4 / _BOUNDED * ratio / (1 + ratio))
