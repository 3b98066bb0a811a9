"""solution.csv: a row for each entry of v, with its label and the decision taken there."""

from typing import Any

import numpy as np
import torch

from faithful_sa import models
from faithful_sa.core.outline import Outline, outline_of
from faithful_sa.files import results
from faithful_sa.runs.config.building import Built
from faithful_sa.runs.jobs.method import Outcome
from faithful_sa.runs.output.folder import Folder

_MOST_ROWS = 250_000


def write(folder: Folder, built: Built, main: Outcome) -> list[str]:
    """Adds the grid, the labels and the decisions to the run's arrays too. Returns notes."""
    model, arrays, v = built.value, folder.arrays, main.result.v
    outline = outline_of(model)
    axes = _axes(outline, v.ndim)
    grid = getattr(model, "grid", None)
    states = v.shape[axes.index("state")] if "state" in axes else 1
    arrays["grid"] = torch.arange(states) if grid is None else torch.as_tensor(grid)
    if built.states is not None:
        arrays["labels"] = built.states
    if "w_true" in arrays or not main.method.spec.oracle.biased:
        arrays.update(outline.decide(arrays.get("w_true", main.result.w)))
    if isinstance(model, models.HeterogeneousBeliefs) and v.numel() <= _MOST_ROWS:
        arrays["bubble"] = model.bubble(arrays["v_true"])
    if v.numel() > _MOST_ROWS:
        return [f"v has {v.numel():,} entries, so it is in solution.npz alone, and not in a CSV."]
    index = np.indices(v.shape).reshape(v.ndim, v.numel()).tolist()
    columns: dict[str, list[Any]] = dict(zip(axes, index, strict=True))
    if built.states is not None:
        columns["state"] = [built.states[i] for i in columns["state"]]
    left_out = {"w_true", "strategy_1"} | ({"grid"} if grid is None else set())
    for name in sorted(arrays, key=lambda name: name != "grid"):
        if name not in left_out and getattr(arrays[name], "shape", None) == v.shape:
            columns[name] = arrays[name].reshape(-1).tolist()
    if built.choices is not None:
        columns["policy"] = [built.choices[a] for a in columns["policy"]]
    results.write_csv(
        folder.path / "solution.csv", list(columns), zip(*columns.values(), strict=True)
    )
    return []


def _axes(outline: Outline, count: int) -> list[str]:
    return list(outline.axes) or ["state", *(f"axis_{i}" for i in range(1, count))][:count]
