"""Finds the smallest value after the choice, w, from the names that the functions take.

The way from a choice to the next period's v has two moves, with w between them:

    (D w)(x, ξ) = best over a of  reward + [first move] w
    (E v)(p)    = [second move] Σ P(z, z′) φ(ξ′) v(x′, z′, ξ′)

A function in the second move makes its arguments axes of w. A transition in the first makes the
state's next value an axis. Noise belongs in the second, where its draw is outside the max.
"""

import itertools
import math
from dataclasses import dataclass, replace

from torch import Tensor

from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.grid.move import Move, next_of
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.motion import Moving
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import Axes, size

_SMALL = 2**20  # entries of w beyond which finite noise is summed in the first move, to save memory
_MOST_SEARCHED = 10  # transitions for which every split between the moves is tried


@dataclass(frozen=True, eq=False)
class Factorisation:
    """How a period is cut in two at w.

    Attributes:
        axes: those of w.
        first, second: the moves, from a choice to w and from w to the nodes.
        whole: both in one.
        late_reward: whether the reward is in the second move, as it is with continuous noise.
        doomed: 1 at the entries of the flat w that can lead to a terminal value of −∞, and else 0.
    """

    axes: Axes
    first: Move
    second: Move
    whole: Move
    late_reward: bool
    doomed: Tensor | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.axes.values()) or (1,)


def factorise(grid: Grid) -> Factorisation:
    """Decide which functions are *late*, which means in the second move, and so what w holds."""
    model = grid.model
    # w has no axis for an interval, and a certainty equivalent is interpolated before any noise is
    # averaged. So w is then read at the next states.
    if model.intervals or not model.preferences.additive:
        split = _split(grid, [])
        return replace(split, first=split.whole, second=replace(split.second, discount=Discount()))
    discounts = [f for f in (model.beta, model.ends) if isinstance(f, Function)]
    moves = list(model.transitions.values())
    drawn = set(model.continuous("noise"))
    late = [f for f in (*moves, *discounts) if set(model.noise) & set(f.names)]
    if drawn & set(model.reward.names):
        late += [f for f in (model.reward, model.feasible, *discounts) if f is not None]
    if any(
        drawn & set(f.names) for f in late
    ):  # continuous noise can only be drawn, and so is late
        _refuse_nested_means(grid, late)
        return _split(grid, _smallest(grid, late))
    # Finite noise is late too, unless that gives w a shock's axis or makes it large.
    shocks, early = set(model.shocks), _smallest(grid, [])
    if not any(shocks & set(f.names) for f in late):
        late = _smallest(grid, late)
        if size(_axes(grid, late)) <= max(_SMALL, size(grid.axes), size(_axes(grid, early))):
            return _split(grid, late)
    return _split(grid, early)


def _smallest(grid: Grid, late: list[Function]) -> list[Function]:
    """Return `late`, and the transitions with which w is smallest. A tie spares D the work.

    A Markov state's function in the first move multiplies D's work by its outcomes, so it goes
    there only if w shrinks by more than that.
    """
    model = grid.model
    passing = {*model.shocks, *model.noise}
    free = [f for f in model.transitions.values() if f not in late and not passing & set(f.names)]
    counts = range(len(free), -1, -1) if len(free) <= _MOST_SEARCHED else (len(free), 0)
    splits = ([*late, *more] for n in counts for more in itertools.combinations(free, n))

    def burden(split: list[Function]) -> int:
        summed = [
            grid.nodes[n]
            for n, f in model.transitions.items()
            if n in model.chances and f not in split
        ]
        return size(_axes(grid, split)) * math.prod(summed)

    return min(splits, key=burden)


def _axes(grid: Grid, late: list[Function]) -> Axes:
    """Return the axes of w, if these functions are in the second move."""
    model, axes = grid.model, {}
    taken = names_of(*late)
    for name, length in (grid.axes | grid.choices).items():
        if name in taken or (name in grid.nodes and name not in model.transitions):
            axes[name] = length
        if name in model.transitions and model.transitions[name] not in late:
            axes[next_of(name)] = length
    return axes


def _split(grid: Grid, late: list[Function]) -> Factorisation:
    model, axes, laws = grid.model, _axes(grid, late), grid.period.moving
    discount, noises = grid.period.discount, tuple(model.noise)

    def is_late(part: object) -> bool:
        return isinstance(part, Tensor) or part in late

    def sources(target: Axes, moved: dict[str, Moving | str]) -> dict[str, Moving | str]:
        return {axis: moved.get(axis, axis) for axis in target}

    first = sources(axes, {next_of(n): x for n, x in laws.items() if not is_late(x.function)})
    moved: dict[str, Moving | str] = {name: next_of(name) for name in laws}
    second = sources(grid.nodes, moved | {n: x for n, x in laws.items() if is_late(x.function)})
    return Factorisation(
        axes=axes,
        first=Move(axes, first, discount.only(lambda part: not is_late(part)), noises),
        second=Move(grid.nodes, second, discount.only(is_late), noises),
        whole=Move(grid.nodes, sources(grid.nodes, dict(laws)), discount, noises),
        late_reward=model.reward in late,
    )


def _refuse_nested_means(grid: Grid, late: list[Function]) -> None:
    for function in late:
        for name in set(function.names) & set(grid.drawn):
            raise ValueError(
                f"{function.label} takes the continuous shock {name!r}, and is averaged over "
                f"continuous noise before the choice. So w would need a grid for {name!r}. Give "
                "the shock or the noise as (values, weights), such as normal_quadrature makes."
            )
