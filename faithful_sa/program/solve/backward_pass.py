"""One pass back over the ages of a life, by the first-order conditions and without any check.

An age of a small model takes less time to compute than to call, and needs about three of Newton's
steps. So the ages overlap. Each call takes the first step at one age, the second at the age after
it, and so on, up to the oldest age that has not yet settled. Each step reads the w that the last
call left, whose error is about the square of that step's own.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise, takewhile

import torch
from torch import Tensor

from faithful_sa.core.progress import working
from faithful_sa.program.continuation.spline import ACCURACY, REPLICA, Spline
from faithful_sa.program.expectation.slopes import SummedWithSlopes
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.conditions.choices import Choices, Reader
from faithful_sa.program.maximise.conditions.maximiser import (
    ConditionsMaximum,
    FirstOrderConditions,
)
from faithful_sa.program.maximise.conditions.problem import Effort
from faithful_sa.program.model.points import Points, joined, size

_MOST_TOGETHER = 6  # ages in one call. An age that has not settled by then is solved alone
_ONE_STEP = Effort(tolerance=0.05)  # a longer step is followed up at once, lest it make w ripple
_SETTLED = 10 * ACCURACY  # the error in an age's values, as a share of their sizes
_BREAK = 2  # a change from age to age that grows by this factor, as at retirement, does not go on
_FEW_OUTCOMES = 2**14  # of one age's choices. With more, a call costs little beside its work
_NEEDS_THE_SEARCH = "the search is needed"


class Age:
    """One age, with the latest of its solution.

    Attributes:
        w: the flat w that its choices read.
        cube: those choices, as in `ConditionsMaximum`.
        values: the layers of V that they give, or ∞ before the first step.
    """

    w: Tensor
    cube: Tensor
    values = torch.tensor(math.inf)

    def __init__(self, spline: Spline) -> None:
        self.spline, self.expectation = spline, SummedWithSlopes(spline)

    @cached_property
    def states(self) -> Points:
        """Its cells. A state with one value carries that, so that any age's spline can read it."""
        grid = self.spline.grid
        rows = self.spline.on_knots(grid.rows(torch.arange(size(grid.cells)), grid.cells))
        single = [name for name, length in grid.nodes.items() if length == 1]
        return rows.plus({n: rows.index[n] for n in single}, {n: rows[n] for n in single})

    def take(self, cube: Tensor, v: Tensor) -> None:
        """Keep these choices, with the layers of v. If those add up, they have their chances."""
        self.cube = cube
        if self.spline.preferences.additive:
            self.values = v.view(len(v), size(self.spline.grid.nodes), -1).sum(-1)
        else:
            self.values = self.expectation.over_shocks(v)

    def solve(self) -> None:
        """Solve for the choices in full."""
        method = FirstOrderConditions(self.spline)
        maximum = smooth(method.from_start(self.w, self.cube, thorough=False))
        self.cube, self.values = maximum.cube, self.expectation.of(maximum)


@torch.no_grad()
def backward_pass(splines: Sequence[Spline], terminal: Tensor) -> list[Age]:
    """Return all ages in order, solved. Raise `NotApplicable` if some choices need the search.

    Args:
        splines: that of each age. They may differ only in their period, or in the one value that a
            state has.
        terminal: the layers of V after the last age.
    """
    ages, spline = [Age(spline) for spline in splines], splines[0]
    rows = size(spline.grid.cells) * spline.choices.count
    most = _MOST_TOGETHER if rows * spline.cost <= _FEW_OUTCOMES else 0
    ages[-1].w = ages[-1].expectation.over_chains(terminal)
    begun = done = len(ages)  # the first age that has choices, and the first that is solved
    while done:
        working(f"t = {done - 1}", 1 - done / len(ages))
        if begun:
            begun -= 1
            ages[begun].cube = _first_guess(ages[begun + 1 :], spline, rows)
        if done - begun > most:
            done -= 1
            ages[done].solve()
            _pass_back(ages, done, done + 1)
        if begun < done:
            changes = _step_together(ages[begun:done])
            _pass_back(ages, begun, done)
            done -= _count_settled(changes)
    return ages


def _pass_back(ages: list[Age], first: int, end: int) -> None:
    """Turn the values of the ages in this range into the w of the age before each."""
    for age, next_age in pairwise(ages[max(first - 1, 0) : end]):
        age.w = age.expectation.over_chains(next_age.values)


def _count_settled(changes: list[float]) -> int:
    """Return how many of the oldest ages are solved, from the last changes in their values.

    A Newton step leaves about the square of its own change, and knows nothing of the next age's.
    """
    errors = [own * own + later for own, later in zip(changes, [*changes[1:], 0], strict=True)]
    return len(list(takewhile(lambda error: error <= _SETTLED, reversed(errors))))


def smooth(maximum: ConditionsMaximum) -> ConditionsMaximum:
    """Return the maximum, unless the search had to make some of its choices."""
    if maximum.exceptions()[0]:
        raise NotApplicable(_NEEDS_THE_SEARCH)
    return maximum


def _step_together(ages: list[Age]) -> list[float]:
    """Improve the choices of these ages in one batch. Return the change in the values of each."""
    spline, count = ages[0].spline, len(ages)
    states = joined([age.states for age in ages])
    states = states.plus({REPLICA: torch.arange(count).repeat_interleave(len(states) // count)})
    w = torch.cat([age.w.view(spline.layers, -1) for age in ages], 1)
    choices = Choices(spline, states, spline.choices.repeated(states), Reader.of(spline, w))
    choices.find(torch.cat([age.cube for age in ages], 1), _ONE_STEP)
    if choices.searched is not None:
        raise NotApplicable(_NEEDS_THE_SEARCH)
    earlier = [age.values for age in ages]
    layers = choices.layers(times_chance=spline.preferences.additive)
    for age, cube, v in zip(
        ages, choices.cube.chunk(count, 1), layers.chunk(count, 1), strict=True
    ):
        age.take(cube, v)
    sizes = spline.sizes(ages[-1].values.abs(), measured=False)
    changes = (age.values - values for age, values in zip(ages, earlier, strict=True))
    return [(change / sizes).abs().max().item() for change in changes]


def _first_guess(later: list[Age], spline: Spline, rows: int) -> Tensor:
    """Return a start for an age's choices, by continuing the trend of the ages after it.

    The last age's are mostly at a corner, and so are a worse start than the cube's centre.
    """
    usual = [age.cube for age in later[:-1][:3]]
    if len(usual) < 3:
        return usual[0] if usual else spline.intervals.middle[:, None].expand(-1, rows)
    change, earlier_change = usual[0] - usual[1], usual[1] - usual[2]
    ratio = change / earlier_change
    guess = usual[0] + ratio * change
    return guess.where((ratio > 0) & (ratio < _BREAK) & (guess > 0) & (guess < 1), usual[0])
