"""What `print` says of a model on its grid: the factorisation, and how the choices are made."""

import torch

from faithful_sa.program.continuation.base import OnGrid
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.grid.grid import described
from faithful_sa.program.grid.move import next_of
from faithful_sa.program.maximise.selection import FirstApplicable
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.points import Axes, size

_MANY_OUTCOMES = 100  # of one choice, from which they are mentioned


@torch.no_grad()
def description(continuation: OnGrid) -> list[str]:
    """Return the lines that explain v and w."""
    if isinstance(continuation, Spline):
        return _of_spline(continuation)
    grid, split = continuation.grid, continuation.split
    lines = [
        f"v: {_entries(grid.axes)}{_averaged(continuation)}",
        f"w: {_entries(split.axes)}. It is the {_mean(continuation)} after the choice.",
        f"action values: {size(grid.packed_axes | grid.choices):,} entries, computed in pieces",
    ]
    if grid.possible is not None:
        possible, nodes = len(grid.possible), size(grid.nodes)
        lines.append(f"Only {possible:,} of the {nodes:,} states are possible.")
    return [*lines, *_why_these_axes(continuation), *_what_w_holds(continuation)]


def _of_spline(spline: Spline) -> list[str]:
    grid = spline.grid
    slopes = f", and its slope in {' and '.join(spline.sloped)}." if spline.sloped else ""
    first_period = spline.at(0) if grid.has_periods else spline
    return [
        f"v: {size(grid.axes):,} entries, over {described(grid.axes) or 'no axis'}"
        + _averaged(spline),
        f"w: the {_mean(spline)} at the next {', '.join(grid.nodes) or 'period'}{slopes}",
        FirstApplicable(first_period).announcement(),
    ]


def _entries(axes: Axes) -> str:
    return f"{size(axes):,} entries, over {described(axes)}" if axes else "1 entry"


def _averaged(continuation: OnGrid) -> str:
    drawn = continuation.grid.drawn
    return f", averaged over {', '.join(drawn)}" if drawn else ""


def _mean(continuation: OnGrid) -> str:
    return "expected value" if continuation.preferences.additive else "certainty equivalent"


def _why_these_axes(table: OnGrid) -> list[str]:
    model, lines = table.model, []
    if markov := [name for name in model.states if name not in model.transitions]:
        lines.append(f"w keeps {', '.join(markov)}, since a Markov state foretells its next value.")
    for name, function in model.transitions.items():
        taken = ", ".join(function.names)
        if next_of(name) in table.split.axes:
            lines.append(f"w is read at the next {name}, however that was reached.")
        elif name in model.chances:
            lines.append(f"w keeps {taken}, which set the chances of the next {name}.")
        else:
            lines.append(f"The next {name} depends on {taken or 'nothing'} alone.")
    for name, function in model.chances.items():
        if name not in model.states and function.names:
            lines.append(f"The weights of {name} depend on {', '.join(function.names)}.")
    return lines


def _what_w_holds(table: OnGrid) -> list[str]:
    model, split = table.model, table.split
    first, second = split.first.discount, split.second.discount
    late = [second.beta, second.ends, model.reward if split.late_reward else None]
    lines = [f"{part.label} is averaged in w too." for part in late if isinstance(part, Function)]
    if split.first.noise:
        lines.append(f"The mean over {', '.join(split.first.noise)} is taken choice by choice.")
    if (outcomes := split.whole.cost(table.grid)) > _MANY_OUTCOMES and not model.only_drawn:
        lines.append(f"Each choice has up to {outcomes:,} outcomes to sum over.")
    if first.ends is not None:
        lines.append("w counts only where the process goes on.")
    if isinstance(first.beta, Function) or not table.preferences.additive:
        lines.append("w is not yet discounted.")
    seen = (*model.states, *model.shocks, *model.choices)
    kept = {*split.axes, *split.first.names, *names_of(model.growth)}
    if dropped := [name for name in seen if name not in kept and next_of(name) not in kept]:
        lines.append(f"Given that, the future does not depend on {', '.join(dropped)}.")
    return lines
