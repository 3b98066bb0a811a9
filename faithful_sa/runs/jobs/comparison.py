"""The usual job: some methods on one model, held against its ground truth if it has one."""

import re
from collections.abc import Container
from typing import Any

from faithful_sa.core.results import Estimate
from faithful_sa.core.system import System
from faithful_sa.files import results
from faithful_sa.program.program import Program
from faithful_sa.runs.config.building import build
from faithful_sa.runs.config.schema import Config, MethodConfig
from faithful_sa.runs.jobs import entries, method_figures, program_figures, state_table
from faithful_sa.runs.jobs.data_method import DataMethod
from faithful_sa.runs.jobs.method import ExactMethod, Method, MethodResult
from faithful_sa.runs.jobs.sampled_method import SampledMethod
from faithful_sa.runs.jobs.truth import ground_truth
from faithful_sa.runs.output.folder import Folder
from faithful_sa.solvers.base import DeterministicSolver

_RESERVED = ("true", "figures", "table")


class Comparison:
    """One job. It checks everything when it is made, so that a mistake leaves no folder behind."""

    def __init__(self, config: Config, overridden: Container[str], *, sweeping: bool) -> None:
        self._config, self._sweeping = config, sweeping
        self._built = build(config.model, "model")
        self._methods = make_methods(config, self._built.value, default="solver" not in overridden)

    def run(self, folder: Folder) -> float:
        """Run each method, fill the folder, and return the main method's objective."""
        truth = ground_truth(self._built.value, self._methods, compared=self._sweeping)
        folder.arrays.update(truth.arrays)
        folder.save(truth=truth.facts)
        outcomes = [method.run(folder, truth.v) for method in self._methods]
        store_outcomes(folder, outcomes)

        main, records = outcomes[0], folder.summary["methods"]
        notes = [*self._built.notes, *truth.notes, *self._notes_on_methods(records)]
        if entries.are_estimates(main):
            notes += entries.store(folder, main)
        notes += state_table.write(folder, self._built, main)
        folder.summary["notes"] = notes
        if self._config.figures:
            self._draw(folder, outcomes, truth.facts)

        record = records[main.method.name]
        if truth.v is not None:
            return record["sup_error"]
        if isinstance(main.method, DataMethod):  # its residual is 0
            return record.get("interval_width", record["defect"])
        return record["defect"]

    def _notes_on_methods(self, records: dict[str, Any]) -> list[str]:
        main = self._methods[0]
        record = records[main.name]
        notes = [main.file.note] if isinstance(main, DataMethod) else []
        if main.name == "root_sa" and (ran := record["solver"]["name"]) != "RootSA":
            notes.append(f"root_sa does not suit this oracle, so {ran} ran under its name.")
        if record["status"] == "completed" and (width := record.get("interval_width")) is not None:
            notes.append(self._note_on_width(main.name, width))
        elif record["message"] != "Completed." and not record["warnings"]:
            notes.append(f"{main.name}: {record['message']}")
        for name, other in records.items():
            notes += [f"Warning for {name}: {text}" for text in other["warnings"]]
        return notes

    def _note_on_width(self, name: str, width: float) -> str:
        config = self._config
        kind = "band for all states" if config.simultaneous or config.tol else "interval"
        level = f"{100 * (config.confidence or 0):g}%"
        return f"The {level} {kind} from {name} is at most {width:.3g} wide."

    def _draw(self, folder: Folder, outcomes: list[MethodResult], facts: dict[str, Any]) -> None:
        built, main = self._built, outcomes[0]
        if entries.are_estimates(main):
            figures = [("solution", entries.figure(outcomes, folder.arrays, self._config))]
            if not isinstance(main.method, DataMethod):
                figures.append(("error", method_figures.error_figure(outcomes, facts.get("limit"))))
        else:
            figures = list(method_figures.draw(built, outcomes, folder.arrays, facts, self._config))
        if isinstance(built.value, Program):
            figures += program_figures.draw(built.value, main.result)
        for name, figure in figures:
            folder.add_figure(name, figure)
        folder.thumbnail = method_figures.thumbnail(outcomes, folder.arrays)


def make_methods(
    config: Config, model: Any, prefix: str = "", default: bool = False
) -> list[Method]:
    """Return the methods, the main one first. It takes the place of any other of its name.

    `default` says that the user chose no solver, and `prefix` goes before each method's name.
    """
    if config.cluster is not None and config.data is None:
        raise ValueError("cluster names a column of a data set. Give its file as data=FILE.")
    main = _method(None, MethodConfig(config.solver, config.oracle), model, config, default)
    others = {name: spec for name, spec in config.methods.items() if name != main.name}
    methods = [main, *(_method(name, spec, model, config) for name, spec in others.items() if spec)]
    for method in methods:
        method.name = prefix + method.name
        if not re.fullmatch(r"[a-z][a-z0-9_]*", method.name) or method.name in _RESERVED:
            raise ValueError(
                f"{method.name!r} cannot name a method, since it also names files. Use lower-case "
                f"letters, digits and underscores, and none of {', '.join(_RESERVED)}."
            )
    return methods


def _method(
    name: str | None, spec: MethodConfig, model: Any, config: Config, default: bool = False
) -> Method:
    solver = build(spec.solver, "solver" if name is None else f"methods.{name}.solver").value
    if config.data is not None:
        return DataMethod(spec, solver, config, model, default=default)
    if isinstance(solver, DeterministicSolver) and isinstance(model, System):
        return ExactMethod(name, spec, solver, config, model)
    return SampledMethod(name, spec, solver, config, model, default=default)


def store_outcomes(folder: Folder, outcomes: list[MethodResult]) -> None:
    """Add each method's estimate and interval to the run's arrays, and write their curves."""
    for outcome in outcomes:
        name, result = outcome.method.name, outcome.result
        folder.arrays[f"v_{name}"] = result.v
        if isinstance(result, Estimate) and result.lower is not None:
            folder.arrays.update({f"lower_{name}": result.lower, f"upper_{name}": result.upper})
    rows = [{"method": o.method.name, **row} for o in outcomes for row in o.curve]
    results.write_records(folder.path / results.CURVES, rows)
