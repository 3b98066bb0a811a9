"""The ground truth of a problem, and the statistical limit of its error, where they can be had."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from faithful_sa.analysis.bias import biased_fixed_point
from faithful_sa.analysis.limit import statistical_limit
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.system import System
from faithful_sa.models.choice_model import ChoiceModel
from faithful_sa.program.program import Program
from faithful_sa.runs.jobs.data_method import DataMethod
from faithful_sa.runs.jobs.efficient_error import efficient_errors, mean_sup
from faithful_sa.runs.jobs.method import Method
from faithful_sa.runs.jobs.own_oracle import exact_fixed_point, feasible
from faithful_sa.runs.jobs.sampled_method import SampledMethod
from faithful_sa.sampling.operator import as_operator, is_user_oracle
from faithful_sa.solvers.exact.iteration import Iteration
from faithful_sa.solvers.exact.solve import solve
from faithful_sa.user_oracle.adapting import adapted

_ANALYSED_STATES = 2000  # the limit and the exact bias need dense matrices of this size
_LIMIT_SAMPLES = 4000  # which give its formula's mean to about 1%
_NO_TRUTH = (
    "There is no ground truth. The residual, shown as defect, is estimated from held-out draws."
)


@dataclass
class Truth:
    """What a run knows of the answer: `arrays` for solution.npz, and `facts` for the summary."""

    notes: list[str]
    arrays: dict[str, Tensor] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def v(self) -> Tensor | None:
        return self.arrays.get("v_true")


def ground_truth(model: Any, methods: Sequence[Method], *, compared: bool) -> Truth:
    """Return what can be known of the answer, for these methods on this model.

    To simulate a model's limit can take a second, so that waits until its runs are `compared`.
    """
    if is_user_oracle(model):
        truth = _of_own_oracle(model, methods[0])
    elif not isinstance(model, System) or _is_only_drawn(model):
        truth = Truth([_NO_TRUTH])
    else:
        truth = _of_model(model)
        is_sampled = any(isinstance(method, SampledMethod) for method in methods)
        _add_limit(truth, model, may_simulate=compared and is_sampled)
    if limit := truth.facts.get("limit"):
        truth.notes.append(f"Statistical limit of one replica's sup error: {limit:.3g}/√draws.")
    if any(method.spec.oracle.biased and method.spec.oracle.batch == 1 for method in methods):
        _add_exact_bias(truth, model)
    return truth


def _is_only_drawn(model: System) -> bool:
    return isinstance(model, Program) and bool(model.as_declaration().only_drawn)


def _is_analysable(model: Any) -> bool:
    """Return whether the limit and the exact bias have formulas, and the model is small enough."""
    return (
        isinstance(model, ChoiceModel)
        and model.start.numel() <= 2 * _ANALYSED_STATES
        and len(model.start) <= _ANALYSED_STATES
    )


def _of_own_oracle(model: Oracle, main: Method) -> Truth:
    plain = main.problem.oracle if isinstance(main, DataMethod) else adapted(model).oracle
    if plain.exact(plain.start.clone()) is None:
        return Truth([] if isinstance(main, DataMethod) else [_NO_TRUTH])
    if (iterate := exact_fixed_point(plain)) is None:
        return Truth(["There is no ground truth, since no single fixed point of exact was found."])
    arrays = {"v_true": as_operator(plain).decode(iterate), "w_true": feasible(plain, iterate)}
    truth = Truth(["Ground truth: the fixed point of the oracle's exact."], arrays)
    if isinstance(main, SampledMethod):
        # The user's methods may refuse a point beside the root, which must not cost them the run.
        with suppress(ValueError, RuntimeError, AssertionError):
            if (errors := efficient_errors(plain, iterate, main.plan.survey)) is not None:
                truth.facts["limit"] = mean_sup(errors)
    return truth


def _of_model(model: System) -> Truth:
    declared, began = isinstance(model, Program), time.perf_counter()
    exact = solve(model, None if declared else Iteration())
    arrays = {"v_true": exact.v, "w_true": exact.w}
    facts = {
        "error_bound": exact.error_bound,
        "iterations": exact.iterations,
        "seconds": time.perf_counter() - began,
    }
    how = "solved on its grid" if declared else f"{exact.iterations:,} iterations of T"
    return Truth([f"Ground truth: {how}. {exact.message}"], arrays, facts)


def _add_limit(truth: Truth, model: Any, may_simulate: bool) -> None:
    """Add the statistical limit: by its formula if the model has one, or else by simulation."""
    if _is_analysable(model):
        truth.facts["limit"] = statistical_limit(model, samples=_LIMIT_SAMPLES)
    elif may_simulate:
        _add_simulated_limit(truth, model.oracle())


def _add_simulated_limit(truth: Truth, oracle: Oracle) -> None:
    w: Tensor | None = truth.arrays["w_true"]
    if truth.arrays["w_true"].shape != oracle.start.shape:  # a game's has both players' values
        w = exact_fixed_point(oracle)
    if w is not None and (errors := efficient_errors(oracle, w)) is not None:
        truth.facts["limit"] = mean_sup(errors)


def _add_exact_bias(truth: Truth, model: Any) -> None:
    if not _is_analysable(model) or model.as_primitives().choice.scale is not None:
        return
    biased = truth.arrays["biased_fixed_point"] = biased_fixed_point(model)
    bias = truth.facts["exact_bias"] = (biased - truth.arrays["v_true"]).mean().item()
    truth.notes.append(f"Exact bias of sampling S directly: {bias:.3g}.")
