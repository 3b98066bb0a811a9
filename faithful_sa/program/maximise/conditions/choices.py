"""The best choices at some states: by the conditions where those hold up, and else by a search."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple, Self

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.slope_field import SlopeField
from faithful_sa.program.continuation.spline import FEWEST_ROWS, Spline
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.maximise.base import BestChoices
from faithful_sa.program.maximise.conditions.check import slack_and_wrong_slopes, suspects
from faithful_sa.program.maximise.conditions.problem import Attached, Conditions, Effort, Root
from faithful_sa.program.maximise.peaks import EPS, objective
from faithful_sa.program.maximise.pointwise import Peaks, PointwiseMaximum, joined_peaks, row_cost
from faithful_sa.program.maximise.search.maximiser import Search
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.lottery import summed
from faithful_sa.program.model.period import refuse_dead_end
from faithful_sa.program.model.points import Points
from faithful_sa.program.numerics import weighted

# Why a state is left to the search, in words that follow "since".
REASONS = (
    None,
    "the search found a better choice",
    "the conditions have no solution, as at a kink",
    "autograd's slope in the state is not that of the values",
    "the choice leads to a kink or a jump in the value",
)
_BETTER, _UNSOLVED, _WRONG_SLOPE, _NOT_SMOOTH = 1, 2, 3, 4
_SEARCH_ROUNDING = 1e5 * EPS  # of a value: the search's own tops are fitted, and may be this high
_SAME_PEAK = 1e-3  # of an interval: two tops that are nearer than this count as one


class Reader(NamedTuple):
    """One w, in the forms that the conditions and the search read."""

    field: SlopeField
    search: PointwiseMaximum

    @classmethod
    def of(cls, spline: Spline, w: Tensor, coupled: bool = True) -> "Reader":
        """While autograd records, all that is read keeps its gradient in w."""
        search = PointwiseMaximum(Search(spline), w, thorough=False)
        search.records = torch.is_grad_enabled()
        return cls(SlopeField(search.w, coupled), search)


class Searched(NamedTuple):
    """The states that are left to the search, with their peaks and their places in `REASONS`."""

    states: Tensor
    peaks: Peaks
    reasons: Tensor

    def only(self, kept: Tensor) -> "Searched | None":
        """Return those for which `kept` is true, or None if there are none."""
        if not kept.any():
            return None
        rows = kept.repeat_interleave(len(self.peaks[0].q) // len(kept))
        return Searched(self.states[kept], [x.take(rows) for x in self.peaks], self.reasons[kept])


class Choices:
    """The choices at some states that have their shocks. `find` makes them.

    It has a *row* for each state and each combination of the listed choices, which changes fastest.

    Args:
        keeps: as in `Conditions`.

    Attributes:
        root: the solution of the conditions at each row.
        searched: the states at which that does not count, if any.
    """

    def __init__(
        self, spline: Spline, states: Points, rows: Points, w: Reader, keeps: bool = False
    ) -> None:
        self.spline, self.states, self._w = spline, states, w
        self._conditions = Conditions(spline, rows, w.field, keeps)
        self._count = spline.choices.count
        self.searched: Searched | None = None

    @torch.no_grad()
    def find(self, start: Tensor, effort: Effort, near: "Choices | None" = None) -> None:
        """Solve the conditions from `start`, but let the search follow its peaks from `near`.

        A solver's passing w may have ripples, and a search is dear. So a row that is not solved
        goes to the search only if it was not solved in `near` either.
        """
        earlier = None if near is None else near.searched
        skipped = None if earlier is None else _rows_of(earlier.states, self._count).numpy()
        self.root = self._conditions.solved(start, effort, skipped)
        self.searched = self._followed(earlier)
        failed = ~self.root.usable
        if effort.may_search and not effort.is_rough:
            failed |= ~self.root.solved if near is None else ~(self.root.solved | near.root.solved)
        self._add_searched(self._by_state(failed) * _UNSOLVED)

    @torch.no_grad()
    def find_and_check(
        self, start: Tensor, sample: int, earlier: Searched | None = None, slopes: bool = True
    ) -> None:
        """Do the same precisely, and then hand each state to the search where that does better.

        A choice is kept unless another gains more than the error of interpolation. Otherwise a
        state at which two peaks nearly tie could swap them for ever.

        Args:
            sample: the rows that get a closer look at first, as in `check.suspects`.
            slopes: whether the slopes of v are needed too.
        """
        self.root, self.searched = self._conditions.solved(start, Effort()), self._followed(earlier)
        if (searched := self.searched) is not None:  # the conditions take back what they can solve
            rows = self._searched_rows
            gaps = (self.root.cube[:, rows] - searched.peaks[0].at.T).abs().amax(0)
            same = self.root.solved[rows] & ((gaps < _SAME_PEAK) | searched.peaks[0].q.isinf())
            self.searched = searched.only(self._by_state(~same) | (searched.reasons > _UNSOLVED))
        slack, wrong_slope = slack_and_wrong_slopes(self._conditions, self.root, slopes)
        f = objective(self.spline, self._conditions.rows, self._w.field.w.fastest)
        cube = self.cube.T
        q = f.values(cube[None])[0]
        slack = slack + _SEARCH_ROUNDING * q.abs().nan_to_num(0, 0, 0)
        reasons = torch.zeros(len(self.states), dtype=torch.int64)
        reasons[self._by_state((q - self.root.layers[0]).abs() > slack)] = _NOT_SMOOTH
        reasons[self._by_state(wrong_slope)] = _WRONG_SLOPE
        reasons[self._by_state(~self.root.solved)] = _UNSOLVED
        self._add_searched(reasons)
        unchanged = (self.cube == cube.T).all(0)  # the others have just been searched
        doubted = self._by_state(suspects(f, cube, q, slack, sample) & unchanged)
        if (found := self._surveyed(doubted * _BETTER)) is not None:
            bar = (q + slack).view(-1, self._count)[found.states]
            self._replace(found.only((found.peaks[0].q.view(bar.shape) > bar).any(1)))

    def reading(self, w: Reader, states: Points) -> Self:
        """Return the same choices, with the gradients that this w and these states have."""
        other = copy(self)
        other.states, other._w = states, w  # noqa: SLF001
        rows = self.spline.choices.repeated(states.with_known({}))
        other._conditions = Conditions(self.spline, rows, w.field)  # noqa: SLF001
        return other

    @property
    def cube(self) -> Tensor:
        """The choices at each row, by either method, as in `Root`."""
        if self.searched is None:
            return self.root.cube
        return self.root.cube.index_copy(1, self._searched_rows, self.searched.peaks[0].at.T)

    def layers(self, times_chance: bool = False) -> Tensor:
        """Return v and its slopes at each state, perhaps times the chance of its shocks."""
        layers = torch.stack(self._of_states(self._attached().layers, times_chance))
        if (searched := self.searched) is not None:
            states = self.states.take(searched.states)
            own = self._w.search.layers_at(states, searched.peaks, times_chance)
            layers = layers.index_copy(1, searched.states, own)
        if not math.isfinite(layers[0].sum().item()) and self._w.field.w.layers.isfinite().all():
            refuse_dead_end(self.states.first(~layers[0].isfinite()))
        return layers

    def best(self) -> BestChoices:
        """Return the choices as the rest of the package reads them."""
        spline, rows, shape = self.spline, self._conditions.rows, (len(self.states), self._count)
        cube, (q, *_) = self._attached()
        chosen, _ = spline.intervals.choosing(rows, cube)
        best = BestChoices.among(
            spline.choices,
            q.view(shape),
            levels={n: chosen[n].expand(rows.shape).reshape(shape) for n in spline.intervals.names},
            interior=((self.root.cube > 0) & (self.root.cube < 1)).T.reshape(*shape, -1),
        )
        if (searched := self.searched) is None:
            return best
        own = self._w.search.best_at(self.states.take(searched.states), searched.peaks[0])
        return best.put(searched.states, own)

    def derivative(
        self, place: Tensor, places: int, times_chance: bool, layers: slice
    ) -> scipy.sparse.csr_array:
        """Return the derivative of `layers` in the flat w, with each state added to its `place`.

        Only the rows of these `layers` need be filled in.
        """

        def outputs(attached: Attached) -> list[Tensor]:
            found = self._of_states(attached.layers, times_chance)
            wanted = range(len(found))[layers]
            return [x if layer in wanted else x.detach() for layer, x in enumerate(found)]

        matrix = self._derivative(outputs, place.repeat_interleave(self._count), places)
        if (searched := self.searched) is None:
            return matrix
        states, place = self.states.take(searched.states), place[searched.states]
        own = self._w.search.derivative_at(states, searched.peaks, place, places, times_chance)
        return summed([matrix, own])

    def choice_derivative(self) -> scipy.sparse.csr_array:
        """Return the derivative in the flat w of each interval's level at each row, end to end.

        It is 0 at the states that are left to the search.
        """
        rows, intervals = self._conditions.rows, self.spline.intervals

        def levels(attached: Attached) -> list[Tensor]:
            chosen, _ = intervals.choosing(rows, attached.cube)
            return [chosen[name] for name in intervals.names]

        return self._derivative(levels, torch.arange(len(rows)), len(rows))

    @property
    def _searched_rows(self) -> Tensor:
        assert self.searched is not None
        return _rows_of(self.searched.states, self._count)

    def _own_root(self) -> Root:
        """Return the root, with the rows of the search marked as not usable."""
        if self.searched is None:
            return self.root
        return self.root._replace(usable=self.root.usable.index_fill(0, self._searched_rows, False))

    def _attached(self) -> Attached:
        if torch.is_grad_enabled():
            return self._conditions.attached(self._own_root())
        return Attached(list(self.root.cube), list(self.root.layers))

    def _derivative(
        self, outputs: Callable[[Attached], Sequence[Tensor]], place: Tensor, places: int
    ) -> scipy.sparse.csr_array:
        return self._conditions.derivative(self._own_root(), outputs, place, places)

    def _by_state(self, mask: Tensor) -> Tensor:
        return mask.view(-1, self._count).any(1)

    def _of_states(self, layers: list[Tensor], times_chance: bool) -> list[Tensor]:
        """Go from the layers of q at each row to those of v at each state."""
        spline, (value, *slopes) = self.spline, layers
        if self._count > 1 or spline.choices.smooth:
            q = value.view(-1, self._count)
            value, shares = spline.choices.value(q, -1), spline.choices.probabilities(q, -1)
            slopes = [weighted(shares, slope.view(q.shape)).sum(-1) for slope in slopes]
        if not times_chance or not (spline.grid.shocks or spline.grid.drawn):
            return [value, *slopes]
        chance = spline.grid.chance(self.states)
        slopes = [weighted(chance, slope) for slope in slopes]
        if names_of(*spline.model.chances.values()) & set(spline.sloped):
            _, *changes = spline.with_slopes(
                lambda states: spline.grid.chance(states).expand(states.shape), self.states
            )
            slopes = [x + weighted(d, value) for x, d in zip(slopes, changes, strict=True)]
        return [weighted(chance, value), *slopes]

    def _followed(self, earlier: Searched | None) -> Searched | None:
        """Return the tops that the search reaches from its earlier peaks."""
        if earlier is None:
            return None
        parts = [
            self._w.search.peaks_at(
                self.states.take(earlier.states[some]),
                earlier.peaks[0].take(_rows_of(some, self._count)),
            )
            for some in self._pieces(torch.arange(len(earlier.states)))
        ]
        return earlier._replace(peaks=_joined(parts))

    def _surveyed(self, reasons: Tensor) -> Searched | None:
        """Return the highest peaks at the states that have a reason, from the whole cube."""
        if not len(states := reasons.nonzero()[:, 0]):
            return None
        parts = [self._w.search.peaks_at(self.states.take(some)) for some in self._pieces(states)]
        return Searched(states, _joined(parts), reasons[states])

    def _add_searched(self, reasons: Tensor) -> None:
        """Leave the states that have a reason to the search, unless they are with it already."""
        if self.searched is not None:
            reasons = reasons.index_fill(0, self.searched.states, 0)
        self._replace(self._surveyed(reasons))

    def _replace(self, new: Searched | None) -> None:
        """Take these peaks in place of whatever their states had."""
        old = self.searched
        if new is not None and old is not None:
            old = old.only(~torch.isin(old.states, new.states))
        if new is None or old is None:
            self.searched = new or old
            return
        states, reasons = torch.cat([old.states, new.states]), torch.cat([old.reasons, new.reasons])
        self.searched = Searched(states, _joined([old.peaks, new.peaks]), reasons)

    def _pieces(self, states: Tensor) -> Sequence[Tensor]:
        return states.split(max(PIECE // row_cost(self.spline), FEWEST_ROWS))


def _joined(parts: Sequence[Peaks]) -> Peaks:
    return [joined_peaks(kind) for kind in zip(*parts, strict=True)]


def _rows_of(states: Tensor, count: int) -> Tensor:
    return (states[:, None] * count + torch.arange(count)).view(-1)
