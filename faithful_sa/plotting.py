"""One look for all figures. Series differ in line or marker too, not in colour alone."""

import io
import logging
import math
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from faithful_sa.core.atomic import replacing

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
_LINES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "osD^vPX<"
_PDF: Any = {"pdf.fonttype": 42}  # journals refuse Matplotlib's default Type 3 fonts
_SAVED_DPI = 140  # a single panel is then about 950 pixels wide


class _Shown(Figure):
    """A notebook draws a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def style(i: int, *, marked: bool = False, **changes: Any) -> dict[str, Any]:
    """The look of series i."""
    look: dict[str, Any] = {
        "color": COLOURS[i % len(COLOURS)],
        "linestyle": _LINES[i % len(_LINES)],
    }
    if marked:
        look |= {"marker": _MARKERS[i % len(_MARKERS)], "markersize": 4.5}
    return look | changes


def spread(size: int, most: int) -> np.ndarray:
    """At `most` so many of `size` positions, evenly apart, with both ends."""
    return np.unique(np.linspace(0, size - 1, most).round().astype(int))


def literal(text: object) -> str:
    """Users' text, which Matplotlib would otherwise read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(*labels: tuple[str, str], columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """Panels, from each one's x and y label. They make one row, unless it would pass `columns`."""
    columns = min(columns or len(labels), len(labels))
    rows = math.ceil(len(labels) / columns)
    width = 6.8 if columns == 1 else 4.6 * columns
    figure = _Shown(figsize=(width, 1.0 + 3.4 * rows))
    figure.set_layout_engine("constrained", hspace=0.06)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(len(labels))]
    for ax, (x, y) in zip(axes, labels, strict=True):
        ax.set(xlabel=x, ylabel=y)
        ax.spines[["top", "right"]].set_visible(False)
        ax.ticklabel_format(useOffset=False)
        ax.grid(alpha=0.25, linewidth=0.5)
    return figure, axes


def legend(figure: Figure, columns: int = 3) -> None:
    """One legend below the panels, where it hides nothing."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        figure.set_figheight(figure.get_figheight() + 0.2 * (len(entries) // columns - 1))
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            handlelength=2.8,
        )


def png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def save(figure: Figure, stem: Path) -> bytes:
    """Write PNG and PDF, and return the PNG."""
    for chatty in ("fontTools", "matplotlib"):  # under Hydra, they would list each glyph
        logging.getLogger(chatty).setLevel(logging.WARNING)
    _fix_layout(figure)
    image = png(figure, _SAVED_DPI)
    with replacing(stem.with_suffix(".png")) as file:
        file.write(image)
    with replacing(stem.with_suffix(".pdf")) as file, matplotlib.rc_context(_PDF):
        figure.savefig(file, format="pdf")
    return image


def _fix_layout(figure: Figure) -> None:
    """Lay the figure out, and remove its layout engine, with which each file is drawn twice."""
    if (engine := figure.get_layout_engine()) is None:
        return
    FigureCanvasAgg(figure)  # its renderer keeps the sizes of the texts for the PNG
    figure.set_dpi(_SAVED_DPI)
    engine.execute(figure)
    with matplotlib.rc_context(
        {"figure.autolayout": False, "figure.constrained_layout.use": False}
    ):
        figure.set_layout_engine(None)
