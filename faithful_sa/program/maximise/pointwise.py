"""Maximisers that solve one small problem at each state: the top of a function on the unit cube.

Such a method supplies only that. The rest follows here: v, its slopes, gradients, and the
derivative in w. A slope is measured by choosing again at the knot's probe. So it is right at a
corner and at a kink too, where the envelope theorem would need the constraint's multiplier.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.base import Continuation
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.base import BestChoices, Maximiser, Maximum
from faithful_sa.program.maximise.continuous import TRIED_AT_ONCE, ContinuousMaximum
from faithful_sa.program.maximise.peaks import Objective, Peak, objective, with_gradient
from faithful_sa.program.model.lottery import summed
from faithful_sa.program.model.period import refuse_dead_end
from faithful_sa.program.model.points import Points, joined, ravelled, size
from faithful_sa.program.numerics import weighted

_TIE = 1e-13  # another peak must be higher by this share to replace the present one

# The peaks of some rows: at their knots, and then at their probes along each sloped state.
Peaks = list[Peak]


class PointwiseMaximiser(Maximiser):
    """Subclass it with `name` and `highest`. The other methods can only make it faster."""

    continuation: Spline

    @abstractmethod
    def highest(self, f: Objective, rows: int, axes: int, precise: bool) -> Peak:
        """Return the highest point of each of the `rows` functions, on a cube with these `axes`."""

    def climbed(self, f: Objective, start: Peak, precise: bool) -> Peak:
        """Return the top of the peak on which each `start` lies."""
        rows, axes = start.at.shape
        return self.highest(f, rows, axes, precise)

    def polished(self, f: Objective, peak: Peak) -> Peak:
        """Return the peaks as the user is to see them, after any last refinement."""
        return peak

    @classmethod
    def handles(cls, continuation: Continuation) -> bool:
        return isinstance(continuation, Spline)

    def maximise(
        self, w: Tensor, near: Maximum | None = None, *, thorough: bool = True, precise: bool = True
    ) -> "PointwiseMaximum":
        starts = near.peaks if isinstance(near, PointwiseMaximum) else None
        return PointwiseMaximum(self, w, starts, thorough or starts is None, precise)


def row_cost(spline: Spline) -> int:
    """Return the entries of memory that one row takes, while a difference is taken at it."""
    return spline.choices.count * max(3 * spline.cost, TRIED_AT_ONCE)


class PointwiseMaximum(ContinuousMaximum):
    """The choices of a `PointwiseMaximiser`. `starts` are the `peaks` of an earlier maximum.

    If it is not `precise`, a probe repeats its knot's choice.
    """

    def __init__(
        self,
        method: PointwiseMaximiser,
        w: Tensor,
        starts: list[Peaks] | None = None,
        thorough: bool = True,
        precise: bool = True,
    ) -> None:
        super().__init__(method.continuation)
        self.w = self.spline.prepare(w)
        self._method, self._starts = method, starts
        self._thorough, self._precise = thorough, precise

    @cached_property
    def peaks(self) -> list[Peaks]:
        """The peaks of each piece of the cells."""
        starts, self._starts = self._starts, None  # so that earlier maxima can be freed
        return [
            self.peaks_at(rows, None if starts is None else starts[number][0], self._thorough)
            for number, rows in enumerate(self._pieces())
        ]

    @torch.no_grad()
    def peaks_at(self, rows: Points, start: Peak | None = None, thorough: bool = False) -> Peaks:
        """Return the peaks of any rows. Unless `thorough`, they climb on from any `start`.

        Only knots have probes, so for rows that lie between them the list ends after one peak.
        """
        top = self._top(self.choices.repeated(rows), start, thorough)
        if not all(name in rows.index for name in self.spline.sloped):
            return [top]
        at_probe = self._climbed if self._precise else self._held
        probes = [self.choices.repeated(probe) for probe, _ in self.spline.probes(rows)]
        return [top, *(at_probe(probe, top) for probe in probes)]

    def layers_at(
        self, rows: Points, peaks: Peaks | None = None, times_chance: bool = False
    ) -> Tensor:
        """With `times_chance`, each value is first multiplied by the chance of its shocks."""
        at_knots, *at_probes = peaks or self.peaks_at(rows)
        here = self._value(rows, at_knots, times_chance)
        slopes = [
            (self._value(probe, peak, times_chance) - here) / distance
            for (probe, distance), peak in zip(self.spline.probes(rows), at_probes, strict=True)
        ]
        return torch.stack([here, *slopes])

    def layers(self, by_node: bool) -> Tensor:
        pieces = zip(self._pieces(), self.peaks, strict=True)
        if not by_node:
            return torch.cat([self.layers_at(rows, peaks) for rows, peaks in pieces], 1)
        total = torch.zeros(self.spline.shape[0], size(self.grid.nodes), dtype=torch.float64)
        for rows, peaks in pieces:
            node = ravelled(rows.index, self.grid.nodes).expand(rows.shape)
            total = total.index_add(1, node, self.layers_at(rows, peaks, times_chance=True))
        return total

    def derivative(self, by_node: bool) -> scipy.sparse.csr_array:
        axes = self.grid.nodes if by_node else self.grid.cells
        return summed(
            self.derivative_at(rows, peaks, ravelled(rows.index, axes), size(axes), by_node)
            for rows, peaks in zip(self._pieces(), self.peaks, strict=True)
        )

    @torch.no_grad()
    def derivative_at(
        self, rows: Points, peaks: Peaks, place: Tensor, places: int, times_chance: bool = False
    ) -> scipy.sparse.csr_array:
        """Return the derivative of `layers_at` in w, with the choices held still.

        Each layer of the result has `places` rows, and each of the `rows` is added to its `place`.
        """
        spline, choices, probes = self.spline, self.choices, self.spline.probes(rows)
        # The knots and their probes are laid end to end, so that the user's functions run once.
        states = joined([spline.off_grid(x) for x in (rows, *(probe for probe, _ in probes))])
        q = torch.cat([peak.q for peak in peaks]).view(-1, choices.count)
        share = choices.probabilities(q, -1).nan_to_num()
        if times_chance:
            share = share * self.grid.chance(states).view(-1, 1)
        cube = torch.cat([peak.at for peak in peaks])
        chosen, _ = spline.intervals.choosing(choices.repeated(states), cube)
        state = torch.arange(len(states)).repeat_interleave(choices.count)
        of_values = spline.options(chosen).derivative(self.w)
        matrix = of_values.matrix(state, share.reshape(-1), (len(states), self.w.layers.numel()))
        distances = [distance for _, distance in probes]
        return _differencing(place.expand(rows.shape), places, distances) @ matrix

    def _at(self, rows: Points) -> BestChoices:
        return self.best_at(rows)

    def best_at(self, rows: Points, peak: Peak | None = None) -> BestChoices:
        """Return the best choices at any rows, whose peaks may be known."""
        spline, every = self.spline, self.choices.repeated(rows)
        with torch.no_grad():
            peak = self._top(every, None) if peak is None else peak
            peak = self._method.polished(objective(spline, every, self.w), peak)
        cube, q, shape = peak.at, peak.q, (len(rows), self.choices.count)
        if torch.is_grad_enabled():
            cube = with_gradient(objective(spline, every, self.w), peak)
            q = self._height_with_gradient(every, peak)
        chosen, _ = spline.intervals.choosing(every, cube)
        return BestChoices.among(
            self.choices,
            q.view(shape),
            levels={n: chosen[n].expand(len(every)).reshape(shape) for n in spline.intervals.names},
            interior=(peak.inside & peak.smooth[:, None]).view(*shape, -1),
            kinked=bool((peak.inside.any(1) & ~peak.smooth & peak.q.isfinite()).any()),
        )

    def _on_grid(self) -> BestChoices:
        pieces = self._pieces(at_knots=False)
        if self.spline.moved:  # the peaks at the knots are not those on the grid
            return BestChoices.joined([self._at(rows) for rows in pieces])
        known = zip(pieces, self.peaks, strict=True)
        return BestChoices.joined([self.best_at(rows, peaks[0]) for rows, peaks in known])

    def _again(self, w: Tensor) -> Self:
        other = type(self)(self._method, w)
        other.peaks = self.peaks
        return other

    def _pieces(self, at_knots: bool = True) -> Iterator[Points]:
        return self.spline.rows(self.grid.cells, row_cost(self.spline), at_knots)

    def _value(self, states: Points, peak: Peak, times_chance: bool) -> Tensor:
        q = peak.q
        if self.records and torch.is_grad_enabled():
            q = self._height_with_gradient(self.choices.repeated(states), peak)
        v = self.choices.value(q.view(-1, self.choices.count), -1)
        if times_chance:
            v = weighted(self.grid.chance(states), v)
        if not v.isfinite().all() and self.w.layers.isfinite().all():
            refuse_dead_end(states.first(~v.isfinite()))
        return v

    def _height_with_gradient(self, every: Points, peak: Peak) -> Tensor:
        """By the envelope theorem, the choice may be held still."""
        chosen, _ = self.spline.intervals.choosing(every, peak.at)
        q = self.spline.options(chosen, ~peak.q.isfinite()).values(self.w)
        return peak.q + (q - q.detach()).where(q.isfinite(), 0)

    def _top(self, every: Points, start: Peak | None, thorough: bool = False) -> Peak:
        """Climb on from any start, and look over the whole cube too if it is to be thorough."""
        near = None if start is None else self._climbed(every, start)
        if near is not None and not thorough:
            return near
        f, axes = objective(self.spline, every, self.w), len(self.spline.intervals.names)
        found = self._method.highest(f, len(every), axes, self._precise)
        if near is None:
            return found
        kept = (near.q >= found.q - _TIE * found.q.abs()).nonzero()[:, 0]
        return found.put(kept, near.take(kept))

    def _climbed(self, every: Points, start: Peak) -> Peak:
        rows = start.q.isfinite().nonzero()[:, 0]
        if not len(rows):
            return start
        f = objective(self.spline, every if len(rows) == len(every) else every.take(rows), self.w)
        return start.put(rows, self._method.climbed(f, start.take(rows).unvalued(), self._precise))

    def _held(self, every: Points, peak: Peak) -> Peak:
        """Value the same choices at other states, unless that changes which are feasible."""
        q = objective(self.spline, every, self.w).values(peak.at[None])[0]
        if q.isfinite().equal(peak.q.isfinite()):
            return peak._replace(q=q)
        return self._climbed(every, peak)


def joined_peaks(peaks: Sequence[Peak]) -> Peak:
    """Return the rows of several, end to end."""
    return Peak(*map(torch.cat, zip(*peaks, strict=True)))


def _differencing(place: Tensor, places: int, distances: list[Tensor]) -> scipy.sparse.csr_array:
    """Return the matrix from values at knots and at probes, end to end, to layers at `place`.

    A slope is the probe's value less the knot's, over their distance.
    """
    count, layers = len(place), 1 + len(distances)
    column = torch.arange(layers * count)
    row = column // count * places + place.repeat(layers)
    probes = column[count:]
    per_distance = 1 / torch.cat([torch.empty(0, dtype=torch.float64), *distances])
    entries = torch.cat([torch.ones(count), per_distance, -per_distance])
    rows, columns = torch.cat([row, row[probes]]), torch.cat([column, probes % count])
    shape = (layers * places, len(column))
    return scipy.sparse.csr_array((entries.numpy(), (rows.numpy(), columns.numpy())), shape)
