"""From users' arrays to kernels and weights, with messages that name the argument."""

from torch import Tensor

from faithful_sa.core.axes import Axis, aligned, aligned_square
from faithful_sa.core.inputs import Array, unchecked_tensor
from faithful_sa.markov.kernel import Kernel, axes_of
from faithful_sa.markov.labelled import in_states_order, probability_table
from faithful_sa.markov.stored import (
    DenseKernel,
    SparseKernel,
    as_sparse,
    is_sparse,
    normalise,
    normalise_sparse,
    split_labels,
)
from faithful_sa.markov.validation import Rows


def as_kernel(value: Array, name: str) -> Kernel:
    """Return a kernel that keeps the storage and the labels of `value`."""
    if isinstance(value, Kernel):
        return value
    numbers, axes = split_labels(value, name)
    kernel = _stored(numbers, Rows(name, axes=axes[:1] if axes else ()))
    if axes is not None:
        kernel.axes = axes
    return kernel


def as_square_kernel(value: Array, name: str, states: Axis) -> Kernel:
    """Return a kernel in the order of `states`, which take its labels if they have none yet."""
    if (table := probability_table(value, name)) is not None:
        value = aligned_square(table, name, states)
    if not (isinstance(value, Kernel) or is_sparse(value)):
        value = unchecked_tensor(value, name, copy=False)
    if len(value.shape) != 2 or value.shape[0] != value.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {tuple(value.shape)}.")
    if isinstance(value, Kernel) and axes_of(value)[0].labels is not None:
        return in_states_order(value, name, states)
    if table is None:
        states.places(Axis(value.shape[0], source=name))
    if isinstance(value, Kernel):
        return value
    return _stored(value, Rows(name, axes=(states,) if states.size == value.shape[0] else ()))


def _stored(value: Array, rows: Rows) -> Kernel:
    if is_sparse(value):
        return SparseKernel(normalise_sparse(as_sparse(value, rows.name), rows))
    return DenseKernel(normalise(unchecked_tensor(value, rows.name, copy=False), rows))


def as_weights(value: Array, name: str, shocks: Axis) -> Tensor:
    """Return a vector of probabilities. The axis `shocks` takes its length and its labels."""
    weights = unchecked_tensor(aligned(value, name, [shocks], probabilities=True), name)
    shocks.size = weights.numel()
    if weights.ndim > 1:
        raise ValueError(f"{name} must be a vector, not of shape {tuple(weights.shape)}.")
    return normalise(weights.reshape(1, -1), Rows(name, single=True)).values[0]
