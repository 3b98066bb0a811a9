"""Fitted choice probabilities beside observed frequencies."""

import math
import numbers

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from faithful_sa.data.estimation.panel import DiscreteChoice, Panel
from faithful_sa.plotting import COLOURS, legend, literal, panels

_MOST_PANELS, _BINS = 4, 15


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
    share, z2 = successes / n, 1.96**2
    centre = (successes + z2 / 2) / (n + z2)
    half = np.sqrt(z2 * n * share * (1 - share) + z2**2 / 4) / (n + z2)
    ends = np.stack([share - (centre - half), centre + half - share]).clip(min=0)
    label = "Observed, with 95% intervals"
    ax.errorbar(weighted / n, share, ends, fmt="o", color=COLOURS[1], ms=4, lw=1, label=label)
