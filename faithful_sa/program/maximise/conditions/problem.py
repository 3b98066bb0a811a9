"""A model's first-order conditions at some rows of states: solved, and then differentiated."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.slope_field import SlopeField, Tangent
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.conditions.newton import (
    MOST_EVALUATIONS,
    Quadratic,
    projected_newton,
)
from faithful_sa.program.maximise.peaks import objective, whole_lattice
from faithful_sa.program.model.points import Points

_FEW_ENTRIES = 12  # in a row of a derivative, up to which repeated places are not worth merging
_START_MARGIN = 0.02  # a start on a lattice keeps this far from the faces, where poles lie
_NO_DERIVATIVES = "autograd cannot differentiate the model's functions twice"


class Effort(NamedTuple):
    """How far the conditions are solved.

    Attributes:
        tolerance, evaluations: the limits of `projected_newton`.
        is_rough: if so, q is that of the last point that was tried, and not of the last step.
        may_search: whether rows that stay unsolved are to be handed to the search.
    """

    tolerance: float = 1e-5
    evaluations: int = MOST_EVALUATIONS
    is_rough: bool = False
    may_search: bool = True


class Root(NamedTuple):
    """The solution of the conditions, with the rows on each last axis.

    Attributes:
        cube: the choices, with a row for each interval.
        layers: q, and then its slope along each sloped state. Where nothing is feasible, q is −∞.
        cross: at [x, y], the derivative of the slope along the state x in the choice y.
        inverse, solved: as in `Top`.
        usable: whether the layers belong to the choices, even if those are not yet the best.
    """

    cube: Tensor
    layers: Tensor
    cross: Tensor
    inverse: Tensor
    solved: Tensor
    usable: Tensor


class Attached(NamedTuple):
    """The `cube` and the `layers` of a root, as lists of tensors that have their gradients."""

    cube: list[Tensor]
    layers: list[Tensor]


class Conditions:
    """The conditions at one w, for rows that have their listed choices.

    The rows may differ in their period, and in the `REPLICA` of w that they read.

    Args:
        keeps: whether `derivative` may reuse the last evaluation, from before the last step.
    """

    def __init__(self, spline: Spline, rows: Points, w: SlopeField, keeps: bool = False) -> None:
        self.spline, self.rows, self.w, self._keeps = spline, rows, w, keeps
        self._kept: _Derivatives | None = None

    @torch.no_grad()
    def solved(self, start: Tensor, effort: Effort, skipped: np.ndarray | None = None) -> Root:
        """Return the root that Newton's method finds from `start`, a `Root.cube`.

        The `skipped` rows are left unsolved.
        """
        here = self._expanded(start.numpy(), None)
        settled = self._mend_start(here)
        if skipped is not None:
            here.gradient[:, skipped] = math.nan
        top = projected_newton(self._expanded, here, effort.tolerance, effort.evaluations)
        layers = np.concatenate([(here.value if effort.is_rough else top.value)[None], top.extras])
        finite = here.is_finite & np.isfinite(layers.sum(0))
        # An interval that is a single point decides nothing here, but does so just beside it.
        is_idle = (here.gradient == 0) & (here.hessian.diagonal().T == 0)
        if is_idle.any():
            finite &= ~(is_idle & (here.extra_gradients != 0).any(0)).any(0)
        if len(settled):
            top.solved[settled] = finite[settled] = True
            layers[1:, layers[0] == -math.inf] = 0
        parts = top.at, layers, top.extra_gradients, top.inverse, top.solved & finite, finite
        return Root(*map(torch.from_numpy, parts))

    def attached(self, root: Root) -> Attached:
        """Return the root with its gradients: in the parameters, in w and in the rows' states."""
        return _attached(root, _Derivatives(self.spline, self.rows, root.cube, self.w, True))

    @torch.enable_grad()
    def derivative(
        self,
        root: Root,
        outputs: Callable[[Attached], Sequence[Tensor]],
        place: Tensor,
        places: int,
    ) -> scipy.sparse.csr_array:
        """Return the derivative of some outputs in the flat w, with the response of the choices.

        Args:
            outputs: each entry of each output may depend only on the rows that have one `place`.
            place: the row of the result to which each of the rows adds. It must never fall.
            places: the rows that the result has for each output.
        """
        derivatives = self._kept or _Derivatives(
            self.spline, self.rows, root.cube, self.w, in_w=True
        )
        leaves = derivatives.readings
        by_output = [_gradients(output, leaves) for output in outputs(_attached(root, derivatives))]
        with torch.no_grad():
            return _chained(by_output, derivatives.tangent, place, places, self.w.w.layers.numel())

    def _expanded(self, cube: np.ndarray, some: np.ndarray | None) -> Quadratic:
        rows = self.rows
        if some is not None and len(some) < len(rows):
            rows = rows.take(torch.from_numpy(some))
        keeps = self._keeps and rows is self.rows
        found = _Derivatives(self.spline, rows, torch.from_numpy(cube), self.w, in_w=keeps)
        self._kept = found if keeps else None
        return found.quadratic()

    def _mend_start(self, here: Quadratic) -> np.ndarray:
        """Move each start without a value or a gradient to the best point of a lattice.

        Return the rows that have the same value all over that, and so no choice to make.
        """
        rows = np.flatnonzero(~here.is_finite)
        if not len(rows):
            return rows
        f = objective(self.spline, self.rows.take(torch.from_numpy(rows)), self.w.w)
        points = whole_lattice(len(here.at)).clamp(_START_MARGIN, 1 - _START_MARGIN)
        values = f.values(points.expand(-1, len(rows), -1))
        highest, place = values.max(0)
        is_level = (highest == values.amin(0)).numpy()
        here.value[rows], here.gradient[:, rows] = highest.numpy(), math.nan
        if not is_level.all():
            moved = rows[~is_level]
            here.put(moved, self._expanded(points[place, 0].T.numpy()[:, ~is_level], moved))
        return rows[is_level]


class _Derivatives:
    """q at some choices, with its first derivatives, which autograd can differentiate again.

    Args:
        tracked: whether they keep their gradients in w and in the rows' states.
        in_w: whether they get gradients in the `readings`.

    Attributes:
        by_choice, by_state: the derivatives along each axis of the cube, and each sloped state.
        tangent: w where the choices lead, with an entry for each outcome.
        readings: its value and its slopes.
    """

    def __init__(
        self,
        spline: Spline,
        rows: Points,
        cube: Tensor,
        w: SlopeField,
        tracked: bool = False,
        in_w: bool = False,
    ) -> None:
        self._w, self._tracked, self._in_w, self._cube = w, tracked, in_w, cube
        with torch.enable_grad():
            self._choices = [y.detach().requires_grad_() for y in cube]
            states = {name: self._variable(rows[name].expand(rows.shape)) for name in spline.sloped}
            rows = rows.plus({n: rows.index[n] for n in states if n in rows.index}, states)
            self._states = list(states.values())
            try:
                options = spline.options(*spline.intervals.choosing(rows, self._choices))
            except ValueError as error:  # as from a function that uses NumPy
                raise NotApplicable(_NO_DERIVATIVES) from error
            self.q = options.values(self._read)
            first = _gradients(self.q, self._choices + self._states, graph=True)
        found = [torch.zeros_like(self.q) if x is None else x for x in first]
        self.by_choice, self.by_state = found[: len(cube)], found[len(cube) :]

    def quadratic(self) -> Quadratic:
        """Return q to second order, with the slopes along the states as its extras."""
        choices, states = len(self.by_choice), len(self.by_state)
        # With one state the second derivatives are symmetric. With more, w's curvature is not.
        if states > 1:
            second = [_gradients(x, self._choices) for x in self.by_choice + self.by_state]
            both = _as_array(second, len(self.q))
            hessian, cross = both[:choices], both[choices:]
        else:
            second = [_gradients(x, self._choices + self._states) for x in self.by_choice]
            both = _as_array(second, len(self.q))
            hessian, cross = both[:, :choices], both[:, choices:].swapaxes(0, 1)
        first = torch.stack([self.q, *self.by_choice, *self.by_state]).detach().numpy()
        value, gradient, slopes = first[0], first[1 : 1 + choices], first[1 + choices :]
        return Quadratic(self._cube.numpy().copy(), value, gradient, hessian, slopes, cross)

    def _variable(self, x: Tensor) -> Tensor:
        return x.clone() if self._tracked and x.requires_grad else x.detach().requires_grad_()

    def _read(self, first: Tensor, xs: list[Tensor]) -> Tensor:
        """Return w at the next states xs, with its slopes and its curvature as its derivatives."""
        with torch.set_grad_enabled(self._tracked):
            fixed = [x.detach() for x in xs]
            self.tangent: Tangent = self._w(first, fixed)
        self.readings = [self.tangent.value, *self.tangent.slopes]
        if self._in_w:
            self.readings = [x.requires_grad_() for x in self.readings]
        value, *slopes = self.readings
        moves = [x - at for x, at in zip(xs, fixed, strict=True)]
        for axis, curvatures in enumerate(self.tangent.curvature):
            for curvature, move in zip(curvatures, moves, strict=True):
                slopes[axis] = slopes[axis].addcmul(curvature.detach(), move)
        return _WithSlopes.apply(value, *xs, *slopes) if xs else value


class _WithSlopes(torch.autograd.Function):
    """From a value, some positions and as many slopes, to that value with those slopes."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *others: Tensor) -> Tensor:
        ctx.save_for_backward(*others[len(others) // 2 :])
        return value.view_as(value)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        slopes = ctx.saved_tensors
        return grads[0], *(grads[0] * slope for slope in slopes), *[None] * len(slopes)


def _attached(root: Root, derivatives: _Derivatives) -> Attached:
    """The choices move by the implicit function theorem, and q by the envelope theorem."""
    counts = root.usable & root.layers[0].isfinite()
    mask = None if counts.all() else counts

    def change(x: Tensor) -> Tensor:
        """Return zeros that have the gradient of x."""
        x = x if mask is None else x.where(mask, 0)
        return x - x.detach()

    def product(matrix: Tensor, vectors: list[Tensor]) -> list[Tensor]:
        return [sum(map(torch.mul, row[1:], vectors[1:]), row[0] * vectors[0]) for row in matrix]

    moves = product(root.inverse, [change(x) for x in derivatives.by_choice])
    own = zip(root.layers[1:], derivatives.by_state, product(root.cross, moves), strict=True)
    return Attached(
        cube=[y + move for y, move in zip(root.cube, moves, strict=True)],
        layers=[root.layers[0] + change(derivatives.q), *(x + change(d) + m for x, d, m in own)],
    )


def _gradients(output: Tensor, inputs: list[Tensor], graph: bool = False) -> list[Tensor | None]:
    """Return the gradient of each row's output in that row's inputs. None stands for 0."""
    if not output.requires_grad:
        return [None] * len(inputs)
    ones = torch.ones((), dtype=output.dtype).expand(output.shape)
    try:
        return list(torch.autograd.grad(output, inputs, ones, True, graph, allow_unused=True))
    except RuntimeError as error:
        raise NotApplicable(_NO_DERIVATIVES) from error


def _as_array(table: list[list[Tensor | None]], rows: int) -> np.ndarray:
    """Return second derivatives as one array, with 0 for any that is not finite."""
    array = np.zeros((len(table), len(table[0]), rows))
    for i, line in enumerate(table):
        for j, entries in enumerate(line):
            if entries is not None:
                array[i, j] = entries.numpy(force=True)
    return array if math.isfinite(array.sum()) else np.nan_to_num(array, False, 0, 0, 0)


def _chained(
    by_output: list[list[Tensor | None]],
    tangent: Tangent,
    place: Tensor,
    places: int,
    width: int,
) -> scipy.sparse.csr_array:
    """Multiply the outputs' derivatives in the readings by the readings' derivatives in w.

    Each reading has the rows on its last axis, and any outcomes before that.
    """
    stencil, starts = cache(tangent.derivative), np.searchsorted(place.numpy(), range(places + 1))
    entries, columns, row_starts = [np.empty(0)], [np.empty(0, int)], [starts[:1]]
    for factors in by_output:
        terms = [
            (column, factor * x)
            for reading, factor in enumerate(factors)
            if factor is not None
            for column, x in stencil(reading)
        ]
        each = 0
        if terms:
            shape = np.broadcast_shapes(*(x.shape for _, x in terms))
            columns.append(_by_row([column for column, _ in terms], shape))
            entries.append(_by_row([x for _, x in terms], shape))
            each = len(entries[-1]) // len(place)
        row_starts.append(row_starts[-1][-1] + each * starts[1:])
    data = np.concatenate(entries)
    if not math.isfinite(data.sum()):
        data = np.nan_to_num(data, False, 0, 0, 0)  # at rows that do not count
    parts = data, np.concatenate(columns), np.concatenate(row_starts)
    matrix = scipy.sparse.csr_array(parts, (len(by_output) * places, width))
    if len(data) <= _FEW_ENTRIES * len(place) * len(by_output):
        return matrix
    # A product adds up the entries that share a place, and does so without sorting them.
    return scipy.sparse.eye_array(matrix.shape[0], format="csr") @ matrix


def _by_row(tensors: Sequence[Tensor], shape: tuple[int, ...]) -> np.ndarray:
    """Lay tensors out flat: with all the entries of one row together."""
    stacked = torch.stack([x.expand(shape) for x in tensors]).numpy()
    return stacked.reshape(-1, shape[-1]).T.ravel()
