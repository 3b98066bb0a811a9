"""Kernels with a row for each state and action, and the parts of them that can be reached."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.inputs import Array, unchecked_tensor
from faithful_sa.markov.kernel import Kernel, Stored
from faithful_sa.markov.stored import (
    DenseKernel,
    SparseKernel,
    as_sparse,
    is_sparse,
    kernel_of,
    normalise,
    normalise_sparse,
)
from faithful_sa.markov.validation import Rows


def controlled_kernel(
    value: Array,
    name: str,
    feasible: Tensor,
    targets: int,
    ending: Tensor | None = None,
    axes: tuple[Axis, ...] = (),
) -> Kernel:
    """Return a kernel whose row s·A + a is action a in state s. `ending` is one more column.

    What stands in the rows of infeasible actions is ignored: each is replaced by a feasible row.
    `axes` are the states and the actions, whose labels name a row in a message.
    """
    states, actions = feasible.shape
    flat = (states * actions, targets)
    if not (isinstance(value, Kernel) or is_sparse(value)):
        value = unchecked_tensor(value, name, copy=False)
    _require_shape(tuple(value.shape), name, states, actions, targets)
    if isinstance(value, Kernel):
        if ending is not None:
            raise ValueError(
                f"With termination, give {name} as a matrix: its rows sum to less than 1."
            )
        return value
    origin = None if feasible.all() else _feasible_rows(feasible.cpu())
    rows = Rows(name if ending is None else f"{name} with termination", actions, origin, axes=axes)
    if is_sparse(value):
        matrix = as_sparse(_flattened_sparse(value, flat), name)
        if ending is not None or origin is not None:
            matrix = _rearrange(*matrix, ending, origin)
        return SparseKernel(normalise_sparse(matrix, rows))
    P = value.reshape(flat)
    if ending is not None:
        P = torch.cat([P, ending.reshape(-1, 1)], 1)
    return DenseKernel(normalise(P if origin is None else P[origin], rows))


def _require_shape(
    shape: tuple[int, ...], name: str, states: int, actions: int, targets: int
) -> None:
    flat = (states * actions, targets)
    if shape in (flat, (states, actions, targets)):
        return
    hints: dict[tuple[int, ...], str] = {
        (states, targets, actions): " Swap its last two axes.",
        (actions, states, targets): " Swap its first two axes, or give a dict by action.",
    }
    raise ValueError(
        f"{name} must have shape (states, actions, next states) = "
        f"{(states, actions, targets)}, or {flat} with row s·{actions} + a for action a in "
        f"state s, not {shape}.{hints.get(shape, '')}"
    )


def _feasible_rows(feasible: Tensor) -> np.ndarray:
    """Return each row's own number, or if it is infeasible, its state's first feasible row."""
    own = torch.arange(feasible.numel()).view(feasible.shape)
    first = own.gather(1, feasible.byte().argmax(1, keepdim=True))
    return torch.where(feasible, own, first).view(-1).numpy()


def _flattened_sparse(value: Array, flat: tuple[int, int]) -> Array:
    """Return a sparse array with its axes of states and actions as one."""
    if value.ndim == 2:
        return value
    if not isinstance(value, Tensor):
        return value.reshape(flat)
    entries = value.coalesce()  # torch cannot reshape a sparse tensor
    s, a, target = entries.indices()
    index = torch.stack([s * value.shape[1] + a, target])
    return torch.sparse_coo_tensor(index, entries.values(), flat, check_invariants=False)


def _rearrange(
    P: scipy.sparse.csr_array, values: Tensor, ending: Tensor | None, origin: np.ndarray | None
) -> tuple[scipy.sparse.csr_array, Tensor]:
    """Return the matrix and its values, with `ending` as a last column and the rows `origin`."""
    # SciPy moves the entries' numbers, and the values follow with their gradient.
    places = scipy.sparse.csr_array((np.arange(1, P.nnz + 1), P.indices, P.indptr), shape=P.shape)
    if ending is not None:
        column = scipy.sparse.csr_array(np.arange(1, P.shape[0] + 1)[:, None] + P.nnz)
        places = scipy.sparse.hstack([places, column], format="csr")
        values = torch.cat([values, ending.reshape(-1).cpu()])
    places = places if origin is None else places[origin]
    values = values[places.data - 1]
    entries = (values.detach().numpy(), places.indices, places.indptr)
    return scipy.sparse.csr_array(entries, shape=places.shape), values


def reachable_part(first: Kernel, second: Kernel) -> tuple[Tensor, Kernel, Kernel] | None:
    """Return the states that `first` reaches, its columns for them, and `second`'s rows for them.

    It is None if there is nothing to gain, or if leaving entries out would lose their gradient.
    """
    if first.stored is None or second.stored is None:
        return None
    if first.stored.values.requires_grad or second.stored.values.requires_grad:
        return None
    P, Q = first.stored.matrix, second.stored.matrix
    states = torch.as_tensor(P.sum(0)).nonzero()[:, 0].cpu()
    if len(states) == first.shape[1]:
        return None
    actions = second.shape[0] // first.shape[1]
    rows = (states[:, None] * actions + torch.arange(actions)).view(-1)
    parts = (P[:, states.numpy()], Q[rows.numpy()])
    on_states, from_states = (
        kernel_of(Stored(M, M if isinstance(M, Tensor) else torch.from_numpy(M.data)))
        for M in parts
    )
    return states, on_states, from_states
