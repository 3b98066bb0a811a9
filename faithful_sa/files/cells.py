"""Numbers as people write them: 0,5 and 1,234.5 and 1/3 and 25% and −∞."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import TypeAlias

# Text, or a number that a spreadsheet stored as one.
Cell: TypeAlias = str | int | float

_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "∞": "inf", "⁄": "/", "￥": "¥"})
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
# What else R, Stata, Excel and pandas write in a record that lacks a value.
_ABSENT = re.compile(r"None|NaT|(?i:<na>|na_\w+_|\.[a-z]|\\n|#[^\W\d]\S*)")
_DASH = re.compile(r"[$€£¥]? ?[-‐‑‒–—―−－]{1,3} ?[%€]?")
_CURRENCY = re.compile(
    r"(?:US|[ACR])?[$€£¥₹₩]|(?<![A-Za-z])(?:USD|EUR|GBP|JPY|CHF|CNY|RMB|CAD|AUD|NZD|INR|KRW|SEK|NOK"
    r"|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|RUB|HKD|SGD)(?![A-Za-z])"
)
_AMOUNT = re.compile(r"(?:[<>~≈≤≥(]|[A-Z]{3} |[Rk][rsp]?\.? )? ?[-+−]?[.,]?\d[\d.,]*(?: ?\D{1,8})?")


# Each label is asked about several times. This many cover both axes of a large table.
_REMEMBERED = 16384


class Merged(str):
    """A cell that a spreadsheet merged with an earlier one. It can repeat a label, not a number."""

    def __init__(self, original: Cell) -> None:
        self.original = original


def number(cell: Cell, mark: str = ".") -> float | None:
    """Return the cell's value with this decimal mark, or None if it is not a number."""
    if not isinstance(cell, str) or (mark == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    return _spelt(cell, mark)


@lru_cache(maxsize=_REMEMBERED)
def _spelt(cell: str, mark: str) -> float | None:
    """Return the value of a number with a currency, brackets, a percent sign or a slash."""
    if cell[:1].islower() and cell[0] != "i":  # a quick way out for most labels
        return None
    text = cell.translate(_FULL_WIDTH).translate(_SPELLINGS)
    if currency(text):
        text = re.sub(r"^([-+(]) +", r"\1", _CURRENCY.sub("", text, count=1).strip())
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


def rough_values(cells: Iterable[Cell]) -> list[float]:
    """Return the values before the decimal mark is known, to judge a line's shape by."""
    return [number(cell) or number(cell, ",") or 0.0 for cell in cells]


def is_dash(cell: Cell) -> bool:
    return isinstance(cell, str) and _DASH.fullmatch(cell) is not None


def is_missing(cell: Cell) -> bool:
    """Return whether the cell says that it has no value, as NA, #DIV/0! and a dash do."""
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell) or is_dash(cell))


def is_absent(cell: object) -> bool:
    """Return whether a record's cell would be a missing value, if it stood among numbers."""
    text = cell.strip() if isinstance(cell, str) else None
    return text is not None and (not text or is_missing(text) or bool(_ABSENT.fullmatch(text)))


@lru_cache(maxsize=_REMEMBERED)
def is_word(cell: Cell) -> bool:
    """Return whether the cell can be a name: it is not empty, a number or a missing value."""
    return cell != "" and not is_number(cell) and not is_missing(cell)


def is_amount(cell: Cell) -> bool:
    """Return whether a word is a number with something attached, such as 1.5 kg, 2.3* or <0.01."""
    return is_word(cell) and _AMOUNT.fullmatch(str(cell)) is not None


def currency(cell: Cell) -> str | None:
    """Return the currency sign or code in the cell, if it has one."""
    found = _CURRENCY.search(cell) if isinstance(cell, str) and not _PLAIN.fullmatch(cell) else None
    return found[0] if found else None


def proves_mark(cell: Cell) -> str | None:
    """Return the decimal mark, if the cell is a number with only one of the two."""
    point, comma = number(cell, "."), number(cell, ",")
    if (point is None) == (comma is None):
        return None
    return "," if point is None else "."


def decimal_mark(
    cells: Iterable[tuple[str, str]],
    delimiter: str | None,
    remedy: str = 'Pass decimal="." or decimal=",".',
) -> str:
    """Return the mark that a table uses, from its cells that hold one, each with its place."""
    proof: dict[str, str] = {}
    ambiguous: dict[str, str] = {}
    for cell, place in cells:
        if proved := proves_mark(cell):
            proof.setdefault(proved, f"{place} ({cell!r})")
        elif number(cell, ".") != number(cell, ","):
            ambiguous.setdefault("," if "," in cell else ".", f"{place}: {cell!r}")
    if len(proof) == 2:
        raise ValueError(
            f"{proof[',']} has a decimal comma, but {proof['.']} has a decimal point. Use one."
        )
    if proof:
        return next(iter(proof))
    usual = "," if delimiter == ";" else "."
    for mark, place in ambiguous.items():
        if mark != usual:
            raise ValueError(
                f"{place} is ambiguous: {mark!r} may mark decimals or thousands. {remedy}"
            )
    return usual
