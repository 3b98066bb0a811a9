"""What a run prints."""

import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from faithful_sa.runs.output.encoding import spell_out_missing_symbols

_METHOD_COLUMNS = ("sup_error", "bias", "replica_sup_error", "defect", "draws", "seconds")
_DIGITS, _DIGITS_OF_ESTIMATES = 3, 5  # the latter tell a narrow interval's ends apart
_LARGEST_SPELT_OUT = 1e12  # a larger float is printed with an exponent


def print_table(records: Sequence[Mapping[str, Any]], digits: int = _DIGITS) -> None:
    """Print records as a table, without any empty column. A cell may have several lines."""
    spell_out_missing_symbols()
    filled = (key for record in records for key, value in record.items() if value is not None)
    header = list(dict.fromkeys(filled))
    rows: list[Sequence[str]] = [header]
    for record in records:
        lines = [_cell(record.get(key), digits).split("\n") for key in header]
        rows += zip_longest(*lines, fillvalue="")
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    is_text = [any(isinstance(record.get(key), str) for record in records) for key in header]
    for row in rows:
        cells = [
            cell.ljust(width) if text else cell.rjust(width)
            for cell, width, text in zip(row, widths, is_text, strict=True)
        ]
        print("  ".join(cells).rstrip())


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, bool) or value is None:
        return {True: "yes", False: "no", None: "-"}[value]
    is_large = isinstance(value, float) and 10**digits <= abs(value) < _LARGEST_SPELT_OUT
    if isinstance(value, int) or is_large:
        return f"{value:,.0f}"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    lines = str(value).replace("\t", " ").splitlines()
    return "\n".join("".join(filter(str.isprintable, line)) for line in lines)


def print_run(summary: Mapping[str, Any], folder: Path, *, board: bool) -> None:
    """Print a completed run's methods, its table, its notes, and where its results are."""
    methods = [
        {"method": name} | {key: method.get(key) for key in _METHOD_COLUMNS}
        for name, method in summary["methods"].items()
    ]
    if methods:
        print()
        print_table(methods)
    if table := summary.get("table"):
        print()
        print_table(table, _DIGITS_OF_ESTIMATES if "entry" in table[0] else _DIGITS)
    print("", *summary.get("notes", ()), sep="\n")
    print_location(folder, [folder] if board else [])


def print_location(folder: Path, boards: Sequence[Path]) -> None:
    """Say where the results are, and give the command for each folder that TensorBoard can show."""
    print(f"\nResults:      {_shown(folder)}")
    for board in boards:
        print(f"TensorBoard:  tensorboard --logdir {shlex.quote(_shown(board))}")


def print_how_to_resume(folder: Path) -> None:
    path = _shown(folder)
    if not re.fullmatch(r"[\w./-]+", path, re.ASCII):
        path = f'"{path}"'  # Hydra needs quotes of its own, inside the shell's
    command = f"python -m faithful_sa.train {shlex.quote(f'resume={path}')}"
    print(f"Stopped. Go on with:\n  {command}", file=sys.stderr)


def _shown(folder: Path) -> str:
    return str(folder.relative_to(Path.cwd()) if Path.cwd() in folder.parents else folder)
