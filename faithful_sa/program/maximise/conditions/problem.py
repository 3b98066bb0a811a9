"""A model's first-order conditions at some rows of states: solved, and then differentiated."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.slope_field import SlopeField, Tangent
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.conditions.expansion import (
    ByAutograd,
    ByJets,
    Expansion,
    Factors,
    gradients,
    times,
    total,
)
from faithful_sa.program.maximise.conditions.newton import (
    MOST_EVALUATIONS,
    Quadratic,
    projected_newton,
)
from faithful_sa.program.maximise.peaks import objective, whole_lattice
from faithful_sa.program.model.points import Points

_FEW_OUTCOMES = 2  # in a row of a derivative, up to which repeated places are not worth merging
# Up to so many outcomes, all rows cost hardly more than a few, and `derivative` can reuse them.
_CALL_BOUND = 512
_START_MARGIN = 0.02  # a start on a lattice keeps this far from the faces, where poles lie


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
        self._kept: Expansion | None = None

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
        if self._kept and not np.array_equal(self._kept.cube, here.at):  # its step was refused
            self._kept = None
        layers = np.concatenate([(here.value if effort.is_rough else top.value)[None], top.extras])
        finite = here.is_finite & np.isfinite(layers.sum(0))
        # An interval that is a single point decides nothing here, but does so just beside it.
        is_idle = (here.gradient == 0) & (here.hessian.diagonal().T == 0)
        if is_idle.any():
            finite &= ~(is_idle & (here.extra_gradients != 0).any(0)).any(0)
        if len(settled):
            top.solved[settled] = finite[settled] = True
            layers[1:, layers[0] == -math.inf] = 0
        cross = top.extra_gradients.copy()  # a view would keep the whole Hessian alive
        parts = top.at, layers, cross, top.inverse, top.solved & finite, finite
        return Root(*map(torch.from_numpy, parts))

    def attached(self, root: Root) -> Attached:
        """Return the root with its gradients: in the parameters, in w and in the rows' states."""
        return _attached(root, ByAutograd(self.spline, self.rows, root.cube, self.w, True))

    @torch.no_grad()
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
        expansion = self._kept or self._expansion(root.cube.numpy(), None, in_w=True)
        with torch.enable_grad():
            cube, layers = ([x.detach().requires_grad_() for x in part] for part in root[:2])
            in_root = [gradients(x, cube + layers) for x in outputs(Attached(cube, layers))]
        by_output = [expansion.in_readings(_in_terms(root, factors)) for factors in in_root]
        return _chained(by_output, expansion.tangent, place, places, self.w.w.layers.numel())

    def _expanded(self, cube: np.ndarray, some: np.ndarray | None) -> Quadratic:
        some = None if some is None or len(some) == len(self.rows) else some
        if some is not None and self._kept and len(self.rows) * self.spline.cost <= _CALL_BOUND:
            whole = self._kept.cube.copy()
            whole[:, some] = cube
            return self._expanded(whole, None).take(some)
        keeps = self._keeps and some is None
        self._kept = None  # which frees its memory first
        found = self._expansion(cube, some, in_w=keeps)
        self._kept = found if keeps else None
        return found.quadratic

    def _expansion(self, cube: np.ndarray, some: np.ndarray | None, in_w: bool) -> Expansion:
        """Return q around these choices of some rows, or of all."""
        spline = self.spline
        if spline.period.takes_jets:
            try:
                rows = self._plain_rows if some is None else self._plain_rows.at_rows(some)
                found = ByJets(spline, rows, cube, self.w)
            except Exception:  # if the fault is the model's, autograd meets it too
                spline.period.takes_jets = False
            else:
                if found.has_slopes:
                    return found
        rows = self.rows if some is None else self.rows.take(torch.from_numpy(some))
        return ByAutograd(spline, rows, torch.from_numpy(cube), self.w, in_w=in_w)

    @cached_property
    def _plain_rows(self) -> Points:
        """The rows without gradients, which remember what is the same at each evaluation."""
        return self.spline.knowing_the_fixed(self.rows)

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


def _attached(root: Root, derivatives: ByAutograd) -> Attached:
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


@np.errstate(all="ignore")
def _in_terms(root: Root, in_root: list[Tensor | None]) -> Factors:
    """Go from derivatives in a root's cube and layers to those in the terms of an `Expansion`.

    This is the transpose of `_attached`.
    """
    factors = [None if x is None else x.numpy() for x in in_root]
    of_cube, (of_q, *of_slopes) = factors[: len(root.cube)], factors[len(root.cube) :]

    def through(matrix: Tensor, factors: Factors) -> Factors:
        return [total([*map(times, column, factors)]) for column in matrix.numpy().swapaxes(0, 1)]

    of_moves = [*map(total, zip(of_cube, through(root.cross, of_slopes), strict=True))]
    found = [of_q, *through(root.inverse, of_moves), *of_slopes]
    counts = root.usable.numpy() & np.isfinite(root.layers[0].numpy())
    return found if counts.all() else [x if x is None else np.where(counts, x, 0) for x in found]


@np.errstate(all="ignore")
def _chained(
    by_output: list[Factors], tangent: Tangent, place: Tensor, places: int, width: int
) -> scipy.sparse.csr_array:
    """Multiply the outputs' derivatives in the readings by the readings' derivatives in w.

    Each reading has the rows on its last axis, and any outcomes before that.
    """
    stencil, corner = cache(tangent.derivative), tangent.corner
    counts = np.bincount(place.numpy(), minlength=places)  # of the rows at each place
    entries, columns, lengths = [np.empty(0)], [np.empty(0, int)], [np.zeros(1, int)]
    for factors in by_output:
        terms: dict[int, Any] = {}
        for reading, factor in enumerate(factors):
            for offset, x in stencil(reading).items() if factor is not None else ():
                terms[offset] = total([terms.get(offset), times(factor, x)])
        offsets = sorted(terms)
        shape = np.broadcast_shapes(corner.shape, place.shape, *map(np.shape, terms.values()))
        table = np.empty((len(offsets), *shape))
        for line, offset in zip(table, offsets, strict=True):
            line[:] = terms[offset]
        entries.append(table.T.ravel())  # with all the entries of one row together
        corners = np.broadcast_to(corner, shape).T[..., None]
        columns.append((corners + np.array(offsets, int)).ravel())
        lengths.append(counts * (table.size // len(place)))
    data = np.concatenate(entries)
    if not math.isfinite(data.sum()):
        data = np.nan_to_num(data, False, 0, 0, 0)  # at rows that do not count
    kind = scipy.sparse.get_index_dtype(maxval=2 * max(width, len(data)))
    indices = np.concatenate(columns, dtype=kind).clip(0, width - 1)
    parts = data, indices, np.concatenate(lengths).cumsum(dtype=kind)
    matrix = scipy.sparse.csr_array(parts, (len(by_output) * places, width))
    if corner.size <= _FEW_OUTCOMES * np.count_nonzero(counts):
        matrix.eliminate_zeros()
        return matrix
    # A product adds up the entries that share a place, and does so without sorting them.
    return scipy.sparse.eye_array(matrix.shape[0], format="csr") @ matrix
