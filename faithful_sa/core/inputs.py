"""Turn users' arguments into tensors and numbers, or say what is wrong with them."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis, in_order
from faithful_sa.core.memory import require_memory
from faithful_sa.core.results import Estimate, Solution

# A number, nested lists, a NumPy array, a SciPy sparse matrix, a tensor or (if it fits) a kernel.
Array: TypeAlias = Any

_MOST_STEPS = 10**12  # which take over eleven days, even at a microsecond each


def as_tensor(value: Array, name: str, *, allow: float | None = None) -> Tensor:
    """Return a finite float64 copy that keeps its gradient. `allow` is an infinity it may hold."""
    tensor = unchecked_tensor(value, name)
    require_finite(tensor, name, allow=allow)
    return tensor


def unchecked_tensor(value: Array, name: str, *, copy: bool = True) -> Tensor:
    """Return what `as_tensor` would, for callers that judge NaN and infinity themselves."""
    if hasattr(value, "shape"):
        require_memory(math.prod(value.shape), f"{name}, of shape {tuple(value.shape)},")
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Say what they are, with {name}.filled(...).")
    if scipy.sparse.issparse(value):
        value = value.toarray()
    elif hasattr(value, "to_dense") and not isinstance(value, Tensor):  # a kernel
        value = value.to_dense()
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ValueError(f"{name} must be real, but it is complex.")
        return value.to_dense().to(torch.float64, copy=copy)
    if _holds_tensor(value):
        parts = [unchecked_tensor(part, name) for part in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"{name} has rows of different lengths. Make them all the same.")
        return torch.stack(parts)
    return _from_numbers(value, name, copy)


def _from_numbers(value: Any, name: str, copy: bool) -> Tensor:
    """Return a number, an array or nested lists as a tensor. Without `copy` it may share memory."""
    if value is None or isinstance(value, str):
        raise ValueError(
            f"{name} must be numbers, not {value!r}. read_array reads them from a file."
        )
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {array.dtype.name}")
        if copy or not array.flags.writeable:  # torch cannot share memory that is read-only
            return torch.from_numpy(np.array(array, np.float64, order="C"))
        return torch.from_numpy(np.asarray(array, np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None


def _holds_tensor(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(
        not isinstance(part, float | int) and (isinstance(part, Tensor) or _holds_tensor(part))
        for part in value
    )


def require_finite(tensor: Tensor, name: str, *, allow: float | None = None) -> None:
    """Refuse an empty tensor, and one with NaN or any infinity other than `allow`."""
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty.")
    if tensor.detach().sum().isfinite():
        return
    bad = ~tensor.isfinite() if allow is None else ~tensor.isfinite() & (tensor != allow)
    remedy = "" if allow is None else f", or {allow} for an infeasible action"
    refuse_entries(bad, tensor, name, f"Entries must be finite{remedy}.")


def refuse_entries(bad: Tensor, tensor: Tensor, name: str, remedy: str) -> None:
    """Raise, naming the first entry of `tensor` where `bad` holds, if there is one."""
    if bad.any():
        index = np.unravel_index(int(bad.reshape(-1).byte().argmax()), bad.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise ValueError(f"{name}{place} is {tensor[index].item():g}. {remedy}")


def operand(value: Array, shape: Sequence[int], name: str, axes: Sequence[Axis] = ()) -> Tensor:
    """Return an operator's argument as a tensor with `shape`, after any batch dimensions.

    A floating-point tensor keeps its precision. A labelled table is put in the order of `axes`.
    """
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        value = unchecked_tensor(in_order(value, name, axes), name)
    if value.shape[max(value.ndim - len(shape), 0) :] != tuple(shape):
        raise ValueError(
            f"{name} must have shape {tuple(shape)}, after any batch dimensions, "
            f"not {tuple(value.shape)}."
        )
    return value


def with_start_axes(oracle: Any, axes: Sequence[Axis]) -> Any:
    """Return the oracle, which now knows the labels of its iterate, for `as_start`."""
    oracle.start_axes = axes
    return oracle


def as_start(value: Array, like: Tensor, owner: object = None, name: str = "start") -> Tensor:
    """Return a start shaped like `like`, from a number, a result or an array. It may be infinite.

    A labelled one is put in the order of `owner`, the model or the oracle that starts from it.
    """
    value = value.w if isinstance(value, Solution | Estimate) else value
    value = in_order(value, name, getattr(owner, "start_axes", ()))
    start = unchecked_tensor(value, name).detach().to(like.device)
    if start.ndim and start.shape != like.shape:
        raise ValueError(
            f"{name} must be a number or have shape {tuple(like.shape)}, not {tuple(start.shape)}."
        )
    return start.expand(like.shape).clone()


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return a whole number of at least `minimum`. A float such as 1e5 counts as one."""
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value % 1 == 0
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number, at least {minimum}, not {value!r}.")
    return int(value)


def as_steps(value: Any, name: str) -> int:
    """Return a number of steps, within the limit that the manual states."""
    steps = as_count(value, name)
    if steps > _MOST_STEPS:
        raise ValueError(
            f"{name} must be at most 1e12, not {value!r}: even at a microsecond a step, 1e12 "
            "steps take over eleven days. For more draws, raise replicas or the oracle's batch."
        )
    return steps


def as_real(
    value: Any, name: str, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> float:
    """Return a number between `low` and `high`. A square bracket in `ends` admits that end."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number: Any = value if is_number else math.nan
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(
            f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}."
        )
    return float(number)


def as_scalar(value: Any, name: str, low: float, high: float, ends: str = "()") -> Tensor:
    """Return what `as_real` would, as a tensor that keeps its gradient."""
    number = as_real(value, name, low, high, ends)
    if isinstance(value, float) and math.isfinite(value):  # the usual case, many times faster
        return torch.scalar_tensor(number, dtype=torch.float64)
    return as_tensor(value, name).reshape(())


def as_beta(value: Any) -> Tensor:
    return as_scalar(value, "beta", 0, 1, "[)")


def as_dtype(dtype: Any) -> torch.dtype:
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}.")
    return dtype


def require_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of one argument, not {callback!r}.")
