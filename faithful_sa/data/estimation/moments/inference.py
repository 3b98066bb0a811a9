"""Standard errors, sensitivity and the J test, at the minimum of the distance.

With G the Jacobian of the moments, W the weights and V the covariance of the observed moments:

    sensitivity  Λ = (GᵀWG)⁻¹GᵀW    (Andrews, Gentzkow and Shapiro, 2017)
    covariance   ΛVΛᵀ
    J            min over δ of (g + Gδ)ᵀV⁻¹(g + Gδ), where g = m(θ) − m̂

Under optimal weights δ is 0, and J is Hansen's (1982) statistic. Under others, δ is the step to the
efficient estimate, so J has the same chi-squared law (Newey, 1985).
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from faithful_sa.core.parameters import Parameters
from faithful_sa.data.estimation.estimation import JTest
from faithful_sa.data.estimation.inference import Inference
from faithful_sa.data.estimation.moments.distance import DistancePoint
from faithful_sa.data.estimation.moments.observed import Observed
from faithful_sa.data.estimation.search import held

_INVOLVED = 1e-2  # the share that a parameter has in a flat direction, to be counted in it
_DOUBTFUL = 0.25  # the relative error in a standard error, beyond which the user is warned


class MomentInference(NamedTuple):
    """`noisy` marks parameters whose slopes are too rough for the standard errors to be trusted."""

    errors: Inference
    sensitivity: np.ndarray
    j_test: JTest
    noisy: np.ndarray


def infer(point: DistancePoint, parameters: Parameters, observed: Observed) -> MomentInference:
    idle = point.idle
    at_bound = held(point, parameters) & ~idle
    free = ~at_bound & ~idle
    directions = point.directions(free)
    unidentified = idle.copy()
    unidentified[free] = np.linalg.norm(directions.flat, axis=1) > _INVOLVED

    sensitivity = np.zeros((len(free), len(observed.labels)))
    sensitivity[free] = point.response(free) @ observed.weigh
    spread = sensitivity @ observed.root
    errors = Inference.marking(spread @ spread.T, at_bound, unidentified)
    sensitivity[at_bound | unidentified] = np.nan

    slopes = point.whitened[:, free] * directions.unit @ directions.moving
    slope_errors = np.array([method.error for method in point.jacobian.methods])
    noisy = free & ~unidentified & (slope_errors > _DOUBTFUL * directions.weakest)
    return MomentInference(
        errors, sensitivity, _j_test(observed.whitened(point.gaps), slopes), noisy
    )


def _j_test(gaps: np.ndarray, slopes: np.ndarray) -> JTest:
    """Test the part of the whitened gaps that no change in the parameters can remove."""
    unexplained = gaps - slopes @ (np.linalg.pinv(slopes) @ gaps)
    statistic, degrees = float(unexplained @ unexplained), len(gaps) - slopes.shape[1]
    if not degrees:
        return JTest(0.0, 0, float("nan"))
    return JTest(statistic, degrees, float(scipy.special.chdtrc(degrees, statistic)))
