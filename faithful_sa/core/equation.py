"""A fixed-point equation x = Fx as deterministic solvers see it, with its error bound.

If |Fx − Fy| ≤ L|x − y| for a positive matrix L, and h = ‖(I − L)⁻¹‖ is the *horizon*, then

    ‖Fx − x̄‖ ≤ (h − 1) ‖Fx − x‖.

A contraction of modulus β has h = 1/(1 − β). If F also preserves order and *shifts*,
F(x + c) = Fx + βc, then x̄ lies between Fx + (h − 1) min(Fx − x) and Fx + (h − 1) max(Fx − x).
Iterates are then kept at mean zero, and the answer is the middle of that range. This removes the
slowest mode, and keeps rounding errors at the size of the differences between states.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.chosen_rows import ChosenRows
from faithful_sa.core.errors import FaithfulWarning

Matrix: TypeAlias = Tensor | scipy.sparse.csr_array

# Allowance for rounding in one application of F, in units of the last place of its largest entry.
_ROUNDING = 3


class Scaled(NamedTuple):
    """factor · matrix[rows], kept apart: a pass over the matrix can cost more than a solve."""

    factor: float
    matrix: Matrix
    rows: Tensor | None = None

    def selected(self) -> Matrix:
        if self.rows is None:
            return self.matrix
        if isinstance(self.matrix, Tensor):
            return self.matrix.index_select(0, self.rows.to(self.matrix.device))
        return self.matrix[self.rows.numpy()]

    def transposed(self) -> "Scaled":
        matrix = self.selected().T
        return Scaled(self.factor, matrix if isinstance(matrix, Tensor) else matrix.tocsr())

    def dense(self) -> Tensor:
        matrix = self.selected()
        return self.factor * (
            matrix if isinstance(matrix, Tensor) else torch.tensor(matrix.toarray())
        )


class Unformed(Protocol):
    """A derivative that is known by its products alone."""

    def __call__(self, d: Tensor) -> Tensor: ...

    def transposed(self) -> "Unformed": ...


class Remarks(NamedTuple):
    """What a model adds to its solution."""

    notes: Sequence[str] = ()  # for the message
    warnings: Sequence[FaithfulWarning] = ()  # to be issued, and added to the message
    policy: Any = None  # for the result to keep. Its `values` stands in for the decoder
    claim: str | None = None  # what is known of the error, if the solver's own words would mislead


@dataclass(frozen=True)
class Point:
    """An iterate, and all that one application of F tells about it."""

    x: Tensor
    image: Tensor  # Fx, centred if F shifts
    w: Tensor  # the point of W that x stands for, up to `offset`
    offset: float
    residual: float
    noise: float  # how much of the residual may be rounding
    level: float = 0.0  # what centring took off the image

    @property
    def answer(self) -> Tensor:
        """The best estimate of w."""
        return self.w.detach() + self.offset

    @property
    def estimate(self) -> Tensor:
        """The best estimate of the fixed point, in the space of x."""
        return self.image + (self.level + self.offset)


@dataclass(frozen=True, kw_only=True)
class Equation:
    """x = Fx. `apply` gives Fx together with the point of W that x stands for."""

    apply: Callable[[Tensor], tuple[Tensor, Tensor]]
    horizon: float | None = None
    guessed: bool = False  # whether `horizon` is only a guess, so that it proves nothing
    shifts: bool = False
    convex: bool = False  # then Newton's method converges from anywhere
    gain: float = 1.0  # ‖v − v̄‖ ≤ gain · ‖Fx − x̄‖
    enter: Callable[[Tensor], Tensor] = torch.clone  # from W to the space of x
    export: Callable[[Tensor], Tensor] = lambda w: w  # if `apply` stands in another table for w
    jacobian: Callable[[Point], Scaled | Unformed] | None = None  # a matrix acts on x's last axis
    policy: Callable[[], ChosenRows] | None = None  # the same, where F is a max over sparse rows
    verify: Callable[[Tensor], None] | None = None  # tests a user's promises at the solution w
    eager: bool = False  # whether to decode at once, since a user's parameters may change later
    sift: Callable[[Tensor, Tensor], Tensor] | None = None  # puts x in Fx where it is close enough
    # From x and the error allowed to a better x, by any shortcut. No bound rests on it.
    search: Callable[[Tensor, float], Tensor] | None = None
    # With a `guessed` horizon: the model's own proof of a bound on the error of v, if it has one.
    enclose: Callable[[Point], float | None] | None = None
    remarks: Callable[[Tensor], Remarks] | None = None  # on the solution w
    # Is told the `Remarks.policy` of an earlier solution that serves as the start, before `enter`.
    start_near: Callable[[Any], None] | None = None

    @classmethod
    def of(cls, F: Callable[[Tensor], Tensor], horizon: float | None) -> "Equation":
        """The equation w = Fw."""
        return cls(apply=lambda w: (image := F(w), image), horizon=horizon)

    def centre(self, x: Tensor) -> Tensor:
        return x - x.mean() if self.shifts else x

    def evaluate(self, x: Tensor) -> Point:
        """Apply F once, and measure the residual and its rounding."""
        x = self.centre(x)
        image, w = self.apply(x)
        image = image.detach() if self.sift is None else self.sift(x, image.detach())
        low, high = (end.item() for end in (image - x).aminmax())
        size = max(abs(end.item()) for y in (x, image) for end in y.aminmax())
        noise = _ROUNDING * torch.finfo(x.dtype).eps * size if self.sift is None else 0.0
        if self.shifts and self.horizon is not None:
            residual, offset = (high - low) / 2, (self.horizon - 1) * (high + low) / 2
        else:
            residual, offset = max(abs(low), abs(high)), 0.0
        if not math.isfinite(low + high + offset):
            residual = math.inf
        level = image.mean().item() if self.shifts else 0.0
        return Point(x, image - level if level else image, w, offset, residual, noise, level)

    def bound(self, point: Point) -> float | None:
        """Return the bound on the error of v, or None if there is no horizon."""
        return None if self.horizon is None else sum(self.error(point))

    def error(self, point: Point) -> tuple[float, float]:
        """Return the error bound of v in two parts: what more steps can remove, and rounding.

        Without a horizon, they are the residual and its rounding.
        """
        if self.horizon is None:
            return point.residual, point.noise
        stored = _ROUNDING * torch.finfo(point.x.dtype).eps * abs(point.offset)
        rounding = self.horizon * point.noise + stored
        return self.gain * (self.horizon - 1) * point.residual, max(self.gain, 1) * rounding
