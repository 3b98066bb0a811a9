"""A user's data set as tensors with rows on the first axis, after checking it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

_CHECKED_AT_ONCE = 2**22  # numbers, so that the search for missing values needs little memory


class Columns(dict[Any, Any]):
    """A dict of columns, which explains why those that hold text are not in it."""

    left_out: tuple[Any, ...] = ()

    def __missing__(self, name: Any) -> NoReturn:
        if name in self.left_out:
            raise ValueError(
                f"The column {name!r} does not hold numbers, so apply cannot be given it. Turn it "
                "into numbers first, as pandas.get_dummies or pandas.factorize does."
            )
        raise KeyError(f"{name!r} is not in data, which has {list(self)}")


@dataclass(frozen=True, eq=False)
class DataSet:
    """The rows of a data set, and which of them belong together.

    Attributes:
        parts: a tensor, or tuples and dicts of tensors, nested as the user's data were.
        clusters: each row's cluster, numbered from 0; or None if the rows are independent.
    """

    parts: Any
    rows: int
    clusters: Tensor | None

    @classmethod
    def checked(cls, data: Any, cluster: Any = None) -> Self:
        """Return the user's `data` and `cluster` as a data set, or say what is wrong with them."""
        if isinstance(cluster, str) or (isinstance(cluster, int) and _is_table(data)):
            cluster = _column_called(cluster, data)
        _require_one_index([*_named_leaves(data, "data"), ("cluster", cluster)])
        parts = _as_tensors(data, "data")
        rows = _count_rows(parts)
        return cls(parts, rows, None if cluster is None else _numbered(cluster, rows))

    def take(self, rows: Tensor, dtype: torch.dtype) -> Any:
        """Return a copy of these rows, with real numbers in the precision `dtype`."""

        def taken(part: Any) -> Any:
            if isinstance(part, Tensor):
                part = part.index_select(0, rows)
                return part.to(dtype) if part.is_floating_point() else part
            if isinstance(part, tuple):
                return getattr(part, "_make", tuple)(map(taken, part))  # keeps a named tuple
            columns = Columns({name: taken(column) for name, column in part.items()})
            columns.left_out = part.left_out
            return columns

        return taken(self.parts)


def _count_rows(parts: Any) -> int:
    """Return the number of rows, which all parts must share."""
    lengths = {name: len(tensor) for name, tensor in _named_leaves(parts, "data")}
    if not lengths:
        raise ValueError("data has no columns of numbers.")
    (first, rows), *others = lengths.items()
    for name, length in others:
        if length != rows:
            raise ValueError(
                f"{first} has {rows:,} rows, but {name} has {length:,}. Every part of data "
                "needs the same rows, on its first axis."
            )
    if rows < 2:
        raise ValueError(f"data needs at least 2 rows, and has {rows}.")
    return rows


def _is_table(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "columns")


def _is_group_of_arrays(data: Any) -> bool:
    """Return whether it is a tuple, or a list of arrays. A list of numbers is one array."""
    if isinstance(data, list):
        return bool(data) and all(getattr(part, "shape", ()) for part in data)
    return isinstance(data, tuple)


def _named_leaves(data: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield each array in nested data, with the name by which a message would call it."""
    if isinstance(data, Mapping) or _is_group_of_arrays(data):
        for key, part in data.items() if isinstance(data, Mapping) else enumerate(data):
            yield from _named_leaves(part, f"{name}[{key!r}]")
    else:
        yield name, data


def _as_tensors(data: Any, name: str) -> Any:
    """Return the data nested as they are, with a tensor for each array and no columns of text."""
    if _is_table(data):
        names = list(data if isinstance(data, Mapping) else data.columns)
        if len(set(names)) < len(names):
            repeated = next(key for key in names if names.count(key) > 1)
            raise ValueError(f"{name} has two columns called {repeated!r}. Rename one of them.")
        numeric = [key for key in names if not _holds_text(data[key])]
        columns = Columns({key: _as_tensors(data[key], f"{name}[{key!r}]") for key in numeric})
        columns.left_out = tuple(key for key in names if key not in columns)
        return columns
    if _is_group_of_arrays(data):
        parts = [_as_tensors(part, f"{name}[{i}]") for i, part in enumerate(data)]
        return getattr(data, "_make", tuple)(parts)
    tensor = _as_tensor(data, name)
    if tensor.ndim == 0:
        raise ValueError(f"{name} is a single number, and needs a row for each observation.")
    _require_no_missing(tensor, name)
    return tensor


def _holds_text(column: Any) -> bool:
    """Return whether a column holds text or dates, such as labels that `apply` does not need."""
    if isinstance(column, Tensor) or _is_table(column) or _is_group_of_arrays(column):
        return False
    try:
        array = np.asarray(column)
    except ValueError:  # it is ragged, which `_as_tensor` reports
        return False
    if array.dtype.kind != "O":
        return array.dtype.kind in "USMm"
    return any(isinstance(cell, str) or hasattr(cell, "year") for cell in array.flat)


def _as_tensor(data: Any, name: str) -> Tensor:
    """Return the numbers, sharing their memory where possible. Whole numbers stay whole."""
    import pandas  # slow to import

    if isinstance(data, Tensor) and not data.is_complex():
        return data.detach().to_dense()
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise ValueError(f"{name} must hold the numbers themselves, not {data!r}. Read the file.")
    if scipy.sparse.issparse(data):
        raise ValueError(f"{name} is a sparse matrix. Pass a dense one, or each row's indices.")
    if np.ma.isMaskedArray(data) and np.ma.is_masked(data):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
        if array.dtype.kind == "O":  # such as pandas's columns that allow missing values
            array = np.where(pandas.isna(array), np.nan, array).astype(float)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"it holds {array.dtype.name}")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    # Narrow integers would overflow in products, and cannot serve as indices.
    dtype = np.int64 if array.dtype.kind in "iu" else array.dtype.newbyteorder("=")
    return torch.from_numpy(np.require(array, dtype, ["C", "W"]))


def _require_no_missing(tensor: Tensor, name: str) -> None:
    if not tensor.is_floating_point() or not tensor.numel():
        return
    pieces = tensor.split(max(_CHECKED_AT_ONCE // tensor[0].numel(), 1))
    missing = torch.cat([piece.isnan().reshape(len(piece), -1).any(1) for piece in pieces])
    if missing.any():
        raise ValueError(
            f"{name} has missing values in {int(missing.sum()):,} of its {len(tensor):,} rows, "
            f"first in row {int(missing.nonzero()[0])} (counting from 0). Drop those rows or fill "
            "them in. If apply does not use that column, leave it out."
        )


def _require_one_index(leaves: list[tuple[str, Any]]) -> None:
    """Refuse pandas objects whose rows differ, since rows are matched by position."""
    indexed = [(name, leaf.index) for name, leaf in leaves if hasattr(leaf, "iloc")]
    for name, index in indexed[1:]:
        first_name, first = indexed[0]
        if len(index) == len(first) and not index.equals(first):
            raise ValueError(
                f"{first_name} and {name} have different indexes, but rows are matched by "
                "position. Align them first, or pass arrays if the positions are right."
            )


def _column_called(name: Any, data: Any) -> Any:
    """Return the column of that name, from a table or from the tables in a tuple."""
    parts = data if _is_group_of_arrays(data) else [data]
    tables = [part for part in parts if _is_table(part)]
    names = [list(table if isinstance(table, Mapping) else table.columns) for table in tables]
    for table, columns in zip(tables, names, strict=True):
        if name in columns:
            return table[name]
    known = f"It has {[name for columns in names for name in columns]}." if tables else ""
    raise ValueError(
        f"cluster is {name!r}, but data has no such column. "
        f"{known or 'Pass a label for each row, or a DataFrame or dict as data.'}"
    )


def _numbered(cluster: Any, rows: int) -> Tensor:
    """Return each row's cluster as a number from 0, given a label for each row."""
    import pandas

    labels = cluster.cpu().numpy() if isinstance(cluster, Tensor) else cluster
    if np.ndim(labels) != 1 or len(labels) != rows:
        raise ValueError(
            f"cluster must be a column's name, or one label for each of the {rows:,} rows, but it "
            f"has shape {np.shape(labels)}. Clustering in two ways at once is not supported."
        )
    numbers, distinct = pandas.factorize(pandas.Series(labels))
    if (numbers < 0).any():
        raise ValueError(
            f"cluster has no label for row {int(np.argmin(numbers))} (counting from 0). Give each "
            "row a label, or drop those without one."
        )
    if len(distinct) < 2:
        raise ValueError(
            "cluster puts all rows in one cluster, so their noise cannot be measured. For one long "
            "series, label stretches of it that are long enough to be nearly independent."
        )
    return torch.from_numpy(numbers.astype(np.int64))
