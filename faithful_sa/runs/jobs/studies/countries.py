"""Growth in many countries: `fit` with a vector of continuous choices, and its Euler errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.fitting.fit import fit
from faithful_sa.fitting.result import Fit
from faithful_sa.plotting import COLOURS, panels, style
from faithful_sa.program.examples import countries
from faithful_sa.program.program import Program
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.studies.common import column, tabulate
from faithful_sa.runs.output.folder import Folder
from faithful_sa.runs.output.recorder import FIRST

_BINS = 20  # of the histogram of Euler errors


@dataclass
class Countries:
    """The settings of the study. Every country starts with k = 1 and z = 0."""

    countries: int = 10
    irreversible: bool = False
    beta: float = 0.99
    effort: float = 1.0
    paths: int = 200

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        as_real(self.effort, "study.effort", 0, 1000, "(]")
        as_count(self.paths, "study.paths")
        count, beta = (
            as_count(self.countries, "study.countries"),
            as_real(self.beta, "study.beta", 0, 1),
        )
        model = countries(count=count, irreversible=self.irreversible, beta=beta)
        return partial(self._run, config, model)

    def _run(self, config: Config, model: Program, folder: Folder) -> float:
        run = fit(
            model,
            start={"k": [1.0] * self.countries, "z": [0.0] * self.countries},
            effort=self.effort,
            confidence=config.confidence or 0.95,
            seed=config.seed,
            checkpoint=folder.checkpoint("fit"),
        )
        run.save(folder.path / "fit.npz")
        errors = run.euler_errors(paths=self.paths, seed=config.seed)
        folder.arrays.update(euler_errors=errors)
        mean, largest = errors.nanmean().log10().item(), errors.nan_to_num().max().log10().item()
        final = {"value": run.value, "lower": run.lower}
        final |= {"log10_mean_euler_error": mean, "log10_largest_euler_error": largest}
        note = (
            f"The policy earns {run.value:.7g}, and the optimal value is at least {run.lower:.7g}. "
            f"The log10 of the mean Euler error is {mean:.2f}, and of the largest {largest:.2f}."
        )
        tabulate(folder, [{"states": 2 * self.countries, **final}], [note])
        folder.summary.update(final, objective_name="log10_mean_euler_error")
        _log_passes(folder, run, final)
        if config.figures:
            folder.add_figure("countries", _figure(run, errors))
        return mean


def _log_passes(folder: Folder, run: Fit, final: dict[str, float]) -> None:
    """Log each pass's own figures, with those from fresh paths as level lines beside them."""
    with folder.logging("fit") as log:
        for row in run.history:
            values = {f"{FIRST}/value": row["value"], "fit/rmse": row["rmse"]}
            if row["euler_error"] > 0:
                values[f"{FIRST}/log10_euler_error"] = math.log10(row["euler_error"])
            log(int(row["step"]), values)
    with folder.logging("fresh_paths") as log:
        for step in (1, len(run.history)):
            error = final["log10_mean_euler_error"]
            log(step, {f"{FIRST}/value": run.value, f"{FIRST}/log10_euler_error": error})


def _figure(run: Fit, errors: Tensor) -> Figure:
    figure, (left, right) = panels(
        ("pass", "median Euler error in training"), ("log₁₀ Euler error", "fresh paths")
    )
    history = run.history[1:]  # the first pass has no earlier policy to judge
    left.semilogy(column(history, "step"), column(history, "euler_error"), **style(0, marked=True))
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.hist(errors[errors > 0].log10().numpy(), _BINS, color=COLOURS[0])
    return figure
