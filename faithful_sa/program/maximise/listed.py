"""The best of a list of choices, found by trying them all."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from faithful_sa.core.progress import working
from faithful_sa.program.choice_set import argmax
from faithful_sa.program.continuation.base import Continuation, OnGrid, Options
from faithful_sa.program.continuation.table import Table
from faithful_sa.program.grid.grid import PIECE, Piece
from faithful_sa.program.maximise.base import BestChoices, Maximiser, Maximum
from faithful_sa.program.model.points import Points, size

_MOST_TABULATED = 2**27  # up to this many action values, paths look their choices up in a table
_MOST_RECORDED = 32 * PIECE  # beyond this many, autograd computes them again and keeps no table


class Enumeration(Maximiser):
    """Computes the action value of every combination of the listed choices."""

    name = "enumeration"

    @classmethod
    def handles(cls, continuation: Continuation) -> bool:
        return not continuation.model.intervals

    def maximise(
        self, w: Any, near: Maximum | None = None, *, thorough: bool = True, precise: bool = True
    ) -> "ListedMaximum":
        return ListedMaximum(self.continuation, self.continuation.prepare(w))


class ListedMaximum(Maximum):
    """The best listed choices at w. Those at the cells may be given as `best`, if known."""

    def __init__(self, continuation: Continuation, w: Any, best: BestChoices | None = None) -> None:
        super().__init__(continuation)
        self.w = w
        if best is not None:
            self.best = best

    @property
    def table(self) -> Table:
        assert isinstance(self.continuation, Table)
        return self.continuation

    @classmethod
    def over_periods(cls, continuation: OnGrid, w: Tensor, maxima: Sequence[Self]) -> Self:
        value = torch.cat([maximum.best.value.reshape(-1) for maximum in maxima])
        index = torch.cat([maximum.best.index.reshape(-1) for maximum in maxima])
        best = BestChoices(value, index)
        cells = tuple(continuation.grid.cells.values())
        return cls(continuation, continuation.prepare(w), best.reshaped(cells))

    def value_of(self, options: Options) -> Tensor:
        """Return v at the states of these options, which must have every choice."""
        return self.choices.value(options.values(self.w), self.choices.dim(options.points))

    def value_at(self, states: Points) -> Tensor:
        """Return v at points of any shape, which have their shocks."""
        return self.value_of(self.continuation.every_option(states))

    def grid_values(self) -> Tensor:
        if not (self.records and torch.is_grad_enabled()):
            return self.best.value
        return self.revalued()

    def revalued(self) -> Tensor:
        """Return v at the cells from this w, with the choices of `best` held still.

        By the envelope theorem, that has the gradient of v. Under a logit, all choices count.
        """
        if not self.choices.smooth:
            return self.following(self.best.index)
        table, v = self.table, self.grid.empty()

        def smooth_value(states: Points, w: Tensor) -> Tensor:
            options = table.every_option(states)
            return self.choices.value(options.values(w), self.choices.dim(options.points))

        large = v.numel() * self.choices.count * table.cost > _MOST_RECORDED
        for piece, states in table.pieces():
            if large:
                from torch.utils.checkpoint import checkpoint  # it is slow to import

                v[piece] = checkpoint(smooth_value, states, self.w, use_reentrant=False)
            else:
                v[piece] = smooth_value(states, self.w)
        return v

    def following(self, index: Tensor) -> Tensor:
        """Return q at each cell's combination `index`."""
        v = self.grid.empty()
        for piece, states in self.table.pieces(1):
            chosen = self.choices.choosing(states, index[piece])
            v[piece] = self.table.options(chosen).values(self.w)
        return v

    def action_values(self) -> Tensor:
        q = self.grid.empty(self.choices.count)
        for piece, states, options in self.table.all_options():
            q[piece] = part = options.values(self.w).movedim(self.choices.dim(options.points), -1)
            self.table.require_finite(part.detach().amax(-1), states, self.w)
        return q

    def with_probabilities(self, piece: Piece, states: Points) -> tuple[Points, Tensor]:
        options = self.table.every_option(states)
        q, dim = options.values(self.w), self.choices.dim(options.points)
        return options.points, self.choices.probabilities(q, dim)

    @torch.no_grad()
    def choose(self, rows: Points, u: Tensor | None = None) -> Points:
        choices, table = self.choices, self.table
        if self._can_look_up(rows, draws=u is not None):
            return choices.choosing(rows, self.best.index.take(self.grid.cell_of(rows)))
        chosen = []
        for some in torch.arange(len(rows)).split(max(PIECE // (choices.count * table.cost), 1)):
            options = table.checked_options(rows.take(some))
            q, dim = options.values(self.w), choices.dim(options.points)
            chosen.append(argmax(q, dim)[1] if u is None else choices.drawn(q, dim, u[some]))
        return choices.choosing(rows, torch.cat(chosen))

    def _can_look_up(self, rows: Points, draws: bool) -> bool:
        grid = self.grid
        if grid.drawn or (draws and self.choices.smooth):
            return False
        if any(name in rows.values for name in grid.nodes):  # it may be off the grid
            return False
        return "best" in vars(self) or size(grid.cells) * self.choices.count <= _MOST_TABULATED

    def _at(self, rows: Points) -> BestChoices:
        options = self.continuation.every_option(rows)
        q = options.values(self.w).movedim(self.choices.dim(options.points), -1)
        return BestChoices.among(self.choices, q)

    @torch.no_grad()
    def _on_grid(self) -> BestChoices:
        """Make a full pass over all cells and choices."""
        grid, table, choices = self.grid, self.table, self.choices
        v, index, done = grid.empty(), grid.empty(dtype=torch.int64), 0
        task = "".join(f"t = {int(t)}, " for t in grid.fixed.values()) + "trying all choices"
        for piece, states, options in table.all_options():
            working(task, done / v.numel())
            done += math.prod(states.shape)
            q, dim = options.values(self.w), choices.dim(options.points)
            top, index[piece] = argmax(q, dim)
            table.require_finite(top, states, self.w)
            v[piece] = choices.value(q, dim) if choices.smooth else top
        return BestChoices(v, index)

    def _again(self, w: Tensor) -> Self:
        return type(self)(self.continuation, self.continuation.prepare(w), self.best)
