"""`method_of_moments`: from observed moments to a model's parameters."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from faithful_sa.core.autograd_mode import outside_inference_mode
from faithful_sa.core.errors import AccuracyWarning, DerivativeWarning, FaithfulWarning, warn
from faithful_sa.core.inputs import Array, as_count, require_callback
from faithful_sa.core.parameters import Parameters
from faithful_sa.core.progress import Meter
from faithful_sa.data.estimation.calls import History, require_signature
from faithful_sa.data.estimation.estimation import MomentEstimation
from faithful_sa.data.estimation.moments.distance import Distance, DistancePoint
from faithful_sa.data.estimation.moments.inference import MomentInference, infer
from faithful_sa.data.estimation.moments.observed import Observed
from faithful_sa.data.estimation.search import Search

_REVIEWS = 4  # of the slopes. One that changes nothing costs the later ones no call of the model


@outside_inference_mode
@torch.enable_grad()
def method_of_moments(
    predicted: Callable[..., Any],
    observed: Any,
    *,
    covariance: Any,
    start: Mapping[str, Array],
    weights: Any = "optimal",
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    max_iterations: int = 500,
    callback: Callable[[dict[str, float]], object] | None = None,
    progress: bool | None = None,
) -> MomentEstimation:
    """Estimate a model's parameters from observed moments, and return a `MomentEstimation`.

    The function minimises gᵀWg, where g is the predicted moments minus the observed ones.

    Args:
        predicted: a function that takes the parameters by name and returns the model's moments. It
            receives tensors, or NumPy values if it cannot handle tensors. It need not have
            gradients, but a simulation must use the same seed in every call. Where the model has no
            solution, it may return NaN, or raise a `ValueError` or a `ConvergenceError`.
        observed: the observed moments, as an array, a dict or a Series. Other arguments are matched
            to them by label if they have labels, and otherwise by position.
        covariance: the covariance of `observed`, as a matrix or a DataFrame. For means of n
            independent observations, it is the covariance of the observations divided by n.
        start: the initial value of each parameter, which is a number or an array.
        weights: the weighting matrix W. It is "optimal" (the inverse of `covariance`), "diagonal"
            (the inverse of each variance) or a matrix.
        bounds: a pair (low, high) for any of the parameters, with None for no bound.
        max_iterations: the largest number of iterations of the search.
        callback: a function that is called with each new row of `history`.
        progress: as in `solve`.

    >>> fit = method_of_moments(
    ...     lambda rate: [1 / rate, 2 / rate**2],
    ...     [0.5, 0.5],
    ...     covariance=[[0.0025, 0.005], [0.005, 0.0125]],
    ...     start={"rate": 1.0},
    ... )
    >>> round(fit.parameters["rate"], 3), round(fit.standard_errors["rate"], 3)
    (2.0, 0.2)
    """
    most, parameters = as_count(max_iterations, "max_iterations"), Parameters(start, bounds)
    require_callback(callback)
    require_signature(predicted, "predicted", "the moments", start)
    if taken := sorted({"iteration", "distance"} & set(parameters.names)):
        raise ValueError(f"The history has a column {taken[0]!r}, so rename that parameter.")
    data = Observed(observed, covariance, weights)
    distance = Distance(predicted, parameters, data)

    with Meter(progress, "method_of_moments") as meter:
        history = History(parameters, "distance", meter, callback)

        def report(iteration: int, point: DistancePoint) -> None:
            history.add(iteration, point.theta, point.distance)

        search = Search(distance, parameters, distance.at_start(), most, report)
        _minimise(search, distance)
    best = search.best
    found = infer(best, parameters, data)
    doubts = _warnings(search, found, parameters)
    for doubt in doubts:
        warn(str(doubt), type(doubt))
    _repeat_warnings_of_the_model(best)

    import pandas

    names = pandas.Index(parameters.names, name="parameter")
    moments = {
        "observed": data.values,
        "standard_error": data.standard_errors,
        "fitted": best.prediction.values,
        "gap": best.gaps / data.standard_errors,
    }
    return MomentEstimation(
        parameters=parameters.shown(best.theta),
        standard_errors=parameters.shown(found.errors.standard_errors()),
        covariance=torch.from_numpy(found.errors.covariance),
        history=history.rows,
        status=search.status,
        message=search.message(doubts),
        moments=pandas.DataFrame(moments, data.index()),
        distance=best.distance,
        j_test=found.j_test,
        sensitivity=pandas.DataFrame(found.sensitivity, names, data.index()),
        _names=parameters.names,
        _weights=data.weights_name,
    )


def _minimise(search: Search[DistancePoint], distance: Distance) -> None:
    """Take Gauss–Newton steps, and go on from where they end if a review corrects the slopes."""
    for _ in range(_REVIEWS):
        search.newton(distance.gauss_newton_step)
        search.best = distance.reviewed(search.best)
    if search.status == "stalled":  # as where large gaps add curvature that Gauss–Newton omits
        search.quasi_newton()
        search.best = distance.reviewed(search.best)


def _warnings(
    search: Search[DistancePoint], found: MomentInference, parameters: Parameters
) -> list[FaithfulWarning]:
    advice = "predicted is smooth, or simulates enough draws to be nearly so"
    remedy = "Fix one of them, add moments that depend on them, or try another start."
    texts = search.warnings("the method of moments", advice)
    texts += found.errors.warnings(parameters, "moments", remedy)
    doubts: list[FaithfulWarning] = [AccuracyWarning(text) for text in texts]
    if found.noisy.any():
        names = ", ".join(np.array(parameters.names)[found.noisy])
        message = (
            f"The moments jump or bend so much in {names} that the standard errors are doubtful, "
            "and the moments may not identify the parameters. If predicted simulates, use more "
            "draws."
        )
        doubts.append(DerivativeWarning(message))
    return doubts


def _repeat_warnings_of_the_model(best: DistancePoint) -> None:
    """Issue, once each, the warnings that `predicted` gave at the estimates."""
    distinct = {str(caught.message): caught for caught in best.prediction.warnings}
    for caught in distinct.values():
        # Torch and NumPy remark on the tensors that we chose to pass, which is no fault.
        if "requires_grad" not in str(caught.message) and caught.category is not DeprecationWarning:
            warnings.warn_explicit(caught.message, caught.category, caught.filename, caught.lineno)
