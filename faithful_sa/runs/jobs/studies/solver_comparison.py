"""Every stochastic solver on several models: error against draws, beside the limit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from faithful_sa.plotting import legend, literal, panels
from faithful_sa.runs.config.building import build
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.comparison import make_methods, store_outcomes
from faithful_sa.runs.jobs.method import Method
from faithful_sa.runs.jobs.method_figures import error_panel
from faithful_sa.runs.jobs.studies.common import tabulate
from faithful_sa.runs.jobs.truth import ground_truth
from faithful_sa.runs.output.folder import Folder


@dataclass
class SolverComparison:
    models: dict[str, Any] = field(default_factory=dict)

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        if not self.models:
            raise ValueError("study.models is empty.")
        config = replace(config, data=None, cluster=None)  # its methods all draw
        problems = {}
        for name, settings in self.models.items():
            model = build(settings, f"study.models.{name}").value
            problems[name] = model, make_methods(config, model, f"{name}_")
        return partial(_run, config, problems)


def _run(config: Config, problems: dict[str, tuple[Any, list[Method]]], folder: Folder) -> float:
    figure, axes = panels(*[("", "")] * len(problems))
    outcomes = []
    ratios: dict[str, dict[str, Any]] = {}
    for ax, (name, (model, methods)) in zip(axes, problems.items(), strict=True):
        truth = ground_truth(model, methods, compared=True)
        if not (limit := truth.facts.get("limit")):
            raise ValueError(f"study.models.{name} has no statistical limit to be compared with.")
        folder.arrays[f"v_true_{name}"] = truth.v
        own = [method.run(folder, truth.v) for method in methods]
        for outcome in own:
            folder.summary["methods"][outcome.method.name] |= {"model": name, "limit": limit}
            last, method = outcome.curve[-1], outcome.method.name.removeprefix(f"{name}_")
            row = ratios.setdefault(method, {"error_over_limit": method})
            row[name] = last.get("replica_sup", 0) * last.get("draws", 0) ** 0.5 / limit
        error_panel(ax, list(enumerate(own)), limit)
        ax.set_title(literal(name))
        outcomes += own
    store_outcomes(folder, outcomes)
    rows = list(ratios.values())
    tabulate(folder, rows, [])
    if config.figures:
        legend(figure, 6)
        folder.add_figure("error", figure)
    return max(rows[0][name] for name in problems)
