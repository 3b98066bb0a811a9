"""A table of values and slopes, cell by cell: what both splines need to read it between its nodes.

Below the grid a spline follows its tangent. Above it, a positive slope goes on falling like a
power, as fast as over the grid's last part. A line there would make the rich neutral to risk, and
their value infinite.

Within a step, a position t runs from 0 to 1. Near a pole, where the value falls to −∞ like a power
of the distance, no spline in x comes close. So along each line that is that steep, t is linear in
that power.

The splines use only operations that torch and NumPy share. They run in torch where a gradient is
needed. Otherwise they run in NumPy, whose calls are several times cheaper.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.solvers import fused

Array = Any  # a tensor or a NumPy array

USUAL_DECAY = 2.0
_LAST_PART = 0.15  # of a grid's length, over which the fall of the slope is measured
_NEAREST = 1e-3  # to a pole, as a share of the last node's distance, before a line takes over
_STEEP = 20  # the ratio of the slopes over the step by a pole, from which a line shows that pole
_LEVEL = 1e-7  # a slope that has fallen by less than this share beyond the grid counts as constant
_SAVED_A_CALL, _SAVED_A_POINT = 1e-4, 3e-8  # seconds, by a compiled spline
_ROUNDING = 1e-9  # of a step, by which a point may seem to lie below its own


class Pole(NamedTuple):
    """A point just outside the grid, towards which the value falls like a power of the distance.

    Attributes:
        power: 0 stands for a logarithm.
    """

    at: Array
    power: float


class Line(NamedTuple):
    """An axis along which there are slopes. Its nodes lie `stride` apart in a flat table."""

    grid: Array
    stride: int
    pole: Pole | None = None  # only if there is no other line
    decay: float = USUAL_DECAY  # likewise. Above the grid, a slope falls like this power

    def in_numpy(self) -> "Line":
        pole = self.pole and Pole(in_numpy(self.pole.at), self.pole.power)
        return Line(in_numpy(self.grid), self.stride, pole, self.decay)


class Steps(NamedTuple):
    """Tables with the steps of one line on their middle axis. Pairs are for a step's two ends."""

    rise: Array
    widths: tuple[Array, Array]  # dx/dt
    slopes: tuple[Array, Array]  # df/dt


class Warp(NamedTuple):
    """Near a pole, t is linear in a power of the distance to it. Distances have their signs."""

    power: Array
    first: Array  # the distance of the node below
    distance: Array  # that of the point, or of the place from which a tangent leads to it


class Place(NamedTuple):
    """Where points lie on one axis."""

    low: Array  # the node below
    t: Array
    rest: Array  # 1 − t, with its own digits
    steps: tuple[Array, Array]  # dx/dt, at the step's two ends
    beyond: Array | None  # how far outside the grid, if any point is
    warp: Warp | None = None


class Edge(NamedTuple):
    """An edge of the cell that each point lies in."""

    axis: int
    node: Array  # the flat place of its lower end
    weight: Array | None  # from the linear interpolation along the other axes
    sides: dict[int, int]  # for each other axis, 0 if it lies at the cell's bottom, or 1
    offset: int  # of its lower end from the cell's lowest corner, in the flat table

    @property
    def has_line(self) -> bool:
        """Every edge adds its bend, but the linear part is counted along the first axis alone."""
        return self.axis == 0

    def weighted(self, term: Array) -> Array:
        """Return a term of this edge times its weight."""
        return term if self.weight is None else self.weight * term


class Tail(NamedTuple):
    """The last part of a line, and how the line goes on beyond its ends.

    The tables have each step's entry at the flat place of its lower node.

    Attributes:
        back, length: the distance from the part's first node to its last: flat, and along the line.
        root: at the last step, the `decay`-th root of those nodes' ratio of slopes. Elsewhere 1.
        rate: (1 − root)/length. At a distance d above the grid, a slope has fallen to the share
            (1 + rate · d)^−decay.
        slope: at the first step that of the line's bottom, and at the last that of its top.
    """

    back: int
    length: Array
    root: Array
    rate: Array
    slope: Array


class Cells:
    """`layers` has a row of values, and then a row of slopes for each of the `lines`.

    Attributes:
        xp: torch or NumPy, whichever holds the arrays.
        steps: those of each line.
    """

    def __init__(self, layers: Array, lines: Sequence[Line]) -> None:
        self.layers, self.lines = layers, lines
        self._widths = [line.grid[1:] - line.grid[:-1] for line in lines]
        self.steps = [self._steps_of(axis) for axis in range(len(lines))]

    @property
    def xp(self) -> Any:
        return library(self.layers)

    def own(self, x: Array) -> Array:
        """Return an array in the library that the cells use."""
        return x if isinstance(self.layers, Tensor) else in_numpy(x)

    def may_compile(self, xs: Sequence[Array]) -> bool:
        """Return whether a compiled spline can read these points, and is worth loading."""
        is_covered = self.xp is np and len(self.lines) == 1 and self.lines[0].pole is None
        return is_covered and fused.pays(_SAVED_A_CALL + _SAVED_A_POINT * math.prod(xs[0].shape))

    def for_compiled(
        self, first: Array, xs: Sequence[Array], tables: Sequence[Array]
    ) -> tuple[tuple[int, ...], tuple[Any, ...]]:
        """Return the shape of the points, and the arguments of a spline in `fused/splines.py`."""
        points, (grid, stride, _, decay) = [*map(in_numpy, (first, *xs))], self.lines[0]
        shape = np.broadcast(*points).shape
        flat = [(x if x.shape == shape else np.full(shape, x)).ravel() for x in points]
        tables = [*self.layers, *tables, self.tails[0].rate]
        return shape, (*flat, (grid.ravel(), stride, decay), tuple(x.ravel() for x in tables))

    def places(self, first: Array, xs: Sequence[Array]) -> list[Place]:
        """Return where the points lie along each line."""
        places = [*map(self._located, range(len(xs)), xs)]
        if not self.lines or (pole := self.lines[0].pole) is None:
            return places
        # There is one line, and its t is linear in a power of the distance to the pole.
        (grid, stride, _, _), low, beyond = self.lines[0], places[0].low, places[0].beyond
        power, xp = self._powers.take(first + low * stride), self.xp
        left, right = grid.take(low) - pole.at, grid.take(low + 1) - pole.at
        inside = (xs[0] - pole.at).clip(left, right)
        growth = xp.log(right / left)
        t = _box_cox(xp.log(inside / left), power) / _box_cox(growth, power)
        rest = _box_cox(xp.log(inside / right), power) / _box_cox(-growth, power)
        distance = inside
        if beyond is not None:
            share = 1 + (beyond / inside).clip(max=0)  # of the last node's distance to the pole
            near = share.clip(min=_NEAREST)
            length = _box_cox(xp.log(near), power) + (share - near) * near ** (power - 1)
            beyond, distance = xp.where(share < 1, inside * length, beyond), inside * near
        warp = Warp(power, left, distance)
        return [Place(low, t, rest, _steps(left, growth, power), beyond, warp)]

    def corner(self, first: Array, places: list[Place]) -> Array:
        """Return the flat place of the lowest corner of the cell around each point."""
        for place, line in zip(places, self.lines, strict=True):
            first = first + (place.low if line.stride == 1 else place.low * line.stride)
        return first

    def edges(self, corner: Array, places: list[Place]) -> Iterator[Edge]:
        """Yield all edges of the cell around each point."""
        for axis in range(len(places)):
            others = [other for other in range(len(places)) if other != axis]
            for sides in itertools.product((0, 1), repeat=len(others)):
                offset, weight = 0, None
                for other, side in zip(others, sides, strict=True):
                    share = places[other].t if side else places[other].rest
                    offset += side * self.lines[other].stride
                    weight = share if weight is None else weight * share
                node = corner + offset if offset else corner
                yield Edge(axis, node, weight, dict(zip(others, sides, strict=True)), offset)

    def extension(self, axis: int, node: Array, beyond: Array) -> Array:
        """Return the length by which the slope at an end is multiplied, beyond the grid."""
        growth, power = beyond * self.tails[axis].rate.take(node), self.lines[axis].decay - 1
        if power == 1:
            return beyond / (1 + growth)

        def share(growth: Array) -> Array:
            return self.xp.expm1(-power * self.xp.log1p(growth)) / (-power * growth)

        return beyond * _one_or(share, growth, growth > _LEVEL**2)

    def extension_derivative(self, axis: int, node: Array, beyond: Array) -> tuple[Array, Array]:
        """Return the derivatives of the value in the slopes at the end and at the tail's start."""
        length, tail = self.extension(axis, node, beyond), self.tails[axis]
        root, rate, decay = tail.root.take(node), tail.rate.take(node), self.lines[axis].decay
        by_rate = (length - beyond * power_of(1 + beyond * rate, -decay)) / (decay * rate)
        by_rate = self.xp.where(beyond * rate > _LEVEL, by_rate, beyond**2 / 2)
        bend = by_rate * root / tail.length * (root < 1)  # the length moves with the tail
        return length + bend, -bend * power_of(root, decay)

    @cached_property
    def tails(self) -> list[Tail]:
        """The last part of each line."""
        tails, xp = [], self.xp
        for slopes, (grid, stride, _, decay) in zip(self.layers[1:], self.lines, strict=True):
            x, slopes = in_numpy(grid), slopes.reshape(-1, len(grid), stride)
            back = max(len(x) - 1 - int(x.searchsorted(x[-1] + _LAST_PART * (x[0] - x[-1]))), 1)
            last, earlier = slopes[:, -1], slopes[:, -1 - back]
            falling, length = (last > 0) & (last < earlier), grid[-1] - grid[-1 - back]
            ratio = xp.where(falling, last, 1) / xp.where(falling, earlier, 1)
            root, ends = xp.ones_like(slopes), xp.zeros_like(slopes)
            root[:, -2], ends[:, 0], ends[:, -2] = ratio ** (1 / decay), slopes[:, 0], last
            root = root.reshape(-1)
            tails.append(Tail(back * stride, length, root, (1 - root) / length, ends.reshape(-1)))
        return tails

    def _steps_of(self, axis: int) -> Steps:
        (grid, stride, pole, _), xp = self.lines[axis], self.xp
        y, d = (self.layers[layer].reshape(-1, len(grid), stride) for layer in (0, 1 + axis))
        rise, widths = y[:, 1:] - y[:, :-1], (self._widths[axis][:, None],) * 2
        if pole is not None:
            distance = (grid - pole.at)[:, None]
            growth = xp.diff(xp.log(abs(distance)), axis=0)
            nearest, second = (d[:, i, None] for i in ((0, 1) if growth[0] > 0 else (-1, -2)))
            powers = xp.where(nearest / second > _STEEP, xp.full_like(rise, pole.power), 1)
            self._powers = by_node(powers)
            widths = _steps(distance[:-1], growth, powers)
        return Steps(rise, widths, (widths[0] * d[:, :-1], widths[1] * d[:, 1:]))

    def _located(self, axis: int, x: Array) -> Place:
        grid = self.lines[axis].grid
        low = self.xp.asarray(steps_below(in_numpy(grid), in_numpy(x)))
        step = self._widths[axis].take(low)
        t = (x - grid.take(low)) / step
        least, most = in_numpy(t).min(), in_numpy(t).max()
        if least >= -_ROUNDING and most <= 1:
            t = t if least >= 0 else t.clip(min=0)
            return Place(low, t, 1 - t, (step, step), None)
        inside = t.clip(0, 1)
        return Place(low, inside, 1 - inside, (step, step), (t - inside) * step)


def library(x: Array) -> Any:
    """Return torch or NumPy, whichever holds x."""
    return torch if isinstance(x, Tensor) else np


def in_numpy(x: Array) -> Array:
    """Return a NumPy array that shares the memory of x."""
    return x.numpy(force=x.requires_grad) if isinstance(x, Tensor) else x


def steps_below(grid: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the step of the grid that each x lies in, or the nearest.

    It is several times faster than a binary search where neighbours in x are near each other.
    """
    return np.fmin(np.interp(x, grid, np.arange(len(grid), dtype=float)), len(grid) - 2).astype(int)


def by_node(by_step: Array) -> Array:
    """Flatten a table over a line's steps, with each at the place of its lower node."""
    return padded(by_step, 0, 1).reshape(-1)


def padded(table: Array, before: int, after: int) -> Array:
    """Return a table over a line's steps, with so many zeros before them and after them."""
    *lines, steps, stride = table.shape
    wider = library(table).zeros((*lines, before + steps + after, stride), dtype=table.dtype)
    wider[..., before : before + steps, :] = table
    return wider


def power_of(x: Array, power: float) -> Array:
    """Return xᵖ, for an x that is exactly 1 at all the points that lie within the grid."""
    return x * x if power == 2 else _one_or(lambda x: x**power, x, x != 1)


def _one_or(function: Callable[[Array], Array], x: Array, where: Array) -> Array:
    """Return a slow function of x at the few points `where` it is needed, and 1 at the others."""
    result = library(x).ones_like(x)
    result[where] = function(x[where])
    return result


def _box_cox(log: Array, power: Array) -> Array:
    """Return (xᵖ − 1)/p, from log x."""
    xp, is_log = library(log), power == 0
    return xp.where(is_log, log, xp.expm1(power * log) / xp.where(is_log, 1, power))


def _steps(distance: Array, growth: Array, power: Array) -> tuple[Array, Array]:
    """Return dx/dt at both ends of a step, over which log(distance to the pole) has this growth."""
    first = distance * _box_cox(growth, power)
    return first, first * library(growth).exp((1 - power) * growth)
