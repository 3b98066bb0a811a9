"""The labels in the columns of a log or a panel: which cells are missing, and what the rest mean.

A column is judged as a whole. "NA" is a gap among numbers, and a name among names. "1.10" in a
text file is the number 1.1, unless its column also has "1.1".
"""

import ast
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from faithful_sa.core.labels import NUMERAL, Label, shown
from faithful_sa.files.cells import is_absent, is_number
from faithful_sa.files.records import Records, factorised, plain

_EMPTY = -1
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)|np\.(True|False)_")
_NEVER_A_NAME = re.compile(r"\s*|<NA>|#N/A|#[A-Z/0]+[!?]|\(.*\bnan\b.*\)")
_PADDING = re.compile(
    r"[.,]0*$|^-(?=[0.,]+$)"
)  # what pandas adds to 2 and 0, to write 2.0 and -0.0
_YES_OR_NO = ("true", "false", "yes", "no")
LARGEST_EXACT = 2**53  # a float64 holds every whole number up to it
_MOST_GAPS_KEPT = 100  # rows from each piece, since a message shows only the first few


class Column:
    """Numbers a column's distinct cells as they appear. It may be read a piece at a time.

    Attributes:
        written: the number of each distinct cell that has been read.
        stata_codes: the number that Stata stores for each of the column's value labels.
    """

    def __init__(self, records: Records, *names: Label) -> None:
        self.records, self.cells = records, records.column(*names)
        self.written: dict[Label, int] = {}
        self.stata_codes = records.stata_codes.get(self.cells.name, {})
        self._rows_like_gaps: list[Any] = []

    def codes(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Return the number of the cell in each of these rows. An empty one is refused."""
        cells, written = self.cells.iloc[rows], self.written
        codes, found = factorised(cells)
        if cells.dtype.kind in "biuf":
            numbers = [written.setdefault(cell, len(written)) for cell in found]
        else:
            found = [*map(_parsed, found)]
            numbers = [_EMPTY if _is_gap(x) else written.setdefault(x, len(written)) for x in found]
            like_gaps = np.array([*map(is_absent, found), False])[codes]
            self._rows_like_gaps += cells.index[like_gaps][:_MOST_GAPS_KEPT].tolist()
        codes = np.array([*numbers, _EMPTY])[codes]
        self.records.refuse(cells.name, cells.index[codes == _EMPTY], "is missing")
        return codes

    def refuse_gaps(self) -> None:
        """Take NA and the like for missing values."""
        self.records.refuse(self.cells.name, self._rows_like_gaps, "is missing")

    def merging_warnings(self, meanings: Sequence[Label], what: str) -> list[str]:
        """Return a warning if different cells have one meaning. `meanings` has one for each."""
        merged = _sharing(list(self.written), meanings)
        if not merged:
            return []
        heading = self.cells.name
        return [f"These spellings in {heading!r} were read as one {what} each: {shown(merged)}."]

    def alike_numerals(self) -> list[Label]:
        """Return cells like "1.1" and "1.10": one number, but two labels. "2.0" is just "2"."""
        mark = self.records.decimal or "."
        numerals = [cell for cell in self.written if _as_number(cell, mark) is not None]
        groups = _sharing(numerals, [_as_number(cell, mark) for cell in numerals])
        different = [g for g in groups if len({_PADDING.sub("", str(x)) for x in g}) > 1]
        return [cell for group in different for cell in group]


def labels_of(*columns: Column) -> list[list[Label]]:
    """Return what each distinct cell of these columns means. They share one set of labels."""
    present = [[cell for cell in column.written if not is_absent(cell)] for column in columns]
    for column, own in zip(columns, present, strict=True):
        cells = own or [*chain(*present)]
        if cells and not any(map(_is_name, cells)):
            column.refuse_gaps()
    if columns[0].records.delimiter is not None:
        return _from_text(columns)
    # Stata may have value labels for one column alone.
    names = {code: name for column in columns for name, code in column.stata_codes.items()}
    labels = [[names.get(cell, cell) for cell in column.written] for column in columns]
    return _without_float32_rounding(labels, [_is_float32(column) for column in columns])


def _is_float32(column: Column) -> bool:
    dtype = column.cells.dtype
    return dtype.kind == "f" and dtype.itemsize == np.dtype(np.float32).itemsize


def _without_float32_rounding(labels: list[list[Label]], narrow: list[bool]) -> list[list[Label]]:
    """Return the labels, with each of a `narrow` column spelt as in a float64 column, if it is."""
    if all(narrow) or not any(narrow):
        return labels
    columns = list(zip(labels, narrow, strict=True))
    exact = (x for own, is_narrow in columns if not is_narrow for x in own if isinstance(x, float))
    unrounded: dict[Label, Label] = {float(np.float32(x)): x for x in exact}
    return [[unrounded.get(x, x) for x in own] if is_narrow else own for own, is_narrow in columns]


def _from_text(columns: Sequence[Column]) -> list[list[Label]]:
    """Return the labels of a text file's columns, which have no types of their own.

    Cells are numbers, or true and false, if some column has nothing else.
    """
    written = [list(column.written) for column in columns]
    truths = [[{"true": True, "false": False}.get(str(x).lower()) for x in own] for own in written]
    mark = columns[0].records.decimal or "."
    numbers = [[_as_number(cell, mark) for cell in own] for own in written]
    if any(isinstance(x, float) for own in numbers[:1] for x in own):  # 0 beside 0.5 is 0.0
        numbers = [
            [x if x is None or abs(x) > LARGEST_EXACT else float(x) for x in own] for own in numbers
        ]
    readings: list[list[list[Any]]] = [truths, numbers]
    for typed in readings:
        whole = any(own and None not in own for own in typed)
        if whole and not any(column.alike_numerals() for column in columns):
            return [
                [cell if value is None else value for cell, value in zip(*pair, strict=True)]
                for pair in zip(written, typed, strict=True)
            ]
    return written


def _as_number(cell: Label, mark: str) -> int | float | None:
    if not isinstance(cell, str) or (mark == "," and "." in cell):
        return None
    text = cell.lower().replace(mark, ".")
    if not (NUMERAL.fullmatch(text) or text in ("inf", "-inf")):
        return None
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def _sharing(cells: Sequence[Label], meanings: Sequence[Label]) -> list[tuple[Label, ...]]:
    """Return the groups of cells that have one meaning."""
    groups: dict[Label, list[Label]] = {}
    for cell, meaning in zip(cells, meanings, strict=True):
        groups.setdefault(meaning, []).append(cell)
    return [tuple(group) for group in groups.values() if len(group) > 1]


def _is_name(cell: Label) -> bool:
    return isinstance(cell, str) and not is_number(cell.strip()) and cell.lower() not in _YES_OR_NO


def _is_gap(cell: Label) -> bool:
    if isinstance(cell, tuple):
        return any(isinstance(part, float | tuple) and _is_gap(part) for part in cell)
    return cell != cell or (isinstance(cell, str) and _NEVER_A_NAME.fullmatch(cell) is not None)


def _parsed(cell: Label) -> Label:
    """Return the cell, as a tuple again if a file turned one into text."""
    if isinstance(cell, str) and cell.startswith("(") and cell.endswith(")"):
        with suppress(ValueError, SyntaxError, TypeError):
            parsed = ast.literal_eval(_NUMPY_SCALAR.sub(r"\1\2", cell))
            if isinstance(parsed, tuple):
                return plain(parsed)
    return cell
