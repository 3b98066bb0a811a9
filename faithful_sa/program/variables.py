"""The kinds of state that a user names, and the lists of values that any variable may have."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis, aligned
from faithful_sa.core.inputs import Array, as_count, as_tensor
from faithful_sa.markov.convert import as_square_kernel


class Markov:
    """A state of a `Program` that moves by itself, as in `Markov(*tauchen(...))`.

    Args:
        values: the numbers that it can be.
        P: `P[i, j]` is the probability of a move from `values[i]` to `values[j]`.
    """

    def __init__(self, values: Array, P: Array) -> None:
        self.P = as_square_kernel(P, "P", states := Axis())
        self.values = as_values(aligned(values, "values", [states]), "values")
        self.shown = type_of(values)
        if self.P.shape[0] != len(self.values):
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

    def __repr__(self) -> str:
        return f"Continuous({self.size})"


def type_of(values: Array) -> torch.dtype:
    """bool, int64 or float64: what tables show these values as."""
    parts = values if isinstance(values, list | tuple) else [values]
    plain = [x.detach().cpu() if isinstance(x, Tensor) else x for x in parts]
    kinds = {"b": torch.bool, "i": torch.int64, "u": torch.int64}
    return kinds.get(np.asarray(plain).dtype.kind, torch.float64)


def as_values(value: Array, name: str) -> Tensor:
    if isinstance(value, list | tuple | np.ndarray) and _holds_text(value):
        raise ValueError(
            f"{name} must be numbers, since functions get them as tensors. Number the names, as in "
            "STAY, EXIT = 0, 1, and compare with those."
        )
    values = as_tensor(list(value) if isinstance(value, range) else value, name).cpu()
    if values.ndim != 1:
        raise ValueError(f"{name} must be a list of numbers, not of shape {tuple(values.shape)}.")
    return values


def _holds_text(values: Any) -> bool:
    return any(
        isinstance(x, str) for x in (values.flat if isinstance(values, np.ndarray) else values)
    )
