"""Each solver's error on textbook oracles, over the least that as many draws allow."""

import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from faithful_sa.approximation.approximate import approximate
from faithful_sa.core.inputs import as_count
from faithful_sa.core.progress import Meter
from faithful_sa.core.results import Progress
from faithful_sa.plotting import legend, panels, style
from faithful_sa.runs.config.building import build
from faithful_sa.runs.config.schema import Config, Whole
from faithful_sa.runs.jobs.method import solver_title
from faithful_sa.runs.jobs.studies.common import tabulate
from faithful_sa.runs.output.folder import Folder
from faithful_sa.runs.output.recorder import FIRST

_POINTS = 20  # on a curve
_CEILING = 1000  # of the figure, since a solver may overflow


class Measured(NamedTuple):
    ratios: dict[int, float]  # by the draws so far
    doubted: int  # the runs that warned or failed

    @property
    def last(self) -> float:
        return [*self.ratios.values()][-1]


@dataclass
class Efficiency:
    models: dict[str, Any] = field(default_factory=dict)
    solvers: dict[str, Any] = field(default_factory=dict)
    seeds: Whole = 10

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        oracles, solvers = _built(self.models, "models"), _built(self.solvers, "solvers")
        for name, oracle in oracles.items():
            if not (hasattr(oracle, "root") and hasattr(oracle, "covariance")):
                raise ValueError(f"study.models.{name} must have a root and a covariance.")
        first = as_count(config.seed, "seed", 0)
        seeds = range(first, first + as_count(self.seeds, "study.seeds"))
        return partial(_run, config, oracles, solvers, seeds)


def _built(group: dict[str, Any], key: str) -> dict[str, Any]:
    if not group or not all(re.fullmatch(r"[a-z][a-z0-9_]*", name) for name in group):
        raise ValueError(f"study.{key} needs entries, named in lower-case letters, digits and _.")
    return {name: build(item, f"study.{key}.{name}").value for name, item in group.items()}


def _run(
    config: Config, oracles: dict[str, Any], solvers: dict[str, Any], seeds: range, folder: Folder
) -> float:
    found: dict[str, dict[str, Measured]] = {}
    with Meter(None, "textbook") as meter:
        for name, solver in solvers.items():
            meter.show(name, len(found) / len(solvers))
            found[name] = {key: _measured(config, o, solver, seeds) for key, o in oracles.items()}
            _log(folder, name, found[name])
    rows = [
        {"error_over_efficient": name} | {key: each.last for key, each in row.items()}
        for name, row in found.items()
    ]
    notes = [f"Each is a root mean square over the entries of v and {len(seeds)} seeds."] + [
        f"{name} warned or failed on {key} in {each.doubted} of the runs."
        for name, row in found.items()
        for key, each in row.items()
        if each.doubted
    ]
    tabulate(folder, rows, notes)
    folder.summary["objective_name"] = "error_over_efficient"
    if config.figures:
        folder.add_figure("efficiency", _figure(found, solvers, config.steps * config.replicas))
    return max(each.last for each in next(iter(found.values())).values())


def _measured(config: Config, oracle: Any, solver: Any, seeds: range) -> Measured:
    squares: dict[int, list[float]] = {}

    def record(progress: Progress) -> None:
        draws, error = progress.step * config.replicas, progress.w.mean(0) - oracle.root
        ratio = draws * error.reshape(-1).square() / oracle.covariance.diagonal()
        squares.setdefault(draws, []).append(ratio.mean().nan_to_num(math.inf, math.inf).item())

    doubted = 0
    for seed in seeds:
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = approximate(
                oracle,
                solver,
                steps=config.steps,
                replicas=config.replicas,
                seed=seed,
                callback=record,
                callback_every=math.ceil(config.steps / _POINTS),
                raise_on_failure=False,
                progress=False,
            )
        doubted += bool(caught) or run.status != "completed"
        if run.steps < config.steps:  # it overflowed
            squares.setdefault(config.steps * config.replicas, []).append(math.inf)
    return Measured({n: math.sqrt(np.mean(squares[n])) for n in sorted(squares)}, doubted)


def _log(folder: Folder, solver: str, row: dict[str, Measured]) -> None:
    with folder.logging(f"solver_{solver}") as log:
        for key, each in row.items():
            for draws, ratio in each.ratios.items():
                tags = {f"error_over_efficient/{key}": ratio}
                # A linear axis that holds the worst solver shrinks the others to one pixel.
                tags[f"{FIRST}/log10_error_over_efficient/{key}"] = math.log10(ratio or 1e-17)
                log(draws, tags)


def _figure(found: dict[str, dict[str, Measured]], solvers: dict[str, Any], draws: int) -> Figure:
    figure, (ax,) = panels(("", f"error over the efficient one, at {draws:,} draws"))
    ax.axhline(1, color="black", linewidth=1.2, label="efficient")
    for i, (name, row) in enumerate(found.items()):
        x = np.arange(len(row)) + 0.6 * (i + 0.5) / len(found) - 0.3
        y, doubted = np.array([(each.last, each.doubted) for each in row.values()]).T
        y = y.clip(max=_CEILING)
        look = style(i, marked=True, linestyle="", markersize=7)
        ax.semilogy(x, y, label=solver_title(solvers[name]), **look)
        ring: dict[str, Any] = {"markersize": 15, "color": "grey", "fillstyle": "none"}
        ax.plot(x[doubted > 0], y[doubted > 0], "o", label="some runs warned", **ring)
    if any(each.last >= _CEILING for row in found.values() for each in row.values()):
        ax.axhline(_CEILING, color="grey", linestyle=":", label="this or more")
    ax.set_xticks(range(len(row)), [key.replace("_", "\n") for key in row])
    legend(figure, 3)
    return figure
