"""The budget of `approximate`, checked before any work starts."""

import math
from dataclasses import dataclass
from typing import Any

from faithful_sa.analysis import intervals
from faithful_sa.core.inputs import as_count, as_real, as_steps
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.solvers.base import DeterministicSolver, StochasticSolver
from faithful_sa.solvers.sampled.loop import require_room
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.sample_average import SampleAverage

_DEFAULT_MAX_STEPS = 1_000_000


@dataclass(frozen=True)
class Plan:
    oracle: Oracle
    solver: StochasticSolver
    replicas: int
    seed: int
    confidence: float | None
    simultaneous: bool
    tol: float | None
    first_steps: int
    max_steps: int
    no_interval: str | None  # why the interval that was asked for cannot be given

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
    ) -> "Plan":
        if not isinstance(oracle, Oracle):
            raise ValueError(
                f"approximate takes an oracle, not {type(oracle).__name__}. Pass model.oracle()."
            )
        solver = RootSA() if solver is None else solver
        if isinstance(solver, DeterministicSolver):
            solver = SampleAverage(solver=solver)
        if not isinstance(solver, StochasticSolver):
            raise ValueError(f"solver must be a solver, such as RootSA(), not {solver!r}.")
        replicas, seed = as_count(replicas, "replicas"), as_count(seed, "seed", 0)
        if (steps is None) == (tol is None):
            raise ValueError("Give either steps, or tol with confidence.")
        if confidence is not None:
            confidence = as_real(confidence, "confidence", 0, 1)
        elif simultaneous or tol is not None:
            raise ValueError("simultaneous and tol need a confidence, such as confidence=0.95.")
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
            first = min(max(least, math.ceil(30 * as_operator(oracle).horizon)), most)
        if reason is None and first < least:
            name = "steps" if tol is None else "max_steps"
            reason = f"the budget is too small for an honest one. Raise {name} to {least:,} or more"
        if reason and tol is not None:
            raise ValueError(f"tol needs an interval, but {reason}.")
        solver.tuned(oracle, first)
        no_interval = f"No interval: {reason}." if reason and confidence is not None else None
        with_groups = confidence is not None and not no_interval
        require_room(oracle, max(replicas, intervals.GROUPS) if with_groups else replicas)
        return cls(
            oracle, solver, replicas, seed, confidence, simultaneous, tol, first, most, no_interval
        )

    def next_steps(self, used: int, last: int, width: float) -> int:
        """The length of the next run towards `tol`; 0 if there is no room for a longer one."""
        assert self.tol is not None
        # Widths fall like 1/√steps or faster; aim past tol, since each look has a wider band.
        growth = min(max(1.3 * min(width / self.tol, 10) ** 2, 2), 8)
        wanted, left = math.ceil(growth * last), self.max_steps - used
        if left <= last:
            return 0
        return left if left <= 2 * wanted else wanted
