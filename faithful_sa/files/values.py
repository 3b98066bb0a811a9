"""From the cells of a table's body to its numbers: decimal marks, currencies, dashes, percent."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from faithful_sa.core.labels import same
from faithful_sa.core.memory import require_memory
from faithful_sa.core.tables import ROUNDING, Table
from faithful_sa.files.cells import (
    Cell,
    Merged,
    currency,
    decimal_mark,
    is_dash,
    is_word,
    number,
)
from faithful_sa.files.layout import Layout
from faithful_sa.files.rows import EDGE, Row

PERCENT = 100


def numbers(
    body: list[Row], columns: Sequence[int], layout: Layout, headed: bool
) -> tuple[np.ndarray, list[str]]:
    """Return the values in these columns, with 0 for each dash, and the places of the dashes."""
    require_memory(len(body) * len(columns), "its numbers")
    is_unbroken = columns[-1] - columns[0] == len(columns) - 1
    chosen = slice(columns[0], columns[-1] + 1) if is_unbroken else np.array(columns)
    wanted = set(columns)
    reader = _RowReader(wanted, layout.decimal or _mark(body, wanted, layout.delimiter))
    values = np.empty((len(body), len(columns)))
    line = np.empty(max(max(columns) + 1, *(row.width for row in body)))
    for i, row in enumerate(body):
        reader.fill(line, row)
        values[i] = line[chosen]
        if np.isnan(values[i]).any():
            j = columns[np.isnan(values[i]).argmax()]
            hint = _hint(body, i, j, len(columns), headed, layout)
            raise ValueError(f"row {row.number}, column {j + 1}: {_fault(row.at(j))}.{hint}")
    return values, reader.dashes


class _RowReader:
    """Reads the `wanted` columns of each row, and keeps the places of the `dashes` so far."""

    def __init__(self, wanted: set[int], decimal_mark: str) -> None:
        self._wanted, self._mark = wanted, decimal_mark
        self._currencies: dict[int, str] = {}  # the first in each column
        self.dashes: list[str] = []

    def fill(self, line: np.ndarray, row: Row) -> None:
        """Overwrite `line` with the row's values, and with NaN where a cell is not a number."""
        line.fill(np.nan)
        if row.hidden:
            if row.mark not in (None, self._mark):
                raise ValueError(f"row {row.number} has another decimal mark than others. Use one.")
            line[EDGE : EDGE + row.hidden] = row.folded
        for j, cell in row.written.items():
            if j not in self._wanted or isinstance(cell, Merged):
                continue
            if (value := number(cell, self._mark)) is not None:
                line[j] = value
                unit = currency(cell)
                if unit and self._currencies.setdefault(j, unit) != unit:
                    raise ValueError(
                        f"row {row.number}, column {j + 1}: {cell!r} is not in "
                        f"{self._currencies[j]}, as the cells above it are. Use one currency."
                    )
            elif is_dash(cell):
                line[j] = 0.0
                self.dashes.append(f"row {row.number}, column {j + 1}")


def _hint(body: list[Row], i: int, j: int, width: int, headed: bool, layout: Layout) -> str:
    """Return advice for a cell that is no number, if its row i may not be data at all."""
    cell = body[i].at(j)
    if i == j == 0 and cell == "" and width > 1:
        return " If it is the corner of a header, pass header=True."
    if len(body) == 1:
        return ""
    is_top_row = i == 0 and not headed
    if is_top_row and is_word(cell):
        return " If this row is a header, pass header=True."
    if (is_top_row or i == len(body) - 1) and not layout.cells:
        return " If this row is no part of the table, pass the table's range as cells=."
    return ""


def _fault(cell: Cell) -> str:
    """Return why a cell is not a number, as a clause for a message."""
    if isinstance(cell, Merged):
        return "the cell is merged with another. Unmerge them, and give each its number"
    if re.match(r"\d{4}-\d\d-\d\d", str(cell)):
        return f"{cell!r} is a date, not a number"
    return "the cell is empty" if cell == "" else f"{cell!r} is not a number"


def _mark(body: list[Row], columns: set[int], delimiter: str | None) -> str:
    """Return the decimal mark that these columns use."""
    any_comma = any("," in str(cell) for row in body for cell in row.cells)
    folded = next((row.mark for row in body if row.mark), None)
    if not (any_comma or delimiter == ";"):
        return folded or "."
    marked = (
        (cell, f"row {row.number}, column {j + 1}")
        for row in body
        for j, cell in row.written.items()
        if j in columns and isinstance(cell, str) and ("," in cell or "." in cell)
    )
    return decimal_mark(marked, delimiter)


def sums_to(total: float, values: np.ndarray, axis: int = -1) -> bool:
    """Return whether each row is a distribution of `total`, or all zeros for a barred choice."""
    if values.ndim < 2 or not values.min() >= 0:
        return False
    sums = values.sum(axis)
    return bool(sums.any() and (np.abs(sums[sums > 0] / total - 1) < ROUNDING).all())


def scaled(table: Table, dashes: list[str], probabilities: bool, layout: Layout) -> Table:
    """Return the table divided by 100 if it holds percentages, and check what its dashes mean.

    `probabilities` is whether the caller expects them.
    """
    is_percent = layout.percent
    if is_percent is None:
        is_percent = _guess_percent(table, dashes, probabilities, layout)
    if not is_percent:
        return table
    values = table.values
    if scipy.sparse.issparse(values):
        return replace(table, values=values / PERCENT)
    values /= PERCENT  # in place, since the array is the reader's own and may be large
    return table


def _guess_percent(table: Table, dashes: list[str], probabilities: bool, layout: Layout) -> bool:
    """Return whether to divide by 100, and leave a note on any guess.

    A dash may stand for 0, for "unknown" or for "impossible". Only sums can show that it is 0.
    """
    values, remedy = table.values, "Pass percent=True or False to settle it."
    if dashes:
        is_percent = sums_to(PERCENT, values)
        if not (is_percent or sums_to(1, values) or sums_to(1, values, axis=0)):
            raise ValueError(
                f"{dashes[0]}: a dash may mean 0, or that there is no value. Write a number (-inf "
                "bars an action), or read every dash as 0 with percent=False."
            )
        note = f"each dash was read as 0 (the first is in {dashes[0]})"
        if is_percent:
            note += ", and the rows sum to 100, so they were divided by 100"
        layout.notes.append(f"{note}. {remedy}")
        return is_percent
    if (probabilities or same(table.rows, table.columns)) and sums_to(PERCENT, values):
        done = "were divided by 100" if probabilities else "were read as they stand"
        layout.notes.append(f"its rows sum to 100, like percentages, and {done}. {remedy}")
        return probabilities
    return False
