"""One run for a number of steps; or, for a tolerance, ever longer ones until it is met."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from faithful_sa.analysis import intervals, settling
from faithful_sa.approximation.observer import Callbacks
from faithful_sa.approximation.plan import Plan
from faithful_sa.core.progress import Meter
from faithful_sa.core.results import Estimate, Status
from faithful_sa.sampling.operator import Operator, as_operator
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from faithful_sa.solvers.sampled.loop import Phase
from faithful_sa.solvers.sampled.sample_average import SampleAverage

_UNSTABLE = "is not stable: its discounting is too weak for a finite value"


@dataclass
class Stages:
    plan: Plan
    engine: str
    store: Checkpoint | None
    callbacks: Callbacks
    meter: Meter
    doubts: list[str] = field(default_factory=list)  # what the user is to be warned of
    _steps: int = 0
    _interval_steps: int = 0  # over all groups
    _ends: tuple[Tensor, Tensor] | None = None

    def run(self, w: Tensor) -> Estimate:
        plan, length, look = self.plan, self.plan.first_steps, 0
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
            if not w.isfinite().all() or (
                own and torch.as_tensor(plan.oracle.decode(w)).isnan().any()
            ):
                return result("non_finite", self._failure(pooling))
            if plan.tol is None:
                # Pooled draws are solved until nothing is left of the start.
                unsettled = None if pooling else settling.doubt(phase, end, replicas)
                self.doubts += filter(None, [unsettled, plan.no_interval])
            if plan.confidence is None or plan.no_interval:
                return result("completed", "")
            look += 1
            width = self._measure(phase, w, look)
            message = f"The widest {100 * plan.confidence:g}% interval is {width:.3g} wide."
            if plan.tol is None and self._ends is None:
                self.doubts.append(f"No interval: a group of its draws {_UNSTABLE}. Raise steps.")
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
        )

    def _report(self, work: str, share: float) -> None:
        self.meter.show(work, share)

    def _failure(self, pooling: bool) -> str:
        if pooling and not as_operator(self.plan.oracle).contracts:
            return f"The problem that the draws make {_UNSTABLE}. Raise steps."
        return f"An iterate or v is NaN or infinite by step {self._steps:,}. Check the oracle."

    def _measure(self, run: Phase, w: Tensor, look: int) -> float:
        """Make the interval, and return its greatest width."""
        plan = self.plan
        assert plan.confidence is not None
        # Each look draws afresh, and the shares 1/(k(k + 1)) of the chance to miss add up to 1.
        share = 1 if plan.tol is None else 1 / (look * (look + 1))
        groups = intervals.groups(run, self.engine)
        groups = replace(groups, report=partial(self._report, "draws for the interval"))
        self._ends = intervals.interval(
            groups, w, miss=(1 - plan.confidence) * share, simultaneous=plan.simultaneous
        )
        self._interval_steps += groups.replicas * groups.steps
        if self._ends is None:
            return math.inf
        return (self._ends[1] - self._ends[0]).nan_to_num(0, math.inf).max().item()

    def _result(
        self, phase: Phase, w: Tensor, replicas: Tensor, status: Status, message: str
    ) -> Estimate:
        T = as_operator(phase.oracle)
        lower, upper = self._ends if self._ends and status != "non_finite" else (None, None)
        if status != "non_finite":
            self.doubts += T.doubts(w)
            w, replicas = T.capped(w), T.capped(replicas)
        if status != "non_finite" and (
            count := int(replicas.isnan().reshape(len(replicas), -1).any(1).sum())
        ):
            self.doubts.append(
                f"For {count} of the {len(replicas)} replicas, the problem that its own draws make "
                f"{_UNSTABLE}. They are NaN in v_replicas. v is from all draws, and may be far off."
            )
        return Estimate(
            status=status,
            message=" ".join([message, *self.doubts]).strip() or "Completed.",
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
