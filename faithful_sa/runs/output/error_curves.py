"""Error against draws across many runs: a panel for each problem, and a curve for each method.

A curve is the mean over seeds, and its band is one standard error of that mean on either side.
Errors are never negative, so neither is the band, and it fits on a log axis.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from faithful_sa.files import results
from faithful_sa.runs.output.swept import Summary, value_of
from faithful_sa.runs.output.titles import method_name, solver_title

_PROBLEM_KEYS = ("model", "study")  # these say what is solved, and the others say how
_MAIN_METHOD_KEYS = ("solver", "oracle", "confidence", "simultaneous", "tol", "max_steps")


@dataclass(frozen=True)
class Curve:
    """One method at one setting. `x` has the draws of all replicas together, or the iterations."""

    method: str
    title: str  # of the method, for a figure
    setting: str  # its swept keys, such as "solver.a0=2"
    seeds: int
    x: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Panel:
    """The curves on one problem.

    Attributes:
        problem: its swept keys, such as "model.beta=0.9". It is empty if none are swept.
        x: "draws", or "iterations" for solvers that draw nothing.
        measure: "sup_error", or "defect" where there is no ground truth.
        limit: the efficient sup error times √draws, if it is known.
    """

    problem: str
    x: str
    measure: str
    limit: float | None
    curves: list[Curve]

    def efficient(self, draws: np.ndarray) -> np.ndarray | None:
        """Return the efficient error at these draws, or None if it is not known."""
        return None if self.limit is None else self.limit / np.sqrt(draws)


class _PanelKey(NamedTuple):
    problem: str
    x: str
    measure: str


class _CurveKey(NamedTuple):
    method: str
    title: str
    setting: str
    solver: str  # two solvers can share a name: one as a main method, and one under `methods`


class _Path(NamedTuple):
    """One method in one run."""

    panel: _PanelKey
    curve: _CurveKey
    seed: int
    limit: float | None
    x: np.ndarray
    error: np.ndarray


def gather(runs: Mapping[Path, Summary], swept: Sequence[str]) -> tuple[list[Panel], list[str]]:
    """Return the panels for these completed runs, and a note on each that cannot be read."""
    paths: list[_Path] = []
    notes = []
    for folder, run in runs.items():
        try:
            paths += _paths(folder, run, swept, list(runs.values()))
        except ValueError as error:
            notes.append(f"{error} The error curves leave that run out.")

    grouped: dict[_PanelKey, dict[_CurveKey, dict[int, _Path]]] = {}
    for path in paths:  # a method that no swept key touches is repeated, and counts once a seed
        grouped.setdefault(path.panel, {}).setdefault(path.curve, {}).setdefault(path.seed, path)
    panels = []
    for key, curves in grouped.items():
        limit = next((path.limit for path in paths if path.panel == key and path.limit), None)
        panels.append(Panel(*key, limit, list(_curves(curves))))
    return sorted(panels, key=lambda panel: panel.x), notes


def records(panels: Sequence[Panel]) -> Iterator[dict[str, Any]]:
    """Yield a row for each point of each curve, for a CSV file."""
    for panel in panels:
        for curve in panel.curves:
            names = {"problem": panel.problem, "method": curve.method, "setting": curve.setting}
            efficient = panel.efficient(curve.x)
            for i, x in enumerate(curve.x):
                yield names | {
                    "seeds": curve.seeds,
                    panel.x: int(x),
                    "measure": panel.measure,
                    "mean": curve.mean[i].item(),
                    "lower": curve.lower[i].item(),
                    "upper": curve.upper[i].item(),
                    "efficient": None if efficient is None else efficient[i].item(),
                }


def _paths(
    folder: Path, run: Summary, swept: Sequence[str], runs: Sequence[Summary]
) -> list[_Path]:
    """Return the path of each method in one run. `runs` are all those of the sweep."""
    if not run["methods"] or run["config"].get("data") is not None:  # nothing was drawn
        return []
    config, logged = run["config"], results.read_curves(folder)
    main_methods: dict[str | None, str] = {}  # a study on several models has one for each
    paths = []
    for name, record in run["methods"].items():
        columns = {key: column.numpy() for key, column in logged.get(name, {}).items()}
        error = columns.get("sup", columns.get("defect"))
        if error is None or any(len(column) != len(error) for column in columns.values()):
            raise ValueError(f"{folder / results.CURVES} lacks rows of {name}.")
        model = record.get("model")
        main = main_methods.setdefault(model, name) == name
        method = name.removeprefix(f"{model}_") if model else name

        sampled = "draws" in columns
        panel = _panel_of(run, model, swept, sampled, has_truth="sup" in columns)
        keys = [key for key in swept if _bears_on(key, run, method, main, runs)]
        # On the way to a tol, a solver's settings depend on the seed.
        solver = "" if main and config["tol"] else json.dumps(record["solver"])
        curve = _CurveKey(method, _title(method, record, main), _in_words(run, keys), solver)
        limit = record.get("limit", run.get("truth", {}).get("limit")) if sampled else None
        x = columns["draws"] * config["replicas"] if sampled else columns["step"]
        paths.append(_Path(panel, curve, config["seed"], limit, x, error))
    return paths


def _panel_of(
    run: Summary, model: str | None, swept: Sequence[str], sampled: bool, has_truth: bool
) -> _PanelKey:
    """Return the panel of a method in this run. `model` is its name, if a study has several."""
    keys = [key for key in swept if _group(key) in _PROBLEM_KEYS and key != "study.models"]
    return _PanelKey(
        problem=", ".join(filter(None, [model, _in_words(run, keys)])),
        x="draws" if sampled else "iterations",
        measure="sup_error" if has_truth else "defect",
    )


def _group(key: str) -> str:
    return key.partition(".")[0]


def _bears_on(key: str, run: Summary, method: str, main: bool, runs: Sequence[Summary]) -> bool:
    """Return whether a swept key is needed, beside the method's name, to tell this curve apart."""
    group = _group(key)
    if group in _PROBLEM_KEYS:
        return False
    if group == "methods":
        return not main and key.startswith(f"methods.{method}.")
    if key in ("solver", "oracle") and main:
        choice = value_of(run, key)
        return choice not in (method.removesuffix("_biased"), "biased", "unbiased")
    if group in _MAIN_METHOD_KEYS and not main:
        # It reaches another method only if that method's own config refers to it.
        specs = [other["config"]["methods"].get(method) for other in runs]
        return len({json.dumps(spec.get(group)) for spec in specs if spec}) > 1
    return True


def _in_words(run: Summary, keys: Sequence[str]) -> str:
    values = {key: value_of(run, key) for key in keys}
    return ", ".join(f"{key}={_brief(value)}" for key, value in values.items() if value is not None)


def _brief(value: Any) -> str:
    """Return a swept value as text. A sweeper's numbers have 17 digits, of which ten are plenty."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _title(method: str, record: Mapping[str, Any], main: bool) -> str:
    """Return the solver's title, unless the user gave the method a name that says more."""
    solver, biased = record["solver"]["name"], method.endswith("_biased")
    if main or method == method_name(solver, biased=biased):
        return solver_title(solver, biased=biased)
    return method


def _curves(grouped: Mapping[_CurveKey, Mapping[int, _Path]]) -> Iterator[Curve]:
    """Yield each curve's mean over its seeds, with a band of one standard error."""
    seen: Counter[tuple[str, str]] = Counter()
    methods = list(dict.fromkeys(key.method for key in grouped))
    for key, by_seed in sorted(grouped.items(), key=lambda item: methods.index(item[0].method)):
        seen[key.method, key.setting] += 1
        setting = key.setting
        if (repeat := seen[key.method, key.setting]) > 1:
            setting = ", ".join(filter(None, [setting, f"variant {repeat}"]))
        x, errors = _on_one_grid(list(by_seed.values()))
        with np.errstate(all="ignore"):  # a solver may have overflowed
            mean, margin = errors.mean(0), np.zeros(len(x))
            if len(errors) > 1:
                margin = errors.std(0, ddof=1) / math.sqrt(len(errors))
            lower, upper = np.maximum(mean - margin, 0), mean + margin
        yield Curve(key.method, key.title, setting, len(errors), x, mean, lower, upper)


def _on_one_grid(paths: Sequence[_Path]) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of the shortest path that all paths span, and each path's error there.

    Paths have different points if they ran until a `tol`, or with another `log_every`.
    """
    shortest = min(paths, key=lambda path: path.x[-1]).x
    first = min(max(path.x[0] for path in paths), shortest[-1])
    x = np.unique(shortest[shortest >= first])
    return x, np.array([np.interp(x, path.x, path.error) for path in paths])
