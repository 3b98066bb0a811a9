"""From users' arrays to kernels and weights, with messages that name the argument."""

from torch import Tensor

from faithful_sa.core.inputs import Array, unchecked_tensor
from faithful_sa.markov.kernel import Kernel
from faithful_sa.markov.stored import (
    DenseKernel,
    SparseKernel,
    as_sparse,
    is_sparse,
    normalise,
    normalise_sparse,
)
from faithful_sa.markov.validation import Rows


def as_kernel(value: Array, name: str) -> Kernel:
    """A kernel that keeps the storage of `value`."""
    if isinstance(value, Kernel):
        return value
    rows = Rows(name)
    if is_sparse(value):
        return SparseKernel(normalise_sparse(as_sparse(value, name), rows))
    return DenseKernel(normalise(unchecked_tensor(value, name, copy=False), rows))


def as_square_kernel(value: Array, name: str) -> Kernel:
    if not (isinstance(value, Kernel) or is_sparse(value)):
        value = unchecked_tensor(value, name, copy=False)
    if len(value.shape) != 2 or value.shape[0] != value.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {tuple(value.shape)}.")
    return as_kernel(value, name)


def as_weights(value: Array, name: str) -> Tensor:
    """A vector of probabilities."""
    weights = unchecked_tensor(value, name)
    if weights.ndim > 1:
        raise ValueError(f"{name} must be a vector, not of shape {tuple(weights.shape)}.")
    return normalise(weights.reshape(1, -1), Rows(name, single=True)).values[0]
