"""w between its knots as the first-order conditions read it: with slopes that are continuous.

The `Interpolant` keeps w's shape, but its slope reacts to small errors in the values so sharply
that Newton's method cycles. This spline has the same values and slopes at the knots, nearly agrees
with it where w is smooth, and is linear in the values. Each step has two parts.

1. The slope goes from d₀ to d₁ as a rational spline's does, with a `Skew` θ that is fitted to the
   neighbouring slopes. That keeps it monotone, and reads no values.
2. The *excess*, by which the values rise more than that slope explains, is added as a smooth step.

Far from the solution, values and slopes do not fit each other, and the excess would make ripples.
So the slopes can be left un-`coupled` from it, at some cost in accuracy. With several axes they
always are, since a choice between two similar assets would react to the slightest ripple.

With several axes, the slope along x changes along y in the same pattern as the slope along y does.
Near a pole and beyond the grid, all is as in the `Interpolant`.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from faithful_sa.program.continuation.cells import Array, Cells, Edge, Place, power_of
from faithful_sa.program.continuation.interpolant import Interpolant
from faithful_sa.program.continuation.skew import Skew

_CROSS_ERROR = 0.01  # of a step's fall: about how far a second axis can move the value of a choice
# On a finer grid the slopes alone are accurate, and a short step would magnify the values' errors.
_MOST_COUPLED = 2500  # knots
_ROUNDING = 1e-9  # of a distance to a pole

Terms = list[tuple[int, Array]]  # offsets from an edge's node in the flat w, and coefficients


def can_couple(knots: list[int]) -> bool:
    """Return whether slopes may read the values, on a grid with these numbers of knots."""
    return len(knots) == 1 and knots[0] <= _MOST_COUPLED


class SlopeField:
    """Call it like its `Interpolant`, for the values together with their slopes."""

    def __init__(self, w: Interpolant, coupled: bool = True) -> None:
        self.w, self.coupled = w, coupled and can_couple([len(line.grid) for line in w.lines])
        self._skews: dict[Cells, list[Skew]] = {}

    @np.errstate(all="ignore")
    def __call__(self, first: Array, xs: Sequence[Array]) -> "Tangent":
        cells = self.w.cells(xs)
        if cells not in self._skews:
            self._skews[cells] = [*map(Skew, cells.lines, cells.steps)]
        xs = [*map(cells.own, xs)]
        return Tangent(cells, self._skews[cells], self.coupled, cells.own(first), xs)


class Tangent:
    """w at some points. Its arrays are NumPy's, unless autograd is to follow them.

    Attributes:
        slopes: its slope along each axis.
        curvature: at [x][y], the derivative along y of the slope along x.
        corner: the flat place of the lowest corner of each point's cell.
    """

    def __init__(
        self, cells: Cells, skews: list[Skew], coupled: bool, first: Array, xs: list[Array]
    ) -> None:
        self._cells, self._skews, self._coupled = cells, skews, coupled
        self._first, self._xs = first, xs
        if cells.may_compile(xs):
            self._read_compiled()
        else:
            self._read()

    @np.errstate(all="ignore")
    def derivative(self, layer: int) -> dict[int, Array]:
        """Return the derivative in the flat w: of the value for layer 0, or else of a slope.

        The keys are offsets from the `corner`. Where one leads off the grid, its entry is 0.
        """
        if not self._xs:
            return {0: 1.0}
        stencil: dict[int, Array] = {}
        for edge, step in self._steps:
            if layer == 0:
                terms = step.value_derivative()
            elif layer == 1 + edge.axis:
                terms = step.slope_derivative()
            else:
                terms = step.across_derivative(layer - 1)
            for offset, x in terms:
                _accumulate(stencil, edge.offset + offset, edge.weighted(x))
        return stencil

    @np.errstate(all="ignore")
    def ambiguity(self) -> Array:
        """Return about how far the value may differ from the `Interpolant`'s, if w is smooth."""
        if len(self._xs) == 1:
            return self._skews[0].mismatch.take(self.corner)
        total = 0.0
        for edge, _ in self._steps:
            skew = self._skews[edge.axis]
            of_other_axes = _CROSS_ERROR * len(edge.sides) * abs(skew.fall.take(edge.node))
            total = total + edge.weighted(skew.mismatch.take(edge.node) + of_other_axes)
        return total

    def _read(self) -> None:
        cells, xs, axes = self._cells, self._xs, range(len(self._xs))
        self.corner = self._steps[0][0].node if xs else self._first
        self._slopes: dict[int, Array] = {}
        self._curvature: dict[tuple[int, int], Array] = {}
        values = [] if xs else [cells.layers[0].take(self._first)]
        for edge, step in self._steps:
            values.append(edge.weighted(step.value()))
            self._add(edge.axis, edge, *step.slope_and_curvature(xs[edge.axis]))
            for other in edge.sides:
                self._add(other, edge, *step.across(other))
        self.value = sum(values[1:], values[0])
        self.slopes = [self._slopes[x] for x in axes]
        self.curvature = [[self._curvature[x, y] for y in axes] for x in axes]

    def _read_compiled(self) -> None:
        from faithful_sa.solvers.fused.splines import tangent  # loads Numba

        tables = self._skews[0].theta, self._skews[0].fall, self._skews[0].excess
        shape, arguments = self._cells.for_compiled(self._first, self._xs, tables)
        nodes, found = tangent(*arguments, self._coupled)
        self.corner, (self.value, slope, curvature) = nodes.reshape(shape), found.reshape(3, *shape)
        self.slopes, self.curvature = [slope], [[curvature]]

    @cached_property
    def _places(self) -> list[Place]:
        return self._cells.places(self._first, self._xs)

    @cached_property
    def _steps(self) -> list[tuple[Edge, "_Step"]]:
        cells, places = self._cells, self._places
        return [
            (edge, _Step(cells, self._skews[edge.axis], self._coupled, edge, places[edge.axis]))
            for edge in cells.edges(cells.corner(self._first, places), places)
        ]

    def _add(self, axis: int, edge: Edge, term: Array, change: Array) -> None:
        """Add an edge's term to the slope along `axis`. `change` is its slope along the edge."""
        _accumulate(self._slopes, axis, edge.weighted(term))
        _accumulate(self._curvature, (axis, edge.axis), edge.weighted(change))
        for other in edge.sides:
            _accumulate(self._curvature, (axis, other), self._weight_slope(edge, other) * term)

    def _weight_slope(self, edge: Edge, axis: int) -> Array:
        """Return the slope of an edge's weight along another axis."""
        place = self._places[axis]
        slope = (2 * edge.sides[axis] - 1) / place.steps[0]
        for other, side in edge.sides.items():
            if other != axis:
                slope = slope * (self._places[other].t if side else self._places[other].rest)
        return slope if place.beyond is None else slope * (place.beyond == 0)


class _Step:
    """What one edge of their cells adds to w at some points, before its weight.

    The skew distorts the position t to m = θt / (θt + (1 − θ)(1 − t)). By then the slope has lost
    the share m(θ + θ(1 − θ)/(θt + (1 − θ)(1 − t))) of its fall, and the value has gained the share
    3m² − 2m³ of the excess. Near a pole, t or 1 − t may be 1e-30, so each keeps its own digits.
    """

    def __init__(self, cells: Cells, skew: Skew, coupled: bool, edge: Edge, place: Place) -> None:
        self._cells, self._skew, self._coupled = cells, skew, coupled
        self._edge, self._place = edge, place
        _, self._stride, self._pole, self._decay = cells.lines[edge.axis]
        self._theta, self._fall = skew.theta.take(edge.node), skew.fall.take(edge.node)
        self._excess, other = skew.excess.take(edge.node), 1 - self._theta
        denominator = self._theta * place.t + other * place.rest
        self._early, self._late = self._theta / denominator, other / denominator
        self._m, self._m_rest = self._early * place.t, self._late * place.rest
        self._pace = self._early * self._late  # dm/dt
        self._hump, self._m_hump = place.t * place.rest, self._m * self._m_rest
        self._lean, self._m_tilt = self._early - self._late, self._m - self._m_rest
        self._bend = self._theta * self._late
        self._lost = self._m * (self._theta + self._bend)
        self._gained = self._m_hump * self._m_tilt + self._hump * self._lean  # less t

    def value(self) -> Array:
        axis, place = self._edge.axis, self._place
        value = self._gained * self._excess + self._hump * self._fall * self._bend
        if self._edge.has_line:
            low, high = self._at_ends(0)
            value = value + place.rest * low + place.t * high
        if place.beyond is None:
            return value
        length = self._cells.extension(axis, self._edge.node, place.beyond)
        return value + length * self._cells.tails[axis].slope.take(self._edge.node)

    def slope_and_curvature(self, x: Array) -> tuple[Array, Array]:
        """Return the first two derivatives along the edge, at the points x."""
        place, width = self._place, self._place.steps[0]
        fallen, rate = self._fall * self._lost, self._fall * self._bend
        if self._coupled:
            fallen = fallen - 6 * self._excess * self._pace * self._m_hump
            turn = self._m_tilt * self._pace + 2 * self._m_hump * self._lean
            rate = rate + 3 * self._excess * turn
        slope = self._cells.layers[1 + self._edge.axis].take(self._edge.node) - fallen / width
        curvature = -2 * rate * self._pace / (width * width)
        if place.beyond is not None:
            curvature = curvature * (place.beyond == 0)
        if place.warp is not None:
            (power, _, distance), stretch = place.warp, self._stretch
            assert self._pole is not None
            is_own = abs(x - self._pole.at - distance) <= _ROUNDING * abs(distance)
            slope = slope * stretch
            curvature = curvature * stretch**2 + slope * (power - 1) / distance * is_own
        if place.beyond is None:
            return slope, curvature
        fade, rate, _ = self._tail
        slope = slope * power_of(fade, self._decay)
        outside = -self._decay * slope * fade * rate * (place.beyond != 0)
        return slope, curvature + outside

    def across(self, axis: int) -> tuple[Array, Array]:
        """Return what the slope along another axis gains over a line, and the slope of that."""
        (low, high), place = self._at_ends(1 + axis), self._place
        rise = high - low
        term = (self._lost - place.t) * rise
        change = (2 * self._pace * self._bend - 1) * rise / place.steps[0]
        if place.beyond is None:
            return term, change
        (fade, _, _), slopes = self._tail, self._cells.layers[1 + axis]
        earlier, by_distance = self._last_part
        rise = (high - slopes.take(earlier)) * by_distance * fade
        term = term + rise * place.beyond * (1 + fade)
        return term, self._cells.xp.where(place.beyond == 0, change, 2 * rise * fade * fade)

    def value_derivative(self) -> Terms:
        axis, place, gained = self._edge.axis, self._place, self._gained
        by_fall, width = self._hump * self._bend + gained * self._theta, place.steps[0]
        of_bend = self._hump * (self._late * self._m_rest - self._early * self._m) + gained
        by_theta = of_bend * self._fall + 6 * self._m_hump * self._m_by_theta * self._excess
        terms = self._in_slopes(by_theta, (by_fall - gained) * width, -by_fall * width)
        low, high = (place.rest, place.t) if self._edge.has_line else (0, 0)
        terms += [(0, low - gained), (self._stride, high + gained)]
        if place.beyond is None:
            return terms
        by_end, by_start = self._cells.extension_derivative(axis, self._edge.node, place.beyond)
        (low, high, start), by_high = self._offsets(axis), by_end * (place.beyond > 0)
        return [*terms, (low, by_end - by_high), (high, by_high), (start, by_start)]

    def slope_derivative(self) -> Terms:
        place, theta, width = self._place, self._theta, self._place.steps[0]
        by_low, by_high, by_theta = 1 - self._lost, self._lost, -self._lost_by_theta * self._fall
        terms = []
        if self._coupled:
            by_excess = 6 * self._m_hump * self._pace
            of_pace = (1 - 2 * self._m) / theta - (1 - 2 * self._m_rest) / (1 - theta)
            of_shape = by_excess * of_pace - 6 * self._m_tilt * self._pace * self._m_by_theta
            by_theta = by_theta + by_excess * self._fall + of_shape * self._excess
            by_high = by_high - by_excess * theta
            by_low, by_rise = 1 - by_high - by_excess, by_excess / width
            terms = [(0, -by_rise), (self._stride, by_rise)]
        terms += self._in_slopes(by_theta / width, by_low, by_high)
        if place.warp is not None:
            terms = [(offset, x * self._stretch) for offset, x in terms]
        if place.beyond is None:
            return terms
        # Above the grid, the slope fades at a rate that two slopes of the last part set.
        (fade, rate, root), tail = self._tail, self._cells.tails[self._edge.axis]
        kept, (_, high, start) = power_of(fade, self._decay), self._offsets(self._edge.axis)
        by_root = kept * fade * place.beyond * root / tail.length * (rate > 0)
        terms = [(offset, x * kept) for offset, x in terms]
        return [*terms, (high, by_root), (start, -by_root * power_of(root, self._decay))]

    def across_derivative(self, axis: int) -> Terms:
        """Beyond the grid, this leaves out how the fading of the slopes changes."""
        (bottom, top), place = self._at_ends(1 + axis), self._place
        (low, high, start), share = self._offsets(axis), self._lost - place.t
        terms = self._in_slopes(self._lost_by_theta * (top - bottom))
        if place.beyond is None:
            return [*terms, (low, -share), (high, share)]
        (fade, _, _), (_, by_distance) = self._tail, self._last_part
        outside = by_distance * place.beyond * fade * (1 + fade)
        share, above = share + outside, outside * (place.beyond > 0)
        return [*terms, (low, above - share), (high, share), (start, -above)]

    def _in_slopes(self, by_theta: Array, by_low: Array = 0, by_high: Array = 0) -> Terms:
        """Return the terms in the slopes at four knots.

        The arguments are derivatives in θ and in the slopes at the step's ends, where the step is
        as wide at its top as at its bottom.
        """
        place, stride = self._place, self._stride
        before, low, high, after = (by_theta * response for response in self._responses)
        if place.warp is not None:
            by_high = by_high * (place.steps[1] / place.steps[0])
        layer = (1 + self._edge.axis) * self._cells.layers.shape[1]
        return [
            (layer - stride, before),
            (layer, low + by_low),
            (layer + stride, high + by_high),
            (layer + 2 * stride, after),
        ]

    def _offsets(self, axis: int) -> tuple[int, int, int]:
        """Return those of the slopes along an axis: at the step's ends, and at the tail's start."""
        low = (1 + axis) * self._cells.layers.shape[1]
        high = low + self._stride
        return low, high, high - self._cells.tails[self._edge.axis].back

    def _at_ends(self, layer: int) -> tuple[Array, Array]:
        table = self._cells.layers[layer]
        return table.take(self._edge.node), table[self._stride :].take(self._edge.node)

    @cached_property
    def _responses(self) -> list[Array]:
        return [table.take(self._edge.node) for table in self._skew.responses]

    @cached_property
    def _m_by_theta(self) -> Array:
        return self._m_hump / (self._theta * (1 - self._theta))

    @cached_property
    def _lost_by_theta(self) -> Array:
        through_m = self._m * self._early * (self._place.rest - self._m_tilt)
        return (self._lost + through_m) / self._theta

    @cached_property
    def _tail(self) -> tuple[Array, Array, Array]:
        """The `decay`-th root of the share of its last slope that w keeps, its rate, and `root`."""
        beyond, tail = self._place.beyond, self._cells.tails[self._edge.axis]
        assert beyond is not None
        root, rate = tail.root.take(self._edge.node), tail.rate.take(self._edge.node)
        return 1 / (1 + beyond * rate), rate, root

    @cached_property
    def _last_part(self) -> tuple[Array, Array]:
        """Beyond the grid, a slope follows its rise from an earlier node to the step's top.

        This is that node, and half the factor on the rise.
        """
        node, (_, _, root), place = self._edge.node, self._tail, self._place
        assert place.beyond is not None
        tail, above = self._cells.tails[self._edge.axis], place.beyond > 0
        length = self._cells.xp.where(above, tail.length, place.steps[0])
        return node + above * (self._stride - tail.back), root**2 / (1 + root) / length

    @cached_property
    def _stretch(self) -> Array:
        """dt/dx near a pole, as a multiple of what it is at the node below."""
        assert self._place.warp is not None
        (power, first, distance), xp = self._place.warp, self._cells.xp
        return xp.exp((power - 1) * xp.log(distance / first))


def _accumulate(totals: dict[Any, Array], key: Any, term: Array) -> None:
    totals[key] = totals[key] + term if key in totals else term
