"""The axes of a model without continuous states, and the walk over their points in pieces."""

import itertools
from collections.abc import Collection, Iterator
from copy import copy

import torch
from torch import Tensor

from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.luck import sobol
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Axes, Points, Shape, size

Piece = tuple[slice, ...]

PIECE = 2**17  # entries at a time: fewer cost more calls, and more leave the processor's cache
DRAW = "draw of the shocks"  # the axis that stands in for all continuous shocks
_NOISE_DRAWS = 512  # that stand in for continuous noise, outside oracles


class Grid:
    """
    Attributes:
        nodes: the period, if there is a horizon, and the states.
        axes: those of v, which are the nodes and the finite shocks.
        choices: those of the choices.
        cells: those of v, and one for the draws that stand in for the continuous shocks, `drawn`.
        fixed: the period, in the grid of one period.
    """

    def __init__(self, model: Declaration) -> None:
        self.model = model
        self.period = Period(model, sobol(model, model.continuous("noise"), _NOISE_DRAWS, seed=1))

        def axes(*kinds: str) -> Axes:
            return {n: len(x) for n, x in model.values.items() if model.variables[n].kind in kinds}

        self.nodes, self.choices = axes("period", "state"), axes("choice")
        self.axes = self.nodes | axes("shock")
        # Once glibc has freed a block this large, it keeps the memory of the pieces between uses.
        # Otherwise it can return each to the system, and take a page fault for every 4 kB again.
        torch.empty(24 * PIECE, dtype=torch.float64)
        self.drawn = model.continuous("shock")
        self.fixed: dict[str, Tensor] = {}
        # As many as a second's work allows: they set the accuracy of v, given w.
        affordable = 2**24 // (size(self.axes) * size(self.choices))
        self.draws = sobol(model, self.drawn, 2 ** min(max(affordable.bit_length() - 1, 8), 16), 0)

    @property
    def cells(self) -> Axes:
        return self.axes | {DRAW: len(self.draws.weights)} if self.drawn else self.axes

    def with_draws(self, count: int, seed: int) -> "Grid":
        """With other draws to stand in for any continuous shocks."""
        other = copy(self)
        other.draws = sobol(self.model, self.drawn, count, seed)
        return other

    def at(self, t: int) -> "Grid":
        """The grid of one period, which has no axis t."""
        other = copy(self)
        other.fixed = {"t": torch.tensor(t)}
        other.nodes, other.axes = other.live(self.nodes), other.live(self.axes)
        return other

    def live(self, axes: Axes) -> Axes:
        """`axes` without the period, if that is fixed."""
        return {name: n for name, n in axes.items() if name not in self.fixed}

    def points(self, index: dict[str, Tensor], shape: Shape) -> Points:
        drawn = {n: x[index[DRAW]] for n, x in self.draws.luck.items()} if DRAW in index else {}
        return Points(self.model, self.fixed | index, drawn, shape)

    def pieces(
        self, axes: Axes, cost: int = 1, outermost: Collection[str] = ()
    ) -> Iterator[tuple[Piece, Points]]:
        """All points of `axes` as open meshes, where each point takes `cost` entries of memory."""
        room, steps = max(PIECE // cost, 1), {}
        slowest_first = sorted(axes, key=lambda name: name not in outermost)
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

    def among(self, names: Collection[str]) -> Axes:
        """The axes of the cells and the choices that these variables lie on."""
        drawn = [DRAW] * any(name in names for name in self.drawn)
        return {n: k for n, k in (self.cells | self.choices).items() if n in names or n in drawn}

    def chance(self, points: Points, among: Collection[str] | None = None) -> Tensor:
        """The probability of the shocks at these points: of all, or of those `among` some axes."""
        chance = torch.tensor(1 / self.cells.get(DRAW, 1), dtype=torch.float64)
        for name, law in self.model.shocks.items():
            if isinstance(law, Finite) and (among is None or name in among):
                chance = chance * law.weights[points.index[name]]
        return chance

    def without_draws(self, cells: Tensor, trailing: int = 0) -> Tensor:
        """The mean over the continuous shocks, whose axis has `trailing` more after it."""
        return cells.mean(-1 - trailing) if self.drawn else cells
