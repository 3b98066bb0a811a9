"""`approximate`: from an oracle to an estimate of v, with an error bar on request."""

import math
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext

import torch

from faithful_sa.approximation.identity import as_begun, describe, probe
from faithful_sa.approximation.observer import Callbacks
from faithful_sa.approximation.plan import Plan
from faithful_sa.approximation.stages import Stages
from faithful_sa.core.archive import as_path
from faithful_sa.core.errors import ConvergenceError, warn
from faithful_sa.core.inputs import Array, as_real
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.progress import Meter
from faithful_sa.core.results import Estimate, Progress
from faithful_sa.sampling.operator import as_operator
from faithful_sa.solvers.base import DeterministicSolver, StochasticSolver
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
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
    engine: str = "auto",
    progress: bool | None = None,
) -> Estimate:
    """Solve a model from random draws, and return an `Estimate`, with intervals on request.

    Args:
        oracle: the source of the draws: `model.oracle(...)`, or an `Oracle` of your own.
        solver: by default `RootSA()`, or for an `Oracle` of your own, whichever fits it. A
            deterministic solver stands for `SampleAverage` with it.
        steps: how many the solver takes. Each uses the oracle's `batch` of draws for every entry of
            w.
        replicas: independent runs, side by side. The estimate is their mean.
        seed: one seed gives one result, bit for bit.
        confidence: such as 0.95: asks for `lower` and `upper`, which double the draws. Where no
            honest interval exists, both are None and a warning says why.
        simultaneous: makes the interval a band that holds for all entries of v at once.
        tol: in place of `steps`, and with `confidence`: go on until the band is this narrow.
        max_steps: the most that a run with `tol` may take; a million by default.
        start: a first guess of the oracle's iterate, or an earlier result.
        dtype: `torch.float64` or `torch.float32`.
        callback: called with a `Progress`. A dict of numbers that it returns is kept in `history`.
        callback_every: the steps between its calls. By default it is called often at first, and
            then a hundred times.
        checkpoint: a file to save to, also on Ctrl-C or SIGTERM. If it exists, the same call goes
            on from it, and ends exactly as an unbroken run would.
        checkpoint_seconds: the time between saves.
        raise_on_failure: as in `solve`.
        engine: "torch", or "fused" for its compiled twin, which needs the extra `fast`. "auto"
            takes that where it is installed, fits, and saves more time than it takes to load.
        progress: as in `solve`.

    >>> import faithful_sa as fsa
    >>> model = fsa.models.HeterogeneousBeliefs.from_ar1(rho=[0.9, 0.5], nu=[0.1, 0.2], beta=0.9)
    >>> run = fsa.approximate(model.oracle(), steps=2000, replicas=16, confidence=0.95)
    >>> bool(run.lower[0] <= fsa.solve(model).v[0] <= run.upper[0])
    True
    """
    plan = Plan.checked(
        oracle,
        solver,
        steps,
        replicas,
        seed,
        confidence,
        simultaneous,
        tol,
        max_steps,
        start,
        dtype,
    )
    engines.choose(engine, oracle, plan.solver, dtype, 0, plan.replicas)  # a misfit fails at once
    seconds = as_real(checkpoint_seconds, "checkpoint_seconds", 0, math.inf, "[]")
    store = None
    if checkpoint is not None:
        store = Checkpoint(as_path(checkpoint, "checkpoint"), seconds)
        plan = as_begun(plan, store.settings, solver) if store.settings else plan
        store.claim(describe(plan, dtype), probe(plan.oracle, plan.start))
    callbacks = Callbacks(
        callback,
        callback_every,
        as_operator(oracle).bar,
        costly=isinstance(plan.solver, SampleAverage),
        history=[] if store is None else store.history,
    )
    with (
        Meter(progress, type(plan.solver).__name__ + ", biased" * oracle.biased) as meter,
        nullcontext() if store is None else store.saving_on_signals(),
    ):
        stages = Stages(plan, engine, store, callbacks, meter)
        estimate = stages.run()
    if estimate.status not in ("completed", "converged"):
        if raise_on_failure:
            raise ConvergenceError(estimate.message, estimate)
    elif stages.doubts:
        warn(" ".join(stages.doubts))
    if dtype == torch.float32:
        _warn_if_rounding_shows(estimate, oracle)
    return estimate


def _warn_if_rounding_shows(estimate: Estimate, oracle: Oracle) -> None:
    # Step t moves a running mean by 1/t of the noise, so rounding gains on it as a run goes on.
    w = as_operator(oracle).unbar(estimate.w_replicas)
    lost = torch.finfo(w.dtype).eps * w.abs().max().item() * math.sqrt(estimate.steps)
    if len(w) == 1 or lost > 0.5 * w.std(0).max().item():
        warn(
            f"In float32, rounding over {estimate.steps:,} steps can move v by about {lost:.1g}, "
            "which may exceed the sampling error. Use float64 for more accuracy than that."
        )
