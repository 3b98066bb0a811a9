"""Finds the block of numbers among titles, headers and row labels."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from faithful_sa.files.cells import Cell, Row, decimal_mark, is_number, is_word, number

_LABEL_HEADING = re.compile(r"(?i)|#|index|id|row|state|action|label|name|from\b.*|unnamed: 0")
_MISTYPED = re.compile(r"[-+−$€£]?[.,]?\d\S*")  # more likely a bad number than a name
_MONEY = re.compile(r"[-−]?[$€£¥] ?[-−]?[\d.,]+|[-−]?[\d.,]+ ?[$€£¥]")
_NAME_OR_VALUE = ("none", "true", "false")
_TOTAL = re.compile(r"(?i)(grand |row )?(total|sum)s?:?")


@dataclass(frozen=True)
class Table:
    values: Any  # a NumPy array, or a SciPy sparse one
    rows: list[str] | None = None
    columns: list[str] | None = None


@dataclass(frozen=True)
class Layout:
    """What the user said of the file. None means that it is to be found out."""

    name: str
    header: bool | None
    labels: bool | None
    decimal: str | None
    delimiter: str | None


def parse(rows: list[Row], layout: Layout) -> Table:
    rows = _without_notes(rows)
    first = next((i for i, row in enumerate(rows) if _holds_data(row)), None)
    if first is None:
        raise ValueError("it holds no numbers.")
    above, body = (rows[first - 1] if first else None), rows[first:]
    if layout.header is False and above is not None and len(_filled(above)) > 1:
        above, body = None, rows[first - 1 :]
    left = min(_filled(row)[0] for row in body)
    right = max(_filled(row)[-1] for row in body) + 1
    heading = _heading(above, body, left, right)
    if heading is not None and layout.header is None and first > 1 and right - left > 1:
        upper, lower = rows[first - 2 : first]
        if upper.number + 1 == lower.number and len(_filled(upper)) >= len(_filled(lower)):
            _doubt(
                layout, f"row {lower.number} has no numbers, and was read as the header", "header"
            )
    if heading is not None and len(heading) > right - left:
        right = left + len(heading)  # a named column without values is not to be dropped
    grid = [(row.cells + [""] * right)[left:right] for row in body]
    if heading is None and len(grid) > 1 and _filled(body[0])[-1] == right - 2 and grid[0][0] != "":
        shifted = ["", *grid[0][:-1]]  # R and pandas leave out the corner above the row labels
        if len(body[0].cells) < len(body[1].cells) and _corner_header([shifted, *grid[1:]], layout):
            grid[0] = shifted
    if heading is None and _numeric_header(grid, body[0].number, layout):
        heading, grid, body = grid[0], grid[1:], body[1:]
    count = _label_columns(grid, heading, left, layout)
    labels = [" ".join(map(str, cells[:count])) for cells in grid] if count else None
    names = None if heading is None else [*map(str, heading[count:])]
    if not grid or count == len(grid[0]):
        raise ValueError("it holds no numbers beside its header and labels.")
    for kind, words in (("row", labels), ("column", names)):
        if words and len(words) > 1 and _TOTAL.fullmatch(words[-1]):
            raise ValueError(f"its last {kind}, {words[-1]!r}, looks like a total. Remove it.")
    block = [Row(row.number, cells[count:]) for row, cells in zip(body, grid, strict=True)]
    return Table(_numbers(block, left + count + 1, layout, heading is not None), labels, names)


def _doubt(layout: Layout, what: str, option: str) -> None:
    warnings.warn(f"{layout.name}: {what}. Pass {option}=True or False to settle it.", stacklevel=7)


def _filled(row: Row) -> list[int]:
    return [i for i, cell in enumerate(row.cells) if cell != ""]


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop empty rows, and notes that an empty row sets off below the table."""
    kept, end = [row for row in rows if _filled(row)], len(rows)
    while end and (not _filled(rows[end - 1]) or _is_title(rows[end - 1])):
        end -= 1
    if end and end < len(rows) and not _filled(rows[end]):
        return [row for row in kept if row.number <= rows[end - 1].number]
    return kept


def _is_title(row: Row) -> bool:
    """Prose, even if the delimiter cut it up: it begins with a word, and has a word after that."""
    cells = [row.cells[i] for i in _filled(row)]
    if len(cells) == 1:
        return is_word(cells[0]) and not _MISTYPED.fullmatch(str(cells[0]))
    return is_word(cells[0]) and 2 * sum(map(is_word, cells[1:])) > len(cells) - 1


def _holds_data(row: Row) -> bool:
    cells = [row.cells[i] for i in _filled(row)]
    doubtful = [str(cell).lower() for cell in cells if str(cell).lower() in _NAME_OR_VALUE]
    if len(set(doubtful)) < len(doubtful) or len(doubtful) == len(cells) == 1:
        return True  # missing values, since names would differ
    return not (_is_title(row) or (len(cells) > 1 and all(map(is_word, cells))))


def _heading(above: Row | None, body: list[Row], left: int, right: int) -> list[Cell] | None:
    """The row above the numbers, if it names their columns and is no title."""
    if above is None:
        return None
    cells = above.cells[left : _filled(above)[-1] + 1]
    if len(cells) == right - left:
        return cells
    if len(_filled(above)) > 1 and len(cells) == right - left - 1 == len(above.cells) - left:
        side = [row.cells[left] for row in body]  # R leaves out the corner above its row labels
        return ["", *cells] if all(map(is_word, side)) or _counts(side) else None
    one_more = right - left > 1 and len(cells) == right - left + 1
    return cells if one_more and all(len(row.cells) > right for row in body) else None


def _counts(cells: Sequence[Cell], starts: Sequence[int] = (0, 1)) -> bool:
    """Whether the cells are written 0, 1, 2, … or 1, 2, 3, …"""
    return any(all(str(c) == str(start + i) for i, c in enumerate(cells)) for start in starts)


def _corner_header(grid: list[list[Cell]], layout: Layout) -> bool:
    """Whether numbers in the first row name the columns, as the cell in the corner suggests."""
    corner, top, side = grid[0][0], grid[0][1:], [cells[0] for cells in grid[1:]]
    if is_number(corner) or not top or len(top) + len(side) < 3:
        return False
    # "from" heads a column of labels, unless the labels too are "from low" and "from high".
    if corner != "" and _LABEL_HEADING.fullmatch(str(corner)):
        return not all(cell != "" and _LABEL_HEADING.fullmatch(str(cell)) for cell in side)
    if len(top) > 1 and [*map(str, top)] == [*map(str, side)]:
        return True
    if not all(map(is_word, side)):
        return _counts(top) and all(map(is_number, side)) and (_counts(side) or _counts(top, [0]))
    if corner == "":
        return _counts(top) or len(top) == len(side) > 1
    if len(top) > 1 and len(top) != len(grid) and layout.header is None:
        if _counts(top):
            raise ValueError(
                f"its first row, {corner!r}, may be a header or data. Pass header=True or False."
            )
        if (np.diff(_values(top)) > 0).all() and not _are_probabilities([top]):
            _doubt(layout, f"the row {corner!r} may be a header, and was read as data", "header")
    return False


def _values(cells: Sequence[Cell]) -> list[float]:
    return [number(cell) or number(cell, ",") or 0.0 for cell in cells]


def _numeric_header(grid: list[list[Cell]], place: int, layout: Layout) -> bool:
    if layout.header is not None:
        return layout.header
    if len(grid) < 2:
        return False
    if not is_number(grid[0][0]):
        return _corner_header(grid, layout)
    starts = (0, 1) if len(grid[0]) > 2 else (0,)
    return _counts(grid[0], starts) and _is_index(grid[1:], f"row {place}", "header", layout)


def _label_columns(
    grid: list[list[Cell]], heading: list[Cell] | None, left: int, layout: Layout
) -> int:
    if layout.labels is False or not grid:
        return 0
    count = 0
    while count < len(grid[0]) - 1:
        column = [cells[count] for cells in grid]
        named = heading is not None and _LABEL_HEADING.fullmatch(str(heading[count]))
        mistyped = heading is None and len(grid) == 1 and _MISTYPED.fullmatch(str(column[0]))
        money = not named and all(_MONEY.fullmatch(str(cell)) for cell in column)
        if mistyped or money or not (named or all(map(is_word, column))):
            break
        count += 1
    if count or layout.labels:
        return max(count, 1)
    column, rest = [cells[0] for cells in grid], [cells[1:] for cells in grid]
    if len(grid) < 2 or not rest[0]:
        return 0
    if heading is not None and [*map(str, heading[1:])] == [*map(str, column)]:
        return 1
    beside = [list(cells) for cells in zip(*rest, strict=True)]
    where = f"column {left + 1}"
    if _counts(column):
        return int(_is_index(beside, where, "labels", layout, heading is not None))
    steps = np.diff(_values(column))
    even = len(steps) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    if heading is not None and even and len(grid) != len(grid[0]):
        _doubt(layout, f"{where} rises evenly, like labels, and was read as data", "labels")
    return 0


def _is_index(
    rest: list[list[Cell]], where: str, option: str, layout: Layout, named: bool = False
) -> bool:
    """Whether a line that counts 0, 1, 2 numbers the `rest` of the lines, or is itself data."""
    length, cells = len(rest[0]), [str(cell) for line in rest for cell in line]
    fractional = [bool(re.search(r"[.,/%]", cell)) for cell in cells]
    # A program that writes 1.0 would not have written a bare 1 as data.
    if all(fractional) and any(re.fullmatch(r"-?\d+[.,]0+", cell) for cell in cells):
        return True
    if len(rest) == length > 1 and _are_probabilities(rest):
        return True
    square = len(rest) + 1 == length
    if square and length == 2 and (named or not all(fractional) or _could_be_rows(rest, option)):
        return False
    doubt = f"{where} counts in steps of 1, so it may be an index or data"
    if length > 1 and (all(fractional) or (any(fractional) and not square) or named):
        raise ValueError(f"{doubt}. Pass {option}=True or False.")
    if length > 1 or all(fractional) or not _counts(cells, [1]):
        _doubt(layout, f"{doubt}, and was read as data", option)
    return False


def _are_probabilities(lines: Sequence[Sequence[Cell]]) -> bool:
    values = np.array([_values(line) for line in lines])
    by_row_or_column = (np.abs(values.sum(axis) - 1).max() < 0.021 for axis in (0, 1))
    return bool(values.min() >= 0 and any(by_row_or_column))


def _could_be_rows(rest: list[list[Cell]], option: str) -> bool:
    """Whether a 2 × 2 table that begins with the row 0, 1 is a transition matrix."""
    return option == "header" and _are_probabilities(rest)


def _numbers(block: list[Row], first_column: int, layout: Layout, headed: bool) -> np.ndarray:
    mark = layout.decimal
    if mark is None:
        marked = (
            (cell, f"row {row.number}, column {first_column + j}")
            for row in block
            for j, cell in enumerate(row.cells)
            if isinstance(cell, str) and ("," in cell or "." in cell)
        )
        any_comma = any("," in str(cell) for row in block for cell in row.cells)
        doubt = any_comma or layout.delimiter == ";"
        mark = decimal_mark(marked, layout.delimiter) if doubt else "."
    values = np.empty((len(block), len(block[0].cells)))
    for i, row in enumerate(block):
        parsed = [number(cell, mark) for cell in row.cells]
        if None in parsed:
            j = parsed.index(None)
            cause = (
                "the cell is empty" if row.cells[j] == "" else f"{row.cells[j]!r} is not a number"
            )
            if row.cells[j] == "" and (i, j, first_column) == (0, 0, 1) and len(parsed) > 1:
                cause += ". If it is the corner of a header, pass header=True"
            elif i == 0 and len(block) > 1 and is_word(row.cells[j]) and not headed:
                cause += ". If this row is a header, pass header=True"
            raise ValueError(f"row {row.number}, column {first_column + j}: {cause}.")
        values[i] = parsed
    return values
