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

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from faithful_sa.program.continuation.interpolant import Edge, Interpolant, Place
from faithful_sa.program.continuation.skew import Skew

_CROSS_ERROR = 0.01  # of a step's fall: about how far a second axis can move the value of a choice
# On a finer grid the slopes alone are accurate, and a short step would magnify the values' errors.
_MOST_COUPLED = 2500  # knots
_ROUNDING = 1e-9  # of a distance to a pole

Terms = list[tuple[Tensor, Tensor]]  # flat places in w, each with a coefficient


def can_couple(knots: list[int]) -> bool:
    """Return whether slopes may read the values, on a grid with these numbers of knots."""
    return len(knots) == 1 and knots[0] <= _MOST_COUPLED


class SlopeField:
    """Call it like its `Interpolant`, for the values together with their slopes."""

    def __init__(self, w: Interpolant, coupled: bool = True) -> None:
        self.w, self.coupled = w, coupled and can_couple([len(line.grid) for line in w.lines])
        self.skews = [*map(Skew, w.lines, w.steps)]

    def __call__(self, first: Tensor, xs: list[Tensor]) -> "Tangent":
        return Tangent(self, first, xs)


class Tangent:
    """w at some points.

    Attributes:
        slopes: its slope along each axis.
        curvature: at [x][y], the derivative along y of the slope along x.
    """

    def __init__(self, field: SlopeField, first: Tensor, xs: list[Tensor]) -> None:
        self._field, self._first = field, first
        self._places = field.w.places(first, xs)
        edges = field.w.edges(first, self._places)
        self._steps = [(edge, _Step(field, edge, self._places[edge.axis])) for edge in edges]
        self._slopes: dict[int, Tensor] = {}
        self._curvature: dict[tuple[int, int], Tensor] = {}
        values = [] if xs else [field.w(first, xs)]
        for edge, step in self._steps:
            values.append(edge.weighted(step.value()))
            self._add(edge.axis, edge, *step.slope_and_curvature(xs[edge.axis]))
            for other in edge.sides:
                self._add(other, edge, *step.across(other))
        axes = range(len(xs))
        self.value = sum(values[1:], values[0])
        self.slopes = [self._slopes[x] for x in axes]
        self.curvature = [[self._curvature[x, y] for y in axes] for x in axes]

    def derivative(self, layer: int) -> Terms:
        """Return the derivative in the flat w: of the value for layer 0, or else of a slope."""
        if not self._places:
            return [(self._first, torch.ones((), dtype=torch.float64))]
        terms = []
        for edge, step in self._steps:
            if layer == 0:
                own = step.value_derivative()
            elif layer == 1 + edge.axis:
                own = step.slope_derivative()
            else:
                own = step.across_derivative(layer - 1)
            terms += [(place, edge.weighted(x)) for place, x in own]
        return terms

    def ambiguity(self) -> Tensor:
        """Return about how far the value may differ from the `Interpolant`'s, if w is smooth."""
        total = torch.zeros_like(self.value)
        for edge, _ in self._steps:
            skew = self._field.skews[edge.axis]
            of_other_axes = _CROSS_ERROR * len(edge.sides) * skew.fall.take(edge.node).abs()
            total += edge.weighted(skew.mismatch.take(edge.node) + of_other_axes)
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
    """What one edge of their cells adds to w at some points, before its weight.

    The skew distorts the position t to m = θt / (θt + (1 − θ)(1 − t)). By then the slope has lost
    the share m(θ + θ(1 − θ)/(θt + (1 − θ)(1 − t))) of its fall, and the value has gained the share
    3m² − 2m³ of the excess. Near a pole, t or 1 − t may be 1e-30, so each keeps its own digits.
    """

    def __init__(self, field: SlopeField, edge: Edge, place: Place) -> None:
        self._coupled, self._w, self._edge, self._place = field.coupled, field.w, edge, place
        self._skew, self._stride = field.skews[edge.axis], field.w.lines[edge.axis].stride
        self._decay = field.w.lines[edge.axis].decay
        tables = self._skew.theta, self._skew.fall, self._skew.excess
        self._theta, self._fall, self._excess = (table.take(edge.node) for table in tables)
        other = 1 - self._theta
        denominator = (self._theta * place.t).addcmul(other, place.rest)
        self._early, self._late = self._theta / denominator, other / denominator
        self._m, self._m_rest = self._early * place.t, self._late * place.rest
        self._pace = self._early * self._late  # dm/dt
        self._hump, self._m_hump = place.t * place.rest, self._m * self._m_rest
        self._lean, self._m_tilt = self._early - self._late, self._m - self._m_rest
        self._bend = self._theta * self._late
        self._lost = self._m * (self._theta + self._bend)
        self._gained = (self._m_hump * self._m_tilt).addcmul(self._hump, self._lean)  # less t

    def value(self) -> Tensor:
        (axis, node, _, _), place = self._edge, self._place
        value = (self._gained * self._excess).addcmul(self._hump, self._fall * self._bend)
        if self._edge.has_line:
            low, high = self._at_ends(0)
            value = value.addcmul(place.rest, low).addcmul(place.t, high)
        if place.beyond is None:
            return value
        end, length = self._w.extension(axis, node, place.beyond)
        return value.addcmul(length, self._w.layers[1 + axis].take(end))

    def slope_and_curvature(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first two derivatives along the edge, at the points x."""
        place, width = self._place, self._place.steps[0]
        fallen, rate = self._fall * self._lost, self._fall * self._bend
        if self._coupled:
            fallen = fallen.addcmul(self._excess * self._pace, self._m_hump, value=-6)
            turn = (self._m_tilt * self._pace).addcmul(self._m_hump, self._lean, value=2)
            rate = rate.addcmul(self._excess, turn, value=3)
        slope = self._w.layers[1 + self._edge.axis].take(self._edge.node)
        slope = slope.addcdiv(fallen, width, value=-1)
        curvature = rate * self._pace * (-2 / (width * width))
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
        fade, rate, _ = self._tail
        slope = slope * fade**self._decay
        return slope, curvature - self._decay * slope * fade * rate

    def across(self, axis: int) -> tuple[Tensor, Tensor]:
        """Return what the slope along another axis gains over a line, and the slope of that."""
        (low, high), place = self._at_ends(1 + axis), self._place
        term = (self._lost - place.t) * (high - low)
        change = (2 * self._pace * self._bend - 1) * (high - low) / place.steps[0]
        if place.beyond is None:
            return term, change
        (fade, _, _), slopes = self._tail, self._w.layers[1 + axis]
        earlier, last, by_distance = self._last_part
        rise = (slopes.take(last) - slopes.take(earlier)) * by_distance
        term = term + rise * place.beyond * fade * (1 + fade)
        return term, change.where(place.beyond == 0, 2 * rise * fade**3)

    def value_derivative(self) -> Terms:
        (axis, node, _, _), place, gained = self._edge, self._place, self._gained
        by_fall, width = self._hump * self._bend + gained * self._theta, place.steps[0]
        of_bend = self._hump * (self._late * self._m_rest - self._early * self._m) + gained
        by_theta = of_bend * self._fall + 6 * self._m_hump * self._m_by_theta * self._excess
        terms = self._in_slopes(by_theta, (by_fall - gained) * width, -by_fall * width)
        low, high = (place.rest, place.t) if self._edge.has_line else (0, 0)
        terms += [(node, low - gained), (node + self._stride, high + gained)]
        if place.beyond is None:
            return terms
        return terms + self._w.extension_derivative(axis, node, place.beyond)

    def slope_derivative(self) -> Terms:
        node, place, theta, width = self._edge.node, self._place, self._theta, self._place.steps[0]
        by_low, by_high, by_theta = 1 - self._lost, self._lost, -self._lost_by_theta * self._fall
        terms = []
        if self._coupled:
            by_excess = 6 * self._m_hump * self._pace
            of_pace = (1 - 2 * self._m) / theta - (1 - 2 * self._m_rest) / (1 - theta)
            of_shape = by_excess * of_pace - 6 * self._m_tilt * self._pace * self._m_by_theta
            by_theta = by_theta + by_excess * self._fall + of_shape * self._excess
            by_high = by_high - by_excess * theta
            by_low, by_rise = 1 - by_high - by_excess, by_excess / width
            terms = [(node, -by_rise), (node + self._stride, by_rise)]
        terms += self._in_slopes(by_theta / width, by_low, by_high)
        if place.warp is not None:
            terms = [(entry, x * self._stretch) for entry, x in terms]
        if place.beyond is None:
            return terms
        # Above the grid, the slope fades at a rate that two slopes of the last part set.
        (fade, rate, root), tail = self._tail, self._w.tails[self._edge.axis]
        by_root = fade ** (self._decay + 1) * place.beyond * root / tail.length * (rate > 0)
        *terms, (last, by_last) = ((entry, x * fade**self._decay) for entry, x in terms)
        earlier = last - (rate > 0) * tail.back
        return [*terms, (last, by_last + by_root), (earlier, -by_root * root**self._decay)]

    def across_derivative(self, axis: int) -> Terms:
        """Beyond the grid, this leaves out how the fading of the slopes changes."""
        (low, high), place = self._at_ends(1 + axis), self._place
        layer = (1 + axis) * self._w.layers.shape[1]
        node, share = self._edge.node + layer, self._lost - place.t
        terms = self._in_slopes(self._lost_by_theta * (high - low), 0, 0)
        terms += [(node, -share), (node + self._stride, share)]
        if place.beyond is None:
            return terms
        (fade, _, _), (earlier, last, by_distance) = self._tail, self._last_part
        share = by_distance * place.beyond * fade * (1 + fade)
        return [*terms, (earlier + layer, -share), (last + layer, share)]

    def _in_slopes(self, by_theta: Tensor, by_low: Tensor | int, by_high: Tensor | int) -> Terms:
        """Return the terms in the slopes at four knots. The last is that of the step's top.

        The arguments are derivatives in θ and in the slopes at the step's ends, where the step is
        as wide at its top as at its bottom.
        """
        (axis, node, _, _), place, stride = self._edge, self._place, self._stride
        before, low, high, after = (by_theta * table.take(node) for table in self._skew.responses)
        if place.warp is not None:
            by_high = by_high * (place.steps[1] / place.steps[0])
        node, last = node + (1 + axis) * self._w.layers.shape[1], len(self._w.lines[axis].grid) - 2
        return [
            (node - stride * (place.low > 0), before),
            (node + stride * (1 + (place.low < last)), after),
            (node, low + by_low),
            (node + stride, high + by_high),
        ]

    def _at_ends(self, layer: int) -> tuple[Tensor, Tensor]:
        table = self._w.layers[layer]
        return table.take(self._edge.node), table[self._stride :].take(self._edge.node)

    @cached_property
    def _m_by_theta(self) -> Tensor:
        return self._m_hump / (self._theta * (1 - self._theta))

    @cached_property
    def _lost_by_theta(self) -> Tensor:
        through_m = self._m * self._early * (self._place.rest - self._m_tilt)
        return (self._lost + through_m) / self._theta

    @cached_property
    def _tail(self) -> tuple[Tensor, Tensor, Tensor]:
        """The `decay`-th root of the share of its last slope that w keeps, its rate, and `root`."""
        beyond, tail = self._place.beyond, self._w.tails[self._edge.axis]
        assert beyond is not None
        root = tail.root[self._stride :].take(self._edge.node).where(beyond > 0, 1)
        rate = (1 - root) / tail.length
        return 1 / (1 + beyond * rate), rate, root

    @cached_property
    def _last_part(self) -> tuple[Tensor, Tensor, Tensor]:
        """Two nodes whose difference a slope follows beyond the grid, and half the factor on it."""
        (axis, node, _, _), (_, _, root), place = self._edge, self._tail, self._place
        assert place.beyond is not None
        tail, above, last = self._w.tails[axis], place.beyond > 0, node + self._stride
        length = tail.length.where(above, place.steps[0])
        return (last - tail.back).where(above, node), last, root**2 / (1 + root) / length

    @cached_property
    def _stretch(self) -> Tensor:
        """dt/dx near a pole, as a multiple of what it is at the node below."""
        assert self._place.warp is not None
        power, first, distance = self._place.warp
        return ((power - 1) * (distance / first).log()).exp()


def _accumulate(totals: dict[Any, Tensor], key: Any, term: Tensor) -> None:
    totals[key] = totals[key] + term if key in totals else term
