"""w's slopes between its knots, as the first-order conditions read them: from its slopes alone.

The `Interpolant`'s own slope also reads differences of values. On a short step, those turn a small
error in the values into ripples, on which Newton's method cycles. Without them, the Euler equation
is a smooth map from slopes to slopes, and the values follow.

Over a step, the slope goes from d₀ to d₁ as a rational spline's does. Its `skew` θ says how early,
and is fitted to the neighbouring slopes. That is of fourth order where w is smooth, and keeps the
slope monotone where it is not. Near a pole and beyond the grid, it follows the `Interpolant`.

With several axes, the slope along x also bends along y. That bend comes from the *twist*, which is
a central difference along x of the slope along y.
"""

import itertools
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faithful_sa.program.continuation.interpolant import Edge, Interpolant, Place
from faithful_sa.program.continuation.skew import Skew

_TWIST_ERROR = 0.01  # of a step's a + b: about how far the twists can move the value of a choice
_ROUNDING = 1e-9  # of a distance to a pole

Terms = list[tuple[Tensor, Tensor]]  # flat places in w, each with a coefficient


class _Difference(NamedTuple):
    """A central difference along one line, at each node."""

    below: Tensor
    above: Tensor
    per_width: Tensor


class SlopeField:
    """Call it like its `Interpolant`, for the values together with their slopes."""

    def __init__(self, w: Interpolant, coupled: bool = True) -> None:
        self.w, self.coupled = w, coupled
        self.skews = [*map(Skew, w.lines, w.steps)]

    def __call__(self, first: Tensor, xs: list[Tensor]) -> "Tangent":
        return Tangent(self, first, xs)

    @cached_property
    def differences(self) -> list[_Difference]:
        """The central difference along each line. It is one-sided at the ends."""
        nodes, found = torch.arange(self.w.layers.shape[1]), []
        for grid, stride, _ in self.w.lines:
            own = nodes // stride % len(grid)
            below, above = (own - 1).clamp(min=0), (own + 1).clamp(max=len(grid) - 1)
            places = (nodes + stride * (other - own) for other in (below, above))
            found.append(_Difference(*places, 1 / (grid[above] - grid[below])))
        return found

    @cached_property
    def twists(self) -> dict[tuple[int, int], Tensor]:
        """At [x, y], the difference along x of the slopes along y."""
        found = {}
        for x, y in itertools.permutations(range(len(self.skews)), 2):
            (below, above, per_width), slopes = self.differences[x], self.w.layers[1 + y]
            found[x, y] = (slopes.take(above) - slopes.take(below)) * per_width
        return found


class Tangent:
    """w at some points.

    Attributes:
        slopes: its slope along each axis.
        curvature: at [x][y], the derivative along y of the slope along x.
    """

    def __init__(self, field: SlopeField, first: Tensor, xs: list[Tensor]) -> None:
        self._field, self._w, self._first = field, field.w, first
        self._places = self._w.places(first, xs)
        self._edges = list(self._w.edges(first, self._places))
        self._steps = [_Step(field, edge, self._places[edge.axis]) for edge in self._edges]
        self._slopes: dict[int, Tensor] = {}
        self._curvature: dict[tuple[int, int], Tensor] = {}
        values = [self._w(first, xs)] if not xs else []
        for edge, step in zip(self._edges, self._steps, strict=True):
            values.append(edge.weighted(step.value()))
            self._add(edge.axis, edge, *step.slope_and_curvature(xs[edge.axis]))
            for other in edge.sides:
                self._add(other, edge, *step.across(other))
        axes = range(len(xs))
        self.value = sum(values[1:], values[0])
        self.slopes = [self._slopes[x] for x in axes]
        self.curvature = [[self._curvature[x, y] for y in axes] for x in axes]

    def derivatives(self) -> list[Terms]:
        """Return the derivative in the flat w of the value, and then of each slope."""
        if not self._places:
            return [[(self._first, torch.ones((), dtype=torch.float64))]]
        found: list[Terms] = [[] for _ in self._w.layers]
        for edge, step in zip(self._edges, self._steps, strict=True):
            terms = {0: step.value_derivative(), 1 + edge.axis: step.slope_derivative()}
            terms |= {1 + other: step.across_derivative(other) for other in edge.sides}
            for layer, some in terms.items():
                found[layer] += [(place, edge.weighted(x)) for place, x in some]
        return found

    def ambiguity(self) -> Tensor:
        """Return about how much the spline's own top can exceed the one that these slopes give."""
        total = torch.zeros_like(self.value)
        for edge in self._edges:
            skew = self._field.skews[edge.axis]
            of_twists = _TWIST_ERROR * len(edge.sides) * skew.fall.take(edge.node).abs()
            total += edge.weighted(skew.mismatch.take(edge.node) + of_twists)
        return total

    def _add(self, axis: int, edge: Edge, term: Tensor, change: Tensor) -> None:
        """Add an edge's term to the slope along `axis`. `change` is its slope along the edge."""
        _accumulate(self._slopes, axis, edge.weighted(term))
        _accumulate(self._curvature, (axis, edge.axis), edge.weighted(change))
        for other in edge.sides:
            _accumulate(self._curvature, (axis, other), self._weight_slope(edge, other) * term)

    def _weight_slope(self, edge: Edge, axis: int) -> Tensor:
        """Return the slope of an edge's weight along another axis."""
        place = self._places[axis]
        slope = (2 * edge.sides[axis] - 1) / place.steps[0]
        for other, side in edge.sides.items():
            if other != axis:
                slope = slope * (self._places[other].t if side else self._places[other].rest)
        return slope if place.beyond is None else slope * (place.beyond == 0)


class _Step:
    """What one edge of their cells adds to w at some points, before its weight."""

    def __init__(self, field: SlopeField, edge: Edge, place: Place) -> None:
        self._field, self._w, self._edge, self._place = field, field.w, edge, place
        self._skew, self._stride = field.skews[edge.axis], field.w.lines[edge.axis].stride
        self._layer = (1 + edge.axis) * field.w.layers.shape[1]
        tables = self._skew.theta, self._skew.fall, self._skew.excess
        self._theta, self._fall, self._excess = (table.take(edge.node) for table in tables)
        other = 1 - self._theta
        denominator = (self._theta * place.t).addcmul(other, place.rest)
        self._early, self._late = self._theta / denominator, other / denominator
        self._hump, self._tilt = place.t * place.rest, place.t - place.rest
        self._bend = self._theta * self._late
        # The share of the slope's fall that lies before the point.
        self._gone = self._early * place.t * (self._theta + self._bend)

    def value(self) -> Tensor:
        (axis, node, _, _), place = self._edge, self._place
        value = self._hump * (self._fall * self._bend).addcmul(self._tilt, self._excess)
        if self._edge.has_line:
            low, high = self._at_ends(self._w.layers[0])
            value = value.addcmul(place.rest, low).addcmul(place.t, high)
        if place.beyond is None:
            return value
        end, length = self._w.extension(axis, node, place.beyond)
        return value.addcmul(length, self._w.layers[1 + axis].take(end))

    def slope_and_curvature(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first two derivatives along the edge, at the points x."""
        place, width = self._place, self._place.steps[0]
        fallen, rate = self._fall * self._gone, self._fall * self._early * self._late * self._bend
        if self._field.coupled:
            fallen = fallen.addcmul(self._excess, self._hump, value=-6)
            rate = rate.addcmul(self._excess, self._tilt, value=3)
        slope = self._w.layers[1 + self._edge.axis].take(self._edge.node) - fallen / width
        curvature = -2 * rate / (width * width)
        if place.beyond is not None:
            curvature = curvature * (place.beyond == 0)
        if place.warp is not None:
            pole, (power, _, distance), stretch = self._w.lines[0].pole, place.warp, self._stretch
            assert pole is not None
            is_own = (x - pole.at - distance).abs() <= _ROUNDING * distance.abs()
            slope = slope * stretch
            curvature = curvature * stretch**2 + slope * (power - 1) / distance * is_own
        if place.beyond is None:
            return slope, curvature
        fade, rate = self._fade
        slope = slope * fade**2
        return slope, curvature - 2 * slope * fade * rate

    def across(self, axis: int) -> tuple[Tensor, Tensor]:
        """Return what its bend adds to the slope along another axis, and the slope of that."""
        low, high = self._at_ends(self._field.twists[axis, self._edge.axis])
        (by_low, by_high), beyond = self._twist_weights, self._place.beyond
        change = self._tilt * (high - low) / 2
        if beyond is not None:
            change = change.where(beyond == 0, low.where(beyond < 0, high) * self._fade[0] ** 2)
        return by_low * low + by_high * high, change

    def value_derivative(self) -> Terms:
        (axis, node, _, _), place, hump = self._edge, self._place, self._hump
        by_excess, width = hump * self._tilt, place.steps[0]
        by_theta = hump * (self._early**2 * place.t - self._late**2 * place.rest) - by_excess
        by_fall = hump * self._bend + by_excess * self._theta
        terms = self._in_slopes((by_fall - by_excess) * width, -by_fall * width, by_theta * width)
        low, high = (place.rest, place.t) if self._edge.has_line else (0, 0)
        terms += [(node, low - by_excess), (node + self._stride, high + by_excess)]
        if place.beyond is None:
            return terms
        return terms + self._w.extension_derivative(axis, node, place.beyond)

    def slope_derivative(self) -> Terms:
        node, place, gone = self._edge.node, self._place, self._gone
        passed, terms = self._early * place.t, []
        by_theta = passed * self._early * ((1 + self._late) * place.rest - passed)
        by_theta, by_low, by_high = (gone + by_theta) / self._theta, 1 - gone, gone
        if self._field.coupled:
            by_excess = 6 * self._hump
            by_theta, by_high = by_theta - by_excess, gone - by_excess * self._theta
            by_low, by_rise = 1 - by_high - by_excess, by_excess / place.steps[0]
            terms = [(node, -by_rise), (node + self._stride, by_rise)]
        terms += self._in_slopes(by_low, by_high, by_theta)
        if place.warp is not None:
            terms = [(entry, x * self._stretch) for entry, x in terms]
        if place.beyond is None:
            return terms
        # Above the grid, the slope fades at a rate that two slopes of the last part set.
        (fade, rate), tail = self._fade, self._w.tails[self._edge.axis]
        root = tail.root[self._stride :].take(node)
        by_root = fade**3 * place.beyond * root / tail.length * (rate > 0)
        *terms, (last, by_last) = ((entry, x * fade**2) for entry, x in terms)
        earlier = last - (rate > 0) * tail.back
        return [*terms, (last, by_last + by_root), (earlier, -by_root * root**2)]

    def across_derivative(self, axis: int) -> Terms:
        ends = [self._at_ends(table) for table in self._field.differences[axis]]
        terms = []
        for below, above, per_width, weight in zip(*ends, self._twist_weights, strict=True):
            weight = weight * per_width
            terms += [(above + self._layer, weight), (below + self._layer, -weight)]
        return terms

    def _in_slopes(self, by_low: Tensor, by_high: Tensor, by_theta: Tensor) -> Terms:
        """Return the terms in the slopes at four knots. The last is that of the step's top.

        The arguments are derivatives in the slopes at the step's ends and in θ. Each is measured
        as `Skew.responses` is, in the width at the step's bottom.
        """
        (axis, node, _, _), place, stride = self._edge, self._place, self._stride
        before, low, high, after = (by_theta * table.take(node) for table in self._skew.responses)
        if place.warp is not None:
            by_high = by_high * (place.steps[1] / place.steps[0])
        node, last = node + self._layer, len(self._w.lines[axis].grid) - 2
        return [
            (node - stride * (place.low > 0), before),
            (node + stride * (1 + (place.low < last)), after),
            (node, by_low + low),
            (node + stride, by_high + high),
        ]

    def _at_ends(self, table: Tensor) -> tuple[Tensor, Tensor]:
        return table.take(self._edge.node), table[self._stride :].take(self._edge.node)

    @cached_property
    def _twist_weights(self) -> tuple[Tensor, Tensor]:
        """The weights of the twists at the edge's two ends."""
        (axis, node, _, _), place = self._edge, self._place
        bend = self._hump * place.steps[0] / 2
        if place.beyond is None:
            return bend, -bend
        length = self._w.extension(axis, node, place.beyond)[1]
        return bend + length.clamp(max=0), length.clamp(min=0) - bend

    @cached_property
    def _fade(self) -> tuple[Tensor, Tensor]:
        """The root of the share of its last slope that w keeps, and how fast that falls."""
        beyond, tail = self._place.beyond, self._w.tails[self._edge.axis]
        assert beyond is not None
        rate = (1 - tail.root[self._stride :].take(self._edge.node)) * (beyond > 0) / tail.length
        return 1 / (1 + beyond * rate), rate

    @cached_property
    def _stretch(self) -> Tensor:
        """dt/dx near a pole, as a multiple of what it is at the node below."""
        assert self._place.warp is not None
        power, first, distance = self._place.warp
        return ((power - 1) * (distance / first).log()).exp()


def _accumulate(totals: dict[Any, Tensor], key: Any, term: Tensor) -> None:
    totals[key] = totals[key] + term if key in totals else term
