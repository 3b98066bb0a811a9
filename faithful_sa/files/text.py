"""From a text file to rows of cells, without its comments."""

import re
from collections.abc import Iterator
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
SEPARATOR_HINT = re.compile(r'"?sep=(.)"?')  # Excel's way to name the delimiter
# A larger file is never held whole, and its wide rows are folded.
LARGE_BYTES = 500_000
_LARGE_SAMPLE = 24  # lines
_NUMBERED_TITLE = re.compile(r"[^\W\d][^\d,;|\t]* \d+")  # Agent 1
_RANK = re.compile(r"#\d+\w*(?:[,;|\t ]+[-+.\d]\S*)+")  # the label #1, and then numbers
_QUOTED_LABEL = re.compile(r'"\d+"[ ,;\t][^"]+')


def read(file: Path, layout: Layout) -> list[Row]:
    """The rows. What is learnt of the file on the way, such as its delimiter, goes in `layout`."""
    size = file.stat().st_size
    require_memory(size / 4, "reading it as text", "Save it as .npy")
    lines = decoding.lines(file, layout.encoding)
    first = next(lines, "")
    lines = chain([first], lines)
    if first.startswith(("# Created by Octave", "# name: ")):
        lines = _octave_variable(list(lines), layout.name)
    return _rows(lines, size > LARGE_BYTES, layout)


def _octave_variable(lines: list[str], name: str | None) -> Iterator[str]:
    """The lines of Octave's text format, with those of the other variables blanked."""
    names = [line[8:].strip() for line in lines if line.startswith("# name: ")]
    name = choose(names, name, "variable") if len(names) > 1 else None
    current = None
    for line in lines:
        if line.startswith("# name: "):
            current = line[8:].strip()
        wanted = name in (None, current)
        if wanted and re.match(
            r"# ndims:|# type: (?!(global )?(float |bool )?(matrix|scalar))", line
        ):
            raise ValueError(f"{current!r} is no plain matrix. Save it with the option '-v7'.")
        yield line if wanted else ""


def _rows(lines: Iterator[str], large: bool, layout: Layout) -> list[Row]:
    head: list[str] = []
    while more := list(islice(lines, _LARGE_SAMPLE)):
        head += more
        if large and len(more[-1]) >= SHORTEST_LINE and not COMMENT.match(more[-1]):
            break
    if not head:
        return []
    if hint := SEPARATOR_HINT.fullmatch(head[0]):
        head[0], layout.delimiter = "", layout.delimiter or hint[1]
    plain = [line for line in head if line.strip() and not COMMENT.match(line)]
    if _NUMBERED_TITLE.fullmatch(head[0].strip()) and not plain[-1].strip()[:1].isalpha():
        head[0] = ""
    # In a table with row labels, #1 is one of them. Elsewhere it is a row that was commented out.
    ranks = not (plain and re.match(r"\s*[-+.\d]", plain[-1]))

    def is_comment(line: str) -> bool:
        return bool(COMMENT.match(line)) and not (ranks and _RANK.fullmatch(line.rstrip()))

    sample = [line for line in head if not is_comment(line)]
    decoding.require_text("".join(line[:1000] for line in head))
    delimiter = layout.delimiter or delimiters.detect(
        ["" if is_comment(line) else line for line in head], layout
    )
    # R quotes its row labels, even if they are numbers, and leaves its numbers bare.
    body = [line for line in sample if line.strip()][1:]
    if layout.labels is None and len(body) > 1 and all(map(_QUOTED_LABEL.fullmatch, body)):
        layout.labels = True

    folder = LineFolder(delimiter, layout.decimal) if large and delimiter != "\n" else None
    rows: list[Row] = []
    waiting: list[str] = []  # the lines since the last that was folded
    comments, size, number = {}, 0, 0
    for number, line in enumerate(chain(head, lines), 1):
        if is_comment(line):
            comments[number], line = line, ""
        elif folder and (row := folder.fold(number, line)):
            rows += [*_split(waiting, number, delimiter), row]
            waiting.clear()
            continue
        waiting.append(line)
        size += len(line)
        if number % 1000 == 0:
            require_memory(2 * size, "reading it as text", "Save it as .npy")
    rows += _split(waiting, number + 1, delimiter)
    layout.delimiter = delimiter
    if comments and layout.cells is None:
        _note_comments(comments, [row for row in rows if row.numeric], layout)
    return [row for row in rows if row.number not in comments]


def _split(lines: list[str], following: int, delimiter: str) -> list[Row]:
    """The rows of the lines that come just before the line with the number `following`."""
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
            layout.leave_out(f"row {number} ({line[:40]!r})", "a comment")
        elif len(data) > 3 and data[1].number < number < data[-2].number:
            between.append(f"row {number} ({line[:40]!r})")
    # Where comments head the blocks, one heads the first block too.
    if between and min(comments) < data[0].number:
        layout.on_extent.append(
            f"{between[0]} may begin another table, which was read as more rows"
        )
