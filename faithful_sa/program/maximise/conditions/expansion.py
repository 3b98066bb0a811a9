"""q to second order around some choices: by jets where they can follow the model, or by autograd.

Both call `Spline.options`, which defines q. Neither differentiates the lookup in w, whose slopes
and curvature the `Tangent` gives.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.continuation.slope_field import SlopeField, Tangent
from faithful_sa.program.continuation.spline import Spline, SplineReading
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.conditions.newton import Quadratic
from faithful_sa.program.model.calling import InFloat64
from faithful_sa.program.model.jet import Direction, Jet, chained, held, plain
from faithful_sa.program.model.points import Points

_NO_DERIVATIVES = "autograd cannot differentiate the model's functions twice"

Factors = list[np.ndarray | None]  # None stands for 0


class Expansion(ABC):
    """q at some choices. Its *terms* are q, its slopes in the choices, and those in the states.

    Attributes:
        cube: the choices, with a row for each interval.
        tangent: w where the choices lead, with an entry for each outcome. Its value and its slopes
            are the *readings*.
    """

    cube: np.ndarray
    tangent: Tangent

    @property
    @abstractmethod
    def quadratic(self) -> Quadratic:
        """q to second order, with the slopes along the states as its extras."""

    @abstractmethod
    def in_readings(self, factors: Factors) -> Factors:
        """Return the derivative in each reading of the sum of the terms times these factors."""


class ByJets(Expansion):
    """The fast way, for additive preferences. It raises if the jets cannot follow the model."""

    @np.errstate(all="ignore")
    def __init__(self, spline: Spline, rows: Points, cube: np.ndarray, w: SlopeField) -> None:
        self._w, self.cube = w, cube
        self._directions: list[Direction] = [*range(len(cube)), *spline.sloped]
        choices = [Jet.variable(y, axis) for axis, y in enumerate(cube)]
        states = {name: Jet.variable(plain(rows[name]), name) for name in spline.sloped}
        rows = rows.plus({name: rows.index[name] for name in states if name in rows.index}, states)
        with InFloat64():  # once for all the user's functions
            options = spline.options(*spline.intervals.choosing(rows, choices))
        assert isinstance(options.ahead, SplineReading)
        self._ahead, self._q = options.ahead, _as_jet(options.values(self._read))

    @property
    def has_slopes(self) -> bool:
        """Whether no slope is NaN, as where a NaN has no weight, at a point that may be a top."""
        _, value, gradient, _, slopes, _ = self.quadratic
        is_lost = np.isnan(np.concatenate([gradient, slopes]))
        if not is_lost.any():
            return True
        return not (is_lost.any(0) & np.isfinite(value) & ~np.isinf(gradient).any(0)).any()

    @cached_property
    def quadratic(self) -> Quadratic:
        (choices, rows), q = self.cube.shape, self._q
        first = np.zeros((1 + len(self._directions), rows))
        second = np.zeros((len(self._directions), choices, rows))
        first[0] = q.value
        for direction, part in q.first.items():
            first[1 + self._directions.index(direction)] = part
        for choice, parts in q.second.items():
            for direction, part in parts.items():
                second[self._directions.index(direction), choice] = part
        return _quadratic(self.cube, first, second)

    @np.errstate(all="ignore")
    def in_readings(self, factors: Factors) -> Factors:
        """q adds up weight · w(x), so its slope adds up weight′ · w(x) + weight · w′(x) · x′."""
        weight = _as_jet(1.0 if self._ahead.weight is None else self._ahead.weight)
        of_q, *of_slopes = factors

        def along(x: Jet) -> np.ndarray | None:
            pairs = zip(of_slopes, map(x.first.get, self._directions), strict=True)
            return total([times(factor, part) for factor, part in pairs])

        by_slopes = [times(along(_as_jet(x)), weight.value) for x in self._ahead.positions]
        return [total([times(of_q, weight.value), along(weight)]), *by_slopes]

    def _read(self, first: Tensor, xs: list[Tensor]) -> Any:
        self.tangent = tangent = self._w(first, [*map(plain, xs)])
        if not all(slope.all() for slope in tangent.slopes):
            # A level w, as after the last period, silences even an infinite slope of a next state.
            is_level = ~np.any(np.broadcast_arrays(*tangent.slopes, *chain(*tangent.curvature)), 0)
            xs = [held(x, is_level) for x in xs]
        lines = enumerate(tangent.curvature)
        curvature = {(i, k): x for i, line in lines for k, x in enumerate(line)}
        return chained(tangent.value, xs, tangent.slopes, curvature)


class ByAutograd(Expansion):
    """The general way. Autograd can differentiate its terms again.

    Args:
        tracked: whether the terms keep their gradients in w and in the rows' states.
        in_w: whether they get gradients in the readings, as `in_readings` needs.

    Attributes:
        q, by_choice, by_state: the terms.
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
        self._w, self._tracked, self._in_w, self.cube = w, tracked, in_w, cube.numpy()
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
            first = gradients(self.q, self._choices + self._states, graph=True)
        found = [torch.zeros_like(self.q) if x is None else x for x in first]
        self.by_choice, self.by_state = found[: len(cube)], found[len(cube) :]

    @property
    def quadratic(self) -> Quadratic:
        slopes = self.by_choice + self.by_state
        # With one state the second derivatives are symmetric. With more, w's curvature is not.
        if len(self.by_state) > 1:
            second = _as_array([gradients(x, self._choices) for x in slopes], len(self.q))
        else:
            table = [gradients(x, self._choices + self._states) for x in self.by_choice]
            second = _as_array(table, len(self.q)).swapaxes(0, 1)
        first = torch.stack([self.q, *slopes]).detach().numpy()
        return _quadratic(self.cube, first, second)

    @torch.enable_grad()
    def in_readings(self, factors: Factors) -> Factors:
        pairs = zip([self.q, *self.by_choice, *self.by_state], factors, strict=True)
        terms = [x * torch.from_numpy(factor) for x, factor in pairs if factor is not None]
        found = gradients(sum(terms, torch.zeros_like(self.q)), self._readings)
        return [None if x is None else x.numpy() for x in found]

    def _variable(self, x: Tensor) -> Tensor:
        return x.clone() if self._tracked and x.requires_grad else x.detach().requires_grad_()

    def _read(self, first: Tensor, xs: list[Tensor]) -> Tensor:
        """Return w at the next states xs, with its slopes and its curvature as its derivatives."""
        with torch.set_grad_enabled(self._tracked):
            fixed = [x.detach() for x in xs]
            self.tangent = self._w(first, fixed)
        self._readings = [*map(torch.as_tensor, [self.tangent.value, *self.tangent.slopes])]
        if self._in_w:
            self._readings = [x.requires_grad_() for x in self._readings]
        value, *slopes = self._readings
        moves = [x - at for x, at in zip(xs, fixed, strict=True)]
        for axis, curvatures in enumerate(self.tangent.curvature):
            for curvature, move in zip(curvatures, moves, strict=True):
                slopes[axis] = slopes[axis].addcmul(torch.as_tensor(curvature).detach(), move)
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


def gradients(output: Tensor, inputs: list[Tensor], graph: bool = False) -> list[Tensor | None]:
    """Return the gradient of each row's output in that row's inputs. None stands for 0."""
    if not output.requires_grad:
        return [None] * len(inputs)
    ones = torch.ones((), dtype=output.dtype).expand(output.shape)
    try:
        return list(torch.autograd.grad(output, inputs, ones, True, graph, allow_unused=True))
    except RuntimeError as error:
        raise NotApplicable(_NO_DERIVATIVES) from error


def times(a: np.ndarray | None, b: np.ndarray | None) -> np.ndarray | None:
    """Return a product, in which None stands for 0."""
    return None if a is None or b is None else a * b


def total(terms: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """Return a sum, in which None stands for 0."""
    found = [x for x in terms if x is not None]
    return sum(found[1:], found[0]) if found else None


def _as_jet(x: Any) -> Jet:
    return x if isinstance(x, Jet) else Jet(plain(x), {}, {})


def _as_array(table: list[list[Tensor | None]], rows: int) -> np.ndarray:
    array = np.zeros((len(table), len(table[0]), rows))
    for i, line in enumerate(table):
        for j, entries in enumerate(line):
            if entries is not None:
                array[i, j] = entries.numpy(force=True)
    return array


@np.errstate(all="ignore")
def _quadratic(cube: np.ndarray, terms: np.ndarray, second: np.ndarray) -> Quadratic:
    """`second` has the derivatives of q's slopes in the choices. One that is not finite is 0."""
    if not math.isfinite(second.sum()):
        second = np.nan_to_num(second, False, 0, 0, 0)
    k = len(cube)
    return Quadratic(
        cube.copy(), terms[0], terms[1 : 1 + k], second[:k], terms[1 + k :], second[k:]
    )
