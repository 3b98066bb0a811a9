"""`maximum_likelihood` and `method_of_moments` as runs.

`study.start` names the arguments of `model` that are estimated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from omegaconf import MISSING

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.parameters import Parameters
from faithful_sa.data.estimation.estimation import Estimation, MomentEstimation
from faithful_sa.data.estimation.moments.method import method_of_moments
from faithful_sa.data.estimation.moments.observed import Observed
from faithful_sa.data.estimation.nested_fixed_point import maximum_likelihood
from faithful_sa.files import results
from faithful_sa.files.records import read_records
from faithful_sa.runs.config.building import bound, build
from faithful_sa.runs.config.moment_files import read_matrix, read_moments
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.output.folder import Folder
from faithful_sa.runs.output.recorder import FIRST


@dataclass
class MaximumLikelihood:
    data: str = MISSING
    start: dict[str, Any] = field(default_factory=dict)
    bounds: dict[str, Any] = field(default_factory=dict)
    covariance: str | None = None
    cluster: str | None = None
    max_iterations: int = 500

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        start = _without_nulls(self.start)
        make = build(config.model, "model", **start).remake
        read_records(self.data, "study.data")  # a faulty file must leave no folder behind
        return partial(self._run, config, make, start)

    def _run(self, config: Config, make: Any, start: dict[str, Any], folder: Folder) -> float:
        def callback(row: dict[str, float]) -> None:
            _log(log, row, "log_likelihood", row.pop("log_likelihood"))

        with folder.logging("search") as log:
            fit = maximum_likelihood(
                make,
                self.data,
                start=start,
                bounds=self.bounds,
                covariance=self.covariance,
                cluster=self.cluster,
                max_iterations=self.max_iterations,
                callback=callback,
            )
        folder.summary["log_likelihood"] = fit.log_likelihood
        folder.summary["objective_name"] = "negative_log_likelihood"
        folder.arrays.update(v=fit.solution.v, w=fit.solution.w)
        note = f"Log-likelihood {fit.log_likelihood:,.3f}, from {fit.observations:,} choices."
        _record(fit, note, config, folder)
        return -fit.log_likelihood


@dataclass
class MethodOfMoments:
    observed: str = MISSING
    covariance: str = MISSING
    weights: str = "optimal"
    start: dict[str, Any] = field(default_factory=dict)
    bounds: dict[str, Any] = field(default_factory=dict)
    max_iterations: int = 500

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        start = _without_nulls(self.start)
        predicted = bound(config.model, "model", **start)
        observed, weights = read_moments(self.observed, "study.observed"), self.weights
        covariance = read_matrix(self.covariance, "study.covariance", len(observed))
        if weights not in ("optimal", "diagonal"):
            weights = read_matrix(weights, "study.weights", len(observed))
        data = {"observed": observed, "covariance": covariance, "weights": weights}
        # Faulty input must leave no folder behind.
        Observed(**data)
        Parameters(start, self.bounds)
        estimate = partial(
            method_of_moments,
            predicted,
            **data,
            start=start,
            bounds=self.bounds,
            max_iterations=self.max_iterations,
        )
        return partial(self._run, config, estimate)

    def _run(
        self, config: Config, estimate: Callable[..., MomentEstimation], folder: Folder
    ) -> float:
        def callback(row: dict[str, float]) -> None:
            # It falls by orders of magnitude, so a linear axis would hide all but the first step.
            _log(log, row, "log10_distance", math.log10(row.pop("distance") or math.ulp(1.0)))

        with folder.logging("search") as log:
            fit = estimate(callback=callback)
        for name, table in (("moments", fit.moments), ("sensitivity", fit.sensitivity.T)):
            header = [table.index.name, *table.columns]
            results.write_csv(folder.path / f"{name}.csv", header, table.itertuples(name=None))
        folder.summary.update(j_test=fit.j_test._asdict(), objective_name="distance")
        _record(fit, f"{fit.j_test}.", config, folder)
        return fit.distance


def _without_nulls(start: dict[str, Any]) -> dict[str, Any]:
    """A null takes a parameter out of the search, since Hydra merges mappings."""
    return {name: value for name, value in start.items() if value is not None}


def _log(log: Callable[..., None], row: dict[str, float], criterion: str, value: float) -> None:
    """Send an iteration's parameters and its criterion to TensorBoard."""
    step = int(row.pop("iteration"))
    parameters = {f"parameters/{name}": entry for name, entry in row.items()}
    log(step, {f"{FIRST}/{criterion}": value, **parameters})


def _record(fit: Estimation | MomentEstimation, note: str, config: Config, folder: Folder) -> None:
    """Keep the table and the figure. Then fail the run if the search did not converge."""
    rows = fit.table().reset_index().to_dict("records")
    results.write_records(folder.path / "table.csv", rows)
    folder.summary.update(table=rows, notes=[note, fit.message])
    folder.arrays.update(covariance=fit.covariance)
    if config.figures:
        folder.add_figure("fit", fit.figure())
    if fit.status != "converged":
        raise ConvergenceError(f"{fit.message} table.csv has where it got to.", fit)
