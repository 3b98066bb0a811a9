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


def from_rows(
    body: list[Row], heading: dict[int, Cell], top: int, layout: Layout
) -> tuple[Table, list[str]]:
    """The matrix, and the places of the dashes. `top` is the row of the header."""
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
    """A large and tidy long table, at pandas's speed. Anything else is left to `from_rows`."""
    if file.stat().st_size <= text.LARGE_BYTES:
        return None
    if layout.labels is not None or layout.cells is not None or layout.header is False:
        return None
    start = islice(decoding.lines(file, layout.encoding), 8)
    headings = (re.split(r"[\t;|,]", line.replace('"', "")) for line in start if len(line) < 200)
    if not any(long_columns(names) or long_columns(names[0].split()) for names in headings):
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
