"""What may follow a choice under recursive preferences, where chances differ from weights.

Noise, chances that a function gives, and an ending are risks. A next state between grid points is
none: the value there is interpolated, and only then are the risks averaged.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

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
from faithful_sa.program.preferences.exponential import weighted_mean

BOTTOM = "bottom"  # the index, in points, of the first entry of an axis


class Risk(NamedTuple):
    """`chance` has the outcomes on a first axis, before those of the points."""

    preferences: Preferences
    beta: Tensor
    chance: Tensor

    def values(self, reward: Tensor, later: Tensor) -> Tensor:
        """q, from the value of each outcome, after any batch dimensions."""
        own, dim = self.preferences, -self.chance.ndim
        x = own.to_scale(later)
        x = x.squeeze(dim) if x.shape[dim] == 1 else weighted_mean(own.tilt, x, self.chance, dim)
        return own.aggregate(reward, self.beta, x)


class Prospect(NamedTuple):
    """Each outcome's value is read by `ahead`, whose points have the outcomes as a first axis."""

    risk: Risk
    ahead: Lottery
    noisy: Points  # with an axis for any noise, before it was merged into the outcomes
    broken: Tensor | None  # the points at which a user's function gave no valid number


def prospect(grid: Grid, move: Move, points: Points, used: Tensor | None) -> Prospect:
    """`move` leads from these points, which have their choices, to the nodes."""
    model, period, ndim = grid.model, grid.period, len(points.shape)
    assert not model.preferences.additive
    taken = names_of(model.growth, model.ends, *model.transitions.values())
    noisy, chance = period.with_noise(points, taken, used)
    at_bottom = noisy.plus({BOTTOM: torch.tensor(0)})
    rules = {axis for axis, law in move.sources.items() if isinstance(law, Rule)}

    def without(axes: Iterable[str]) -> Lottery:
        sources = move.sources | dict.fromkeys(axes, BOTTOM)
        part = replace(move, sources=sources, discount=Discount(), noises=())
        return part.lottery(grid, at_bottom, used).lifted(ndim + 1)

    risky, between = without(rules), without(move.sources.keys() - rules)
    # The axes are now: the neighbours on the grid, the next Markov states, the noise, the points.
    growth = None if model.growth is None else model.growth.valid(noisy, used)
    place, weight = between.scaled(growth).lifted(ndim + 2)
    place = place + risky.place
    chance = chance if risky.weight is None else weighted(chance, risky.weight)
    chance = chance.view((1,) * (ndim + 2 - chance.ndim) + chance.shape)
    outcomes = (len(risky.place), 1 if noisy is points else noisy.shape[0])

    def merged(x: Tensor, dim: int) -> Tensor:
        return x.expand(*x.shape[:dim], *outcomes, *x.shape[dim + 2 :]).flatten(dim, dim + 1)

    if model.ends is not None:  # each outcome comes twice, and is worth 0 the second time
        going = Discount(ends=model.ends).factor(noisy)
        chance = torch.cat([merged(weighted(chance, x), 0) for x in (going, 1 - going)])
        weight = merged(torch.ones_like(place).double() if weight is None else weight, 1)
        place = torch.cat([merged(place, 1)] * 2, 1)
        weight = torch.cat([weight, torch.zeros_like(weight)], 1)
    else:
        chance, place = merged(chance, 0), merged(place, 1)
        weight = None if weight is None else merged(weight, 1)
    beta = _beta(grid, points, used)
    total = beta + chance.sum(0) + (0 if weight is None else weighted(chance, weight).sum((0, 1)))
    broken = None
    if math.isnan(total.detach().sum().item()) or (weight is not None and weight.isnan().any()):
        broken, beta, chance = total.isnan(), beta.nan_to_num(0.5), chance.nan_to_num(0)
        weight = None if weight is None else weight.nan_to_num(1)
    return Prospect(Risk(model.preferences, beta, chance), Lottery(place, weight), noisy, broken)


def _beta(grid: Grid, points: Points, used: Tensor | None) -> Tensor:
    model = grid.model
    beta = model.beta.valid(points, used) if isinstance(model.beta, Function) else model.beta
    if model.horizon is not None and model.declared.terminal is None:  # the last v is the reward
        return beta * (points.index["t"] < model.horizon - 1)
    return beta
