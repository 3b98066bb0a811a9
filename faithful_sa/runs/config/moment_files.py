"""From the files of observed moments and of their covariance to labelled pandas objects."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import scipy.sparse

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.tables import Table
from faithful_sa.files.arrays import read_table
from faithful_sa.files.layout import Layout


def read_moments(path: str, key: str) -> Any:
    """Return one column or one row of numbers: a Series if they have labels, or else an array."""
    import pandas

    table = _read(path, key, lambda shape: len(shape) == 1 or 1 in shape)
    shape, values = table.values.shape, table.values.reshape(-1)
    if values.size not in shape:
        raise ValueError(
            f"{key}: {path} must have one column of numbers, beside any labels, but it has "
            f"{' × '.join(map(str, shape))} numbers."
        )
    if shape[0] < values.size:  # one row
        return values if table.columns is None else pandas.Series(values, table.columns)
    if table.rows is None:
        return values
    name = table.row_names[0] if len(table.row_names) == 1 else None
    return pandas.Series(values, pandas.Index(table.rows, name=name, tupleize_cols=False))


def read_matrix(path: str, key: str, size: int) -> Any:
    """Return a DataFrame if the file has labels, or else an array.

    Labels on one side of a square matrix serve for both.
    """
    import pandas

    table = _read(path, key, lambda shape: shape == (size, size))
    rows, columns = table.rows or table.columns, table.columns or table.rows
    if rows is None or table.values.shape != (len(rows), len(columns or ())):
        return table.values
    return pandas.DataFrame(table.values, rows, columns)


def _read(path: str, key: str, fits: Callable[[tuple[int, ...]], bool]) -> Table:
    """Read a table. Whole numbers such as ages are labels if only then its shape `fits`."""
    try:
        table = read_table(path)
        if scipy.sparse.issparse(table.values):
            table = replace(table, values=table.values.toarray())
        values = table.values
        if not fits(values.shape) and values.ndim == 2 and not (values[:, 0] % 1).any():
            labelled = read_table(path, Layout(header=True, labels=True))
            table = labelled if table.columns and fits(labelled.values.shape) else table
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
    for note in table.notes:
        warn(note, InputWarning)
    return table
