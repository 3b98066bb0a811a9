"""`read_array`: users' numbers, from the files that they really have."""

import os
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.files import binary, text
from faithful_sa.files.table import Layout, Table, parse

_QUOTED_LABEL = re.compile(r'"\d+"[ ,;\t][^"]+')


def read_array(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    header: bool | None = None,
    labels: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> Tensor | scipy.sparse.csr_array:
    """Read CSV, TSV or whitespace text, .npy, .npz, .mat or .xlsx as a float64 tensor.

    A sparse matrix stays sparse, and a single row or column becomes a vector. Titles, headers and
    row labels are left out. The options settle what the file leaves ambiguous.

    Args:
        name: the array, variable or sheet, if the file has several.
        header, labels: whether the first row, or the first column, is names rather than data.
        decimal: "." or ",".
        delimiter: one character; a space stands for any white space.
        encoding: of a text file.
    """
    values = read_table(
        path,
        name=name,
        header=header,
        labels=labels,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
    ).values
    if scipy.sparse.issparse(values):
        return values
    return torch.from_numpy(
        values.reshape(-1) if values.ndim == 2 and 1 in values.shape else values
    )


def read_table(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    header: bool | None = None,
    labels: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Like `read_array`, with the labels, and with every axis kept."""
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')
    if delimiter is not None and (not isinstance(delimiter, str) or len(delimiter) != 1):
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    file = Path(path).expanduser()
    if not file.is_file():
        raise ValueError(f"{file} is not a file. (A relative path starts at {Path.cwd()}.)")
    try:
        return _read(file, name, encoding, Layout(str(file), header, labels, decimal, delimiter))
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    except PermissionError:
        raise ValueError(f"{file}: permission to read it was denied.") from None
    except (
        OSError,
        EOFError,
        LookupError,
        SyntaxError,
        TypeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(f"{file}: it is truncated or damaged ({error}).") from None


def _read(file: Path, name: str | None, encoding: str | None, layout: Layout) -> Table:
    # The first bytes say more than the file's name does.
    with file.open("rb") as stream:
        magic = stream.read(8)
    if magic.startswith(b"\x93NUMPY"):
        return _checked(binary.read_npy(file))
    if magic.startswith(b"MATLAB ") or file.suffix.lower() == ".mat":
        return _checked(binary.read_mat(file, name))
    if magic.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            return parse(binary.read_xlsx(file, name), layout)
        if all(member.endswith(".npy") for member in members):
            return _checked(binary.read_npz(file, name))
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80")):
        raise ValueError("its format is not supported. Save it as .csv, .npy, .npz, .mat or .xlsx.")
    require_memory(2 * file.stat().st_size, "reading it as text", "Save it as .npy")
    content = text.decode(file.read_bytes(), encoding)
    rows, delimiter = text.split(content, layout.delimiter, layout.decimal, layout.name)
    # R quotes its row labels, even if they are numbers, and leaves its numbers bare.
    body = content.strip().split("\n")[1:]
    if layout.labels is None and len(body) > 1 and all(map(_QUOTED_LABEL.fullmatch, body)):
        layout = replace(layout, labels=True)
    return parse(rows, replace(layout, delimiter=delimiter))


def _checked(array: Any) -> Table:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it holds {array.dtype.name}, not real numbers.")
    if 0 in array.shape:
        raise ValueError("it holds no numbers.")
    if scipy.sparse.issparse(array):
        entries = array.tocoo()
        missing = np.stack(entries.coords, 1)[np.isnan(entries.data)]
        values = scipy.sparse.csr_array(array, dtype=np.float64)
    else:
        values = np.asarray(array, np.float64, order="C")
        missing = np.argwhere(np.isnan(values))
    if len(missing):
        index = [int(i) + 1 for i in missing[0]]
        place = f"row {index[0]}, column {index[1]}" if len(index) == 2 else f"entry {index}"
        raise ValueError(f"{place}: NaN is not a number.")
    return Table(values)
