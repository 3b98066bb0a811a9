"""A fit on disk, finished or not: one .npz file with a JSON header, and no pickles."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from faithful_sa.core import archive
from faithful_sa.fitting.bounds.bracket import Bracket
from faithful_sa.fitting.fit_problem import FitProblem, TrainingState

FORMAT = "faithful_sa.fit"
FORMAT_VERSIONS = (1, 2)  # of fits with listed choices alone, and with continuous ones


@dataclass(frozen=True)
class Record:
    """`settings` are effort, confidence and seed. `bracket` is None until the fit is finished."""

    identity: dict[str, Any]
    probe: list[float]
    settings: dict[str, Any]
    training: TrainingState
    bracket: Bracket | None = None


def write(path: Path, record: Record) -> None:
    header = {
        "format": FORMAT,
        "format_version": record.training.format_version,
        "identity": record.identity,
        "probe": record.probe,
        "settings": record.settings,
        "history": record.training.history,
        "lengths": record.training.lengths(),
        "bracket": None if record.bracket is None else asdict(record.bracket),
    }
    archive.write(path, header, {key: x.numpy() for key, x in record.training.arrays().items()})


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays, or raise if the file is no fit that can be read."""
    try:
        header, arrays = archive.read(path)
        if header["format"] != FORMAT:
            raise KeyError("format")
    except archive.DAMAGE:
        raise ValueError(f"{path} is not a saved fit, or it is damaged.") from None
    if header["format_version"] not in FORMAT_VERSIONS:
        raise ValueError(
            f"{path} has the format version {header['format_version']}, and this release reads "
            f"up to {max(FORMAT_VERSIONS)}. Upgrade faithful-sa."
        )
    return header, arrays


def restored(
    path: Path,
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    problem: FitProblem[Any],
    settings: dict[str, Any],
) -> Record:
    """Return what was read, unless it belongs to another problem or to other settings."""
    old, new = header["identity"] | header["settings"], problem.identity | settings
    changes = [
        f"{key} was {old.get(key)!r} and is {new[key]!r}" for key in new if old.get(key) != new[key]
    ]
    if not changes and not np.allclose(header["probe"], problem.probe(), rtol=1e-7, atol=0):
        changes = ["the model or its features have changed"]
    if changes:
        raise ValueError(f"{path} belongs to another fit: {'; '.join(changes)}.")
    training = problem.restored(header, {key: torch.from_numpy(x) for key, x in arrays.items()})
    bracket = None if header["bracket"] is None else Bracket(**header["bracket"])
    return Record(header["identity"], header["probe"], header["settings"], training, bracket)
