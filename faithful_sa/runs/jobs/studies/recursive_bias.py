"""Both oracles of a model with recursive preferences against the truth, as risk aversion rises."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from faithful_sa.approximation.approximate import approximate
from faithful_sa.core.progress import Meter
from faithful_sa.core.results import Estimate
from faithful_sa.plotting import legend, literal, panels, style
from faithful_sa.program.program import Program
from faithful_sa.runs.config.building import build
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.studies.common import tabulate
from faithful_sa.runs.output.folder import Folder
from faithful_sa.solvers.exact.solve import solve

_TITLES = {"truth": "truth", "unbiased": "sampling T (unbiased)", "biased": "sampling S"}


@dataclass
class RecursiveBias:
    parameter: str = "risk_aversion"
    values: list[float] = field(default_factory=list)

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        model = build(config.model, "model").value
        if not isinstance(model, Program) or model.as_declaration().preferences.additive:
            raise ValueError("model must make a Program that has recursive preferences.")
        if not self.values:
            raise ValueError("study.values needs at least one number.")
        models = {x: model.given(**{self.parameter: x}) for x in sorted(self.values)}
        return partial(_run, config, self.parameter, models)


def _run(config: Config, name: str, models: dict[float, Program], folder: Folder) -> float:
    rows: list[dict[str, float]] = []
    notes, start = [], None
    with Meter(None, "recursive_bias") as meter:
        for x, model in models.items():
            meter.show(f"{name} = {x:g}", len(rows) / len(models))
            truth = solve(model, progress=False)
            start = start or truth  # so that no later run begins at its own answer
            with warnings.catch_warnings(record=True, action="always") as caught:
                unbiased = _sampled(config, model.oracle, start.w)
            notes += [f"Warning at {name} = {x:g}: {warning.message}" for warning in caught]
            with warnings.catch_warnings(action="ignore"):
                biased = _sampled(config, model.biased_oracle, start.v.nan_to_num(1))
            found = {"truth": truth.v, "unbiased": unbiased.v, "biased": biased.v}
            row = {name: x} | {key: v.nanmean().item() for key, v in found.items()}
            for key in ("unbiased", "biased"):
                row[f"{key}_sup_error"] = (found[key] - truth.v).nan_to_num().abs().max().item()
            rows.append(row)
    first = (
        f"Each value is a mean of v. All runs start from the solution at {name} = {min(models):g}."
    )
    tabulate(folder, rows, [first, *notes])
    _log(folder, name, rows)
    if config.figures:
        folder.add_figure("recursive_bias", _figure(name, rows))
    return max(row["unbiased_sup_error"] for row in rows)


def _sampled(config: Config, oracle: Callable[..., Any], start: Tensor) -> Estimate:
    return approximate(
        oracle(batch=config.oracle.batch, stratified=config.oracle.stratified),
        build(config.solver, "solver").value,
        steps=config.steps,
        replicas=config.replicas,
        seed=config.seed,
        start=start,
        progress=False,
    )


def _log(folder: Folder, name: str, rows: list[dict[str, float]]) -> None:
    """TensorBoard's steps are whole numbers: the values themselves if they are such."""
    whole = all(row[name] % 1 == 0 for row in rows)
    for key in _TITLES:
        with folder.logging(key) as log:
            for place, row in enumerate(rows):
                tags = {"by_risk_aversion/mean_v": row[key]}
                if key != "truth":
                    tags["by_risk_aversion/sup_error"] = row[f"{key}_sup_error"]
                log(int(row[name]) if whole else place, tags)


def _figure(name: str, rows: list[dict[str, float]]) -> Figure:
    label, x = literal(name.replace("_", " ")), [row[name] for row in rows]
    figure, (level, error) = panels((label, "mean of $v$"), (label, "largest error in $v$"))
    level.plot(
        x, [row["truth"] for row in rows], color="silver", linewidth=6, label=_TITLES["truth"]
    )
    for i, key in enumerate(("unbiased", "biased")):
        level.plot(x, [row[key] for row in rows], label=_TITLES[key], **style(i, marked=True))
        error.semilogy(x, [row[f"{key}_sup_error"] for row in rows], **style(i, marked=True))
    legend(figure)
    return figure
