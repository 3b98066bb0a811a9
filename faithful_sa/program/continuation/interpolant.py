"""A function between the nodes of a grid, from its values and its slopes there.

Along one axis, with t from 0 to 1 over a step h, it is the rational spline

    f(t) = (1 − t) y₀ + t y₁ + t (1 − t) a b / (a t + b (1 − t)),

where a = h d₀ − (y₁ − y₀) and b = (y₁ − y₀) − h d₁. It has those values and slopes, and is concave
or convex wherever they are. Where a and b differ in sign it is a line. With several axes, each adds
its own last term, the *bend*, interpolated linearly along the others.

Below the grid it follows its tangent. Above it, a positive slope goes on falling like a power,
as fast as over the grid's last part. A line there would make the rich neutral to risk, and their
value infinite.

Near a pole, where the value falls to −∞ like a power of the distance, no such spline comes close.
So along each line that is that steep, t is linear in that power.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from faithful_sa.program.model.lottery import Lottery

USUAL_DECAY = 2.0
_LAST_PART = 0.15  # of a grid's length, over which the fall of the slope is measured
_NEAREST = 1e-3  # to a pole, as a share of the last node's distance, before a line takes over
_STEEP = 20  # the ratio of the slopes over the step by a pole, from which a line shows that pole
_LARGEST_RATIO = 1e100  # of a to b, so that its square does not overflow
_LEVEL = 1e-7  # a slope that has fallen by less than this share beyond the grid counts as constant
_ROUNDING = 1e-9  # of a step, by which a point may seem to lie below its own


class Pole(NamedTuple):
    """A point just outside the grid, towards which the value falls like a power of the distance.

    Attributes:
        power: 0 stands for a logarithm.
    """

    at: Tensor
    power: float


class Line(NamedTuple):
    """An axis along which there are slopes. Its nodes lie `stride` apart in a flat table."""

    grid: Tensor
    stride: int
    pole: Pole | None = None  # only if there is no other line
    decay: float = USUAL_DECAY  # likewise. Above the grid, a slope falls like this power


class Steps(NamedTuple):
    """Tables with the steps of one line on their middle axis. Pairs are for a step's two ends."""

    rise: Tensor
    widths: tuple[Tensor, Tensor]  # dx/dt
    slopes: tuple[Tensor, Tensor]  # df/dt


class Warp(NamedTuple):
    """Near a pole, t is linear in a power of the distance to it. Distances have their signs."""

    power: Tensor
    first: Tensor  # the distance of the node below
    distance: Tensor  # that of the point, or of the place from which a tangent leads to it


class Place(NamedTuple):
    """Where points lie on one axis."""

    low: Tensor  # the node below
    t: Tensor
    rest: Tensor  # 1 − t, with its own digits
    steps: tuple[Tensor, Tensor]  # dx/dt, at the step's two ends
    beyond: Tensor | None  # how far outside the grid, if any point is
    warp: Warp | None = None


class Edge(NamedTuple):
    """An edge of the cell that each point lies in."""

    axis: int
    node: Tensor  # the flat place of its lower end
    weight: Tensor | None  # from the linear interpolation along the other axes
    sides: dict[int, int]  # for each other axis, 0 if it lies at the cell's bottom, or 1

    @property
    def has_line(self) -> bool:
        """Every edge adds its bend, but the linear part is counted along the first axis alone."""
        return self.axis == 0

    def weighted(self, term: Tensor) -> Tensor:
        """Return a term of this edge times its weight."""
        return term if self.weight is None else self.weight * term


class Tail(NamedTuple):
    """The last part of a line."""

    back: int  # the flat distance from its first node to its last
    root: Tensor  # the `decay`-th root of their slopes' ratio at the top nodes, and else 1
    length: Tensor


class Interpolant:
    """`layers` has a row of values, and then a row of slopes for each of the `lines`."""

    def __init__(self, layers: Tensor, lines: Sequence[Line]) -> None:
        self.layers, self.lines = layers, lines
        self.steps = [self._steps_of(line, x) for line, x in zip(lines, layers[1:], strict=True)]
        self._bends = [*map(_bend, self.steps)]

    def __call__(self, first: Tensor, xs: Sequence[Tensor]) -> Tensor:
        """Return the values at xs. `first` is the flat place of the bottom node of all lines."""
        if not self.lines:
            return self.layers[0].take(first)
        values, places = self.layers[0], self.places(first, xs)
        total = torch.zeros((), dtype=torch.float64)
        for edge in self.edges(first, places):
            (axis, node, weight, _), stride = edge, self.lines[edge.axis].stride
            (a, ratio), (_, t, rest, _, beyond, _) = self._bends[axis], places[axis]
            term = t * rest * a.take(node) / rest.addcmul(ratio.take(node), t)
            if edge.has_line:
                term = term.addcmul(rest, values.take(node)).addcmul(t, values[stride:].take(node))
            if beyond is not None:
                end, length = self.extension(axis, node, beyond)
                term = term.addcmul(length, self.layers[1 + axis].take(end))
            total = term if weight is None else total + weight * term
        return total

    def derivative(self, first: Tensor, xs: Sequence[Tensor], in_slopes: bool = True) -> Lottery:
        """Return the derivative of the values at xs: in the flat layers, or in the first alone."""
        places, parts = self.places(first, xs), []
        for edge in self.edges(first, places):
            for place, slope in self._edge_derivative(edge, places[edge.axis], in_slopes):
                parts.append((place, edge.weighted(slope)))
        entries, weights = zip(*parts, strict=True)
        return Lottery(*(torch.stack(torch.broadcast_tensors(*x)) for x in (entries, weights)))

    def _edge_derivative(
        self, edge: Edge, place: Place, in_slopes: bool
    ) -> list[tuple[Tensor, Tensor]]:
        """Return each entry that one edge's term reads, with its slope in that entry."""
        (axis, node, _, _), (_, t, rest, steps, beyond, _) = edge, place
        (a, ratio), stride = self._bends[axis], self.lines[axis].stride
        towards_b, curved = ratio.take(node) * t, a.take(node) != 0
        denominator = rest + towards_b
        by_a = t * (rest / denominator) ** 2 * curved
        by_b = rest * (towards_b / denominator) ** 2 * curved
        parts = [
            (node, edge.has_line * rest + by_a - by_b),
            (node + stride, edge.has_line * t + by_b - by_a),
        ]
        if not in_slopes:
            return parts
        layer = (1 + axis) * self.layers.shape[1]
        parts += [(node + layer, steps[0] * by_a), (node + layer + stride, -steps[1] * by_b)]
        return parts if beyond is None else parts + self.extension_derivative(axis, node, beyond)

    def extension_derivative(
        self, axis: int, node: Tensor, beyond: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        """Return the two slopes that w reads beyond the grid, with its derivative in each."""
        (end, length), tail = self.extension(axis, node, beyond), self.tails[axis]
        root, before = tail.root.take(end), end.sub((beyond > 0).long(), alpha=tail.back)
        decay, rate = self.lines[axis].decay, (1 - root) / tail.length
        by_rate = (length - beyond * (1 + beyond * rate) ** -decay) / (decay * rate)
        by_rate = by_rate.where(beyond * rate > _LEVEL, beyond**2 / 2)
        bend = by_rate * root / tail.length * (root < 1)  # the length moves with the tail
        layer = (1 + axis) * self.layers.shape[1]
        return [(end + layer, length + bend), (before + layer, -bend * root**decay)]

    def _steps_of(self, line: Line, slopes: Tensor) -> Steps:
        grid, stride, pole, _ = line
        y, d = (x.view(-1, len(grid), stride) for x in (self.layers[0], slopes))
        rise, widths = y.diff(dim=1), (grid.diff()[:, None],) * 2
        if pole is not None:
            distance = (grid - pole.at)[:, None]
            growth = distance.abs().log().diff(dim=0)
            nearest, second = (d[:, i, None] for i in ((0, 1) if growth[0] > 0 else (-1, -2)))
            powers = torch.full_like(rise, pole.power).where(nearest / second > _STEEP, 1)
            self._powers = by_node(powers)
            widths = _steps(distance[:-1], growth, powers)
        return Steps(rise, widths, (widths[0] * d[:, :-1], widths[1] * d[:, 1:]))

    def places(self, first: Tensor, xs: Sequence[Tensor]) -> list[Place]:
        """Return where the points lie along each line."""
        places = [*map(_located, self.lines, xs)]
        if not self.lines or (pole := self.lines[0].pole) is None:
            return places
        # There is one line, and its t is linear in a power of the distance to the pole.
        (grid, stride, _, _), low, beyond = self.lines[0], places[0].low, places[0].beyond
        power = self._powers.take(first.add(low, alpha=stride))
        left, right = grid.take(low) - pole.at, grid.take(low + 1) - pole.at
        inside = (xs[0] - pole.at).clamp(left, right)
        growth = (right / left).log()
        t = _box_cox((inside / left).log(), power) / _box_cox(growth, power)
        rest = _box_cox((inside / right).log(), power) / _box_cox(-growth, power)
        distance = inside
        if beyond is not None:
            share = 1 + (beyond / inside).clamp(max=0)  # of the last node's distance to the pole
            near = share.clamp(min=_NEAREST)
            length = _box_cox(near.log(), power) + (share - near) * near ** (power - 1)
            beyond, distance = torch.where(share < 1, inside * length, beyond), inside * near
        warp = Warp(power, left, distance)
        return [Place(low, t, rest, _steps(left, growth, power), beyond, warp)]

    def extension(self, axis: int, node: Tensor, beyond: Tensor) -> tuple[Tensor, Tensor]:
        """Return the end node, and the length by which its slope is multiplied beyond the grid."""
        tail, end = self.tails[axis], node.add(beyond > 0, alpha=self.lines[axis].stride)
        growth, power = beyond * (1 - tail.root.take(end)) / tail.length, self.lines[axis].decay - 1
        if power == 1:
            return end, beyond / (1 + growth)
        growth = growth.clamp(min=_LEVEL**2)
        return end, beyond * (-power * growth.log1p()).expm1() / (-power * growth)

    @cached_property
    def tails(self) -> list[Tail]:
        """The last part of each line."""
        tails = []
        for slopes, (grid, stride, _, decay) in zip(self.layers[1:], self.lines, strict=True):
            x = grid.detach().numpy()
            back = max(len(x) - 1 - int(x.searchsorted(x[-1] + _LAST_PART * (x[0] - x[-1]))), 1)
            last, earlier = (slopes.view(-1, len(x), stride)[:, i, None] for i in (-1, -1 - back))
            falling = (last > 0) & (last < earlier)
            root = (last.where(falling, 1) / earlier.where(falling, 1)) ** (1 / decay)
            root = pad(root, (0, 0, len(x) - 1, 0), value=1).view(-1)
            tails.append(Tail(back * stride, root, grid[-1] - grid[-1 - back]))
        return tails

    def edges(self, first: Tensor, places: list[Place]) -> Iterator[Edge]:
        """Yield all edges of the cell around each point."""
        for place, line in zip(places, self.lines, strict=True):
            first = first.add(place.low, alpha=line.stride)
        for axis in range(len(places)):
            others = [other for other in range(len(places)) if other != axis]
            for sides in itertools.product((0, 1), repeat=len(others)):
                node, weight = first, None
                for other, side in zip(others, sides, strict=True):
                    share = places[other].t if side else places[other].rest
                    node = node + side * self.lines[other].stride
                    weight = share if weight is None else weight * share
                yield Edge(axis, node, weight, dict(zip(others, sides, strict=True)))


def steps_below(grid: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the step of the grid that each x lies in, or the nearest.

    It is several times faster than a binary search where neighbours in x are near each other.
    """
    return np.fmin(np.interp(x, grid, np.arange(len(grid), dtype=float)), len(grid) - 2).astype(int)


def _located(line: Line, x: Tensor) -> Place:
    grid = line.grid
    low = torch.as_tensor(steps_below(grid.detach().numpy(), x.detach().numpy()))
    step = grid.diff().take(low)
    t = (x - grid.take(low)) / step
    least, most = t.detach().aminmax()
    if least >= -_ROUNDING and most <= 1:
        t = t if least >= 0 else t.clamp(min=0)
        return Place(low, t, 1 - t, (step, step), None)
    inside = t.clamp(0, 1)
    return Place(low, inside, 1 - inside, (step, step), (t - inside) * step)


def _bend(steps: Steps) -> tuple[Tensor, Tensor]:
    """Return a and a/b for each step of a line, at the flat place of its lower node."""
    a, b = steps.slopes[0] - steps.rise, steps.rise - steps.slopes[1]
    curved = a.sign() * b.sign() > 0
    ratio = (a.where(curved, 1) / b.where(curved, 1)).clamp(1 / _LARGEST_RATIO, _LARGEST_RATIO)
    return by_node(a.where(curved, 0)), by_node(ratio)


def by_node(by_step: Tensor) -> Tensor:
    """Flatten a table over a line's steps, with each at the place of its lower node."""
    return pad(by_step, (0, 0, 0, 1)).view(-1)


def _box_cox(log: Tensor, power: Tensor) -> Tensor:
    """Return (xᵖ − 1)/p, from log x."""
    return torch.where(power == 0, log, (power * log).expm1() / power.where(power != 0, 1))


def _steps(distance: Tensor, growth: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """Return dx/dt at both ends of a step, over which log(distance to the pole) has this growth."""
    first = distance * _box_cox(growth, power)
    return first, first * ((1 - power) * growth).exp()
