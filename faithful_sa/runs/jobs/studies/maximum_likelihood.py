"""`maximum_likelihood` as a run. `study.start` names the open arguments of `model`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from omegaconf import MISSING

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.data.estimation.nested_fixed_point import maximum_likelihood
from faithful_sa.files import results
from faithful_sa.files.records import read_records
from faithful_sa.runs.config.building import build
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
        # A null takes a parameter out of the search, since Hydra merges mappings.
        start = {name: value for name, value in self.start.items() if value is not None}
        make = build(config.model, "model", **start).remake
        read_records(self.data, "study.data")  # a faulty file must leave no folder behind
        return partial(self._run, config, make, start)

    def _run(self, config: Config, make: Any, start: dict[str, Any], folder: Folder) -> float:
        with folder.logging("search") as log:
            fit = maximum_likelihood(
                make,
                self.data,
                start=start,
                bounds=self.bounds,
                covariance=self.covariance,
                cluster=self.cluster,
                max_iterations=self.max_iterations,
                callback=partial(_log, log),
            )
        rows = fit.table().reset_index().to_dict("records")
        results.write_records(folder.path / "table.csv", rows)
        note = f"Log-likelihood {fit.log_likelihood:,.3f}, from {fit.observations:,} choices."
        folder.summary.update(
            table=rows, log_likelihood=fit.log_likelihood, notes=[note, fit.message]
        )
        folder.summary["objective_name"] = "negative_log_likelihood"
        folder.arrays.update(v=fit.solution.v, w=fit.solution.w, covariance=fit.covariance)
        if config.figures:
            folder.add_figure("fit", fit.figure())
        if fit.status != "converged":
            raise ConvergenceError(f"{fit.message} table.csv has where it got to.", fit)
        return -fit.log_likelihood


def _log(log: Callable[..., None], row: dict[str, float]) -> None:
    step, value = int(row.pop("iteration")), row.pop("log_likelihood")
    parameters = {f"parameters/{name}": entry for name, entry in row.items()}
    log(step, {f"{FIRST}/log_likelihood": value, **parameters})
