"""A function between the nodes of a grid, from its values and its slopes there.

Along one axis, with t from 0 to 1 over a step h, it is the rational spline

    f(t) = (1 − t) y₀ + t y₁ + t (1 − t) a b / (a t + b (1 − t)),

where a = h d₀ − (y₁ − y₀) and b = (y₁ − y₀) − h d₁. It has those values and slopes, and is concave
or convex wherever they are. Where a and b differ in sign it is a line. With several axes, each adds
its own last term, interpolated linearly along the others.

Below the grid it follows its tangent. Above it, a positive slope goes on falling as it did over the
grid's last part: a line there would make the rich neutral to risk, and their value infinite.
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
_STEEPEST = 1e100  # ratio of a to b


class Line(NamedTuple):
    """An axis along which there are slopes. Its nodes lie `stride` apart in a flat table."""

    grid: Tensor
    stride: int


class _Place(NamedTuple):
    """Where points lie on one axis."""

    low: Tensor
    t: Tensor
    step: Tensor
    beyond: Tensor | None  # how far outside the grid, if any is


class Interpolant:
    """`w` has a row of values, and then a row of slopes for each of the `lines`."""

    def __init__(self, w: Tensor, lines: Sequence[Line]) -> None:
        self.w, self._lines, self._bends = w, lines, []
        for slopes, (grid, stride) in zip(w[1:], lines, strict=True):
            y, d = (x.view(-1, len(grid), stride) for x in (w[0], slopes))
            rise, step = y.diff(dim=1), grid.diff()[:, None]
            a, b = step * d[:, :-1] - rise, rise - step * d[:, 1:]
            curved = a.sign() * b.sign() > 0
            ratio = (a.where(curved, 1) / b.where(curved, 1)).clamp(1 / _STEEPEST, _STEEPEST)
            tables = (torch.nn.functional.pad(x, (0, 0, 0, 1)) for x in (a.where(curved, 0), ratio))
            self._bends.append([table.view(-1) for table in tables])

    def __call__(self, first: Tensor, xs: Sequence[Tensor]) -> Tensor:
        """At the points xs. `first` is the flat place of the node at the bottom of all lines."""
        if not self._lines:
            return self.w[0].take(first)
        places = [*map(_located, self._lines, xs)]
        total = torch.zeros((), dtype=torch.float64)
        for k, node, weight, counts in self._edges(first, places):
            (a, ratio), (_, t, _, beyond), stride = self._bends[k], places[k], self._lines[k].stride
            rest = 1 - t
            own = t * rest * a.take(node) / rest.addcmul(ratio.take(node), t)
            if counts:
                own = own.addcmul(rest, self.w[0].take(node)).addcmul(
                    t, self.w[0, stride:].take(node)
                )
            if beyond is not None:
                end, length = self._extension(k, node, beyond)[:2]
                own = own.addcmul(length, self.w[1 + k].take(end))
            total = own if weight is None else total + weight * own
        return total

    def derivative(self, first: Tensor, xs: Sequence[Tensor], in_slopes: bool = True) -> Lottery:
        """In the flat w, or in its values alone. By homogeneity, the first gives its value too."""
        places, parts = [*map(_located, self._lines, xs)], []
        for k, node, weight, counts in self._edges(first, places):
            (a, ratio), (_, t, step, beyond), stride = (
                self._bends[k],
                places[k],
                self._lines[k].stride,
            )
            of_b = ratio.take(node) * t / (1 - t + ratio.take(node) * t)
            curved = a.take(node) != 0
            by_a, by_b = t * (1 - of_b) ** 2 * curved, (1 - t) * of_b**2 * curved
            slopes = node + (1 + k) * self.w.shape[1]
            own = [
                (node, counts * (1 - t) + by_a - by_b),
                (node + stride, counts * t + by_b - by_a),
            ]
            if in_slopes:
                own += [(slopes, step * by_a), (slopes + stride, -step * by_b)]
            if in_slopes and beyond is not None:
                end, length, before, root, span = self._extension(k, node, beyond)
                bend, first_slope = length**2 * root / (2 * span) * (root < 1), slopes - node
                own += [(end + first_slope, length + bend), (before + first_slope, -bend * root**2)]
            parts += [(place, x if weight is None else weight * x) for place, x in own]
        return Lottery(
            *(torch.stack(torch.broadcast_tensors(*x)) for x in zip(*parts, strict=True))
        )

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
        for slopes, (grid, stride) in zip(self.w[1:], self._lines, strict=True):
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
                    share = places[j].t if side else 1 - places[j].t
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
        return _Place(low, t if least >= 0 else t.clamp(min=0), step, None)
    inside = t.clamp(0, 1)
    return _Place(low, inside, step, (t - inside) * step)
