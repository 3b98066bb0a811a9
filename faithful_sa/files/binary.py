"""NumPy, SciPy, MATLAB and Excel files, through those projects' own readers."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from faithful_sa.core.memory import require_memory
from faithful_sa.files.cells import Cell, Row


def read_npy(path: Path) -> np.ndarray:
    try:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        if "Python objects" in str(error):
            raise ValueError("it holds pickled objects, which are never loaded.") from None
        raise ValueError(f"it is truncated or damaged ({error}).") from None
    require_memory(mapped.size, f"its array of shape {mapped.shape}")
    return np.array(mapped)


def read_npz(path: Path, name: str | None) -> Any:
    with zipfile.ZipFile(path) as archive:
        sizes = {item.filename.removesuffix(".npy"): item.file_size for item in archive.infolist()}
    if {"format", "shape", "data"} <= sizes.keys():
        require_memory(sum(sizes.values()) / 4, "its sparse matrix")
        matrix = scipy.sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()  # SciPy trusts the indices otherwise
        return matrix
    name = choose(list(sizes), name, "array")
    with np.load(path, allow_pickle=False) as stored:
        with stored.zip.open(f"{name}.npy") as member:
            old = np.lib.format.read_magic(member) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = read(member)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded.")
        require_memory(math.prod(shape), f"its array of shape {shape}")
        return stored[name]


def read_mat(path: Path, name: str | None) -> Any:
    import scipy.io  # slow to import, and rarely needed

    try:
        variables = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(path)}
    except NotImplementedError:
        raise ValueError("it is in MATLAB's v7.3 format. Save it with the option '-v7'.") from None
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(f"it is truncated or damaged ({error}).") from None
    name = choose(list(variables), name, "variable")
    shape, kind = variables[name]
    if kind != "sparse":
        require_memory(math.prod(shape), f"its array of shape {shape}")
    return scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]


def read_xlsx(path: Path, name: str | None) -> list[Row]:
    import openpyxl  # slow to import, and rarely needed

    with zipfile.ZipFile(path) as archive:
        require_memory(3 * sum(item.file_size for item in archive.infolist()), "its cells")
    # The second reading shows formulas that were never calculated, which the first leaves empty.
    with path.open("rb") as file:
        values, formulas = (openpyxl.load_workbook(file, data_only=only) for only in (True, False))
    used = [s.title for s in formulas.worksheets if any(c is not None for r in s.values for c in r)]
    name = choose(used, name, "sheet")
    pairs = zip(values[name].values, formulas[name].values, strict=True)
    return [Row(i, list(map(_cell, *pair))) for i, pair in enumerate(pairs, 1)]


def _cell(value: Any, formula: Any) -> Cell:
    if value is None:
        return "" if formula is None else f"{formula} (a formula that was never calculated)"
    if hasattr(value, "isoformat"):  # what Excel makes of a typed 1/3
        return f"={value} (a date)"
    return value if type(value) in (int, float) else str(value).strip()


def choose(names: Sequence[str], name: str | None, kind: str) -> str:
    if not names:
        raise ValueError("it holds no numbers.")
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        problem = f"it has {len(names)} {kind}s" if name is None else f"it has no {kind} {name!r}"
        raise ValueError(f"{problem}. Pass name= one of {', '.join(map(repr, names))}.")
    return name
