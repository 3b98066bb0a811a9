"""Runs a stochastic solver, checks its estimate, and makes the confidence interval.

Those three steps are one *stage*. A run with `steps` has one. A run with `tol` has ever longer
stages, each from the last one's estimate and on new draws, until the interval is narrow enough.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faithful_sa.analysis import initial_bias, intervals
from faithful_sa.approximation.observer import Callbacks
from faithful_sa.approximation.plan import Plan
from faithful_sa.core.errors import AccuracyWarning, FaithfulWarning
from faithful_sa.core.progress import Meter
from faithful_sa.core.results import Estimate, Status
from faithful_sa.sampling import streams
from faithful_sa.sampling.operator import Operator, as_operator
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from faithful_sa.solvers.sampled.sample_average import SampleAverage
from faithful_sa.solvers.sampled.stepwise import Stepwise
from faithful_sa.solvers.sampled.stochastic_loop import Phase, PhaseResult
from faithful_sa.user_oracle.checks.fresh_draws import FreshDraws
from faithful_sa.user_oracle.checks.verdict import Verdict
from faithful_sa.user_oracle.choosing import solves_all_draws
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton
from faithful_sa.user_oracle.survey.survey import Survey

# Each of Newton's blocks has already checked those before it. So unless an interval needs them, its
# check takes only this share of as many draws as the run, but no fewer than so many.
_NEWTONS_FRESH_SHARE, _FEWEST_FRESH_DRAWS = 1 / 4, 20_000
_UNSTABLE = "is not stable: its discounting is too weak for a finite value"


class _Stage(NamedTuple):
    """A finished pass of the solver, with the estimate from all replicas and each one's own."""

    number: int  # from 0
    phase: Phase
    end: PhaseResult
    w: Tensor
    replicas: Tensor

    @property
    def pools_draws(self) -> bool:
        return isinstance(self.phase.solver, SampleAverage)


@dataclass
class Stages:
    """The stages of one call of `approximate`.

    Attributes:
        warnings: what the caller is to issue, once `run` has returned.
    """

    plan: Plan
    engine: str
    store: Checkpoint | None
    callbacks: Callbacks
    meter: Meter
    warnings: list[FaithfulWarning] = field(default_factory=list)
    _steps: int = 0  # the solver's, over all stages
    _interval_steps: int = 0  # over all stages and groups
    _interval: tuple[Tensor, Tensor] | None = None  # the latest
    _last_sample: Any = None  # if the samples are a chain, which the next stage goes on with

    @torch.no_grad()
    def run(self) -> Estimate:
        """Return the estimate of the last stage. A failure comes back as its status."""
        plan = self.plan
        stage = self._run_stage(0, plan.start, plan.first_steps)
        while True:
            verdict, failure = self._check(stage)
            if failure is not None:
                return self._result(stage, *failure)
            if not plan.gives_interval:
                self._warn(plan.no_interval)
                return self._result(stage, "completed", "")
            width, message = self._measure_interval(stage, verdict)
            if plan.tol is None:
                if self._interval is None:
                    self._warn(message)
                    return self._result(stage, "completed", "")
                return self._result(stage, "completed", message)
            if width <= plan.tol:
                return self._result(stage, "converged", message)
            steps = plan.next_steps(self._steps, stage.end.steps, width)
            if not steps:
                message = f"Reached max_steps before tol. {message} Raise max_steps or tol."
                return self._result(stage, "max_steps", message)
            stage = self._run_stage(stage.number + 1, stage.w, steps)

    def _run_stage(self, number: int, start: Tensor, steps: int) -> _Stage:
        plan = self.plan
        solver = plan.solver.tuned(plan.oracle, steps)
        engine = engines.choose(self.engine, plan.oracle, solver, start.dtype, steps, plan.replicas)
        phase = Phase(
            oracle=plan.oracle,
            solver=solver,
            steps=steps,
            replicas=plan.replicas,
            seed=plan.seed,
            stream=(number, streams.RUN),
            engine=engine,
            store=self.store,
            report=partial(self.meter.show, f"{steps:,} steps"),
            previous=self._last_sample,
            sample_size=0 if plan.survey is None else plan.survey.size,
        )
        end = phase.run(start, self.callbacks.for_stage(self._steps, steps))
        self._steps += end.steps
        replicas = phase.estimate(end.state, end.steps).contiguous()
        if isinstance(solver, SampleAverage) and plan.replicas > 1:
            w = solver.from_all_draws(plan.oracle, end.state, phase.past(end.steps))
        else:
            w = replicas.mean(0)
        return _Stage(number, phase, end, w, replicas)

    def _check(self, stage: _Stage) -> tuple[Verdict | None, tuple[Status, str] | None]:
        """Check a stage's estimate, and note any warning.

        Return the verdict if the oracle is a user's, and the status and message of any failure.
        """
        if not self._is_finite(stage.w):
            return None, ("non_finite", self._why_not_finite(stage))
        if self.plan.survey is None:
            # With `tol` the interval decides, and pooled draws leave nothing of the start.
            if self.plan.tol is None and not stage.pools_draws:
                self._warn(initial_bias.warning(stage.phase, stage.end, stage.replicas))
            return None, None
        verdict = self._verdict(stage, self.plan.survey)
        if not verdict.fresh.mean.isfinite().all():
            return verdict, ("non_finite", "apply gave NaN or ∞ at the estimate. Check it.")
        if (message := verdict.no_root()) is not None:
            return verdict, ("no_root", message)
        self.warnings.clear()  # those of earlier stages no longer apply
        self._warn(verdict.warning())
        return verdict, None

    def _is_finite(self, w: Tensor) -> bool:
        if not w.isfinite().all():
            return False
        oracle = self.plan.oracle
        # A user's decoder may fail where T̂ does not.
        return isinstance(oracle, Operator) or not as_operator(oracle).decode(w).isnan().any()

    def _why_not_finite(self, stage: _Stage) -> str:
        if stage.pools_draws and not as_operator(self.plan.oracle).contracts:
            return f"The problem that the draws make {_UNSTABLE}. Raise steps."
        text = f"An iterate or v is NaN or infinite by step {self._steps:,}. Check the oracle."
        survey = self.plan.survey
        if survey and not survey.contracts and isinstance(self.plan.solver, Stepwise):
            text += " If it is sound, the steps were too long: try another solver or a lower gain."
        return text

    def _verdict(self, stage: _Stage, survey: Survey) -> Verdict:
        """Make fresh draws at the estimate of a user's oracle, and return their verdict."""
        run = stage.phase
        is_newton = isinstance(run.solver, StochasticNewton)
        by_blocks = is_newton and not solves_all_draws(run.solver, run.oracle)
        share = 1.0
        if by_blocks and not self.plan.gives_interval:
            fewest = _FEWEST_FRESH_DRAWS / (run.steps * run.replicas)
            share = min(max(_NEWTONS_FRESH_SHARE, fewest), 1)
        checking = replace(run, report=partial(self.meter.show, "fresh draws"))
        fresh = FreshDraws.after(checking, stage.end, stage.w, share, survey.dependent)
        self._last_sample = fresh.end.last_sample
        return Verdict(run, stage.end, self.plan.start.reshape(-1).double(), survey, fresh)

    def _measure_interval(self, stage: _Stage, verdict: Verdict | None) -> tuple[float, str]:
        """Make the confidence interval. Return its greatest width, or ∞, and a sentence on it."""
        plan = self.plan
        assert plan.confidence is not None
        miss = 1 - plan.confidence
        if plan.tol is not None:
            # Stage k = 1, 2, … gets the share 1/(k(k + 1)) of the chance to miss. These sum to 1.
            k = stage.number + 1
            miss *= 1 / (k * (k + 1))
        if verdict is None:
            groups, ends = self._interval_of_a_model(stage, miss)
        else:
            groups, ends = verdict.fresh.phase, verdict.interval(miss, plan.simultaneous)
        self._interval_steps += groups.replicas * groups.steps
        if isinstance(ends, str):
            self._interval = None
            return math.inf, f"No confidence interval: {ends}."
        self._interval = lower, upper = ends
        width = (upper - lower).nan_to_num(0, math.inf).max().item()
        return width, f"The widest {100 * plan.confidence:g}% interval is {width:.3g} wide."

    def _interval_of_a_model(
        self, stage: _Stage, miss: float
    ) -> tuple[Phase, tuple[Tensor, Tensor] | str]:
        """Return the groups of fresh draws, and the interval's ends or why there are none."""
        groups = intervals.groups(stage.phase, self.engine)
        groups = replace(groups, report=partial(self.meter.show, "draws for the interval"))
        ends = intervals.interval(groups, stage.w, miss=miss, simultaneous=self.plan.simultaneous)
        return groups, ends or f"a group of its draws {_UNSTABLE}. Raise steps"

    def _warn(self, text: str | None) -> None:
        if text is not None:
            self.warnings.append(AccuracyWarning(text))

    def _warn_of_unstable_replicas(self, replicas: Tensor) -> None:
        count = int(replicas.isnan().reshape(len(replicas), -1).any(1).sum())
        if count:
            self._warn(
                f"For {count} of the {len(replicas)} replicas, the problem that its own draws make "
                f"{_UNSTABLE}. They are NaN in v_replicas. v is from all draws, and may be far off."
            )

    def _result(self, stage: _Stage, status: Status, message: str) -> Estimate:
        phase, w, replicas = stage.phase, stage.w, stage.replicas
        T = as_operator(phase.oracle)
        lower = upper = None
        if status != "non_finite":
            if self._interval is not None:
                lower, upper = self._interval
            self.warnings += T.warnings(w)
            w, replicas = T.capped(w), T.capped(replicas)
            self._warn_of_unstable_replicas(replicas)
        return Estimate(
            status=status,
            message=" ".join([message, *map(str, self.warnings)]).strip() or "Completed.",
            solver=phase.solver,
            engine=phase.engine,
            w=T.bar(w),
            w_replicas=T.bar(replicas),
            _decode=lambda w: T.decode(T.unbar(w)).detach(),
            _size=T.size_of_v,
            steps=self._steps,
            draws=T.batch * (self._steps + math.ceil(self._interval_steps / phase.replicas)),
            lower=lower,
            upper=upper,
            history=self.callbacks.history,
        )
