"""The config's `data` and `cluster`: from a file of records to the arguments of `approximate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.labels import Label, shown
from faithful_sa.core.outline import counted
from faithful_sa.files.cells import is_absent, is_number
from faithful_sa.files.columns import LARGEST_EXACT, Column, labels_of
from faithful_sa.files.records import Records, factorised, read_records

_FORMS = "data must be a path, or '{path:FILE,columns:[NAME,NAME]}'"


@dataclass(frozen=True)
class DataFile:
    """A file's records, as `approximate` takes them.

    Attributes:
        columns: by heading. A column of text stays text, so that `approximate` can say so if the
            oracle asks for it.
        cluster: a number for each row's cluster, or None.
        note: how the file was read, so that a user can see a wrong guess.
    """

    columns: dict[str, np.ndarray]
    cluster: np.ndarray | None
    note: str


def read_data(data: Any, cluster: str | None) -> DataFile:
    """Read the file that `data` names. A gap in a column of numbers is an error."""
    path, wanted = _path_and_columns(data)
    records = read_records(path, "data", labels=[] if cluster is None else [cluster])
    for note in records.notes:
        warn(note, InputWarning)
    if wanted is None:
        filled = records.frame.dropna(axis=1, how="all")
        wanted = [str(heading) for heading in filled.columns if heading != ""]

    columns = {name: _column(records, name) for name in wanted}
    numeric = [name for name, cells in columns.items() if cells.dtype.kind != "U"]
    for name in _written_as_whole(path, records, {name: columns[name] for name in numeric}):
        columns[name] = columns[name].astype(np.int64)
    rows = counted(len(records.frame), "row")
    note = f"Read {records.source}: {rows}, with numbers in {shown(numeric)}"
    if cluster is None:
        return DataFile(columns, None, f"{note}.")
    clusters = _clusters(records, cluster)
    groups = counted(int(clusters.max()) + 1, "cluster")
    return DataFile(columns, clusters, f"{note}, and {groups}.")


def _path_and_columns(data: Any) -> tuple[Path, list[str] | None]:
    options = data if isinstance(data, dict) else {"path": data}
    path, columns = options.get("path"), options.get("columns")
    if not isinstance(path, str) or options.keys() - {"path", "columns"}:
        raise ValueError(f"{_FORMS}, not {data!r}.")
    if columns is not None and not (isinstance(columns, list) and columns):
        raise ValueError(f"{_FORMS}. Its columns are a list in square brackets, not {columns!r}.")
    return Path(path).expanduser(), columns and [str(name) for name in columns]


def _column(records: Records, name: str) -> np.ndarray:
    """Return a column as booleans, numbers or text."""
    cells = records.column(name)
    if cells.dtype.kind not in "biuf" and cells.name not in records.stata_codes:
        codes, distinct = factorised(cells)
        if distinct and all(isinstance(cell, bool) for cell in distinct) and (codes >= 0).all():
            return cells.to_numpy(bool)
        if _is_text(distinct):
            return cells.to_numpy(str)
    numbers = records.numbers(name)
    try:
        records.refuse(name, cells.index[np.isnan(numbers)], "is missing")
    except ValueError as error:
        raise ValueError(
            f"{error} If the oracle does not use that column, list those that it does: "
            "'data={path:FILE,columns:[NAME,NAME]}'."
        ) from None
    return cells.to_numpy() if cells.dtype.kind in "biu" else numbers


def _is_text(distinct: Sequence[Label]) -> bool:
    """Return whether most of these cells are not numbers. A few words among numbers are slips."""
    filled = [cell for cell in distinct if not is_absent(cell)]
    numbers = sum(isinstance(cell, int | float) or is_number(str(cell).strip()) for cell in filled)
    return 2 * numbers < len(filled)


def _written_as_whole(path: Path, records: Records, columns: dict[str, np.ndarray]) -> list[str]:
    """Return the columns of floats that the file has as 2, and not as 2.0. They may be indices.

    The reader makes floats of them if the file has an empty row.
    """
    floats = {name: x for name, x in columns.items() if x.dtype.kind == "f"}
    whole = [name for name, x in floats.items() if _are_whole(x)]
    if not whole or records.delimiter is None:
        return whole if path.suffix.lower() == ".xlsx" else []  # Excel cannot tell them apart
    written = read_records(path, "data", labels=whole)
    return [name for name in whole if written.column(name).str.fullmatch(r"[-+]?\d+").all()]


def _are_whole(numbers: np.ndarray) -> bool:
    return bool((np.abs(numbers) < LARGEST_EXACT).all() and not (numbers % 1).any())


def _clusters(records: Records, heading: str) -> np.ndarray:
    """Return each row's cluster, numbered from 0. Two spellings of one label are one cluster."""
    column = Column(records, heading)
    codes, (labels,) = column.codes(), labels_of(column)
    for text in column.merging_warnings(labels, "cluster"):
        warn(text, InputWarning)
    numbers: dict[Label, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])[codes]
