"""Each solver's error on some oracles, over the least that as many draws allow."""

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
from faithful_sa.core.outline import counted
from faithful_sa.core.progress import Meter
from faithful_sa.core.results import Progress
from faithful_sa.plotting import legend, panels, style
from faithful_sa.runs.config.building import build
from faithful_sa.runs.config.schema import Config, Whole
from faithful_sa.runs.jobs.studies.common import tabulate
from faithful_sa.runs.jobs.studies.yardstick import Yardstick, yardstick
from faithful_sa.runs.output.folder import Folder
from faithful_sa.runs.output.recorder import FIRST
from faithful_sa.runs.output.titles import solver_title

_POINTS = 20  # on a curve
_CEILING = 1000  # of the figure, since a solver may overflow
_MOST_ON_A_LINEAR_AXIS = 10
_SPREAD = 0.6  # the share of a problem's slot in the figure over which the solvers are set apart
_LABEL = "error_over_efficient"


class Measured(NamedTuple):
    """One solver on one problem, over all seeds."""

    ratios: dict[int, float]  # by the draws so far. It is empty if the solver was refused.
    warned: int  # the runs that warned or failed
    refusal: str | None = None

    @property
    def last(self) -> float | None:
        return [*self.ratios.values()][-1] if self.ratios else None


Results = dict[str, dict[str, Measured]]  # by solver, and then by problem


@dataclass
class Efficiency:
    models: dict[str, Any] = field(default_factory=dict)
    solvers: dict[str, Any] = field(default_factory=dict)
    seeds: Whole = 10

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        oracles, solvers = _built(self.models, "models"), _built(self.solvers, "solvers")
        first = as_count(config.seed, "seed", 0)
        seeds = range(first, first + as_count(self.seeds, "study.seeds"))
        problems = {
            name: yardstick(oracle, name, config, spare_seed=seeds.stop)
            for name, oracle in oracles.items()
        }
        return partial(_run, config, problems, solvers, seeds)


def _built(group: dict[str, Any], key: str) -> dict[str, Any]:
    if not group or not all(re.fullmatch(r"[a-z][a-z0-9_]*", name) for name in group):
        raise ValueError(f"study.{key} needs entries, named in lower-case letters, digits and _.")
    return {name: build(item, f"study.{key}.{name}").value for name, item in group.items()}


def _run(
    config: Config,
    problems: dict[str, Yardstick],
    solvers: dict[str, Any],
    seeds: range,
    folder: Folder,
) -> float:
    found: Results = {}
    with Meter(None, "textbook") as meter:
        for name, solver in solvers.items():
            meter.show(name, len(found) / len(solvers))
            found[name] = {
                key: _measured(config, problem, solver, seeds) for key, problem in problems.items()
            }
            _log(folder, name, found[name])
    rows = [
        {_LABEL: name} | {key: each.last for key, each in row.items()}
        for name, row in found.items()
    ]
    notes = [f"Each is a root mean square over the entries of v and {counted(len(seeds), 'seed')}."]
    notes += [problem.note for problem in problems.values() if problem.note]
    tabulate(folder, rows, notes + _troubles(found))
    folder.summary["objective_name"] = _LABEL
    if config.figures:
        folder.add_figure("efficiency", _figure(found, solvers, config.steps * config.replicas))
    of_first_solver = next(iter(found.values())).values()
    return max(math.inf if each.last is None else each.last for each in of_first_solver)


def _troubles(found: Results) -> list[str]:
    notes = []
    for solver, row in found.items():
        for problem, each in row.items():
            if each.refusal:
                notes.append(f"{solver} cannot run on {problem}: {each.refusal}")
            elif each.warned:
                notes.append(
                    f"{solver} warned or failed on {problem} in {each.warned} of the runs."
                )
    return notes


def _measured(config: Config, problem: Yardstick, solver: Any, seeds: range) -> Measured:
    if refusal := problem.refusal(solver, config):
        return Measured({}, 0, refusal)
    squares: dict[int, list[float]] = {}

    def record(progress: Progress) -> None:
        draws = progress.step * config.replicas
        squares.setdefault(draws, []).append(draws * problem.squared_error(progress))

    warned = 0
    for seed in seeds:
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = approximate(
                problem.oracle,
                solver,
                steps=config.steps,
                replicas=config.replicas,
                seed=seed,
                callback=record,
                callback_every=math.ceil(config.steps / _POINTS),
                raise_on_failure=False,
                progress=False,
            )
        warned += bool(caught) or run.status != "completed"
        if run.steps < config.steps:  # it overflowed
            squares.setdefault(config.steps * config.replicas, []).append(math.inf)
    return Measured({n: math.sqrt(np.mean(squares[n])) for n in sorted(squares)}, warned)


def _log(folder: Folder, solver: str, row: dict[str, Measured]) -> None:
    with folder.logging(f"solver_{solver}") as log:
        for key, each in row.items():
            for draws, ratio in each.ratios.items():
                tags = {f"{_LABEL}/{key}": ratio}
                # A linear axis that holds the worst solver shrinks the others to one pixel.
                tags[f"{FIRST}/log10_{_LABEL}/{key}"] = math.log10(ratio or 1e-17)
                log(draws, tags)


def _figure(found: Results, solvers: dict[str, Any], draws: int) -> Figure:
    figure, (ax,) = panels(("", f"error over the efficient one, at {draws:,} draws"))
    ax.axhline(1, color="black", linewidth=1.2, label="efficient")
    titles = [solver_title(type(solver).__name__) for solver in solvers.values()]
    labels = titles if len(set(titles)) == len(titles) else list(solvers)
    ring: dict[str, Any] = {"markersize": 15, "color": "grey", "fillstyle": "none"}
    highest = 0.0
    for i, (label, row) in enumerate(zip(labels, found.values(), strict=True)):
        x = np.arange(len(row)) + _SPREAD * ((i + 0.5) / len(found) - 0.5)
        y = np.array([each.last for each in row.values()], float).clip(max=_CEILING)
        ax.plot(x, y, label=label, **style(i, marked=True, linestyle="", markersize=7))
        if (warned := np.array([each.warned > 0 for each in row.values()])).any():
            ax.plot(x[warned], y[warned], "o", label="some runs warned", **ring)
        highest = max(highest, np.nan_to_num(y).max())
    if highest > _MOST_ON_A_LINEAR_AXIS:
        ax.set_yscale("log")
    if highest == _CEILING:
        ax.axhline(_CEILING, color="grey", linestyle=":", label="this or more")
    ax.set_xticks(range(len(row)), [key.replace("_", "\n") for key in row])
    ax.set_xlim(-0.5, len(row) - 0.5)
    legend(figure, 3)
    return figure
