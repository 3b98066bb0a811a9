"""w as a spline, for a model with continuous choices: q = reward + E[β · w(next states)].

The states that those choices move are called *sloped*. w has one layer for the expected value at
each node, and one more for its slope along each sloped state. Between the nodes it is interpolated.

A slope is measured at a *probe*: a state so near its knot that curvature does not show, and so far
that rounding does not.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.continuation.base import OnGrid, Options
from faithful_sa.program.continuation.cells import Line
from faithful_sa.program.continuation.fixed_move import FixedMove, fixed_arguments
from faithful_sa.program.continuation.interpolant import Interpolant
from faithful_sa.program.continuation.risk import BOTTOM, Aggregator, Sum, prospect
from faithful_sa.program.continuation.singularity import INWARD, Singularities, singularities
from faithful_sa.program.continuation.slope_field import SlopeField
from faithful_sa.program.grid.factorisation import factorise
from faithful_sa.program.grid.grid import PIECE, Grid
from faithful_sa.program.grid.intervals import Intervals
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.points import Axes, Points, ravelled, size, unravelled
from faithful_sa.program.numerics import weighted

REPLICA = "replica"  # in points, the index of the w that a row reads, if several lie end to end
ALL = slice(None)  # of w's layers
FEWEST_ROWS = 64  # in a piece, however costly a row is, so that calls do not dominate
ACCURACY = 1e-10  # the residual that solvers aim at, as a share of each entry's `sizes`

_DRAWS = 256  # Sobol points that stand in for continuous shocks
_COARSEST = 24  # the fewest knots that a coarser grid keeps
_COARSENING = 4  # a coarser grid keeps one knot in this many
_PROBE = 1e-4  # the usual distance to a probe, as a share of the grid's step
_NEAREST_PROBE = 1e-7  # the least distance at the top of a grid, as a share of 1% of its length
_FARTHEST_PROBE = 8  # a probe lies within this fraction (one over it) of a step
_SLOPE_ROUNDING = 16 * torch.finfo(torch.float64).eps  # of a value, in a difference of two
_TINY = 1e-300  # keeps a size above 0


class SplineReading(NamedTuple):
    """The `Reading` of a spline.

    Attributes:
        first: the flat place of the node at the bottom of all sloped axes.
        positions: the next value of each sloped state.
        summed: how many leading axes are summed over, with these weights.
    """

    first: Tensor
    positions: list[Tensor]
    weight: Tensor | None
    summed: int

    def terms(self, w: Callable[[Tensor, list[Tensor]], Tensor]) -> Tensor:
        """Return the weighted values of w, with the terms of the sum on one first axis."""
        values = w(self.first, self.positions)
        terms = values if self.weight is None else weighted(self.weight, values)
        return terms if self.summed == 1 else terms.flatten(0, self.summed - 1)

    def __call__(self, w: Callable[[Tensor, list[Tensor]], Tensor]) -> Tensor:
        return self.terms(w).sum(0)

    def derivative(self, w: Interpolant, factor: Tensor | None) -> Lottery:
        """The points must be plain rows."""
        weight = self.weight
        if factor is not None:
            weight = factor[None] if weight is None else factor * weight
        assert weight is not None
        if self.positions:
            place, slope = w.derivative(self.first, self.positions)
            assert slope is not None
            slope = weighted(slope, weight)
        else:
            place, slope = self.first[None], weight[None]
        place, slope = torch.broadcast_tensors(place, slope)
        return Lottery(place.flatten(0, -2), slope.flatten(0, -2))


class Spline(OnGrid):
    """A continuation value with a value and slopes at each node.

    Args:
        knots_of: a spline with the same sloped states, whose ends need not be looked at again.

    Attributes:
        knots: for each sloped state, the points at which w is held. They are its grid, except that
            an end at which the value or its slope is infinite is `moved` inward.
        probe_distances: for each sloped state, the signed distance from each knot to its probe.
        ruined, pole: as in `Singularities`.
    """

    def __init__(self, model: Declaration, knots_of: "Spline | None" = None) -> None:
        grid = Grid(model).with_draws(_DRAWS, 0)
        super().__init__(grid, factorise(grid))
        self.sloped, self.intervals = model.sloped, Intervals(grid.period)
        whole = self.split.whole
        self._unsloped = replace(whole, sources=whole.sources | dict.fromkeys(self.sloped, BOTTOM))
        self.cost, self.layers = self._cost(), 1 + len(self.sloped)
        ends = [end for pair in model.intervals.values() for end in pair]
        rules = [model.transitions[name] for name in self.sloped]
        self._fixed_arguments = fixed_arguments(model, [model.reward, *ends, *rules])
        moves = names_of(model.beta, model.ends, *model.transitions.values())
        # A table of the move serves only points that have these states on their grids.
        self._tabulated_states = moves.intersection(model.states).difference(self.sloped)
        self._fixed_moves: dict[bool, tuple[object, FixedMove | None]] = {}  # shared by copies
        self.singularities: Singularities = (
            knots_of.singularities
            if knots_of
            else singularities(grid, self.choices, self.intervals)
        )
        shifts, self.ruined, self.pole, self._decay = self.singularities
        self.knots = {name: model.values[name] + shifts[name] for name in self.sloped}
        self.moved = any(shift.any() for shift in shifts.values())
        self.probe_distances = {
            name: _probe_distances(knots.detach()) for name, knots in self.knots.items()
        }
        if self.pole is not None:  # a knot that is very near its pole needs a nearer probe
            ((name, shift),) = shifts.items()
            usual = self.probe_distances[name]
            nearer = usual.abs().minimum(_PROBE / INWARD * shift.abs())
            self.probe_distances[name] = usual.where(shift == 0, nearer.copysign(shift))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.layers, *self.grid.nodes.values())

    def entries(self, layers: slice, axes: Axes) -> slice:
        """Return the flat entries of some layers, each of which has these axes."""
        first, end, _ = layers.indices(self.layers)
        return slice(first * size(axes), end * size(axes))

    def given(self, parameters: dict[str, Tensor]) -> Self:
        return type(self)(self.model.given(parameters))

    def at(self, t: int) -> Self:
        _ = self._lengths  # computed once, for all the copies
        return super().at(t)

    def shown(self, v: Tensor) -> Tensor:
        return self.grid.without_draws(v).masked_fill(self.ruined, self.preferences.ruin)

    def prepare(self, w: Tensor) -> Interpolant:
        """Each layer of w may hold several replicas end to end, which rows pick by `REPLICA`."""
        names, lengths = list(self.grid.nodes), list(self.grid.nodes.values())
        lines = [
            Line(knots, math.prod(lengths[names.index(name) + 1 :]), self.pole, self._decay)
            for name, knots in self.knots.items()
        ]
        return Interpolant(w.double().reshape(1 + len(lines), -1), lines)

    def knowing_the_fixed(self, rows: Points) -> Points:
        """Return the rows with a new cache, of what `options` reads whatever the choices."""
        rows = rows.with_known({})
        for name in self._fixed_arguments:
            if all(other in rows for other in self.model.variables[name].names):
                rows[name]
        return rows

    def options(self, points: Points, excluded: Tensor | None = None) -> Options:
        """Points that are `excluded` count as infeasible, such as those of an empty interval."""
        feasible = self.period.feasible(points)
        if excluded is not None:
            feasible = ~excluded if feasible is None else feasible & ~excluded
        reward = self.period.reward(points, feasible)
        used = None
        is_plain = self.preferences.additive and math.isfinite(reward.detach().sum().item())
        # What follows any other choice must pass no gradient.
        if torch.is_grad_enabled() and not (is_plain and feasible is None):
            used = reward.isfinite() & self.preferences.values.holds(reward)
            used = used if feasible is None else used & feasible
        aggregator: Aggregator = Sum()
        if self.preferences.additive:
            ahead = self._discounted(points, used)
            if not is_plain:  # nothing follows a reward of −∞, not even a next state of NaN
                alive = reward != -math.inf
                feasible = alive if feasible is None else feasible & alive
        else:
            outcomes = prospect(self.grid, self._unsloped, _at_bottom(points), used)
            ahead = self._by_outcome(points, outcomes.lottery, outcomes.noisy, used)
            reward, aggregator = outcomes.checked(reward, feasible), outcomes.risk
        if REPLICA in points:
            ahead = ahead._replace(
                first=ahead.first + points.index[REPLICA] * size(self.grid.nodes)
            )
        if used is not None and not used.all():
            ahead = self._silenced(ahead, used)
        return Options(points, reward, feasible, ahead, aggregator)

    def rows(self, axes: Axes, cost: int, at_knots: bool = True) -> Iterator[Points]:
        """Yield all points of `axes` in order, in pieces of rows: at the knots, or on the grid."""
        for flat in torch.arange(size(axes)).split(max(PIECE // cost, FEWEST_ROWS)):
            rows = self.grid.rows(flat, axes)
            yield self.on_knots(rows) if at_knots else rows

    def on_knots(self, rows: Points) -> Points:
        """Return rows of the grid with each sloped state at its knot."""
        if not self.moved:
            return rows
        index = {name: rows.index[name] for name in self.sloped}
        return rows.plus(index, {name: self.knots[name][i] for name, i in index.items()})

    def off_grid(self, rows: Points) -> Points:
        """Return the same rows, with values of their own for the sloped states."""
        index = {name: rows.index[name] for name in self.sloped}
        return rows.plus(index, {name: rows[name] for name in self.sloped})

    def probes(self, rows: Points) -> list[tuple[Points, Tensor]]:
        """Return the rows' probes along each sloped state, each with its distance."""
        found = []
        for name in self.sloped:
            index = rows.index[name]
            distance = self.probe_distances[name][index]
            found.append((rows.plus({name: index}, {name: rows[name] + distance}), distance))
        return found

    def with_slopes(self, function: Callable[[Points], Tensor], rows: Points) -> Tensor:
        """Return the layers of a function at these rows: its values, and its measured slopes."""
        here = function(rows)
        slopes = [(function(probe) - here) / distance for probe, distance in self.probes(rows)]
        return torch.stack([here, *slopes])

    def sizes(self, magnitudes: Tensor, measured: bool = True) -> Tensor:
        """Return what counts as large for each entry of w, by layer, given their absolute values.

        A value's size includes its change over a part of the grid, and a slope's includes the
        rounding in a difference of values: over a probe's distance if slopes are `measured`, and
        else over a step. So neither is 0 where the entry changes its sign.
        """
        value, *slopes = magnitudes.view(self.shape)
        value, sizes = value + _TINY, []
        measured = measured or not self.preferences.additive  # as a certainty equivalent's slope is
        for slope, (span, step, probe) in zip(slopes, self._lengths, strict=True):
            value = value.addcmul(slope, span)
            rounding = _SLOPE_ROUNDING / ACCURACY
            sizes.append(slope.addcdiv(value, probe if measured else step, value=rounding))
        return torch.stack([value, *sizes]).view(len(sizes) + 1, -1)

    def coarser(self, coarsening: int = _COARSENING) -> Self | None:
        """Return the spline with fewer knots along each long axis, or None if none is long."""
        grids = {}
        for name, knots in self.knots.items():
            if len(knots) > 2 * _COARSEST:
                count = max(len(knots) // coarsening, _COARSEST)
                kept = torch.linspace(0, len(knots) - 1, count).round().long()
                grids[name] = self.model.values[name].detach()[kept]
        if not grids:
            return None
        coarse = type(self)(self.model.regridded(grids))
        return coarse.with_draws(len(self.grid.draws.weights), 0) if self.grid.drawn else coarse

    def resampled(self, other: "Spline", w: Tensor, keep_shape: bool = False) -> Tensor:
        """Return the flat w at these knots, from that of the same model on `other` grids.

        It is read as the conditions do, or as the search does if it is to `keep_shape`.
        """
        interpolant = other.prepare(w)

        def place(rows: Points) -> tuple[Tensor, list[Tensor]]:
            bottom = rows.index | dict.fromkeys(self.sloped, torch.tensor(0))
            return ravelled(bottom, other.grid.nodes), [rows[name] for name in self.sloped]

        def layers(rows: Points) -> Tensor:
            if keep_shape:
                return self.with_slopes(lambda rows: interpolant(*place(rows)), rows)
            tangent = SlopeField(interpolant)(*place(rows))
            return torch.stack([*map(torch.as_tensor, [tangent.value, *tangent.slopes])])

        return torch.cat([*map(layers, self.rows(self.grid.nodes, self.layers**2))], 1).view(-1)

    @cached_property
    def _lengths(self) -> list[tuple[Tensor, ...]]:
        """For each sloped state and each knot: a long distance, the step, and that to the probe."""
        found = []
        for name, knots in self.knots.items():
            steps = torch.from_numpy(np.gradient(knots.detach().numpy()))
            span = steps * len(knots) / 4  # a quarter of an even grid
            if self.pole is not None:
                span = span.minimum((knots - self.pole.at).detach().abs())
            # The sloped axes count from the end, since one period's grid has no axis t.
            after = len(self.grid.nodes) - 1 - list(self.grid.nodes).index(name)
            lengths = span, steps, self.probe_distances[name].abs()
            found.append(tuple(x.view(-1, *[1] * after) for x in lengths))
        return found

    def _cost(self) -> int:
        outcomes, noise = self.period.outcomes, self.split.whole.noise
        places = outcomes(noise) * self._unsloped.cost(self.grid) // outcomes(self._unsloped.noise)
        cost = max(places, outcomes(self.model.reward.names))
        return cost * outcomes(names_of(self.model.growth).difference(noise))

    def _discounted(self, points: Points, used: Tensor | None) -> SplineReading:
        """Return the reading whose sum is the discounted mean of w."""
        is_off_table = not self._tabulated_states.isdisjoint(points.values)
        fixed = None if torch.is_grad_enabled() or is_off_table else self._fixed_move()
        if fixed is not None and fixed.covers(points):
            noisy, (first, weight) = fixed.at(points)
        else:
            noisy, (first, weight) = self._move(points, used)
        positions = [self.period.rules[name].function(noisy, used) for name in self.sloped]
        return SplineReading(first, positions, weight, first.ndim - len(points.shape))

    def _move(self, points: Points, used: Tensor | None) -> tuple[Points, Lottery]:
        """Return the points at each outcome of the noise, and where they lead.

        That is a lottery over the nodes at the bottom of the sloped axes, with the discount.
        """
        noisy, chance = self.period.with_noise(points, self.split.whole.noise, used)
        first, weight = self._unsloped.lottery(self.grid, _at_bottom(noisy), used)
        weight = chance if weight is None else weighted(weight, chance)
        weight = weight.view((1,) * (first.ndim - weight.ndim) + weight.shape)
        if noisy is not points and len(first) == len(weight) == 1:  # only the noise is summed over
            first, weight = first[0], weight[0]
        return noisy, Lottery(first, weight)

    def _fixed_move(self) -> FixedMove | None:
        """Return the move as a table, if it is fixed. One table serves all single periods."""
        key, stamp = self.grid.has_periods, (self.period, self.model.probe.checks)
        if key not in self._fixed_moves or self._fixed_moves[key][0] != stamp:
            self._fixed_moves[key] = stamp, self._tabulated()
        return self._fixed_moves[key][1]

    def _tabulated(self) -> FixedMove | None:
        model, noise, grid = self.model, self.split.whole.noise, self._all_periods
        read = fixed_arguments(model, [model.transitions[name] for name in self.sloped])
        read = [name for name in read if set(noise).intersection(model.variables[name].names)]
        names = self._unsloped.names.union(*(model.variables[x].names for x in [*noise, *read]))
        names |= names_of(*(model.chances.get(name) for name in noise))
        axes = {name: n for name, n in (grid.axes | grid.choices).items() if name in names}
        is_listed = names <= {*axes, *noise, BOTTOM} and names.isdisjoint(self.sloped)
        if not is_listed or size(axes) * self.cost > PIECE:
            return None
        rows = Points(model, unravelled(torch.arange(size(axes)), axes), shape=(size(axes),))
        noisy, move = self._move(rows, None)
        return FixedMove.of(axes, noisy, move, [x for x in read if not model.variables[x].shape])

    def _by_outcome(
        self, points: Points, lottery: Lottery, noisy: Points, used: Tensor | None
    ) -> SplineReading:
        """Return the reading that gives w at each outcome of a `Prospect`."""
        positions, outcomes = [], lottery.place.shape[1]
        for name in self.sloped:
            x = self.period.rules[name].function(noisy, used)
            if x.ndim > len(points.shape):  # the noise changes fastest among the outcomes
                x = x.tile(outcomes // len(x), *[1] * len(points.shape))
            positions.append(x)
        return SplineReading(lottery.place, positions, lottery.weight, 1)

    def _silenced(self, ahead: SplineReading, used: Tensor) -> SplineReading:
        """Send the points that are not `used` to a harmless place, so that no gradient is NaN."""
        positions = [
            x.where(used, self.knots[name][0].detach())
            for name, x in zip(self.sloped, ahead.positions, strict=True)
        ]
        weight = ahead.weight
        if weight is not None and self.preferences.additive:
            weight = weight.where(used, 0)
        return ahead._replace(positions=positions, weight=weight)


def _at_bottom(points: Points) -> Points:
    return points.plus({BOTTOM: torch.tensor(0)})


def _probe_distances(knots: Tensor) -> Tensor:
    """Each probe lies above its knot, except for the last."""
    steps = torch.cat([knots.diff(), knots[-2:-1] - knots[-1:]])
    # Values are larger towards the top of a grid, and so is their rounding.
    rank = 1 + torch.arange(len(knots))
    least = _NEAREST_PROBE * (knots[-1] - knots[0]) * rank / len(knots) / 100
    distance = (_PROBE * steps.abs()).maximum(least).minimum(steps.abs() / _FARTHEST_PROBE)
    return distance.copysign(steps)
