"""Which row names the columns, and which columns name the rows."""

import re
from collections.abc import Sequence

import numpy as np

from faithful_sa.core.labels import same
from faithful_sa.core.tables import GRID_HEADING, ROUNDING
from faithful_sa.files.cells import (
    Cell,
    currency,
    is_amount,
    is_dash,
    is_number,
    is_word,
    rough_values,
)
from faithful_sa.files.layout import Layout
from faithful_sa.files.rows import Row, rough_block

MISTYPED = re.compile(r"[-+−$€£]?[.,]?\d\S*")  # more likely a bad number than a name
_LABEL_HEADING = re.compile(
    r"(?i)|#|index|id|row|(next[ _]?)?state|action|label|name|from\b.*|unnamed: 0"
)
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|%|units?:?|per ?cent|(in|per) .*|.*/.*|kg|km|t|years|days|dollars|euros"
)
_DECIMAL = re.compile(r"\D*\d+[.,]\d+\D*")
_STANDS_FOR_NUMBER = re.compile(r"(?i)n\.[ad]\.?|none|true|false|(about|ca\.) \d.*|.?\d.* \(.*\d\)")
_MONTH = re.compile(r"(0\d|1[0-2])/(19|20)\d\d|(19|20)\d\d/\d\d")  # and also a fraction
_EVEN_STEPS = 1e-3  # the share by which the steps of a grid may differ, once it has been rounded


def heading_above(above: Row, body: list[Row], left: int, right: int) -> list[Cell] | None:
    """Return the cells of the row above the numbers, if it names their columns."""
    cells = above.between(left, above.stop)
    if len(cells) == right - left:
        return cells
    if above.filled > 1 and len(cells) == right - left - 1 == above.width - left:
        side = [row.at(left) for row in body]  # R leaves out the corner above its row labels
        return ["", *cells] if are_names(side) or counts(side) or all(map(currency, side)) else None
    one_more = right - left > 1 and len(cells) == right - left + 1
    return cells if one_more and all(row.width > right for row in body) else None


def are_units(row: Row, upper: Row) -> bool:
    """Return whether the row gives the units of the columns that the row above it names."""
    if upper.number + 1 != row.number or upper.filled < max(row.filled - 1, 2):
        return False
    if upper.stop < row.stop or row.numeric:
        return False
    units = [c for c in row.written.values() if _UNIT.fullmatch(str(c)) or currency(c)]
    dashes = sum(map(is_dash, row.written.values()))
    says_so = str(row.at(row.start)).lower().startswith("unit")
    return (
        says_so or dashes == row.filled or (bool(units) and 2 * (len(units) + dashes) >= row.filled)
    )


def counts(cells: Sequence[Cell], starts: Sequence[int] = (0, 1)) -> bool:
    """Return whether the cells are written 0, 1, 2, … or 1, 2, 3, …"""
    return any(
        all(str(c).isdecimal() and int(c) == start + i for i, c in enumerate(cells))
        for start in starts
    )


def are_names(cells: Sequence[Cell]) -> bool:
    """Return whether the cells are words. One NA among them is a name too, as for Namibia."""
    others = [cell for cell in cells if cell != "NA"]
    if not others or not all(map(is_word, others)):
        return False
    # Beside a column of actions, each state comes several times, and NA as often as the others.
    return len(cells) - len(others) <= others.count(others[0])


def corner_header(first: list[Cell], side: list[Cell], layout: Layout) -> bool:
    """Return whether numbers in the `first` row name the columns, as its corner may suggest.

    `side` is the rest of the first column.
    """
    corner, *top = first
    if is_number(corner) or not top or len(top) + len(side) < 3:
        return False
    # "from" heads a column of labels, unless the labels too are "from low" and "from high".
    if corner != "" and _LABEL_HEADING.fullmatch(str(corner)):
        return not all(cell != "" and _LABEL_HEADING.fullmatch(str(cell)) for cell in side)
    if len(top) > 1 and _same_names(top, side):
        return True
    if not are_names(side):
        return counts(top) and all(map(is_number, side)) and (counts(side) or counts(top, [0]))
    if corner == "":
        return counts(top) or len(top) == len(side) > 1
    if len(top) > 1 and len(top) != len(side) + 1 and layout.header is None:
        _question_first_row(corner, top, layout)
    return False


def _question_first_row(corner: Cell, top: list[Cell], layout: Layout) -> None:
    """Refuse a labelled first row whose numbers count, and note one whose numbers rise."""
    if counts(top):
        raise ValueError(
            f"its first row, {corner!r}, may be a header or data. Pass header=True or False."
        )
    values = np.array([rough_values(top)])
    if (np.diff(values) > 0).all() and not _are_probabilities(values):
        layout.note_guess(f"the row {corner!r} may be a header, and was read as data", "header")


def _same_names(top: Sequence[Cell], side: Sequence[Cell]) -> bool:
    return [*map(str, top)] == [*map(str, side)] or same(top, side)


def numeric_header(body: list[Row], columns: range, layout: Layout) -> bool:
    """Return whether the first row of the body names the columns, although it holds numbers."""
    if layout.header is not None:
        return layout.header
    if len(body) < 2:
        return False
    first, where = body[0].between(columns.start, columns.stop), f"row {body[0].number}"
    if not is_number(first[0]):
        return corner_header(first, [row.at(columns.start) for row in body[1:]], layout)
    starts = (0, 1) if len(first) > 2 else (0,)
    return counts(first, starts) and _is_index(body[1:], columns, where, "header", layout)


def label_count(
    body: list[Row], heading: dict[int, Cell] | None, columns: range, layout: Layout
) -> int:
    """Return how many of the first columns hold labels."""
    if layout.labels is False:
        return 0
    count = 0
    for j in columns[:-1]:
        cells = [row.at(j) for row in body]
        named = heading is not None and _LABEL_HEADING.fullmatch(str(heading[j]))
        mistyped = heading is None and len(body) == 1 and MISTYPED.fullmatch(str(cells[0]))
        if mistyped or not (named or are_names(cells)):
            break
        if not named and _may_be_data(cells, first=not count, heading=heading):
            where = f"row {body[0].number}, column {j + 1}"
            layout.note_guess(
                f"{where}: {cells[0]!r} may be data, and was read as a label", "labels"
            )
        count += 1
    if count or layout.labels:
        return max(count, 1)
    if len(columns) < 2:
        return 0
    _note_marked_numbers(body, columns, layout)
    return 1 if len(body) > 1 and _numeric_labels(body, heading, columns, layout) else 0


def _note_marked_numbers(body: list[Row], columns: range, layout: Layout) -> None:
    """Note a lone $10, or (1), (2), (3), in front of numbers that are written otherwise."""
    side = [str(row.at(columns[0])) for row in body]
    numbered = all(cell == f"({i})" for i, cell in enumerate(side, 1))
    lone = len(side) == 1 and is_number(side[0]) and (currency(side[0]) or side[0][0] == "(")
    if numbered or (lone and not all(map(currency, _written(body, columns[1:])))):
        where = f"row {body[0].number}, column {columns[0] + 1}"
        layout.note_guess(f"{where}: {side[0]!r} may be a label, and was read as data", "labels")


def _may_be_data(words: list[Cell], first: bool, heading: dict[int, Cell] | None) -> bool:
    """Return whether a column of words may be numbers, written in a way that we cannot read."""
    if words[0] in (heading or {}).values():
        return False
    if first:  # it is expected to hold labels, which may well be like 10y
        return all(is_amount(word) and _DECIMAL.fullmatch(str(word)) for word in words)
    return all(is_amount(word) or _STANDS_FOR_NUMBER.fullmatch(str(word)) for word in words)


def _numeric_labels(
    body: list[Row], heading: dict[int, Cell] | None, columns: range, layout: Layout
) -> bool:
    """Return whether the first column names the rows, although it holds numbers."""
    left, rest = columns[0], columns[1:]
    side, where = [row.at(left) for row in body], f"column {left + 1}"
    if heading is not None and _same_names([heading[j] for j in rest], side):
        return True
    if all(_MONTH.fullmatch(str(cell)) for cell in side):
        layout.note_guess(
            f"{where} was read as dates, such as {side[0]!r}, not fractions", "labels"
        )
        return True
    if counts(side):
        return _is_index(body, rest, where, "labels", layout, heading is not None)
    if (resemblance := _like_a_grid(body, heading, columns)) is not None:
        layout.note_guess(f"{where}{resemblance}, and was read as data", "labels")
    return False


def _like_a_grid(body: list[Row], heading: dict[int, Cell] | None, columns: range) -> str | None:
    """Return how the first column resembles a grid of labels, as part of a note, if it does."""
    left, rest = columns[0], columns[1:]
    side = [row.at(left) for row in body]
    steps = np.diff(rough_values(side))
    rises = (steps > 0).all()
    if rises and all(map(currency, side)) and not any(map(currency, _written(body, rest))):
        return " rises like brackets of income"
    if heading is None:
        return None
    even = len(steps) > 1 and steps[0] != 0 and np.allclose(steps, steps[0], _EVEN_STEPS, atol=0)
    # A square table is likely all data, unless its first column is written unlike the others.
    if even and len(body) == len(columns):
        even = not any(map(_is_fractional, side)) and any(map(_is_fractional, _written(body, rest)))
    if even:
        return " rises evenly, like labels"
    if rises and GRID_HEADING.fullmatch(str(heading[left])):
        return f", {heading[left]!r}, may be labels"
    return None


def _is_index(
    rows: list[Row], columns: range, where: str, option: str, layout: Layout, named: bool = False
) -> bool:
    """Return whether a line that counts 0, 1, 2 numbers the block beside it, or is itself data.

    The line is a row if `option` is "header", and a column if it is "labels". `where` is its name
    in a message, and `named` is whether it has a heading. A case that is too unclear is refused.
    """
    lines, length = (len(rows), len(columns)) if option == "header" else (len(columns), len(rows))
    cells = _written(rows, columns)
    fractional = [*map(_is_fractional, cells)]
    # A program that writes 1.0 would not have written a bare 1 as data.
    if all(fractional) and any(re.fullmatch(r"-?\d+[.,]0+", cell) for cell in cells):
        return True
    if lines == length > 1 and _are_probabilities(rough_block(rows, columns)):
        return True
    square = lines + 1 == length  # with the line, the table is square
    if square and length == 2 and _is_small_matrix(rows, columns, option, named, all(fractional)):
        return False
    problem = f"{where} counts in steps of 1, so it may be an index or data"
    if length > 1 and (all(fractional) or (any(fractional) and not square) or named):
        raise ValueError(f"{problem}. Pass {option}=True or False.")
    if length > 1 or all(fractional) or not counts(cells, [1]):
        layout.note_guess(f"{problem}, and was read as data", option)
    return False


def _is_small_matrix(
    rows: list[Row], columns: range, option: str, named: bool, all_fractional: bool
) -> bool:
    """Return whether a 2 × 2 table that begins with 0, 1 is data, with no need for a note."""
    if named or not all_fractional:
        return True
    return option == "header" and _are_probabilities(rough_block(rows, columns))  # a chain


def _written(rows: list[Row], columns: range) -> list[str]:
    return [str(cell) for row in rows for j, cell in row.written.items() if j in columns]


def _is_fractional(cell: Cell) -> bool:
    return re.search(r"[.,/%]", str(cell)) is not None


def _are_probabilities(values: np.ndarray) -> bool:
    by_row_or_column = (np.abs(values.sum(axis) - 1).max() < ROUNDING for axis in (0, 1))
    return bool(values.min() >= 0 and any(by_row_or_column))
