"""A figure of how far each value lies from the steady state, along a path."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from faithful_sa.plotting import COLOURS, literal, panels
from faithful_sa.program.model.text_values import nearest

_COLUMNS = 3  # of panels, which fill a page's width
_PANEL_WIDTH, _PANEL_HEIGHT = 3.4, 2.6  # in inches
_STILL = 1e-7  # of a value's size: a smaller move is the solver's error
_LARGE = 0.1  # a level from which moves are shown in percent


def drawn(
    path: Any, rest: Mapping[str, Any], sizes: Mapping[str, float], names: Sequence[str] | None
) -> Figure:
    """Return a figure with a panel for each of the `names`, or else for each value that moves.

    Args:
        rest, sizes: the steady state of each value that can be drawn, and what is large for it.
    """
    if names is None:
        names = [n for n, size in sizes.items() if (path[n] - rest[n]).abs().max() > _STILL * size]
    names = [names] if isinstance(names, str) else list(names or sizes)
    for name in names:
        if name not in sizes:
            raise ValueError(f"The path has no {name!r}. {nearest(name, sizes)}")
    figure, axes = panels(*[("period", "")] * len(names))
    rows = math.ceil(len(names) / _COLUMNS)
    columns = math.ceil(len(names) / rows)
    cells = figure.add_gridspec(rows, columns)
    figure.set_size_inches(_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows)
    for k, (ax, name) in enumerate(zip(axes, names, strict=True)):
        ax.set_subplotspec(cells[k])
        change, level = path[name] - rest[name], rest[name]
        # A percentage means little for a rate, or for a net supply.
        in_percent = level > _LARGE and level > change.abs().max()
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.plot(100 * change / level if in_percent else change, color=COLOURS[0])
        ax.set_title(literal(f"{name}, from {level:.4g}"))
        ax.set_ylabel("change, in %" if in_percent else "change in its level")
    return figure
