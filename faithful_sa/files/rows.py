"""A row of a text file or of a sheet, before anything is known of what its cells mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faithful_sa.files.cells import Cell, is_number, rough_values

# The cells at each end of a wide row that stay as written, since labels and notes are found there.
EDGE = 2
_SHOWN_CELLS, _SHOWN_CHARACTERS = 4, 60  # of a row, in a message


@dataclass(frozen=True, eq=False)
class Row:
    """One row's cells. A wide row's middle may be `folded` into an array, if it is plain numbers.

    `cells` then holds the two edges alone. A cell costs ten times as much as an entry of an array.
    """

    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]
    folded: np.ndarray | None = None
    mark: str | None = None  # the decimal mark that the folded numbers had

    @cached_property
    def hidden(self) -> int:
        """The number of cells that are folded."""
        return 0 if self.folded is None else len(self.folded)

    @property
    def width(self) -> int:
        return len(self.cells) + self.hidden

    @cached_property
    def written(self) -> dict[int, Cell]:
        """The cells that are neither empty nor folded, by column."""
        return {
            j if j < EDGE else j + self.hidden: cell
            for j, cell in enumerate(self.cells)
            if cell != ""
        }

    @cached_property
    def numeric(self) -> list[int]:
        """The columns of the written cells that are numbers."""
        return [j for j, cell in self.written.items() if is_number(cell)]

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return len(self.written) + self.hidden

    @property
    def start(self) -> int:
        """The first column that is filled."""
        first = next(iter(self.written), EDGE)
        return min(first, EDGE) if self.hidden else first

    @property
    def stop(self) -> int:
        """The column after the last that is filled."""
        last = next(reversed(self.written), -1)
        return max(last + 1, EDGE + self.hidden) if self.hidden else last + 1

    def at(self, column: int) -> Cell:
        """Return the cell in this column, which is empty beyond the row's end."""
        if self.folded is not None and 0 <= column - EDGE < self.hidden:
            return float(self.folded[column - EDGE])
        return self.written.get(column, "")

    def between(self, left: int, right: int) -> list[Cell]:
        return [self.at(j) for j in range(left, right)]

    def described(self) -> str:
        """Return how a message calls the row: by its number and its first cells."""
        text = ", ".join(map(str, list(self.written.values())[:_SHOWN_CELLS]))
        return f"row {self.number} ({text[:_SHOWN_CHARACTERS]!r})"


def rough_block(rows: list[Row], columns: range) -> np.ndarray:
    """Return the values of these columns, with 0 for whatever is not a number."""
    block = np.zeros((len(rows), max(columns.stop, *(row.width for row in rows))))
    for line, row in zip(block, rows, strict=True):
        line[list(row.written)] = rough_values(row.written.values())
        if row.hidden:
            line[EDGE : EDGE + row.hidden] = row.folded
    return block[:, columns.start : columns.stop]
