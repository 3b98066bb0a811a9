"""Kernels that store their entries: dense and sparse."""

from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.autograd_mode import outside_inference_mode
from faithful_sa.core.axes import Axis, aligned_square, columns_of, labelled, rows_of
from faithful_sa.core.inputs import Array, as_tensor, refuse_entries, unchecked_tensor
from faithful_sa.core.memory import require_memory
from faithful_sa.core.pairs import has_pairs
from faithful_sa.markov.kernel import Kernel, Stored, as_rows
from faithful_sa.markov.sampling import RowSampler, RowTables
from faithful_sa.markov.validation import Rows

# The numbers that are held at once for each entry: to build alias tables, and to take a gradient.
_SAMPLING_COPIES, _GRADIENT_COPIES = 10, 6
_PIECE = 2**20  # numbers in a temporary of `highest`, which would otherwise be the whole matrix
_TEST_FOR_ZEROS_ABOVE = 10**5  # entries. A smaller product costs little more than that test
_LARGEST_ENTRY = 1e300  # larger ones may be finite, and yet overflow when they are added


class StoredKernel(Kernel):
    stored: Stored

    def _unlabelled(self, matrix: Array) -> tuple[Array, Rows]:
        """Keep the labels of the constructor's argument. Return its numbers and rows' names."""
        numbers, axes = split_labels(matrix, "matrix")
        if axes is not None:
            self.axes = axes
        return numbers, Rows("matrix", axes=axes[:1] if axes else ())

    @cached_property
    def _tables(self) -> RowTables:
        P = self.stored.matrix
        if not isinstance(P, Tensor):
            return RowTables(P.indptr, P.data, P.indices)
        rows, states = self.shape
        require_memory(
            _SAMPLING_COPIES * rows * states, f"Sampling a dense kernel of shape {self.shape}"
        )
        return RowTables(np.arange(rows + 1) * states, P.cpu().numpy().reshape(-1), None)

    def sampler(self, rows: Tensor) -> RowSampler:
        return RowSampler(self._tables, rows)

    def quantile(self, rows: Array, u: Array) -> Tensor:
        """Return the inverse distribution function of each of `rows`, at the probabilities u."""
        u = as_tensor(u, "u").detach().cpu()
        refuse_entries((u < 0) | (u > 1), u, "u", "Uniforms lie between 0 and 1.")
        rows, u = torch.broadcast_tensors(as_rows(rows, self), u)
        return self._tables.quantile(rows.reshape(-1), u.reshape(-1)).view(u.shape).long()


class DenseKernel(StoredKernel):
    """A `Kernel` that stores all its entries.

    Args:
        matrix: a matrix whose rows sum to 1. Rows that differ from that by rounding are rescaled.

    >>> DenseKernel([[0.5, 0.5], [0.0, 1.0]]).expect([0.0, 2.0]).tolist()
    [1.0, 2.0]
    """

    @outside_inference_mode
    def __init__(self, matrix: Array) -> None:
        if not isinstance(matrix, Stored):
            matrix, rows = self._unlabelled(matrix)
            matrix = normalise(unchecked_tensor(matrix, "matrix", copy=False), rows)
        self.stored, self.shape = matrix, tuple(matrix.values.shape)
        self._P = self._cast = matrix.values

    def _like(self, f: Tensor) -> Tensor:
        """Return the matrix in f's precision and on its device. The last such copy is kept."""
        if self._P.requires_grad:
            return self._P.to(f)
        if (self._cast.dtype, self._cast.device) != (f.dtype, f.device):
            self._cast = self._P.to(f)
        return self._cast

    def _expect(self, f: Tensor) -> Tensor:
        return f @ self._like(f).T

    def highest(self, f: Tensor) -> Tensor:
        parts = self._P.split(max(_PIECE // f.numel(), 1))
        tops = [torch.where(P > 0, f[..., None, :], -torch.inf).amax(-1) for P in parts]
        return torch.cat(tops, -1)

    def to_dense(self) -> Tensor:
        """Return a copy of the matrix."""
        return self._P.clone()


class SparseKernel(StoredKernel):
    """A `Kernel` that is never made dense.

    Args:
        matrix: a SciPy or torch sparse matrix.
    """

    @outside_inference_mode
    def __init__(self, matrix: Array) -> None:
        if not isinstance(matrix, Stored):
            matrix, rows = self._unlabelled(matrix)
            matrix = normalise_sparse(as_sparse(matrix, "matrix"), rows)
        P, values = matrix
        index = np.int32 if max(*P.shape, P.nnz) <= np.iinfo(np.int32).max else np.int64
        self._values, self.shape = values, P.shape
        pattern = (P.indices.astype(index, copy=False), P.indptr.astype(index, copy=False))
        self._P = scipy.sparse.csr_array((values.detach().cpu().numpy(), *pattern), shape=P.shape)
        self.stored = Stored(self._P, values)

    def _expect(self, f: Tensor) -> Tensor:
        tracked = torch.is_grad_enabled() and (f.requires_grad or self._values.requires_grad)
        if tracked or not f.is_cpu:
            return self._expect_in_torch(f)
        if self._P.nnz > _TEST_FOR_ZEROS_ABOVE and not f.any():  # as at the usual start
            return f.new_zeros(*f.shape[:-1], self.shape[0])
        # SciPy's product is faster than torch's on the CPU, and shares the memory.
        if f.ndim == 1:
            return torch.from_numpy(self._P @ f.detach().numpy()).to(f.dtype)
        columns = f.detach().reshape(-1, self.shape[1]).numpy().T
        product = torch.from_numpy((self._P @ columns).T)
        return product.to(f.dtype).reshape(*f.shape[:-1], self.shape[0])

    def highest(self, f: Tensor) -> Tensor:
        P = self._P
        values = np.where(P.data > 0, f.cpu().numpy()[..., P.indices], -np.inf)
        return torch.from_numpy(np.maximum.reduceat(values, P.indptr[:-1], axis=-1)).to(f)

    def _expect_in_torch(self, f: Tensor) -> Tensor:
        """Return Pf by operations that autograd can follow, and that run on any device."""
        count = f[..., 0].numel() * self._P.nnz
        require_memory(
            _GRADIENT_COPIES * count,
            "The gradient through a sparse kernel",
            "Use fewer functions at once",
        )
        rows, columns = coordinates(self._P).to(f.device)
        terms = self._values.to(f) * f.index_select(-1, columns)
        return f.new_zeros(*f.shape[:-1], self.shape[0]).index_add(-1, rows, terms)


def split_labels(value: Array, name: str) -> tuple[Array, tuple[Axis, Axis] | None]:
    """Return a kernel's numbers and its axes. A square table's columns take its rows' order."""
    if isinstance(value, Kernel):
        return value, getattr(value, "axes", None)
    table = labelled(value, name, probabilities=True)
    if table is None:
        return value, None
    if table.values.ndim != 2:
        return table.values, None
    by_action = has_pairs(table) and not isinstance((table.columns or [None])[0], tuple)
    if table.values.shape[0] != table.values.shape[1] or by_action:
        return table.values, (rows_of(table, name), columns_of(table, name))
    states = Axis()
    return aligned_square(table, name, states), (states, states)


def kernel_of(stored: Stored) -> StoredKernel:
    return DenseKernel(stored) if isinstance(stored.matrix, Tensor) else SparseKernel(stored)


def dense(P: Tensor) -> Stored:
    return Stored(P.detach(), P)


def coordinates(P: scipy.sparse.csr_array) -> Tensor:
    """Return the row and the column of each stored entry, with shape (2, entries)."""
    return torch.from_numpy(np.stack([_row_of_entries(P), P.indices]))


def normalise(P: Tensor, rows: Rows) -> Stored:
    """Return P with its rows checked and scaled to sum to 1, in new memory."""
    if P.ndim != 2 or P.numel() == 0:
        raise ValueError(f"{rows.name} must be a matrix, not of shape {tuple(P.shape)}.")
    entries = P.detach().cpu().numpy()
    sums = P.sum(1, keepdim=True)
    if not (entries.min() >= 0 and sums.isfinite().all()):
        is_valid = (entries >= 0) & (entries < _LARGEST_ENTRY)
        row, column = np.argwhere(~is_valid)[0]
        rows.refuse_entry(row, column, entries[row, column])
    rows.check_sums(
        sums.detach().cpu().numpy()[:, 0], lambda: (entries > 0).sum(1), lambda: entries.sum(0)
    )
    return dense(P / sums)


def is_sparse(value: Array) -> bool:
    return scipy.sparse.issparse(value) or (
        isinstance(value, Tensor) and value.layout != torch.strided
    )


def as_sparse(value: Array, name: str) -> tuple[scipy.sparse.csr_array, Tensor]:
    """Return a copy in compressed rows with duplicates added up, and its values as a tensor."""
    if isinstance(value, SparseKernel):
        return value.stored
    if not is_sparse(value):
        value = unchecked_tensor(value, name)
    if value.ndim != 2 or 0 in value.shape:
        raise ValueError(f"{name} must be a matrix, not of shape {tuple(value.shape)}.")
    if isinstance(value, Tensor):
        entries = (value if value.is_sparse else value.to_sparse_coo()).coalesce()
        values = unchecked_tensor(entries.values(), name).cpu()
        coordinates = tuple(entries.indices().cpu().numpy())
        P = scipy.sparse.csr_array((values.detach().numpy(), coordinates), shape=tuple(value.shape))
        return P, values
    if value.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but it is complex.")
    require_memory(3 * value.nnz + value.shape[0], f"{name}, with {value.nnz:,} entries,")
    P = scipy.sparse.csr_array(value, dtype=np.float64, copy=True)
    P.sum_duplicates()
    P.eliminate_zeros()
    return P, torch.from_numpy(P.data)


def normalise_sparse(matrix: tuple[scipy.sparse.csr_array, Tensor], rows: Rows) -> Stored:
    """Return what `as_sparse` gave, with its rows checked and scaled to sum to 1."""
    P, values = matrix
    row = _row_of_entries(P)
    bad = ~(np.isfinite(P.data) & (P.data >= 0))
    if bad.any():
        first = bad.argmax()
        rows.refuse_entry(row[first], P.indices[first], P.data[first])
    index = torch.from_numpy(row)
    sums = values.new_zeros(P.shape[0]).index_add(0, index, values)
    rows.check_sums(sums.detach().numpy(), lambda: np.diff(P.indptr), lambda: P.sum(0))
    return Stored(P, values / sums.index_select(0, index))


def _row_of_entries(P: scipy.sparse.csr_array) -> np.ndarray:
    return np.arange(P.shape[0]).repeat(np.diff(P.indptr))
