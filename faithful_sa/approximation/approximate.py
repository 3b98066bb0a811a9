"""`approximate`: from an oracle to an estimate of v, with an error bar on request."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from faithful_sa.analysis import intervals
from faithful_sa.approximation.identity import describe, probe
from faithful_sa.approximation.observer import Callbacks
from faithful_sa.approximation.plan import Plan
from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.inputs import Array, as_dtype, as_real, as_start, require_finite
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Estimate, Progress, Status
from faithful_sa.sampling.operator import as_operator
from faithful_sa.solvers.base import DeterministicSolver, StochasticSolver
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from faithful_sa.solvers.sampled.loop import Phase
from faithful_sa.solvers.sampled.sample_average import SampleAverage


def approximate(
    oracle: Oracle,
    solver: StochasticSolver | DeterministicSolver | None = None,
    *,
    steps: int | None = None,
    replicas: int = 1,
    seed: int = 0,
    confidence: float | None = None,
    simultaneous: bool = False,
    tol: float | None = None,
    max_steps: int | None = None,
    start: Array | None = None,
    dtype: torch.dtype = torch.float64,
    callback: Callable[[Progress], Mapping[str, float] | None] | None = None,
    callback_every: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    raise_on_failure: bool = True,
) -> Estimate:
    """Estimate the fixed point of an oracle from its samples. One seed gives one result.

    Args:
        solver: `RootSA()` by default. A deterministic solver stands for `SampleAverage` with it.
        steps: the samples for each of `replicas` independent runs.
        confidence: asks for `lower` and `upper`, which double the draws. Where no honest interval
            exists, both are None and a warning says why.
        simultaneous: makes the interval a band that holds for all entries of v at once.
        tol: in place of `steps`: go on until the band is this narrow, or until `max_steps`.
        start: a first guess of the oracle's iterate.
        callback: called with a `Progress`, often at first and then a hundred times, or each
            `callback_every` steps. The numbers that it returns are kept in `history`.
        checkpoint: a file to save to, each `checkpoint_seconds` and on Ctrl-C or SIGTERM. If it
            exists, the same call goes on from it, and ends exactly as an unbroken run would.
        raise_on_failure: if false, a failure comes back as `status` and raises nothing.

    >>> import faithful_sa as fsa
    >>> model = fsa.models.HeterogeneousBeliefs.from_ar1(rho=[0.9, 0.5], nu=[0.1, 0.2], beta=0.9)
    >>> run = fsa.approximate(model.oracle(), steps=2000, replicas=16, confidence=0.95)
    >>> bool(run.lower[0] <= fsa.solve(model).v[0] <= run.upper[0])
    True
    """
    plan = Plan.checked(
        oracle, solver, steps, replicas, seed, confidence, simultaneous, tol, max_steps
    )
    w = oracle.start if start is None else as_operator(oracle).unbar(as_start(start, oracle.start))
    require_finite(w, "start")
    w = w.to(as_dtype(dtype))
    seconds = as_real(checkpoint_seconds, "checkpoint_seconds", 0, math.inf, "[]")
    store = None
    if checkpoint is not None:
        store = Checkpoint(Path(checkpoint), seconds, describe(plan, dtype), probe(oracle, w))
    callbacks = Callbacks(
        callback,
        callback_every,
        as_operator(oracle).bar,
        costly=isinstance(plan.solver, SampleAverage),
        history=[] if store is None else store.history,
    )
    with nullcontext() if store is None else store.saving_on_signals():
        estimate = _Stages(plan, store, callbacks).run(w)
    if estimate.status not in ("completed", "converged"):
        if raise_on_failure:
            raise ConvergenceError(estimate.message, estimate)
    elif plan.no_interval:
        warnings.warn(estimate.message, stacklevel=2)
    if dtype == torch.float32:
        _warn_if_rounding_shows(estimate, oracle)
    return estimate


@dataclass
class _Stages:
    """One run for a number of steps; or, for a tolerance, ever longer ones until it is met."""

    plan: Plan
    store: Checkpoint | None
    callbacks: Callbacks
    steps: int = 0
    interval_steps: int = 0  # over all groups
    ends: tuple[Tensor, ...] = field(default=())

    def run(self, w: Tensor) -> Estimate:
        plan, length, look = self.plan, self.plan.first_steps, 0
        while True:
            phase = Phase(
                oracle=plan.oracle,
                solver=plan.solver.tuned(plan.oracle, length),
                steps=length,
                replicas=plan.replicas,
                seed=plan.seed,
                stream=(look, 0),
            )
            end = phase.run(w, self.store, self.callbacks.for_stage(self.steps, length))
            self.steps += end.steps
            replicas = phase.estimate(end.state, end.steps).contiguous()
            w = replicas.mean(0)
            if not w.isfinite().all():
                message = f"An iterate is NaN or infinite by step {self.steps:,}. Check the oracle."
                return self._result(phase, replicas, "non_finite", message)
            if plan.confidence is None or plan.no_interval:
                return self._result(phase, replicas, "completed", plan.no_interval or plan.remark())
            look += 1
            width = self._measure(phase, w, look)
            message = f"The widest {100 * plan.confidence:g}% interval is {width:.3g} wide."
            if plan.tol is None or width <= plan.tol:
                return self._result(
                    phase, replicas, "converged" if plan.tol else "completed", message
                )
            if not (length := plan.next_steps(self.steps, length, width)):
                message = f"Reached max_steps before tol. {message} Raise max_steps or tol."
                return self._result(phase, replicas, "max_steps", message)

    def _measure(self, phase: Phase, w: Tensor, look: int) -> float:
        plan = self.plan
        assert plan.confidence is not None
        # Each look draws afresh, and the shares 1/(k(k + 1)) of the chance to miss add up to 1.
        share = 1 if plan.tol is None else 1 / (look * (look + 1))
        miss = (1 - plan.confidence) * share
        self.ends = intervals.interval(
            phase, w, miss=miss, simultaneous=plan.simultaneous, store=self.store
        )
        self.interval_steps += intervals.GROUPS * intervals.group_steps(phase.steps, phase.replicas)
        return (self.ends[1] - self.ends[0]).max().item()

    def _result(self, phase: Phase, replicas: Tensor, status: Status, message: str) -> Estimate:
        oracle = phase.oracle
        lower, upper = self.ends if self.ends and status != "non_finite" else (None, None)
        return Estimate(
            status=status,
            message=message,
            solver=phase.solver,
            w=as_operator(oracle).bar(replicas.mean(0)),
            w_replicas=as_operator(oracle).bar(replicas),
            _decode=lambda w: oracle.decode(as_operator(oracle).unbar(w)).detach(),
            steps=self.steps,
            draws=oracle.batch * (self.steps + math.ceil(self.interval_steps / phase.replicas)),
            lower=lower,
            upper=upper,
            history=self.callbacks.history,
        )


def _warn_if_rounding_shows(estimate: Estimate, oracle: Oracle) -> None:
    # Step t moves a running mean by 1/t of the noise, so rounding gains on it as a run goes on.
    w = as_operator(oracle).unbar(estimate.w_replicas)
    lost = torch.finfo(w.dtype).eps * w.abs().max().item() * math.sqrt(estimate.steps)
    if len(w) == 1 or lost > 0.5 * w.std(0).max().item():
        warnings.warn(
            f"In float32, rounding over {estimate.steps:,} steps can move v by about {lost:.1g}, "
            "which may exceed the sampling error. Use float64 for more accuracy than that.",
            stacklevel=3,
        )
