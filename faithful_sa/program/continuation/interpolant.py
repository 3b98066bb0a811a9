"""A function between the nodes of a grid, from its values and its slopes there.

Along one axis, with t from 0 to 1 over a step h, it is the rational spline

    f(t) = (1 − t) y₀ + t y₁ + t (1 − t) a b / (a t + b (1 − t)),

where a = h d₀ − (y₁ − y₀) and b = (y₁ − y₀) − h d₁. It has those values and slopes, and is concave
or convex wherever they are. Where a and b differ in sign it is a line. With several axes, each adds
its own last term, the *bend*, interpolated linearly along the others.

`cells.py` says how it goes on beyond the grid, and near a pole.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.continuation.cells import (
    Array,
    Cells,
    Edge,
    Line,
    Place,
    Steps,
    by_node,
    in_numpy,
    library,
)
from faithful_sa.program.model.lottery import Lottery

_LARGEST_RATIO = 1e100  # of a to b, so that its square does not overflow


class Interpolant:
    """`layers` has a row of values, and then a row of slopes for each of the `lines`."""

    def __init__(self, layers: Tensor, lines: Sequence[Line]) -> None:
        self.layers, self.lines = layers, lines
        self._bends: dict[Cells, list[tuple[Array, Array]]] = {}

    @np.errstate(all="ignore")
    def __call__(self, first: Tensor, xs: Sequence[Tensor]) -> Tensor:
        """Return the values at xs. `first` is the flat place of the bottom node of all lines."""
        if not self.lines:
            return self.layers[0].take(first)
        cells, terms = self.cells(xs), []
        values, places = cells.layers[0], cells.places(cells.own(first), [*map(cells.own, xs)])
        for edge in cells.edges(cells.corner(cells.own(first), places), places):
            axis, node, stride = edge.axis, edge.node, self.lines[edge.axis].stride
            (a, ratio), (_, t, rest, _, beyond, _) = self._bend(cells, axis), places[axis]
            term = t * rest * a.take(node) / (rest + ratio.take(node) * t)
            if edge.has_line:
                term = term + rest * values.take(node) + t * values[stride:].take(node)
            if beyond is not None:
                length = cells.extension(axis, node, beyond)
                term = term + length * cells.tails[axis].slope.take(node)
            terms.append(edge.weighted(term))
        return torch.as_tensor(sum(terms[1:], terms[0]))

    @np.errstate(all="ignore")
    def fastest(self, first: Tensor, xs: Sequence[Tensor]) -> Tensor:
        """Return the same values, but compiled where that pays. Their last digits may then differ.

        The search does not call this, since a seeded run must repeat exactly.
        """
        if not (cells := self.cells(xs)).may_compile(xs):
            return self(first, xs)
        from faithful_sa.solvers.fused.splines import interpolant  # loads Numba

        shape, arguments = cells.for_compiled(first, xs, self._bend(cells, 0))
        return torch.from_numpy(interpolant(*arguments).reshape(shape))

    @np.errstate(all="ignore")
    def derivative(self, first: Tensor, xs: Sequence[Tensor], in_slopes: bool = True) -> Lottery:
        """Return the derivative of the values at xs: in the flat layers, or in the first alone."""
        cells, parts = self.cells(xs), []
        places = cells.places(cells.own(first), [*map(cells.own, xs)])
        for edge in cells.edges(cells.corner(cells.own(first), places), places):
            for place, slope in self._edge_derivative(cells, edge, places[edge.axis], in_slopes):
                parts.append((torch.as_tensor(place), torch.as_tensor(edge.weighted(slope))))
        entries, weights = zip(*parts, strict=True)
        return Lottery(*(torch.stack(torch.broadcast_tensors(*x)) for x in (entries, weights)))

    def cells(self, xs: Sequence[Array]) -> Cells:
        """Return the cells in which to read these points: in NumPy, unless autograd needs torch."""
        if torch.is_grad_enabled():
            inputs = [self.layers, *(line.grid for line in self.lines), *xs]
            if any(isinstance(x, Tensor) and x.requires_grad for x in inputs):
                return self._in_torch
        return self._in_numpy

    @cached_property
    def _in_torch(self) -> Cells:
        return Cells(self.layers, self.lines)

    @cached_property
    def _in_numpy(self) -> Cells:
        return Cells(in_numpy(self.layers), [line.in_numpy() for line in self.lines])

    def _bend(self, cells: Cells, axis: int) -> tuple[Array, Array]:
        if cells not in self._bends:
            self._bends[cells] = [*map(_bend, cells.steps)]
        return self._bends[cells][axis]

    def _edge_derivative(
        self, cells: Cells, edge: Edge, place: Place, in_slopes: bool
    ) -> list[tuple[Array, Array]]:
        """Return each entry that one edge's term reads, with its slope in that entry."""
        axis, node, (_, t, rest, steps, beyond, _) = edge.axis, edge.node, place
        (a, ratio), stride = self._bend(cells, axis), self.lines[axis].stride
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
        if beyond is None:
            return parts
        by_end, by_earlier = cells.extension_derivative(axis, node, beyond)
        end = node + (beyond > 0) * stride
        earlier = end - (beyond > 0) * cells.tails[axis].back
        return [*parts, (end + layer, by_end), (earlier + layer, by_earlier)]


def _bend(steps: Steps) -> tuple[Array, Array]:
    """Return a and a/b for each step of a line, at the flat place of its lower node."""
    a, b = steps.slopes[0] - steps.rise, steps.rise - steps.slopes[1]
    xp = library(a)
    curved = xp.sign(a) * xp.sign(b) > 0
    ratio = xp.where(curved, a, 1) / xp.where(curved, b, 1)
    return by_node(xp.where(curved, a, 0)), by_node(ratio.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO))
