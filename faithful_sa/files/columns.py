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
_IDLE = re.compile(r"[.,]0*$|^-(?=[0.,]+$)")  # what pandas adds to 2 and 0, to write 2.0 and -0.0
_YES_OR_NO = ("true", "false", "yes", "no")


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
        """The number of the cell in each of these rows. An empty one is refused."""
        cells, written = self.cells.iloc[rows], self.written
        codes, found = factorised(cells)
        if cells.dtype.kind in "biuf":
            numbers = [written.setdefault(cell, len(written)) for cell in found]
        else:
            found = [*map(_parsed, found)]
            numbers = [_EMPTY if _is_gap(x) else written.setdefault(x, len(written)) for x in found]
            like_gaps = np.array([*map(is_absent, found), False])[codes]
            self._rows_like_gaps += cells.index[like_gaps][:100].tolist()
        codes = np.array([*numbers, _EMPTY])[codes]
        self.records.refuse(cells.name, cells.index[codes == _EMPTY], "is missing")
        return codes

    def refuse_gaps(self) -> None:
        """Take NA and the like for missing values."""
        self.records.refuse(self.cells.name, self._rows_like_gaps, "is missing")

    def merging_warnings(self, meanings: Sequence[Label], what: str) -> list[str]:
        """A warning, if cells that differ have one meaning. `meanings` has one for each cell."""
        merged = _sharing(list(self.written), meanings)
        doubt = f"These spellings in {self.cells.name!r} were read as one {what} each"
        return [f"{doubt}: {shown(merged)}."] if merged else []

    def alike_numerals(self) -> list[Label]:
        """Cells such as "1.1" and "1.10", which are one number but two labels. "2.0" is "2"."""
        mark = self.records.decimal or "."
        numerals = [cell for cell in self.written if _as_number(cell, mark) is not None]
        groups = _sharing(numerals, [_as_number(cell, mark) for cell in numerals])
        different = [g for g in groups if len({_IDLE.sub("", str(x)) for x in g}) > 1]
        return [cell for group in different for cell in group]


def labels_of(*columns: Column) -> list[list[Label]]:
    """What each distinct cell means, once these columns are read. They share their labels."""
    present = [[cell for cell in column.written if not is_absent(cell)] for column in columns]
    for column, own in zip(columns, present, strict=True):
        cells = own or [*chain(*present)]
        if cells and not any(map(_is_name, cells)):
            column.refuse_gaps()
    if columns[0].records.delimiter is not None:
        return _from_text(columns)
    # Stata may have value labels for one column alone, and either format may store one as float32.
    names = {code: name for column in columns for name, code in column.stata_codes.items()}
    labels = [[names.get(cell, cell) for cell in column.written] for column in columns]
    single = [c.cells.dtype.kind == "f" and c.cells.dtype.itemsize == 4 for c in columns]
    if any(single) and not all(single):
        exact = (x for own, narrow in zip(labels, single, strict=True) if not narrow for x in own)
        unrounded: dict[Label, Label] = {
            float(np.float32(x)): x for x in exact if isinstance(x, float)
        }
        for i in np.flatnonzero(single):
            labels[i] = [unrounded.get(x, x) for x in labels[i]]
    return labels


def _from_text(columns: Sequence[Column]) -> list[list[Label]]:
    """A text file has no types. Cells are numbers or truths if some column has nothing else."""
    written = [list(column.written) for column in columns]
    truths = [[{"true": True, "false": False}.get(str(x).lower()) for x in own] for own in written]
    mark = columns[0].records.decimal or "."
    numbers = [[_as_number(cell, mark) for cell in own] for own in written]
    if any(isinstance(x, float) for own in numbers[:1] for x in own):  # 0 beside 0.5 is 0.0
        numbers = [[x if x is None or abs(x) > 2**53 else float(x) for x in own] for own in numbers]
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
    """The groups of cells that have one meaning."""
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
    """A tuple that a file turned into text is a tuple again."""
    if isinstance(cell, str) and cell.startswith("(") and cell.endswith(")"):
        with suppress(ValueError, SyntaxError, TypeError):
            parsed = ast.literal_eval(_NUMPY_SCALAR.sub(r"\1\2", cell))
            if isinstance(parsed, tuple):
                return plain(parsed)
    return cell
