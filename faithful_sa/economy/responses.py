"""A figure of how far each value lies from the steady state, along a path."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from faithful_sa.plotting import COLOURS, literal, panels
from faithful_sa.program.model.text_values import nearest

_COLUMNS = 3
_STILL = 1e-7  # of a value's size: a smaller move is the solver's error
_LARGE = 0.1  # a level from which moves are shown in percent


def drawn(
    path: Any, rest: Mapping[str, Any], sizes: Mapping[str, float], names: Sequence[str] | None
) -> Figure:
    """`sizes` says what counts as large for each value that can be drawn."""
    if names is None:
        names = [n for n, size in sizes.items() if (path[n] - rest[n]).abs().max() > _STILL * size]
    names = [names] if isinstance(names, str) else list(names or sizes)
    for name in names:
        if name not in sizes:
            raise ValueError(f"The path has no {name!r}. {nearest(name, sizes)}")
    figure, axes = panels(*[("period", "")] * len(names))
    rows = -(-len(names) // _COLUMNS)
    columns = -(-len(names) // rows)
    cells = figure.add_gridspec(rows, columns)
    figure.set_size_inches(3.4 * columns, 2.6 * rows)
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
