"""A finished run on disk: summary.json, solution.npz and CSV tables."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from faithful_sa.core import archive
from faithful_sa.core.atomic import write_text

FORMAT_VERSION = 1
SUMMARY, SOLUTION, CURVES = "summary.json", "solution.npz", "curves.csv"
_LIKE_V = ("v_", "lower_", "upper_", "standard_error_")  # how the names of such arrays begin


@dataclass(frozen=True, eq=False)
class Run:
    """The results of a run, as `load_run` returns them.

    Attributes:
        summary: the contents of summary.json, including `config`, `status` and `methods`.
        solution: the arrays of solution.npz as tensors, except that `labels` is a list of strings.
            If an oracle's v or w is a dict, then so is each entry that holds one.
        curves: the logged columns of each method as tensors, such as `step`, `sup` and `bias`.
    """

    summary: dict[str, Any]
    solution: dict[str, Any]
    curves: dict[str, dict[str, torch.Tensor]]

    def __repr__(self) -> str:
        parts = (f"  {name}: {', '.join(keys) or 'none'}" for name, keys in vars(self).items())
        return "\n".join(["Run, with these keys", *parts])


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Read the results that `python -m faithful_sa.train` wrote, and return a `Run`.

    Args:
        folder: the folder of one completed run.
    """
    folder = Path(folder)
    summary = read_summary(folder)
    if summary["status"] != "completed":
        cause = summary.get("error") or f"Go on with resume={folder}."
        raise ValueError(f"The run in {folder} is {summary['status']}, not completed. {cause}")
    with _reading(folder / SOLUTION) as path:
        solution = {
            name: array.tolist() if array.dtype.kind == "U" else torch.from_numpy(array)
            for name, array in archive.read_arrays(path).items()
        }
        solution |= _as_dicts(solution, summary.get("shapes", {}))
    return Run(summary, solution, read_curves(folder) if summary["methods"] else {})


def _as_dicts(arrays: dict[str, Any], shapes: dict[str, dict[str, list[int]]]) -> dict[str, Any]:
    """Return the stored arrays that were dicts as dicts again, from the `shapes` of "v" and "w"."""
    dicts = {}
    for name, array in arrays.items():
        if not (name.startswith(_LIKE_V) or name == "w_true"):
            continue
        if parts := shapes.get("w" if name == "w_true" else "v"):
            sizes = [math.prod(shape) for shape in parts.values()]
            if sum(sizes) != array.numel():
                raise ValueError(f"{name} does not have the shapes that {SUMMARY} gives")
            pieces = zip(parts.items(), array.split(sizes), strict=True)
            dicts[name] = {key: piece.reshape(shape) for (key, shape), piece in pieces}
    return dicts


def read_curves(folder: Path) -> dict[str, dict[str, torch.Tensor]]:
    """Return the columns of a run's curves.csv, for each method."""
    columns: dict[str, dict[str, list[float]]] = {}
    with _reading(folder / CURVES) as path:
        for row in csv.DictReader(path.read_text("utf-8-sig").splitlines()):
            curve = columns.setdefault(row.pop("method"), {})
            for name in filter(row.__getitem__, row):
                curve.setdefault(name, []).append(float(row[name]))
    return {
        method: {name: torch.tensor(values, dtype=torch.float64) for name, values in curve.items()}
        for method, curve in columns.items()
    }


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (OSError, *archive.DAMAGE) as error:
        raise ValueError(f"{path} is missing or damaged ({error}).") from None


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    if not path.is_file():
        message = f"{folder} holds no run: it has no {SUMMARY}."
        if any(folder.glob(f"*/{SUMMARY}")):  # it is a sweep
            message += " Name one of the runs inside it."
        raise ValueError(message)
    try:
        summary = json.loads(path.read_bytes())
        version = summary["format_version"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or is not a run's summary.") from None
    if version != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {version}. Upgrade faithful_sa.")
    return summary


def write_summary(folder: Path, summary: Mapping[str, Any]) -> None:
    content = strict_json({"format_version": FORMAT_VERSION, **summary})
    write_text(folder / SUMMARY, json.dumps(content, indent=2, allow_nan=False) + "\n")


def strict_json(value: Any) -> Any:
    """Return `value` with infinities and NaN as strings, since JSON has none."""
    if isinstance(value, Mapping):
        return {str(key): strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    text = buffer.getvalue()
    # Excel needs the mark to see UTF-8, and plain readers are better off without it.
    write_text(path, text if text.isascii() else "\ufeff" + text)


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    header = list({key: None for record in records for key in record})
    write_csv(path, header, ([record.get(key) for key in header] for record in records))


def _inert(cell: Any) -> Any:
    """Return the cell in a form that a spreadsheet will not run as a formula."""
    risky = isinstance(cell, str) and re.match(r"\s*[-+=@]|[\t\r]", cell)
    return f"'{cell}" if risky and not re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", cell) else cell
