"""`fit`, and `load_fit` for one that was saved."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from faithful_sa.core.archive import as_path
from faithful_sa.core.autograd_mode import outside_inference_mode
from faithful_sa.core.errors import AccuracyWarning, warn
from faithful_sa.core.inputs import Array, as_count, as_real
from faithful_sa.core.progress import Meter
from faithful_sa.fitting import storage
from faithful_sa.fitting.continuous.problem import ContinuousProblem
from faithful_sa.fitting.fit_problem import FitProblem, declaration_of
from faithful_sa.fitting.listed_problem import ListedProblem
from faithful_sa.fitting.result import Fit
from faithful_sa.fitting.storage import Record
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
    """Solve a `Program` with continuous states, without a grid, and return a `Fit`.

    The choices may be discrete or continuous. w is fitted by regression, and the optimal value at
    `start` is then bounded using fresh draws. A `ConvergenceError` is raised if the fit diverges,
    or if the value appears to be infinite.

    Args:
        model: the `Program` to solve.
        start: a value for each state. A shock that you leave out is integrated out.
        features: a function of some states, whose result replaces them as the inputs of w. Both
            this and `network` are only for models without continuous choices.
        network: the form of w. None gives a small network, and "linear" gives least squares on the
            features, or on polynomials if there are none. You may also pass a `Module` from shape
            (rows, inputs) to shape (rows, 1), which is copied.
        effort: a factor on the work for both the fit and the confidence interval.
        confidence: the level of the confidence interval. Each end may miss with half of the
            remaining probability.
        seed: the random seed. Work is counted rather than timed, so the same seed gives the same
            result on the same machine.
        checkpoint: a file in which to save the fit as it runs. If the file exists, the fit
            continues from it.
        progress: as in `solve`.
    """
    effort, seed = as_real(effort, "effort", 0, 1000, "(]"), as_count(seed, "seed", 0)
    confidence = as_real(confidence, "confidence", 0, 1)
    settings = {"effort": effort, "confidence": confidence, "seed": seed}
    path = None if checkpoint is None else as_path(checkpoint, "checkpoint")
    with torch.no_grad(), Meter(progress, "fit") as meter:
        problem = _problem(model, start, features, network, seed)
        if path is not None and path.exists():
            record = storage.restored(path, *storage.read(path), problem, settings)
        else:
            record = Record(problem.identity, problem.probe(), settings, problem.untrained())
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
    """Read a `Fit` that was saved, or the checkpoint of one that finished.

    Args:
        path: the file to read.
        model, features, network: the arguments that were given to `fit`, which are needed because
            the file holds no code. `network` is needed only if it was a `Module`. A different model
            is rejected.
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
        problem = _problem(model, identity["start"], features, form, settings["seed"])
        record = storage.restored(path, header, arrays, problem, settings)
    return _result(problem, record)


def _problem(model: Any, start: Any, features: Any, network: Any, seed: int) -> FitProblem[Any]:
    declared = declaration_of(model)
    if declared.intervals:
        return ContinuousProblem(declared, start, features, network)
    return ListedProblem(declared, start, features, network, seed)


def _finished(problem: FitProblem[Any], record: Record, path: Path | None, meter: Meter) -> Record:
    """Do the training that remains and then the bracket, saving to any `path` on the way."""
    settings = record.settings

    def save() -> float:
        if path is not None:
            storage.write(path, record)
        return time.monotonic()

    def show_training(text: str, share: float) -> None:
        meter.show(text, _TRAINING_SHARE * share)

    def show_bracket(share: float) -> None:
        meter.show("bracket", _TRAINING_SHARE + (1 - _TRAINING_SHARE) * share)

    saved_at = save()  # a path that cannot be written should fail before the work
    steps = problem.train(record.training, settings["effort"], settings["seed"], show_training)
    try:
        for training in steps:
            record = replace(record, training=training)
            if time.monotonic() - saved_at > _SAVE_EVERY:
                saved_at = save()
    except KeyboardInterrupt:
        save()
        raise
    record = replace(record, training=record.training.finished())
    save()
    record = replace(record, bracket=problem.bracket(record.training, settings, show_bracket))
    save()
    return record


def _result(problem: FitProblem[Any], record: Record) -> Fit:
    if record.bracket is not None and record.bracket.doubtful:
        warn(record.bracket.message, AccuracyWarning)
    return Fit(problem, record)
