"""Climbs the likelihood with L-BFGS-B, in units of about one standard error for each parameter."""

from collections.abc import Callable

import numpy as np

from faithful_sa.core.parameters import Parameters
from faithful_sa.data.estimation.log_likelihood import Likelihood, LikelihoodPoint

_ROUNDS = 12  # each measures the units afresh
_CLOSE = 1e-3  # standard errors from the maximum, within which the search has converged
_ASIDE = 1e-2  # of a parameter's size: clear of a special case, and of the rounding near it


def maximise(
    likelihood: Likelihood,
    parameters: Parameters,
    point: LikelihoodPoint,
    most: int,
    report: Callable[[int, LikelihoodPoint], None],
) -> tuple[LikelihoodPoint, int]:
    """The best point found in at most `most` iterations, and how many it took."""
    import scipy.optimize  # slow to import

    best, iterations = point, 0

    def count(_: np.ndarray) -> None:
        nonlocal iterations
        iterations += 1
        report(iterations, best)

    for _ in range(_ROUNDS):
        first = best
        unit = 1 / np.maximum(np.sqrt(first.outer_product.diagonal()), 1 / (1 + abs(first.theta)))

        def loss(z: np.ndarray, first: LikelihoodPoint = first, unit: np.ndarray = unit) -> tuple:
            nonlocal best
            theta = np.clip(first.theta + unit * z, parameters.low, parameters.high)
            tried = likelihood.tried(theta) if z.any() else first
            if tried is None or not np.isfinite(tried.gradient).all():
                return 1 + abs(first.value - best.value), 0 * z  # worse than any, so it turns back
            best = tried if tried.value >= best.value else best
            return first.value - tried.value, -unit * tried.gradient

        ends = ((end - first.theta) / unit for end in (parameters.low, parameters.high))
        scipy.optimize.minimize(
            loss,
            np.zeros_like(unit),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*ends),
            callback=count,
            options={"maxiter": most - iterations, "ftol": 1e-13, "gtol": 1e-6, "maxcor": 30},
        )
        # A bound may be a special value too, where the search sees no slope to lead it back.
        best = max(best, off_special_values(likelihood, parameters, best), key=lambda p: p.value)
        if best.value - first.value < 1e-10 or iterations >= most or converged(best, parameters):
            break
    return best, iterations


def off_special_values(
    likelihood: Likelihood, parameters: Parameters, point: LikelihoodPoint
) -> LikelihoodPoint:
    """A point nearby, if some parameter has a gradient there and none at this one.

    That is so where `make` treats one value apart, as in `log(c) if gamma == 1 else ...`.
    """

    def stuck(point: LikelihoodPoint) -> np.ndarray:
        return ~np.isfinite(point.gradient) | ~(np.abs(point.scores) > 1e-12).any(0)

    if not (moving := stuck(point)).any():
        return point
    beside = likelihood.tried(parameters.beside(point.theta, moving, _ASIDE))
    return beside if beside is not None and (moving & ~stuck(beside)).any() else point


def held(point: LikelihoodPoint, parameters: Parameters) -> np.ndarray:
    """Which parameters are at a bound, and would go on beyond it."""
    near = 1e-10 * (1 + abs(point.theta))
    low, high = point.theta <= parameters.low + near, point.theta >= parameters.high - near
    return (low & (point.gradient <= 0)) | (high & (point.gradient >= 0))


def converged(point: LikelihoodPoint, parameters: Parameters) -> bool:
    """Whether a Newton step would move the parameters by next to nothing, in standard errors."""
    free = ~held(point, parameters)
    size = 1 + abs(point.theta[free])
    gradient, curvature = size * point.gradient[free], point.curvature[np.ix_(free, free)]
    bends, directions = np.linalg.eigh(size[:, None] * curvature * size)
    # Where it is flat, a standard error is taken to be no more than the parameter's own size.
    return bool(((gradient @ directions) ** 2 / np.maximum(abs(bends), 1)).sum() <= _CLOSE**2)
