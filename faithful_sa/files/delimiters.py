"""How the lines of a text file are cut into cells. A space stands for any run of white space."""

import csv
import io
import re

from faithful_sa.files.cells import Cell, is_dash, is_number, is_word
from faithful_sa.files.layout import Layout
from faithful_sa.files.rows import Row

CANDIDATES = "\t;|, "
_LONGEST_SAMPLE = 500  # characters of a line; more tell nothing new, and take time
_SAMPLED_LINES = 20  # at each end of a file, since titles and footnotes may fill one end


def detect(lines: list[str], layout: Layout) -> str:
    """Return the delimiter that suits these lines best. A newline means that there is none."""
    filled = [line for line in lines if line.strip()]
    if len(filled) > 2 * _SAMPLED_LINES:
        filled = filled[:_SAMPLED_LINES] + filled[-_SAMPLED_LINES:]
    sample = [*map(_shortened, filled)]
    # The last candidate is no delimiter at all. Ties go to the earlier one.
    candidates = [d for d in CANDIDATES if any(d in line.strip() for line in sample)]
    candidates = [d for d in candidates if d != layout.decimal] + ["\n"]
    delimiter = max(candidates, key=lambda d: _fit(sample, d))
    # That fit goes by the last cell, which says nothing if the rows end in labels or notes.
    if delimiter in " \n" or not any(_is_value(cells[-1]) for cells in _cut(sample, delimiter)):
        rival = max(candidates, key=lambda d: _values_before_words(sample, d))
        values = sum(_is_value(cell) for cells in _cut(sample, delimiter) for cell in cells)
        if _values_before_words(sample, rival) > values:
            return rival
    if delimiter in ",\n" and layout.decimal is None and "," in candidates:
        return _comma_or_decimal(split([*map(_shortened, lines)], ","), layout) or delimiter
    return delimiter


def _shortened(line: str) -> str:
    """Return the start of a long line, with no broken exponent or open quote at its end."""
    if len(line) <= _LONGEST_SAMPLE:
        return line
    start = line[:_LONGEST_SAMPLE].rstrip("\t;|, .eE+-")
    return start + '"' * (start.count('"') % 2)


def split(lines: list[str], delimiter: str, skipped: int = 0) -> list[Row]:
    """Return the rows of these lines, which follow `skipped` others in their file."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(
        io.StringIO("\n".join(lines)),
        delimiter="\x00" if delimiter == "\n" else delimiter,
        skipinitialspace=True,
    )
    try:
        rows = [Row(skipped + reader.line_num, [*map(str.strip, cells)]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"row {skipped + reader.line_num}: {error}. Check its quotes.") from None
    # pandas writes a missing value that is alone on its line as "", which is no empty line.
    for row, below in zip(rows, [*rows[1:], Row(0, [])], strict=False):
        if lines[row.number - skipped - 1] == '""' and not any(map(is_word, below.cells)):
            row.cells[0] = "NaN"
    return rows


def _cut(lines: list[str], delimiter: str) -> list[list[Cell]]:
    """Return the filled cells of each filled row, or nothing if the lines cannot be cut so."""
    try:
        return [[*row.written.values()] for row in split(lines, delimiter) if row.filled]
    except ValueError:
        return []


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or is_dash(cell)


def _values_before_words(lines: list[str], delimiter: str) -> int:
    """Return how many values lie in rows that end in a word, if several rows are like that."""
    rows = [cells for cells in _cut(lines, delimiter) if not _is_value(cells[-1])]
    values = [count for cells in rows if (count := sum(map(_is_value, cells)))]
    return sum(values) if len(values) > 1 else 0


def _fit(lines: list[str], delimiter: str) -> tuple[int, int]:
    """Return a delimiter's score: rows that end in a number, and then the fewest other cells."""
    numeric = [cells for cells in _cut(lines, delimiter) if _is_value(cells[-1])]
    # A cell that holds a stronger delimiter was cut in the wrong place.
    stronger = re.compile(r"[\t;|]" if delimiter != " " else r"[;|]|,$|\d,\d.*,|[^\W\d],\S")
    whole = [cells for cells in numeric if not any(stronger.search(str(c)) for c in cells)]
    stray = sum(not _is_value(cell) for cells in numeric for cell in cells[1:])
    return len(whole) + len(numeric), -stray


def _comma_or_decimal(rows: list[Row], layout: Layout) -> str | None:
    """Return the delimiter if all lines are like 0,25, or None if they are not.

    Such a line is two whole numbers, or one number with a decimal comma and no delimiter.
    """
    filled = [row for row in rows if any(row.cells)]
    first = next((i for i, row in enumerate(filled) if any(map(is_number, row.cells))), 0)
    body = filled[first:]
    lines = [",".join(map(str, row.cells)) for row in body]
    pairs = [row for row in body if len(row.cells) == 2]
    if not pairs or not all(re.fullmatch(r"[-−]?\d+(,\d+)?%?", line) for line in lines):
        return None
    above = filled[first - 1].cells if first else []
    if len(above) == 2:
        return ","
    fractions = [str(row.cells[1]).rstrip("%") for row in pairs]
    if any(len(part) > 1 and part[0] == "0" for part in fractions):
        return "\n"
    ambiguity = (
        f"row {pairs[0].number}: {lines[body.index(pairs[0])]!r} may be two numbers, or one with "
        'a decimal comma. Pass decimal="." for two, or decimal="," for one.'
    )
    if len(body) == 1 and not above:
        return ","
    like_decimals = all(row.cells[0] == "0" for row in pairs) or (
        max(map(len, fractions)) > 1 and not any(part.endswith("0") for part in fractions)
    )
    if like_decimals or len(pairs) < len(body) or any(map(is_word, above)):
        raise ValueError(ambiguity)
    layout.notes.append(f"{ambiguity} It was read as two.")
    return ","
