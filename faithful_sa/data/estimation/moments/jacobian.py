"""The Jacobian of the moments, by a method that is chosen for each parameter.

The search begins with a quick slope, from autograd or from a tiny forward difference. That can be
wrong: autograd misses whatever leaves torch, and a tiny step sees only noise or nothing in a
simulation of discrete choices. What matters for inference is the slope over about one standard
error, so each quick slope is reviewed against a wide difference of that length.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from faithful_sa.core.parameters import Parameters
from faithful_sa.data.estimation.moments.observed import Observed
from faithful_sa.data.estimation.moments.prediction import Prediction, Predictor

# Steps, as shares of a parameter's size 1 + |θ|.
_TINY_STEP = 1e-6  # well above the error of a solver, and well below the scale of curvature
_WIDEST_STEP = 0.1

_NARROW = 1e-2  # of a wide step, which cuts the error from curvature ten thousand times
_WIDER = (2, 4, 8)  # multiples of a wide step, which average over more of a simulation's jumps
_TUNINGS = 8  # tries to find the step that moves the moments by about one standard error
_NEAR_ONE = 3  # the factor by which that move may miss

# Relative differences between slopes.
_SAME = 1e-3
_SIMILAR = 0.02  # as where a grid leaves small kinks. Standard errors differ by as little
_MOST_FROM_CURVATURE = 0.05
_UNREVIEWED_ERROR = 1e-5  # about that of a tiny forward difference


class Method(NamedTuple):
    """How one parameter's slope is found.

    Attributes:
        step: of a central difference, or None for the quick slope.
        error: the slope's estimated relative error.
        rough: whether the moments have jumps or kinks within a standard error.
    """

    step: float | None = None
    error: float = _UNREVIEWED_ERROR
    rough: bool = False


class Difference(NamedTuple):
    """A slope from three points. `bend` is the relative gap between its two halves."""

    step: float
    slope: np.ndarray
    bend: float


class Jacobian(NamedTuple):
    """The matrix (moments, parameters), and each column's method. It is NaN where none worked."""

    matrix: np.ndarray
    methods: list[Method]


class Differentiator:
    def __init__(self, predictor: Predictor, parameters: Parameters, observed: Observed) -> None:
        self._predictor, self._parameters, self._observed = predictor, parameters, observed
        self._methods = [Method()] * len(parameters.names)

    def at(self, theta: np.ndarray, prediction: Prediction) -> Jacobian:
        """Return the Jacobian by the methods that the last review chose."""
        needs_quick = any(method.step is None for method in self._methods)
        automatic = prediction.autograd_jacobian() if needs_quick else None
        columns = []
        for j, method in enumerate(self._methods):
            line = self._line(theta, prediction, j)
            if method.step is not None:
                columns.append(line.central(method.step).slope)
            elif automatic is not None and _is_informative(automatic[:, j]):
                columns.append(automatic[:, j])
            else:
                columns.append(line.forward(_TINY_STEP * line.size))
        return Jacobian(np.stack(columns, 1), self._methods)

    def reviewed(self, theta: np.ndarray, prediction: Prediction, jacobian: Jacobian) -> Jacobian:
        """Return a Jacobian that holds over a standard error, and use its methods from now on."""
        found = [
            self._line(theta, prediction, j).reviewed(jacobian.matrix[:, j], method)
            for j, method in enumerate(jacobian.methods)
        ]
        self._methods = [method for _, method in found]
        if any(method.rough for method in self._methods):
            self._require_repeatable(theta, prediction)
        return Jacobian(np.stack([slope for slope, _ in found], 1), self._methods)

    def _require_repeatable(self, theta: np.ndarray, prediction: Prediction) -> None:
        again = self._predictor.tried(theta)
        if again is None or self._length(again.values - prediction.values) > _NARROW:
            raise ValueError(
                "predicted gave different moments in two calls with the same parameters. If it "
                "simulates, use the same seed in every call."
            )

    def _length(self, change: np.ndarray) -> float:
        return float(np.linalg.norm(self._observed.whitened(change)))

    def _line(self, theta: np.ndarray, prediction: Prediction, j: int) -> "Line":
        low, high = self._parameters.low[j], self._parameters.high[j]

        def change(offset: float) -> np.ndarray | None:
            moved = theta.copy()
            moved[j] += offset
            there = self._predictor.tried(moved) if low <= moved[j] <= high else None
            return None if there is None else there.values - prediction.values

        return Line(change, self._length, 1 + abs(theta[j]), len(prediction.values))


class Line:
    """The moments as a function of one parameter, near one point.

    Args:
        change: from a step to the change in the moments, or to None where there is no solution.
        length: from a change in the moments to its length in standard errors.
        size: 1 + |θ| for this parameter.
        count: of the moments.
    """

    def __init__(
        self,
        change: Callable[[float], np.ndarray | None],
        length: Callable[[np.ndarray], float],
        size: float,
        count: int,
    ) -> None:
        self._change, self._length, self.size = cache(change), length, size
        self._unknown = np.full(count, np.nan)

    def forward(self, step: float) -> np.ndarray:
        """Return a one-sided difference, on a side that has a solution."""
        for offset in (step, -step, _NARROW * step, -_NARROW * step):
            if (change := self._change(offset)) is not None:
                return change / offset
        return self._unknown

    def central(self, step: float) -> Difference:
        """Return the slope of a parabola through this point and two more, on one side if needed."""
        for h in (step, step / 10, step / 100):
            for a, b in ((h, -h), (h, 2 * h), (-h, -2 * h)):
                if (to_a := self._change(a)) is None or (to_b := self._change(b)) is None:
                    continue
                slope = (b * to_a / a - a * to_b / b) / (b - a)
                gap = (to_a / a - to_b / b) * 2 * h / (b - a)
                return Difference(h, slope, self._relative(gap, slope))
        return Difference(step, self._unknown, np.nan)

    def reviewed(self, slope: np.ndarray, method: Method) -> tuple[np.ndarray, Method]:
        """Return the cheapest slope that agrees with a wide difference, and its method."""
        wide = self._over_a_standard_error(slope)
        if not np.isfinite(wide.slope).all():
            return slope, method  # nothing nearby has a solution, so there is nothing to compare
        error = self._relative(slope - wide.slope, wide.slope)
        if error <= _SAME and not method.rough:
            return slope, Method(method.step, error)

        narrow = self.central(_NARROW * wide.step)
        # A smooth function's central difference errs by about the square of its bend.
        curvature = min(wide.bend**2, _MOST_FROM_CURVATURE)
        if self._relative(narrow.slope - wide.slope, wide.slope) <= _SIMILAR + curvature:
            error = self._relative(slope - narrow.slope, narrow.slope)
            if error <= _SAME and not method.rough:
                return slope, Method(method.step, error)
            return narrow.slope, Method(narrow.step, min(narrow.bend / 2, _SAME))

        for step in (multiple * wide.step for multiple in _WIDER):
            if wide.bend > _SIMILAR and step <= _WIDEST_STEP * self.size:
                wide = min(wide, self.central(step), key=lambda difference: difference.bend)
        # The mean of two noisy halves errs by about half of their gap.
        return wide.slope, Method(wide.step, wide.bend / 2, rough=True)

    def _over_a_standard_error(self, guess: np.ndarray) -> Difference:
        """Return a difference whose step moves the moments by about one standard error."""
        widest = _WIDEST_STEP * self.size
        step = 1 / max(self._length(guess), 1 / widest)
        for _ in range(_TUNINGS):
            difference = self.central(step)
            moved = difference.step * self._length(difference.slope)
            can_widen = difference.step == step < widest
            if not (moved > _NEAR_ONE or (moved < 1 / _NEAR_ONE and can_widen)):
                break
            step = min(difference.step / np.clip(moved, _NARROW, 1 / _NARROW), widest)
        return difference

    def _relative(self, gap: np.ndarray, slope: np.ndarray) -> float:
        if not gap.any():
            return 0.0
        return self._length(gap) / max(self._length(slope), self._length(gap))


def _is_informative(slope: np.ndarray) -> bool:
    """A column of zeros most often means that the parameter left torch."""
    return bool(np.isfinite(slope).all() and slope.any())
