"""Going on with a stopped sweep: its command is given again, and each job finds its own folder."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from faithful_sa.files import results
from faithful_sa.runs.config.schema import FREE_KEYS
from faithful_sa.runs.output.folder import config_changes, override_values

SWEEP = "multirun.yaml"
# Marks a resumed sweep, and holds the free keys that it changes. It is among Hydra's own settings,
# since an ordinary override would change hydra.job.override_dirname, and so the jobs' folders.
_MARK = "FAITHFUL_SA_RESUMED_WITH"
_SET_MARK = f"++hydra.job.env_set.{_MARK}="


def expand(arguments: list[str]) -> list[str]:
    """Turn `resume=<a sweep>` into that sweep's command. Other commands stay as they are."""
    named = [argument for argument in arguments if argument.startswith("resume=")]
    folder = Path(named[0].removeprefix("resume=").strip("'\"")).expanduser() if named else None
    if folder is None or not (folder / SWEEP).is_file():
        return arguments
    folder, hydra = folder.absolute(), OmegaConf.load(folder / SWEEP).hydra
    if Path(hydra.runtime.cwd).is_dir():
        os.chdir(hydra.runtime.cwd)
    stored = raw(hydra.overrides.hydra) + raw(hydra.overrides.task)
    options = [a for a in arguments if a.startswith("-") or not ("=" in a or a.startswith("~"))]
    given = [a for a in arguments if a not in options + stored + named]
    free = [a.lstrip("+") for a in given if a.lstrip("+").partition("=")[0] in FREE_KEYS]
    replaced = ("resume=", "hydra.sweep.dir=", "hydra.mode=", _SET_MARK)
    kept = dict.fromkeys(stored + [a for a in given if a.lstrip("+") not in free])
    return [
        "-m",
        *_config_options(hydra),
        *options,
        *(override for override in kept if not override.startswith(replaced)),
        f"hydra.sweep.dir={json.dumps(folder.as_posix(), ensure_ascii=False)}",
        _SET_MARK + json.dumps(" ".join(free)),
    ]


def _config_options(hydra: DictConfig) -> list[str]:
    options = [f"--config-name={hydra.job.config_name}"]
    for source in hydra.runtime.config_sources:
        if source.provider == "command-line":
            options.append(f"--config-dir={source.path}")
        elif source.provider == "main" and source.schema == "pkg":
            options.append(f"--config-path=pkg://{source.path}")
        # The package's own folder may have moved. `changes` notices if another was meant.
        elif source.provider == "main" and Path(source.path).is_dir():
            options.append(f"--config-path={source.path}")
    return options


def free_overrides(hydra: Any) -> list[str] | None:
    """Return what a resumed sweep changes in each job, or None if this is not one."""
    mark = hydra.job.env_set.get(_MARK)
    return None if mark is None else mark.split()


def changes(config: DictConfig, folder: Path) -> list[str]:
    """Return where `config` differs from the one that the sweep in `folder` began with."""
    old: Any = OmegaConf.to_container(OmegaConf.load(folder / SWEEP))
    new: Any = OmegaConf.to_container(config)
    return config_changes(old | {"hydra": None}, new | {"hydra": None})


def begun_folder(hydra: Any, overrides: list[str]) -> Path | None:
    """Return the folder in which the job with these overrides began, if it did."""
    output = Path(hydra.runtime.output_dir)
    if (output / results.SUMMARY).exists():
        return output
    sweep: Any = OmegaConf.to_container(hydra.sweep)
    if any(part in str(sweep["subdir"]) for part in ("now:", "job.id")):  # named anew each time
        for path in Path(hydra.sweep.dir).rglob(results.SUMMARY):
            with suppress(ValueError):
                theirs = results.read_summary(path.parent)["origin"]["overrides"]
                if override_values(theirs) == override_values(overrides):
                    return path.parent
    return None


def raw(overrides: Any) -> list[str]:
    return list(map(str, OmegaConf.to_container(overrides, resolve=False) or ()))
