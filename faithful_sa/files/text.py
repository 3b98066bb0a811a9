"""From a text file to rows of cells, without its comments."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

from faithful_sa.core.memory import require_memory
from faithful_sa.files import decoding, delimiters
from faithful_sa.files.binary import choose
from faithful_sa.files.cells import is_number
from faithful_sa.files.folding import SHORTEST_LINE, LineFolder
from faithful_sa.files.layout import Layout
from faithful_sa.files.rows import Row

COMMENT = re.compile(r"[#%](?: |$)|#(?![A-Z/0]+[!?]|N/A|[#,;\t])|```")
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?')  # Excel's way to name the delimiter
# A larger file is never held whole, and its wide rows are folded.
LARGE_BYTES = 500_000
_LARGE_SAMPLE = 24  # lines
_BYTES_PER_NUMBER = 4  # in the text, for each 8 bytes of memory that reading it takes
_TEXT_SAMPLE = 1000  # characters of each line that show whether the file is text at all
_MEMORY_CHECK_LINES = 1000  # between two checks that what has been read still fits
_SHOWN = 40  # characters of a comment, in a note
_OCTAVE_NAME = "# name: "
_NUMBERED_TITLE = re.compile(r"[^\W\d][^\d,;|\t]* \d+")  # Agent 1
_RANK = re.compile(r"#\d+\w*(?:[,;|\t ]+[-+.\d]\S*)+")  # the label #1, and then numbers
_QUOTED_LABEL = re.compile(r'"\d+"[ ,;\t][^"]+')


def read(file: Path, layout: Layout) -> list[Row]:
    """Return the file's rows. What is learnt on the way, like its delimiter, goes in `layout`."""
    size = file.stat().st_size
    require_memory(size / _BYTES_PER_NUMBER, "reading it as text", "Save it as .npy")
    lines = decoding.lines(file, layout.encoding)
    first = next(lines, "")
    lines = chain([first], lines)
    if first.startswith(("# Created by Octave", _OCTAVE_NAME)):
        lines = _octave_variable(list(lines), layout.name)
    return _rows(lines, size > LARGE_BYTES, layout)


def take_separator_hint(lines: list[str], layout: Layout) -> None:
    """Blank a first line such as "sep=;", and use its delimiter unless the user gave one."""
    if lines and (hint := _SEPARATOR_HINT.fullmatch(lines[0])):
        lines[0], layout.delimiter = "", layout.delimiter or hint[1]


def _octave_variable(lines: list[str], name: str | None) -> Iterator[str]:
    """Yield the lines of Octave's text format, with those of the other variables blanked."""
    names = [
        line.removeprefix(_OCTAVE_NAME).strip() for line in lines if line.startswith(_OCTAVE_NAME)
    ]
    name = choose(names, name, "variable") if len(names) > 1 else None
    current = None
    for line in lines:
        if line.startswith(_OCTAVE_NAME):
            current = line.removeprefix(_OCTAVE_NAME).strip()
        wanted = name in (None, current)
        if wanted and re.match(
            r"# ndims:|# type: (?!(global )?(float |bool )?(matrix|scalar))", line
        ):
            raise ValueError(f"{current!r} is no plain matrix. Save it with the option '-v7'.")
        yield line if wanted else ""


def _rows(lines: Iterator[str], large: bool, layout: Layout) -> list[Row]:
    """Learn the file's conventions from its first lines, and then cut all lines into rows."""
    head = _first_lines(lines, large)
    if not head:
        return []
    take_separator_hint(head, layout)
    last = _last_line_of_data(head)
    if _NUMBERED_TITLE.fullmatch(head[0].strip()) and not last.strip()[:1].isalpha():
        head[0] = ""
    has_row_labels = not re.match(r"\s*[-+.\d]", last)
    is_comment = partial(_is_comment, has_row_labels)

    decoding.require_text("".join(line[:_TEXT_SAMPLE] for line in head))
    sample = ["" if is_comment(line) else line for line in head]
    delimiter = layout.delimiter or delimiters.detect(sample, layout)
    if layout.labels is None and _quotes_its_row_labels(sample):
        layout.labels = True

    folder = LineFolder(delimiter, layout.decimal) if large and delimiter != "\n" else None
    rows, comments = _cut(chain(head, lines), delimiter, is_comment, folder)
    layout.delimiter = delimiter
    if comments and layout.cells is None:
        _note_comments(comments, [row for row in rows if row.numeric], layout)
    return [row for row in rows if row.number not in comments]


def _first_lines(lines: Iterator[str], large: bool) -> list[str]:
    """Take all the lines of a small file, or those of a large one up to its first wide rows."""
    head: list[str] = []
    while more := list(islice(lines, _LARGE_SAMPLE)):
        head += more
        if large and len(more[-1]) >= SHORTEST_LINE and not COMMENT.match(more[-1]):
            break
    return head


def _last_line_of_data(lines: list[str]) -> str:
    """Return the last line that is neither empty nor a comment, or "" if there is none."""
    return next((line for line in reversed(lines) if line.strip() and not COMMENT.match(line)), "")


def _is_comment(has_row_labels: bool, line: str) -> bool:
    """Return whether the line is a comment. Among row labels, one like #1 is a label too."""
    if not COMMENT.match(line):
        return False
    return not (has_row_labels and _RANK.fullmatch(line.rstrip()))


def _quotes_its_row_labels(sample: list[str]) -> bool:
    """Return whether each line is a quoted number and then bare ones, as R writes row labels."""
    body = [line for line in sample if line.strip()][1:]
    return len(body) > 1 and all(map(_QUOTED_LABEL.fullmatch, body))


def _cut(
    lines: Iterator[str],
    delimiter: str,
    is_comment: Callable[[str], bool],
    folder: LineFolder | None,
) -> tuple[list[Row], dict[int, str]]:
    """Return the rows, in which a comment is an empty one, and the comments by line number."""
    rows: list[Row] = []
    unfolded: list[str] = []  # the lines since the last that was folded
    comments, characters, number = {}, 0, 0
    for number, line in enumerate(lines, 1):
        if is_comment(line):
            comments[number], line = line, ""
        elif folder and (row := folder.fold(number, line)):
            rows += [*_split(unfolded, number, delimiter), row]
            unfolded.clear()
            continue
        unfolded.append(line)
        characters += len(line)
        if number % _MEMORY_CHECK_LINES == 0:
            require_memory(2 * characters, "reading it as text", "Save it as .npy")
    rows += _split(unfolded, number + 1, delimiter)
    return rows, comments


def _split(lines: list[str], following: int, delimiter: str) -> list[Row]:
    """Return the rows of the lines that come just before the line numbered `following`."""
    if not lines:
        return []
    decoding.require_text("".join(lines))
    return delimiters.split(lines, delimiter, skipped=following - 1 - len(lines))


def _note_comments(comments: dict[int, str], data: list[Row], layout: Layout) -> None:
    """Note each comment that may be a row of the table, and the first that may begin another."""
    if not data:
        return
    last, between = data[-1], []
    for number, line in comments.items():
        plain = '"' not in line and ":" not in line
        rows = delimiters.split([line[1:]], layout.delimiter or "\n") if plain else []
        if any(r.stop == last.stop and all(is_number(r.at(j)) for j in last.numeric) for r in rows):
            layout.leave_out(f"row {number} ({line[:_SHOWN]!r})", "a comment")
        elif len(data) > 3 and data[1].number < number < data[-2].number:
            between.append(f"row {number} ({line[:_SHOWN]!r})")
    # Where comments head the blocks, one heads the first block too.
    if between and min(comments) < data[0].number:
        layout.extent_notes.append(
            f"{between[0]} may begin another table, which was read as more rows"
        )
