"""`read_array`: users' numbers, from the files that they really have."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.labels import key, positions, same, shown
from faithful_sa.core.tables import Table
from faithful_sa.files import binary, formats, long, text, values, workbook
from faithful_sa.files.layout import Layout
from faithful_sa.files.rows import Row
from faithful_sa.files.table import parse


def read_array(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    header: bool | None = None,
    labels: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    cells: str | None = None,
    percent: bool | None = None,
) -> Tensor | scipy.sparse.csr_array:
    """Read a text, .xlsx, .npy, .npz, .mat, .mtx, .dta or .parquet file as a float64 tensor.

    A sparse matrix stays sparse, and a single row or column becomes a vector. Titles, headers and
    row labels are left out. If the rows and the columns have the same labels, the columns are put
    in the order of the rows. A long table with the columns from, to and probability becomes a
    matrix.

    You get a warning if anything that might be data was left out, rescaled or guessed. The options
    resolve such ambiguities.

    Args:
        path: the file to read.
        name: the array, variable or sheet to read, if the file has several.
        header, labels: whether the first row, or the first column, holds names rather than data.
        decimal: the decimal mark, which is "." or ",".
        delimiter: the character between cells. A space means any white space.
        encoding: the encoding of a text file.
        cells: the range of the table, including its header and labels, such as "A3:D6". No row or
            column in this range is treated as a footnote or a total.
        percent: whether to divide by 100. With either True or False, a dash is read as 0.
    """
    layout = Layout(name, header, labels, decimal, delimiter, encoding, cells, percent)
    table = read_table(path, layout)
    for note in table.notes:
        warn(note, InputWarning)
    array = table.values
    if scipy.sparse.issparse(array):
        return array
    return torch.from_numpy(array.reshape(-1) if array.ndim == 2 and 1 in array.shape else array)


def read_table(
    path: str | os.PathLike[str], layout: Layout | None = None, *, probabilities: bool = False
) -> Table:
    """Return what `read_array` would, with its labels and all axes, and notes for warnings.

    `probabilities` is the caller's knowledge that rows should sum to 1, so that rows which sum to
    100 are percentages.
    """
    layout = layout or Layout()
    with formats.opened(path) as (file, kind):
        table, dashes = _read(file, kind, layout)
        table = values.scaled(table, dashes, probabilities, layout)
        if same(table.rows, table.columns):
            table = _in_rows_order(table)
        elif not probabilities:  # which the model would refuse
            _note_unmatched_order(table, layout)
    notes = [*layout.notes, *(note.removeprefix("it: ") for note in table.notes)]
    return replace(table, notes=tuple(f"{file}: {note}" for note in notes))


def _read(file: Path, kind: str, layout: Layout) -> tuple[Table, list[str]]:
    """Return the table in a file of this `kind`, and the places of any dashes in it."""
    if kind == "text":
        if table := long.read_if_large(file, layout):
            return table, []
        rows = text.read(file, layout)
    elif kind == "xlsx":
        rows = workbook.read(file, layout.name, layout.notes)
    elif layout.cells is not None:
        raise ValueError("cells= is for text files and workbooks.")
    elif kind in ("stata", "parquet"):
        rows, layout.header = binary.frame_rows(binary.read_frame(file, kind)), True
    elif kind == "npy":
        return _checked(binary.read_npy(file)), []
    elif kind == "npz":
        return _checked(binary.read_npz(file, layout.name)), []
    elif kind == "mat":
        return _checked(binary.read_mat(file, layout.name, layout.notes)), []
    else:
        return _checked(binary.read_matrix_market(file)), []
    if layout.percent and any(map(_has_percent_sign, rows[1:])):
        raise ValueError("its cells have % signs, which divide by 100 already. Drop percent=True.")
    return parse(rows, layout)


def _in_rows_order(table: Table) -> Table:
    """Return the table with its columns in its rows' order. They move in place, to save memory."""
    rows, columns = table.rows or [], table.columns or []
    order = np.array(positions(columns, rows, "its columns", "its rows"))
    if (np.diff(order) > 0).all():
        return table
    for line in table.values:
        line[:] = line[order]
    return replace(table, columns=[columns[j] for j in order])


def _note_unmatched_order(table: Table, layout: Layout) -> None:
    """Note a square table that would have been reordered, but for a label that is mistyped."""
    rows, columns = table.rows or [], table.columns or []
    place = {key(label): i for i, label in enumerate(rows)} if len(rows) == len(columns) else {}
    if any(place.get(key(label), j) != j for j, label in enumerate(columns)):
        layout.notes.append(
            f"its columns {shown(columns)} match its rows {shown(rows)} only in part, and were "
            "left in their order. Spell them alike to settle it."
        )


def _has_percent_sign(row: Row) -> bool:
    return any(str(row.at(j)).endswith("%") for j in row.numeric[1:])


def _checked(array: Any) -> Table:
    """Return a binary file's array as a table, after refusing anything but real numbers."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it holds {array.dtype.name}, not real numbers.")
    if 0 in array.shape:
        raise ValueError("it holds no numbers.")
    if scipy.sparse.issparse(array):
        entries = array.tocoo()
        missing = np.stack(entries.coords, 1)[np.isnan(entries.data)]
        numbers = scipy.sparse.csr_array(array, dtype=np.float64)
    else:
        numbers = np.asarray(array, np.float64, order="C")
        missing = np.argwhere(np.isnan(numbers))
    if len(missing):
        index = [int(i) + 1 for i in missing[0]]
        place = f"row {index[0]}, column {index[1]}" if len(index) == 2 else f"entry {index}"
        raise ValueError(f"{place}: NaN is not a number.")
    return Table(numbers)
