"""A program as a sampled `Problem`, whose nodes are the entries of v.

Each step then decodes all of v once, which is the cheap way where v is not much larger than w.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.noise import Noise
from faithful_sa.program.grid.decoder import Decoder, Options
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import Piece
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.model.lottery import summed
from faithful_sa.program.model.points import ravelled, size
from faithful_sa.program.sample.draws import Arrivals, reach
from faithful_sa.sampling import problem

_KEPT = 2**22  # action values up to which the user's functions are called only once


class Values:
    """D w for a batch of w, without gradients."""

    def __init__(self, D: Decoder) -> None:
        self.D = D
        self._kept: dict[int, list[tuple[Piece, Options]]] = {}

    @torch.no_grad()
    def at_cells(self, w: Tensor, decided_at: Tensor | None = None) -> Tensor:
        """With `decided_at`, the choices are those that are best there."""
        D = self.D
        batch = w.shape[: w.ndim - len(D.split.shape)]
        flat = w.double().reshape(batch.numel(), -1)
        v = flat.new_empty(len(flat), *D.grid.cells.values())
        for piece, options in self._choice_sets(len(flat)):
            v[:, *piece] = (
                D.value(options, flat)
                if decided_at is None
                else D.tangent(options, flat, decided_at.double().reshape(-1))
            )
        return v.view(batch + v.shape[1:]).to(w)

    def __call__(self, w: Tensor, decided_at: Tensor | None = None, shown: bool = True) -> Tensor:
        """With the axes of v. Where it has no value it is NaN if `shown`, and else finite."""
        grid, batch = self.D.grid, w.ndim - len(self.D.split.shape)
        if grid.drawn and batch:  # one at a time, since each has all the draws
            return torch.stack([self(part, decided_at, shown) for part in w])
        v = grid.without_draws(self.at_cells(w.double(), decided_at)).to(w)
        return grid.shown(v, batch) if shown else grid.unpacked(v, 0.0, batch)

    def _choice_sets(self, batch: int) -> Iterable[tuple[Piece, Options]]:
        D = self.D
        if batch in self._kept:
            return self._kept[batch]
        choice_sets = ((piece, D.checked(p)) for piece, p in D.pieces(D.count * batch))
        if size(D.grid.cells) * D.count * D.cost > _KEPT:
            return choice_sets
        self._kept = {batch: list(choice_sets)}
        return self._kept[batch]


@dataclass(frozen=True, eq=False)
class Nodes(problem.NodeDecoder):
    values: Values
    decided_at: Tensor | None = None

    def prepare(self, w: Tensor) -> Tensor:
        v = self.values(w, self.decided_at, shown=False)
        return v.reshape(*v.shape[: v.ndim - len(self.values.D.grid.axes)], -1)

    def value(self, w: Tensor) -> Tensor:
        return self.values(w, self.decided_at)

    @torch.no_grad()
    def slopes(self, w: Tensor) -> scipy.sparse.csr_array:
        D, grid = self.values.D, self.values.D.grid
        move, shape = D.split.first, (size(grid.axes), w.numel())
        return summed(
            move.lottery(grid, points).matrix(ravelled(points.index, grid.axes), share, shape)
            for points, share in Policy(D, w).taken()
        )

    def bounding(self, w: Tensor, *, upper: bool) -> "Nodes":
        return replace(self, decided_at=None if upper else w)


@dataclass(frozen=True, eq=False)
class NextNodes(problem.Source):
    E: Encoder
    common: bool = True  # as in `Arrivals`

    def sampler(self, entries: Tensor) -> Callable[[Noise], problem.Drawn]:
        grid = self.E.grid
        arrivals = Arrivals(self.E, entries, grid.shocks, self.common)

        def draw(noise: Noise) -> problem.Drawn:
            points, weight, reward = arrivals(noise)
            node = ravelled(points.index, grid.axes).expand(points.shape).clone()
            return problem.Drawn(node, None if reward is None else reward.contiguous(), weight)

        return draw

    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        # A reward with continuous noise is never sure, even before any has been drawn.
        grid = self.E.grid
        unsure = torch.finfo(g.dtype).tiny * self.E.split.late_reward
        return (
            reach(self.E, grid.packed(g.double().view(tuple(grid.axes.values())))).to(g)
            + rewards
            + unsure
        )
