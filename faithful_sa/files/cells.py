"""Numbers as people write them: 0,5 and 1,234.5 and 1/3 and 25% and −∞."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

# Text, or a number that a spreadsheet stored as one.
Cell: TypeAlias = str | int | float

_SPELLINGS = str.maketrans({"−": "-", "–": "-", "∞": "inf", "⁄": "/"})
_GROUPERS = " '’\u00a0\u202f\u2009"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPERS}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[ed][-+]?\d+)?|inf(?:inity)?)",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans(mark + "dD", ".ee", other + _GROUPERS) for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d\d?)?", re.ASCII)
_MISSING = re.compile(r"(?i)[-+]?nan|na|n/a|null|missing|tbd|#[a-z/0]+[!?]|#n/a|#+|[-–.?]+|=.*")


@dataclass(frozen=True)
class Row:
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Cell]


def number(cell: Cell, mark: str = ".") -> float | None:
    """The cell's value with this decimal mark, or None."""
    if not isinstance(cell, str) or (mark == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    text = cell.translate(_SPELLINGS)
    if text.startswith("(") and text.endswith(")"):  # as accountants write a loss
        text = "-" + text[1:-1]
    if text.endswith("%"):
        value = _simple(text[:-1], mark)
        return None if value is None else value / 100
    top, slash, bottom = text.partition("/")
    if not slash:
        return _simple(text, mark)
    numerator, denominator = _simple(top, mark), _simple(bottom, mark)
    if numerator is None or not denominator or math.isinf(denominator):
        return None
    return numerator / denominator


def _simple(text: str, mark: str) -> float | None:
    text = text.strip()
    if not _NUMBER[mark].fullmatch(text):
        return None
    value = float(text.translate(_TO_PYTHON[mark]))
    return None if math.isinf(value) and "inf" not in text.lower() else value


def is_number(cell: Cell) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_word(cell: Cell) -> bool:
    """Whether the cell can be a name: not empty, not a number, and not a missing value."""
    return cell != "" and not is_number(cell) and not _MISSING.fullmatch(str(cell))


def decimal_mark(cells: Iterable[tuple[str, str]], delimiter: str | None) -> str:
    """The mark that a table uses, from its cells that hold one, each with its place."""
    proof: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for cell, place in cells:
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            proof.setdefault("," if point is None else ".", f"{place} ({cell!r})")
        elif point != comma:
            doubtful.setdefault("," if "," in cell else ".", f"{place}: {cell!r}")
    if len(proof) == 2:
        raise ValueError(
            f"{proof[',']} has a decimal comma, but {proof['.']} has a decimal point. Use one."
        )
    if proof:
        return next(iter(proof))
    usual = "," if delimiter == ";" else "."
    for mark, place in doubtful.items():
        if mark != usual:
            raise ValueError(
                f"{place} is ambiguous: {mark!r} may mark decimals or thousands. "
                'Pass decimal="." or decimal=",".'
            )
    return usual
