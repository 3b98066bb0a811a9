"""The figure of a sweep's table: each final measure against the swept keys."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from faithful_sa import plotting

Row = Mapping[str, Any]
Setting = tuple[Any, ...]

# An axis is logarithmic if its largest value is over so many times its smallest.
_LOG_Y_RATIO, _LOG_X_RATIO = 10, 20
_SPREAD = 0.5  # the share of a setting's slot over which its methods are set apart
_LONGEST_TICK = 40  # characters


def draw(rows: Sequence[Row], swept: Sequence[str], labels: Mapping[str, str]) -> Figure:
    """Return a figure with a panel for each measure in `labels` that some row has."""
    measures = [key for key in labels if any(row.get(key) is not None for row in rows)]
    name = plotting.literal(", ".join(swept) or "all runs")
    figure, axes = plotting.panels(*((name, labels[key]) for key in measures))
    if any(row["runs"] > 1 for row in rows):
        figure.suptitle("Mean ± one standard deviation over seeds", fontsize="medium")
    axis = _SettingsAxis(rows, swept)
    for ax, key in zip(axes, measures, strict=True):
        _draw_measure(ax, axis, rows, key)
        axis.label(ax)
    plotting.legend(figure, 4 if len(axes) > 1 else 2)
    return figure


class _SettingsAxis:
    """The horizontal axis: a number line for one numeric key, and otherwise a slot a setting."""

    def __init__(self, rows: Sequence[Row], swept: Sequence[str]) -> None:
        self._swept = swept
        self._settings = list(dict.fromkeys(map(self._setting, rows)))
        self.methods = list(dict.fromkeys(row["method"] for row in rows))
        self.numeric = len(swept) == 1 and all(type(s[0]) in (int, float) for s in self._settings)

    def _setting(self, row: Row) -> Setting:
        return tuple(row[key] for key in self._swept)

    def place(self, row: Row) -> float:
        if self.numeric:
            return self._setting(row)[0]
        share = (self.methods.index(row["method"]) + 0.5) / len(self.methods)
        return self._settings.index(self._setting(row)) + _SPREAD * (share - 0.5)

    def label(self, ax: Axes) -> None:
        if not self.numeric:
            ticks = [", ".join(map(str, setting))[:_LONGEST_TICK] for setting in self._settings]
            ax.set_xticks(range(len(ticks)), map(plotting.literal, ticks), rotation=30, ha="right")
        elif 0 < _LOG_X_RATIO * min(self._settings)[0] < max(self._settings)[0]:
            ax.set_xscale("log")


def _draw_measure(ax: Axes, axis: _SettingsAxis, rows: Sequence[Row], key: str) -> None:
    rows = [row for row in rows if row.get(key) is not None]
    for i, method in enumerate(axis.methods):
        own = [row for row in rows if row["method"] == method]
        points = sorted((axis.place(row), row[key], row[f"{key}_sd"] or 0) for row in own)
        if points:
            look = plotting.style(i, marked=True)
            if not axis.numeric:
                look["linestyle"] = "none"
            x, y, deviations = zip(*points, strict=True)
            ax.errorbar(x, y, deviations, label=method, capsize=2, **look)
    values = [row[key] for row in rows]
    if key != "bias" and 0 < _LOG_Y_RATIO * min(values) < max(values) < math.inf:
        ax.set_yscale("log")
