"""The .npz files that we write. Checkpoints and saved fits also have a JSON `header` in theirs."""

import json
import zipfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from faithful_sa.core.atomic import replacing

# What reading a damaged archive raises, or reading one that lacks what it should have.
DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError, NotImplementedError)


def as_path(value: Any, name: str) -> Path:
    if not isinstance(value, str | PathLike):
        raise ValueError(f"{name} must be a path, not {value!r}.")
    if (path := Path(value).expanduser()).is_dir():
        raise ValueError(f"{name} must name a file, but {path} is a folder.")
    return path


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write the arrays as `np.savez` would, which cannot store one that a user called "file"."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        return dict(stored)


def write(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    write_arrays(path, {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays})


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header, and the other arrays."""
    arrays = read_arrays(path)
    return json.loads(arrays.pop("header").tobytes()), arrays
