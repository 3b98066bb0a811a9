"""What the user said of a file, and what the reader has to tell them in return."""

import re
from dataclasses import dataclass, field

from faithful_sa.files.cells import Cell
from faithful_sa.files.rows import Row

_RANGE = re.compile(r"([A-Z]{1,3})([1-9]\d*):([A-Z]{1,3})([1-9]\d*)")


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
    # Notes that `cells=` settles. They wait until the table's range is known, to quote it.
    on_extent: list[str] = field(default_factory=list)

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

    def doubt(self, what: str, option: str) -> None:
        """Note a guess, unless the user has given the option that settles it."""
        if getattr(self, option) is None:
            self.notes.append(f"{what}. Pass {option}=True or False to settle it.")

    def leave_out(self, what: str, why: str) -> None:
        self.on_extent.append(f"{what} was left out, as {why}")

    def found_table(self, rows: range, columns: range) -> None:
        """Finish the notes on the extent. Rows count from 1, and columns from 0."""
        if self.on_extent:
            extent = f"{_letters(columns[0])}{max(rows[0], 1)}:{_letters(columns[-1])}{rows[-1]}"
            self.notes.append(
                f"{'; '.join(self.on_extent)}. The table was read from {extent}. "
                "Pass its range as cells= to settle it."
            )

    def cropped(self, rows: list[Row]) -> list[Row]:
        """The rows within `cells`. Columns keep their numbers, for the sake of messages."""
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
    """The rows, from 1, and the columns, from 0, of a range such as "B2:D5"."""
    if found := _RANGE.fullmatch(str(cells).upper().replace("$", "")):
        rows = range(int(found[2]), int(found[4]) + 1)
        columns = range(_column(found[1]), _column(found[3]) + 1)
        if rows and columns:
            return rows, columns
    raise ValueError(
        f'cells must be a range from top left to bottom right, like "A1:C4": {cells!r}.'
    )


def _column(letters: str) -> int:
    return sum(26**i * (ord(letter) - 64) for i, letter in enumerate(reversed(letters))) - 1


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)
