"""Panels and logs: a row a record, with columns of text and of numbers, and perhaps gaps."""

import os
import warnings
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from faithful_sa.core.labels import Label, find, shown
from faithful_sa.core.memory import require_memory
from faithful_sa.files import binary, decoding, delimiters, formats, text, totals, workbook
from faithful_sa.files.cells import decimal_mark, is_missing, is_word, number, proves_mark
from faithful_sa.files.layout import Layout
from faithful_sa.files.rows import Row

_SAMPLE = 200  # the lines from which a text file's form is judged


@dataclass(frozen=True)
class Records:
    """A DataFrame in which only empty cells are missing, and how to speak of it to its owner.

    Attributes:
        frame: for a file, its index is the row's number in an editor, a spreadsheet or Stata.
        source: the file's path, or the argument's name.
        decimal: the decimal mark, if it is known.
        notes: what the user should be told of how it was read.
    """

    frame: Any
    source: str
    decimal: str | None = None
    notes: tuple[str, ...] = ()

    def place(self, position: int) -> str:
        """The record at this position, counted from 0, as the user sees it."""
        return f"{self.source}, row {self.frame.index[position]}"

    def find(self, *names: Label) -> Any:
        """The column under the first of these names that is there, as a Series, or None."""
        headings = list(self.frame.columns)
        for name in names:
            if (j := find(name, headings, f"the columns of {self.source}")) is not None:
                return self.frame.iloc[:, j]
        return None

    def column(self, *names: Label) -> Any:
        """Like `find`, for a column that must be there."""
        found = self.find(*names)
        if found is None:
            raise ValueError(
                f"{self.source} has no column {' or '.join(map(repr, names))}. "
                f"Its columns are {shown(list(self.frame.columns))}."
            )
        return found

    def numbers(self, *names: Label) -> np.ndarray:
        """A column as float64. Empty cells, NA and the like are NaN, and other words an error."""
        column = self.column(*names)
        if column.dtype.kind in "biuf":
            return column.to_numpy(np.float64, na_value=np.nan)
        codes, distinct = column.factorize()
        cells = [c if isinstance(c, int | float) else str(c).strip() for c in distinct.tolist()]
        where = f"{self.source}, column {column.name!r}"
        written = ((cell, where) for cell in cells if isinstance(cell, str))
        mark = self.decimal or decimal_mark(written, None)
        values = np.full(len(cells) + 1, np.nan)  # the last is for the code -1, of an empty cell
        for code, cell in enumerate(cells):
            value = number(cell, mark)
            absent = cell in ("", "None") or (is_missing(cell) and not str(cell).startswith("="))
            if value is not None:
                values[code] = value
            elif not absent:
                place = self.place(int((codes == code).argmax()))
                raise ValueError(f"{place}, column {column.name!r}: {cell!r} is not a number.")
        return values[codes]


def read_records(
    data: Any,
    argument: str = "data",
    *,
    name: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> Records:
    """A DataFrame as it is, or the table in a text, .xlsx, .dta or .parquet file.

    Titles above the header and wholly empty rows are skipped, and no other row. "NA" and "None"
    stay text. The options are those of `read_array`.
    """
    import pandas  # slow to import, so only those who have records wait for it

    if isinstance(data, Records):  # read already, by a caller that uses it more than once
        return data
    if isinstance(data, pandas.DataFrame):
        # After set_index or groupby, some of the user's columns are in the index.
        levels = [n for n in data.index.names if n is not None and n not in data.columns]
        frame = data.reset_index(levels).set_axis(data.index) if levels else data
        return Records(frame, argument, decimal)
    if not isinstance(data, str | os.PathLike):
        raise ValueError(f"{argument} must be a DataFrame or a path, not {type(data).__name__}.")
    layout = Layout(decimal=decimal, delimiter=delimiter)
    with formats.opened(data) as (file, kind):
        if kind == "text":
            frame = _from_text(file, encoding, layout)
        elif kind == "xlsx":
            frame = _from_rows(workbook.read(file, name, layout.notes), layout)
        elif kind in ("stata", "parquet"):
            frame = binary.read_frame(file, kind)
            frame.index = pandas.RangeIndex(1, len(frame) + 1)
        else:
            raise ValueError("it has no named columns. Save it as .csv, .xlsx, .dta or .parquet.")
        if frame.empty:
            raise ValueError("it holds no records below its header.")
    if totals.is_total(frame.iloc[-1, 0]):
        layout.notes.append(f"row {frame.index[-1]} may be a total, and was read as a record.")
    notes = tuple(f"{file}: {note}" for note in layout.notes)
    return Records(frame, str(file), layout.decimal, notes)


def _header(rows: list[Row], layout: Layout) -> Row:
    """The first row that is as wide as the records are. What lies above it is titles."""
    rows = [row for row in rows if row.filled]
    if not rows:
        raise ValueError("it is empty.")
    start, stop = Counter((row.start, row.stop) for row in reversed(rows)).most_common(1)[0][0]
    # pandas and R leave the heading of the index empty.
    wide = [row for row in rows if row.stop >= stop and row.filled >= stop - start - 1]
    wide = [row for row in wide if row.filled > 1] or wide or rows
    header = next((row for row in wide[:3] if _is_header(row)), None)
    if header is None:
        raise ValueError(f"it has no header. Name the columns above {wide[0].described()}.")
    # A row that groups the columns has gaps, and the row below it names them all.
    for below in rows[rows.index(header) + 1 :][:1]:
        if header.start == below.start and header.filled < below.filled and _is_header(below):
            header = below
    for row in rows[: rows.index(header)]:
        if row.numeric and row.stop >= stop:
            layout.notes.append(f"{row.described()} is above the header, and was left out.")
    return header


def _is_header(row: Row) -> bool:
    return not row.numeric and any(map(is_word, row.cells))


def _from_rows(rows: list[Row], layout: Layout) -> Any:
    import pandas

    header = _header(rows[:_SAMPLE], layout)
    body = [row for row in rows if row.number > header.number]
    left, right = (
        min(row.start for row in (header, *body)),
        max(row.stop for row in (header, *body)),
    )
    return pandas.DataFrame(
        [[None if cell == "" else cell for cell in row.between(left, right)] for row in body],
        index=[row.number for row in body],
        columns=[*map(str, header.between(left, right))],
    )


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that cuts the most lines into the same number of cells."""

    def agreement(delimiter: str) -> int:
        widths = Counter(row.width for row in delimiters.split(lines, delimiter) if row.width > 1)
        return max(widths.values(), default=0)

    scores = {d: agreement(d) for d in delimiters.CANDIDATES if d != decimal}
    # A title may add a line to a weaker delimiter's score, so nearly the best is good enough.
    best = max(scores.values())
    lines_filled = sum(bool(line.strip()) for line in lines)
    if 2 * best < lines_filled:  # a single column
        return "\t"
    return next(d for d, score in scores.items() if score >= 0.75 * best)


def _from_text(file: Path, encoding: str | None, layout: Layout) -> Any:
    import pandas

    require_memory(file.stat().st_size / 2, "its table")
    lines = list(islice(decoding.lines(file, encoding), _SAMPLE))
    decoding.require_text("".join(lines))
    if lines and (hint := text.SEPARATOR_HINT.fullmatch(lines[0])):
        lines[0], layout.delimiter = "", layout.delimiter or hint[1]
    for i, line in enumerate(lines):  # below the header, # may begin a label
        if line.strip() and not text.COMMENT.match(line):
            break
        lines[i] = ""
    delimiter = layout.delimiter or _delimiter(lines, layout.decimal)
    rows = delimiters.split(lines, delimiter)
    header = _header(rows, layout)
    body = [row for row in rows if row.number > header.number]
    if layout.decimal is None:
        layout.decimal = _decimal(body, delimiter)
    names = [*map(str, header.cells)]
    if body and all(row.stop == len(names) + 1 for row in body if row.filled):
        names.insert(0, "")  # R leaves out the corner above its row labels

    source = _Lines(islice(decoding.lines(file, encoding), header.number, None))
    with warnings.catch_warnings():
        warnings.simplefilter("error", pandas.errors.ParserWarning)  # it would drop cells
        try:
            frame = pandas.read_csv(
                source,
                sep=r"\s+" if delimiter == " " else delimiter,
                decimal=layout.decimal or ".",
                names=range(len(names)),
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,  # so that rows keep their numbers
                keep_default_na=False,
                na_values=[""],
                low_memory=False,  # so that a column has one type throughout
            )
        except (pandas.errors.ParserError, pandas.errors.ParserWarning) as error:
            raise ValueError(
                f"a row has more cells than the header's {len(names)}, or an open quote. Counting "
                f"lines from below the header, in row {header.number}: {str(error).strip()}"
            ) from None
    frame.index += header.number + 1
    for j in frame.columns[[dtype.kind == "O" for dtype in frame.dtypes]]:
        distinct = frame[j].dropna().unique()
        if any(isinstance(cell, str) and cell != cell.strip() for cell in distinct):
            frame[j] = frame[j].str.strip()
    return frame.dropna(how="all").set_axis(names, axis=1)


def _decimal(body: list[Row], delimiter: str) -> str | None:
    """The decimal mark of these rows. None leaves it to each column that turns out to need one."""
    marked = [
        (cell, f"row {row.number}, column {j + 1}")
        for row in body
        for j, cell in row.written.items()
        if isinstance(cell, str) and ("," in cell or "." in cell)
    ]
    if delimiter == "," or not any(proves_mark(cell) or delimiter == ";" for cell, _ in marked):
        return None
    return decimal_mark(marked, delimiter)


class _Lines:
    """Our decoded lines as a file for pandas, so that both count and clean them alike."""

    def __init__(self, lines: Any) -> None:
        self._lines = lines

    def __iter__(self) -> Any:
        return self._lines

    def read(self, size: int = -1) -> str:
        batch = list(islice(self._lines, 4096))
        return "\n".join(batch) + "\n" if batch else ""
