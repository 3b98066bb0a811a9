"""The sheets of an Excel workbook, as rows of cells."""

import datetime
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from faithful_sa.core.labels import shown
from faithful_sa.core.memory import require_memory
from faithful_sa.files.binary import choose
from faithful_sa.files.cells import Cell, Merged, is_number
from faithful_sa.files.layout import corners
from faithful_sa.files.rows import Row

# The filled cells of a sheet, by row from 1 and then by column from 0.
Cells = dict[int, dict[int, Cell]]


def read(path: Path, name: str | None, notes: list[str], remedy: str | None = None) -> list[Row]:
    """Return the rows of the sheet `name`, or of the only sheet that has numbers.

    `remedy` tells how to choose which sheet is meant, for a caller whose users cannot name one.
    """
    import openpyxl  # slow to import, and rarely needed

    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        require_memory(3 * sum(item.file_size for item in archive.infolist()), "its cells")
        # Read-only sheets give the cells that are stored, not all those up to the farthest.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        titles = [sheet.title for sheet in book.worksheets]
        source = {title: archive.read(part) for title, part in _parts(archive) if title in titles}
        wanted: list[str] = [title for title in titles if title == name] or titles
        sheets = {title: _cells(book[title]) for title in wanted}
        uncertain = _mark_formulas(sheets, source, archive, file)
    name = _choose_sheet(sheets, name, notes, remedy)
    if zeros := uncertain.get(name):
        notes.append(
            f"{zeros[0]} is a formula that gives 0, and may never have been calculated. "
            "Open and save the workbook to settle it."
        )
    cells = sheets[name]
    for merged in re.findall(rb'mergeCell ref="(\w+:\w+)"', source[name]):
        _mark_merged(cells, *corners(merged.decode()))
    return _as_rows(cells)


def _mark_formulas(
    sheets: dict[str, Cells], source: dict[str, bytes], archive: zipfile.ZipFile, file: Any
) -> dict[str, list[str]]:
    """Run `_mark_uncalculated` on each sheet whose XML `source` has formulas, by its title."""
    import openpyxl

    titles = [title for title in sheets if re.search(rb"<(\w+:)?f[ >]", source[title])]
    if not titles:
        return {}
    formulas = openpyxl.load_workbook(file, read_only=True)
    stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    return {title: _mark_uncalculated(sheets[title], formulas[title], stale) for title in titles}


def _as_rows(cells: Cells) -> list[Row]:
    rows: list[Row] = []
    for i, row in sorted(cells.items()):
        if rows:  # two empty rows are enough to tell a break from the spacing between all rows
            rows += [Row(empty, []) for empty in range(rows[-1].number + 1, i)[:2]]
        rows.append(Row(i, [row.get(j, "") for j in range(max(row) + 1)]))
    return rows


def _parts(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Yield each sheet's title, and its file in the archive."""
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {item.attrib["Id"]: item.attrib["Target"] for item in relations}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = targets[next(v for k, v in sheet.attrib.items() if k.endswith("}id"))]
        yield sheet.attrib["name"], target[1:] if target.startswith("/") else f"xl/{target}"


def _stored(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # the stated size counts cells that are formatted but empty
    return (cell for row in sheet.iter_rows() for cell in row if cell.value is not None)


def _cells(sheet: Any) -> Cells:
    cells: Cells = {}
    for cell in _stored(sheet):
        if (value := _value(cell)) != "":
            cells.setdefault(cell.row, {})[cell.column - 1] = value
    return cells


def _value(cell: Any) -> Cell:
    value = cell.value
    if isinstance(value, datetime.date) and "y" in cell.number_format.lower():
        return str(value).removesuffix(" 00:00:00")
    if hasattr(value, "isoformat"):  # a date without a year is what Excel makes of a typed 1/3
        return f"={value} (a date)"
    return value if type(value) in (int, float) else str(value).strip()


def _mark_uncalculated(cells: Cells, sheet: Any, stale: bool) -> list[str]:
    """Make errors of the formulas that have no result. Return the places of the uncertain ones.

    XlsxWriter stores 0 for a formula unless it is told the result, and asks Excel to calculate all.
    """
    formulas = [cell for cell in _stored(sheet) if cell.data_type == "f"]
    results = [cells.get(cell.row, {}).get(cell.column - 1) for cell in formulas]
    placeholders = stale and not any(results)
    zeros = []
    for cell, result in zip(formulas, results, strict=True):
        if result is None or placeholders:
            text = getattr(cell.value, "text", cell.value)
            marked = f"{text} (a formula that was never calculated: open and save the workbook)"
            cells.setdefault(cell.row, {})[cell.column - 1] = marked
        elif stale and result == 0:
            zeros.append(f"row {cell.row}, column {cell.column}")
    return zeros


def _choose_sheet(
    sheets: dict[str, Cells], name: str | None, notes: list[str], remedy: str | None
) -> str:
    used = [title for title, cells in sheets.items() if cells]
    if name is None and len(used) > 1:
        numeric = [title for title in used if _has_values(sheets[title])]
        if len(numeric) == 1:
            notes.append(
                f"only the sheet {numeric[0]!r} has numbers, and the others were left out. "
                + (remedy or f"Pass name={numeric[0]!r} to settle it.")
            )
            return numeric[0]
        if remedy:
            raise ValueError(f"it has {len(used)} sheets, {shown(used)}. {remedy}")
    return choose(used, name, "sheet")


def _has_values(cells: Cells) -> bool:
    values = (cell for row in cells.values() for cell in row.values())
    return any(is_number(cell) or str(cell).startswith("=") for cell in values)


def _mark_merged(cells: Cells, rows: range, columns: range) -> None:
    """Repeat a merged label down its rows, and mark the cells that a merged number covers."""
    value = cells.get(rows[0], {}).get(columns[0])
    if value is None:
        return
    if is_number(value):  # one row beyond the last is enough to show that an entry is missing
        covered = [(i, j) for i in rows[: max(cells) - rows[0] + 2] for j in columns]
    else:
        covered = [(i, columns[0]) for i in cells if i in rows]
    for i, j in covered:
        if (i, j) != (rows[0], columns[0]):
            cells.setdefault(i, {})[j] = Merged(value)
