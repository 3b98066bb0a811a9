"""D for many w at once, with listed choices and without gradients."""

from collections.abc import Iterable, Iterator
from itertools import repeat

import torch
from torch import Tensor

from faithful_sa.program.continuation.base import OnGrid, Options
from faithful_sa.program.continuation.risk import Aggregator, Risk
from faithful_sa.program.continuation.table import Lookup, Table, lookup_of
from faithful_sa.program.grid.grid import Piece
from faithful_sa.program.model.points import Points, size
from faithful_sa.program.numerics import weighted

_MOST_KEPT = 2**22  # action values, up to which the user's functions are called only once


class Decoder:
    """Gives v at all cells, for a batch of w."""

    def __init__(self, table: OnGrid) -> None:
        assert isinstance(table, Table)
        self.table = table
        self._kept: dict[int, list[tuple[Piece, Options]]] = {}  # for the last size of batch

    def __call__(self, w: Tensor, decided_at: Tensor | None = None, shown: bool = True) -> Tensor:
        """Return v with its own axes. Where it has no value it is NaN if `shown`, or finite."""
        grid, batch = self.table.grid, w.ndim - len(self.table.shape)
        if grid.drawn and batch:  # one at a time, since each has all the draws
            return torch.stack([self(part, decided_at, shown) for part in w])
        v = grid.without_draws(self.at_cells(w.double(), decided_at)).to(w)
        return grid.shown(v, batch) if shown else grid.unpacked(v, 0.0, batch)

    @torch.no_grad()
    def at_cells(self, w: Tensor, decided_at: Tensor | None = None) -> Tensor:
        """Return v at the cells. With `decided_at`, the choices are those that are best there."""
        table, choices = self.table, self.table.choices
        batch = w.shape[: w.ndim - len(table.shape)]
        flat = w.double().reshape(batch.numel(), -1)
        v = flat.new_empty(len(flat), *table.grid.cells.values())
        for piece, options in self._all_options(len(flat)):
            if decided_at is None:
                v[:, *piece] = choices.value(options.values(flat), choices.dim(options.points))
            else:
                v[:, *piece] = self._tangent(options, flat, table.prepare(decided_at))
        return v.view(batch + v.shape[1:]).to(w)

    def _tangent(self, options: Options, w: Tensor, decided_at: Tensor) -> Tensor:
        """Return the value under w of the choices that are best under `decided_at`."""
        choices, q = self.table.choices, options.values(decided_at)
        dim, linear = choices.dim(options.points), options.aggregator.is_linear
        change = options.ahead(w - decided_at) if linear else options.values(w) - q
        return choices.value(q, dim) + weighted(choices.probabilities(q, dim), change).sum(dim)

    def _all_options(self, batch: int) -> Iterable[tuple[Piece, Options]]:
        table, count = self.table, self.table.choices.count
        if batch not in self._kept:
            pieces = table.pieces(count * batch)
            options = ((piece, table.checked_options(states)) for piece, states in pieces)
            if size(table.grid.cells) * count * table.cost > _MOST_KEPT:
                return options
            self._kept = {batch: list(options)}
        return self._kept[batch]


def replica_options(table: Table, states: Points, replicas: int) -> Options:
    """Return every option at states of shape (draws, replicas · some), each in its replica's w."""
    options, each = table.checked_options(states), states.shape[1] // replicas
    first = size(table.split.axes) * torch.arange(replicas).repeat_interleave(each)
    place, weight = lookup_of(options)
    return options._replace(ahead=Lookup(place + table.choices.spread(first), weight))


def by_step(table: Table, options: Options, steps: int, batch: int) -> list[Options]:
    """Cut `replica_options` for the draws of several steps into those of each step."""
    dim, shape = -3 if table.choices.last else -2, list(options.points.shape)
    shape[dim] = batch
    points = Points(table.model, {}, {}, tuple(shape))  # only their shape is needed from here on

    def split(x: Tensor | None) -> Iterator:
        if x is None or x.ndim < -dim or x.shape[dim] == 1:  # it is the same at every draw
            return repeat(x, steps)
        return iter(x.split(batch, dim))

    aggregators: Iterable[Aggregator] = repeat(options.aggregator)
    if isinstance(risk := options.aggregator, Risk):
        aggregators = map(Risk, repeat(risk.preferences), split(risk.beta), split(risk.chance))
    lookups = map(Lookup, *map(split, lookup_of(options)))
    rewards, feasible = split(options.reward), split(options.feasible)
    return list(map(Options, repeat(points), rewards, feasible, lookups, aggregators))
