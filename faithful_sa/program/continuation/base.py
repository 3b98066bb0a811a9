"""The interface of a continuation value, and the action values q that it gives.

q is computed in two steps. `Continuation.options` calls the user's functions, and needs no w.
`Options.values` then reads w. So an oracle or a solver can keep the first step for many w.
"""

import math
from abc import ABC, abstractmethod
from copy import copy
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.choice_set import ChoiceSet, choice_set_of
from faithful_sa.program.continuation.risk import Aggregator
from faithful_sa.program.grid.factorisation import Factorisation
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.jet import Jet
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Points


class Reading(Protocol):
    """Where some choices lead: the places at which w is read, and their weights."""

    def __call__(self, w: Any, /) -> Tensor:
        """Return what follows each choice, in the form that its `Aggregator` takes."""

    def derivative(self, w: Any, factor: Tensor | None) -> Lottery:
        """Return the derivative in the flat w of `factor` times that, summed over any outcomes."""


class Options(NamedTuple):
    """Some choices at some states, with all of their action values that w does not enter.

    Attributes:
        reward: it is NaN where a user's function gave no valid number.
        feasible: None if all the choices are.
    """

    points: Points
    reward: Tensor
    feasible: Tensor | None
    ahead: Reading
    aggregator: Aggregator

    def values(self, w: Any) -> Tensor:
        """Return q, which is −∞ at an infeasible choice. w comes from `Continuation.prepare`."""
        q, shape = self.aggregator.values(self.reward, self.ahead(w)), self.points.shape
        if q.shape != shape:
            batch = q.shape[: max(q.ndim - len(shape), 0)]
            q = q.expand(batch + shape)
        if self.feasible is None:
            return q
        if q.requires_grad or isinstance(q, Jet):
            return torch.where(self.feasible, q, -math.inf)
        q = q.contiguous()
        # NumPy fills a whole run of entries at a time, and torch one entry at a time.
        np.copyto(q.numpy(), -math.inf, where=~self.feasible.numpy())
        return q

    def derivative(self, w: Any) -> Lottery:
        """Return the derivative of q in the flat w."""
        if self.aggregator.is_linear:
            return self.ahead.derivative(w, None)
        reward = self.reward.expand(self.points.shape)
        _, by_outcome = self.aggregator.marginals(reward, self.ahead(w))
        return self.ahead.derivative(w, by_outcome)


class Continuation(ABC):
    """A way to hold w, and to read it after any choice. It holds no particular w itself."""

    def __init__(self, period: Period, choices: ChoiceSet | None = None) -> None:
        self.period, self.model = period, period.model
        self.preferences = self.model.preferences
        self.choices = choices or choice_set_of(self.model)

    @abstractmethod
    def options(self, points: Points) -> Options:
        """Return the options at points that have all their choices."""

    def prepare(self, w: Any) -> Any:
        """Return w in the form that `Options.values` reads."""
        return w

    def every_option(self, states: Points) -> Options:
        """Return the options of all listed choices at these states, along a new axis."""
        return self.options(self.choices.with_every_choice(states))


class OnGrid(Continuation):
    """A continuation value that is held at the points of a grid.

    Attributes:
        split: the factorisation, which says what w depends on.
        cost: the entries of memory that one action value takes to compute.
        layers: the arrays that w has. The first holds the values, and any others their slopes.
    """

    cost: int
    layers = 1

    def __init__(self, grid: Grid, split: Factorisation, choices: ChoiceSet | None = None) -> None:
        super().__init__(grid.period, choices)
        self.grid, self.split, self._all_periods = grid, split, grid

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of w."""

    @abstractmethod
    def given(self, parameters: dict[str, Tensor]) -> Self:
        """Return that of the same model with other parameters, which is not checked again."""

    def shown(self, v: Tensor) -> Tensor:
        """Return v as the user sees it, from its values at the cells."""
        return self.grid.shown(self.grid.without_draws(v))

    def at(self, t: int) -> Self:
        """Return that of one period."""
        other = copy(self)
        other.grid = self._all_periods.at(t)
        return other

    def on(self, grid: Grid) -> Self:
        """Return the same on a grid with other draws of the shocks or the noise."""
        other = copy(self)
        other.grid = other._all_periods = grid  # noqa: SLF001
        other.period = grid.period
        return other

    def with_draws(self, count: int, seed: int, tails: bool = False) -> Self:
        """Return the same with other draws to stand in for any continuous shocks."""
        return self.on(self.grid.with_draws(count, seed, tails))
