"""A move from some points to the entries of an array: all of a period's, or a part of it."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.motion import Moving
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import Axes, Points, ravelled, size, unravelled

_NOWHERE = torch.zeros((), dtype=torch.int64)


@dataclass(frozen=True, eq=False)
class Move:
    """
    Attributes:
        target: the axes of the array.
        sources: for each, the law of motion that leads to it, or the axis whose index it keeps.
        discount: the factors of it that belong to this move.
        noises: the names of all the model's noises.
    """

    target: Axes
    sources: dict[str, Moving | str]
    discount: Discount
    noises: tuple[str, ...]

    @cached_property
    def laws(self) -> list[Moving]:
        return [law for law in self.sources.values() if not isinstance(law, str)]

    @cached_property
    def taken(self) -> set[str]:
        """The variables that its functions take."""
        return names_of(*(law.function for law in self.laws)) | self.discount.names

    @property
    def names(self) -> set[str]:
        """All that it depends on."""
        return self.taken | {axis for axis in self.sources.values() if isinstance(axis, str)}

    @cached_property
    def noise(self) -> list[str]:
        return [name for name in self.noises if name in self.taken]

    def cost(self, grid: Grid) -> int:
        """The most outcomes that a point's lottery can have, or that it takes to make them."""
        if not self.parts:
            return grid.period.outcomes(self.noise) * math.prod(law.outcomes for law in self.laws)
        costs = [part.cost(grid) for part in self.parts]
        return max(*costs, math.prod(part.kept(grid) for part in self.parts))

    def kept(self, grid: Grid) -> int:
        """The outcomes, once those that lead to one place are added up."""
        return min(self.cost(grid), size(self.target)) if self.noise else self.cost(grid)

    @cached_property
    def parts(self) -> list["Move"]:
        """Its independent parts, if two of them have noise. The last has none.

        Two shops with 20 demands each then cost 2 × 20 outcomes, and not 20 × 20.
        """
        groups: list[set[str]] = []
        for part in (*self.laws, self.discount.beta, self.discount.ends):
            if own := self._noise_of(part):
                linked = own.union(*(group for group in groups if group & own))
                groups = [group for group in groups if not group & own] + [linked]
        return [self._part(group) for group in [*groups, set()]] if len(groups) > 1 else []

    def lottery(self, grid: Grid, points: Points, used: Tensor | None = None) -> Lottery:
        """The weight is NaN where a next state is, unless the process ends there."""
        if self.parts:
            lotteries = (self._of(part, grid, points, used) for part in self.parts)
            return reduce(Lottery.times, lotteries)
        noisy, chance = grid.period.with_noise(points, self.noise, used)
        lottery = Lottery(_NOWHERE[None]).lifted(ndim := len(noisy.shape))
        for axis, length in grid.live(self.target).items():
            if isinstance(source := self.sources[axis], str):
                own = Lottery(noisy.index[source][None])
            else:
                own = source.lottery(noisy, used)
            lottery = lottery.times(own.lifted(ndim), length)
        lottery = lottery.scaled(self.discount(noisy, used))
        if noisy is points:
            return lottery
        (place, weight), outcomes = lottery.scaled(chance), (len(lottery.place), len(chance))
        assert weight is not None
        return Lottery(*(x.expand(*outcomes, *x.shape[2:]).flatten(0, 1) for x in (place, weight)))

    def _noise_of(self, part: object) -> set[str]:
        return set(self.noise) & names_of(getattr(part, "function", part))

    def _part(self, noise: set[str]) -> "Move":
        def belongs(part: object) -> bool:
            own = self._noise_of(part)
            return bool(own & noise) or own == noise

        sources = {axis: self.sources[axis] for axis in self.target if belongs(self.sources[axis])}
        target = {axis: self.target[axis] for axis in sources}
        return Move(target, sources, self.discount.only(belongs), self.noises)

    def _of(self, part: "Move", grid: Grid, points: Points, used: Tensor | None) -> Lottery:
        """A part's lottery, over the places of the whole array."""
        own, target = grid.live(part.target), grid.live(self.target)
        lottery = part.lottery(grid, points, used)
        if part.kept(grid) < part.cost(grid):
            lottery = lottery.added_up(size(own))
        index = dict.fromkeys(target, _NOWHERE) | unravelled(lottery.place, own)
        return Lottery(ravelled(index, target) + 0 * lottery.place, lottery.weight)


def next_of(state: str) -> str:
    """The name of the axis of w that runs over this state's next value."""
    return f"next {state}"
