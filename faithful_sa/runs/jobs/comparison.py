"""The usual job: some methods on one model, held against its ground truth if it has one."""

import re
import time
from collections.abc import Container
from typing import Any

import torch
from torch import Tensor

from faithful_sa.analysis.bias import biased_fixed_point
from faithful_sa.analysis.limit import statistical_limit
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Estimate
from faithful_sa.core.system import System
from faithful_sa.files import results
from faithful_sa.models.choice_model import ChoiceModel
from faithful_sa.program.program import Program
from faithful_sa.runs.config.building import build
from faithful_sa.runs.config.schema import Config, MethodConfig
from faithful_sa.runs.jobs import method_figures, program_figures, state_table
from faithful_sa.runs.jobs.efficient_error import efficient_errors, mean_sup
from faithful_sa.runs.jobs.method import Method, MethodResult
from faithful_sa.runs.jobs.own_oracle import exact_fixed_point
from faithful_sa.runs.output.folder import Folder
from faithful_sa.sampling.operator import as_operator, is_own
from faithful_sa.solvers.exact.iteration import Iteration
from faithful_sa.solvers.exact.solve import solve

_RESERVED = ("true", "figures", "table")
_ANALYSED_STATES = 2000  # the limit and the exact bias need dense matrices of this size


class Comparison:
    def __init__(self, config: Config, overridden: Container[str], *, sweeping: bool) -> None:
        self._config, self._sweeping = config, sweeping
        self._built = build(config.model, "model")
        self._methods = make_methods(config, self._built.value, default="solver" not in overridden)

    def run(self, folder: Folder) -> float:
        model = self._built.value
        facts, notes = ground_truth(model, folder.arrays)
        truth = folder.arrays.get("v_true")
        # For a model it can take a second, which only a sweep's figure repays.
        if truth is not None and "limit" not in facts and (self._sweeping or is_own(model)):
            facts |= simulated_limit(model, self._methods, folder.arrays)
        if limit := facts.get("limit"):
            notes.append(f"Statistical limit of one replica's sup error: {limit:.3g}/√draws.")
        if any(
            method.spec.oracle.biased and method.spec.oracle.batch == 1 for method in self._methods
        ):
            notes += _exact_bias(model, folder.arrays, facts)
        folder.save(truth=facts)
        outcomes = [method.run(folder, truth) for method in self._methods]
        store_outcomes(folder, outcomes)
        main = outcomes[0]
        record = folder.summary["methods"][main.method.name]
        if main.method.name == "root_sa" and (ran := record["solver"]["name"]) != "RootSA":
            notes.append(f"root_sa does not suit this oracle, so {ran} ran under its name.")
        if record["status"] == "completed" and (width := record.get("interval_width")) is not None:
            kind = (
                "band for all states"
                if self._config.simultaneous or self._config.tol
                else "interval"
            )
            level = f"{100 * (self._config.confidence or 0):g}%"
            notes.append(f"The {level} {kind} from {main.method.name} is at most {width:.3g} wide.")
        elif record["message"] != "Completed." and not record["warnings"]:
            notes.append(f"{main.method.name}: {record['message']}")
        for name, other in folder.summary["methods"].items():
            notes += [f"Warning for {name}: {text}" for text in other["warnings"]]
        notes += state_table.write(folder, self._built, main)
        folder.summary["notes"] = self._built.notes + notes
        if self._config.figures:
            drawn = method_figures.draw(self._built, outcomes, folder.arrays, facts, self._config)
            for name, figure in drawn:
                folder.add_figure(name, figure)
            if isinstance(model, Program):
                for name, figure in program_figures.draw(model, main.result):
                    folder.add_figure(name, figure)
            folder.thumbnail = method_figures.thumbnail(outcomes, folder.arrays)
        return record["defect"] if truth is None else record["sup_error"]


def make_methods(
    config: Config, model: Any, prefix: str = "", default: bool = False
) -> list[Method]:
    """The main method first. It takes the place of any other method of its name."""
    chosen = MethodConfig(config.solver, config.oracle)
    main = Method(None, chosen, model, config, main=True, default=default)
    methods = [main] + [
        Method(name, spec, model, config, main=False)
        for name, spec in config.methods.items()
        if spec is not None and name != main.name
    ]
    for method in methods:
        method.name = prefix + method.name
        if not re.fullmatch(r"[a-z][a-z0-9_]*", method.name) or method.name in _RESERVED:
            raise ValueError(
                f"{method.name!r} cannot name a method, since it also names files. Use lower-case "
                f"letters, digits and underscores, and none of {', '.join(_RESERVED)}."
            )
    return methods


def ground_truth(model: Any, arrays: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Facts for the summary and notes for the terminal. The solution goes into `arrays`."""
    if is_own(model) and model.exact(model.start.clone()) is not None:
        if (w := exact_fixed_point(model)) is None:
            return {}, ["There is no ground truth, since no single fixed point of exact was found."]
        arrays.update(v_true=as_operator(model).decode(w), w_true=w)
        return {}, ["Ground truth: the fixed point of the oracle's exact."]
    declared = isinstance(model, Program)
    only_drawn = declared and model.as_declaration().only_drawn
    if only_drawn or not isinstance(model, System):
        note = "The residual, shown as defect, is estimated from held-out draws."
        return {}, [f"There is no ground truth. {note}"]
    began = time.perf_counter()
    exact = solve(model, None if declared else Iteration())
    arrays.update(v_true=exact.v, w_true=exact.w)
    facts = {
        "error_bound": exact.error_bound,
        "iterations": exact.iterations,
        "seconds": time.perf_counter() - began,
    }
    how = "solved on its grid" if declared else f"{exact.iterations:,} iterations of T"
    notes = [f"Ground truth: {how}. {exact.message}"]
    if _analysable(model):
        facts["limit"] = statistical_limit(model, samples=4000)
    return facts, notes


def simulated_limit(model: Any, methods: list[Method], arrays: dict[str, Any]) -> dict[str, float]:
    """The statistical limit as a fact for the summary, where no formula gives it; or no fact."""
    sampled = [method for method in methods if method.oracle is not None]
    if not sampled:
        return {}
    oracle, w = model if isinstance(model, Oracle) else model.oracle(), arrays["w_true"]
    if w.shape != oracle.start.shape:  # a game's oracle iterates on both players' values
        w = exact_fixed_point(oracle)
    errors = None if w is None else efficient_errors(oracle, w, sampled[0].survey)
    return {} if errors is None else {"limit": mean_sup(errors)}


def _analysable(model: Any) -> bool:
    return (
        isinstance(model, ChoiceModel)
        and model.start.numel() <= 2 * _ANALYSED_STATES
        and len(model.start) <= _ANALYSED_STATES
    )


def _exact_bias(model: Any, arrays: dict[str, Tensor], facts: dict[str, Any]) -> list[str]:
    if not _analysable(model) or model.as_primitives().choice.scale is not None:
        return []
    arrays["biased_fixed_point"] = biased_fixed_point(model)
    facts["exact_bias"] = torch.mean(arrays["biased_fixed_point"] - arrays["v_true"]).item()
    return [f"Exact bias of sampling S directly: {facts['exact_bias']:.3g}."]


def store_outcomes(folder: Folder, outcomes: list[MethodResult]) -> None:
    for outcome in outcomes:
        name, result = outcome.method.name, outcome.result
        folder.arrays[f"v_{name}"] = result.v
        if isinstance(result, Estimate) and result.lower is not None:
            folder.arrays.update({f"lower_{name}": result.lower, f"upper_{name}": result.upper})
    rows = [{"method": o.method.name, **row} for o in outcomes for row in o.curve]
    results.write_records(folder.path / results.CURVES, rows)
