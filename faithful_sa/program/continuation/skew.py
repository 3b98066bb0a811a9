"""How early a slope falls over each step of a line, judged from the steps on either side.

Over a step, a rational spline with the *skew* θ has a curvature that changes by the factor
((1 − θ)/θ)³. So θ follows from how the mean curvature changes between neighbouring steps. Where
the two sides disagree, as at a kink, the smaller change counts (van Albada's limiter). At θ = ½
the slope is linear.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from faithful_sa.program.continuation.cells import Array, Line, Steps, by_node, library, padded

_BOUNDED = 0.99  # the change in log curvature then stays below 5.4 for steps of equal width
_STRAIGHT = 1e-5  # a slope that falls by less than this share over a step has no shape to fit
_MOST_AT_ONCE = 2**16  # steps in one fit, which holds about twenty numbers for each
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
        self._line, self._steps = line, steps
        self._fit = _Fit(line, steps) if math.prod(steps.rise.shape) <= _MOST_AT_ONCE else None
        fall, theta = self._from_fits(lambda fit: (fit.fall, fit.theta))
        self.excess = by_node(steps.rise - steps.slopes[0] + theta * fall)
        self.fall, self.theta = by_node(fall), by_node(theta)

    @cached_property
    def responses(self) -> list[Array]:
        """The derivatives of θ in the slopes at four knots.

        Those are the knot before the step, its own two, and the one after it.
        """
        return [*map(by_node, self._from_fits(_Fit.responses))]

    @cached_property
    def mismatch(self) -> Array:
        """How far the rise of the values is from the slope's integral, on this or a next step."""
        xp, first, last = library(self.fall), *self._steps.slopes
        most = _OF_THE_FALL * abs(first - last) + _OF_THE_RISE * abs(first)
        excess = self.excess.reshape(len(first), -1, self._line.stride)[:, :-1]
        before, own, after = _with_neighbours(xp.minimum(abs(excess), most))
        return by_node(xp.maximum(xp.maximum(before, own), after))

    def _from_fits(self, tables: Callable[["_Fit"], Sequence[Array]]) -> Sequence[Array]:
        """Return some tables of the fit. A large one is made anew in pieces, to save memory."""
        if self._fit is not None:
            return tables(self._fit)
        rise, widths, slopes = self._steps
        xp, axis = library(rise), 0 if rise.shape[0] > rise.shape[2] else 2
        length = math.ceil(rise.shape[axis] * _MOST_AT_ONCE / math.prod(rise.shape))

        def fit(first: int) -> _Fit:
            key = (slice(None),) * axis + (slice(first, first + length),)

            def cut(x: Array) -> Array:
                return x[key] if x.shape == rise.shape else x

            low, high, early, late = map(cut, (*widths, *slopes))
            return _Fit(self._line, Steps(cut(rise), (low, high), (early, late)))

        pieces = [tables(fit(first)) for first in range(0, rise.shape[axis], length)]
        return [xp.concatenate(parts, axis) for parts in zip(*pieces, strict=True)]


class _Fit:
    """The `theta` of each step, from the `fall` over that step and over its neighbours."""

    def __init__(self, line: Line, steps: Steps) -> None:
        self.fall, self._widths = steps.slopes[0] - steps.slopes[1], steps.widths
        floor = _STRAIGHT * abs(_detached(steps.slopes[0])) + _TINY
        (before, _, after), ratios = _with_neighbours(self.fall), _width_ratios(line, steps)
        self._before = _Change(before, self.fall, ratios[0], floor)
        self._after = _Change(after, self.fall, ratios[1], floor)
        # A step at an end of the line has only one neighbour.
        self._is_first, self._is_last = ratios[0] == 0, ratios[1] == 0
        self._left = left = self._after.value * self._is_first - self._before.value
        self._right = right = self._after.value - self._before.value * self._is_last
        self._squares = left * left + right * right + _TINY
        self._change = left * right * (left + right) / self._squares
        self.theta = 1 / (1 + library(floor).exp(self._change / 3))

    def responses(self) -> tuple[Array, ...]:
        """Return those of `Skew`, for each step."""
        before, own, after = self._slopes()
        low_before, low, low_after = _with_neighbours(self._widths[0])
        high_before, high, high_after = _with_neighbours(self._widths[1])
        return (
            before * low_before,
            own * low - before * high_before,
            after * low_after - own * high,
            -after * high_after,
        )

    def _slopes(self) -> tuple[Array, Array, Array]:
        """Return θ's derivatives in the falls: before the step, over it, and after it."""
        left, right, twice = self._left, self._right, 2 * self._change
        factor = self.theta * (self.theta - 1) / (3 * self._squares)
        by_left = factor * (right * (2 * left + right) - twice * left)
        by_right = factor * (left * (2 * right + left) - twice * right)
        before, own = self._before.slopes(-by_left - by_right * self._is_last)
        after, also_own = self._after.slopes(by_right + by_left * self._is_first)
        return before, own + also_own, after


class _Change:
    """The change in log curvature over a step's width, towards a neighbouring step.

    The logarithm is eased, so that it stays bounded where a curvature is 0 or changes its sign.

    Args:
        other, own: the falls over the neighbour, and over the step itself.
        ratio: the step's width over the neighbour's, or 0 if it has none.
    """

    def __init__(self, other: Array, own: Array, ratio: Array, floor: Array) -> None:
        xp, self._scale = library(own), ratio * ratio
        self._other, self._sign = other * self._scale, xp.sign(own)
        self._size = abs(self._other) + abs(own) + floor
        self._gap = (self._other - own) / self._size * self._sign
        self._factor = 4 * ratio / (1 + ratio)
        self.value = xp.atanh(_BOUNDED * self._gap) * (self._factor / _BOUNDED)

    def slopes(self, weight: Array) -> tuple[Array, Array]:
        """Return a weight times its derivatives in `other` and in `own`."""
        gap, sign = self._gap, self._sign
        weight = weight * self._factor / ((1 - (_BOUNDED * gap) ** 2) * self._size)
        by_other = (sign - gap * np.sign(self._other)) * self._scale
        return weight * by_other, -weight * sign * (1 + gap)


def _width_ratios(line: Line, steps: Steps) -> tuple[Array, Array]:
    """Return the ratio of each step's width to that of the one before it, and of the one after."""
    xp = library(line.grid)
    log_widths = xp.log(steps.widths[0])
    if line.pole is not None:  # the widths are those in the power of the distance to it
        distances = xp.log(abs(line.grid - line.pole.at))[:, None]
        growth = distances[1:] - distances[:-1]
        one_less_power = xp.log(steps.widths[1] / steps.widths[0]) / growth
        log_widths = log_widths - one_less_power * distances[:-1]
    logs = log_widths[..., 1:, :] - log_widths[..., :-1, :]
    ratios = xp.exp(logs.clip(-_WIDEST_RATIO, _WIDEST_RATIO))
    return padded(ratios, 1, 0), padded(1 / ratios, 0, 1)


def _with_neighbours(table: Array) -> tuple[Array, Array, Array]:
    """Return each step's entry, between those of the steps before it and after it, or 0."""
    wider = padded(table, 1, 1)
    return wider[..., :-2, :], table, wider[..., 2:, :]


def _detached(x: Array) -> Array:
    return x if isinstance(x, np.ndarray) else x.detach()
