"""The search that the estimators share: it maximises a criterion within the parameters' bounds.

A criterion is a log-likelihood, or minus half a weighted sum of squares. Either has no value where
the model has no solution, and the search then steps back.
"""

from collections.abc import Callable, Iterable
from typing import Generic, Literal, Protocol, TypeVar

import numpy as np

from faithful_sa.core.parameters import Parameters

Status = Literal["converged", "max_iterations", "stalled"]

CLOSE = 1e-3  # the search aims to end within so many standard errors of the maximum
_ROUNDS = 12  # of L-BFGS-B, each of which measures the units afresh
ASIDE = 1e-2  # of a parameter's size: clear of a special case, and of the rounding near it
_MOST_NEWTON_STEPS = 50  # if Gauss–Newton needs more, it is crawling, and L-BFGS-B does better
_SHRINK, _GROW = 1 / 3, 2  # the next trust region, over the length of a bad or a good step


class Point(Protocol):
    """The criterion at one θ. It is a sum over terms, and `scores` has a row for each."""

    theta: np.ndarray
    value: float

    @property
    def gradient(self) -> np.ndarray: ...

    @property
    def scores(self) -> np.ndarray: ...

    @property
    def outer_product(self) -> np.ndarray: ...

    def is_maximum(self, free: np.ndarray) -> bool:
        """Whether a Newton step in the `free` parameters would be negligible."""


P = TypeVar("P", bound=Point)
P_co = TypeVar("P_co", bound=Point, covariant=True)


class Criterion(Protocol[P_co]):
    @property
    def refusal(self) -> str | None:
        """Why the model last had no solution."""

    def tried(self, vector: np.ndarray) -> P_co | None:
        """Return the criterion at these parameters, or None if the model has no solution there."""


class Search(Generic[P]):
    """Holds the best point so far. Its methods improve on it, within one budget of iterations.

    `report` is called with the number of each iteration and the best point, from iteration 0.
    """

    def __init__(
        self,
        criterion: Criterion[P],
        parameters: Parameters,
        first: P,
        max_iterations: int,
        report: Callable[[int, P], None],
    ) -> None:
        self._criterion, self._parameters, self._report = criterion, parameters, report
        self._max_iterations = max_iterations
        self.best, self.iterations = first, 0
        report(0, first)

    @property
    def status(self) -> Status:
        if self.best.is_maximum(~held(self.best, self._parameters)):
            return "converged"
        return "max_iterations" if self.iterations >= self._max_iterations else "stalled"

    def quasi_newton(self) -> None:
        """Climb with L-BFGS-B, which needs only the gradient."""
        for _ in range(_ROUNDS):
            before = self.best.value
            self._round_of_lbfgs()
            # A bound may be a special value too, where the search sees no slope to lead it back.
            beside = off_special_values(self._criterion, self._parameters, self.best)
            self.best = max(self.best, beside, key=lambda point: point.value)
            if self.best.value - before < 1e-10 or self.status != "stalled":
                return

    def newton(self, step_within: Callable[[P, np.ndarray, np.ndarray], np.ndarray | None]) -> None:
        """Climb by the steps of a local model, in a trust region that is a box.

        Args:
            step_within: from a point and the least and greatest steps to the model's best step,
                or to None if that is negligible.
        """
        low, high = self._parameters.low, self._parameters.high
        last = min(self.iterations + _MOST_NEWTON_STEPS, self._max_iterations)
        radius = 1.0  # in units of each parameter's size
        while self.iterations < last:
            theta = self.best.theta
            size = 1 + abs(theta)
            least = np.maximum(low - theta, -radius * size)
            greatest = np.minimum(high - theta, radius * size)
            step = step_within(self.best, least, greatest)
            if step is None:
                return
            length = abs(step / size).max()
            trial = self._criterion.tried(np.clip(theta + step, low, high))
            if trial is not None and trial.value > self.best.value and _has_gradient(trial):
                self.best, radius = trial, max(radius, _GROW * length)
                self._count_iteration()
            else:
                radius = _SHRINK * length

    def warnings(self, estimator: str, advice: str) -> list[str]:
        """Return what to tell the user if it has not converged. `advice` is for a stall."""
        if self.status == "converged":
            return []
        remedy = "Raise max_iterations, or try another start."
        if self.status == "stalled":
            remedy = f"Try another start, and check that {advice}."
            if self._criterion.refusal:
                remedy += (
                    f" Bounds may help, since some values made no model: {self._criterion.refusal}"
                )
        return [
            f"The search did not converge in {self.iterations:,} iterations, so these are not the "
            f"estimates of {estimator}. {remedy}"
        ]

    def message(self, warnings: Iterable[object]) -> str:
        """Return a result's message: that it converged, if it did, and then the warnings."""
        sentences = [str(warning) for warning in warnings]
        if self.status == "converged":
            sentences.insert(0, f"Converged in {self.iterations:,} iterations.")
        return " ".join(sentences)

    def _count_iteration(self, _: object = None) -> None:
        self.iterations += 1
        self._report(self.iterations, self.best)

    def _round_of_lbfgs(self) -> None:
        """Run L-BFGS-B from the best point, in units of about one standard error."""
        import scipy.optimize  # slow to import

        first, low, high = self.best, self._parameters.low, self._parameters.high
        unit = 1 / np.maximum(np.sqrt(first.outer_product.diagonal()), 1 / (1 + abs(first.theta)))

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            theta = np.clip(first.theta + unit * z, low, high)
            trial = self._criterion.tried(theta) if z.any() else first
            if trial is None or not _has_gradient(trial):
                worse_than_any = 1 + abs(first.value - self.best.value)
                return worse_than_any, 0 * z
            if trial.value >= self.best.value:
                self.best = trial
            return first.value - trial.value, -unit * trial.gradient

        remaining = self._max_iterations - self.iterations
        scipy.optimize.minimize(
            loss,
            np.zeros_like(unit),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds((low - first.theta) / unit, (high - first.theta) / unit),
            callback=self._count_iteration,
            options={"maxiter": remaining, "ftol": 1e-13, "gtol": 1e-6, "maxcor": 30},
        )


def off_special_values(criterion: Criterion[P], parameters: Parameters, point: P) -> P:
    """Return a point nearby, if some parameter has a gradient there and none at this one.

    That is so where the model treats one value apart, as in `log(c) if gamma == 1 else ...`.
    """

    def stuck(point: P) -> np.ndarray:
        return ~np.isfinite(point.gradient) | ~(np.abs(point.scores) > 1e-12).any(0)

    if not (moving := stuck(point)).any():
        return point
    beside = criterion.tried(parameters.beside(point.theta, moving, ASIDE))
    return beside if beside is not None and (moving & ~stuck(beside)).any() else point


def held(point: Point, parameters: Parameters) -> np.ndarray:
    """Return which parameters are at a bound, and would go on beyond it."""
    near = 1e-10 * (1 + abs(point.theta))
    low, high = point.theta <= parameters.low + near, point.theta >= parameters.high - near
    return (low & (point.gradient <= 0)) | (high & (point.gradient >= 0))


def _has_gradient(point: Point) -> bool:
    return bool(np.isfinite(point.gradient).all())
