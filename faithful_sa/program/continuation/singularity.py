"""Finds the ends of a grid at which the value is −∞, or at which its slope is infinite.

The natural borrowing limit is the usual case. No spline can hold an infinite number, so the knot at
such an end is moved a little inward. The test looks at the reward at three distances from the end.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.program.choice_set import ChoiceSet
from faithful_sa.program.continuation.cells import USUAL_DECAY, Pole
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.grid.intervals import Intervals
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.points import Points, size

# Distances from an end, as shares of a length. Each is `_SPACING` times the next.
DISTANCES = torch.tensor([1e-9, 1e-6, 1e-3], dtype=torch.float64)
INWARD = 0.02  # the share of its step by which an end moves, if w cannot follow the fall

_SPACING = 1e-3
_UNBOUNDED_POWER = 0.05  # a function like a lower power of the distance is taken to fall to −∞
_STEEP_POWER = 0.75  # one like a lower power, such as √c, has a slope that no spline can follow
_LOWEST_POWER = -30  # lower ones would overflow
_ROUNDING = 1e-9  # a smaller relative difference between values shows nothing
_LEAST_INWARD = 1e-6  # the share of its step by which an end moves, if w can follow the fall
_CLEAR_OF_ROUNDING = 1e-5  # of an end's size, so that rounding does not show in the distance to it
_BELOW_THE_TOP = 2e-3 * torch.arange(3.0, -1, -1).double()  # shares of a grid's length
_FASTEST_DECAY = 30  # stands in for an exponential fall
_SLOW_GROWTH = 1.1  # a state that leaves an end by less than this factor a period stays near it


def diverges(near: Tensor, power: float = _UNBOUNDED_POWER) -> Tensor:
    """Return whether values at the three `DISTANCES` from an end are on their way to −∞.

    With a higher `power`, return whether they fall more steeply than that power of the distance.
    """
    last, before = near[1] - near[0], near[2] - near[1]
    return (last > _SPACING**power * before) & (last > _ROUNDING * near[1].abs()) & (before > 0)


def _power_of(near: Tensor) -> float:
    """Return the lowest power of the distance by which such values fall, or 0 for a logarithm."""
    last, before = near.diff(dim=0)
    powers = (last / before).log() / (DISTANCES[0] / DISTANCES[1]).log()
    return round(powers.min().clamp(min=_LOWEST_POWER).item(), 2)


class Singularities(NamedTuple):
    """
    Attributes:
        shifts: for each sloped state, how far each point of its grid moves. Only ends do.
        ruined: shaped like v, and true where the value is −∞ at such an end.
        pole: the end and the power by which the value falls there, if w can follow that. It can if
            one state is sloped and the preferences are additive.
        decay: the power by which w's slope falls above the grid, as in `Line`.
    """

    shifts: dict[str, Tensor]
    ruined: Tensor
    pole: Pole | None
    decay: float = USUAL_DECAY


@torch.no_grad()
def singularities(grid: Grid, choices: ChoiceSet, intervals: Intervals) -> Singularities:
    """Look at both ends of each state that a continuous choice moves."""
    model, shifts, pole = grid.model, {}, None
    ruined = torch.zeros(tuple(grid.axes.values()), dtype=torch.bool)
    can_follow = len(model.sloped) == 1 and model.preferences.additive
    tester = _EndTester(grid.with_draws(1, 0), choices, intervals, can_follow)
    for name in model.sloped:
        values = model.values[name].detach()
        shifts[name] = shift = torch.zeros_like(values)
        for end, step in ((0, values[1] - values[0]), (-1, values[-2] - values[-1])):
            is_ruined, falling = tester.tested(name, values[end], step)
            at_end = ruined.select(list(grid.axes).index(name), end)
            at_end.logical_or_(is_ruined.view(at_end.shape))
            if not falling.numel():
                continue
            shift[end] = INWARD * step
            if can_follow:
                pole = pole or Pole(model.values[name][end], _power_of(falling))
                share = (_CLEAR_OF_ROUNDING * values[end] / step).abs()
                shift[end] = share.clamp(_LEAST_INWARD, INWARD) * step
    decay = tester.decay(model.sloped[0]) if can_follow else USUAL_DECAY
    return Singularities(shifts, ruined, pole, decay)


class _EndTester:
    def __init__(
        self, grid: Grid, choices: ChoiceSet, intervals: Intervals, can_follow: bool
    ) -> None:
        self._grid, self._choices, self._intervals = grid, choices, intervals
        self._power = _STEEP_POWER if can_follow else _UNBOUNDED_POWER

    def tested(self, name: str, end: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """Return which cells are ruined at this end, and the values that fall steeply there.

        The latter have a row for each of the `DISTANCES`, and a column for each cell that falls.
        """
        grid, model = self._grid, self._grid.model
        axes = grid.cells | {name: 1}
        rows = grid.rows(torch.arange(size(axes)), axes)
        near = {name: (end + step * DISTANCES)[:, None]}
        with_choices = self._choices.repeated(rows).plus({}, near)
        rewards = self._best_rewards(with_choices)
        ruined = diverges(rewards)
        steep = diverges(rewards, self._power) & ~ruined
        if steep.any():
            steep &= self._is_tame(with_choices, name, end)
        falling = rewards[:, ruined | steep]
        if isinstance(model.terminal, Function):
            after_last = rows.plus({}, near).plus({"t": torch.tensor(model.horizon)})
            terminal = model.preferences.to_scale(model.terminal(after_last))
            terminal = terminal.expand(after_last.shape)
            falling = torch.cat([falling, terminal[:, diverges(terminal, self._power)]], 1)
        return ruined, falling

    def decay(self, name: str) -> float:
        """Return the power p by which the marginal reward falls at the top of a grid, if above 2.

        Under a constant relative risk aversion, p is that aversion, and r′r‴/r″² is 1 + 1/p.
        """
        values, axes = self._grid.model.values[name].detach(), self._grid.cells | {name: 1}
        rows = self._choices.repeated(self._grid.rows(torch.arange(size(axes)), axes))
        near_top = values[-1] - (values[-1] - values[0]) * _BELOW_THE_TOP
        first = self._best_rewards(rows.plus({}, {name: near_top[:, None]})).diff(dim=0)
        second = first.diff(dim=0)
        inverse = (first[1] * (second[1] - second[0]) / second.mean(0) ** 2).nanmedian().item() - 1
        if not -1 / _FASTEST_DECAY < inverse < 1 / USUAL_DECAY:
            return USUAL_DECAY
        return round(1 / max(inverse, 1 / _FASTEST_DECAY), 1)

    def _best_rewards(self, with_choices: Points) -> Tensor:
        """Return the best listed choice's reward, with each interval at its middle."""
        model, period = self._grid.model, self._grid.period
        chosen, empty = self._intervals.choosing(with_choices, self._intervals.middle)
        reward = model.preferences.to_scale(period.reward(chosen)).expand(chosen.shape)
        reward = reward.nan_to_num(-math.inf, -math.inf, -math.inf)
        if empty is not None:
            reward = reward.masked_fill(empty, -math.inf)
        if names_of(model.feasible).isdisjoint(model.intervals):
            feasible = period.feasible(chosen)
            reward = reward if feasible is None else reward.where(feasible, -math.inf)
        return reward.reshape(len(with_choices), -1, self._choices.count).amax(2)

    def _is_tame(self, with_choices: Points, name: str, end: Tensor) -> Tensor:
        """Return whether v falls only as steeply as the reward.

        It falls more steeply if some choice makes the distance from the end grow fast, or makes the
        next state itself a steep function of this one.
        """
        period, tame = self._grid.period, torch.tensor(True)
        for corner in (0.0, 1.0):
            cube = torch.full_like(self._intervals.middle, corner)
            chosen, _ = self._intervals.choosing(with_choices, cube)
            following = period.mean(period.rules[name].function, chosen).expand(with_choices.shape)
            growth = (following - end) / (with_choices[name] - end)
            is_steep = diverges(following, _STEEP_POWER) | diverges(-following, _STEEP_POWER)
            leaves = (growth[0] > growth[1] / _SPACING / 2) & ~is_steep  # for a place of its own
            tame = tame & ((growth[-1] < _SLOW_GROWTH) | leaves)
        return tame.reshape(-1, self._choices.count).all(1)
