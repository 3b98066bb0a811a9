"""The kinds of state that a user names, and the lists of values that any variable may have."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis, aligned
from faithful_sa.core.inputs import Array, as_count, as_tensor
from faithful_sa.core.memory import require_memory
from faithful_sa.markov.convert import as_square_kernel
from faithful_sa.markov.kernel import Kernel

NUMBERS_A_POINT = 16  # that solving takes at least, for each point of a grid
_FEWEST_ROWS = 4096  # at which a fit holds a continuous state


class Markov:
    """A state of a `Program` that moves by chance, as in `Markov(*tauchen(...))`.

    Args:
        values: the numbers that it can be, or their names.
        P: `P[i, j]` is the probability of a move from `values[i]` to `values[j]`. Or a function of
            any variables, which gives the chances of the next values on its last axis.
    """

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
    """A state of a `Program` that has no grid, for `fit`.

    Args:
        size: how many real numbers it holds. They lie on the last axis of its tensors, even if
            there is one.
    """

    def __init__(self, size: int = 1) -> None:
        self.size = as_count(size, "size")
        require_memory(_FEWEST_ROWS * self.size, f"A Continuous state of size {self.size:,}")

    def __repr__(self) -> str:
        return f"Continuous({self.size})"


class Listed(NamedTuple):
    """A variable's values. Text is held as positions among its `labels`."""

    values: Tensor
    shown: torch.dtype  # bool, int64 or float64: what tables show them as
    labels: tuple[str, ...] | None = None


def as_listed(given: Array, name: str, axis: Axis | None = None, vectors: bool = False) -> Listed:
    """Labelled numbers are put in the order of `axis`."""
    if isinstance(given, range):
        count = max(-((given.start - given.stop) // given.step), 0)  # len fails beyond 2⁶³
        require_memory(NUMBERS_A_POINT * count, f"{name}, with {count:,} values,")
        given = np.arange(given.start, given.stop, given.step)
    if (labels := _text(given, name)) is not None:
        return Listed(torch.arange(len(labels), dtype=torch.float64), torch.int64, labels)
    matched = axis is not None and getattr(given, "ndim", 1) == 1
    single = axis is not None and 1 in getattr(given, "shape", ())
    values = as_tensor(
        aligned(given, name, [axis]) if axis and (matched or single) else given, name
    )
    if values.ndim != 1 and not (vectors and values.ndim == 2):
        raise ValueError(f"{name} must be a list of numbers, not of shape {tuple(values.shape)}.")
    return Listed(values.cpu(), _type_of(given))


def axis_of(values: Array, name: str) -> Axis:
    """Text values are labels, to which labelled probabilities are matched."""
    labels = None if hasattr(values, "loc") else _text(values, name)
    return Axis() if labels is None else Axis(len(labels), list(labels), name)


def _text(values: Any, name: str) -> tuple[str, ...] | None:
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
    parts = values if isinstance(values, list | tuple) else [values]
    plain = [x.detach().cpu() if isinstance(x, Tensor) else x for x in parts]
    kinds = {"b": torch.bool, "i": torch.int64, "u": torch.int64}
    try:
        return kinds.get(np.asarray(plain).dtype.kind, torch.float64)
    except RuntimeError:  # nested tensors that have gradients
        return torch.float64
