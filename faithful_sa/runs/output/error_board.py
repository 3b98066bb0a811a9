"""A sweep's error curves in TensorBoard: a run for each method, and one for the efficient error.

A step is a number of draws, and a value is the log₁₀ of an error, since TensorBoard's axes are
linear. The tab Custom Scalars shows the same curves with their bands.
"""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from faithful_sa import plotting
from faithful_sa.runs.output.board import Writer
from faithful_sa.runs.output.error_curves import Panel

# The name of the folder, and of the group of tags. It sorts before the jobs' own "at_a_glance".
ACROSS_SEEDS = "across_seeds"
_CARD_WIDTH, _CARD_HEIGHT = 460, 210  # the pixels of an image on TensorBoard's first screen
_LEAST_DPI = 24  # below it, Matplotlib cannot draw small letters
_LONGEST_NAME = 120  # of a run, whose folder must fit any file system

Series = tuple[str, np.ndarray, np.ndarray]  # a tag, its steps and its errors


def write(panels: Sequence[Panel], figure: Figure, png: bytes, out: Path) -> None:
    """Write the curves and their figure, in place of those of any earlier report in `out`."""
    folder = out / ACROSS_SEEDS
    _clear(folder)
    runs: dict[str, list[Series]] = {}
    charts: dict[str, list[tuple[str, str, str]]] = {}
    for panel, chart in zip(panels, _safe_names(map(_chart_name, panels)), strict=True):
        mean, lower, upper = f"{ACROSS_SEEDS}/{chart}", f"band/{chart}/low", f"band/{chart}/high"
        charts[chart] = [(mean, lower, upper)]
        for curve in panel.curves:
            name = ",".join(filter(None, [curve.method, curve.setting]))
            values = {mean: curve.mean, lower: curve.lower, upper: curve.upper}
            runs.setdefault(name, []).extend((tag, curve.x, y) for tag, y in values.items())
        draws = np.unique(np.concatenate([curve.x for curve in panel.curves]))
        if (efficient := panel.efficient(draws)) is not None:
            series = [(tag, draws, efficient) for tag in (mean, lower, upper)]
            runs.setdefault("efficient-error", []).extend(series)

    for name, series in zip(_safe_names(runs), runs.values(), strict=True):
        with Writer(folder / name) as writer:
            for tag, steps, errors in series:
                for step, error in zip(steps, errors, strict=True):
                    if 0 < error < math.inf:
                        writer.scalars(int(step), {tag: math.log10(error)})
    with Writer(folder) as writer:
        writer.bands("Mean over seeds, ± one standard error", charts)
        writer.image("figures/error_curves", png)
        # TensorBoard shrinks a large image by dropping pixels, so the card gets one that fits.
        dpi = min(_CARD_WIDTH / figure.get_figwidth(), _CARD_HEIGHT / figure.get_figheight())
        small = plotting.png(figure, dpi=max(int(dpi), _LEAST_DPI))
        writer.image(f"{ACROSS_SEEDS}/figure", small)


def _chart_name(panel: Panel) -> str:
    measure = "error" if panel.measure == "sup_error" else "defect"
    name = f"{measure}_log10_by_{panel.x}"
    return f"{name},{panel.problem}" if panel.problem else name


def _safe_names(texts: Iterable[str]) -> list[str]:
    """Users' text as distinct names that mean nothing to a file system or a web page."""
    names: list[str] = []
    for text in texts:
        plain = re.sub(r"[^\w.,=-]+", "_", text.replace(", ", ","), flags=re.ASCII)
        name = plain[:_LONGEST_NAME].rstrip(".")
        if name.lower() in map(str.lower, names):
            name += f"~{len(names)}"
        names.append(name)
    return names


def _clear(folder: Path) -> None:
    for events in folder.glob("*/events.out.tfevents.*"):
        events.unlink()
        with suppress(OSError):  # it stays if it holds anything else
            events.parent.rmdir()
