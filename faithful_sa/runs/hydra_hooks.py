"""What happens around Hydra's jobs: checks before them, the report after, and resuming a sweep."""

import json
import os
import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from faithful_sa.runs.output.sweep import report

_SWEEP = "multirun.yaml"
_OWN_FOLDER = "resume=${hydra:runtime.output_dir}"


class Hooks(Callback):
    """Hydra turns exceptions here into warnings, so these exit instead."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        _make(Path(config.hydra.run.dir))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder, overrides = Path(config.hydra.sweep.dir), _raw(config.hydra.overrides.task)
        if _OWN_FOLDER not in overrides:
            if any(override.startswith("resume=") for override in overrides):
                sys.exit("Error: to go on with a sweep, give resume=<its folder> without -m.")
            if (folder / _SWEEP).exists():
                sys.exit(
                    f"Error: {folder} already holds a sweep. Choose another hydra.sweep.dir, "
                    f"or go on with that sweep: resume={folder}"
                )
        _make(folder)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        try:
            unfinished = report([folder], folder)
        except (ValueError, OSError) as error:
            sys.exit(f"Error: {error}")
        if unfinished:
            sys.exit(f"{unfinished} of the jobs did not finish. The others' results stand.")


def expand_sweep_resume(arguments: list[str]) -> list[str]:
    """Turn `resume=<a sweep>` into that sweep's command, each job going on in its own folder."""
    named = [argument for argument in arguments if argument.startswith("resume=")]
    folder = Path(named[0].removeprefix("resume=").strip("'\"")).expanduser() if named else None
    if folder is None or not (folder / _SWEEP).is_file():
        return arguments
    folder, hydra = folder.absolute(), OmegaConf.load(folder / _SWEEP).hydra
    if Path(hydra.runtime.cwd).is_dir():
        os.chdir(hydra.runtime.cwd)
    stored = _raw(hydra.overrides.hydra) + _raw(hydra.overrides.task)
    replaced = ("resume=", "hydra.sweep.dir=", "hydra.mode=")
    overrides = [o for o in dict.fromkeys(stored + arguments) if not o.startswith(replaced)]
    sources = hydra.runtime.config_sources
    options = [f"--config-dir={s.path}" for s in sources if s.provider == "command-line"]
    place = f"hydra.sweep.dir={json.dumps(folder.as_posix(), ensure_ascii=False)}"
    return ["-m", *options, *overrides, place, _OWN_FOLDER]


def _raw(overrides: Any) -> list[str]:
    return list(map(str, OmegaConf.to_container(overrides, resolve=False) or ()))


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(f"Error: the folder {folder} cannot be made: {error.strerror}.")
