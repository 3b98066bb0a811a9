"""A move from some points to the entries of an array, with its discount: a leg of a period."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import Noise
from faithful_sa.program.functions import Function
from faithful_sa.program.grid import Axes, Grid, Points, locate, ravelled


class Links(NamedTuple):
    """f ↦ Σₖ weight[k] · f[index[k]], where k runs over outcomes of noise and grid neighbours."""

    place: Tensor
    weight: Tensor | None = None

    def __call__(self, f: Tensor) -> Tensor:
        """f is flat, after any batch dimensions."""
        terms = f.index_select(-1, self.place.reshape(-1)).view(f.shape[:-1] + self.place.shape)
        if self.weight is not None:
            terms = terms * self.weight
        k = f.ndim - 1
        return terms.squeeze(k) if terms.shape[k] == 1 else terms.sum(k)

    def matrix(self, rows: Tensor, share: Tensor, shape: tuple[int, int]) -> scipy.sparse.csr_array:
        """The sum of `share` times each point's links, in that point's row."""
        weight = share if self.weight is None else torch.where(share > 0, share * self.weight, 0)
        data, i, j = (x.numpy().ravel() for x in torch.broadcast_tensors(weight, rows, self.place))
        kept = data != 0
        if len(i) == shape[0] and kept.all() and (np.diff(i) == 1).all():  # no sorting is needed
            return scipy.sparse.csr_array((data.copy(), j.copy(), np.arange(len(i) + 1)), shape)
        return scipy.sparse.csr_array((data[kept], (i[kept], j[kept])), shape=shape)


def summed(parts: Iterable[scipy.sparse.csr_array]) -> scipy.sparse.csr_array:
    """Parts of like size are added first, so that no entry is copied once for each part."""
    pile: list[scipy.sparse.csr_array] = []
    for part in parts:
        while pile and pile[-1].nnz <= 2 * part.nnz:
            part = part + pile.pop()
        pile.append(part)
        entries = sum(matrix.nnz for matrix in pile)
        require_memory(4 * entries, "The moves under the best choices", "Use coarser grids")
    return sum(pile[1:], pile[0])


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """
    Attributes:
        target: the axes of the array.
        sources: for each, the transition that leads to it, or the axis whose index it keeps.
        beta, ends: the discount and the endings, if they belong to this leg.
        noise: the noises that its functions take.
    """

    target: Axes
    sources: dict[str, Function | str]
    beta: Function | Tensor | None
    ends: Function | None
    noise: tuple[str, ...]

    @property
    def moved(self) -> dict[str, Function]:
        return {axis: f for axis, f in self.sources.items() if isinstance(f, Function)}

    @property
    def names(self) -> set[str]:
        """All that it depends on."""
        parts = (*self.sources.values(), self.beta, self.ends)
        kept = {part for part in parts if isinstance(part, str)}
        return kept.union(*(part.names for part in parts if isinstance(part, Function)))

    def cost(self, grid: Grid) -> int:
        """The most links that a point can have."""
        return grid.noise_size(self.noise) * 2 ** len(self.moved)

    def links(self, grid: Grid, points: Points, used: Tensor | None = None) -> Links:
        """The weight is NaN where a next state is, unless the process ends there."""
        ndim, chance = len(points.shape) + 1, None
        if self.noise:
            points, chance = grid.with_noise(points, self.noise)
        target = grid.live(self.target)
        corners: list[tuple[dict[str, Tensor], Tensor | None]] = [({}, chance)]
        broken = None
        for axis in target:
            source, share = self.sources[axis], None
            if isinstance(source, str):
                low = points.index[source]
            elif (chosen := _picked(x := source(points, used), source, points, axis)) is not None:
                low = chosen
            else:
                if (lost := x.isnan()).any():  # it is kept out of products, for their gradients
                    x, broken = x.masked_fill(lost, 0), lost if broken is None else lost | broken
                low, share = locate(grid.tables[state_of(axis)], x)
            if share is None:
                corners = [(index | {axis: low}, p) for index, p in corners]
            else:
                sides = ((low, 1 - share), (low + 1, share))
                corners = [(i | {axis: j}, _times(p, q)) for i, p in corners for j, q in sides]
        outcomes = 1 if chance is None else len(chance)
        place = _stacked([ravelled(index, target) for index, _ in corners], outcomes, ndim)
        weights = [self.discounted(p, points, used, broken) for _, p in corners]
        if weights[0] is None:
            return Links(place)
        return Links(place, _stacked([p for p in weights if p is not None], outcomes, ndim))

    def discounted(
        self,
        weight: Tensor | None,
        points: Points,
        used: Tensor | None = None,
        broken: Tensor | None = None,
    ) -> Tensor | None:
        """`weight` times β: 0 at an ending, or else NaN where `broken`. None stands for 1."""
        beta = self.beta(points, used) if isinstance(self.beta, Function) else self.beta
        if (
            isinstance(self.beta, Function)
            and beta is not None
            and (lost := ~beta.isfinite()).any()
        ):
            beta, broken = beta.masked_fill(lost, 0), lost if broken is None else lost | broken
        weight = _times(weight, beta)
        if broken is not None:
            weight = torch.where(
                broken, torch.nan, torch.ones(()).double() if weight is None else weight
            )
        if self.ends is None:
            return weight
        ended = self.ends(points)
        return (~ended).double() if weight is None else torch.where(ended, 0.0, weight)

    def draw(self, grid: Grid, points: Points, noise: Noise) -> dict[str, Tensor]:
        """Where points of shape (draws, count) go, given their noise. A neighbour is drawn too."""
        index = {}
        for axis, source in self.sources.items():
            if isinstance(source, str):
                index[axis] = points.index[source]
                continue
            low, share = locate(grid.tables[state_of(axis)], source(points))
            u = noise.uniforms(points.shape[1:])
            index[axis] = low if share is None else low + (u < share)
        return index


def next_of(state: str) -> str:
    """The name of the axis of w that runs over this state's next value."""
    return f"next {state}"


def state_of(axis: str) -> str:
    return axis.removeprefix("next ")


def _picked(x: Tensor, function: Function, points: Points, axis: str) -> Tensor | None:
    """The index of x, if it is an argument that runs over the state's own grid."""
    for name in function.names:
        if x is points[name] and points.tables[name].equal(points.tables[state_of(axis)]):
            return points.index[name]
    return None


def _times(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a * b


def _stacked(parts: list[Tensor], outcomes: int, ndim: int) -> Tensor:
    parts = [x.reshape((1,) * (ndim - x.ndim) + x.shape) for x in parts]
    if len(parts) == 1 and len(parts[0]) == outcomes:
        return parts[0]
    return torch.cat([x.expand(outcomes, *x.shape[1:]) for x in torch.broadcast_tensors(*parts)])
