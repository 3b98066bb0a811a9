"""Panels and logs: a row a record, with columns of text and of numbers, and perhaps gaps."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from faithful_sa.core.labels import Label, find, key, letters, shown
from faithful_sa.core.memory import require_memory
from faithful_sa.files import binary, decoding, delimiters, formats, text, totals, workbook
from faithful_sa.files.cells import decimal_mark, is_absent, is_word, number, proves_mark
from faithful_sa.files.layout import Layout
from faithful_sa.files.rows import Row

_SAMPLE = 200  # the lines from which a text file's form is judged
# Those who have records cannot pass the options of `read_array`.
_ONE_SHEET = "To settle it, save the sheet of records as a file of its own."
_ONE_READING = "Save the numbers with a decimal point, and with no mark for thousands."
_NEARLY_THE_BEST = 0.75  # of the best delimiter's score, since a title may add a line to a rival's
_LINES_AT_ONCE = 4096  # that pandas is handed


@dataclass(frozen=True)
class Records:
    """A DataFrame in which only empty cells are missing, and how to speak of it to its owner.

    Attributes:
        frame: for a file, its index is the row's number in an editor, a spreadsheet or Stata.
        source: the file's path, or the argument's name.
        decimal: the decimal mark, if it is known.
        notes: what the user should be told of how it was read.
        delimiter: that of a text file, and otherwise None.
        stata_codes: by heading, the number that Stata stores for each value label.
    """

    frame: Any
    source: str
    decimal: str | None = None
    notes: tuple[str, ...] = ()
    delimiter: str | None = None
    stata_codes: Mapping[Label, Mapping[Label, Any]] = field(default_factory=dict)

    def place(self, position: int) -> str:
        """Return how the user would find the record at this position, which counts from 0."""
        return f"{self.source}, row {self.frame.index[position]}"

    def refuse(self, heading: Label, rows: Sequence[Label], fault: str) -> None:
        """Raise if there are any `rows`, which are entries of the frame's index."""
        if len(rows):
            rows = list(rows)
            where = f"row {rows[0]}" if len(rows) == 1 else f"rows {shown(rows)}"
            raise ValueError(
                f"{self.source}, {where}: {heading!r} {fault}. Mend or remove such rows."
            )

    def find(self, *names: Label) -> Any:
        """Return the column under the first of these names that is there as a Series, or None."""
        headings, source = list(self.frame.columns), f"the columns of {self.source}"
        spelt = [*map(letters, headings)]
        for name in names:
            if spelt.count(letters(name)) == 1:
                return self.frame.iloc[:, spelt.index(letters(name))]
            if letters(name) in spelt and (j := find(name, headings, source)) is not None:
                return self.frame.iloc[:, j]
        found = (find(name, headings, source) for name in names)  # as "from_state" is "state"
        return next((self.frame.iloc[:, j] for j in found if j is not None), None)

    def column(self, *names: Label) -> Any:
        """Return what `find` does, and refuse records that have no such column."""
        found = self.find(*names)
        if found is None:
            raise ValueError(
                f"{self.source} has no column {names[0]!r}. Its columns are "
                f"{shown(list(self.frame.columns))}. Rename the one that is meant."
            )
        return found

    def require_apart(self, *wanted: Sequence[Label]) -> None:
        """Refuse records in which one column would serve two purposes, each given by its names.

        For example, a lone "state" must not be taken for "to_state" too.
        """
        uses: dict[Label, Label] = {}
        for names in wanted:
            if (heading := self.column(*names).name) in uses:
                raise ValueError(
                    f"{self.source} needs a column each for {uses[heading]!r} and {names[0]!r}, "
                    f"and has only {heading!r}. Its columns are {shown(list(self.frame.columns))}. "
                    "Add the other, or rename the one that is meant."
                )
            uses[heading] = names[0]

    def numbers(self, *names: Label) -> np.ndarray:
        """Return a column as float64. Empty cells and NA are NaN, and other words are refused."""
        column = self.column(*names)
        if column.dtype.kind in "biuf":
            return column.to_numpy(np.float64, na_value=np.nan)
        codes, distinct = factorised(column)
        stored = self.stata_codes.get(column.name, {})
        cells = [c if number(str(c)) is not None else stored.get(c, c) for c in distinct]
        cells = [c if isinstance(c, int | float) else str(c).strip() for c in cells]
        where = f"{self.source}, column {column.name!r}"
        written = ((cell, where) for cell in cells if isinstance(cell, str))
        mark = self.decimal or decimal_mark(written, self.delimiter, _ONE_READING)
        values = np.full(len(cells) + 1, np.nan)  # the last is for the code -1, of an empty cell
        for code, cell in enumerate(cells):
            if (value := number(cell, mark)) is not None:
                values[code] = value
            elif not is_absent(cell) or str(cell).startswith("="):
                place = self.place(int((codes == code).argmax()))
                raise ValueError(f"{place}, column {column.name!r}: {cell!r} is not a number.")
        return values[codes]


def factorised(cells: Any) -> tuple[np.ndarray, list[Any]]:
    """Return a Series as codes, with −1 for an empty cell, and the `plain` cell of each code."""
    try:
        codes, distinct = cells.factorize()
    except (TypeError, NotImplementedError):  # lists or arrays, as Parquet stores tuples
        codes, distinct = cells.astype(object).map(plain).factorize()
    found = distinct.tolist()
    return codes, found if distinct.dtype.kind in "biuf" else [*map(plain, found)]


def plain(cell: Any) -> Label:
    """Return the cell in Python's own types, with a tuple for an array or a tensor."""
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    if not isinstance(cell, Hashable | list):
        raise ValueError(f"{cell!r} cannot be a state or an action. Use a number, text or a tuple.")
    return tuple(map(plain, cell)) if isinstance(cell, tuple | list) else cell


def read_records(
    data: Any,
    argument: str = "data",
    *,
    labels: Collection[Label] = (),
    layout: Layout | None = None,
) -> Records:
    """Return a DataFrame as it is, or the table in a text, .xlsx, .dta or .parquet file.

    Titles above the header and wholly empty rows are skipped, and no other row. "NA" and "None"
    stay text. In a text file, so does all that stands under the headings `labels`, which is for
    `Column` to judge.
    """
    import pandas  # slow to import, so only those who have records wait for it

    if isinstance(data, Records):  # read already, by a caller that uses it more than once
        return data
    if isinstance(data, pandas.DataFrame):
        # After set_index or groupby, some of the user's columns are in the index.
        levels = [n for n in data.index.names if n is not None and n not in data.columns]
        frame = data.reset_index(levels).set_axis(data.index) if levels else data
        return Records(frame, argument)
    if not isinstance(data, str | os.PathLike):
        raise ValueError(f"{argument} must be a DataFrame or a path, not {type(data).__name__}.")
    return _from_file(data, labels, layout or Layout())


def _from_file(path: str | os.PathLike[str], labels: Collection[Label], layout: Layout) -> Records:
    import pandas

    stata_codes: dict[Label, dict[Label, Any]] = {}
    with formats.opened(path) as (file, kind):
        if kind == "text":
            frame = _from_text(file, layout, labels)
        elif kind == "xlsx":
            frame = _from_rows(workbook.read(file, None, layout.notes, _ONE_SHEET), layout)
        elif kind in ("stata", "parquet"):
            frame = binary.read_frame(file, kind, value_labels=False)
            if kind == "stata":
                frame, stata_codes = _with_value_labels(file, frame)
            frame.index = pandas.RangeIndex(1, len(frame) + 1)
        else:
            raise ValueError("it has no named columns. Save it as .csv, .xlsx, .dta or .parquet.")
        frame = frame.dropna(how="all")
        if frame.empty:
            raise ValueError("it holds no records below its header.")
    if totals.is_total(frame.iloc[-1, 0]):
        layout.notes.append(f"row {frame.index[-1]} may be a total, and was read as a record.")
    notes = tuple(f"{file}: {note}" for note in layout.notes)
    return Records(frame, str(file), layout.decimal, notes, layout.delimiter, stata_codes)


def _with_value_labels(file: Path, stored: Any) -> tuple[Any, dict[Label, dict[Label, Any]]]:
    """Return a Stata file as Stata shows it, and the numbers behind its value labels."""
    frame, codes = stored, {}
    with suppress(ValueError):  # two numbers share a label, so only the numbers tell them apart
        frame = binary.read_frame(file, "stata")
    for heading in frame.select_dtypes("category"):
        first = frame[heading].dropna().drop_duplicates()
        codes[heading] = dict(zip(first, stored[heading][first.index].tolist(), strict=True))
    return frame.mask(frame.isin([""])), codes  # Stata's missing text is empty


def _header(rows: list[Row], layout: Layout) -> Row:
    """Return the first row that is as wide as the records are. Any rows above it are titles."""
    rows = [row for row in rows if row.filled]
    if not rows:
        raise ValueError("it is empty.")
    start, stop = Counter((row.start, row.stop) for row in reversed(rows)).most_common(1)[0][0]
    # pandas and R leave the heading of the index empty.
    wide = [row for row in rows if row.stop >= stop and row.filled >= stop - start - 1]
    wide = [row for row in wide if row.filled > 1] or wide or rows
    header = next((row for row in wide[:3] if _is_header(row)), None)
    if header is None:
        tops = (row for row in rows if row.number <= wide[0].number)
        header = next((row for row in tops if _is_odd_header(row, stop)), None)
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


def _is_odd_header(row: Row, stop: int) -> bool:
    """Return whether it is a header without its corner, as R writes one, or with numbers in it."""
    if row.stop == stop - 1:
        return row.filled == row.stop > 1 and _is_header(row)
    return row.stop == stop and row.start <= 1 and key(row.at(0)) in ("", "state")


def _from_rows(rows: list[Row], layout: Layout) -> Any:
    import pandas

    header = _header(rows[:_SAMPLE], layout)
    body = [row for row in rows if row.number > header.number and row.filled]
    left, right = (
        min(row.start for row in (header, *body)),
        max(row.stop for row in (header, *body)),
    )
    return pandas.DataFrame(
        [
            [None if c == "" else getattr(c, "original", c) for c in row.between(left, right)]
            for row in body
        ],
        index=[row.number for row in body],
        columns=[*map(str, header.between(left, right))],
    )


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the delimiter that cuts the most lines into the same number of cells."""

    def agreement(delimiter: str) -> int:
        widths = Counter(row.width for row in delimiters.split(lines, delimiter) if row.width > 1)
        return max(widths.values(), default=0)

    scores = {d: agreement(d) for d in delimiters.CANDIDATES if d != decimal}
    best = max(scores.values())
    lines_filled = sum(bool(line.strip()) for line in lines)
    if 2 * best < lines_filled:  # a single column
        return "\t"
    return next(d for d, score in scores.items() if score >= _NEARLY_THE_BEST * best)


def _first_lines(file: Path, layout: Layout) -> list[str]:
    """Return the first lines of a text file, with the comments above its header blanked."""
    lines = list(islice(decoding.lines(file, layout.encoding), _SAMPLE))
    decoding.require_text("".join(lines))
    text.take_separator_hint(lines, layout)
    for i, line in enumerate(lines):  # below the header, # may begin a label
        if line.strip() and not text.COMMENT.match(line):
            break
        lines[i] = ""
    return lines


def _from_text(file: Path, layout: Layout, labels: Collection[Label]) -> Any:
    """Return a text file's records as a DataFrame. Columns named in `labels` stay as written."""
    require_memory(file.stat().st_size / 2, "its table")
    lines = _first_lines(file, layout)
    layout.delimiter = delimiter = layout.delimiter or _delimiter(lines, layout.decimal)
    rows = delimiters.split(lines, delimiter)
    header = _header(rows, layout)
    body = [row for row in rows if row.number > header.number]
    names = [*map(str, header.cells)]
    try:
        layout.decimal = layout.decimal or _decimal(body, delimiter)
    except ValueError:  # a label 1.10 may stand beside a reward of 0,5, so each column is judged
        labels = names
    if body and all(row.stop == len(names) + 1 for row in body if row.filled):
        names.insert(0, "")  # R leaves out the corner above its row labels

    below = islice(decoding.lines(file, layout.encoding), header.number, None)
    source = _Lines(below, delimiter if _quotes_its_text(lines, header, body) else None)
    wanted = {*map(letters, labels), *map(key, labels)}
    as_written = [j for j, name in enumerate(names) if {letters(name), key(name)} & wanted]
    frame = _parsed(source, len(names), as_written, header, layout)
    for j in frame.columns[[dtype.kind == "O" for dtype in frame.dtypes]]:
        distinct = frame[j].dropna().unique()
        if any(isinstance(cell, str) and cell != cell.strip() for cell in distinct):
            frame[j] = frame[j].str.strip()
    return frame.set_axis(names, axis=1)


def _parsed(
    source: "_Lines", width: int, as_written: list[int], header: Row, layout: Layout
) -> Any:
    """Return the lines below the header as pandas reads them, indexed by their row numbers."""
    import pandas

    with warnings.catch_warnings():
        warnings.simplefilter("error", pandas.errors.ParserWarning)  # it would drop cells
        try:
            frame = pandas.read_csv(
                source,
                sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
                decimal=layout.decimal or ".",
                names=range(width),
                dtype=dict.fromkeys(as_written, object),
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,  # so that rows keep their numbers
                keep_default_na=False,
                na_values=[""],
                low_memory=False,  # so that a column has one type throughout
            )
        except (pandas.errors.ParserError, pandas.errors.ParserWarning) as error:
            raise ValueError(
                f"a row has more cells than the header's {width}, or an open quote. Counting "
                f"lines from below the header, in row {header.number}: {str(error).strip()}"
            ) from None
    frame.index += header.number + 1
    return frame


def _quotes_its_text(lines: list[str], header: Row, body: list[Row]) -> bool:
    """Return whether names stand in quotes, as R writes them. A bare NA is then missing."""
    return all(
        f'"{cell}"' in lines[row.number - 1] or '"' in str(cell)
        for row in (header, *body)
        for cell in row.cells
        if is_word(cell) and cell not in ("TRUE", "FALSE")
    )


def _decimal(body: list[Row], delimiter: str) -> str | None:
    """Return the decimal mark of these rows, or None to leave it to each column that needs one."""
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
    """Our decoded lines as a file for pandas, so that both count and clean them alike.

    With a `delimiter`, a cell that is NA without quotes is emptied.
    """

    def __init__(self, lines: Any, delimiter: str | None) -> None:
        self._lines, self._bare = lines, None
        if delimiter is not None:
            inside = rf"[^\n{re.escape(delimiter)}]"
            self._bare = re.compile(rf'("[^"]*")|(?<!{inside})NA(?!{inside})')

    def __iter__(self) -> Any:
        return self._lines

    def read(self, size: int = -1) -> str:
        batch = list(islice(self._lines, _LINES_AT_ONCE))
        lines = "\n".join(batch) + "\n" if batch else ""
        if self._bare is not None and "NA" in lines:
            return self._bare.sub(lambda found: found[1] or '""', lines)
        return lines
