"""The best choices at some states: by the conditions where those hold up, and else by a search."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple, Self

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.slope_field import SlopeField, Tangent
from faithful_sa.program.continuation.spline import FEWEST_ROWS, Spline
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.maximise.base import BestChoices
from faithful_sa.program.maximise.conditions.check import suspects
from faithful_sa.program.maximise.conditions.problem import Attached, Conditions, Root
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
)
_BETTER, _UNSOLVED, _WRONG_SLOPE = 1, 2, 3
_SEARCH_ROUNDING = 1e5 * EPS  # of a value: the search's own tops are fitted, and may be this high
_SLOPE_TOLERANCE = 1e-4  # relative, between autograd's slope and a difference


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

    Attributes:
        root: the solution of the conditions at each row.
        searched: the states at which that does not count, if any.
    """

    def __init__(self, spline: Spline, states: Points, rows: Points, w: Reader) -> None:
        self.spline, self.states, self._w = spline, states, w
        self._conditions, self._count = Conditions(spline, rows, w.field), spline.choices.count
        self.searched: Searched | None = None

    def solve(self, start: Tensor, tolerance: float) -> None:
        """Solve the conditions from `start`. Unless `check` follows, use `find` instead."""
        self.root = self._conditions.solved(start, tolerance)

    @torch.no_grad()
    def find(self, start: Tensor, tolerance: float, earlier: Searched | None = None) -> None:
        """Solve the conditions from `start`, but let the search follow its `earlier` peaks."""
        skipped = None if earlier is None else _rows_of(earlier.states, self._count).numpy()
        self.root = self._conditions.solved(start, tolerance, skipped)
        self.searched = self._searched(self._by_state(~self.root.solved) * _UNSOLVED, earlier)

    @torch.no_grad()
    def check(self, sample: int, earlier: Searched | None = None, slopes: bool = True) -> None:
        """Hand each state to the search if that does better there, or did so `earlier`.

        Args:
            sample: the rows that get a closer look at first, as in `check.suspects`.
            slopes: whether the slopes of v are needed too.
        """
        rows, cube = self._conditions.rows, self.root.cube.T
        slack, wrong_slope = self._slack_and_wrong_slopes(slopes)
        f = objective(self.spline, rows, self._w.field.w)
        q = f.values(cube[None])[0]
        reasons = self._by_state(suspects(f, cube, q, slack, sample)) * _BETTER
        if earlier is not None:
            reasons[earlier.states] = _BETTER
        reasons[self._by_state(wrong_slope)] = _WRONG_SLOPE
        reasons[self._by_state(~self.root.solved)] = _UNSOLVED
        found = self._searched(reasons, earlier, thorough=True)
        if found is not None:
            bar = q + slack + _SEARCH_ROUNDING * q.abs().nan_to_num(0, 0, 0)
            better = (
                found.peaks[0].q.view(-1, self._count) > bar.view(-1, self._count)[found.states]
            )
            found = found._replace(reasons=reasons[found.states])
            found = found.only(better.any(1) | (found.reasons != _BETTER))
        self.searched = found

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

    def derivative(self, place: Tensor, places: int, times_chance: bool) -> scipy.sparse.csr_array:
        """Return the derivative of `layers` in the flat w, with each state added to its `place`."""
        matrix = self._derivative(
            lambda attached: self._of_states(attached.layers, times_chance),
            place.repeat_interleave(self._count),
            places,
        )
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
        """Return the root, with the rows of the search marked as unsolved."""
        if self.searched is None:
            return self.root
        return self.root._replace(solved=self.root.solved.index_fill(0, self._searched_rows, False))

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

    def _searched(
        self, reasons: Tensor, earlier: Searched | None, thorough: bool = False
    ) -> Searched | None:
        """Search the states that have a reason. Those of `earlier` climb on from their peaks."""
        if earlier is None and not reasons.any():
            return None
        search, at_once = self._w.search, max(PIECE // row_cost(self.spline), FEWEST_ROWS)
        states, parts, why = [], [], []
        if earlier is not None:
            starts = earlier.peaks[0]
            for some in torch.arange(len(earlier.states)).split(at_once):
                start = starts.take(slice(some[0] * self._count, (some[-1] + 1) * self._count))
                parts.append(
                    search.peaks_at(self.states.take(earlier.states[some]), start, thorough)
                )
            states, why = [earlier.states], [earlier.reasons]
            reasons = reasons.index_fill(0, earlier.states, 0)
        if len(new := reasons.nonzero()[:, 0]):
            parts += [search.peaks_at(self.states.take(some)) for some in new.split(at_once)]
            states, why = [*states, new], [*why, reasons[new]]
        peaks = [joined_peaks(kind) for kind in zip(*parts, strict=True)]
        return Searched(torch.cat(states), peaks, torch.cat(why))

    def _slack_and_wrong_slopes(self, slopes: bool) -> tuple[Tensor, Tensor]:
        """Return the gain at each row that only interpolation makes, and if its slopes are wrong.

        Autograd errs at a kink that lies on a knot, and where a function leaves torch. Differences
        with the same choices, and with w's tangent in its place, show that.
        """
        spline, rows, root = self.spline, self._conditions.rows, self.root
        tangents: list[tuple[Tangent, list[Tensor]]] = []

        def tangent(first: Tensor, xs: list[Tensor]) -> Tensor:
            if not tangents:
                tangents.append((self._w.field(first, xs), xs))
            ((own, origins),) = tangents
            moves = zip(own.slopes, xs, origins, strict=True)
            return own.value + sum(slope * (x - origin) for slope, x, origin in moves)

        def value(states: Points) -> Tensor:
            return spline.options(*spline.intervals.choosing(states, root.cube.T)).values(tangent)

        options = spline.options(*spline.intervals.choosing(rows, root.cube.T))
        q = options.values(tangent)
        raised = options.values(lambda *_: tangents[0][0].value + tangents[0][0].ambiguity())
        slack, wrong = (raised - q).nan_to_num(0, 0, 0).abs(), torch.zeros_like(root.solved)
        for name, slope in zip(spline.sloped if slopes else (), root.layers[1:], strict=False):
            index = rows.index[name]
            step = spline.probe_distances[name][index]
            near, far = (
                (value(rows.plus({name: index}, {name: rows[name] + k * step})) - q) / (k * step)
                for k in (1, 2)
            )
            rounding = _SEARCH_ROUNDING * q.abs() / step.abs()
            allowed = 2 * (far - near).abs() + _SLOPE_TOLERANCE * near.abs() + rounding
            wrong |= ~((slope - near).abs() <= allowed) & q.isfinite()
        return slack, wrong


def _rows_of(states: Tensor, count: int) -> Tensor:
    return (states[:, None] * count + torch.arange(count)).view(-1)
