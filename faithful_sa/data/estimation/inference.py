"""Standard errors at the maximum, and which parameters the data leave open."""

from typing import NamedTuple

import numpy as np

from faithful_sa.core.parameters import Parameters
from faithful_sa.data.estimation.log_likelihood import Likelihood, LikelihoodPoint
from faithful_sa.data.estimation.panel import Panel
from faithful_sa.data.estimation.search import held
from faithful_sa.solvers.derivatives.differences import compare

KINDS = {"opg": "outer product", "hessian": "Hessian", "sandwich": "sandwich"}
_SINGULAR = 1e-11  # an eigenvalue of the scores' correlations, below which they are dependent
_INVOLVED = 1e-3  # the share that a parameter has in a flat direction, to be counted in it
_FALL = 1e-4  # in the log-likelihood, below which a long step shows no maximum
_SOLVED = 1e-9  # the error that solving the model may leave in a log-probability


class Inference(NamedTuple):
    covariance: np.ndarray  # NaN for a parameter at a bound, and infinite for an open one
    at_bound: np.ndarray
    unidentified: np.ndarray

    @classmethod
    def marking(
        cls, covariance: np.ndarray, at_bound: np.ndarray, unidentified: np.ndarray
    ) -> "Inference":
        """Return it with NaN or infinity for the parameters that have no standard error."""
        covariance, lacking = covariance.copy(), at_bound | unidentified
        covariance[lacking] = covariance[:, lacking] = np.nan
        covariance[unidentified, unidentified] = np.inf
        return cls(covariance, at_bound, unidentified)

    def standard_errors(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.covariance.diagonal())

    def warnings(self, parameters: Parameters, evidence: str, remedy: str) -> list[str]:
        """Return a sentence for the parameters that `evidence` leaves open, and one for bounds."""
        names, found = np.array(parameters.names), []
        if self.unidentified.any():
            found.append(
                f"The {evidence} do not identify {', '.join(names[self.unidentified])}: other "
                f"values fit as well or better, so those shown mean nothing. {remedy}"
            )
        if self.at_bound.any():
            found.append(
                f"At a bound: {', '.join(names[self.at_bound])}. No standard error holds there, "
                "and the others take it as known."
            )
        return found


def infer(
    likelihood: Likelihood, parameters: Parameters, panel: Panel, point: LikelihoodPoint, kind: str
) -> Inference:
    at_bound = held(point, parameters)
    spread, size = np.sqrt(point.outer_product.diagonal()), 1 + abs(point.theta)
    idle = spread * size < 1e-7 * np.sqrt(panel.counts.sum())  # no probability moves with it
    free = ~at_bound & ~idle
    unit, block = 1 / spread[free], np.ix_(free, free)

    # Work in the directions along which some probability moves.
    strengths, directions = np.linalg.eigh(unit[:, None] * point.outer_product[block] * unit)
    flat, basis = strengths < _SINGULAR, np.zeros((len(free), len(unit)))
    basis[free] = unit[:, None] * directions
    unidentified = idle & ~at_bound
    unidentified[free] |= (abs(directions[:, flat]) > _INVOLVED).any(1)
    unidentified |= _without_maximum(likelihood, parameters, point, free)
    basis = basis[:, ~flat]

    outer, curvature = (basis.T @ M @ basis for M in (point.outer_product, point.curvature))
    inverse = np.linalg.pinv(outer if kind == "opg" else curvature, hermitian=True)
    if panel.clusters is not None:
        sums = panel.clusters @ point.scores @ basis
        outer = sums.T @ sums * len(sums) / (len(sums) - 1)
    covariance = basis @ (inverse @ outer @ inverse if kind == "sandwich" else inverse) @ basis.T
    return Inference.marking(covariance, at_bound, unidentified)


def _without_maximum(
    likelihood: Likelihood, parameters: Parameters, point: LikelihoodPoint, free: np.ndarray
) -> np.ndarray:
    """Those along which the likelihood rises for ever, as where a choice is never seen."""
    size, found = (1 + abs(point.theta))[free], np.zeros_like(free)
    bends, directions = np.linalg.eigh(size[:, None] * point.curvature[np.ix_(free, free)] * size)
    for direction in directions.T[abs(bends) < 1]:  # a standard error exceeds the parameter
        for sign in (1, -1):
            theta = point.theta.copy()
            theta[free] += sign * size * direction
            inside = (parameters.low <= theta).all() and (theta <= parameters.high).all()
            further = likelihood.tried(theta) if inside else None
            if further is not None and further.value > point.value - _FALL:
                found[free] |= abs(direction) > 0.05
    return found


def wrong_slopes(
    likelihood: Likelihood, parameters: Parameters, point: LikelihoodPoint, among: np.ndarray
) -> np.ndarray:
    """Return which of the parameters `among` have scores that disagree with differences.

    This covers all that `make` does with them, such as a `float()` that hides a part of a score.
    """
    # A step of 1 moves a parameter by its size, or less if that would move the terms by over 1.
    scales = 1 / np.maximum(np.sqrt((point.scores**2).mean(0)), 1 / (1 + abs(point.theta)))
    scales *= np.linspace(0.6, 1, len(scales)) * among  # so that two mistakes do not cancel
    # All move away from their nearer bound, so that one side of the step is open to them together.
    scales *= np.where(point.theta - parameters.low <= parameters.high - point.theta, 1, -1)

    def disagrees(direction: np.ndarray) -> bool:
        def along(step: float) -> np.ndarray:
            theta = point.theta + step * direction
            inside = (parameters.low <= theta).all() and (theta <= parameters.high).all()
            beside = likelihood.tried(theta) if inside else None
            return np.full_like(point.terms, np.nan) if beside is None else beside.terms

        return bool(compare(along, point.terms, point.scores @ direction, _SOLVED).faulty.any())

    if not among.any() or not disagrees(scales):  # one step in all of them clears most models
        return np.zeros_like(among)
    return np.array([step.any() and disagrees(step) for step in np.diag(scales)])
