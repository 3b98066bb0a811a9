"""Kernels that store their entries: dense and sparse."""

from abc import abstractmethod
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.inputs import Array, as_tensor, refuse_entries, unchecked_tensor
from faithful_sa.core.memory import require_memory
from faithful_sa.markov.kernel import Kernel
from faithful_sa.markov.sampling import RowSampler, Sampler
from faithful_sa.markov.validation import Rows


class StoredKernel(Kernel):
    @abstractmethod
    def _make_tables(self) -> RowSampler: ...

    @cached_property
    def _tables(self) -> RowSampler:
        return self._make_tables()

    def _sampler(self, rows: Tensor) -> Sampler:
        return self._tables.sampler(rows)

    def quantile(self, rows: Array, u: Array) -> Tensor:
        """The inverse distribution function of each of `rows`, at uniforms u."""
        u = as_tensor(u, "u").detach().cpu()
        refuse_entries((u < 0) | (u > 1), u, "u", "Uniforms lie between 0 and 1.")
        rows, u = torch.broadcast_tensors(self._as_rows(rows), u)
        return self._tables.quantile(rows.reshape(-1), u.reshape(-1)).view(u.shape).long()


class DenseKernel(StoredKernel):
    """A kernel from a matrix whose rows sum to 1. Rows that are off by rounding are rescaled.

    >>> DenseKernel([[0.5, 0.5], [0.0, 1.0]]).expect([0.0, 2.0]).tolist()
    [1.0, 2.0]
    """

    def __init__(self, matrix: Array) -> None:
        self._set(normalise(unchecked_tensor(matrix, "matrix", copy=False), Rows("matrix")))

    @classmethod
    def _of(cls, P: Tensor) -> Self:
        """From rows that are already valid."""
        kernel = cls.__new__(cls)
        kernel._set(P)
        return kernel

    def _set(self, P: Tensor) -> None:
        self._P, self._cast = P, P
        self.shape = (P.shape[0], P.shape[1])

    def _like(self, f: Tensor) -> Tensor:
        if self._P.requires_grad:
            return self._P.to(f)
        if (self._cast.dtype, self._cast.device) != (f.dtype, f.device):
            self._cast = self._P.to(f)
        return self._cast

    def _expect(self, f: Tensor) -> Tensor:
        return f @ self._like(f).T

    def _tracked(self) -> bool:
        return self._P.requires_grad

    def _matrix(self) -> Tensor:
        return self._P.detach()

    def to_dense(self) -> Tensor:
        return self._P.clone()

    def _make_tables(self) -> RowSampler:
        rows, states = self.shape
        require_memory(10 * rows * states, f"Sampling a dense kernel of shape {self.shape}")
        values = self._matrix().cpu().numpy().reshape(-1)
        return RowSampler(np.arange(rows + 1) * states, values, None)


class SparseKernel(StoredKernel):
    """A kernel from a SciPy or torch sparse matrix. It is never made dense."""

    def __init__(self, matrix: Array) -> None:
        self._set(*normalise_sparse(as_sparse(matrix, "matrix"), Rows("matrix")))

    @classmethod
    def _of(cls, P: scipy.sparse.csr_array, values: Tensor) -> Self:
        """From valid rows: the pattern of P, and `values`, which may carry a gradient."""
        kernel = cls.__new__(cls)
        kernel._set(P, values)
        return kernel

    def _set(self, P: scipy.sparse.csr_array, values: Tensor) -> None:
        index = np.int32 if max(*P.shape, P.nnz) < 2**31 else np.int64
        self._values, self.shape = values, P.shape
        pattern = (P.indices.astype(index, copy=False), P.indptr.astype(index, copy=False))
        self._P = scipy.sparse.csr_array((values.detach().cpu().numpy(), *pattern), shape=P.shape)

    def _expect(self, f: Tensor) -> Tensor:
        tracked = torch.is_grad_enabled() and (f.requires_grad or self._values.requires_grad)
        if tracked or not f.is_cpu:
            return self._expect_plainly(f)
        if not f.any():  # as in the first step from the usual start
            return f.new_zeros(*f.shape[:-1], self.shape[0])
        # SciPy's product is faster than torch's on the CPU, and shares the memory.
        columns = f.detach().reshape(-1, self.shape[1]).numpy().T
        product = torch.from_numpy((self._P @ columns).T)
        return product.to(f.dtype).reshape(*f.shape[:-1], self.shape[0])

    def _expect_plainly(self, f: Tensor) -> Tensor:
        count = f[..., 0].numel() * self._P.nnz
        require_memory(
            6 * count, "The gradient through a sparse kernel", "Use fewer functions at once"
        )
        rows, columns = self._coordinates().to(f.device)
        terms = self._values.to(f) * f.index_select(-1, columns)
        return f.new_zeros(*f.shape[:-1], self.shape[0]).index_add(-1, rows, terms)

    def _coordinates(self) -> Tensor:
        return torch.from_numpy(np.stack([_row_of_entries(self._P), self._P.indices]))

    def _tracked(self) -> bool:
        return self._values.requires_grad

    def _matrix(self) -> scipy.sparse.csr_array:
        return self._P

    def _make_tables(self) -> RowSampler:
        return RowSampler(self._P.indptr, self._P.data, self._P.indices)


def normalise(P: Tensor, rows: Rows) -> Tensor:
    """P with its rows checked and scaled to sum to 1, in new memory."""
    if P.ndim != 2 or P.numel() == 0:
        raise ValueError(f"{rows.name} must be a matrix, not of shape {tuple(P.shape)}.")
    entries = P.detach().cpu().numpy()
    sums = P.sum(1, keepdim=True)
    if not (entries.min() >= 0 and sums.isfinite().all()):
        row, column = np.argwhere(~(np.isfinite(entries) & (entries >= 0) & (entries < 1e300)))[0]
        rows.refuse_entry(row, column, entries[row, column])
    rows.check_sums(
        sums.detach().cpu().numpy()[:, 0], lambda: (entries > 0).sum(1), lambda: entries.sum(0)
    )
    return P / sums


def is_sparse(value: Array) -> bool:
    return scipy.sparse.issparse(value) or (
        isinstance(value, Tensor) and value.layout != torch.strided
    )


def as_sparse(value: Array, name: str) -> tuple[scipy.sparse.csr_array, Tensor]:
    """A copy in compressed rows with duplicates added up, and its values as a tensor."""
    if isinstance(value, SparseKernel):
        return value._P, value._values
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


def normalise_sparse(
    matrix: tuple[scipy.sparse.csr_array, Tensor], rows: Rows
) -> tuple[scipy.sparse.csr_array, Tensor]:
    P, values = matrix
    row = _row_of_entries(P)
    bad = ~(np.isfinite(P.data) & (P.data >= 0))
    if bad.any():
        first = bad.argmax()
        rows.refuse_entry(row[first], P.indices[first], P.data[first])
    index = torch.from_numpy(row)
    sums = values.new_zeros(P.shape[0]).index_add(0, index, values)
    rows.check_sums(sums.detach().numpy(), lambda: np.diff(P.indptr), lambda: P.sum(0))
    return P, values / sums.index_select(0, index)


def _row_of_entries(P: scipy.sparse.csr_array) -> np.ndarray:
    return np.arange(P.shape[0]).repeat(np.diff(P.indptr))
