"""What the user said of a file, and what the reader has to tell them in return."""

import re
import string
from dataclasses import dataclass, field

from faithful_sa.files.cells import Cell
from faithful_sa.files.rows import Row

_RANGE = re.compile(r"([A-Z]{1,3})([1-9]\d*):([A-Z]{1,3})([1-9]\d*)")
_LETTERS = string.ascii_uppercase  # a spreadsheet's columns count in these: A to Z, and then AA


@dataclass
class Layout:
    """The options of `read_array`, where None means that it is to be found out, and the notes."""

    name: str | None = None
    header: bool | None = None
    labels: bool | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    cells: str | None = None
    percent: bool | None = None
    notes: list[str] = field(default_factory=list)
    # Notes whose remedy is `cells=`. They wait until the table's range is known, to quote it.
    extent_notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.percent not in (None, True, False):
            raise ValueError(f"percent must be True or False, not {self.percent!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}.')
        delimiter = self.delimiter
        if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
            raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
        if self.cells is not None:
            corners(self.cells)

    def note_guess(self, what: str, option: str) -> None:
        """Note a guess, unless the user has given the `option` that decides it."""
        if getattr(self, option) is None:
            self.notes.append(f"{what}. Pass {option}=True or False to settle it.")

    def leave_out(self, what: str, why: str) -> None:
        """Note that a row or a column was not read, and `why`."""
        self.extent_notes.append(f"{what} was left out, as {why}")

    def found_table(self, rows: range, columns: range) -> None:
        """Finish the notes on the extent. Rows count from 1, and columns from 0."""
        if self.extent_notes:
            extent = f"{_letters(columns[0])}{max(rows[0], 1)}:{_letters(columns[-1])}{rows[-1]}"
            self.notes.append(
                f"{'; '.join(self.extent_notes)}. The table was read from {extent}. "
                "Pass its range as cells= to settle it."
            )

    def cropped(self, rows: list[Row]) -> list[Row]:
        """Return the rows within `cells`. Columns keep their numbers, for the sake of messages."""
        if self.cells is None:
            return rows
        lines, columns = corners(self.cells)
        return [
            Row(row.number, [""] * columns.start + _within(row, columns))
            for row in rows
            if row.number in lines
        ]


def _within(row: Row, columns: range) -> list[Cell]:
    return row.between(columns.start, min(columns.stop, row.width))


def corners(cells: str) -> tuple[range, range]:
    """Return the rows, from 1, and the columns, from 0, of a range such as "B2:D5"."""
    if found := _RANGE.fullmatch(str(cells).upper().replace("$", "")):
        rows = range(int(found[2]), int(found[4]) + 1)
        columns = range(_column(found[1]), _column(found[3]) + 1)
        if rows and columns:
            return rows, columns
    raise ValueError(
        f'cells must be a range from top left to bottom right, like "A1:C4": {cells!r}.'
    )


def _column(letters: str) -> int:
    """Return the column, from 0, that a spreadsheet calls by these letters."""
    number = 0
    for letter in letters:
        number = len(_LETTERS) * number + _LETTERS.index(letter) + 1
    return number - 1


def _letters(column: int) -> str:
    """Return a spreadsheet's letters for the column, which counts from 0."""
    rounds, last = divmod(column, len(_LETTERS))
    return (_letters(rounds - 1) if rounds else "") + _LETTERS[last]
