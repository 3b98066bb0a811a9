"""`equilibrium` as a run, with any transition and second moments. `model` gives its arguments."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.core.memory import require_memory
from faithful_sa.economy.cycles.fluctuations import Fluctuations
from faithful_sa.economy.cycles.impulses import as_shocks
from faithful_sa.economy.markets import equilibrium
from faithful_sa.economy.state import Equilibrium
from faithful_sa.files import results
from faithful_sa.runs.config.building import build
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.output.folder import Folder
from faithful_sa.runs.output.recorder import FIRST

_LAGS = 20  # of the autocorrelations in TensorBoard, which is five years of quarters


@dataclass
class EconomyStudy:
    given: dict[str, Any] = field(default_factory=dict)
    start: dict[str, Any] = field(default_factory=dict)
    shocks: dict[str, Any] = field(default_factory=dict)
    fluctuations: dict[str, Any] = field(default_factory=dict)
    periods: int = 300
    linear: bool = False

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        made = build(config.model, "model").value
        try:
            inspect.signature(equilibrium).bind(**made)
        except TypeError:
            raise ValueError(
                "model must make a dict of the arguments of equilibrium: household, start, "
                "conditions, and any of given, derived, bounds and entrants."
            ) from None
        own = {"given": self.given, "start": self.start}
        arguments = made | {key: dict(made.get(key) or {}) | x for key, x in own.items()}
        require_memory(as_count(self.periods, "study.periods", 2) ** 2, "study.periods")
        # A null takes a shock out, since Hydra merges mappings.
        changes = {name: self._change(name, x) for name, x in self.shocks.items() if x is not None}
        risks = {name: x for name, x in self.fluctuations.items() if x is not None}
        if risks:  # so that a mistake is named before any long work
            as_shocks(risks, "study.fluctuations")
        return partial(self._run, config, arguments, changes, risks)

    def _change(self, name: str, shock: Any) -> np.ndarray:
        key = f"study.shocks.{name}"
        if not isinstance(shock, Mapping) or set(shock) != {"size", "persistence"}:
            raise ValueError(f"{key} must have a size and a persistence, and nothing else.")
        persistence = as_real(shock["persistence"], f"{key}.persistence", -1, 1, "(]")
        return as_real(shock["size"], f"{key}.size") * persistence ** np.arange(self.periods)

    def _run(
        self,
        config: Config,
        arguments: dict[str, Any],
        changes: dict[str, Any],
        risks: dict[str, Any],
        folder: Folder,
    ) -> float:
        with folder.logging("search") as log:
            steady = equilibrium(**arguments, callback=_trials_to(log))
        table = steady.table()
        rows = table.reset_index().to_dict("records")
        results.write_records(folder.path / "table.csv", rows)
        unknowns = table.value[table.kind == "unknown"].to_dict()
        found = ", ".join(f"{name} = {x:.7g}" for name, x in unknowns.items())
        folder.summary.update(table=rows, unknowns=unknowns, notes=[f"{found}. {steady.message}"])
        folder.summary["objective_name"] = "largest_residual"
        folder.arrays.update(v=steady.solution.v, w=steady.solution.w)
        law = steady.model.distribution(steady.solution, entrants=arguments.get("entrants"))
        folder.arrays.update(distribution=law)
        if changes:
            self._follow(config, steady, changes, folder)
        if risks:
            _record_moments(steady.fluctuations(risks, periods=self.periods), folder)
        return float(table.value[table.kind == "residual"].abs().max())

    def _follow(
        self, config: Config, steady: Equilibrium, changes: dict[str, Any], folder: Folder
    ) -> None:
        paths = {name: np.add(steady.values.get(name, 0.0), x) for name, x in changes.items()}
        with folder.logging("transition") as log:
            path = steady.transition(paths, linear=self.linear, callback=_trials_to(log))
        results.write_records(folder.path / "path.csv", path.reset_index().to_dict("records"))
        with folder.logging("path") as log:
            for t, row in enumerate(path.to_dict("records")):
                log(t, {f"path/{name}": x for name, x in row.items()})
        if config.figures:
            folder.add_figure("responses", steady.figure(path))


def _record_moments(cycles: Fluctuations, folder: Folder) -> None:
    """Write the table of second moments to moments.csv, to the summary and to TensorBoard."""
    table = cycles.table()
    results.write_records(folder.path / "moments.csv", table.reset_index().to_dict("records"))
    folder.summary["std"] = table["std"].to_dict()
    folder.summary["notes"].append(f"\n{cycles}")
    folder.add_text("moments", str(cycles))
    moving = table.index[table["std"] > 0]
    variances = table["std"] ** 2
    with folder.logging("fluctuations") as log:
        for lag in range(_LAGS + 1):
            covariances = {name: cycles.covariance(name, name, lag).item() for name in moving}
            log(lag, {f"autocorrelation/{n}": x / variances[n] for n, x in covariances.items()})


def _trials_to(log: Callable[..., None]) -> Callable[[Any], None]:
    steps = itertools.count()

    def callback(trial: dict[str, dict[str, float]]) -> None:
        row = {f"{group}/{n}": x for group, own in trial.items() for n, x in own.items()}
        largest = max(map(abs, trial["residuals"].values()))
        row[f"{FIRST}/log10_residual"] = math.log10(largest or math.ulp(1.0))
        log(next(steps), row)

    return callback
