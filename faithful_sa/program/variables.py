"""The kinds of state and choice that a user names, and the lists of values of any variable."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.autograd_mode import outside_inference_mode
from faithful_sa.core.axes import Axis, aligned
from faithful_sa.core.inputs import Array, as_count, as_real, as_scalar, as_tensor
from faithful_sa.core.memory import require_memory
from faithful_sa.markov.convert import as_square_kernel
from faithful_sa.markov.kernel import Kernel

NUMBERS_A_POINT = 16  # that solving takes at least, for each point of a grid
_SPREAD = 800  # that of the usual grid for assets, from 0 to 200 by log(a + 0.25)
_FEWEST_ROWS = 4096  # at which a fit holds a continuous state


class Markov:
    """A state of a `Program` that follows a Markov chain, as in `Markov(*tauchen(...))`.

    Args:
        values: the values of the state, which are numbers or text.
        P: the transition matrix, where `P[i, j]` is the probability of moving from `values[i]` to
            `values[j]`. It may instead be a function of any variables, which returns the
            probabilities of the next values on its last axis.
    """

    @outside_inference_mode
    def __init__(self, values: Array, P: Array | Callable[..., Array]) -> None:
        self.axis = axis_of(values, "values")
        self.P = P if callable(P) else as_square_kernel(P, "P", self.axis)
        self.listed = as_listed(values, "values", self.axis)
        self.values = self.listed.values
        if isinstance(self.P, Kernel) and self.P.shape[0] != len(self.values):
            raise ValueError(f"Markov has {len(self.values)} values, but P is {self.P.shape}.")

    def __repr__(self) -> str:
        return f"Markov({len(self.values)} values)"


class Continuous:
    """A state of a `Program` that has no grid, for use with `fit`.

    Args:
        size: the number of real entries in the state. They lie on the last axis of its tensors,
            even if there is only one.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = as_count(size, "size")
        require_memory(_FEWEST_ROWS * self.size, f"A Continuous state of size {self.size:,}")

    def __repr__(self) -> str:
        return f"Continuous({self.size})"


class Interval:
    """A continuous choice of a `Program`.

    Args:
        low, high: the bounds, which the choice may reach. Each is a number, or a function of the
            variables that are known by then. These include the discrete choices, and any continuous
            choices that are listed earlier. The reward may be −∞ or NaN at a bound.
        size: the number of entries, if the choice is a vector, which only `fit` supports. The
            entries lie on the last axis of its tensors, as with `Continuous`. Each bound is then
            either common to all entries, or given for each.
    """

    @outside_inference_mode
    def __init__(
        self,
        low: Array | Callable[..., Array],
        high: Array | Callable[..., Array],
        size: int | None = None,
    ) -> None:
        self.size = None if size is None else as_count(size, "size")
        if self.size is not None:
            require_memory(_FEWEST_ROWS * self.size, f"An Interval of size {self.size:,}")
        self.low, self.high = self._as_end(low, "low"), self._as_end(high, "high")
        are_numbers = isinstance(self.low, Tensor) and isinstance(self.high, Tensor)
        if are_numbers and torch.any(self.low > self.high):
            raise ValueError(f"An Interval's low, {low}, must not be above its high, {high}.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one value of the choice."""
        return () if self.size is None else (self.size,)

    def __repr__(self) -> str:
        parts = [_described_end(self.low), _described_end(self.high)]
        if self.size is not None:
            parts.append(f"size={self.size}")
        return f"Interval({', '.join(parts)})"

    def _as_end(self, end: Any, name: str) -> Any:
        if callable(end):
            return end
        if self.size is None or (entries := as_tensor(end, name)).numel() == 1:
            return as_scalar(end, name, -math.inf, math.inf)
        if entries.shape != self.shape:
            raise ValueError(
                f"{name} must be one number or {self.size}, not of shape {tuple(entries.shape)}."
            )
        return entries


def _described_end(end: Any) -> str:
    if callable(end):
        return "a function"
    return f"{len(end)} numbers" if end.ndim else f"{end:g}"


def log_grid(low: float, high: float, points: int) -> Tensor:
    """Return a grid that is dense near its low end, where a value function is most curved.

    The steps grow by a constant factor, and the last is about 800 times the first.

    Args:
        low, high: the first and the last point. Either may be zero or negative.
        points: the number of points.

    >>> log_grid(0, 200, 3).round(decimals=3).tolist()
    [0.0, 6.825, 200.0]
    """
    low, count = as_real(low, "low"), as_count(points, "points", 2)
    high = as_real(high, "high", low)
    require_memory(NUMBERS_A_POINT * count, f"A grid of {count:,} points")
    shares = (torch.linspace(0, 1, count, dtype=torch.float64) * math.log1p(_SPREAD)).expm1()
    ends = torch.tensor([low, high], dtype=torch.float64)
    return torch.lerp(ends[0], ends[1], shares / shares[-1])


class Listed(NamedTuple):
    """A variable's values. Text is held as positions among its `labels`."""

    values: Tensor
    shown: torch.dtype  # bool, int64 or float64: what tables show them as
    labels: tuple[str, ...] | None = None


def as_listed(given: Array, name: str, axis: Axis | None = None, vectors: bool = False) -> Listed:
    """Return a variable's checked values. Labelled numbers are put in the order of `axis`."""
    if isinstance(given, range):
        count = max(-((given.start - given.stop) // given.step), 0)  # len fails beyond 2⁶³
        require_memory(NUMBERS_A_POINT * count, f"{name}, with {count:,} values,")
        given = np.arange(given.start, given.stop, given.step)
    if (labels := _text(given, name)) is not None:
        return Listed(torch.arange(len(labels), dtype=torch.float64), torch.int64, labels)
    is_a_list = getattr(given, "ndim", 1) == 1 or 1 in getattr(given, "shape", ())
    values = as_tensor(aligned(given, name, [axis]) if axis and is_a_list else given, name)
    if values.ndim != 1 and not (vectors and values.ndim == 2):
        raise ValueError(f"{name} must be a list of numbers, not of shape {tuple(values.shape)}.")
    return Listed(values.cpu(), _type_of(given))


def axis_of(values: Array, name: str) -> Axis:
    """Return the axis of a list. Text gives labels, to which labelled chances are matched."""
    labels = None if hasattr(values, "loc") else _text(values, name)
    return Axis() if labels is None else Axis(len(labels), list(labels), name)


def _text(values: Any, name: str) -> tuple[str, ...] | None:
    """Return a list of text as its labels, or None if the values are not text."""
    numeric = getattr(getattr(values, "dtype", None), "kind", "") in tuple("biuf")
    if numeric or isinstance(values, Tensor | str | range) or getattr(values, "ndim", 1) != 1:
        return None
    if not np.iterable(values) or not any(isinstance(x, str) for x in values):
        return None
    if isinstance(values, set | frozenset | dict) or not all(isinstance(x, str) for x in values):
        raise ValueError(f"{name} must be a list, of numbers alone or of text alone.")
    label, count = Counter(values).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{name} lists {label!r} more than once.")
    return tuple(map(str, values))


def _type_of(values: Array) -> torch.dtype:
    """Return the type that tables show these values in."""
    parts = values if isinstance(values, list | tuple) else [values]
    plain = [x.detach().cpu() if isinstance(x, Tensor) else x for x in parts]
    kinds = {"b": torch.bool, "i": torch.int64, "u": torch.int64}
    try:
        return kinds.get(np.asarray(plain).dtype.kind, torch.float64)
    except RuntimeError:  # nested tensors that have gradients
        return torch.float64
