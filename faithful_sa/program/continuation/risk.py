"""How a choice's reward and the values of its outcomes make its action value.

Under additive preferences, the discount, the chances and the interpolation weights are multiplied
into one lottery, and the reward is added to its mean. Under other preferences they stay apart.
Noise, chances that a function gives, and an ending are risks. A next state between grid points is
not: the value there is interpolated first, and only then are the risks averaged.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.grid.move import Move
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.motion import Rule
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import Points
from faithful_sa.program.numerics import weighted
from faithful_sa.program.preferences import Preferences
from faithful_sa.solvers.derivatives.products import pull

BOTTOM = "bottom"  # in points, an index that is always 0: a move takes it to leave an axis alone
_ANY_BETA = 0.5  # stands in for a β that is NaN, at a point that is marked as invalid anyway


class Aggregator(Protocol):
    """Combines a reward with what a `Reading` of w gives."""

    @property
    def is_linear(self) -> bool:
        """Whether q is the reward plus the reading."""

    def values(self, reward: Tensor, later: Tensor) -> Tensor:
        """Return q in new memory. `later` may have batch dimensions."""

    def marginals(self, reward: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slopes of q in the reward and in `later`."""


@dataclass(frozen=True)
class Sum:
    """The aggregator of additive preferences, whose reading is already a discounted mean."""

    is_linear = True

    def values(self, reward: Tensor, later: Tensor) -> Tensor:
        return reward + later

    def marginals(self, reward: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ones_like(reward), torch.ones_like(later)


@dataclass(frozen=True, eq=False)
class Risk:
    """The aggregator of any other preferences, whose reading has a value for each outcome.

    Attributes:
        chance: that of each outcome, on an axis before those of the points.
    """

    preferences: Preferences
    beta: Tensor
    chance: Tensor

    is_linear = False

    def values(self, reward: Tensor, later: Tensor) -> Tensor:
        preferences, dim = self.preferences, -self.chance.ndim
        x = preferences.to_scale(later)
        x = x.squeeze(dim) if x.shape[dim] == 1 else preferences.mean(x, self.chance, dim)
        if math.isfinite(reward.detach().sum().item()):
            return preferences.aggregate(reward, self.beta, x)
        # A reward of NaN or −∞ passes through, and stays out of the other points' gradients.
        finite = reward.isfinite()
        q = preferences.aggregate(reward.where(finite, preferences.neutral), self.beta, x)
        return q.where(finite, reward.detach())

    @torch.enable_grad()
    def marginals(self, reward: Tensor, later: Tensor) -> tuple[Tensor, Tensor]:
        reward = reward.detach().clone().requires_grad_()
        later = later.detach().expand(len(later), *reward.shape).clone().requires_grad_()
        total = self.values(reward, later).sum()
        return pull(total, reward), pull(total, later)


class Prospect(NamedTuple):
    """What may follow some choices, under preferences that are not additive.

    Attributes:
        lottery: reads the value of each outcome. Its points have the outcomes as a first axis.
        noisy: the points with an axis for any noise, before that was merged into the outcomes.
        invalid: the points at which a user's function gave no valid number, or None.
    """

    risk: Risk
    lottery: Lottery
    noisy: Points
    invalid: Tensor | None

    def checked(self, reward: Tensor, feasible: Tensor | None) -> Tensor:
        """Return the reward: harmless where it is infeasible, and NaN where anything is invalid."""
        preferences = self.risk.preferences
        if self.invalid is not None:
            reward = reward.where(~self.invalid | (reward == -math.inf), math.nan)
        if feasible is not None:
            reward = reward.where(feasible, preferences.neutral)
        if preferences.values.holds(torch.stack(reward.detach().aminmax())).all():
            return reward
        return reward.where(preferences.values.holds(reward), math.nan)


def prospect(grid: Grid, move: Move, points: Points, used: Tensor | None) -> Prospect:
    """Return the outcomes of `move`, which leads from points with their choices to the nodes."""
    model = grid.model
    taken = names_of(model.growth, model.ends, *model.transitions.values())
    noisy, chance = grid.period.with_noise(points, taken, used)
    markov, neighbours = _lotteries(grid, move, noisy, len(points.shape) + 1, used)

    # The axes are now: the neighbours on the grid, the next Markov states, the noise, the points.
    ndim = len(points.shape) + 2
    growth = None if model.growth is None else model.growth.valid(noisy, used)
    place, weight = neighbours.scaled(growth).lifted(ndim)
    place = place + markov.place
    chance = chance if markov.weight is None else weighted(chance, markov.weight)
    chance = chance.view((1,) * (ndim - chance.ndim) + chance.shape)
    outcomes = (len(markov.place), 1 if noisy is points else noisy.shape[0])

    def merged(x: Tensor, dim: int) -> Tensor:
        """Make one axis of the next Markov states and the noise, which begin at `dim`."""
        return x.expand(*x.shape[:dim], *outcomes, *x.shape[dim + 2 :]).flatten(dim, dim + 1)

    if model.ends is None:
        chance, place = merged(chance, 0), merged(place, 1)
        weight = None if weight is None else merged(weight, 1)
    else:  # each outcome comes twice, and the second time the process ends with a value of 0
        survival = Discount(ends=model.ends).factor(noisy)
        chance = torch.cat([merged(weighted(chance, x), 0) for x in (survival, 1 - survival)])
        weight = merged(torch.ones_like(place).double() if weight is None else weight, 1)
        place = torch.cat([merged(place, 1)] * 2, 1)
        weight = torch.cat([weight, torch.zeros_like(weight)], 1)
    return _without_nan(model.preferences, _beta(grid, points, used), chance, place, weight, noisy)


def _lotteries(
    grid: Grid, move: Move, noisy: Points, ndim: int, used: Tensor | None
) -> tuple[Lottery, Lottery]:
    """Split a move into its risky part, and its interpolation between neighbours on the grid."""
    at_bottom = noisy.plus({BOTTOM: torch.tensor(0)})
    interpolated = {axis for axis, law in move.sources.items() if isinstance(law, Rule)}

    def without(axes: Iterable[str]) -> Lottery:
        sources = move.sources | dict.fromkeys(axes, BOTTOM)
        part = replace(move, sources=sources, discount=Discount(), noises=())
        return part.lottery(grid, at_bottom, used).lifted(ndim)

    return without(interpolated), without(move.sources.keys() - interpolated)


def _without_nan(
    preferences: Preferences,
    beta: Tensor,
    chance: Tensor,
    place: Tensor,
    weight: Tensor | None,
    noisy: Points,
) -> Prospect:
    """Put harmless numbers in place of any NaN, and mark the points where that mattered."""
    total = beta + chance.sum(0)
    if weight is not None:
        total = total + weighted(chance, weight).sum((0, 1))
    invalid = None
    if math.isnan(total.detach().sum().item()) or (weight is not None and weight.isnan().any()):
        invalid, beta, chance = total.isnan(), beta.nan_to_num(_ANY_BETA), chance.nan_to_num(0)
        weight = None if weight is None else weight.nan_to_num(1)
    return Prospect(Risk(preferences, beta, chance), Lottery(place, weight), noisy, invalid)


def _beta(grid: Grid, points: Points, used: Tensor | None) -> Tensor:
    model = grid.model
    beta = model.beta.valid(points, used) if isinstance(model.beta, Function) else model.beta
    if model.horizon is not None and model.declared.terminal is None:  # the last v is the reward
        return beta * (points.index["t"] < model.horizon - 1)
    return beta
