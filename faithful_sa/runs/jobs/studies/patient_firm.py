"""A more patient firm has more value, and enters in fewer states (the paper's Proposition 5.3)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from faithful_sa.analysis.monotonicity import check_monotonicity
from faithful_sa.core.results import Solution
from faithful_sa.models import RealOption
from faithful_sa.plotting import legend, panels, style
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.studies.common import family, tabulate
from faithful_sa.runs.output.folder import Folder


@dataclass
class Monotonicity:
    beta_min: list[float] = field(default_factory=list)
    samples: int = 20

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        if len(self.beta_min) < 2:
            raise ValueError("study.beta_min needs at least two values.")
        options = [built.value for built in family(config, "beta_min", self.beta_min)]
        return partial(self._run, config, options)

    def _run(self, config: Config, options: list[RealOption], folder: Folder) -> float:
        report = check_monotonicity(
            options, samples=self.samples, nonnegative=True, seed=config.seed
        )
        rows = []
        for i, (low, option, found) in enumerate(
            zip(self.beta_min, options, report.solutions, strict=True)
        ):
            entering = option.encode(option.should_enter(found.w).double()).mean().item()
            rows.append(
                {"beta_min": low, "mean_value": found.w.mean().item(), "share_entering": entering}
            )
            folder.arrays[f"w_{i}"] = found.w
        tabulate(folder, rows, str(report).splitlines())
        folder.summary.update(hypotheses_hold=report.hypotheses_hold, ordered=report.ordered)
        if config.figures:
            folder.add_figure("monotonicity", self._figure(options, report.solutions))
        return max(found.error_bound or 0 for found in report.solutions)

    def _figure(self, options: list[RealOption], solutions: tuple[Solution, ...]) -> Figure:
        productivity = "productivity $z_3$ (grid point)"
        figure, (value, region) = panels(
            (productivity, "value $v$"), (productivity, "wage $z_2$ (grid point)")
        )
        grid = options[0].as_primitives().grid
        n, shocks = grid.persistent[0], grid.transient
        middle = np.ravel_multi_index([m // 2 for m in shocks], shocks)
        plane = np.arange(n**4).reshape(n, n, n, n)[n // 2, n // 2].ravel()
        points, edges = np.arange(1, n + 1), np.arange(n + 1) + 0.5
        for i, (low, option, found) in enumerate(
            zip(self.beta_min, options, solutions, strict=True)
        ):
            v = option.decode(found.w, states=plane)[:, middle].view(n, n)
            value.plot(points, v[-1], label=rf"$\beta_{{\min}}$ = {low:g}", **style(i, marked=True))
            # The firm enters up to some wage, so the count of entering wages is the boundary.
            entering = (
                option.should_enter(found.w, states=plane)[:, middle].view(n, n).sum(0).numpy()
            )
            region.stairs(entering + 0.5, edges, baseline=None, linewidth=1.8, **style(i))
            region.stairs(entering + 0.5, edges, baseline=0.5, fill=True, alpha=0.1, color="grey")
        value.set_title("At the highest wage")
        region.set(
            title="The firm enters below each line", xlim=edges[[0, -1]], ylim=(0.4, n + 0.7)
        )
        figure.suptitle("Other components are at their middle points", fontsize="medium")
        legend(figure, 4)
        return figure
