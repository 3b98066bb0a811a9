"""A run's folder: claimed by one process, never overwritten, and resumed with its own config."""

import platform
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from omegaconf import OmegaConf

from faithful_sa import __version__, plotting
from faithful_sa.core.archive import write_arrays
from faithful_sa.core.atomic import write_text
from faithful_sa.files import results
from faithful_sa.runs.config.schema import FREE_KEYS, Config, flatten
from faithful_sa.runs.output import board
from faithful_sa.runs.output.lock import locked
from faithful_sa.runs.output.recorder import FIRST
from faithful_sa.solvers.sampled.checkpoint import differences

GROUPS = ("model", "solver", "oracle", "experiment")
_CONFIG = "config.yaml"


@dataclass
class Folder:
    """Where a run keeps its results, with the summary and the arrays that it will write."""

    path: Path
    summary: dict[str, Any]
    resumed: bool = False
    arrays: dict[str, Any] = field(default_factory=dict)  # for solution.npz
    thumbnail: Figure | None = None  # for TensorBoard's first card, in place of the first figure
    _figures: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def new(cls, path: Path, settings: dict[str, Any], origin: dict[str, Any]) -> "Folder":
        libraries = ("torch", "numpy", "scipy", "hydra-core", "tensorboard", "matplotlib")
        versions = {"faithful_sa": __version__, "python": platform.python_version()}
        summary = {
            "status": "running",
            "config": settings,
            "origin": origin,
            "versions": versions | {name: version(name) for name in libraries},
            "methods": {},
        }
        return cls(path, summary)

    @classmethod
    def to_resume(cls, path: Path, settings: dict[str, Any], origin: dict[str, Any]) -> "Folder":
        """Return the stored run. Whatever the command line names must agree with it."""
        summary = results.read_summary(path)
        stored = summary["config"]
        if (path / _CONFIG).exists():
            stored = OmegaConf.to_container(OmegaConf.load(path / _CONFIG))
        changes = config_changes(summary["config"], stored)
        old, new = flatten(stored), flatten(settings)
        for key in override_values(origin["overrides"]):
            if key in FREE_KEYS:
                stored[key] = settings[key]
            elif key in GROUPS:
                before, now = summary["origin"]["choices"].get(key), origin["choices"].get(key)
                changes += differences(before, now, f"{key}.")
            else:
                for name in sorted(k for k in old | new if f"{k}.".startswith(f"{key}.")):
                    changes += differences(old.get(name), new.get(name), f"{name}.")
        if changes:
            raise ValueError(
                f"The config differs from that of the run in {path}: {'; '.join(changes)}. "
                "Give resume= alone to go on as it began, or start a new run."
            )
        return cls(path, summary | {"config": stored | {"resume": None}}, resumed=True)

    def or_requeued(self) -> "Folder":
        """Return the run that is stored here if this job is that one again, and otherwise `self`.

        It is, if the config is the same, and the stored run was preempted or was this very job.
        """
        try:
            stored = results.read_summary(self.path)
        except ValueError:
            return self
        settings, origin = self.summary["config"], self.summary["origin"]
        same_job = origin["job"] and origin["job"] == stored.get("origin", {}).get("job")
        if not (same_job or stored.get("preempted")):
            return self
        if config_changes(stored["config"], settings) or config_changes(settings, stored["config"]):
            return self
        return Folder(self.path, stored | {"config": settings, "origin": origin}, resumed=True)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Lock the folder, mark the run as running, and write its config."""
        with locked(self.path):
            self.require_unused()
            self.summary.pop("preempted", None)
            self.save(status="running", error=None)
            write_text(self.path / _CONFIG, OmegaConf.to_yaml(self.summary["config"]))
            yield

    def require_unused(self) -> None:
        ours = (results.SUMMARY, results.SOLUTION, _CONFIG, "checkpoints", "tensorboard", "figures")
        taken = [name for name in ours if (self.path / name).exists()]
        if taken and not self.resumed:
            raise ValueError(
                f"{self.path} already holds {taken[0]}. Choose another hydra.run.dir, "
                f"or go on with that run: resume={self.path}"
            )

    def save(self, **changes: Any) -> None:
        self.summary.update(changes)
        results.write_summary(self.path, self.summary)

    def checkpoint(self, method: str) -> Path:
        return self.path / "checkpoints" / f"{method}.npz"

    @contextmanager
    def logging(self, run: str) -> Iterator[Callable[[int, Mapping[str, float]], None]]:
        """Give a function that sends a step's numbers to this TensorBoard run, if that is on."""
        if self.summary["config"]["tensorboard"]:
            with board.Writer(self.path / "tensorboard" / run) as writer:
                yield writer.scalars
        else:
            yield lambda step, values: None

    def add_text(self, name: str, text: str) -> None:
        """Show text in a TensorBoard run of this name, unless TensorBoard is turned off."""
        if self.summary["config"]["tensorboard"]:
            with board.Writer(self.path / "tensorboard" / name) as writer:
                writer.text(name, text)

    def add_figure(self, name: str, figure: Figure) -> None:
        self._figures[name] = plotting.save(figure, self.path / "figures" / name)

    def finish(self, config: Config, objective: float) -> None:
        """Write the results, mark the run as completed, and delete its checkpoints."""
        if config.tensorboard and self._figures:
            with board.Writer(self.path / "tensorboard" / "figures") as writer:
                for name, png in self._figures.items():
                    writer.image(f"figures/{name}", png)
            with board.Writer(self.path / "tensorboard" / "figures" / "first") as writer:
                small = self.thumbnail and plotting.png(self.thumbnail, dpi=96)
                first = small or next(iter(self._figures.values()))
                writer.image(f"{FIRST}/figure", first)
        write_arrays(self.path / results.SOLUTION, self.arrays)
        self.save(status="completed", objective=objective)
        checkpoints = self.path / "checkpoints"
        if checkpoints.is_dir():
            for file in checkpoints.iterdir():
                file.unlink()
            checkpoints.rmdir()


def override_values(overrides: list[str]) -> dict[str, str]:
    """Return the command line's overrides as values by key."""
    pairs = (override.partition("=") for override in overrides)
    return {key.lstrip("+~"): value for key, _, value in pairs}


def config_changes(old: Any, new: Any) -> list[str]:
    """Return where two configs differ in more than the free keys, in words."""
    return differences(_fixed(results.strict_json(old)), _fixed(results.strict_json(new)))


def _fixed(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in FREE_KEYS}
