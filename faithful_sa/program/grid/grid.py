"""The axes of a model without continuous states, and the walk over their points in pieces."""

import itertools
import math
from collections.abc import Collection, Iterator
from copy import copy

import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.luck import sobol
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Axes, Points, Shape, ravelled, size, unravelled
from faithful_sa.program.numerics import weighted
from faithful_sa.program.variables import NUMBERS_A_POINT

Piece = tuple[slice, ...]

PIECE = 2**17  # entries at a time: fewer cost more calls, and more leave the processor's cache
DRAW = "draw of the shocks"  # the axis that stands in for all continuous shocks
NODE = "possible node"  # the axis that stands in for the nodes, if only some are possible
_NOISE_DRAWS = 512  # that stand in for continuous noise, outside oracles


class Grid:
    """
    Attributes:
        nodes: the period, if there is a horizon, and the states.
        shocks, choices: the axes of the finite shocks, and of the choices.
        axes: those of v, which are the nodes and the finite shocks.
        possible: the flat places of the nodes that can occur, or None for all.
        cells: the axes of the arrays that are computed: those of v that are possible, and one for
            the `draws` that stand in for the continuous shocks, `drawn`.
        void: shaped like v, where a shock of weight 0 leaves no finite value. Mostly None.
        fixed: the period, in the grid of one period.
    """

    def __init__(self, model: Declaration) -> None:
        self.model = model

        def axes(*kinds: str) -> Axes:
            return {n: len(x) for n, x in model.values.items() if model.variables[n].kind in kinds}

        self.nodes = axes("period", "state")
        self.shocks, self.choices = axes("shock"), axes("choice")
        self.axes = self.nodes | self.shocks
        for own in (self.nodes, self.choices):
            what = f"The problem is too large: {described(own)}"
            remedy = "Use coarser grids" + ", or continuous shocks" * bool(self.shocks)
            require_memory(NUMBERS_A_POINT * size(own), what, remedy)
        # Once glibc has freed a block this large, it keeps the memory of the pieces between uses.
        # Otherwise it can return each to the system, and take a page fault for every 4 kB again.
        torch.empty(24 * PIECE, dtype=torch.float64)
        self.period = Period(model, sobol(model, model.continuous("noise"), _NOISE_DRAWS, seed=1))
        self.drawn = model.continuous("shock")
        self.fixed: dict[str, Tensor] = {}
        self.void: Tensor | None = None
        self.possible = None if model.possible is None else self._possible_nodes()
        # As many as a second's work allows: they set the accuracy of v, given w.
        affordable = 2**24 // (size(self.packed_axes) * size(self.choices))
        self.draws = sobol(model, self.drawn, 2 ** min(max(affordable.bit_length() - 1, 8), 16), 0)

    @property
    def packed_axes(self) -> Axes:
        """Those of v, without the impossible nodes."""
        return self.axes if self.possible is None else {NODE: len(self.possible)} | self.shocks

    @property
    def cells(self) -> Axes:
        return self.packed_axes | ({DRAW: len(self.draws.weights)} if self.drawn else {})

    def with_draws(self, count: int, seed: int, tails: bool = False) -> "Grid":
        """With other draws to stand in for any continuous shocks."""
        other = copy(self)
        other.draws = sobol(self.model, self.drawn, count, seed, tails)
        return other

    def with_period(self, period: Period) -> "Grid":
        other = copy(self)
        other.period = period
        return other

    def at(self, t: int) -> "Grid":
        """The grid of one period, which has no axis t. After the last, every node is there."""
        other = copy(self)
        other.fixed = {"t": torch.tensor(t)}
        other.nodes, other.axes = other.live(self.nodes), other.live(self.axes)
        other.void = None if self.void is None or t == self.model.horizon else self.void[t]
        if self.possible is not None:
            count = size(other.nodes)
            first, last = torch.searchsorted(self.possible, count * torch.tensor([t, t + 1]))
            other.possible = (
                None if t == self.model.horizon else self.possible[first:last] - t * count
            )
        return other

    def live(self, axes: Axes) -> Axes:
        """`axes` without the period, if that is fixed."""
        return {name: n for name, n in axes.items() if name not in self.fixed}

    def among(self, names: Collection[str]) -> Axes:
        """The axes that these variables lie on."""
        found = {name: n for name, n in (self.axes | self.choices).items() if name in names}
        return found | ({DRAW: len(self.draws.weights)} if set(self.drawn) & set(names) else {})

    def points(self, index: dict[str, Tensor], shape: Shape) -> Points:
        if self.possible is not None and NODE in index:
            index = index | unravelled(self.possible[index[NODE]], self.nodes)
        drawn = {n: x[index[DRAW]] for n, x in self.draws.luck.items()} if DRAW in index else {}
        return Points(self.model, self.fixed | index, drawn, shape)

    def pieces(
        self, axes: Axes, cost: int = 1, outermost: Collection[str] = ()
    ) -> Iterator[tuple[Piece, Points]]:
        """All points of `axes` as open meshes, where each point takes `cost` entries of memory."""
        room, steps = max(PIECE // cost, 1), {}
        slowest_first = sorted(axes, key=lambda name: name not in (NODE, *outermost))
        for name in reversed(slowest_first):
            parts = -(-axes[name] // room)
            steps[name] = -(-axes[name] // parts)
            room = max(room // steps[name], 1)
        spans = []
        for k, (name, length) in enumerate(axes.items()):
            index = torch.arange(length).view(-1, *[1] * (len(axes) - k - 1))
            cuts = [slice(i, i + steps[name]) for i in range(0, length, steps[name])]
            spans.append([(cut, index if len(cuts) == 1 else index[cut]) for cut in cuts])
        for piece in itertools.product(*spans):
            mesh = {name: i for name, (_, i) in zip(axes, piece, strict=True)}
            yield tuple(cut for cut, _ in piece), self.points(mesh, tuple(map(len, mesh.values())))

    def chance(self, points: Points, among: Collection[str] | None = None) -> Tensor:
        """The probability of the shocks at these points: of all, or of those `among` some axes."""
        chance = self.period.chance(points, [n for n in self.shocks if among is None or n in among])
        return (
            weighted(chance, self.draws.weights[points.index[DRAW]]) if DRAW in points else chance
        )

    def without_draws(self, cells: Tensor, trailing: int = 0) -> Tensor:
        """The mean over the continuous shocks, whose axis has `trailing` more after it."""
        return cells.movedim(-1 - trailing, -1) @ self.draws.weights if self.drawn else cells

    def cell_of(self, points: Points) -> Tensor:
        """The flat place of possible points, along `packed_axes`."""
        if self.possible is None:
            return ravelled(points.index, self.axes)
        node = torch.searchsorted(self.possible, ravelled(points.index, self.nodes).contiguous())
        return ravelled(points.index | {NODE: node}, self.packed_axes)

    def packed(self, v: Tensor) -> Tensor:
        """From the axes of v to `packed_axes`."""
        v = v if self.void is None else v.masked_fill(self.void, 0)
        return v if self.possible is None else v.reshape(-1, *self.shocks.values())[self.possible]

    def unpacked(self, x: Tensor, fill: float = 0.0, dim: int = 0) -> Tensor:
        """With the axes of the nodes again, which begin at `dim`."""
        if self.possible is None:
            return x
        before, after = x.shape[:dim], x.shape[dim + 1 :]
        full = x.new_full((*before, size(self.nodes), *after), fill)
        return full.index_copy_(dim, self.possible, x).view(*before, *self.nodes.values(), *after)

    def shown(self, x: Tensor, dim: int = 0) -> Tensor:
        """The same for the user: NaN where there is no value."""
        x = self.unpacked(x, math.nan, dim)
        if self.void is None:
            return x
        trailing = (1,) * (x.ndim - dim - self.void.ndim)
        return x.masked_fill(self.void.view(self.void.shape + trailing), math.nan)

    def somewhere_possible(self, points: Points) -> tuple[Points, Tensor]:
        """With a possible node in place of each that is not; and which were."""
        if self.possible is None:
            return points, torch.tensor(True)
        node = ravelled(points.index, self.nodes).contiguous()
        place = torch.searchsorted(self.possible, node).clamp(max=len(self.possible) - 1)
        found = self.possible[place]
        return points.plus(unravelled(found, self.nodes)), found == node

    @torch.no_grad()
    def _possible_nodes(self) -> Tensor:
        assert self.model.possible is not None
        self.possible, table = None, torch.empty(tuple(self.nodes.values()), dtype=torch.bool)
        for piece, points in self.pieces(self.nodes):
            table[piece] = self.model.possible(points)
        by_period = table.view(self.model.horizon or 1, -1).any(1)
        if not by_period.all():
            when = f" at t = {int(by_period.byte().argmin())}" * (self.model.horizon is not None)
            raise ValueError(f"possible is false at every state{when}.")
        return table.view(-1).nonzero()[:, 0]


def described(axes: Axes) -> str:
    return " × ".join(f"{name} ({length:,})" for name, length in axes.items())
