"""Two stable fixed points of T decode to two stable fixed points of S (Theorem 3.2 of the paper).

Each of many people takes a stand vᵢ = tanh(strength·w + tasteᵢ), given the mean stand w = E v.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from matplotlib.figure import Figure

from faithful_sa.analysis.factorisation import check_factorisation
from faithful_sa.core.inputs import as_real
from faithful_sa.core.system import System
from faithful_sa.plotting import legend, panels, style
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.studies.common import column, tabulate
from faithful_sa.runs.output.folder import Folder
from faithful_sa.solvers.exact.solve import solve

_STARTS = (-1.0, 1.0)
_PEOPLE, _TASTES = 50, (-0.8, 1)  # the tastes are skewed, so that the two fixed points differ
_ITERATIONS_SHOWN = 10


@dataclass
class LocalStability:
    strength: float = 2.0

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        strength = as_real(self.strength, "study.strength", 0)
        taste = torch.linspace(*_TASTES, _PEOPLE, dtype=torch.float64)
        system = System(
            encode=lambda v: v.mean(-1, keepdim=True),
            decode=lambda w: torch.tanh(strength * w + taste),
            start=[0.0],
        )
        return partial(_run, config, system)


def _run(config: Config, system: System, folder: Folder) -> float:
    rows = []
    for i, start in enumerate(_STARTS):
        found = solve(system, start=start)
        residual = (system.S(found.v) - found.v).abs().max().item()
        rows.append({"start": start, "fixed_point_of_T": found.w.item(), "defect_of_S": residual})
        folder.arrays[f"v_{i}"] = found.v
    report = check_factorisation(system, starts=_STARTS, seed=config.seed)
    tabulate(folder, rows, str(report).splitlines())
    if config.figures:
        folder.add_figure("stability", _figure(system, column(rows, "fixed_point_of_T")))
    return max(column(rows, "defect_of_S"))


def _figure(system: System, fixed: list[float]) -> Figure:
    figure, (small, large) = panels(
        ("$w$", "$Tw$"), ("iteration $n$", r"$\|S^n v - D\bar w\|_\infty$")
    )
    w = torch.linspace(-1.2, 1.2, 200, dtype=torch.float64)[:, None]
    small.plot(w, system.T(w), color="black", label="$T$")
    small.plot(w, w, ":", color="grey", label="45° line")
    for i, point in enumerate(fixed):
        look, home = style(i, marked=True), system.decode([point])
        small.plot(point, point, **style(i, marked=True, markersize=8))
        # Any start will do that is near the fixed point, and is not itself a decoded w.
        v, distances = home + 0.3 * torch.arange(len(home)).cos() - 0.2 * home, []
        for _ in range(_ITERATIONS_SHOWN):
            distances.append((v - home).abs().max().item())
            v = system.S(v)
        large.semilogy(distances, label=rf"$\bar w$ = {point:.3f}", **look)
    legend(figure, 4)
    return figure
