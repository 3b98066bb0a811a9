"""The choices of one result. Its table, its paths and its distribution all read this one object."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.program.grid.decoder import Decided, Decoder
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.model.points import Points, ravelled, size, unravelled

_TABULATED = 2**27  # action values up to which paths look their choices up, and do not make them


class Policy:
    """The best choices at w. Where choices tie, a solver's own pass is what `decided`."""

    def __init__(self, D: Decoder, w: Tensor, decided: Decided | None = None) -> None:
        self.D, self.grid, self.w, self._kept = D, D.grid, w.double().reshape(-1), decided

    @cached_property
    def decided(self) -> Decided:
        return self.D.decide(self.w) if self._kept is None else self._kept

    def values(self, w: Tensor) -> Tensor:
        """v, in the precision of the result's own w, and with its gradient if that has one."""
        v = self.decided.v
        if torch.is_grad_enabled() and (w.requires_grad or self.D.model.tracked()):
            v = self.D.attached(w.double().reshape(-1), self.decided.best)
        return self.grid.without_draws(v).to(w)

    def choices(self) -> dict[str, Tensor]:
        """Each choice's best value, shaped like v: its mean, if there are continuous shocks."""
        index, values = unravelled(self.decided.best, self.grid.choices), self.D.model.choices
        return {n: self.grid.without_draws(x.detach()[index[n]]) for n, x in values.items()}

    def probabilities(self) -> Tensor:
        """Of each choice, on a last axis."""
        D = self.D
        require_memory(3 * size(self.grid.cells) * D.count, "The table of choice probabilities")
        if D.maximiser.smooth:
            table = D.maximiser.shares(D.action_values(self.w), -1)
        else:
            table = D.empty(D.count).zero_().scatter_(-1, self.decided.best[..., None], 1.0)
        return self.grid.without_draws(table, trailing=1)

    def taken(self) -> Iterator[tuple[Points, Tensor]]:
        """The choices that are made at all cells, in pieces, with their probabilities."""
        D, grid, smooth = self.D, self.grid, self.D.maximiser.smooth
        cost = max(D.cost, D.split.whole.cost(grid)) * (D.count if smooth else 1)
        for piece, points in grid.pieces(grid.cells, cost):
            if smooth:
                options = D.choice_set(points)
                yield options.points, D.maximiser.shares(options.values(self.w), D.dim(options))
            else:
                chosen = D.maximiser.choosing(points, self.decided.best[piece])
                yield chosen, torch.ones((), dtype=torch.float64)

    def choose(self, rows: Points, u: Tensor) -> Points:
        """With the choices that are made at these rows, given a uniform number for each."""
        D, grid = self.D, self.grid
        at_hand = self._kept is not None or size(grid.cells) * D.count <= _TABULATED
        if at_hand and not (grid.drawn or D.maximiser.smooth):
            cells = ravelled(rows.index, grid.axes)
            return D.maximiser.choosing(rows, self.decided.best.take(cells))
        chosen = []
        for part in torch.arange(len(rows)).split(max(PIECE // (D.count * D.cost), 1)):
            options = D.checked(rows.take(part))
            chosen.append(D.maximiser.drawn(options.values(self.w), D.dim(options), u[part]))
        return D.maximiser.choosing(rows, torch.cat(chosen))
