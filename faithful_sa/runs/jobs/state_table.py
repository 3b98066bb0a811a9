"""solution.csv: a row for each entry of v that has a value, with its label and its decision."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from faithful_sa import models
from faithful_sa.core.frames import axis_names, result_frame
from faithful_sa.core.labels import as_text
from faithful_sa.core.outline import Outline, outline_of
from faithful_sa.core.results import Solution
from faithful_sa.core.system import System
from faithful_sa.files import results
from faithful_sa.models.simulator import Simulator
from faithful_sa.program.program import Program
from faithful_sa.runs.config.building import Built
from faithful_sa.runs.jobs.method import MethodResult
from faithful_sa.runs.output.folder import Folder

_MOST_ROWS = 250_000

Column = tuple[str, list[Any]]  # a heading, and its cells


def write(folder: Folder, built: Built, main: MethodResult) -> list[str]:
    """Write solution.csv, and add the grid, labels and decisions to the run's arrays.

    Return notes for the user.
    """
    model, arrays, v = built.value, folder.arrays, main.result.v
    outline = outline_of(model)
    if isinstance(main.presented.v, Mapping):
        outline = Outline(axes={"entry": len(v)}, labels={"entry": arrays["labels"]})
    axes = axis_names(outline, v.ndim)
    own_columns = _store_grid_and_labels(built, main, axes, arrays)

    # A biased method's iterate is v, from which no decisions follow.
    decides = "w_true" in arrays or not main.method.spec.oracle.biased
    decisions = outline.decide(arrays.get("w_true", main.result.w)) if decides else {}
    renamed = _store_decisions(model, axes, decisions, arrays)
    notes = [f"{old} is stored as {new}: a run keeps that name." for old, new in renamed.items()]

    has_value = ~arrays.get("v_true", v).isnan().reshape(-1)
    if (rows := int(has_value.sum())) > _MOST_ROWS:
        notes.append(f"v has {rows:,} entries, so it is in solution.npz alone, and not in a CSV.")
        return notes
    if isinstance(model, models.HeterogeneousBeliefs):
        arrays["bubble"] = model.bubble(arrays["v_true"])

    def shaped_like_v(names: list[str]) -> list[Column]:
        found = [name for name in names if getattr(arrays.get(name), "shape", None) == v.shape]
        return [(name, arrays[name].reshape(-1)[has_value].tolist()) for name in found]

    def of_the_user(named: Iterable[tuple[str, Any]]) -> list[Column]:
        return [(renamed.get(name, name), _cells(column)) for name, column in named]

    table = _table(model, outline, arrays, main, decides)
    if len(table) > rows:
        table = table[has_value.numpy()]
    levels = [name for name in table.index.names if name is not None]
    # The table begins with v and any interval. A user's own variables may have those names too.
    with_interval = "w_true" not in arrays and getattr(main.result, "lower", None) is not None
    first_decision = 3 if with_interval else 1
    columns = [
        *of_the_user((name, table.index.get_level_values(name)) for name in levels),
        *shaped_like_v(own_columns),
        *of_the_user(table.iloc[:, first_decision:].items()),
    ]
    if "bubble" not in table:
        columns += shaped_like_v(["bubble"])
    header, cells = zip(*columns, strict=True)
    results.write_csv(folder.path / "solution.csv", header, zip(*cells, strict=True))
    return notes


def _store_grid_and_labels(
    built: Built, main: MethodResult, axes: list[str], arrays: dict[str, Any]
) -> list[str]:
    """Add them to `arrays`, and return the names of the arrays that may become columns."""
    grid = getattr(built.value, "grid", None)
    if grid is not None:
        arrays["grid"] = torch.as_tensor(grid)
    elif not isinstance(main.presented.v, Mapping):
        states = main.result.v.shape[axes.index("state")] if "state" in axes else 1
        arrays["grid"] = torch.arange(states)
    if built.states is not None:
        arrays["labels"] = built.states
    names = [name for name in arrays if name not in ("w_true", "grid")]
    return names if grid is None else ["grid", *names]


def _store_decisions(
    model: Any, axes: list[str], decisions: dict[str, Any], arrays: dict[str, Any]
) -> dict[str, str]:
    """Add them to `arrays`, with a `Program`'s labels. Return the names that had to change."""
    renamed = {}
    if isinstance(model, Program):
        for name, variable in model.as_declaration().variables.items():
            if variable.labels:
                arrays[f"labels_{name}"] = list(variable.labels)
        renamed = _renamed([*axes, *decisions], arrays)
    arrays.update({renamed.get(name, name): decision for name, decision in decisions.items()})
    return renamed


def _renamed(names: list[str], arrays: dict[str, Any]) -> dict[str, str]:
    """Return a new name for each of a user's variables that is called like one of the arrays."""
    reserved = {*arrays, "v_true", "w_true", "labels"}
    renamed: dict[str, str] = {}
    for name in filter(reserved.__contains__, names):
        new = name
        while new in {*reserved, *names, *renamed.values()}:
            new += "_"
        renamed[name] = new
    return renamed


def _table(
    model: Any, outline: Outline, arrays: dict[str, Any], main: MethodResult, decides: bool
) -> Any:
    """Return the model's table of the ground truth, or of the main result if there is none."""
    result = main.result
    if "w_true" in arrays:
        result = Solution(
            status="converged",
            message="",
            solver=None,
            w=arrays["w_true"],
            _decode=lambda w: arrays["v_true"],
            error_bound=None,
            residual=0.0,
            iterations=0,
        )
    # A user's subclass may have an attribute of its own under this name.
    if decides and isinstance(model, System | Simulator) and inspect.ismethod(model.table):
        return model.table(result)
    outline = outline if decides else Outline(axes=outline.axes, labels=outline.labels)
    return result_frame(outline, result, lambda result: result.w)


def _cells(column: Any) -> list[Any]:
    """Return a column's numbers as they are, and anything else as text."""
    return [cell if isinstance(cell, int | float) else as_text(cell) for cell in column.tolist()]
