"""Runs a stochastic solver for a number of steps, or ever longer until a tolerance is met."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from faithful_sa.analysis import intervals, settling
from faithful_sa.approximation.observer import Callbacks
from faithful_sa.approximation.plan import Plan
from faithful_sa.core.errors import AccuracyWarning, FaithfulWarning
from faithful_sa.core.progress import Meter
from faithful_sa.core.results import Estimate, Status
from faithful_sa.sampling.operator import Operator, as_operator
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from faithful_sa.solvers.sampled.sample_average import SampleAverage
from faithful_sa.solvers.sampled.stepwise import Stepwise
from faithful_sa.solvers.sampled.stochastic_loop import Ended, Phase
from faithful_sa.user_oracle.checks.fresh_draws import FreshDraws
from faithful_sa.user_oracle.checks.verdict import Verdict
from faithful_sa.user_oracle.choosing import solves_all_draws
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton

_FEW_FRESH = 20_000  # draws: a check takes no fewer, unless the run did
_UNSTABLE = "is not stable: its discounting is too weak for a finite value"


@dataclass
class Stages:
    plan: Plan
    engine: str
    store: Checkpoint | None
    callbacks: Callbacks
    meter: Meter
    warnings: list[FaithfulWarning] = field(default_factory=list)  # for the user, at the end
    _steps: int = 0
    _interval_steps: int = 0  # over all groups
    _ends: tuple[Tensor, Tensor] | None = None
    _previous: Any = None  # the last sample so far, if they are a chain

    @torch.no_grad()
    def run(self) -> Estimate:
        plan, w, length, look = self.plan, self.plan.start, self.plan.first_steps, 0
        while True:
            phase = self._phase(w, length, look)
            end = phase.run(w, self.callbacks.for_stage(self._steps, length))
            self._steps += end.steps
            replicas = phase.estimate(end.state, end.steps).contiguous()
            w, pooling = replicas.mean(0), isinstance(phase.solver, SampleAverage)
            if isinstance(phase.solver, SampleAverage) and plan.replicas > 1:
                w = phase.solver.from_all_draws(plan.oracle, end.state, phase.past(end.steps))
            result = partial(self._result, phase, w, replicas)
            own = not isinstance(plan.oracle, Operator)  # its decoder may fail where T̂ does not
            if not w.isfinite().all() or (own and as_operator(plan.oracle).decode(w).isnan().any()):
                return result("non_finite", self._failure(pooling))
            verdict = None if plan.survey is None else self._verdict(phase, end, w)
            if verdict is not None:
                if not verdict.fresh.mean.isfinite().all():
                    return result("non_finite", "apply gave NaN or ∞ at the estimate. Check it.")
                if failure := verdict.no_root():
                    return result("no_root", failure)
                self.warnings.clear()  # only the last look's count
                self._warn(verdict.doubt())
            elif plan.tol is None and not pooling:  # pooled draws leave nothing of the start
                self._warn(settling.doubt(phase, end, replicas))
            if plan.confidence is None or plan.no_interval:
                self._warn(plan.no_interval)
                return result("completed", "")
            look += 1
            if lacking := self._measure(phase, w, look, verdict):
                width, message = math.inf, f"No interval: {lacking}."
            else:
                assert self._ends is not None
                width = (self._ends[1] - self._ends[0]).nan_to_num(0, math.inf).max().item()
                message = f"The widest {100 * plan.confidence:g}% interval is {width:.3g} wide."
            if plan.tol is None and lacking:
                self._warn(message)
                return result("completed", "")
            if plan.tol is None or width <= plan.tol:
                return result("converged" if plan.tol else "completed", message)
            if not (length := plan.next_steps(self._steps, end.steps, width)):
                message = f"Reached max_steps before tol. {message} Raise max_steps or tol."
                return result("max_steps", message)

    def _phase(self, w: Tensor, length: int, look: int) -> Phase:
        plan = self.plan
        solver = plan.solver.tuned(plan.oracle, length)
        return Phase(
            oracle=plan.oracle,
            solver=solver,
            steps=length,
            replicas=plan.replicas,
            seed=plan.seed,
            stream=(look, 0),
            engine=engines.choose(self.engine, plan.oracle, solver, w.dtype, length, plan.replicas),
            store=self.store,
            report=partial(self._report, f"{length:,} steps"),
            previous=self._previous,
            sample_size=0 if plan.survey is None else plan.survey.size,
        )

    def _warn(self, text: str | None) -> None:
        if text is not None:
            self.warnings.append(AccuracyWarning(text))

    def _report(self, work: str, share: float) -> None:
        self.meter.show(work, share)

    def _failure(self, pooling: bool) -> str:
        if pooling and not as_operator(self.plan.oracle).contracts:
            return f"The problem that the draws make {_UNSTABLE}. Raise steps."
        text = f"An iterate or v is NaN or infinite by step {self._steps:,}. Check the oracle."
        survey = self.plan.survey
        if survey and not survey.contracts and isinstance(self.plan.solver, Stepwise):
            text += " If it is sound, the steps were too long: try another solver or a lower gain."
        return text

    def _verdict(self, run: Phase, end: Ended, w: Tensor) -> Verdict:
        plan = self.plan
        assert plan.survey is not None
        wants_interval = plan.confidence is not None and not plan.no_interval
        # Each of Newton's blocks has already checked those before it.
        share = 1.0
        by_blocks = isinstance(run.solver, StochasticNewton) and not solves_all_draws(
            run.solver, run.oracle
        )
        if by_blocks and not wants_interval:
            share = min(max(1 / 4, _FEW_FRESH / (run.steps * run.replicas)), 1)
        checking = replace(run, report=partial(self._report, "fresh draws"))
        fresh = FreshDraws.after(checking, end, w, share, plan.survey.dependent)
        self._previous = fresh.end.last_sample
        return Verdict(run, end, plan.start.reshape(-1).double(), plan.survey, fresh)

    def _measure(self, run: Phase, w: Tensor, look: int, verdict: Verdict | None) -> str | None:
        """Make the interval, or return why there is none."""
        plan = self.plan
        assert plan.confidence is not None
        # Each look draws afresh, and the shares 1/(k(k + 1)) of the chance to miss add up to 1.
        miss = (1 - plan.confidence) * (1 if plan.tol is None else 1 / (look * (look + 1)))
        if verdict is None:
            groups = intervals.groups(run, self.engine)
            groups = replace(groups, report=partial(self._report, "draws for the interval"))
            ends: tuple[Tensor, Tensor] | str | None
            ends = intervals.interval(groups, w, miss=miss, simultaneous=plan.simultaneous)
            ends = ends or f"a group of its draws {_UNSTABLE}. Raise steps"
        else:
            groups, ends = verdict.fresh.phase, verdict.interval(miss, plan.simultaneous)
        self._interval_steps += groups.replicas * groups.steps
        self._ends, lacking = (None, ends) if isinstance(ends, str) else (ends, None)
        return lacking

    def _result(
        self, phase: Phase, w: Tensor, replicas: Tensor, status: Status, message: str
    ) -> Estimate:
        T = as_operator(phase.oracle)
        lower, upper = self._ends if self._ends and status != "non_finite" else (None, None)
        if status != "non_finite":
            self.warnings += T.warnings(w)
            w, replicas = T.capped(w), T.capped(replicas)
        if status != "non_finite" and (
            count := int(replicas.isnan().reshape(len(replicas), -1).any(1).sum())
        ):
            self._warn(
                f"For {count} of the {len(replicas)} replicas, the problem that its own draws make "
                f"{_UNSTABLE}. They are NaN in v_replicas. v is from all draws, and may be far off."
            )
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
