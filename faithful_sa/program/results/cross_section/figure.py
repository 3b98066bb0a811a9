"""A figure of one variable against a state, with the distribution of that state below it."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from faithful_sa.plotting import COLOURS, legend, literal, panels, spread, style
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.numerics import weighted

_MOST_LINES = 5  # as many as there are kinds of line
_TAIL = 0.002  # the share of households that is left off at each end, since a grid is often wide
_ATOM = 0.01  # from this share, the households on an end of the grid are shown apart


def drawn(grid: Grid, x: Tensor, mass: Tensor, label: str, state: str, by: str | None) -> Figure:
    """Return the figure of x, which is shaped like v, with a line for some values of `by`."""
    model, axes = grid.model, list(grid.axes)
    dims = [axes.index(name) for name in (by, state) if name is not None]
    points = model.values[state].detach().numpy()

    def by_line_and_point(array: Tensor) -> Tensor:
        moved = array.movedim(dims, list(range(len(dims))))
        return moved.reshape(1 if by is None else grid.axes[by], len(points), -1)

    x, mass = by_line_and_point(x), by_line_and_point(mass)
    marginal = mass.sum((0, 2)).numpy()
    shown = _populated(marginal)
    # The other axes are averaged by the households there. Where there are none, a line has a gap.
    lines = x[..., 0] if x.shape[-1] == 1 else weighted(mass, x).sum(-1) / mass.sum(-1)
    figure, (top, bottom) = panels(("", literal(label)), (literal(state), ""), columns=1)
    cells = figure.add_gridspec(2, 1, height_ratios=(2, 1))
    top.set_subplotspec(cells[0])
    bottom.set_subplotspec(cells[1])
    figure.set_figheight(5.4)
    groups = torch.nonzero(mass.sum((1, 2)))[:, 0]
    for k, group in enumerate(groups[spread(len(groups), _MOST_LINES)].tolist()):
        name = None if by is None else _group_name(model, by, group)
        top.plot(points[shown], lines[group].numpy()[shown], label=name, **style(k))
    _draw_density(bottom, points, marginal, shown, state)
    top.sharex(bottom)
    top.tick_params(labelbottom=False)
    figure.align_ylabels()
    legend(figure)
    return figure


def _populated(marginal: np.ndarray) -> slice:
    """Return the points that hold nearly all households, with one more on each side."""
    first, last = np.searchsorted(marginal.cumsum(), [_TAIL, 1 - _TAIL])
    return slice(max(first - 1, 0), last + 2)


def _draw_density(
    ax: Axes, points: np.ndarray, marginal: np.ndarray, shown: slice, state: str
) -> None:
    """Draw each point's mass over the half steps around it. A mass at a limit is given in words."""
    edges = np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])
    widths = np.diff(edges)
    density, notes = marginal / widths, []
    for end, neighbour in ((0, 1), (-1, -2)):
        excess = (density[end] - density[neighbour]) * widths[end]
        if excess >= _ATOM and density[end] > 2 * density[neighbour]:
            density[end] = density[neighbour]
            notes.append(f"and {excess:.0%} of households at {state} = {points[end]:.4g}")
    ax.stairs(density[shown], edges[shown.start : shown.stop + 1], fill=True, color=COLOURS[-1])
    ax.patches[0].set_alpha(0.45)
    ax.set_ylabel("density")
    ax.text(0.99, 0.95, literal("\n".join(notes)), ha="right", va="top", transform=ax.transAxes)


def _group_name(model: Declaration, by: str, position: int) -> str:
    value = model.labels(by)[position]
    return literal(f"{by} = {value:.3g}" if isinstance(value, float) else f"{by} = {value}")
