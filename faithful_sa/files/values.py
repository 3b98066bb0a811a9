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


def numbers(
    body: list[Row], columns: Sequence[int], layout: Layout, headed: bool
) -> tuple[np.ndarray, list[str]]:
    """The values, with 0 for each dash, and the places of the dashes."""
    require_memory(len(body) * len(columns), "its numbers")
    wanted, unbroken = set(columns), columns[-1] - columns[0] == len(columns) - 1
    chosen = slice(columns[0], columns[-1] + 1) if unbroken else np.array(columns)
    mark = layout.decimal or _mark(body, wanted, layout.delimiter)
    values, dashes = np.empty((len(body), len(columns))), []
    currencies: dict[int, str] = {}
    line = np.empty(max(max(columns) + 1, *(row.width for row in body)))
    for i, row in enumerate(body):
        line.fill(np.nan)
        if row.hidden:
            if row.mark not in (None, mark):
                raise ValueError(f"row {row.number} has another decimal mark than others. Use one.")
            line[EDGE : EDGE + row.hidden] = row.folded
        for j, cell in row.written.items():
            if j not in wanted or isinstance(cell, Merged):
                continue
            value = number(cell, mark)
            if value is None and is_dash(cell):
                value = 0.0
                dashes.append(f"row {row.number}, column {j + 1}")
            elif (
                value is not None
                and (unit := currency(cell))
                and currencies.setdefault(j, unit) != unit
            ):
                raise ValueError(
                    f"row {row.number}, column {j + 1}: {cell!r} is not in {currencies[j]}, as "
                    "the cells above it are. Use one currency."
                )
            line[j] = np.nan if value is None else value
        values[i] = line[chosen]
        if np.isnan(values[i]).any():
            j = columns[np.isnan(values[i]).argmax()]
            hint = ""
            if i == j == 0 and row.at(j) == "" and len(columns) > 1:
                hint = " If it is the corner of a header, pass header=True."
            elif i == 0 and len(body) > 1 and is_word(row.at(j)) and not headed:
                hint = " If this row is a header, pass header=True."
            elif (i == len(body) - 1 or not (i or headed)) and len(body) > 1 and not layout.cells:
                hint = " If this row is no part of the table, pass the table's range as cells=."
            raise ValueError(f"row {row.number}, column {j + 1}: {_fault(row.at(j))}.{hint}")
    return values, dashes


def _fault(cell: Cell) -> str:
    if isinstance(cell, Merged):
        return "the cell is merged with another. Unmerge them, and give each its number"
    if re.match(r"\d{4}-\d\d-\d\d", str(cell)):
        return f"{cell!r} is a date, not a number"
    return "the cell is empty" if cell == "" else f"{cell!r} is not a number"


def _mark(body: list[Row], columns: set[int], delimiter: str | None) -> str:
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
    """Whether each row is a distribution of `total`. A row of zeros is a choice that is barred."""
    if values.ndim < 2 or not values.min() >= 0:
        return False
    sums = values.sum(axis)
    return bool(sums.any() and (np.abs(sums[sums > 0] / total - 1) < ROUNDING).all())


def scaled(table: Table, dashes: list[str], probabilities: bool, layout: Layout) -> Table:
    """Settle what the dashes mean, and whether the numbers are percentages.

    A dash may stand for 0, for "unknown" or for "impossible". Only sums can show that it is 0.
    """
    values, percent = table.values, layout.percent
    asked = percent is None and (dashes or probabilities or same(table.rows, table.columns))
    hundreds = asked and sums_to(100, values)
    if dashes and percent is None:
        if not (hundreds or sums_to(1, values) or sums_to(1, values, axis=0)):
            raise ValueError(
                f"{dashes[0]}: a dash may mean 0, or that there is no value. Write a number (-inf "
                "bars an action), or read every dash as 0 with percent=False."
            )
        layout.notes.append(
            f"each dash was read as 0 (the first is in {dashes[0]})"
            + (", and the rows sum to 100, so they were divided by 100" if hundreds else "")
            + ". Pass percent=True or False to settle it."
        )
    elif hundreds:
        done = "were divided by 100" if probabilities else "were read as they stand"
        layout.notes.append(
            f"its rows sum to 100, like percentages, and {done}. "
            "Pass percent=True or False to settle it."
        )
    if percent or (hundreds and (dashes or probabilities)):
        if scipy.sparse.issparse(values):
            return replace(table, values=values / 100)
        values /= 100  # in place, since the array is the reader's own and may be large
    return table
