"""What `approximate` decides before it runs: the oracle, the solver and the number of steps."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from faithful_sa.user_oracle.choosing import default_solver, tuned_to_survey, with_users_settings
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton
from faithful_sa.user_oracle.survey.survey import Survey, survey

_DEFAULT_MAX_STEPS = 1_000_000
# The first stage on the way to a `tol` must forget its start. It takes so many horizons, or so many
# draws if no horizon is known.
FIRST_HORIZONS, _FIRST_DRAWS = 30, 2000
# Each later stage is 2 to 8 times as long as the last. It takes 30% more steps than the last width
# suggests, since its band is a little wider: it may miss with a smaller probability.
_LEAST_GROWTH, _MOST_GROWTH, _SPARE_STEPS = 2, 8, 1.3


@dataclass(frozen=True, eq=False)
class Plan:
    """The checked arguments of `approximate`, and what follows from them.

    Attributes:
        oracle, start: a model's oracle, or a user's made plain; and its first iterate.
        first_steps: the length of the first stage, which without `tol` is the only one.
        no_interval: the warning, if the confidence interval that was asked for cannot be given.
        survey: what trial draws showed of a user's oracle. It is None for a model's.
    """

    oracle: Oracle
    solver: StochasticSolver
    replicas: int
    seed: int
    confidence: float | None
    simultaneous: bool
    tol: float | None
    first_steps: int
    max_steps: int
    no_interval: str | None
    start: Tensor
    survey: Survey | None

    @classmethod
    def checked(
        cls,
        oracle: Any,
        solver: Any,
        *,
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
        """Return the plan for these arguments of `approximate`, or say what is wrong with them."""
        if not isinstance(oracle, Oracle):
            raise ValueError(
                f"approximate takes an oracle, not {type(oracle).__name__}. Pass model.oracle()."
            )
        solver = _as_stochastic_solver(solver)
        replicas, seed = as_count(replicas, "replicas"), as_count(seed, "seed", 0)
        if (steps is None) == (tol is None):
            raise ValueError("Give either steps, or tol with confidence.")
        confidence = _as_confidence(confidence, is_needed=simultaneous or tol is not None)
        plain = adapted(oracle, start, replicas, dtype)
        oracle, w = plain.oracle, plain.start

        wants_interval = confidence is not None
        if tol is None:
            budget = _fixed_budget(oracle, replicas, steps, max_steps, wants_interval)
        else:
            tol, simultaneous = as_real(tol, "tol", 0), True
            budget = _budget_for_tol(oracle, replicas, max_steps)
        has_groups = wants_interval and budget.no_interval is None
        require_room(oracle, max(replicas, intervals.GROUPS) if has_groups else replicas)

        solver, found = _solver_and_survey(oracle, solver, w, replicas, budget.first_steps)
        solver.tuned(oracle, budget.first_steps)  # refuses settings that do not fit the budget
        return cls(
            oracle=oracle,
            solver=solver,
            replicas=replicas,
            seed=seed,
            confidence=confidence,
            simultaneous=simultaneous,
            tol=tol,
            first_steps=budget.first_steps,
            max_steps=budget.max_steps,
            no_interval=budget.no_interval,
            start=w,
            survey=found,
        )

    @property
    def gives_interval(self) -> bool:
        """Whether a confidence interval was asked for, and nothing is known to prevent it."""
        return self.confidence is not None and self.no_interval is None

    def next_steps(self, used: int, last: int, width: float) -> int:
        """Return the length of the next stage towards `tol`, or 0 if no longer one fits.

        Args:
            used: the steps of all stages so far.
            last, width: the last stage's steps, and the width of its widest interval.
        """
        assert self.tol is not None
        left = self.max_steps - used
        if left <= last:
            return 0
        too_wide_by = min(width / self.tol, _MOST_GROWTH)  # so that its square cannot overflow
        growth = _SPARE_STEPS * too_wide_by**2  # widths fall like 1/√steps, or faster
        wanted = math.ceil(min(max(growth, _LEAST_GROWTH), _MOST_GROWTH) * last)
        # Take all that is left, if what would remain is too little for a longer stage.
        return left if left <= 2 * wanted else wanted


class _Budget(NamedTuple):
    """The attributes of a `Plan` that have these names."""

    first_steps: int
    max_steps: int
    no_interval: str | None = None


def _as_stochastic_solver(solver: Any) -> StochasticSolver | None:
    if isinstance(solver, DeterministicSolver):
        return SampleAverage(solver=solver)
    if not isinstance(solver, StochasticSolver | None):
        raise ValueError(f"solver must be a solver, such as RootSA(), not {solver!r}.")
    return solver


def _as_confidence(confidence: float | None, is_needed: bool) -> float | None:
    if confidence is not None:
        return as_real(confidence, "confidence", 0, 1)
    if is_needed:
        raise ValueError("simultaneous and tol need a confidence, such as confidence=0.95.")
    return None


def _fixed_budget(
    oracle: Oracle, replicas: int, steps: int | None, max_steps: int | None, wants_interval: bool
) -> _Budget:
    """Return the budget of a run with `steps`. It goes ahead even if it can give no interval."""
    if max_steps is not None:
        raise ValueError("max_steps caps a run with tol. With steps, leave it out.")
    steps = as_steps(steps, "steps")
    if not wants_interval:
        return _Budget(steps, steps)
    objection = intervals.objection(oracle)
    if objection is None:
        least = intervals.least_steps(oracle, replicas)
        if steps >= least or intervals.is_deterministic(oracle):
            return _Budget(steps, steps)
        objection = _too_small("steps", least)
    return _Budget(steps, steps, no_interval=f"No confidence interval: {objection}.")


def _budget_for_tol(oracle: Oracle, replicas: int, max_steps: int | None) -> _Budget:
    """Return the budget of a run with `tol`, which is refused if it can give no interval."""
    most = _DEFAULT_MAX_STEPS if max_steps is None else as_count(max_steps, "max_steps")
    if (objection := intervals.objection(oracle)) is not None:
        raise ValueError(f"tol needs a confidence interval, but {objection}.")
    least = intervals.least_steps(oracle, replicas)
    if least > 1 and intervals.is_deterministic(oracle):
        least = 1
    if most < least:
        raise ValueError(f"tol needs a confidence interval, but {_too_small('max_steps', least)}.")
    if oracle.beta is None:
        to_forget_the_start = _FIRST_DRAWS / replicas
    else:
        to_forget_the_start = FIRST_HORIZONS * as_operator(oracle).horizon
    return _Budget(min(max(least, math.ceil(to_forget_the_start)), most), most)


def _too_small(argument: str, least: int) -> str:
    return f"the budget is too small for an honest one. Raise {argument} to {least:,} or more"


def _solver_and_survey(
    oracle: Oracle, asked: StochasticSolver | None, start: Tensor, replicas: int, steps: int
) -> tuple[StochasticSolver, Survey | None]:
    """Return the solver that will run, and the survey if the oracle is a user's."""
    if not is_user_oracle(oracle):
        if isinstance(asked, StochasticNewton):
            raise ValueError("StochasticNewton is for an Oracle of your own. Leave the solver out.")
        return asked or RootSA(), None
    found = survey(oracle, start, replicas, steps)
    solver = asked or default_solver(oracle, found, steps)
    solver = tuned_to_survey(solver, oracle, found, start, steps)
    if isinstance(solver, StochasticNewton):
        found = with_users_settings(found, solver)
    return solver, found
