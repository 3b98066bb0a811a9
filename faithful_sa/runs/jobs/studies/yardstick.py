"""What a solver's error is held against: an oracle's root, and the efficient variance there."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from faithful_sa.approximation.approximate import approximate
from faithful_sa.approximation.plan import Plan
from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Progress
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.efficient_error import efficient_errors
from faithful_sa.runs.jobs.own_oracle import exact_fixed_point, feasible, flat, plain_iterates
from faithful_sa.sampling.operator import as_operator, is_user_oracle
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton

# A reference run has so many times the replicas, so its own error adds 1% to an efficient one's.
_REFERENCE_SIZE = 50
_FEWEST_REFERENCE_REPLICAS = 800  # their scatter gives a standard deviation to 2.5%
_NO_VARIANCE = 1e-20  # of the largest: such an entry is fixed, as by a constraint, and has no ratio


@dataclass(frozen=True)
class Yardstick:
    """An oracle with its answer.

    Attributes:
        oracle, plain: as the user wrote it, and as solvers see it.
        root, variances: for each entry, the truth, and the efficient variance from one sample.
        decoded: whether those entries are of v. Otherwise they are of w.
        note: how they were found, if the user should know.
    """

    oracle: Oracle
    plain: Oracle
    root: Tensor
    variances: Tensor
    decoded: bool = True
    note: str | None = None

    def squared_error(self, progress: Progress) -> float:
        """The mean over entries of the squared error, in units of the efficient variance."""
        estimate = feasible(self.plain, plain_iterates(progress).mean(0))
        if self.decoded:
            estimate = as_operator(self.plain).decode(estimate)
        ratios = (estimate - self.root).reshape(-1).square() / self.variances
        varies = self.variances > _NO_VARIANCE * self.variances.max()
        return ratios[varies].mean().nan_to_num(math.inf, math.inf).item()

    def refusal(self, solver: Any, config: Config) -> str | None:
        """Why this solver cannot run on the oracle, if it cannot."""
        try:
            _plan(self.oracle, solver, config)
        except ValueError as error:
            return str(error)
        return None


def yardstick(oracle: Any, name: str, config: Config, spare_seed: int) -> Yardstick:
    """From the oracle's `root` and `covariance`, or else its `exact`, or else a far longer run."""
    if not is_user_oracle(oracle):
        raise ValueError(
            f"study.models.{name} must make an Oracle, not {type(oracle).__name__}. "
            "To compare solvers on a model, use +experiment=solver_comparison."
        )
    plan = _plan(oracle, None, config)
    root, covariance = (getattr(oracle, key, None) for key in ("root", "covariance"))
    if root is not None and isinstance(covariance, Tensor):
        root = torch.as_tensor(flat(root))
        found = Yardstick(oracle, plan.oracle, root, covariance.diagonal(), decoded=False)
    else:
        found = _from_exact(oracle, plan) or _from_a_long_run(oracle, plan, name, spare_seed)
    if not (found.variances > 0).any():
        raise ValueError(f"study.models.{name} has no noise at its root, so no efficient error.")
    return found


def _plan(oracle: Oracle, solver: Any, config: Config) -> Plan:
    return Plan.checked(
        oracle,
        solver,
        steps=config.steps,
        replicas=config.replicas,
        seed=config.seed,
        confidence=None,
        simultaneous=False,
        tol=None,
        max_steps=None,
        start=None,
        dtype=torch.float64,
    )


def _from_exact(oracle: Oracle, plan: Plan) -> Yardstick | None:
    plain = plan.oracle
    if plain.exact(plain.start.clone()) is None or (w := exact_fixed_point(plain)) is None:
        return None
    if (errors := efficient_errors(plain, w, plan.survey)) is None:
        return None
    variances = errors.square().mean(0) / plain.batch
    return Yardstick(oracle, plain, as_operator(plain).decode(w), variances)


def _from_a_long_run(oracle: Oracle, plan: Plan, name: str, seed: int) -> Yardstick:
    """Each replica of `StochasticNewton` is efficient, so their scatter is the efficient one."""
    steps = plan.max_steps
    replicas = max(_REFERENCE_SIZE * plan.replicas, _FEWEST_REFERENCE_REPLICAS)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = approximate(oracle, StochasticNewton(), steps=steps, replicas=replicas, seed=seed)
    except (ValueError, ConvergenceError) as error:
        raise ValueError(
            f"study.models.{name} needs a known root to compare with, and a long run found none: "
            f"{error} Give the oracle a tensor `root` and its `covariance`."
        ) from None
    variances = flat(run.v_replicas, 1).reshape(replicas, -1).var(0) * steps
    note = (
        f"For {name}, the root and the efficient error come from a run with "
        f"{replicas / plan.replicas:.0f} times the draws."
    )
    note += "".join(f" That run warned: {warning.message}" for warning in caught)
    return Yardstick(oracle, plan.oracle, flat(run.v), variances, note=note)
