"""`fit`, and `load_fit` for one that was saved."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from faithful_sa.core.archive import as_path
from faithful_sa.core.autograd_mode import outside_inference_mode
from faithful_sa.core.errors import AccuracyWarning, warn
from faithful_sa.core.inputs import Array, as_count, as_real
from faithful_sa.core.progress import Meter
from faithful_sa.fitting import storage
from faithful_sa.fitting.bounds import tail
from faithful_sa.fitting.bounds.bracket import bracket
from faithful_sa.fitting.fit_problem import FitProblem
from faithful_sa.fitting.result import Fit
from faithful_sa.fitting.storage import Record
from faithful_sa.fitting.train.effort import for_training
from faithful_sa.fitting.train.training import Training, train
from faithful_sa.program.program import Program

_SAVE_EVERY = 2.0  # seconds
_TRAINING_SHARE = 0.6  # of the progress bar


@outside_inference_mode
def fit(
    model: Program,
    *,
    start: Mapping[str, Array],
    features: Callable[..., Tensor] | None = None,
    network: torch.nn.Module | Literal["linear"] | None = None,
    effort: float = 1.0,
    confidence: float = 0.95,
    seed: int = 0,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Solve a `Program` that has continuous states, and return a `Fit`.

    w is fitted by regression, and the optimal value at `start` is then bracketed on fresh draws. It
    raises `ConvergenceError` if the fit diverges, or the value seems infinite.

    Args:
        model: the `Program`.
        start: a value for each state. A shock that is left out is averaged out.
        features: a function of some states, whose result replaces them as the inputs of w.
        network: None for a small network, "linear" for least squares on the features (or on
            polynomials, without any), or a Module from (rows, inputs) to (rows, 1). It is copied.
        effort: multiplies the work, of both the fit and the bracket.
        confidence: of the bracket. Each end may miss with half of the rest.
        seed: work is counted and not timed, so one seed gives one result on one machine.
        checkpoint: a file to save to as it goes. If it exists, the fit goes on from it.
        progress: as in `solve`.
    """
    effort, seed = as_real(effort, "effort", 0, 1000, "(]"), as_count(seed, "seed", 0)
    confidence = as_real(confidence, "confidence", 0, 1)
    settings = {"effort": effort, "confidence": confidence, "seed": seed}
    path = None if checkpoint is None else as_path(checkpoint, "checkpoint")
    with torch.no_grad(), Meter(progress, "fit") as meter:
        problem = FitProblem(model, start, features, network, seed)
        if path is not None and path.exists():
            record = storage.restored(path, *storage.read(path), problem, settings)
        else:
            record = Record(problem.identity, problem.probe(), settings, Training(problem.blank))
        if record.bracket is None:
            record = _finished(problem, record, path, meter)
    return _result(problem, record)


@outside_inference_mode
def load_fit(
    path: str | PathLike[str],
    model: Program,
    *,
    features: Callable[..., Tensor] | None = None,
    network: torch.nn.Module | None = None,
) -> Fit:
    """Read a `Fit` that was saved, or a finished checkpoint of one.

    Args:
        path: its file.
        model, features, network: as they were given to `fit`, since a file holds no code. `network`
            is needed only if it was a Module. Another model is refused.
    """
    path = as_path(path, "path")
    header, arrays = storage.read(path)
    if header["bracket"] is None:
        raise ValueError(
            f"The fit in {path} is unfinished. To go on, give it to fit as checkpoint."
        )
    identity, settings = header["identity"], header["settings"]
    form = "linear" if network is None and identity["network"] == "linear" else network
    with torch.no_grad():
        problem = FitProblem(model, identity["start"], features, form, settings["seed"])
        record = storage.restored(path, header, arrays, problem, settings)
    return _result(problem, record)


def _finished(problem: FitProblem, record: Record, path: Path | None, meter: Meter) -> Record:
    bellman, origin, settings = problem.bellman, problem.origin, record.settings
    lifetime = tail.lifetime(bellman, problem.blank, origin)
    budget = for_training(bellman, lifetime, settings["effort"])
    total = budget.sweeps * (bellman.model.horizon or 1)

    def save() -> float:
        if path is not None:
            storage.write(path, record)
        return time.monotonic()

    saved_at = save()  # a path that cannot be written should fail before the work
    try:
        for training in train(bellman, origin, budget, settings["seed"], record.training):
            record, done = replace(record, training=training), len(training.history)
            meter.show(f"regression {done:,} of {total:,}", _TRAINING_SHARE * done / total)
            if time.monotonic() - saved_at > _SAVE_EVERY:
                saved_at = save()
    except KeyboardInterrupt:
        save()
        raise
    record = replace(record, training=replace(record.training, guide=[]))
    save()

    def show(share: float) -> None:
        meter.show("bracket", _TRAINING_SHARE + (1 - _TRAINING_SHARE) * share)

    found = bracket(bellman, record.training.w, origin, lifetime=lifetime, show=show, **settings)
    record = replace(record, bracket=found)
    save()
    return record


def _result(problem: FitProblem, record: Record) -> Fit:
    if record.bracket is not None and record.bracket.doubtful:
        warn(record.bracket.message, AccuracyWarning)
    return Fit(problem, record)
