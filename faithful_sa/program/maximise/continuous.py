"""What all maxima over continuous choices share. Their w is a spline, so they give v's slopes."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.base import OnGrid
from faithful_sa.program.continuation.spline import FEWEST_ROWS, Spline
from faithful_sa.program.grid.grid import PIECE, Piece
from faithful_sa.program.maximise.base import BestChoices, Maximum
from faithful_sa.program.model.period import refuse_dead_end
from faithful_sa.program.model.points import Points

TRIED_AT_ONCE = 8  # about how many points of its intervals a row is valued at in one call


class ContinuousMaximum(Maximum):
    """The best choices at one w, where some are continuous.

    *Layers* are as in w: the values, and then their slopes along each sloped state.
    """

    def __init__(self, spline: Spline) -> None:
        super().__init__(spline)
        self.spline = spline

    @abstractmethod
    def layers_at(self, rows: Points) -> Tensor:
        """Return the layers of v at rows that have the index of the nearest knot below."""

    @abstractmethod
    def layers(self, by_node: bool) -> Tensor:
        """Return the layers of v at the knots: at each cell, or their plain mean at each node."""

    @abstractmethod
    def derivative(self, by_node: bool) -> scipy.sparse.csr_array:
        """Return the derivative of the flat `layers` in the flat w."""

    def choice_derivative(self) -> list[scipy.sparse.csr_array] | None:
        """Return the derivative in the flat w of each interval's levels, if the method has it."""
        return None

    def coarseness(self) -> tuple[float, float]:
        """Return the worst relative error from interpolating the policy, and the state there.

        The error is 0 for a method that makes each choice where it is needed.
        """
        return 0.0, 0.0

    @property
    def measures_slopes(self) -> bool:
        """Whether any of v's slopes is a difference, and so has the rounding error of one."""
        return True

    def exceptions(self) -> tuple[int, str | None]:
        """Return how many cells its method has left to the search, and why."""
        return 0, None

    def by_period(self, rows: Points) -> Iterator[tuple["ContinuousMaximum", Tensor]]:
        """Yield the maximum of each period, and the numbers of the rows that belong to it."""
        yield self, torch.arange(len(rows))

    @property
    def periods(self) -> Sequence["ContinuousMaximum"]:
        """The maximum of each period."""
        return [self]

    @classmethod
    def over_periods(cls, continuation: OnGrid, w: Tensor, maxima: Sequence[Self]) -> "ByPeriod":
        assert isinstance(continuation, Spline)
        return ByPeriod(continuation, maxima)

    def at(self, rows: Points) -> BestChoices:
        return self._in_pieces(super().at, rows)

    def decide(self, rows: Points) -> BestChoices:
        """Return `at` for a caller that needs only the choices, which may be much faster.

        Its values need only rank the listed choices, and be finite where one is feasible. The
        choices have gradients in any states that require them.
        """
        recording = torch.is_grad_enabled() and (self.records or rows.requires_grad)
        with torch.set_grad_enabled(recording):
            return self._decide(rows)

    def choose(self, rows: Points, u: Tensor | None = None) -> Points:
        return self.chosen(rows, self.decide(rows), u)

    def _decide(self, rows: Points) -> BestChoices:
        return self._in_pieces(self._at, rows)

    def _in_pieces(self, choices_at: Callable[[Points], BestChoices], rows: Points) -> BestChoices:
        at_once = max(PIECE // (TRIED_AT_ONCE * self.choices.count * self.spline.cost), FEWEST_ROWS)
        if len(rows) <= at_once:
            return choices_at(rows.expanded(rows.shape))
        pieces = torch.arange(len(rows)).split(at_once)
        return BestChoices.joined([choices_at(rows.take(some)) for some in pieces])

    def chosen(self, rows: Points, best: BestChoices, u: Tensor | None) -> Points:
        """Return `choose` for rows whose best choices are known."""
        assert best.q is not None
        stuck = ~best.q.amax(-1).isfinite()
        if stuck.any():
            refuse_dead_end(rows.first(stuck))
        index = best.index if u is None else self.choices.drawn(best.q.detach(), -1, u)
        return self.choices.choosing(rows, index).plus({}, best.levels_of(index))

    def grid_values(self) -> Tensor:
        return self.best.value

    def action_values(self) -> Tensor:
        assert self.best.q is not None
        return self.best.q

    def at_best(self, piece: Piece, states: Points) -> Points:
        index = self.best.index[piece][..., None]
        levels = {name: x[piece].gather(-1, index)[..., 0] for name, x in self.best.levels.items()}
        return super().at_best(piece, states).plus({}, levels)

    def with_probabilities(self, piece: Piece, states: Points) -> tuple[Points, Tensor]:
        every = self.choices.with_every_choice(states)
        dim = self.choices.dim(every)
        levels = {name: x[piece].movedim(-1, dim) for name, x in self.best.levels.items()}
        probabilities = self.choices.probabilities(self.action_values()[piece], -1)
        return every.plus({}, levels), probabilities.movedim(-1, dim)


class ByPeriod(ContinuousMaximum):
    """The maxima of all periods of a finite horizon. Each may be by another method."""

    def __init__(self, spline: Spline, maxima: Sequence[ContinuousMaximum]) -> None:
        super().__init__(spline)
        self._maxima = maxima

    @property
    def periods(self) -> Sequence[ContinuousMaximum]:
        return self._maxima

    def by_period(self, rows: Points) -> Iterator[tuple[ContinuousMaximum, Tensor]]:
        clock = rows.index["t"].expand(rows.shape)
        for t in clock.unique().tolist():
            yield self._maxima[t], (clock == t).nonzero()[:, 0]

    def at(self, rows: Points) -> BestChoices:
        return self._at(rows)  # each period cuts its own rows into pieces

    def layers_at(self, rows: Points) -> Tensor:
        layers = torch.empty(self.spline.shape[0], len(rows), dtype=torch.float64)
        for maximum, some in self.by_period(rows):
            layers[:, some] = maximum.layers_at(rows.take(some))
        return layers

    def layers(self, by_node: bool) -> Tensor:
        return torch.cat([maximum.layers(by_node) for maximum in self._maxima], 1)

    def derivative(self, by_node: bool) -> scipy.sparse.csr_array:
        raise TypeError("A finite horizon is solved backward, so only its periods are linearised.")

    def coarseness(self) -> tuple[float, float]:
        return max(maximum.coarseness() for maximum in self._maxima)

    def decide(self, rows: Points) -> BestChoices:
        return self._by_each(rows, lambda maximum, own: maximum.decide(own))

    def _at(self, rows: Points) -> BestChoices:
        return self._by_each(rows, lambda maximum, own: maximum.at(own))

    def _by_each(
        self, rows: Points, choices_at: Callable[[ContinuousMaximum, Points], BestChoices]
    ) -> BestChoices:
        """Return the choices at rows of any periods, each from its own period's maximum."""
        periods = list(self.by_period(rows))
        best = BestChoices.joined(
            [choices_at(maximum, rows.take(some)) for maximum, some in periods]
        )
        if len(periods) == 1:
            return best
        return best.take(torch.cat([some for _, some in periods]).argsort())

    def _on_grid(self) -> BestChoices:
        return BestChoices.joined([maximum.best.reshaped([-1]) for maximum in self._maxima])

    def _again(self, w: Tensor) -> Self:
        by_period = w.view(self.spline.shape).unbind(1)
        maxima = [maximum.attached(x) for maximum, x in zip(self._maxima, by_period, strict=True)]
        return type(self)(self.spline, maxima)
