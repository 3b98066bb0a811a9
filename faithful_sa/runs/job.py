"""One Hydra job: check everything, run it, and record how it ended."""

import math
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from threadpoolctl import threadpool_limits

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.core.memory import LIMIT_VARIABLE
from faithful_sa.files.results import SUMMARY
from faithful_sa.runs import preemption, sweep_resume
from faithful_sa.runs.config.named_configs import looked_up
from faithful_sa.runs.config.schema import Config, typed, whole_numbers
from faithful_sa.runs.jobs import studies
from faithful_sa.runs.jobs.comparison import Comparison
from faithful_sa.runs.output import terminal
from faithful_sa.runs.output.encoding import spell_out_missing_symbols
from faithful_sa.runs.output.folder import GROUPS, Folder, override_values

# These are the user's to mend, and get a message. Anything else is a bug, and gets a traceback.
_EXPECTED = (ValueError, OSError, MemoryError, ConvergenceError, OmegaConfBaseException)
_KILLED_BY_SIGNAL = 128  # a shell's exit code is this plus the signal's number


class Terminated(KeyboardInterrupt):
    """SIGTERM, handled like Ctrl-C."""


def run_job(cfg: DictConfig) -> float:
    """Run the job, and return its error for a sweeper to minimise, or ∞ if it failed."""
    spell_out_missing_symbols()  # a launcher's worker has streams of its own
    hydra: Any = HydraConfig.get()
    output, sweeping = Path(hydra.runtime.output_dir), hydra.mode == RunMode.MULTIRUN
    folder = Folder.new(output, {}, _origin(hydra))
    try:
        settings = _settings(cfg, hydra)
        folder.summary["config"] = settings  # for the report, should the next line refuse it
        folder.summary["config"] = whole_numbers(Config, settings)
        folder = _earlier_or_new(folder, hydra)
        with preemption.stopping_on_notice():
            return _run(folder, sweeping)
    except KeyboardInterrupt as stop:
        return _after_interrupt(stop, folder, Path(hydra.sweep.dir) if sweeping else None)
    except Exception as error:
        return _after_error(error, output, folder, sweeping)
    finally:
        with suppress(OSError):
            output.rmdir()  # Hydra made it, and it goes if nothing was written there


def _after_interrupt(stop: KeyboardInterrupt, folder: Folder, sweep: Path | None) -> float:
    """Say how to resume, and exit. Return ∞ instead if a launcher refuses to requeue the job."""
    if isinstance(stop, preemption.Preempted) and not _handed_over(stop, folder):
        return math.inf
    if sweep is not None:
        terminal.print_how_to_resume(sweep.absolute())
    elif (folder.path / SUMMARY).exists():
        terminal.print_how_to_resume(folder.path)
    sys.exit(_exit_code(stop))


def _after_error(error: Exception, output: Path, folder: Folder, sweeping: bool) -> float:
    """Print the cause, and exit. In a sweep, record the failure and return ∞ instead."""
    if not isinstance(error, _EXPECTED) or os.environ.get("HYDRA_FULL_ERROR"):
        traceback.print_exc()
    print(f"Error: {_cause(error)}", file=sys.stderr)
    if not sweeping:
        sys.exit(1)
    with suppress(ValueError, OSError):  # a job that never began must show in the report too
        Folder(output, {}).require_unused()
        Folder(output, folder.summary).save(status="failed", error=_cause(error))
    return math.inf


def _origin(hydra: Any) -> dict[str, Any]:
    """Return how the job was asked for, and where it finds the user's files."""
    return {
        "overrides": [o for o in hydra.overrides.task if not o.startswith("resume=")],
        "choices": {group: hydra.runtime.choices.get(group) for group in GROUPS},
        "cwd": hydra.runtime.cwd,
        "config_dirs": [
            source.path
            for source in hydra.runtime.config_sources
            if source.schema == "file" and source.provider != "main"
        ],
        "job": preemption.submitit_job(OmegaConf.select(hydra, "job.id")),
    }


def _settings(cfg: Any, hydra: Any) -> Any:
    """Return the config as plain containers, with what a resumed sweep changes in it."""
    if free := sweep_resume.free_overrides(hydra):
        cfg = OmegaConf.merge(cfg, OmegaConf.from_dotlist(free))
    cfg = looked_up(cfg, hydra.job.config_name)
    return OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)


def _earlier_or_new(new: Folder, hydra: Any) -> Folder:
    """Return the folder of the run that this job goes on with, or else the `new` one."""
    settings, origin = new.summary["config"], new.summary["origin"]
    if settings["resume"] is not None:
        stored = Path(origin["cwd"], Path(settings["resume"]).expanduser())
        return Folder.to_resume(stored, settings, origin)
    if (free := sweep_resume.free_overrides(hydra)) is None:  # this is no resumed sweep
        return new.or_requeued()
    if earlier := sweep_resume.begun_folder(hydra, origin["overrides"]):
        asked = origin | {"overrides": origin["overrides"] + free}
        return Folder.to_resume(earlier, settings, asked)
    return new


def _handed_over(stop: preemption.Preempted, folder: Folder) -> bool:
    """Ask the launcher to requeue the job, and return whether it did. Submitit has a limit."""
    try:
        stop.hand_over()
    except Exception as refusal:
        print(f"Error: {refusal}", file=sys.stderr)
        with suppress(OSError):
            if folder.summary.get("preempted"):
                folder.save(error=str(refusal))
        return False
    return True


def _run(folder: Folder, sweeping: bool) -> float:
    config: Config = typed(Config, folder.summary["config"])
    if folder.summary["status"] == "completed":
        print("This run has already finished.")
    else:
        folder.require_unused()
        with _environment(config, folder.summary["origin"]):
            typed_keys = override_values(folder.summary["origin"]["overrides"])
            task = (
                Comparison(config, typed_keys, sweeping=sweeping).run
                if config.study is None
                else studies.prepare(config, typed_keys)
            )
            with folder.claimed():
                _complete(folder, config, task)
    if not sweeping:
        terminal.print_run(folder.summary, folder.path, board=config.tensorboard)
        if any(method["status"] == "max_steps" for method in folder.summary["methods"].values()):
            sys.exit(1)
    return float(folder.summary["objective"])


def _complete(folder: Folder, config: Config, task: Callable[[Folder], float]) -> None:
    """Run the task, and record in the folder how it ended."""
    try:
        folder.finish(config, task(folder))
    except BaseException as error:
        with suppress(OSError):  # a full disk must not hide its own message
            if isinstance(error, preemption.Preempted):
                folder.save(status="interrupted", preempted=True)
            elif isinstance(error, KeyboardInterrupt):
                folder.save(status="interrupted")
            else:
                folder.save(status="failed", error=_cause(error))
        raise


@contextmanager
def _environment(config: Config, origin: dict[str, Any]) -> Iterator[None]:
    """Set the process up as the job needs it, and put it back for a sweep's next job."""
    threads = as_count(config.threads, "threads")
    torch.set_num_threads(threads)
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(threads))  # for the BLAS under NumPy and SciPy
        stack.enter_context(torch.no_grad())
        if config.memory_limit_gb is not None:
            limit = as_real(config.memory_limit_gb, "memory_limit_gb", 0)
            stack.callback(os.environ.update, {LIMIT_VARIABLE: os.environ.get(LIMIT_VARIABLE, "")})
            os.environ[LIMIT_VARIABLE] = str(limit)
        # Users' files and modules are found from where the run began, in a worker or on resume.
        if Path(origin["cwd"]).is_dir():
            stack.enter_context(chdir(origin["cwd"]))
        stack.callback(setattr, sys, "path", sys.path)
        sys.path = [*sys.path, origin["cwd"], *origin["config_dirs"]]
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print(
            f"Warning: {message}", file=sys.stderr
        )
        main = threading.current_thread() is threading.main_thread()
        if main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            signal.signal(signal.SIGTERM, _terminate)
            stack.callback(signal.signal, signal.SIGTERM, signal.SIG_DFL)
        yield


def _terminate(number: int, frame: object) -> None:
    raise Terminated


def _exit_code(stop: KeyboardInterrupt) -> int:
    if isinstance(stop, preemption.Preempted):
        return _KILLED_BY_SIGNAL + stop.number
    return _KILLED_BY_SIGNAL + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)


def _cause(error: BaseException) -> str:
    """Return an error as one line for the user."""
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} has no value. Give one: {error.full_key}=..."
    if isinstance(error, OmegaConfBaseException):
        return f"{error.full_key}: {str(error).splitlines()[0]}"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror + (f": {error.filename}" if error.filename else "")
    return str(error) if isinstance(error, _EXPECTED) else f"{type(error).__name__}: {error}"
