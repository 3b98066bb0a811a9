"""The interface of a maximiser.

A `Maximiser` is a method. Given w, it returns a `Maximum`, which can be asked for the best choices
at any states. The answer is always a `BestChoices`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from faithful_sa.program.choice_set import ChoiceSet, argmax
from faithful_sa.program.continuation.base import Continuation, OnGrid
from faithful_sa.program.grid.grid import Grid, Piece
from faithful_sa.program.model.points import Points

_CERTAIN = torch.ones((), dtype=torch.float64)


class NotApplicable(ArithmeticError):
    """A method cannot solve this model. Its text says why, in words that follow "since"."""


@dataclass(frozen=True, eq=False)
class BestChoices:
    """The best choices at some states. Each tensor begins with the axes of those states.

    Attributes:
        value: v.
        index: the number of the best combination of the listed choices.
        q: the value of each combination on one more axis, with its continuous choices at their
            best. It is None where the whole table would be too large to keep.
        levels: each continuous choice, shaped like q.
        interior: with one more axis than q, for the continuous choices: whether each is at a smooth
            top inside its interval. It is None without such choices.
        kinked: whether any top is inside its interval, but is not smooth.
    """

    value: Tensor
    index: Tensor
    q: Tensor | None = None
    levels: Mapping[str, Tensor] = field(default_factory=dict)
    interior: Tensor | None = None
    kinked: bool = False

    @classmethod
    def among(cls, choices: ChoiceSet, q: Tensor, **more: Any) -> "BestChoices":
        """Return the best of the combinations, whose values are on the last axis of q."""
        return cls(choices.value(q, -1), argmax(q.detach(), -1)[1], q, **more)

    @classmethod
    def joined(cls, parts: Sequence["BestChoices"]) -> "BestChoices":
        """Return the rows of several, end to end."""
        if len(parts) == 1:
            return parts[0]

        def cat(tensors: list[Any]) -> Any:
            return None if tensors[0] is None else torch.cat(tensors)

        return cls(
            value=cat([part.value for part in parts]),
            index=cat([part.index for part in parts]),
            q=cat([part.q for part in parts]),
            levels={name: cat([part.levels[name] for part in parts]) for name in parts[0].levels},
            interior=cat([part.interior for part in parts]),
            kinked=any(part.kinked for part in parts),
        )

    def take(self, rows: Tensor) -> "BestChoices":
        """Return these of its rows."""
        return self._mapped(lambda x: x[rows])

    def put(self, rows: Tensor, other: "BestChoices") -> "BestChoices":
        """Return its rows, with those of `other` in place of these."""
        order = torch.arange(len(self.value))
        order[rows] = len(order) + torch.arange(len(rows))
        return self.joined([self, other]).take(order)

    def reshaped(self, shape: Sequence[int]) -> "BestChoices":
        """Return the same with another shape for the states."""
        ndim = self.value.ndim
        if self.value.shape == tuple(shape):
            return self
        return self._mapped(lambda x: x.reshape((*shape, *x.shape[ndim:])))

    def levels_of(self, index: Tensor) -> dict[str, Tensor]:
        """Return the continuous choices that go with the combination `index` at each state."""
        return {name: x.gather(-1, index[..., None])[..., 0] for name, x in self.levels.items()}

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "BestChoices":
        return BestChoices(
            value=function(self.value),
            index=function(self.index),
            q=None if self.q is None else function(self.q),
            levels={name: function(x) for name, x in self.levels.items()},
            interior=None if self.interior is None else function(self.interior),
            kinked=self.kinked,
        )


class Maximum(ABC):
    """The best choices at one w. They are computed when they are first asked for.

    Its results carry no gradients, except in a copy that `attached` has made.

    Attributes:
        maximiser: the kind of `Maximiser` that found it.
        reason: why a faster method was not used, or None.
    """

    maximiser: "type[Maximiser] | None" = None
    reason: str | None = None
    records = False

    def __init__(self, continuation: Continuation) -> None:
        self.continuation, self.choices = continuation, continuation.choices

    @abstractmethod
    def _at(self, rows: Points) -> BestChoices:
        """Return the best choices at rows of states that have their shocks."""

    @abstractmethod
    def _on_grid(self) -> BestChoices:
        """Return the best choices at all cells, in order."""

    @abstractmethod
    def _again(self, w: Tensor) -> Self:
        """Return a copy with the same choices that reads this w, and has computed nothing else."""

    @abstractmethod
    def choose(self, rows: Points, u: Tensor | None = None) -> Points:
        """Return the rows with the choices that are made there.

        With a uniform number u for each row, choices are drawn by their probabilities. Without, the
        best are made. A state that has a value of its own may lie between the grid's points.
        """

    @abstractmethod
    def grid_values(self) -> Tensor:
        """Return v at the cells."""

    @abstractmethod
    def action_values(self) -> Tensor:
        """Return q at the cells, with the combinations of the listed choices on a last axis."""

    @abstractmethod
    def with_probabilities(self, piece: Piece, states: Points) -> tuple[Points, Tensor]:
        """Return a piece of the cells with every listed choice, and the probability of each."""

    @classmethod
    @abstractmethod
    def over_periods(cls, continuation: OnGrid, w: Tensor, maxima: Sequence[Self]) -> "Maximum":
        """Join the maxima of all periods, first to last, into that of the whole horizon."""

    @property
    def grid(self) -> Grid:
        assert isinstance(self.continuation, OnGrid)
        return self.continuation.grid

    @cached_property
    def best(self) -> BestChoices:
        """The best choices at all cells, with the axes of the grid's `cells`."""
        with self._grad_mode():
            return self._on_grid().reshaped(tuple(self.grid.cells.values()))

    def at(self, rows: Points) -> BestChoices:
        """Return the best choices at any rows of states that have their shocks."""
        with self._grad_mode():
            return self._at(rows)

    def attached(self, w: Tensor) -> Self:
        """Return the same choices with their gradients, in the parameters and in this w.

        w must have the values that the choices were made at.
        """
        other = self._again(w)
        other.records, other.maximiser, other.reason = True, self.maximiser, self.reason
        return other

    def at_best(self, piece: Piece, states: Points) -> Points:
        """Return a piece of the cells with the best choices."""
        return self.choices.choosing(states, self.best.index[piece])

    def taken(self) -> Iterator[tuple[Points, Tensor]]:
        """Yield the choices that are made at all cells, in pieces, with their probabilities."""
        assert isinstance(self.continuation, OnGrid)
        grid, smooth = self.grid, self.choices.smooth
        cost = max(self.continuation.cost, self.continuation.split.whole.cost(grid))
        for piece, states in grid.pieces(grid.cells, cost * (self.choices.count if smooth else 1)):
            if smooth:
                yield self.with_probabilities(piece, states)
            else:
                yield self.at_best(piece, states), _CERTAIN

    def _grad_mode(self) -> torch.set_grad_enabled:
        return torch.set_grad_enabled(self.records and torch.is_grad_enabled())


class Maximiser(ABC):
    """A method of finding the best choices. To add one, list it in `selection.MAXIMISERS`.

    Attributes:
        name: what messages call it, in words that follow "The choices are by".
        note: any sentence that messages add to that.
        takes_all_periods: whether it is worth giving all periods of a horizon at once, with t as
            one more axis. Otherwise each period gets a maximiser of its own.
    """

    name: ClassVar[str]
    note: ClassVar[str] = ""
    takes_all_periods: ClassVar[bool] = False

    def __init__(self, continuation: Any) -> None:
        self.continuation = continuation

    @classmethod
    @abstractmethod
    def handles(cls, continuation: Continuation) -> bool:
        """Return whether it is meant for this kind of continuation value at all."""

    def objection(self) -> str | None:
        """Return why the declaration rules it out, if it does. This must cost next to nothing."""
        return None

    def require_applicable(self) -> None:  # noqa: B027
        """Raise `NotApplicable` for any other cause that can be seen without a w, for `print`."""

    @abstractmethod
    def maximise(
        self, w: Any, near: Maximum | None = None, *, thorough: bool = True, precise: bool = True
    ) -> Maximum:
        """Return the best choices at w, or raise `NotApplicable`. Autograd is not recording.

        Args:
            near: a maximum at a similar w, or with similar parameters, to start from.
            thorough: if false, it may trust that the best choices lie on the peaks of `near`.
            precise: if false, rough choices will do, since w is still far from the solution.
        """

    def fixed_point(self, w: Tensor, accuracy: float) -> tuple[Tensor, Maximum] | None:
        """Solve an infinite horizon from the start w, if it has a way of its own to do that.

        It returns the solution and the maximum there, or raises `NotApplicable`. By default it
        returns None, and Newton's method is used. A method that `takes_all_periods` may also be
        given a horizon, with a w whose last period is right already.
        """
        return None

    def announcement(self, reason: str | None) -> str:
        """Return the line for `print`. `reason` is why no faster method applies, if any."""
        return f"The choices are by {self.name}{f', since {reason}' if reason else ''}."
