"""A fit on disk, finished or not: one .npz file with a JSON header, and no pickles."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from faithful_sa.core import archive
from faithful_sa.fitting.bounds.bracket import Bracket
from faithful_sa.fitting.fit_problem import FitProblem
from faithful_sa.fitting.train.training import Training

FORMAT, FORMAT_VERSION = "faithful_sa.fit", 1


@dataclass(frozen=True)
class Record:
    """`settings` are effort, confidence and seed. `bracket` is None until the fit is finished."""

    identity: dict[str, Any]
    probe: list[float]
    settings: dict[str, Any]
    training: Training
    bracket: Bracket | None = None


def write(path: Path, record: Record) -> None:
    groups = {"w": record.training.w, "guide": record.training.guide}
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "identity": record.identity,
        "probe": record.probe,
        "settings": record.settings,
        "history": record.training.history,
        "lengths": {group: len(fits) for group, fits in groups.items()},
        "bracket": None if record.bracket is None else asdict(record.bracket),
    }
    arrays: dict[str, Any] = {
        f"{group}/{t}/{key}": x.numpy()
        for group, fits in groups.items()
        for t, fit in enumerate(fits)
        for key, x in fit.arrays().items()
    }
    archive.write(path, header, arrays)


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and the arrays, or raise if the file is no fit that can be read."""
    try:
        header, arrays = archive.read(path)
        if header["format"] != FORMAT:
            raise KeyError("format")
    except archive.DAMAGE:
        raise ValueError(f"{path} is not a saved fit, or it is damaged.") from None
    if header["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has the format version {header['format_version']}, and this release reads "
            f"{FORMAT_VERSION}. Upgrade faithful-sa."
        )
    return header, arrays


def restored(
    path: Path,
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    problem: FitProblem,
    settings: dict[str, Any],
) -> Record:
    """Return what was read, unless it belongs to another problem or to other settings."""
    old, new = header["identity"] | header["settings"], problem.identity | settings
    changes = [f"{key} was {old[key]!r} and is {new[key]!r}" for key in new if old[key] != new[key]]
    if not changes and not np.allclose(header["probe"], problem.probe(), rtol=1e-7, atol=0):
        changes = ["the model or its features have changed"]
    if changes:
        raise ValueError(f"{path} belongs to another fit: {'; '.join(changes)}.")
    owned: dict[str, dict[str, torch.Tensor]] = {}
    for name, x in arrays.items():
        group, t, key = name.split("/", 2)
        owned.setdefault(f"{group}/{t}", {})[key] = torch.from_numpy(x)
    w, guide = (
        [problem.blank[0].restored(owned.get(f"{group}/{t}", {})) for t in range(count)]
        for group, count in ((group, header["lengths"][group]) for group in ("w", "guide"))
    )
    bracket = None if header["bracket"] is None else Bracket(**header["bracket"])
    training = Training(w, guide, header["history"])
    return Record(header["identity"], header["probe"], header["settings"], training, bracket)
