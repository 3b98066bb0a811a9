"""Which kind of file a path holds, and how a failure to read it is put to the user."""

import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_SIGNS_OF_DAMAGE = (
    OSError,
    EOFError,
    LookupError,
    SyntaxError,
    TypeError,
    zipfile.BadZipFile,
    zlib.error,
)
_SIGNATURE_BYTES = 128  # at a file's start, which say more of its kind than its name does
_ZIP = b"PK\x03\x04"
_UNSUPPORTED = (_ZIP, b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80")  # other zips, .xls, gzip, pickles


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[Path, str]]:
    """Give the file and its kind. Whatever goes wrong within becomes a ValueError that names it."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise ValueError(f"{file} is not a file. (A relative path starts at {Path.cwd()}.)")
    try:
        yield file, _kind(file)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    except PermissionError:
        raise ValueError(f"{file}: permission to read it was denied.") from None
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(f"{file}: it is truncated or damaged ({error}).") from None


def _kind(file: Path) -> str:
    """Return the name of the file's format, or refuse one that is known and not supported."""
    with file.open("rb") as stream:
        start = stream.read(_SIGNATURE_BYTES)
    suffix, is_binary = file.suffix.lower(), b"\0" in start
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"MATLAB ") or (suffix == ".mat" and is_binary):
        return "mat"
    if start.startswith(b"%%MatrixMarket"):
        return "matrix market"
    if start.startswith(b"<stata_dta>") or (suffix == ".dta" and is_binary):
        return "stata"
    if start.startswith(b"PAR1") and is_binary:
        return "parquet"
    if start.startswith(_ZIP) and (kind := _kind_of_zip(file)) is not None:
        return kind
    if start.startswith(_UNSUPPORTED):
        raise ValueError("its format is not supported. Unpack it, or save it as .csv or .xlsx.")
    return "text"


def _kind_of_zip(file: Path) -> str | None:
    with zipfile.ZipFile(file) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return "xlsx"
    return "npz" if all(member.endswith(".npy") for member in members) else None
