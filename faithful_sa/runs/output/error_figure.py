"""The figure of a sweep's error curves."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from faithful_sa import plotting
from faithful_sa.core.outline import counted
from faithful_sa.runs.output.error_curves import Curve, Panel

# More cannot be told apart. The CSV file and TensorBoard have them all.
_MOST_PANELS, _MOST_CURVES = 12, 12
_HEADROOM = 30  # over the largest first error, so that one diverging curve flattens no other
_LETTERS_PER_INCH = 11  # in a title or a legend
_HANDLE_LETTERS = 6  # the room that a legend gives to the sample of a line
_LABEL_LETTERS, _TITLE_LETTERS = 64, 44  # in one line of a legend, and of a panel's title
_EFFICIENT = "Efficient error"
_X_LABELS = {"draws": "draws, over all replicas", "iterations": "iterations"}
_Y_LABELS = {"sup_error": "sup error", "defect": "estimated residual"}


def draw(panels: Sequence[Panel], unfinished: int) -> Figure:
    """Return the figure of these panels. `unfinished` counts the jobs that they leave out."""
    shown = [(panel, _best_curves(panel)) for panel in panels[:_MOST_PANELS]]
    labels = [(_X_LABELS[panel.x], _Y_LABELS[panel.measure]) for panel, _ in shown]
    figure, axes = plotting.panels(*labels, columns=2 if len(shown) == 4 else 3)
    seeds = {curve.seeds for _, curves in shown for curve in curves}
    styles: dict[str, int] = {}  # a method looks the same in every panel
    for ax, (panel, curves) in zip(axes, shown, strict=True):
        for curve in curves:
            label = _label(curve, with_seeds=len(seeds) > 1)
            _draw_curve(ax, curve, label, styles.setdefault(label, len(styles)))
        _finish_panel(ax, panel, curves)

    letters = int(_LETTERS_PER_INCH * figure.get_figwidth())
    caption = _caption(panels, seeds, unfinished)
    figure.suptitle(textwrap.fill(caption, letters), fontsize="medium")
    plotting.legend(figure, _legend_columns([*styles, _EFFICIENT], letters))
    return figure


def _legend_columns(labels: Sequence[str], letters: int) -> int:
    """Return the columns that give the fewest, evenly filled rows in a width of so many letters."""
    most = max(letters // (max(map(len, labels)) + _HANDLE_LETTERS), 1)
    return math.ceil(len(labels) / math.ceil(len(labels) / most))


def _best_curves(panel: Panel) -> list[Curve]:
    """Return the curves that end lowest, in the panel's order."""
    ends = [curve.mean[-1] for curve in panel.curves]
    return [panel.curves[i] for i in sorted(np.argsort(ends, kind="stable")[:_MOST_CURVES])]


def _label(curve: Curve, with_seeds: bool) -> str:
    label = ", ".join(filter(None, [curve.title, curve.setting.replace("solver.", "")]))
    if with_seeds:
        label += f" ({counted(curve.seeds, 'seed')})"
    return plotting.literal(textwrap.fill(label, _LABEL_LETTERS))


def _draw_curve(ax: Axes, curve: Curve, label: str, index: int) -> None:
    look = plotting.style(index, marked=True, markevery=[-1])  # the marker is the final error
    ax.plot(curve.x, curve.mean, label=label, **look)
    if curve.seeds > 1 and len(curve.x) > 1:
        ax.fill_between(curve.x, curve.lower, curve.upper, color=look["color"], alpha=0.2, lw=0)
    elif curve.seeds > 1:
        ax.vlines(curve.x, curve.lower, curve.upper, color=look["color"])


def _finish_panel(ax: Axes, panel: Panel, curves: Sequence[Curve]) -> None:
    ax.set_title(plotting.literal(textwrap.fill(panel.problem, _TITLE_LETTERS)), fontsize="medium")
    x = np.concatenate([curve.x for curve in curves])
    span = np.array([x.min(), x.max()])
    heights = [curve.mean for curve in curves]
    if (efficient := panel.efficient(span)) is not None:
        ax.plot(span, efficient, label=_EFFICIENT, color="black", linewidth=1.2, zorder=1.9)
        heights.append(efficient)
    if panel.x == "draws":
        ax.set_xscale("log")
    else:  # a contraction's error is then a straight line
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _fit_log_axis(ax, heights)


def _fit_log_axis(ax: Axes, curves: list[np.ndarray]) -> None:
    """Make the vertical axis logarithmic. An error of 0, or an overflow, has no place on it."""
    positive = (y[(y > 0) & (y < math.inf)] for y in curves)
    heights = [y for y in positive if len(y)]
    if heights:
        lowest, highest = min(y.min() for y in heights), max(y.max() for y in heights)
        top = min(2 * highest, _HEADROOM * max(y[0] for y in heights))
        ax.set_ylim(lowest / 2, top)
        ax.set_yscale("log")


def _caption(panels: Sequence[Panel], seeds: set[int], unfinished: int) -> str:
    if seeds == {1}:
        sentences = ["One seed."]
    else:
        how_many = counted(max(seeds), "seed") if len(seeds) == 1 else "seeds"
        sentences = [f"Mean over {how_many}, ± one standard error."]
    if unfinished:
        sentences.append(f"It leaves out {counted(unfinished, 'unfinished job')}.")
    if len(panels) > _MOST_PANELS:
        sentences.append(f"These are the first {_MOST_PANELS} of {len(panels)} problems.")
    if any(len(panel.curves) > _MOST_CURVES for panel in panels):
        sentences.append(f"Only the {_MOST_CURVES} curves that end lowest are drawn.")
    return " ".join(sentences)
