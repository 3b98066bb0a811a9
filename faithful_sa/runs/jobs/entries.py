"""Results whose entries are separate estimates, not a function of a state: dicts, and data fits.

They are printed as a table, and drawn as points with intervals.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from faithful_sa.core.entry_table import entry_names
from faithful_sa.core.results import Estimate
from faithful_sa.plotting import legend, literal, panels, spread, style
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.data_method import DataMethod
from faithful_sa.runs.jobs.method import MethodResult
from faithful_sa.runs.jobs.method_figures import interval_label
from faithful_sa.runs.output.folder import Folder

_MOST_PRINTED, _MOST_NAMED, _MOST_DRAWN = 20, 20, 200  # entries
_SPREAD = 0.5  # the share of an entry's slot over which the methods are set apart
_LONGEST_NAME = 24  # characters, on the axis


def are_estimates(main: MethodResult) -> bool:
    """Return whether the run's entries are of this kind."""
    presented = main.presented
    has_dict = isinstance(presented.v, Mapping) or isinstance(presented.w, Mapping)
    return has_dict or isinstance(main.method, DataMethod)


def names(main: MethodResult) -> list[str]:
    """Return a name for each entry of v, such as "weight[0, 1]"."""
    v = main.presented.v
    return entry_names(v if isinstance(v, Mapping) else {"v": v})


def store(folder: Folder, main: MethodResult) -> list[str]:
    """Add the dicts' shapes, any standard errors and the table to print, and return notes."""
    estimate: Any = main.presented
    dicts = {key: parts for key in "vw" if isinstance(parts := getattr(estimate, key), Mapping)}
    folder.summary["shapes"] = {
        key: {str(name): list(part.shape) for name, part in parts.items()}
        for key, parts in dicts.items()
    }
    if "v" in dicts:
        folder.arrays["labels"] = names(main)

    table = estimate.table().set_axis(names(main)).rename_axis("entry")
    if "standard_error" in table:
        errors = torch.tensor(table["standard_error"].to_numpy())
        folder.arrays[f"standard_error_{main.method.name}"] = errors.view_as(main.result.v)
    if "v_true" in folder.arrays:
        table["v_true"] = folder.arrays["v_true"].reshape(-1).numpy()
    folder.summary["table"] = table.head(_MOST_PRINTED).reset_index().to_dict("records")
    if len(table) <= _MOST_PRINTED:
        return []
    return [f"The table has the first {_MOST_PRINTED} of {len(table):,} entries."]


def figure(outcomes: Sequence[MethodResult], arrays: Mapping[str, Any], config: Config) -> Figure:
    """Return the figure of each method's estimates, and of their errors if the truth is known."""
    labels = names(outcomes[0])
    shown = spread(len(labels), _MOST_DRAWN)
    truth = arrays["v_true"].reshape(-1).numpy()[shown] if "v_true" in arrays else None
    heights = ["estimate"] if truth is None else ["estimate", "estimate − truth"]
    drawn, axes = panels(*(("entry", height) for height in heights))
    level = interval_label(config)
    for ax, base in zip(axes, (0, truth), strict=False):
        if truth is not None:
            ax.plot(shown, truth - base, "_", color="black", markersize=16, label="Ground truth")
        for i, outcome in enumerate(outcomes):
            x = shown + _SPREAD * ((i + 0.5) / len(outcomes) - 0.5)
            _draw_method(ax, x, outcome, shown, base, style(i, marked=True, linestyle=""), level)
        if len(labels) <= _MOST_NAMED:
            ticks = [literal(label[:_LONGEST_NAME]) for label in labels]
            ax.set_xticks(shown, ticks, rotation=30, ha="right", rotation_mode="anchor")
            ax.set(xlim=(-0.5, len(labels) - 0.5), xlabel="")
    legend(drawn, 3)
    return drawn


def _draw_method(
    ax: Axes,
    x: np.ndarray,
    outcome: MethodResult,
    shown: np.ndarray,
    base: Any,
    look: dict[str, Any],
    level: str,
) -> None:
    def heights(values: torch.Tensor) -> np.ndarray:
        return values.reshape(-1).numpy()[shown] - base

    result = outcome.result
    ax.plot(x, heights(result.v), label=outcome.method.title, **look)
    if isinstance(result, Estimate) and result.lower is not None and result.upper is not None:
        ax.vlines(x, heights(result.lower), heights(result.upper), look["color"], label=level)
