"""The axes of a model without continuous states, and the walk over their points in pieces.

A *node* is a combination of the period and the states. A *cell* is a node together with the shocks
that are seen before the choice. v has an entry for each cell.
"""

import itertools
import math
from collections.abc import Collection, Iterator
from copy import copy

import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Axes, Points, Shape, ravelled, size, unravelled
from faithful_sa.program.model.random_streams import sobol
from faithful_sa.program.numerics import weighted
from faithful_sa.program.variables import NUMBERS_A_POINT

Piece = tuple[slice, ...]

PIECE = 2**17  # entries at a time: fewer cost more calls, and more leave the processor's cache
DRAW = "draw of the shocks"  # the axis that stands in for all continuous shocks
NODE = "possible node"  # the axis that stands in for the nodes, if only some are possible

_NOISE_DRAWS = 512  # Sobol points that stand in for continuous noise, outside oracles
# Continuous shocks get as many Sobol points as about a second's work allows, within these powers
# of 2. They set the accuracy of v, given w.
_AFFORDABLE_ACTION_VALUES = 2**24
_FEWEST_DRAWS_LOG2, _MOST_DRAWS_LOG2 = 8, 16
_PIECES_IN_USE = 24  # about the most that are in memory at once


class Grid:
    """The points at which a model's values are computed.

    Attributes:
        nodes: the axes of the period, if there is a horizon, and of the states.
        shocks, choices: the axes of the finite shocks, and of the listed choices.
        axes: those of v, which are the nodes and the finite shocks.
        possible: the flat places of the nodes that can occur, or None if all can.
        drawn: the names of the continuous shocks. The `draws` stand in for them.
        void: shaped like v, and true where a shock of weight 0 leaves no finite value. It is None
            if there is no such place.
        fixed: the period, in the grid of one period.
    """

    def __init__(self, model: Declaration) -> None:
        self.model = model
        self.nodes = _axes_of(model, "period", "state")
        self.shocks, self.choices = _axes_of(model, "shock"), _axes_of(model, "choice")
        self.axes = self.nodes | self.shocks
        remedy = "Use coarser grids, or continuous shocks" if self.shocks else "Use coarser grids"
        for axes in (self.nodes, self.choices):
            what = f"The problem is too large: {described(axes)}"
            require_memory(NUMBERS_A_POINT * size(axes), what, remedy)
        # Once glibc has freed a block this large, it keeps the memory of the pieces between uses.
        # Otherwise it can return each to the system, and take a page fault for every 4 kB again.
        torch.empty(_PIECES_IN_USE * PIECE, dtype=torch.float64)
        self.period = Period(model, sobol(model, model.continuous("noise"), _NOISE_DRAWS, seed=1))
        self.drawn = model.continuous("shock")
        self.fixed: dict[str, Tensor] = {}
        self.void: Tensor | None = None
        self.possible: Tensor | None = None
        if model.possible is not None:
            self.possible = self._possible_nodes()
        affordable = _AFFORDABLE_ACTION_VALUES // (size(self.packed_axes) * size(self.choices))
        power = min(max(affordable.bit_length() - 1, _FEWEST_DRAWS_LOG2), _MOST_DRAWS_LOG2)
        self.draws = sobol(model, self.drawn, 2**power, 0)

    @property
    def packed_axes(self) -> Axes:
        """The axes of v, without the impossible nodes."""
        return self.axes if self.possible is None else {NODE: len(self.possible)} | self.shocks

    @property
    def cells(self) -> Axes:
        """The axes of the arrays that are computed: `packed_axes`, and one for any draws."""
        if not self.drawn:
            return self.packed_axes
        return self.packed_axes | {DRAW: len(self.draws.weights)}

    @property
    def has_periods(self) -> bool:
        """Whether the first axis runs over the periods of a finite horizon."""
        return self.model.horizon is not None and not self.fixed

    def with_draws(self, count: int, seed: int, tails: bool = False) -> "Grid":
        """Return the grid with other draws to stand in for any continuous shocks."""
        other = copy(self)
        other.draws = sobol(self.model, self.drawn, count, seed, tails)
        return other

    def with_period(self, period: Period) -> "Grid":
        """Return the grid with other laws of motion, or other draws of the noise."""
        other = copy(self)
        other.period = period
        return other

    def at(self, t: int) -> "Grid":
        """Return the grid of one period, which has no axis t. After the last, it has all nodes."""
        other, after_last = copy(self), t == self.model.horizon
        other.fixed = {"t": torch.tensor(t)}
        other.nodes, other.axes = other.live(self.nodes), other.live(self.axes)
        other.void = None if self.void is None or after_last else self.void[t]
        other.possible = None
        if self.possible is not None and not after_last:
            count = size(other.nodes)
            first, last = torch.searchsorted(self.possible, count * torch.tensor([t, t + 1]))
            other.possible = self.possible[first:last] - t * count
        return other

    def live(self, axes: Axes) -> Axes:
        """Return `axes` without the period, if that is fixed."""
        return {name: length for name, length in axes.items() if name not in self.fixed}

    def among(self, names: Collection[str]) -> Axes:
        """Return the axes that these variables lie on."""
        found = {name: n for name, n in (self.axes | self.choices).items() if name in names}
        if any(name in names for name in self.drawn):
            found[DRAW] = len(self.draws.weights)
        return found

    def points(self, index: dict[str, Tensor], shape: Shape) -> Points:
        """Return the points that have these positions on the grid's axes."""
        if self.possible is not None and NODE in index:
            index = index | unravelled(self.possible[index[NODE]], self.nodes)
        drawn = {n: x[index[DRAW]] for n, x in self.draws.outcomes.items()} if DRAW in index else {}
        return Points(self.model, self.fixed | index, drawn, shape)

    def rows(self, flat: Tensor, axes: Axes) -> Points:
        """Return a row for each of these flat places along `axes`."""
        return self.points(unravelled(flat, axes), (len(flat),))

    def pieces(
        self, axes: Axes, cost: int = 1, outermost: Collection[str] = ()
    ) -> Iterator[tuple[Piece, Points]]:
        """Yield all points of `axes` in blocks that fit in the cache, each with its slices.

        Args:
            cost: the entries of memory that one point takes.
            outermost: the axes to cut first. A block is an open mesh, so a function is computed
                only along the axes that it takes.
        """
        room, block = max(PIECE // cost, 1), {}
        slowest_first = sorted(axes, key=lambda name: name not in (NODE, *outermost))
        for name in reversed(slowest_first):
            parts = math.ceil(axes[name] / room)
            block[name] = math.ceil(axes[name] / parts)
            room = max(room // block[name], 1)
        spans = []
        for axis, (name, length) in enumerate(axes.items()):
            index = torch.arange(length).view(-1, *[1] * (len(axes) - axis - 1))
            cuts = [slice(i, i + block[name]) for i in range(0, length, block[name])]
            spans.append([(cut, index if len(cuts) == 1 else index[cut]) for cut in cuts])
        for span in itertools.product(*spans):
            mesh = {name: index for name, (_, index) in zip(axes, span, strict=True)}
            shape = tuple(index.shape[0] for index in mesh.values())
            yield tuple(cut for cut, _ in span), self.points(mesh, shape)

    def empty(self, *trailing: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return an unfilled array over the cells, with any `trailing` axes."""
        return torch.empty((*self.cells.values(), *trailing), dtype=dtype)

    def chance(self, points: Points, among: Collection[str] | None = None) -> Tensor:
        """Return the probability of the shocks at these points: of all, or of those `among`."""
        shocks = [name for name in self.shocks if among is None or name in among]
        chance = self.period.chance(points, shocks)
        if DRAW in points:
            return weighted(chance, self.draws.weights[points.index[DRAW]])
        return chance

    def without_draws(self, cells: Tensor, trailing: int = 0) -> Tensor:
        """Return the mean over the continuous shocks, whose axis has `trailing` more after it."""
        return cells.movedim(-1 - trailing, -1) @ self.draws.weights if self.drawn else cells

    def cell_of(self, points: Points) -> Tensor:
        """Return the flat place of each point along `packed_axes`. The points must be possible."""
        if self.possible is None:
            return ravelled(points.index, self.axes)
        node = torch.searchsorted(self.possible, ravelled(points.index, self.nodes).contiguous())
        return ravelled(points.index | {NODE: node}, self.packed_axes)

    def packed(self, v: Tensor) -> Tensor:
        """Return v along `packed_axes`, with 0 where it is void."""
        v = v if self.void is None else v.masked_fill(self.void, 0)
        return v if self.possible is None else v.reshape(-1, *self.shocks.values())[self.possible]

    def unpacked(self, x: Tensor, fill: float = 0.0, dim: int = 0) -> Tensor:
        """Return x with the nodes' own axes from `dim` on, and `fill` at the impossible nodes."""
        if self.possible is None:
            return x
        before, after = x.shape[:dim], x.shape[dim + 1 :]
        full = x.new_full((*before, size(self.nodes), *after), fill)
        return full.index_copy_(dim, self.possible, x).view(*before, *self.nodes.values(), *after)

    def shown(self, x: Tensor, dim: int = 0) -> Tensor:
        """Return x as the user sees it: unpacked, and NaN where there is no value."""
        x = self.unpacked(x, math.nan, dim)
        if self.void is None:
            return x
        trailing = (1,) * (x.ndim - dim - self.void.ndim)
        return x.masked_fill(self.void.view(self.void.shape + trailing), math.nan)

    def indicator(self) -> Tensor:
        """Return an array over the nodes that is 1 at the possible ones, and 0 elsewhere."""
        count = size(self.packed_axes) // size(self.shocks)
        ones = torch.ones(count, dtype=torch.float64)
        return self.unpacked(ones).view(tuple(self.nodes.values()))

    def somewhere_possible(self, points: Points) -> tuple[Points, Tensor]:
        """Put a possible node in place of each that is not. Also return which were possible."""
        if self.possible is None:
            return points, torch.tensor(True)
        node = ravelled(points.index, self.nodes).contiguous()
        place = torch.searchsorted(self.possible, node).clamp(max=len(self.possible) - 1)
        found = self.possible[place]
        return points.plus(unravelled(found, self.nodes)), found == node

    @torch.no_grad()
    def _possible_nodes(self) -> Tensor:
        assert self.model.possible is not None
        table = torch.empty(tuple(self.nodes.values()), dtype=torch.bool)
        for piece, points in self.pieces(self.nodes):
            table[piece] = self.model.possible(points)
        by_period = table.view(self.model.horizon or 1, -1).any(1)
        if not by_period.all():
            when = f" at t = {int(by_period.byte().argmin())}" if self.model.horizon else ""
            raise ValueError(f"possible is false at every state{when}.")
        return table.view(-1).nonzero()[:, 0]


def _axes_of(model: Declaration, *kinds: str) -> Axes:
    return {
        name: len(values)
        for name, values in model.values.items()
        if model.variables[name].kind in kinds
    }


def described(axes: Axes) -> str:
    """Return the axes and their lengths, for a message."""
    return " × ".join(f"{name} ({length:,})" for name, length in axes.items())
