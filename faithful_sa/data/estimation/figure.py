"""Figures of a fit: the model's choice probabilities or moments, beside the observed ones."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from faithful_sa.core.labels import as_text
from faithful_sa.data.estimation.panel import DiscreteChoice, Panel
from faithful_sa.plotting import COLOURS, legend, literal, panels, spread

_MOST_PANELS, _BINS = 4, 15
_MOST_TICKS = 20  # labels of moments that fit under a panel
_Z = 1.96  # standard errors on either side of a 95% interval


def compared(logit: DiscreteChoice, w: Tensor, panel: Panel) -> Figure:
    """A panel for each common choice: by state if there is one axis, or else by the fit itself."""
    seen, row = panel.states.unique(return_inverse=True)
    visits = np.bincount(row, panel.counts)
    shape = [len(values) for values in logit.choices.values()]
    totals = np.bincount(panel.choices, panel.counts, math.prod(shape))
    common = np.argsort(-totals, kind="stable")
    drawn = common[1:] if len(common) == 2 else np.sort(common[:_MOST_PANELS])
    (name, labels), *others = logit.states.items() or [("state", [0])]
    x_label = "fitted probability" if others else literal(name)
    figure, axes = panels(*[(x_label, "probability")] * len(drawn))
    for ax, choice in zip(axes, drawn.tolist(), strict=True):
        fitted = logit.log_probabilities(w, seen, torch.full_like(seen, choice)).exp().numpy()
        made = np.bincount(row, panel.counts * (panel.choices == choice).numpy())
        places = zip(logit.choices.items(), np.unravel_index(choice, shape), strict=True)
        ax.set_title(literal(", ".join(f"{axis} = {values[i]}" for (axis, values), i in places)))
        numeric = all(isinstance(label, numbers.Real) for label in labels)
        x = fitted if others else np.array(labels, float)[seen] if numeric else seen.numpy()
        order = np.argsort(x, kind="stable")
        ax.plot(x[order], fitted[order], color=COLOURS[0], label="Fitted")
        _observed(ax, x[order], made[order], visits[order])
        if not (others or numeric) and len(seen) <= _BINS:
            ax.set_xticks(x, [literal(labels[i]) for i in seen.tolist()])
    legend(figure, 2)
    return figure


def _observed(ax: Axes, x: np.ndarray, made: np.ndarray, visits: np.ndarray) -> None:
    """Frequencies with Wilson's intervals. Neighbours are pooled, since most are seldom seen."""
    first = [part[0] for part in np.array_split(np.arange(len(x)), min(len(x), _BINS))]
    n, successes, weighted = (np.add.reduceat(y, first) for y in (visits, made, x * visits))
    share, z2 = successes / n, _Z**2
    centre = (successes + z2 / 2) / (n + z2)
    half = np.sqrt(z2 * n * share * (1 - share) + z2**2 / 4) / (n + z2)
    ends = np.stack([share - (centre - half), centre + half - share]).clip(min=0)
    label = "Observed, with 95% intervals"
    ax.errorbar(weighted / n, share, ends, fmt="o", color=COLOURS[1], ms=4, lw=1, label=label)


def moments_compared(moments: Any) -> Figure:
    """One panel has the moments. The other has their gaps, which also suits unlike units."""
    labels = moments.index.tolist()
    x_label = literal(moments.index.name)
    figure, (levels, gaps) = panels(
        (x_label, "value"), (x_label, "fitted − observed, in standard errors")
    )
    is_profile = moments.index.dtype.kind in "iuf" and x_label != "moment"  # such as one by age
    if is_profile:
        moments = moments.sort_index()
    x = moments.index.to_numpy() if is_profile else np.arange(len(labels))

    margin, label = _Z * moments["standard_error"], "Observed, with 95% intervals"
    levels.errorbar(
        x, moments["observed"], margin, fmt="o", color=COLOURS[1], ms=3.5, lw=1, label=label
    )
    look = "-" if is_profile else "x"
    levels.plot(x, moments["fitted"], look, color=COLOURS[0], ms=8, zorder=3, label="Fitted")
    gaps.axhspan(-_Z, _Z, color="0.92", label=f"±{_Z} standard errors")
    gaps.axhline(0, color="0.4", lw=0.8)
    gaps.plot(x, moments["gap"], "D", color=COLOURS[0], ms=3.5)
    if not is_profile:
        ticks = spread(len(labels), _MOST_TICKS)
        texts = [literal(as_text(labels[i])) for i in ticks]
        slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        for ax in (levels, gaps):
            ax.set_xticks(ticks, texts, **(slant if max(map(len, texts)) > 2 else {}))
            ax.set_xlim(-0.5, len(labels) - 0.5)
    legend(figure, 3)
    return figure
