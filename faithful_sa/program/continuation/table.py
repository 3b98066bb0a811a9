"""w as a table over the post-decision states, for a model whose choices are all listed.

    q(x, ξ, a) = reward + [first move] w.

A next state between grid points is shared between its neighbours. No mean is subtracted from w and
no infinity is multiplied, so a huge entry cannot spoil the others.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from faithful_sa.program.choice_set import ChoiceSet
from faithful_sa.program.continuation.base import OnGrid, Options
from faithful_sa.program.continuation.risk import Aggregator, Risk, Sum, prospect
from faithful_sa.program.grid.factorisation import Factorisation, factorise
from faithful_sa.program.grid.grid import Grid, Piece
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.period import refuse_dead_end
from faithful_sa.program.model.points import Points, ravelled, size

_MOST_KEPT = 2**22  # up to this many outcomes in a period, their places are kept for the next
_ZERO = torch.zeros((), dtype=torch.float64)


class Lookup(Lottery):
    """The `Reading` of a table, which is a lottery over its entries."""

    __slots__ = ()

    def derivative(self, w: Tensor, factor: Tensor | None) -> Lottery:
        if factor is None:
            return self
        slope = factor[None] if self.weight is None else self.weight * factor
        place, slope = torch.broadcast_tensors(self.place, slope)
        return Lottery(place.flatten(0, 1), slope.flatten(0, 1))


class _Frame(NamedTuple):
    """A piece of one period's cells, with all that is the same in every period."""

    piece: Piece
    states: Points
    with_choices: Points
    lottery: Lottery | None  # None if it depends on t


class Table(OnGrid):
    """A continuation value with one number for each entry of `split.axes`.

    Attributes:
        shields_reward: whether a full pass keeps infeasible choices from the reward. That pays if
            they give NaN, since torch's log and sqrt are several times slower at negative numbers.
    """

    shields_reward = False

    def __init__(self, grid: Grid, split: Factorisation, choices: ChoiceSet | None = None) -> None:
        super().__init__(grid, split, choices)
        self.cost = self._cost()
        self._frames: list[_Frame] = []

    @property
    def shape(self) -> tuple[int, ...]:
        return self.split.shape

    def given(self, parameters: dict[str, Tensor]) -> Self:
        grid = Grid(self.model.given(parameters))
        grid.void = self.grid.void
        return type(self)(grid, factorise(grid))

    def at(self, t: int) -> Self:
        """Return that of one period. Periods that are reached from each other share some work."""
        other = super().at(t)
        if not self.grid.fixed:
            other._frames = []  # noqa: SLF001
        return other

    def on(self, grid: Grid) -> Self:
        return type(self)(grid, self.split)

    def over_nodes(self, doomed: Tensor | None = None) -> Self:
        """Return the table that reads u, the expected value at the next nodes, in place of w.

        `doomed` is as in `Factorisation`, but over the nodes.
        """
        split = replace(self.split, first=self.split.whole, late_reward=False, doomed=doomed)
        return type(self)(self.grid, split)

    def prepare(self, w: Tensor) -> Tensor:
        return w.double().reshape(-1)

    def options(
        self, points: Points, lottery: Lottery | None = None, shielded: bool = False
    ) -> Options:
        """The points' `lottery` over w may be known already.

        If they have every choice, the reward may be `shielded` from those that are infeasible.
        """
        feasible, reward = self.period.feasible(points), _ZERO
        if not self.split.late_reward:
            paid_at = self._within(points, feasible) if shielded else points
            reward = self.period.reward(paid_at, feasible)
        aggregator: Aggregator = Sum()
        if not self.preferences.additive:
            outcomes = prospect(self.grid, self.split.first, points, feasible)
            reward = outcomes.checked(reward, feasible)
            aggregator, lottery = outcomes.risk, outcomes.lottery
        elif lottery is None:
            lottery = self.split.first.lottery(self.grid, points, feasible)
        place, weight = lottery
        if weight is not None and feasible is not None and weight.isnan().any():
            weight = torch.where(feasible, weight, 0)
        options = Options(points, reward, feasible, Lookup(place, weight), aggregator)
        if self.split.doomed is not None:
            options = self._avoiding_doom(options, self.split.doomed)
        if (counted := self.counted(points)) is not None:
            options = self._filling_voids(options, counted)
        return options

    def counted(self, points: Points) -> Tensor | None:
        """Return which points are not void, or None if all count."""
        void = self.grid.void
        return None if void is None else ~void.take(ravelled(points.index, self.grid.axes))

    def pieces(self, choices: int | None = None) -> Iterator[tuple[Piece, Points]]:
        """Yield the cells in pieces that leave room for so many choices: by default, for all."""
        cost = self.cost * (choices or self.choices.count)
        # What the first move takes changes slowest, so that a piece reads little of w.
        return self.grid.pieces(self.grid.cells, cost, self.split.first.names)

    def all_options(self) -> Iterator[tuple[Piece, Points, Options]]:
        """Yield each piece of the cells, its states, and the options of all their choices."""
        grid = self.grid
        outcomes = size(grid.cells) * self.choices.count * self.cost
        if not grid.fixed or grid.possible is not None or outcomes > _MOST_KEPT:
            for piece, states in self.pieces():
                with_choices = self.choices.with_every_choice(states)
                yield piece, states, self.options(with_choices, None, self.shields_reward)
            return
        if not self._frames:
            self._frames += [self._frame(piece, states) for piece, states in self.pieces()]
        for piece, states, with_choices, lottery in self._frames:
            options = self.options(with_choices.plus(grid.fixed), lottery, self.shields_reward)
            yield piece, states.plus(grid.fixed), options

    def checked_options(self, states: Points) -> Options:
        """Return `every_option`, after checking that each state has one with a finite reward."""
        options = self.every_option(states)
        self.best_reward(states, options)
        return options

    def best_reward(self, states: Points, options: Options) -> Tensor:
        """Return the highest reward among each state's options. Raise unless it is finite."""
        reward, weight = options.reward.expand(options.points.shape), lookup_of(options).weight
        if options.feasible is not None:
            reward = torch.where(options.feasible, reward, -math.inf)
        if weight is not None and weight.isnan().any():  # a next state of NaN must show too
            reward = reward + 0 * weight.sum(0)
        best = reward.amax(self.choices.dim(options.points))
        self.require_finite(best, states)
        return best

    def require_finite(self, best: Tensor, states: Points, w: Tensor | None = None) -> None:
        """Raise, in the user's names, if the model is why a state's best value is not finite."""
        if math.isfinite(best.sum().item()) or best.isfinite().all():
            return
        if w is None or w.isfinite().all():
            state = states.first(~best.isfinite())
            self.period.require_numbers(self.choices.with_every_choice(state))
            refuse_dead_end(state)

    def can_shield_reward(self) -> bool:
        """Return whether there is one choice, and its list is long and increasing."""
        lists = list(self.model.choices.values())
        return len(lists) == 1 and self.choices.last and bool((lists[0].diff() > 0).all())

    def _within(self, points: Points, feasible: Tensor | None) -> Points:
        """Clamp the choice between each state's least and greatest feasible one."""
        if feasible is None or feasible.shape != points.shape or torch.is_grad_enabled():
            return points
        ((name, values),) = self.model.choices.items()
        first = feasible.numpy().argmax(-1, keepdims=True)
        from_the_end = feasible.flip(-1).numpy().argmax(-1, keepdims=True)
        least, greatest = (
            torch.from_numpy(values.detach().numpy()[i]) for i in (first, -1 - from_the_end)
        )
        clamped = torch.minimum(values, greatest)
        return points.plus({}, {name: clamped.clamp_(min=least) if first.any() else clamped})

    def _cost(self) -> int:
        first, outcomes = self.split.first, self.period.outcomes
        if not self.preferences.additive:
            noise = outcomes(first.taken | names_of(self.model.growth))
            return noise * math.prod(law.outcomes for law in first.laws)
        rewards = 1 if self.split.late_reward else outcomes(self.model.reward.names)
        return max(rewards, first.cost(self.grid))

    def _frame(self, piece: Piece, states: Points) -> _Frame:
        move, with_choices = self.split.first, self.choices.with_every_choice(states)
        for name in with_choices.index.keys() & self.model.values.keys():
            with_choices[name]  # looked up now, so that each period inherits the values
        lottery = None if "t" in move.taken else move.lottery(self.grid, with_choices)
        return _Frame(piece, states, with_choices, lottery)

    def _avoiding_doom(self, options: Options, doomed: Tensor) -> Options:
        """Give a reward of −∞ to the choices that can lead to a terminal value of −∞."""
        if self.grid.fixed:
            doomed = doomed.view(self.split.axes["t"], -1)[self.grid.fixed["t"]]
        danger = options.ahead(doomed)
        if isinstance(options.aggregator, Risk):
            danger = (options.aggregator.chance * danger).sum(0)
        return options._replace(reward=torch.where(danger > 0, -math.inf, options.reward))

    def _filling_voids(self, options: Options, counted: Tensor) -> Options:
        """Give a finite value to the void cells. Any will do, since they have no chance."""
        place, weight = lookup_of(options)
        if weight is not None:
            weight = weight.where(counted | ~weight.isnan(), 0)
        return options._replace(
            reward=options.reward.where(counted, self.preferences.neutral),
            feasible=None if options.feasible is None else options.feasible | ~counted,
            ahead=Lookup(place, weight),
        )


def lookup_of(options: Options) -> Lookup:
    """Return the lottery over w in the options of a `Table`."""
    assert isinstance(options.ahead, Lookup)
    return options.ahead
