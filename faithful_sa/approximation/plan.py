"""The budget of `approximate`, checked before any work starts."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from faithful_sa.analysis import intervals
from faithful_sa.core.inputs import Array, as_count, as_real, as_steps
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator, is_user_oracle
from faithful_sa.solvers.base import DeterministicSolver, StochasticSolver
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.sample_average import SampleAverage
from faithful_sa.solvers.sampled.stochastic_loop import require_room
from faithful_sa.user_oracle.adapting import adapted
from faithful_sa.user_oracle.choosing import default_solver, fitted
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton
from faithful_sa.user_oracle.survey.survey import Survey, survey

_DEFAULT_MAX_STEPS = 1_000_000
_FIRST_DRAWS = 2000  # on the way to a tol, where no horizon is known


@dataclass(frozen=True, eq=False)
class Plan:
    oracle: Oracle  # a user's is wrapped into a plain one, whose iterate `start` is
    solver: StochasticSolver
    replicas: int
    seed: int
    confidence: float | None
    simultaneous: bool
    tol: float | None
    first_steps: int
    max_steps: int
    no_interval: str | None  # why the interval that was asked for cannot be given
    start: Tensor
    survey: Survey | None  # of a user's oracle

    @classmethod
    def checked(
        cls,
        oracle: Any,
        solver: Any,
        steps: int | None,
        replicas: int,
        seed: int,
        confidence: float | None,
        simultaneous: bool,
        tol: float | None,
        max_steps: int | None,
        start: Array | None,
        dtype: torch.dtype,
    ) -> "Plan":
        if not isinstance(oracle, Oracle):
            raise ValueError(
                f"approximate takes an oracle, not {type(oracle).__name__}. Pass model.oracle()."
            )
        if isinstance(solver, DeterministicSolver):
            solver = SampleAverage(solver=solver)
        if not isinstance(solver, StochasticSolver | None):
            raise ValueError(f"solver must be a solver, such as RootSA(), not {solver!r}.")
        replicas, seed = as_count(replicas, "replicas"), as_count(seed, "seed", 0)
        if (steps is None) == (tol is None):
            raise ValueError("Give either steps, or tol with confidence.")
        if confidence is not None:
            confidence = as_real(confidence, "confidence", 0, 1)
        elif simultaneous or tol is not None:
            raise ValueError("simultaneous and tol need a confidence, such as confidence=0.95.")
        plain = adapted(oracle, start, replicas, dtype)
        oracle, w = plain.oracle, plain.start
        reason = None if confidence is None else intervals.objection(oracle)
        least = 1 if reason or confidence is None else intervals.least_steps(oracle, replicas)
        if least > 1 and (steps is None or as_steps(steps, "steps") < least):
            least = 1 if intervals.is_sure(oracle) else least
        if tol is None:
            if max_steps is not None:
                raise ValueError("max_steps caps a run with tol. With steps, leave it out.")
            first = most = as_steps(steps, "steps")
        else:
            tol, simultaneous = as_real(tol, "tol", 0), True
            most = _DEFAULT_MAX_STEPS if max_steps is None else as_count(max_steps, "max_steps")
            # The first run must also be long enough to forget its start.
            enough = (
                _FIRST_DRAWS / replicas if oracle.beta is None else 30 * as_operator(oracle).horizon
            )
            first = min(max(least, math.ceil(enough)), most)
        if reason is None and first < least:
            name = "steps" if tol is None else "max_steps"
            reason = f"the budget is too small for an honest one. Raise {name} to {least:,} or more"
        if reason and tol is not None:
            raise ValueError(f"tol needs an interval, but {reason}.")
        no_interval = f"No interval: {reason}." if reason and confidence is not None else None
        with_groups = confidence is not None and not no_interval
        require_room(oracle, max(replicas, intervals.GROUPS) if with_groups else replicas)
        found = survey(oracle, w, replicas, first) if is_user_oracle(oracle) else None
        if found is not None:
            solver = fitted(solver or default_solver(oracle, found, first), oracle, found, w, first)
            if isinstance(solver, StochasticNewton):  # the user's word counts in the check too
                found = replace(found, **vars(solver))
        elif isinstance(solver := solver or RootSA(), StochasticNewton):
            raise ValueError("StochasticNewton is for an Oracle of your own. Leave the solver out.")
        solver.tuned(oracle, first)
        budget = replicas, seed, confidence, simultaneous, tol, first, most
        return cls(oracle, solver, *budget, no_interval, w, found)

    def next_steps(self, used: int, last: int, width: float) -> int:
        """The length of the next run towards `tol`; 0 if there is no room for a longer one."""
        assert self.tol is not None
        # Widths fall like 1/√steps or faster; aim past tol, since each look has a wider band.
        growth = min(max(1.3 * min(width / self.tol, 10) ** 2, 2), 8)
        wanted, left = math.ceil(growth * last), self.max_steps - used
        if left <= last:
            return 0
        return left if left <= 2 * wanted else wanted
