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
    """Where points lead, as a lottery over the entries of an array.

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
        """Return the most outcomes that a point's lottery has, or takes to be made."""
        if not self.parts:
            return grid.period.outcomes(self.noise) * math.prod(law.outcomes for law in self.laws)
        costs = [part.cost(grid) for part in self.parts]
        return max(*costs, math.prod(part.distinct(grid) for part in self.parts))

    def distinct(self, grid: Grid) -> int:
        """Return the number of outcomes, once those that lead to one place are added up."""
        return min(self.cost(grid), size(self.target)) if self.noise else self.cost(grid)

    @cached_property
    def parts(self) -> list["Move"]:
        """Its independent parts, if two of them have noise. The last has none.

        Two shops with 20 demands each then cost 2 × 20 outcomes, and not 20 × 20.
        """
        groups: list[set[str]] = []
        for part in (*self.laws, self.discount.beta, self.discount.ends):
            if noise := self._noise_of(part):
                linked = noise.union(*(group for group in groups if group & noise))
                groups = [group for group in groups if not group & noise] + [linked]
        return [self._part(group) for group in [*groups, set()]] if len(groups) > 1 else []

    def lottery(self, grid: Grid, points: Points, used: Tensor | None = None) -> Lottery:
        """Return the points' lottery. A NaN next state gives a NaN weight, unless it ends."""
        if self.parts:
            lotteries = (self._embedded(part, grid, points, used) for part in self.parts)
            return reduce(Lottery.times, lotteries)
        noisy, chance = grid.period.with_noise(points, self.noise, used)
        ndim = len(noisy.shape)
        lottery = Lottery(_NOWHERE[None]).lifted(ndim)
        for axis, length in grid.live(self.target).items():
            if isinstance(source := self.sources[axis], str):
                along_axis = Lottery(noisy.index[source][None])
            else:
                along_axis = source.lottery(noisy, used)
            lottery = lottery.times(along_axis.lifted(ndim), length)
        lottery = lottery.scaled(self.discount(noisy, used))
        if noisy is points:
            return lottery
        # The outcomes of the noise join the lottery's own, on one first axis.
        (place, weight), outcomes = lottery.scaled(chance), (len(lottery.place), len(chance))
        assert weight is not None
        return Lottery(*(x.expand(*outcomes, *x.shape[2:]).flatten(0, 1) for x in (place, weight)))

    def _noise_of(self, part: object) -> set[str]:
        return set(self.noise) & names_of(getattr(part, "function", part))

    def _part(self, noise: set[str]) -> "Move":
        """Return the move of all that takes this group of noises, or none if it is empty."""

        def belongs(part: object) -> bool:
            taken = self._noise_of(part)
            return bool(taken & noise) or taken == noise

        sources = {axis: self.sources[axis] for axis in self.target if belongs(self.sources[axis])}
        target = {axis: self.target[axis] for axis in sources}
        return Move(target, sources, self.discount.only(belongs), self.noises)

    def _embedded(self, part: "Move", grid: Grid, points: Points, used: Tensor | None) -> Lottery:
        """Return a part's lottery, over the places of the whole array."""
        axes, target = grid.live(part.target), grid.live(self.target)
        lottery = part.lottery(grid, points, used)
        if part.distinct(grid) < part.cost(grid):
            lottery = lottery.added_up(size(axes))
        index = dict.fromkeys(target, _NOWHERE) | unravelled(lottery.place, axes)
        return Lottery(ravelled(index, target) + 0 * lottery.place, lottery.weight)


def next_of(state: str) -> str:
    """Return the name of the axis of w that runs over this state's next value."""
    return f"next {state}"
