"""A function between the nodes of a grid, from its values and its slopes there.

Along one axis, with t from 0 to 1 over a step h, it is the rational spline

    f(t) = (1 − t) y₀ + t y₁ + t (1 − t) a b / (a t + b (1 − t)),

where a = h d₀ − (y₁ − y₀) and b = (y₁ − y₀) − h d₁. It has those values and slopes, and is concave
or convex wherever they are. Where a and b differ in sign it is a line. With several axes, each adds
its own last term, interpolated linearly along the others.

Below the grid it follows its tangent. Above it, a positive slope goes on falling as it did over the
grid's last part: a line there would make the rich neutral to risk, and their value infinite.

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

from faithful_sa.program.model.lottery import Lottery

_LAST_PART = 0.15  # of a grid's length
_NEAREST = 1e-3  # to a pole, as a share of the last node's distance, before a line takes over
_STEEP = 20  # the ratio of the slopes over the step by a pole, from which a line shows that pole
_STEEPEST = 1e100  # ratio of a to b


class Pole(NamedTuple):
    at: Tensor  # just outside the grid
    power: float  # 0 stands for a logarithm
    onward: bool  # whether w goes on falling like that beyond the grid, and not along its tangent


class Line(NamedTuple):
    """An axis along which there are slopes. Its nodes lie `stride` apart in a flat table."""

    grid: Tensor
    stride: int
    pole: Pole | None = None  # of the only line


class _Place(NamedTuple):
    """Where points lie on one axis."""

    low: Tensor
    t: Tensor
    rest: Tensor  # 1 − t, with its own digits
    steps: tuple[Tensor, Tensor]  # dx/dt, at the step's two ends
    beyond: Tensor | None  # how far outside the grid, if any is


class Interpolant:
    """`w` has a row of values, and then a row of slopes for each of the `lines`."""

    def __init__(self, w: Tensor, lines: Sequence[Line]) -> None:
        self.layers, self._lines, self._bends = w, lines, []
        for slopes, (grid, stride, pole) in zip(w[1:], lines, strict=True):
            y, d = (x.view(-1, len(grid), stride) for x in (w[0], slopes))
            rise, steps = y.diff(dim=1), (grid.diff()[:, None],) * 2
            if pole is not None:
                distance = (grid - pole.at)[:, None]
                growth = distance.abs().log().diff(dim=0)
                nearest, second = (d[:, i, None] for i in ((0, 1) if growth[0] > 0 else (-1, -2)))
                powers = torch.full_like(rise, pole.power).where(nearest / second > _STEEP, 1)
                self._powers = torch.nn.functional.pad(powers, (0, 0, 0, 1)).view(-1)
                steps = _steps(distance[:-1], growth, powers)
            a, b = steps[0] * d[:, :-1] - rise, rise - steps[1] * d[:, 1:]
            curved = a.sign() * b.sign() > 0
            ratio = (a.where(curved, 1) / b.where(curved, 1)).clamp(1 / _STEEPEST, _STEEPEST)
            tables = (torch.nn.functional.pad(x, (0, 0, 0, 1)) for x in (a.where(curved, 0), ratio))
            self._bends.append([table.view(-1) for table in tables])

    def __call__(self, first: Tensor, xs: Sequence[Tensor]) -> Tensor:
        """At the points xs. `first` is the flat place of the node at the bottom of all lines."""
        if not self._lines:
            return self.layers[0].take(first)
        places = self._places(first, xs)
        total = torch.zeros((), dtype=torch.float64)
        for k, node, weight, counts in self._edges(first, places):
            (a, ratio), stride = self._bends[k], self._lines[k].stride
            _, t, rest, _, beyond = places[k]
            own = t * rest * a.take(node) / rest.addcmul(ratio.take(node), t)
            if counts:
                own = own.addcmul(rest, self.layers[0].take(node)).addcmul(
                    t, self.layers[0, stride:].take(node)
                )
            if beyond is not None:
                end, length = self._extension(k, node, beyond)[:2]
                own = own.addcmul(length, self.layers[1 + k].take(end))
            total = own if weight is None else total + weight * own
        return total

    def derivative(self, first: Tensor, xs: Sequence[Tensor], in_slopes: bool = True) -> Lottery:
        """In the flat w, or in its values alone. By homogeneity, the first gives its value too."""
        places, parts = self._places(first, xs), []
        for k, node, weight, counts in self._edges(first, places):
            (a, ratio), stride = self._bends[k], self._lines[k].stride
            _, t, rest, steps, beyond = places[k]
            whole, curved = rest + (of_b := ratio.take(node) * t), a.take(node) != 0
            by_a, by_b = t * (rest / whole) ** 2 * curved, rest * (of_b / whole) ** 2 * curved
            slopes = node + (1 + k) * self.layers.shape[1]
            own = [
                (node, counts * rest + by_a - by_b),
                (node + stride, counts * t + by_b - by_a),
            ]
            if in_slopes:
                own += [(slopes, steps[0] * by_a), (slopes + stride, -steps[1] * by_b)]
            if in_slopes and beyond is not None:
                end, length, before, root, span = self._extension(k, node, beyond)
                bend, first_slope = length**2 * root / (2 * span) * (root < 1), slopes - node
                own += [(end + first_slope, length + bend), (before + first_slope, -bend * root**2)]
            parts += [(place, x if weight is None else weight * x) for place, x in own]
        return Lottery(
            *(torch.stack(torch.broadcast_tensors(*x)) for x in zip(*parts, strict=True))
        )

    def _places(self, first: Tensor, xs: Sequence[Tensor]) -> list[_Place]:
        places = [*map(_located, self._lines, xs)]
        if not self._lines or (pole := self._lines[0].pole) is None:
            return places
        ((grid, stride, _),), ((low, *_, beyond),), (x,) = self._lines, places, xs
        power = self._powers.take(first.add(low, alpha=stride))
        left, right = grid.take(low) - pole.at, grid.take(low + 1) - pole.at
        inside = (x - pole.at).clamp(left, right)
        growth = (right / left).log()
        t = _box_cox((inside / left).log(), power) / _box_cox(growth, power)
        rest = _box_cox((inside / right).log(), power) / _box_cox(-growth, power)
        if beyond is not None and pole.onward:
            share = 1 + (beyond / inside).clamp(max=0)  # of the last node's distance to the pole
            near = share.clamp(min=_NEAREST)
            length = _box_cox(near.log(), power) + (share - near) * near ** (power - 1)
            beyond = torch.where(share < 1, inside * length, beyond)
        return [_Place(low, t, rest, _steps(left, growth, power), beyond)]

    def _extension(self, k: int, node: Tensor, beyond: Tensor) -> tuple[Tensor, ...]:
        """The end node, the length by which its slope is multiplied, and what set that."""
        (back, root, span), above = self._tails[k], beyond > 0
        end = node.add(above, alpha=self._lines[k].stride)
        own = root.take(end)
        return (
            end,
            beyond / (1 + beyond * (1 - own) / span),
            end.sub(above.long(), alpha=back),
            own,
            span,
        )

    @cached_property
    def _tails(self) -> list[tuple[int, Tensor, Tensor]]:
        """Of each line's last part: its nodes' distance, the root of its slope's fall, its span.

        The root is shaped like w's values, and is 1 except at the top.
        """
        tails = []
        for slopes, (grid, stride, _) in zip(self.layers[1:], self._lines, strict=True):
            x = grid.detach().numpy()
            back = max(len(x) - 1 - int(x.searchsorted(x[-1] + _LAST_PART * (x[0] - x[-1]))), 1)
            last, earlier = (slopes.view(-1, len(x), stride)[:, i, None] for i in (-1, -1 - back))
            falling = (last > 0) & (last < earlier)
            root = (last.where(falling, 1) / earlier.where(falling, 1)).sqrt()
            root = torch.nn.functional.pad(root, (0, 0, len(x) - 1, 0), value=1).view(-1)
            tails.append((back * stride, root, grid[-1] - grid[-1 - back]))
        return tails

    def _edges(
        self, first: Tensor, places: list[_Place]
    ) -> Iterator[tuple[int, Tensor, Tensor | None, bool]]:
        """Each edge of the cell: its axis, lower node and weight, and if its line counts."""
        for (low, *_), line in zip(places, self._lines, strict=True):
            first = first.add(low, alpha=line.stride)
        for k in range(len(places)):
            others = [j for j in range(len(places)) if j != k]
            for sides in itertools.product((0, 1), repeat=len(others)):
                node, weight = first, None
                for j, side in zip(others, sides, strict=True):
                    share = places[j].t if side else places[j].rest
                    node = node + side * self._lines[j].stride
                    weight = share if weight is None else weight * share
                yield k, node, weight, k == 0


def steps_below(grid: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The step of the grid that each x lies in, or the nearest.

    It is several times faster than a binary search where neighbours in x are near each other.
    """
    return np.fmin(np.interp(x, grid, np.arange(len(grid), dtype=float)), len(grid) - 2).astype(int)


def _located(line: Line, x: Tensor) -> _Place:
    grid = line.grid
    low = torch.as_tensor(steps_below(grid.detach().numpy(), x.detach().numpy()))
    step = grid.diff().take(low)
    t = (x - grid.take(low)) / step
    least, most = t.detach().aminmax()
    if least >= -1e-9 and most <= 1:  # rounding may pick the next step
        t = t if least >= 0 else t.clamp(min=0)
        return _Place(low, t, 1 - t, (step, step), None)
    inside = t.clamp(0, 1)
    return _Place(low, inside, 1 - inside, (step, step), (t - inside) * step)


def _box_cox(log: Tensor, power: Tensor) -> Tensor:
    """(xᵖ − 1)/p, from log x."""
    return torch.where(power == 0, log, (power * log).expm1() / power.where(power != 0, 1))


def _steps(distance: Tensor, growth: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """For a step over which the logarithm of the distance to a pole has this growth."""
    first = distance * _box_cox(growth, power)
    return first, first * ((1 - power) * growth).exp()
