"""Long tables in files: a row for each move, with from, to, probability and perhaps an action."""

import re
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from faithful_sa.core.tables import Table, from_long, long_columns
from faithful_sa.files import decoding, text
from faithful_sa.files.cells import Cell
from faithful_sa.files.layout import Layout
from faithful_sa.files.records import read_records
from faithful_sa.files.rows import Row
from faithful_sa.files.values import numbers

# A long table's header is among a file's first lines, and is short.
_HEADER_LINES, _LONGEST_HEADER = 8, 200


def from_rows(
    body: list[Row], heading: dict[int, Cell], top: int, layout: Layout
) -> tuple[Table, list[str]]:
    """Return the matrix, and the places of the dashes. `top` is the row of the header."""
    import pandas  # slow to import, and not needed for other tables

    columns = list(heading)
    where = {role: columns[j] for role, j in (long_columns([*heading.values()]) or {}).items()}
    cells: dict[str, Any] = {role: [str(row.at(j)) for row in body] for role, j in where.items()}
    chances, dashes = numbers(body, [where["probability"]], layout, headed=True)
    cells["probability"] = chances[:, 0]
    for j, name in heading.items():
        if name and j not in where.values() and layout.cells is None:
            layout.leave_out(f"column {j + 1} ({name!r})", "a long table has no use for it")
    layout.found_table(range(top, body[-1].number + 1), range(columns[0], columns[-1] + 1))
    return from_long(pandas.DataFrame(cells, index=[row.number for row in body]), "it"), dashes


def read_if_large(file: Path, layout: Layout) -> Table | None:
    """Return a large and tidy long table, read at pandas's speed, or None for any other file."""
    if file.stat().st_size <= text.LARGE_BYTES:
        return None
    if layout.labels is not None or layout.cells is not None or layout.header is False:
        return None
    if not _has_long_header(file, layout):
        return None
    try:
        records = read_records(file, layout=replace(layout, notes=[]))
    except ValueError:
        return None
    frame = records.frame
    where = long_columns(list(frame.columns))
    if where is None or records.notes or frame.isna().any(axis=None):
        return None
    if frame.iloc[:, where["probability"]].dtype.kind not in "iuf":
        return None
    table = from_long(frame, "it")
    if any(text.COMMENT.match(str(state)) for state in table.columns or ()):
        return None
    return replace(
        table,
        rows=[(*map(str, r),) if isinstance(r, tuple) else str(r) for r in table.rows or ()],
        columns=[*map(str, table.columns or ())],
    )


def _has_long_header(file: Path, layout: Layout) -> bool:
    """Return whether one of the first lines has a long table's headings, under any delimiter."""
    for line in islice(decoding.lines(file, layout.encoding), _HEADER_LINES):
        if len(line) < _LONGEST_HEADER:
            names = re.split(r"[\t;|,]", line.replace('"', ""))
            if long_columns(names) or long_columns(names[0].split()):
                return True
    return False
