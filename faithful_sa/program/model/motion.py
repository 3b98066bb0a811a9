"""The law of motion of one state: the values that may come next, and their chances."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.markov.kernel import Kernel
from faithful_sa.markov.stored import DenseKernel, StoredKernel
from faithful_sa.program.model.functions import Function
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.luck import Luck
from faithful_sa.program.model.points import Points
from faithful_sa.program.numerics import at_quantile

_SNAP = 1e-9  # of a grid's spacing: a next state this close to a point is on it, but for rounding
_FAR = 1e6  # steps to which a grid is extended
_MOST_FORMED = 4096  # values of a chain up to which its matrix is formed, to be drawn from


class LawOfMotion(ABC):
    @abstractmethod
    def draw(self, points: Points, luck: Luck) -> Points:
        """The next value at each point."""


@dataclass(frozen=True, eq=False)
class Chain(LawOfMotion):
    """A Markov matrix. It is applied to whole arrays at once, so it needs no lottery."""

    state: str
    P: Kernel

    def draw(self, points: Points, luck: Luck) -> Points:
        if not luck[self.state].is_floating_point():  # the position was drawn already
            return Points(points.model, {self.state: luck[self.state]})
        rows, u = torch.broadcast_tensors(points.index[self.state], luck[self.state])
        if self._stored is None:
            position = self.P.sample(rows, generator(int(u.reshape(-1)[0] * 2**53)))
        else:
            position = self._stored.quantile(rows, u)
        return Points(points.model, {self.state: position})

    @property
    def draws_by_row(self) -> bool:
        """Whether each row's draw follows from its own uniform number, whatever the batch."""
        return self._stored is not None

    @cached_property
    def _stored(self) -> StoredKernel | None:
        if isinstance(self.P, StoredKernel):
            return self.P
        return DenseKernel(self.P.to_dense().detach()) if self.P.shape[0] <= _MOST_FORMED else None


@dataclass(frozen=True, eq=False)
class Rule(LawOfMotion):
    """A function that gives the next value. One between points of a `grid` is shared by them."""

    state: str
    function: Function
    grid: Tensor | None
    extended: bool = False  # whether the line through the last two points goes on beyond them
    exact: bool = True  # if not, a grid that was made in float32 is met only that closely

    outcomes = 2

    def aim(self, points: Points) -> Tensor:
        """What the function gives, with an entry for each point of its arguments."""
        shape = points.only(self.function.names).shape
        return self.function(points).expand(shape + self.function.shape)

    def lottery(self, points: Points, used: Tensor | None = None) -> Lottery:
        assert self.grid is not None
        x = self.function(points, used)
        if self.function.result.labels:
            x = self.function.valid(points)
        for name in self.function.names:  # as where a choice runs over the state's own grid
            listed = name in points.model.values and x is points[name] and name not in points.values
            if listed and points.model.values[name].equal(self.grid):
                return Lottery(points.index[name][None])
        lost = x.isnan()
        broken = bool(lost.any())
        low, share = locate(
            self.grid, x.masked_fill(lost, 0) if broken else x, self.extended, self._snap
        )
        if share is not None:
            lottery = Lottery(torch.stack([low, low + 1]), torch.stack([1 - share, share]))
        else:
            lottery = Lottery(low[None])
        return lottery.scaled(torch.where(lost, math.nan, 1.0).double() if broken else None)

    def draw(self, points: Points, luck: Luck) -> Points:
        x = self.aim(points)
        if self.grid is None:
            return Points(points.model, {}, {self.state: x})
        low, share = locate(self.grid, x.nan_to_num(), snap=self._snap)
        position = low if share is None else low + (luck[self.state] < share)
        lost = {self.state: x.where(x.isnan(), self.grid[position])} if x.isnan().any() else {}
        return Points(points.model, {self.state: position}, lost)

    @cached_property
    def _snap(self) -> float:
        grid = self.grid
        if self.exact or grid is None or len(grid) == 1 or not grid.float().double().equal(grid):
            return _SNAP
        return min(2.5e-7 * (grid.abs().max() / grid.diff().min()).item(), 1e-4)


@dataclass(frozen=True, eq=False)
class Chances(LawOfMotion):
    """A function that gives the chances of a Markov state's next values."""

    state: str
    function: Function

    @property
    def outcomes(self) -> int:
        return self.function.shape[0]

    def lottery(self, points: Points, used: Tensor | None = None) -> Lottery:
        weight = self.function.valid(points, used).movedim(-1, 0)
        return Lottery(torch.arange(self.outcomes), weight).lifted(weight.ndim - 1)

    def draw(self, points: Points, luck: Luck) -> Points:
        position = at_quantile(self.function.valid(points), luck[self.state])
        return Points(points.model, {self.state: position})


Moving = Rule | Chances  # the laws that have a lottery at each point


def locate(
    grid: Tensor, x: Tensor, extended: bool = False, snap: float = _SNAP
) -> tuple[Tensor, Tensor | None]:
    """The grid point below x, and the share of the one above: None if all of x is on the grid.

    Beyond an end of the grid, x counts as that end, unless the grid is `extended`.
    """
    if len(grid) == 1:
        return torch.zeros_like(x, dtype=torch.int64), None
    low = torch.searchsorted(grid.detach()[1:-1], x.detach().contiguous(), right=True)
    share = (x - grid.take(low)) / grid.diff().take(low)
    share = share.clamp(-_FAR, _FAR) if extended else share.clamp(0, 1)
    rounding = (share.round().clamp(0, 1) - share).detach()
    on_grid = rounding.abs() < snap
    if not share.requires_grad and on_grid.all():
        return low + (share > 0.5), None
    return low, share + rounding * on_grid
