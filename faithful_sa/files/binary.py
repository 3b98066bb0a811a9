"""NumPy, SciPy, MATLAB, Matrix Market, Stata and Parquet files, through others' readers."""

import math
import struct
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from faithful_sa.core.memory import require_memory
from faithful_sa.files.cells import Cell
from faithful_sa.files.rows import EDGE, Row

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")
_BYTES_PER_NUMBER = 4  # in a sparse matrix's file, for each 8 bytes of memory that loading takes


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
        require_memory(sum(sizes.values()) / _BYTES_PER_NUMBER, "its sparse matrix")
        matrix = scipy.sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()  # SciPy trusts the indices otherwise
        return matrix
    name = choose(list(sizes), name, "array")
    with np.load(path, allow_pickle=False) as stored:
        with stored.zip.open(f"{name}.npy") as member:
            shape, _, dtype = _array_header(member)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded.")
        require_memory(math.prod(shape), f"its array of shape {shape}")
        return stored[name]


def _array_header(member: Any) -> tuple[Any, ...]:
    """Return the shape, the order and the type of an array in an archive, without loading it."""
    if np.lib.format.read_magic(member) == (1, 0):
        return np.lib.format.read_array_header_1_0(member)
    return np.lib.format.read_array_header_2_0(member)


def read_mat(path: Path, name: str | None, notes: list[str]) -> Any:
    import scipy.io  # slow to import, and rarely needed

    try:
        variables = _mat_variables(path)
    except NotImplementedError:
        raise ValueError("it is in MATLAB's v7.3 format. Save it with the option '-v7'.") from None
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(f"it is truncated or damaged ({error}).") from None
    numeric = [key for key, (_, kind) in variables.items() if kind not in _NOT_NUMBERS]
    if name in variables and name not in numeric:
        raise ValueError(f"{name!r} is a MATLAB {variables[name][1]}. Save it as a plain matrix.")
    if variables and not numeric:
        raise ValueError("it holds no matrix, only text, tables or the like. Use table2array.")
    chosen = choose(numeric, name, "variable")
    if name is None and len(variables) > 1:
        notes.append(
            f"only {chosen!r} is a matrix, and the other variables were left out. "
            f"Pass name={chosen!r} to settle it."
        )
    shape, kind = variables[chosen]
    if kind != "sparse":
        require_memory(math.prod(shape), f"its array of shape {shape}")
    return scipy.io.loadmat(path, variable_names=[chosen], spmatrix=False)[chosen]


def _mat_variables(path: Path) -> dict[str, tuple[tuple[int, ...], str]]:
    """Return the shape and the class of each variable."""
    import scipy.io

    try:
        listed = scipy.io.whosmat(path)
    except TypeError:  # a string or a table has no shape, which stops SciPy's listing
        with path.open("rb") as file:
            parts = scipy.io.matlab.varmats_from_mat(file)
        listed = []
        for key, part in parts:
            try:
                listed += scipy.io.whosmat(part)
            except TypeError:
                listed.append((key, (), "object"))
    # MATLAB keeps the contents of its objects in a variable without a name.
    return {key: (shape, kind) for key, shape, kind in listed if key and key[0] != "_"}


def read_matrix_market(path: Path) -> Any:
    import scipy.io

    rows, _, entries, *_ = scipy.io.mminfo(path)
    require_memory(3 * entries + rows, "its matrix")
    return scipy.io.mmread(path, spmatrix=False)


def read_frame(path: Path, kind: str, *, value_labels: bool = True) -> Any:
    """Return a Stata or Parquet file as a DataFrame, with any labels in its index as columns."""
    import pandas  # slow to import, and not needed for other formats

    require_memory(path.stat().st_size / 2, "its table")
    try:
        if kind == "stata":
            frame = pandas.read_stata(path, convert_categoricals=value_labels)
        else:
            frame = pandas.read_parquet(path)
    except ImportError:
        raise ValueError("Parquet needs an engine. Install one: pip install pyarrow.") from None
    except (ValueError, struct.error) as error:
        raise ValueError(f"pandas cannot read it as a {kind.title()} file ({error}).") from None
    if frame.index.names == [None] and frame.index.equals(pandas.RangeIndex(len(frame))):
        # pandas writes even its default index to a Stata file.
        counted = "index" in frame and frame["index"].tolist() == list(range(len(frame)))
        return frame.drop(columns="index") if counted else frame
    return frame.reset_index(allow_duplicates=True)


def frame_rows(frame: Any) -> list[Row]:
    """Return a DataFrame's names as row 0, and its records as rows from 1."""
    header = Row(0, [*map(str, frame.columns)])
    middle = frame.iloc[:, EDGE:-EDGE]
    plain = all(dtype.kind in "iuf" for dtype in middle.dtypes) and not middle.isna().any(axis=None)
    folded = [None] * len(frame)
    if plain and middle.shape[1] > 2 * EDGE:
        folded = middle.to_numpy(np.float64)
        frame = frame.iloc[:, [*range(EDGE), *range(-EDGE, 0)]]
    records = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    pairs = enumerate(zip(records, folded, strict=True), 1)
    return [header, *(Row(i, [*map(_cell, cells)], rest) for i, (cells, rest) in pairs)]


def _cell(value: Any) -> Cell:
    return value if type(value) in (int, float) else str(value).strip().removesuffix(" 00:00:00")


def choose(names: Sequence[str], name: str | None, kind: str) -> str:
    """Return the `name` that the user asked for, or the only one. `kind` is what they name."""
    if not names:
        raise ValueError("it holds no numbers.")
    if name is None and len(names) == 1:
        return names[0]
    if name is None or name not in names:
        problem = f"it has {len(names)} {kind}s" if name is None else f"it has no {kind} {name!r}"
        raise ValueError(f"{problem}. Pass name= one of {', '.join(map(repr, names))}.")
    return name
