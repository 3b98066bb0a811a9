"""The distance (m(θ) − m̂)ᵀ W (m(θ) − m̂) between the model's moments and the observed ones."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from faithful_sa.core.parameters import Parameters
from faithful_sa.data.estimation.moments.jacobian import Differentiator, Jacobian
from faithful_sa.data.estimation.moments.observed import Observed
from faithful_sa.data.estimation.moments.prediction import Prediction, Predictor
from faithful_sa.data.estimation.search import CLOSE, held

# A search has converged within so many standard errors of the minimum. It aims closer, but a
# solver's rounding hides the last gains, and so do the jumps of a simulation.
_CLOSE_IF_SMOOTH, _CLOSE_IF_ROUGH = 0.05, 0.5
_IDLE = 1e-2  # standard errors: if a step of its own size does less, a parameter moves no moment
# Slopes of unit length are dependent if a combination is shorter than their error, within these.
_LEAST_DEPENDENT, _MOST_DEPENDENT = 1e-7, 1e-2


class Directions(NamedTuple):
    """The combinations of some parameters, split by whether the moments change along them.

    Attributes:
        unit: the step in each parameter alone that moves the moments by one standard error.
        moving, flat: orthonormal columns, in those units.
        weakest: how far the moments move along the least of the `moving` ones.
    """

    unit: np.ndarray
    moving: np.ndarray
    flat: np.ndarray
    weakest: float


class DistancePoint:
    """The distance at one θ, as a `Point` of the search. Its Jacobian is found when it is read."""

    def __init__(
        self,
        theta: np.ndarray,
        prediction: Prediction,
        observed: Observed,
        differentiate: Callable[[np.ndarray, Prediction], Jacobian],
    ) -> None:
        self.theta, self.prediction = theta, prediction
        self._observed, self._differentiate = observed, differentiate
        self.gaps = prediction.values - observed.values
        with np.errstate(over="ignore", invalid="ignore"):
            self.residuals = observed.weigh @ self.gaps
            self.value = -float(self.residuals @ self.residuals) / 2
        self.distance = -2 * self.value * observed.weight_scale

    @cached_property
    def jacobian(self) -> Jacobian:
        return self._differentiate(self.theta, self.prediction)

    @cached_property
    def scores(self) -> np.ndarray:
        """The Jacobian of the weighted residuals."""
        return self._observed.weigh @ self.jacobian.matrix

    @cached_property
    def whitened(self) -> np.ndarray:
        """The Jacobian in standard errors of the moments, which does not depend on the weights."""
        return self._observed.whitened(self.jacobian.matrix)

    @property
    def gradient(self) -> np.ndarray:
        return -self.residuals @ self.scores

    @property
    def outer_product(self) -> np.ndarray:
        return self.scores.T @ self.scores

    @property
    def idle(self) -> np.ndarray:
        """Which parameters move no moment."""
        return np.linalg.norm(self.whitened, axis=0) * (1 + abs(self.theta)) < _IDLE

    def slope_error(self, which: np.ndarray) -> float:
        """Return the largest relative error in these parameters' slopes."""
        return max((self.jacobian.methods[j].error for j in np.flatnonzero(which)), default=0.0)

    def directions(self, which: np.ndarray) -> Directions:
        """Split the combinations of these parameters, each of which must move some moment."""
        unit = 1 / np.linalg.norm(self.whitened[:, which], axis=0)
        _, lengths, rows = np.linalg.svd(self.whitened[:, which] * unit)
        least = np.clip(2 * self.slope_error(which), _LEAST_DEPENDENT, _MOST_DEPENDENT)
        rank = int((lengths > least).sum())
        return Directions(unit, rows[:rank].T, rows[rank:].T, lengths[:rank].min(initial=1.0))

    def response(self, which: np.ndarray) -> np.ndarray:
        """Return how these parameters' best values move with the weighted observed moments."""
        directions = self.directions(which)
        basis = directions.unit[:, None] * directions.moving
        return basis @ np.linalg.pinv(self.scores[:, which] @ basis)

    def is_maximum(self, free: np.ndarray) -> bool:
        """Whether a Gauss–Newton step would move the moments by a negligible amount."""
        free = free & ~self.idle
        step = -self.response(free) @ self.residuals
        rough = any(method.rough for method in self.jacobian.methods)
        close = _CLOSE_IF_ROUGH if rough else _CLOSE_IF_SMOOTH
        # An error in the slopes turns a share of the remaining gaps into a false step.
        false_step = self.slope_error(free) * np.linalg.norm(self.residuals)
        return bool(np.linalg.norm(self.whitened[:, free] @ step) <= close + min(false_step, 1))


class Distance:
    """The criterion of the search."""

    def __init__(
        self, predicted: Callable[..., Any], parameters: Parameters, observed: Observed
    ) -> None:
        self._parameters, self._observed = parameters, observed
        self._predictor = Predictor(predicted, parameters, observed)
        self._differentiator = Differentiator(self._predictor, parameters, observed)
        self._reviewed: DistancePoint | None = None

    @property
    def refusal(self) -> str | None:
        return self._predictor.refusal

    def at_start(self) -> DistancePoint:
        point = self._point(self._parameters.start, self._predictor.at_start())
        if (unknown := ~np.isfinite(point.jacobian.matrix).all(0)).any():
            names = ", ".join(np.array(self._parameters.names)[unknown])
            raise ValueError(
                f"The model has no solution on either side of the start in {names}: {self.refusal}"
            )
        return point

    def tried(self, vector: np.ndarray) -> DistancePoint | None:
        prediction = self._predictor.tried(vector, tracked=True)
        point = None if prediction is None else self._point(vector, prediction)
        return point if point is not None and np.isfinite(point.value) else None

    def reviewed(self, point: DistancePoint) -> DistancePoint:
        """Return the point with slopes that hold over a standard error."""
        if point is not self._reviewed:
            jacobian = self._differentiator.reviewed(point.theta, point.prediction, point.jacobian)
            self._reviewed = self._point(point.theta, point.prediction)
            self._reviewed.jacobian = jacobian
            return self._reviewed
        return point

    def gauss_newton_step(
        self, point: DistancePoint, least: np.ndarray, greatest: np.ndarray
    ) -> np.ndarray | None:
        """Return the step within these limits that is best if the moments are linear in θ.

        It is None if it would move the moments by next to nothing.
        """
        import scipy.optimize  # slow to import

        has_slope = np.linalg.norm(point.whitened, axis=0) > 0
        free = has_slope & ~held(point, self._parameters) & (least < greatest)
        if not free.any():
            return None
        unit, _, flat, _ = point.directions(free)
        # Extra rows keep the step out of the flat directions, where only noise would guide it.
        matrix = np.vstack([point.scores[:, free] * unit, flat.T])
        target = np.concatenate([-point.residuals, np.zeros(flat.shape[1])])
        box = least[free] / unit, greatest[free] / unit
        step = np.zeros_like(point.theta)
        step[free] = unit * scipy.optimize.lsq_linear(matrix, target, box, method="bvls").x
        moves_theta = (point.theta + step != point.theta).any()
        return step if moves_theta and np.linalg.norm(point.whitened @ step) > CLOSE else None

    def _point(self, vector: np.ndarray, prediction: Prediction) -> DistancePoint:
        return DistancePoint(vector, prediction, self._observed, self._differentiator.at)
