"""Lets NumPy read the middle of each wide line, which is nearly all of a large table."""

import re
from dataclasses import dataclass

import numpy as np

from faithful_sa.files.cells import Cell, proves_mark
from faithful_sa.files.rows import EDGE, Row

SHORTEST_LINE = 80  # characters; below this, a call to NumPy costs more than it saves


@dataclass
class LineFolder:
    """Folds the lines of one file. It declines any line that NumPy might read otherwise than we."""

    delimiter: str
    mark: str | None  # the decimal mark, once it is known
    started: bool = False

    def __post_init__(self) -> None:
        # A cell at the edge may be quoted, as R quotes its labels.
        d = r"\s" if self.delimiter == " " else re.escape(self.delimiter)
        gap = r"\s+" if self.delimiter == " " else d
        self._first_cell = re.compile(rf' *(?:"([^"]*)"|([^"{d}]*)){gap}')
        self._separator = None if self.delimiter == " " else self.delimiter
        if self.delimiter == ",":
            self.mark = self.mark or "."

    def fold(self, number: int, line: str) -> Row | None:
        """Return the row with its middle as an array, or None if it must be read cell by cell."""
        if len(line) < SHORTEST_LINE:
            return None
        if (parts := self._edges_and_middle(line)) is None:
            return None
        left, middle, right = parts
        marks = [mark for mark in ".," if mark != self.delimiter and mark in middle]
        if marks and self.mark is None:
            cells = middle.split(self._separator)
            self.mark = next(filter(None, map(proves_mark, cells)), None)
            return None  # so that the proof stays in writing
        if marks not in ([], [self.mark]):
            return None
        values = self._plain_numbers(middle.replace(",", ".") if marks == [","] else middle)
        if values is None:
            return None
        if not self.started:  # the first row of numbers may be a header, and is needed as written
            self.started = True
            return None
        return Row(number, [*left, *right], values, marks[0] if marks else None)

    def _edges_and_middle(self, line: str) -> tuple[list[Cell], str, list[str]] | None:
        """Return the cells at each edge, and the text between; None if the line has no middle."""
        left: list[Cell] = []
        start = 0
        while len(left) < EDGE and (cell := self._first_cell.match(line, start)):
            left.append((cell[1] or cell[2] or "").strip())
            start = cell.end()
        middle, *right = line[start:].rsplit(self._separator, EDGE) or [""]
        right = [cell.strip() for cell in right]
        right = [cell[1:-1] if re.fullmatch(r'"[^"]*"', cell) else cell for cell in right]
        if len(left) < EDGE or len(right) < EDGE or '"' in "".join(right) or not middle.strip():
            return None
        return left, middle, right

    def _plain_numbers(self, text: str) -> np.ndarray | None:
        try:
            values = np.loadtxt([text], delimiter=self._separator, comments=None, ndmin=1)
        except ValueError:
            return None
        # NumPy also takes nan, and makes an infinity of 1e999.
        unusual = len(values) - np.count_nonzero(np.isfinite(values))
        return None if unusual and unusual != text.lower().count("inf") else values
