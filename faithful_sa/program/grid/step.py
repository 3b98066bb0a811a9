"""A move from some points to the entries of an array, with its discount: a leg of a period."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.noise import Noise
from faithful_sa.program.grid.grid import Axes, Grid, Points, locate, ravelled, size, unravelled
from faithful_sa.program.grid.links import Links
from faithful_sa.program.model.functions import Function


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
        """The most links that a point can have, or that it takes to make them."""
        if not self.strands:
            return grid.noise_size(self.noise) * 2 ** len(self.moved)
        costs = [strand.cost(grid) for strand in self.strands]
        return max(*costs, math.prod(strand.kept(grid) for strand in self.strands))

    def kept(self, grid: Grid) -> int:
        """The links of a strand, once those that lead to one place are added up."""
        return min(self.cost(grid), size(self.target)) if self.noise else self.cost(grid)

    @cached_property
    def strands(self) -> list["Step"]:
        """Its parts that share no noise, if two of them have some. The last has none.

        Two shops with 20 demands each then cost 2 × 20 outcomes, and not 20 × 20.
        """
        parts = [*self.sources.values(), self.beta, self.ends]
        groups: list[set[str]] = []
        for part in parts:
            if own := self._noise_of(part):
                groups = [g for g in groups if not g & own] + [
                    own.union(*(g for g in groups if g & own))
                ]
        return [self._strand(group) for group in [*groups, set()]] if len(groups) > 1 else []

    def _noise_of(self, part: object) -> set[str]:
        return set(self.noise) & set(part.names) if isinstance(part, Function) else set()

    def _strand(self, noise: set[str]) -> "Step":
        def belongs(part: object) -> bool:
            own = self._noise_of(part)
            return bool(own & noise) or own == noise

        sources = {axis: self.sources[axis] for axis in self.target if belongs(self.sources[axis])}
        return Step(
            target={axis: self.target[axis] for axis in sources},
            sources=sources,
            beta=self.beta if belongs(self.beta) else None,
            ends=self.ends if belongs(self.ends) else None,
            noise=tuple(name for name in self.noise if name in noise),
        )

    def _braided(self, grid: Grid, points: Points, used: Tensor | None) -> Links:
        """Each link of each strand with each link of the others."""
        target, nowhere = grid.live(self.target), torch.zeros((), dtype=torch.int64)
        ones = (1,) * (len(points.shape) + 1)
        place, weight = nowhere.view(ones), torch.ones(ones, dtype=torch.float64)
        broken = torch.zeros(ones, dtype=torch.bool)
        for strand in self.strands:
            links, own = strand.links(grid, points, used), grid.live(strand.target)
            if strand.kept(grid) < strand.cost(grid):
                links = links.added_up(size(own))
            index = dict.fromkeys(target, nowhere) | unravelled(links.place, own)
            place = _paired(torch.add, place, ravelled(index, target) + 0 * links.place)
            share = (
                torch.ones((len(links.place), *ones[1:])).double()
                if links.weight is None
                else links.weight
            )
            # A NaN is kept out of the product, since an ending in another strand overrules it.
            broken = _paired(torch.logical_or, broken, share.isnan())
            weight = _paired(torch.mul, weight, share.nan_to_num(1.0))
        return Links(
            place,
            torch.where(broken & (weight != 0), torch.nan, weight) if broken.any() else weight,
        )

    def links(self, grid: Grid, points: Points, used: Tensor | None = None) -> Links:
        """The weight is NaN where a next state is, unless the process ends there."""
        if self.strands:
            return self._braided(grid, points, used)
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


def _paired(combine: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
    """Each entry on a's first axis with each on b's."""
    return combine(a[:, None], b[None]).flatten(0, 1)


def _times(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return b if a is None else a if b is None else a * b


def _stacked(parts: list[Tensor], outcomes: int, ndim: int) -> Tensor:
    parts = [x.reshape((1,) * (ndim - x.ndim) + x.shape) for x in parts]
    if len(parts) == 1 and len(parts[0]) == outcomes:
        return parts[0]
    return torch.cat([x.expand(outcomes, *x.shape[1:]) for x in torch.broadcast_tensors(*parts)])
