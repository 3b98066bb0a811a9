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
from faithful_sa.program.model.points import Points
from faithful_sa.program.model.quantiles import seed_from
from faithful_sa.program.model.random_streams import Draws
from faithful_sa.program.numerics import at_quantile

_SNAP = 1e-9  # of a grid's step: a next state this close to a point is on it, but for rounding
# For a grid that was made in float32: the same as a share of its values, and the most of a step.
_FLOAT32_ROUNDING, _WIDEST_SNAP = 2.5e-7, 1e-4
_FARTHEST = 1e6  # steps by which a grid is extended, which keeps an infinite state finite
_MOST_FORMED = 4096  # values of a chain up to which its matrix is formed, to be drawn from


class LawOfMotion(ABC):
    """How one state moves from a period to the next."""

    @abstractmethod
    def draw(self, points: Points, draws: Draws) -> Points:
        """Return the state's next value at each point."""


@dataclass(frozen=True, eq=False)
class Chain(LawOfMotion):
    """A Markov matrix. It is applied to whole arrays at once, so it needs no lottery."""

    state: str
    P: Kernel

    def draw(self, points: Points, draws: Draws) -> Points:
        if not draws[self.state].is_floating_point():  # the position was drawn already
            return Points(points.model, {self.state: draws[self.state]})
        rows, u = torch.broadcast_tensors(points.index[self.state], draws[self.state])
        if self._stored is None:
            position = self.P.sample(rows, generator(seed_from(u)))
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
    """A function that gives the next value.

    Attributes:
        grid: the state's grid. A value between two of its points is a lottery over them. If it is
            None, the state goes exactly where the function says.
        extended: whether the line through a grid's last two points goes on beyond them.
        exact: if false, a value counts as on a grid that was made in float32 if it is that close.
    """

    state: str
    function: Function
    grid: Tensor | None
    extended: bool = False
    exact: bool = True

    outcomes = 2  # of its lottery, at most

    def aim(self, points: Points) -> Tensor:
        """Return what the function gives, with an entry for each point of its arguments."""
        shape = points.only(self.function.names).shape
        return self.function(points).expand(shape + self.function.shape)

    def lottery(self, points: Points, used: Tensor | None = None) -> Lottery:
        """Return the lottery over the grid at each point. Its weights are NaN where the rule is."""
        assert self.grid is not None
        x = (
            self.function.valid(points)
            if self.function.result.labels
            else self.function(points, used)
        )
        if (positions := self._known_positions(points, x)) is not None:
            return Lottery(positions[None])
        invalid = x.isnan()
        any_invalid = bool(invalid.any())
        x = x.masked_fill(invalid, 0) if any_invalid else x
        low, share = locate(self.grid, x, self.extended, self._snap)
        if share is None:
            lottery = Lottery(low[None])
        else:
            lottery = Lottery(torch.stack([low, low + 1]), torch.stack([1 - share, share]))
        if any_invalid:
            return lottery.scaled(torch.where(invalid, math.nan, 1.0).double())
        return lottery

    def draw(self, points: Points, draws: Draws) -> Points:
        x = self.aim(points)
        if self.grid is None:
            return Points(points.model, {}, {self.state: x})
        low, share = locate(self.grid, x.nan_to_num(), snap=self._snap)
        position = low if share is None else low + (draws[self.state] < share)
        values = {}
        if x.isnan().any():  # no position stands for NaN, so the values must carry it
            values[self.state] = x.where(x.isnan(), self.grid[position])
        return Points(points.model, {self.state: position}, values)

    def _known_positions(self, points: Points, x: Tensor) -> Tensor | None:
        """Return x's positions if it is just a variable, such as a choice, with the same grid."""
        assert self.grid is not None
        for name in self.function.names:
            is_listed = name in points.model.values and name not in points.values
            if is_listed and x is points[name] and points.model.values[name].equal(self.grid):
                return points.index[name]
        return None

    @cached_property
    def _snap(self) -> float:
        """The share of a step within which a value counts as a point of the grid."""
        grid = self.grid
        if self.exact or grid is None or len(grid) == 1 or not grid.float().double().equal(grid):
            return _SNAP
        return min(_FLOAT32_ROUNDING * (grid.abs().max() / grid.diff().min()).item(), _WIDEST_SNAP)


@dataclass(frozen=True, eq=False)
class Chances(LawOfMotion):
    """A function that gives the chances of a Markov state's next values."""

    state: str
    function: Function

    @property
    def outcomes(self) -> int:
        return self.function.shape[0]

    def lottery(self, points: Points, used: Tensor | None = None) -> Lottery:
        """Return the chance of each of the state's values, at each point."""
        weight = self.function.valid(points, used).movedim(-1, 0)
        return Lottery(torch.arange(self.outcomes), weight).lifted(weight.ndim - 1)

    def draw(self, points: Points, draws: Draws) -> Points:
        position = at_quantile(self.function.valid(points), draws[self.state])
        return Points(points.model, {self.state: position})


Moving = Rule | Chances  # the laws that have a lottery at each point


def locate(
    grid: Tensor, x: Tensor, extended: bool = False, snap: float = _SNAP
) -> tuple[Tensor, Tensor | None]:
    """Return the position of the grid point below each x, and the share of the one above.

    If all of x is on the grid, return its own positions and None. Beyond an end of the grid, x
    counts as that end, unless the grid is `extended`.
    """
    if len(grid) == 1:
        return torch.zeros_like(x, dtype=torch.int64), None
    low = torch.searchsorted(grid.detach()[1:-1], x.detach().contiguous(), right=True)
    share = (x - grid.take(low)) / grid.diff().take(low)
    share = share.clamp(-_FARTHEST, _FARTHEST) if extended else share.clamp(0, 1)
    # A share near 0 or 1 is moved there by a constant, so that it keeps its gradient.
    rounding = (share.round().clamp(0, 1) - share).detach()
    on_grid = rounding.abs() < snap
    if not share.requires_grad and on_grid.all():
        return low + (share > 0.5), None
    return low, share + rounding * on_grid
