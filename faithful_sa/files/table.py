"""Finds the block of numbers among titles, headers, labels, notes and totals.

Each cell is given one role. A cell in the block must be a number, or reading stops. A cell that
might be data gets another role only with a note, and so does one that is data by a guess.
"""

import re
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from faithful_sa.core.labels import Label, key, same
from faithful_sa.core.tables import Table, long_columns
from faithful_sa.files import headings, long, margins, totals
from faithful_sa.files.cells import Cell, is_amount, is_number, is_word
from faithful_sa.files.layout import Layout
from faithful_sa.files.rows import Row, rough_block
from faithful_sa.files.values import numbers, sums_to

_NOTES_HEADING = re.compile(r"(?i)(foot)?notes?|comments?|remarks?|sources?|description")


@dataclass
class _Block:
    """The rows of data, and the columns that they span."""

    body: list[Row]
    columns: range
    top: int  # the row where the table begins, with its header
    heading: dict[int, Cell] | None = None

    def name(self, column: int) -> str:
        """Return a column's heading, which is empty if there is no header."""
        return str((self.heading or {}).get(column, ""))

    def place(self, column: int) -> str:
        """Return how a note calls a column: by its number and its first text."""
        cells = (self.name(column), *(row.at(column) for row in self.body))
        return f"column {column + 1} ({next(filter(None, cells), '')!r})"


def parse(rows: list[Row], layout: Layout) -> tuple[Table, list[str]]:
    """Return the table, and the places of the dashes in it, which stand as 0 for now."""
    blank = [row.number for row in rows if not row.filled]
    above, body = margins.split(layout.cropped(rows), layout)
    block = _headed(above, body, layout)
    if not block.body:
        raise ValueError("it holds no numbers beside its header and labels.")
    if layout.labels is None and long_columns([*map(block.name, block.columns)]):
        _drop_total_rows(block, layout)
        return long.from_rows(block.body, block.heading or {}, block.top, layout)
    had_total = _drop_total_rows(block, layout)
    labels, data = _column_roles(block, had_total, layout)
    if not data:
        raise ValueError("it holds no numbers beside its header and labels.")
    values, dashes = numbers(block.body, data, layout, block.heading is not None)
    names: list[Label] | None = None if block.heading is None else [*map(block.name, data)]
    table = Table(values, _row_labels(block.body, labels), names, (*map(block.name, labels),))

    table = _without_summaries(table, block.body, data, layout)
    # Under one header, rows that each have a name of their own are one table, spaced out.
    if not (names and len(data) > 1 and len(set(table.rows or ())) == len(block.body)):
        _note_separate_blocks(block.body, blank, layout)
    used = labels + data
    layout.found_table(range(block.top, block.body[-1].number + 1), range(min(used), max(used) + 1))
    return table, dashes


def _note_separate_blocks(body: list[Row], blank: list[int], layout: Layout) -> None:
    """Note empty rows that part the numbers into blocks. Even spacing parts nothing."""
    if layout.cells is not None:
        return
    before = np.searchsorted(blank, [row.number for row in body])
    gaps = [lower - upper for upper, lower in pairwise(before)]
    if len(set(gaps)) > 1:
        row = body[gaps.index(max(gaps)) + 1]
        layout.extent_notes.append(
            f"{row.described()} follows an empty row and may begin another table, "
            "which was read as more rows"
        )


def _without_summaries(table: Table, body: list[Row], data: list[int], layout: Layout) -> Table:
    """Drop a row and a column that the numbers show to be totals, from `body` and `data` too."""
    if layout.cells is not None or (same(table.rows, table.columns) and sums_to(1, table.values)):
        return table
    places = [f"row {row.number}" for row in body]
    if (i := totals.summary(table.values, table.rows, table.columns, places, layout)) is not None:
        del body[i]
        table = replace(table, values=np.delete(table.values, i, 0), rows=_without(table.rows, i))
    places = [f"column {j + 1}" for j in data]
    if (j := totals.summary(table.values.T, table.columns, table.rows, places, layout)) is not None:
        del data[j]
        values = np.delete(table.values, j, 1)
        table = replace(table, values=values, columns=_without(table.columns, j))
    return table


def _without(labels: list[Label] | None, i: int) -> list[Label] | None:
    return labels and labels[:i] + labels[i + 1 :]


def _headed(above: list[Row], body: list[Row], layout: Layout) -> _Block:
    """Return the block with its header: a row of words above the numbers, or their first row."""
    if layout.header is False and above and above[-1].filled > 1:
        above, body = [], [above[-1], *body]
    if len(above) > 1 and headings.are_units(above[-1], above[-2]):
        layout.note_guess(f"{above[-1].described()} was left out, as units", "header")
        above = above[:-1]
    if layout.header is not False:
        above, body = _back_to_header(above, body, layout)
    left, right = min(row.start for row in body), max(row.stop for row in body)
    if above and above[-1].filled > 1 and layout.cells is None:
        right = _before_unnamed_notes(body, above[-1].stop, right, layout)
    heading = headings.heading_above(above[-1], body, left, right) if above else None
    if heading is not None:
        _note_unlikely_header(above, body, right - left, layout)
        columns = range(left, left + len(heading))  # a named column without values is not dropped
        return _Block(body, columns, above[-1].number, dict(zip(columns, heading, strict=True)))
    if above and above[-1].numeric and layout.delimiter != " " and layout.cells is None:
        layout.leave_out(above[-1].described(), "a title")
    return _headed_by_first_row(body, range(left, right), layout)


def _headed_by_first_row(body: list[Row], columns: range, layout: Layout) -> _Block:
    """Return the block, with its own first row as the header if that names the columns."""
    first, left, right = body[0], columns.start, columns.stop
    heading = first.between(left, right)
    # R and pandas leave out the corner above the row labels.
    short = len(body) > 1 and first.stop == right - 1 and first.width < body[1].width
    shifted = ["", *heading[:-1]]
    side = [row.at(left) for row in body[1:]]
    if short and heading[0] != "" and headings.corner_header(shifted, side, layout):
        heading = shifted
        body = [Row(first.number, [""] * left + shifted), *body[1:]]
    if headings.numeric_header(body, columns, layout):
        return _Block(body[1:], columns, first.number, dict(zip(columns, heading, strict=True)))
    return _Block(body, columns, first.number)


def _back_to_header(
    above: list[Row], body: list[Row], layout: Layout
) -> tuple[list[Row], list[Row]]:
    """Return the rows above and the body again, if the header lies above other rows of words.

    Rows between a header and its numbers are not titles. They may have lost their numbers.
    """
    first = body[0]
    for i in reversed(range(len(above))):
        header, between = above[i], above[i + 1 :]
        if long_columns(header.cells):
            return above[: i + 1], [*between, *body]
        if header.number + len(between) + 1 != first.number:
            break
        fits = header.stop == first.stop and header.filled >= max(first.filled - 1, 2)
        # R's header is one cell short, and has no empty cell at its end.
        if len(between) == 1 and between[0].filled > 1 and between[0].width == first.stop - 1:
            break
        short = between and all(row.stop < first.stop for row in between)
        if fits and short and is_word(first.at(first.start)) and layout.delimiter != " ":
            for row in between if layout.cells is None else ():
                layout.leave_out(row.described(), "it has no numbers")
            return above[: i + 1], body
    return above, body


def _note_unlikely_header(above: list[Row], body: list[Row], width: int, layout: Layout) -> None:
    """Note a header that may be a row of data with its numbers mistyped."""
    lower = above[-1]
    upper = above[-2] if len(above) > 1 and width > 1 else None
    second = upper and upper.number + 1 == lower.number and upper.filled >= lower.filled
    side = {row.at(row.start) for row in body}
    decimals = [c for c in lower.cells if re.search(r"\d\.\d", str(c)) and c not in side]
    amounts = sum(map(is_amount, decimals)) >= len(body[0].numeric) > 0
    if second and not lower.numeric:
        layout.note_guess(
            f"row {lower.number} has no numbers, and was read as the header", "header"
        )
    elif second or amounts or any(map(is_number, decimals)):
        layout.note_guess(f"{lower.described()} may be data, and was read as the header", "header")


def _is_text(body: list[Row], column: int) -> bool:
    """Return whether a column has nothing that might be data: only words, or empty cells."""
    cells = (row.at(column) for row in body)
    if not all(cell in ("", "NA") or (is_word(cell) and not is_amount(cell)) for cell in cells):
        return False
    return {row.at(column) for row in body} - {""} != {"NA"}  # NA alone is missing data


def _before_unnamed_notes(body: list[Row], named: int, right: int, layout: Layout) -> int:
    """Return where the table ends: with its header, if all that lies to the right is words."""
    beyond = range(named, right)
    if not all(_is_text(body, j) for j in beyond) or not any(row.numeric for row in body):
        return right
    for j in beyond:
        if text := next((row.at(j) for row in body if row.at(j)), None):
            layout.leave_out(f"column {j + 1} ({text!r})", "notes")
    return min(named, right)


def _drop_total_rows(block: _Block, layout: Layout) -> bool:
    """Drop the rows that are called totals, if the last is one.

    Return whether the first column named them. This comes before the numbers are read, because a
    row of totals often has gaps.
    """
    left = block.columns[0]

    def is_total(row: Row) -> bool:
        return any(totals.is_total(row.at(j)) for j in (left, left + 1, block.columns[-1]))

    if layout.cells is not None or not is_total(block.body[-1]) or _is_chain(block):
        return False
    found = [row for row in block.body if is_total(row)]
    if len(found) == len(block.body):
        return False
    for row in found:
        layout.leave_out(row.described(), "a total")
    block.body = [row for row in block.body if row not in found]
    return totals.is_total(found[-1].at(left))


def _is_chain(block: _Block) -> bool:
    """Return whether it is a transition matrix as it stands, so that "total" names a state."""
    left, *rest = block.columns
    if not same([*map(block.name, rest)], [row.at(left) for row in block.body]):
        return False
    return sums_to(1, rough_block(block.body, block.columns[1:]))


def _column_roles(block: _Block, had_total: bool, layout: Layout) -> tuple[list[int], list[int]]:
    """Return the columns of labels, and those of data. Notes and totals are in neither.

    `had_total` is whether the first column named a row of totals, which shows that it holds labels.
    """
    body, columns = block.body, block.columns
    text = [j for j in columns if _is_notes(block, j)] if len(body) > 1 or block.heading else []
    span = columns  # without the text at the right edge
    while len(span) > 1 and span[-1] in text:
        span = span[:-1]
    assumed = replace(layout, labels=True) if had_total and layout.labels is None else layout
    count = headings.label_count(body, block.heading, span, assumed)
    labels, data = list(columns[:count]), list(columns[count:])

    text = [j for j in text if j in data and (j >= span.stop or _is_inner_text(block, j, layout))]
    if len(text) == len(data):
        return labels, data
    labels = _with_text_as_labels(block, labels, text, layout)
    return labels, _without_total_column(block, [j for j in data if j not in text], layout)


def _is_inner_text(block: _Block, column: int, layout: Layout) -> bool:
    """Return whether a column without numbers, among those with them, may be set aside.

    An empty one there has lost its data, and must be refused later.
    """
    return layout.labels is not False and any(row.at(column) for row in block.body)


def _with_text_as_labels(
    block: _Block, labels: list[int], text: list[int], layout: Layout
) -> list[int]:
    """Return the columns of labels, with any `text` column that names the rows. Note the rest."""
    for j in text:
        if layout.labels is None and _names_the_rows(block, j, has_labels=bool(labels)):
            labels = [*labels, j]
            if layout.cells is None:
                layout.extent_notes.append(f"{block.place(j)} was read as the labels")
        elif layout.cells is None and any(row.at(j) for row in block.body):
            layout.leave_out(block.place(j), "notes")
    return labels


def _names_the_rows(block: _Block, column: int, has_labels: bool) -> bool:
    """Return whether a column of text is part of (state, action), or gives each row a name."""
    cells, name = [row.at(column) for row in block.body], block.name(column)
    if not headings.are_names(cells):
        return False
    has_actions = "action" in map(key, map(block.name, block.columns))
    if has_actions and key(name) in ("state", "action"):  # these may repeat
        return True
    return not has_labels and len(set(cells)) == len(cells) and not _NOTES_HEADING.fullmatch(name)


def _without_total_column(block: _Block, data: list[int], layout: Layout) -> list[int]:
    """Return the columns of data, without the last if it is called a total."""
    is_called_total = len(data) > 1 and totals.is_total(block.name(data[-1]))
    if not is_called_total or layout.cells is not None or _is_chain(block):
        return data
    layout.leave_out(block.place(data[-1]), "a total")
    return data[:-1]


def _is_notes(block: _Block, column: int) -> bool:
    """Return whether a column holds no data, by its heading or its cells."""
    body, name = block.body, block.name(column)
    if _NOTES_HEADING.fullmatch(name):  # it may hold anything, unless it is all numbers
        cells = [row.at(column) for row in body]
        return any(map(is_word, cells)) or not any(cell != "" for cell in cells)
    return _is_text(body, column) and (not name or any(row.at(column) for row in body))


def _row_labels(body: list[Row], columns: list[int]) -> list[Label] | None:
    """Return each row's label, which is a tuple if there are several `columns` of labels."""
    if len(columns) < 2:
        return [str(row.at(columns[0])) for row in body] if columns else None
    labels: list[Label] = []
    last = ("",) * len(columns)
    for row in body:  # a pivot table writes each outer label once
        last = tuple(str(row.at(j)) or above for j, above in zip(columns, last, strict=True))
        labels.append(last)
    return labels
