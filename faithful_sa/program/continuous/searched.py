"""The best continuous choices at one w, by a search of each whole interval.

v's slope at a knot is measured: the choice is made again at a twin of that state, very near it.
So it is right at a corner and at a kink too, where the envelope theorem needs the constraint.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import repeat
from typing import NamedTuple, Protocol

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuous import climb
from faithful_sa.program.continuous.action_values import IntervalProblem
from faithful_sa.program.continuous.climb import Peak
from faithful_sa.program.model.lottery import summed
from faithful_sa.program.model.period import refuse_dead_end
from faithful_sa.program.model.points import Points, ravelled, size
from faithful_sa.program.model.points import joined as joined_points
from faithful_sa.program.numerics import weighted
from faithful_sa.program.recursive.interval_values import RecursiveProblem


class BestChoices(NamedTuple):
    """For each row and each combination of the finite choices."""

    levels: dict[str, Tensor]  # of the continuous choices
    q: Tensor
    free: Tensor  # for each interval on a last axis: whether it is at a smooth top, inside its ends
    kinked: bool = False  # whether any top is inside its ends, but not smooth


class Maximum(Protocol):
    """The best choices at one w. While autograd records, all but `matrix` have their gradients."""

    problem: IntervalProblem

    def again(self, w: Tensor) -> "Maximum":
        """The same choices, at a w that differs only in having a gradient."""

    def at(self, rows: Points) -> BestChoices: ...

    def on_grid(self) -> BestChoices:
        """At all cells."""

    def layers(self, rows: Points) -> Tensor:
        """v and its slopes, at rows that have the index of the nearest knot below."""

    def means(self) -> Tensor:
        """The same at each node, averaged over the shocks."""

    def matrix(self) -> scipy.sparse.csr_array:
        """The derivative of `means` in w."""


class Searched:
    """With an `earlier` one, it only climbs on from that one's choices, unless it is `thorough`.

    One that is not `careful` serves a w that is still far off. Its choices are rough, and a twin
    repeats its knot's.
    """

    def __init__(
        self,
        problem: IntervalProblem,
        w: Tensor,
        earlier: "Searched | None" = None,
        thorough: bool = True,
        careful: bool = True,
    ) -> None:
        self.problem, self.w = problem, problem.interpolant(w)
        self.thorough, self._careful = thorough or earlier is None, careful
        self._starts = None if earlier is None else earlier.peaks
        self._axes = len(problem.model.intervals)

    @cached_property
    def peaks(self) -> list[list[Peak]]:
        """For each piece of the cells: at the knots, and at their twins along each sloped state."""
        starts: Iterable[list[Peak] | None] = self._starts or repeat(None)
        self._starts = None
        return [
            self.climbed(rows, start) for rows, start in zip(self._pieces(), starts, strict=False)
        ]

    def again(self, w: Tensor) -> "Searched":
        other = Searched(self.problem, w)
        vars(other)["peaks"] = self.peaks
        return other

    def at(self, rows: Points, peak: Peak | None = None) -> BestChoices:
        problem, every = self.problem, self.problem.each_choice(rows)
        peak = self._top(every, None) if peak is None else peak
        with torch.no_grad():
            f = problem.objective(every, self.w)
            peak = climb.untied(f, climb.polished(f, peak))
        cube, q, shape = peak.at, peak.q, (len(rows), problem.count)
        if torch.is_grad_enabled():
            cube, q = climb.attached(problem.objective(every, self.w), peak), self._q(every, peak)
        chosen, _ = problem.choosing(every, cube)
        levels = {
            name: chosen[name].expand(len(every)).reshape(shape) for name in problem.model.intervals
        }
        inside = (peak.at > peak.low) & (peak.at < peak.high)
        kinked = bool((inside.any(1) & ~peak.smooth & peak.q.isfinite()).any())
        return BestChoices(
            levels, q.view(shape), (inside & peak.smooth[:, None]).view(*shape, -1), kinked
        )

    def on_grid(self) -> BestChoices:
        pieces = self._pieces(knots=False)
        if self.problem.moved:
            return joined([self.at(rows) for rows in pieces])
        return joined([self.at(rows, own[0]) for rows, own in zip(pieces, self.peaks, strict=True)])

    def layers(
        self, rows: Points, peaks: list[Peak] | None = None, weighed: bool = False
    ) -> Tensor:
        """If `weighed`, each value is first multiplied by the chance of its shocks."""
        problem = self.problem
        values: list[Tensor] = []
        for points, peak, distance in self._with_twins(rows, peaks or self.climbed(rows)):
            q = self._q(problem.each_choice(points), peak) if torch.is_grad_enabled() else peak.q
            v = problem.D.maximiser.value(q.view(-1, problem.count), -1)
            v = weighted(problem.grid.chance(points), v) if weighed else v
            if not v.isfinite().all() and self.w.w.isfinite().all():
                refuse_dead_end(points.first(~v.isfinite()))
            values.append(v if distance is None else (v - values[0]) / distance)
        return torch.stack(values)

    def by_cell(self) -> Tensor:
        """`layers` at all cells."""
        return torch.cat([self.layers(*x) for x in zip(self._pieces(), self.peaks, strict=True)], 1)

    def means(self) -> Tensor:
        problem, nodes = self.problem, self.problem.grid.nodes
        if isinstance(problem, RecursiveProblem):
            return problem.over_shocks(self.by_cell())
        total = torch.zeros(problem.shape[0], size(nodes), dtype=torch.float64)
        for rows, peaks in zip(self._pieces(), self.peaks, strict=True):
            place = ravelled(rows.index, nodes).expand(rows.shape)
            total = total.index_add(1, place, self.layers(rows, peaks, weighed=True))
        return total

    def matrix(self) -> scipy.sparse.csr_array:
        grid = self.problem.grid
        if isinstance(self.problem, RecursiveProblem):
            by_cell = summed(
                self.derivative(
                    rows, peaks, ravelled(rows.index, grid.cells), size(grid.cells), False
                )
                for rows, peaks in zip(self._pieces(), self.peaks, strict=True)
            )
            return self.problem.shocks_matrix(self.by_cell()) @ by_cell
        return summed(
            self.derivative(rows, peaks, ravelled(rows.index, grid.nodes), size(grid.nodes))
            for rows, peaks in zip(self._pieces(), self.peaks, strict=True)
        )

    @torch.no_grad()
    def derivative(
        self, rows: Points, peaks: list[Peak], place: Tensor, places: int, weighed: bool = True
    ) -> scipy.sparse.csr_array:
        """Of `layers` in w, with the choices held still. Each row is added to its `place`."""
        problem, count = self.problem, self.problem.count
        points, _, distances = zip(*self._with_twins(rows, peaks), strict=True)
        every = joined_points([problem.off_grid(x) for x in points])  # for one call in all
        q, cube = (torch.cat([getattr(peak, name) for peak in peaks]) for name in ("q", "at"))
        share = problem.D.maximiser.probabilities(q.view(-1, count), -1).nan_to_num()
        share = share * problem.grid.chance(every).view(-1, 1) if weighed else share
        lottery = problem.derivative(problem.choosing(problem.each_choice(every), cube)[0], self.w)
        own = torch.arange(len(every))
        each = lottery.matrix(
            own.repeat_interleave(count), share.reshape(-1), (len(own), self.w.w.numel())
        )
        # A slope is the twin's value less the knot's, over their distance.
        per = torch.cat([1 / distance for distance in distances[1:]] or [q[:0]])
        layer = own // len(rows) * places + place.expand(rows.shape).repeat(len(peaks))
        twins = own[len(rows) :]
        weights = torch.cat([torch.ones(len(rows)), per, -per])
        where = torch.cat([layer, layer[twins]]), torch.cat([own, twins % len(rows)])
        shape = (len(peaks) * places, len(own))
        return (
            scipy.sparse.csr_array((weights.numpy(), tuple(x.numpy() for x in where)), shape) @ each
        )

    def climbed(self, rows: Points, starts: list[Peak] | None = None) -> list[Peak]:
        problem = self.problem
        top = self._top(problem.each_choice(rows), None if starts is None else starts[0])
        twins = [problem.each_choice(problem.beside(rows, name)[0]) for name in problem.sloped]
        return [top, *((self._climb if self._careful else self._held)(x, top) for x in twins)]

    @torch.no_grad()
    def _held(self, every: Points, peak: Peak) -> Peak:
        q = self.problem.objective(every, self.w).values(peak.at[None])[0]
        return (
            peak._replace(q=q)
            if q.isfinite().equal(peak.q.isfinite())
            else self._climb(every, peak)
        )

    @torch.no_grad()
    def _top(self, every: Points, start: Peak | None) -> Peak:
        near = None if start is None else self._climb(every, start)
        if near is not None and not self.thorough:
            return near
        found = climb.survey(
            self.problem.objective(every, self.w), len(every), self._axes, self._careful
        )
        if near is None:
            return found
        kept = (near.q >= found.q - 1e-13 * found.q.abs()).nonzero()[:, 0]
        return found.put(kept, near.take(kept))

    @torch.no_grad()
    def _climb(self, every: Points, start: Peak) -> Peak:
        if not len(rows := start.q.isfinite().nonzero()[:, 0]):
            return start
        f = self.problem.objective(every if len(rows) == len(every) else every.take(rows), self.w)
        return start.put(
            rows,
            climb.climb(
                f, start.take(rows)._replace(q=0 * start.q[rows] - math.inf), self._careful
            ),
        )

    def _q(self, every: Points, peak: Peak) -> Tensor:
        """With its gradient. By the envelope theorem, the choice may be held still."""
        chosen, _ = self.problem.choosing(every, peak.at)
        q = self.problem.q(chosen, self.w, ~peak.q.isfinite())
        return peak.q + (q - q.detach()).where(q.isfinite(), 0)

    def _with_twins(
        self, rows: Points, peaks: list[Peak]
    ) -> Iterator[tuple[Points, Peak, Tensor | None]]:
        yield rows, peaks[0], None
        for name, peak in zip(self.problem.sloped, peaks[1:], strict=True):
            twin, distance = self.problem.beside(rows, name)
            yield twin, peak, distance

    def _pieces(self, knots: bool = True) -> Iterator[Points]:
        problem = self.problem
        return problem.rows(problem.grid.cells, problem.count * max(3 * problem.cost, 8), knots)


def joined(parts: list[BestChoices]) -> BestChoices:
    levels = {name: torch.cat([part.levels[name] for part in parts]) for name in parts[0].levels}
    q, free = (torch.cat([getattr(part, name) for part in parts]) for name in ("q", "free"))
    return BestChoices(levels, q, free, any(part.kinked for part in parts))
