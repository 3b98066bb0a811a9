"""From the bytes of a text file to its lines, one at a time."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_SAMPLE_BYTES = 65536
_ZEROS_IN_UTF16 = 1 / 4  # of the bytes, at least. Half of them are, if the text is ASCII


def lines(file: Path, encoding: str | None) -> Iterator[str]:
    """Yield the lines without their ends, whichever system wrote them, or any invisible marks."""
    encoding = encoding or _marked_encoding(file)
    errors = "strict" if encoding else "surrogateescape"
    try:
        with file.open(encoding=encoding or "utf-8", errors=errors, newline="\n") as stream:
            for ended in stream:
                line = ended.rstrip("\r\n\0\x1a")
                if line.isascii() and "\r" not in line:
                    yield line
                else:
                    yield from re.split(r"[\r\x85\u2028]", _mended(line).translate(_INVISIBLE))
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known encoding.") from None
    except UnicodeError as error:
        raise ValueError(f"it is not valid {encoding} ({error}).") from None


def _marked_encoding(file: Path) -> str | None:
    """Return the encoding that the first bytes show, or None if they show none."""
    with file.open("rb") as stream:
        start = stream.read(_SAMPLE_BYTES)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if marked is None and start.count(0) > _ZEROS_IN_UTF16 * len(start):  # UTF-16 without its mark
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return marked


def _mended(line: str) -> str:
    """Return the line, read as Windows-1252 if it is not UTF-8.

    Digits are the same in every Windows code page. Only labels can come out wrong.
    """
    if not re.search("[\udc80-\udcff]", line):
        return line
    return line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def require_text(line: str) -> None:
    """Refuse a line with control characters, which come from a binary file."""
    if re.search(r"[\x00-\x08]", line):
        raise ValueError(
            "it is not text, nor a format that is supported. Save it as .csv or .xlsx."
        )
