"""Points of a declared model, given by their indices, and the walk over them in pieces."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from copy import copy
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.variables import Distribution, Finite

Axes = dict[str, int]

PIECE = 2**17  # entries at a time: fewer cost more calls, and more leave the processor's cache
DRAW = "draw of the shocks"  # the axis that stands in for all continuous shocks
_SNAP = 1e-9  # of a grid's spacing: a next state this close to a point is on it, but for rounding
_NOISE_DRAWS = 512  # that stand in for continuous noise, outside oracles


def size(axes: Mapping[str, int]) -> int:
    return math.prod(axes.values())


def unravelled(flat: Tensor, axes: Axes) -> dict[str, Tensor]:
    if len(axes) == 1:
        return dict.fromkeys(axes, flat)
    index = {}
    for name in reversed(axes):
        index[name], flat = flat % axes[name], flat // axes[name]
    return index


def ravelled(index: Mapping[str, Tensor], axes: Axes) -> Tensor:
    flat = None
    for name, length in axes.items():
        flat = index[name] if flat is None else index[name].add(flat, alpha=length)
    return torch.zeros((), dtype=torch.int64) if flat is None else flat


class Points:
    """`points[name]` is `tables[name][index[name]]`. The indices broadcast to `shape`."""

    def __init__(
        self, index: dict[str, Tensor], tables: Mapping[str, Tensor], shape: tuple[int, ...]
    ) -> None:
        self.index, self.tables, self.shape = index, tables, shape
        self._values: dict[str, Tensor] = {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._values:
            table, index = self.tables[name], self.index[name]
            found = table.index_select(0, index.reshape(-1))
            self._values[name] = found.view(index.shape + table.shape[1:])
        return self._values[name]

    def plus(
        self,
        index: dict[str, Tensor],
        before: tuple[int, ...] = (),
        tables: Mapping[str, Tensor] | None = None,
    ) -> "Points":
        """With more variables, which may bring axes of their own `before` the others."""
        tables = {**self.tables, **tables} if tables else self.tables
        more = Points(self.index | index, tables, before + self.shape)
        more._values = {name: x for name, x in self._values.items() if name not in index}
        return more

    def with_drawn(self, name: str, draws: Tensor, shape: tuple[int, ...]) -> "Points":
        """With a variable whose values, `draws`, lie in this shape."""
        index = torch.arange(math.prod(shape)).view(shape)
        return self.plus({name: index}, tables={name: draws.flatten(0, 1)})

    def one(self, where: Tensor) -> "Points":
        """The first point at which `where` holds."""
        place = tuple(where.expand(self.shape).nonzero()[0])
        index = {name: i.expand(self.shape)[place].view(1) for name, i in self.index.items()}
        return Points(index, self.tables, (1,))


class Grid:
    """The axes of a model without continuous states.

    Attributes:
        nodes: the period, if there is a horizon, and the states.
        axes: those of v, which are the nodes and the finite shocks.
        choices: those of the choices.
        cells: those of v, and one for the points that stand in for continuous shocks.
        fixed: the period, in the grid of one period.
    """

    def __init__(self, model: Declaration) -> None:
        self.model = model

        def axes(*kinds: str) -> Axes:
            return {n: len(x) for n, x in model.values.items() if model.variables[n].kind in kinds}

        self.nodes, self.choices = axes("period", "state"), axes("choice")
        self.axes = self.nodes | axes("shock")
        # Once glibc has freed a block this large, it keeps the memory of the pieces between uses.
        # Otherwise it can return each to the system, and take a page fault for every 4 kB again.
        torch.empty(24 * PIECE, dtype=torch.float64)
        self.drawn = model.continuous("shock")
        self.tables = dict(model.values)
        self.cells = dict(self.axes)
        self.fixed: dict[str, Tensor] = {}
        if self.drawn:
            # As many as a second's work allows: they set the accuracy of v, given w.
            affordable = 2**24 // (size(self.axes) * size(self.choices))
            count = 2 ** min(max(affordable.bit_length() - 1, 8), 16)
            self.cells, self.tables = self._standing_in(count, seed=0)

    def with_draws(self, count: int, seed: int) -> "Grid":
        """With other points to stand in for the continuous shocks."""
        other = copy(self)
        other.cells, other.tables = self._standing_in(count, seed)
        return other

    def period(self, t: int) -> "Grid":
        """The grid of one period, which has no axis t."""
        other = copy(self)
        other.nodes, other.axes, other.cells = (
            {name: n for name, n in axes.items() if name != "t"}
            for axes in (self.nodes, self.axes, self.cells)
        )
        other.fixed = {"t": torch.tensor(t)}
        if t == self.model.horizon:
            other.tables = self.tables | {"t": torch.arange(t + 1, dtype=torch.float64)}
        return other

    def _standing_in(self, count: int, seed: int) -> tuple[Axes, dict[str, Tensor]]:
        draws = _sobol(self.model.shocks, self.drawn, count, seed)
        return self.axes | {DRAW: count}, self.tables | draws

    def live(self, axes: Axes) -> Axes:
        """`axes` without the period, if that is fixed."""
        return {name: n for name, n in axes.items() if name not in self.fixed}

    def points(self, index: dict[str, Tensor], shape: tuple[int, ...]) -> Points:
        if DRAW in index:
            index = index | dict.fromkeys(self.drawn, index[DRAW])
        return Points(self.fixed | index, self.tables, shape)

    def pieces(
        self, axes: Axes, cost: int = 1, outermost: Collection[str] = ()
    ) -> Iterator[tuple[tuple[slice, ...], Points]]:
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

    def noise_size(self, names: Collection[str]) -> int:
        finite = [len(self.tables[name]) for name in names if name in self.model.values]
        return math.prod(finite) * (_NOISE_DRAWS if len(finite) < len(names) else 1)

    def with_noise(self, points: Points, names: Collection[str]) -> tuple[Points, Tensor]:
        """A new first axis for the outcomes of these noises, and their probabilities along it."""
        index: dict[str, Tensor] = {}
        drawn = [name for name in names if name not in self.model.values]
        axes = {name: len(self.tables[name]) for name in names if name not in drawn}
        axes |= {DRAW: _NOISE_DRAWS} if drawn else {}
        chance = torch.full((size(axes),), 1 / axes.get(DRAW, 1), dtype=torch.float64)
        for name, i in unravelled(torch.arange(size(axes)), axes).items():
            if isinstance(law := self.model.noise.get(name), Finite):
                chance = chance * law.weights[i]
            index |= dict.fromkeys(drawn if name == DRAW else [name], i)
        # An outcome that cannot happen must not count, whatever the functions give there.
        possible, shape = chance > 0, (-1, *[1] * len(points.shape))
        index = {name: i[possible].view(shape) for name, i in index.items()}
        chance = chance[possible].view(shape)
        return points.plus(index, (len(chance),), self._noise if drawn else None), chance

    @cached_property
    def _noise(self) -> dict[str, Tensor]:
        return _sobol(self.model.noise, self.model.continuous("noise"), _NOISE_DRAWS, seed=1)

    def chance(self, points: Points, among: Collection[str] | None = None) -> Tensor:
        """The probability of the shocks at these points: of all, or of those `among` some axes."""
        chance = torch.tensor(1 / self.cells.get(DRAW, 1), dtype=torch.float64)
        for name, law in self.model.shocks.items():
            if isinstance(law, Finite) and (among is None or name in among):
                chance = chance * law.weights[points.index[name]]
        return chance


def locate(grid: Tensor, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """The grid point below x, and the share of the one above: None if all of x is on the grid.

    Beyond an end of the grid, x counts as that end.
    """
    if len(grid) == 1:
        return torch.zeros_like(x, dtype=torch.int64), None
    low = torch.searchsorted(grid.detach()[1:-1], x.detach().contiguous(), right=True)
    share = ((x - grid.take(low)) / grid.diff().take(low)).clamp(0, 1)
    rounding = (share.round() - share).detach()
    on_grid = rounding.abs() < _SNAP
    if not share.requires_grad and on_grid.all():
        return low + (share > 0.5), None
    return low, share + rounding * on_grid


def closest(values: Tensor, x: Tensor, what: str) -> Tensor:
    """The position of the value nearest to each x. `what` names x, should it lie beyond them."""
    values, order = values.detach().sort()
    slack = 1e-6 * values.abs().max()
    if x.min() < values[0] - slack or x.max() > values[-1] + slack:
        raise ValueError(f"{what} must lie in [{values[0]:.6g}, {values[-1]:.6g}].")
    return order[torch.searchsorted((values[1:] + values[:-1]) / 2, x.contiguous())]


def _sobol(
    laws: Mapping[str, Finite | Distribution], names: list[str], count: int, seed: int
) -> dict[str, Tensor]:
    """Scrambled Sobol points of some continuous laws. Each point has their joint law."""
    chosen = {name: law for name in names if isinstance(law := laws[name], Distribution)}
    sizes = [law.size for law in chosen.values()]
    engine = torch.quasirandom.SobolEngine(sum(sizes), scramble=True, seed=seed)
    parts = (engine.draw(count, dtype=torch.float64) + 2**-31).split(sizes, 1)
    return {
        name: law.from_uniforms(u.reshape(count, *law.shape)).detach()
        for (name, law), u in zip(chosen.items(), parts, strict=True)
    }
