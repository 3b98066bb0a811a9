"""From the bytes of a text file to rows of cells: its encoding, and its delimiter."""

import codecs
import csv
import io
import re
import warnings

from faithful_sa.files.cells import Row, is_number, is_word

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_NUMBERED_TITLE = re.compile(r"[^\W\d][^\d,;|\t]* \d+")  # Agent 1
_COMMENT = re.compile(r"[#%](?: |$)|#(?![A-Z/0]+[!?]|N/A|[#,;\t])")


def decode(data: bytes, encoding: str | None) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"byte {error.start} is not valid {encoding}.") from None
        # Digits are the same in every Windows code page. Only labels can come out wrong.
        text = data.decode("cp1252", errors="replace")
    text = text.translate(_INVISIBLE).rstrip("\0")
    if re.search(r"[\x00-\x08]", text):
        raise ValueError("it is not text, nor a .npy, .npz, .mat or .xlsx file.")
    return re.sub(r"\r+\n|[\r\x85\u2028]", "\n", text)


def split(
    text: str, delimiter: str | None, decimal: str | None, name: str
) -> tuple[list[Row], str]:
    """The rows, and the delimiter. A space stands for any run of white space."""
    if text.startswith("%%MatrixMarket"):
        raise ValueError("Matrix Market is not supported. Save it with scipy.sparse.save_npz.")
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    if hint := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's way to name the delimiter
        lines[0], delimiter = "", delimiter or hint[1]
    last = next((line.strip() for line in reversed(lines) if line.strip()), "")
    if _NUMBERED_TITLE.fullmatch(lines[0].strip()) and not last[:1].isalpha():
        lines[0] = ""
    if delimiter is None:
        filled = [line for line in lines if line.strip()]
        sample = filled if len(filled) <= 40 else filled[:20] + filled[-20:]
        # The last candidate is no delimiter at all. Ties go to the earlier one.
        candidates = [d for d in "\t;|, " if any(d in line.strip() for line in sample)]
        candidates = [d for d in candidates if d != decimal] + ["\n"]
        delimiter = max(candidates, key=lambda d: _fit(sample, d))
        if delimiter in (",", "\n") and decimal is None and "," in candidates:
            delimiter = _comma_or_decimal(_rows(lines, ","), name) or delimiter
    return _rows(lines, delimiter), delimiter


def _rows(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(
        io.StringIO("\n".join(lines)),
        delimiter="\x00" if delimiter == "\n" else delimiter,
        skipinitialspace=True,
    )
    try:
        rows = [Row(reader.line_num, [*map(str.strip, cells)]) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"row {reader.line_num}: {error}. Check its quotes.") from None
    # pandas writes a missing value that is alone on its line as "", which is no empty line.
    for row, below in zip(rows, [*rows[1:], Row(0, [])], strict=False):
        if lines[row.number - 1] == '""' and not any(map(is_word, below.cells)):
            row.cells[0] = "NaN"
    return rows


def _fit(lines: list[str], delimiter: str) -> tuple[int, int]:
    """How well a delimiter splits: the rows that end in a number, then the fewest other cells."""
    try:
        rows = [[cell for cell in row.cells if cell != ""] for row in _rows(lines, delimiter)]
    except ValueError:
        return -1, 0
    numeric = [cells for cells in rows if cells and is_number(cells[-1])]
    # A cell that holds a stronger delimiter was cut in the wrong place.
    stronger = re.compile(r"[\t;|]" if delimiter != " " else r"[;|]|,$|\d,\d.*,")
    whole = [cells for cells in numeric if not any(stronger.search(str(c)) for c in cells[1:])]
    stray = sum(not is_number(cell) for cells in numeric for cell in cells[1:])
    return len(whole) + len(numeric), -stray


def _comma_or_decimal(rows: list[Row], name: str) -> str | None:
    """Lines like 0,25 are two whole numbers, or one number with a decimal comma."""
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
    doubt = (
        f"row {pairs[0].number}: {lines[body.index(pairs[0])]!r} may be two numbers, or one with "
        'a decimal comma. Pass decimal="." for two, or decimal="," for one.'
    )
    if len(body) == 1 and not above:
        return ","
    like_decimals = all(row.cells[0] == "0" for row in pairs) or (
        max(map(len, fractions)) > 1 and not any(part.endswith("0") for part in fractions)
    )
    if like_decimals or len(pairs) < len(body) or any(map(is_word, above)):
        raise ValueError(doubt)
    warnings.warn(f"{name}, {doubt} It was read as two.", stacklevel=5)
    return ","
