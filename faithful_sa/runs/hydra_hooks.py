"""What happens around Hydra's jobs: checks before them, and the report after."""

import sys
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from faithful_sa.runs import sweep_resume
from faithful_sa.runs.output.sweep import report


class Hooks(Callback):
    """Hydra turns exceptions here into warnings, so these exit instead."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        _make(Path(config.hydra.run.dir))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        overrides = sweep_resume.raw(config.hydra.overrides.task)
        if sweep_resume.free_overrides(config.hydra) is not None:
            if changes := sweep_resume.changes(config, folder):
                sys.exit(
                    f"Error: the config differs from that of the sweep in {folder}: "
                    f"{'; '.join(changes)}. Restore it, or start a new sweep."
                )
        elif any(override.startswith("resume=") for override in overrides):
            sys.exit("Error: to go on with a sweep, give resume=<its folder> without -m.")
        elif (folder / sweep_resume.SWEEP).exists():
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


def _make(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        sys.exit(f"Error: the folder {folder} cannot be made: {error.strerror}.")
