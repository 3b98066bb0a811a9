"""solution.csv: a row for each entry of v, with its label and the decision taken there."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa import models
from faithful_sa.files import results
from faithful_sa.models.simulator import Simulator
from faithful_sa.runs.config.building import Built
from faithful_sa.runs.jobs.method import Outcome
from faithful_sa.runs.output.folder import Folder

_MOST_ROWS = 250_000


def write(folder: Folder, built: Built, main: Outcome) -> list[str]:
    """Adds the grid, the labels and the decisions to the run's arrays too. Returns notes."""
    model, arrays, v = built.value, folder.arrays, main.result.v
    axes = _axes(model, v.ndim)
    grid = getattr(model, "grid", None)
    states = v.shape[axes.index("state")] if "state" in axes else 1
    arrays["grid"] = torch.arange(states) if grid is None else torch.as_tensor(grid)
    if built.states is not None:
        arrays["labels"] = built.states
    arrays.update(_decisions(model, arrays, main, small=v.numel() <= _MOST_ROWS))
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


def _axes(model: Any, count: int) -> list[str]:
    if isinstance(model, models.AssetPricing):
        return ["asset", "state", "shock"]
    if isinstance(model, models.RealOption):
        return ["state", "shock"]
    return ["state", *(f"axis_{i}" for i in range(1, count))][:count]


def _decisions(
    model: Any, arrays: dict[str, Any], main: Outcome, *, small: bool
) -> dict[str, Tensor]:
    w = arrays.get("w_true", main.result.w)
    if isinstance(model, models.HeterogeneousBeliefs):
        return {"holder": model.holder(w)} | (
            {"bubble": model.bubble(arrays["v_true"])} if small else {}
        )
    if isinstance(model, models.MDP) or (isinstance(model, Simulator) and w.ndim == 2):
        return {"policy": model.policy(w)}
    if isinstance(model, models.RealOption):
        return {"enter": model.should_enter(w)}
    if isinstance(model, models.TurnBasedGame):
        return dict(zip(("strategy_1", "strategy_2"), model.strategies(w), strict=True))
    return {}
