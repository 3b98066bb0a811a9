"""`maximum_likelihood`: from a panel of choices to a model's parameters (Rust, 1987)."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from faithful_sa.core.autograd_mode import outside_inference_mode
from faithful_sa.core.errors import (
    AccuracyWarning,
    DerivativeWarning,
    FaithfulWarning,
    InputWarning,
    warn,
)
from faithful_sa.core.inputs import Array, as_count, require_callback
from faithful_sa.core.labels import Label
from faithful_sa.core.parameters import Parameters
from faithful_sa.core.progress import Meter
from faithful_sa.data.estimation import inference
from faithful_sa.data.estimation.calls import History, require_signature
from faithful_sa.data.estimation.estimation import Estimation
from faithful_sa.data.estimation.log_likelihood import Likelihood, LikelihoodPoint
from faithful_sa.data.estimation.panel import Panel, read_panel
from faithful_sa.data.estimation.search import ASIDE, Search, off_special_values
from faithful_sa.files.records import Records
from faithful_sa.solvers.derivatives.differences import NoDerivativeError
from faithful_sa.solvers.exact.solve import solve

_FEW_CLUSTERS = 20  # below which the sandwich is known to be too small


@outside_inference_mode
@torch.enable_grad()
def maximum_likelihood(
    make: Callable[..., Any],
    data: Any,
    *,
    start: Mapping[str, Array],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    covariance: str | None = None,
    cluster: Label | None = None,
    max_iterations: int = 500,
    callback: Callable[[dict[str, float]], object] | None = None,
    progress: bool | None = None,
) -> Estimation:
    """Estimate a model's parameters from observed choices, and return an `Estimation`.

    The function maximises Σ log P(choice | state), and solves the model at each trial value.

    Args:
        make: a function that takes the parameters by name, as tensors, and returns an `MDP` or a
            `Program` with taste shocks. It must apply only torch operations to the parameters, so
            that gradients reach them.
        data: a DataFrame or a path, with a row for each choice. Its columns are `state` and
            `action` for an MDP, or the names of a `Program`'s variables.
        start: the initial value of each parameter, which is a number or an array.
        bounds: a pair (low, high) for any of the parameters, with None for no bound.
        covariance: how the standard errors are computed: "opg" (the outer product of the scores),
            "hessian" or "sandwich". The default is "opg", or "sandwich" if there are clusters.
        cluster: the column by which to cluster the standard errors, such as a firm's number.
        max_iterations: the largest number of iterations of the search.
        callback: a function that is called with each new row of `history`.
        progress: as in `solve`.
    """
    kind = covariance or ("opg" if cluster is None else "sandwich")
    if kind not in inference.KINDS or (cluster is not None and kind != "sandwich"):
        raise ValueError(
            f'covariance must be "opg", "hessian" or "sandwich", and with cluster "sandwich", '
            f"not {covariance!r}."
        )
    most, parameters = as_count(max_iterations, "max_iterations"), Parameters(start, bounds)
    require_callback(callback)
    require_signature(make, "make", "a model", start)
    with warnings.catch_warnings(action="ignore"):
        model = make(**parameters.named(torch.tensor(parameters.start)))
    panel, records, notes = read_panel(data, model, cluster)
    doubts: list[FaithfulWarning] = [InputWarning(note) for note in notes]
    groups = 0 if panel.clusters is None else panel.clusters.shape[0]
    if groups == 1:
        raise ValueError(f"All rows have one value of {cluster!r}. Clusters must be many.")
    likelihood = Likelihood(make, parameters, panel)
    first = _first_point(likelihood, parameters, panel, records)

    with Meter(progress, "maximum_likelihood") as meter:
        history = History(parameters, "log_likelihood", meter, callback)

        def report(iteration: int, point: LikelihoodPoint) -> None:
            history.add(iteration, point.theta, point.value)

        search = Search(likelihood, parameters, first, most, report)
        search.quasi_newton()
    best = search.best
    advice = "make is smooth and uses torch operations alone"
    doubts += map(AccuracyWarning, search.warnings("maximum likelihood", advice))
    found = inference.infer(likelihood, parameters, panel, best, kind)
    doubts += map(AccuracyWarning, _inference_doubts(found, parameters, best, groups))
    every = np.ones(len(parameters.names), bool)
    if (wrong := inference.wrong_slopes(likelihood, parameters, best, every)).any():
        message = (
            f"The gradient in {', '.join(np.array(parameters.names)[wrong])} disagrees with a "
            "finite difference, so the standard errors are doubtful. Either the model has a kink "
            "here, or make uses float(), .item() or NumPy on a parameter."
        )
        doubts.append(DerivativeWarning(message))
    for doubt in doubts:
        warn(str(doubt), type(doubt))
    model = make(**parameters.named(torch.tensor(best.theta)))
    return Estimation(
        parameters=parameters.shown(best.theta),
        standard_errors=parameters.shown(found.standard_errors()),
        covariance=torch.from_numpy(found.covariance),
        log_likelihood=best.value,
        model=model,
        solution=solve(model, progress=False),
        observations=int(panel.counts.sum()),
        history=history.rows,
        status=search.status,
        message=search.message(doubts),
        _names=parameters.names,
        _errors_from=inference.KINDS[kind] + f", {groups:,} clusters of {cluster}" * bool(groups),
        _panel=panel,
    )


def _first_point(
    likelihood: Likelihood, parameters: Parameters, panel: Panel, records: Records
) -> LikelihoodPoint:
    try:
        first = likelihood.at(parameters.start)
    except NoDerivativeError:  # the model treats this very value apart
        first = likelihood.at(parameters.beside(parameters.start, slice(None), ASIDE))
    if (impossible := ~np.isfinite(first.terms)).any():
        rows = int(panel.counts[impossible].sum())
        raise ValueError(
            f"{records.place(int(panel.first_rows[impossible].min()))}: that choice is "
            f"infeasible in that state.{f' {rows:,} rows are like that.' * (rows > 1)}"
        )
    first = off_special_values(likelihood, parameters, first)
    if not np.isfinite(first.gradient).all():
        names = np.array(parameters.names)[~np.isfinite(first.gradient)]
        raise ValueError(f"At the start, the gradient in {', '.join(names)} is NaN or infinite.")
    has_no_score = np.count_nonzero(first.scores, axis=0) == 0
    if (cut := inference.wrong_slopes(likelihood, parameters, first, has_no_score)).any():
        raise ValueError(
            f"The model depends on {parameters.names[cut.argmax()]}, but no gradient reaches it. "
            "In make, use torch operations on it, and not float(), NumPy or torch.tensor([...]). "
            "torch.stack and plain lists keep the gradient."
        )
    return first


def _inference_doubts(
    found: inference.Inference, parameters: Parameters, best: LikelihoodPoint, groups: int
) -> list[str]:
    doubts = found.warnings(parameters, "data", "Fix one of them, or get richer data.")
    known = ~(found.unidentified | found.at_bound)
    bends = np.linalg.eigvalsh(best.curvature[np.ix_(known, known)])
    if len(bends) and bends[0] < -1e-8 * abs(bends).max():
        doubts.append(
            "The likelihood curves upward here, so this is no maximum. Try another start."
        )
    if 0 < groups < _FEW_CLUSTERS:
        doubts.append(f"With only {groups} clusters, the standard errors are likely too small.")
    return doubts
