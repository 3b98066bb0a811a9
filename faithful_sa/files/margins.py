"""What lies above and below a table: titles and footnotes.

Prose goes without a word. A row that holds a number goes only with a note, and so does one that
stays although it may be prose.
"""

import re
from itertools import pairwise

from faithful_sa.files.cells import currency, is_dash, is_word, rough_values
from faithful_sa.files.headings import MISTYPED
from faithful_sa.files.layout import Layout
from faithful_sa.files.rows import Row
from faithful_sa.files.totals import is_total

_NAME_OR_VALUE = ("none", "true", "false")
_REMARK = re.compile(
    r"(?i)[*†©].*\w.*|(sources?|notes?|nb|quellen?|fuente|fonte)( ?:.*)"
    r"|(table|figure) \d+[.:].*|(last )?(updated|retrieved|accessed|copyright)\b.*"
)
_LONGEST_MARGIN = 12  # rows; what is longer than this is a table in its own right
_YEARS = range(1900, 2100)
_FAR_BELOW_A_YEAR = 1000  # among numbers that are all smaller, one in `_YEARS` is taken for a year


def split(rows: list[Row], layout: Layout) -> tuple[list[Row], list[Row]]:
    """Return the rows above the first row of data, and the rows of data, without empty ones."""
    rows = [row for row in rows if row.filled]
    if layout.cells is None:
        rows = _without_preamble(rows, layout)
    first = _first_data(rows)
    above, body = rows[:first], rows[first:]
    if layout.cells is None:
        body = _without_footnotes(body, layout)
        _note_unlikely_ends(above, body, layout)
    return above, body


def _first_data(rows: list[Row]) -> int:
    """Return the position of the first row of data."""
    first = next((i for i, row in enumerate(rows) if _holds_data(row)), None)
    if first is None:  # there may be more labels and notes than numbers
        first = next((i for i, row in enumerate(rows) if i and row.numeric), None)
    if first is None:
        raise ValueError("it holds no numbers.")
    if 0 < first < len(rows) - 1 and _is_unitless(rows[first], rows[first + 1]):
        return first + 1
    headed = first and rows[first - 1].stop == rows[first].stop and _is_names(rows[first - 1])
    if not headed and _is_price_list(rows[first], rows[first + 1 : first + 3]):
        return first + 1
    # Under a header, a wordy row is data if its numbers stand where the next row's do.
    while first > 1 and rows[first].numeric and rows[first - 1].numeric == rows[first].numeric:
        if rows[first - 2].stop < rows[first - 1].stop:
            break
        first -= 1
    return first


def _is_unitless(row: Row, below: Row) -> bool:
    """Return whether it is a row of units for columns that have none: dashes, and no label."""
    labelled = row.start > below.start and is_word(below.at(below.start))
    return labelled and all(map(is_dash, row.written.values()))


def _is_price_list(row: Row, below: list[Row]) -> bool:
    """Return whether the row is like $10, $20, and so names the bare numbers below it."""
    if not (below and row.numeric and all(currency(row.at(j)) for j in row.numeric)):
        return False
    return not any(currency(line.at(row.numeric[-1])) for line in below)


def _is_title(row: Row) -> bool:
    """Return whether the row is prose that the delimiter may have cut up: mostly words."""
    first, *rest = row.written.values() or [""]
    if row.hidden or not is_word(first):
        return False
    if not rest:
        return not MISTYPED.fullmatch(str(first))
    return 2 * sum(map(is_word, rest)) > len(rest)


def _holds_data(row: Row) -> bool:
    cells = list(row.written.values())
    ambiguous = [str(cell).lower() for cell in cells if str(cell).lower() in _NAME_OR_VALUE]
    if len(set(ambiguous)) < len(ambiguous) or len(ambiguous) == len(cells) == 1:
        return True  # missing values, since names would differ
    return not (_is_title(row) or _is_names(row))


def _is_names(row: Row) -> bool:
    """Return whether the row is all words, but for a dash as a unit, or an NA that is a name."""
    cells = list(row.written.values())
    beyond_label = cells[1:] if row.start == 0 else cells
    if len(cells) == 1 and MISTYPED.fullmatch(str(cells[0])):
        return False
    if row.hidden or row.numeric or cells.count("NA") > 1 or not any(map(is_word, beyond_label)):
        return False
    return all(is_word(cell) or is_dash(cell) or cell == "NA" for cell in cells)


def _is_remark(row: Row) -> bool:
    """Return whether the row announces itself as prose, as "Source: …" does."""
    return _REMARK.fullmatch(str(row.at(row.start))) is not None


def _is_sentence(row: Row) -> bool:
    first = row.at(row.start)
    return _is_remark(row) or (is_word(first) and len(str(first).split()) > 2)


def _gap(upper: Row, lower: Row) -> bool:
    """Return whether an empty row lies between the two."""
    return lower.number > upper.number + 1


def _without_preamble(rows: list[Row], layout: Layout) -> list[Row]:
    """Drop lines like "Year, 2024" that come before the header, and differ from the data."""
    for i, (header, data) in enumerate(pairwise(rows[:_LONGEST_MARGIN])):
        if not (_is_names(header) and data.numeric and header.stop >= data.stop):
            continue
        numbered = [row for row in rows[:i] if _holds_data(row)]
        if not numbered:
            break
        short = len(numbered) == 1 and len(numbered[0].numeric) == 1
        set_off = short and _gap(rows[i - 1], header)
        if not (set_off or all(row.stop < data.stop or _is_remark(row) for row in numbered)):
            break
        for row in numbered:
            layout.leave_out(row.described(), "a title")
        return [row for row in rows if row not in numbered]
    return rows


def _without_footnotes(body: list[Row], layout: Layout) -> list[Row]:
    end = len(body)
    while end > 1 and _may_be_footnote(body[end - 1], body[0]):
        end -= 1
    # Footnotes begin after an empty row, or with a sentence. A lone label may have lost its data.
    while end < len(body) and not (_gap(body[end - 1], body[end]) or _is_prose(body[end])):
        end += 1
    set_off = end < len(body) and _gap(body[end - 1], body[end])
    for row in body[end:]:
        cut_at_spaces = layout.delimiter == " " and _is_title(row)
        if not set_off or (row.numeric and not cut_at_spaces):
            layout.leave_out(row.described(), "a footnote")
    return body[:end]


def _is_prose(row: Row) -> bool:
    return _is_remark(row) or (_is_sentence(row) and not row.numeric)


def _may_be_footnote(row: Row, data: Row) -> bool:
    if _is_remark(row):
        return not _is_remark(data)
    if row.hidden or (row.numeric and set(data.numeric) <= set(row.numeric)):
        return False
    return _is_title(row) or (_is_sentence(row) and len(row.numeric) < len(data.numeric))


def _note_unlikely_ends(above: list[Row], body: list[Row], layout: Layout) -> None:
    """Note a first or last row that fits the table, but has the marks of a title or a footnote."""
    if len(body) < 3:
        return
    gaps = [_gap(upper, lower) for upper, lower in pairwise(body)]
    ends = [(body[-1], body[:-1], gaps[-1], "footnote")]
    if not above and layout.header is None:
        ends.append((body[0], body[1:], gaps[0], "title"))
    for row, others, set_off, kind in ends:
        if _may_be_prose(row, others, set_off, is_only_gap=sum(gaps) == 1):
            layout.extent_notes.append(f"{row.described()} may be a {kind}, and was read as data")


def _may_be_prose(row: Row, others: list[Row], set_off: bool, is_only_gap: bool) -> bool:
    """Return whether a row that is shaped like the `others` may be one like "Year, 2024".

    It is `set_off` if an empty row parts it from them.
    """
    first = row.at(row.start)
    if not (is_word(first) or (set_off and row.filled == 1)) or is_total(first):
        return False
    if len(row.numeric) != 1 or row.filled != others[0].filled:
        return False
    own, *rest = rough_values(line.at(row.numeric[0]) for line in (row, *others))
    if own in _YEARS and max(map(abs, rest)) < _FAR_BELOW_A_YEAR:
        return True
    return _is_remark(row) or (set_off and is_only_gap and is_word(first))
