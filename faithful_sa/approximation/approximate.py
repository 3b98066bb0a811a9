"""`approximate`: from an oracle to an estimate of v, with an error bar on request."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from faithful_sa.approximation.identity import claimed
from faithful_sa.approximation.observer import Callbacks
from faithful_sa.approximation.plan import Plan
from faithful_sa.approximation.stages import Stages
from faithful_sa.core.archive import as_path
from faithful_sa.core.autograd_mode import outside_inference_mode
from faithful_sa.core.errors import AccuracyWarning, ConvergenceError, FaithfulWarning, warn
from faithful_sa.core.inputs import Array, as_real, require_callback
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.progress import Meter
from faithful_sa.core.results import Estimate, Progress
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.samples import OutOfSamplesError
from faithful_sa.solvers.base import DeterministicSolver, StochasticSolver
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from faithful_sa.user_oracle.adapting import Adapted
from faithful_sa.user_oracle.choosing import solves_all_draws
from faithful_sa.user_oracle.data_set import DataSet
from faithful_sa.user_oracle.from_data import DataProblem, refuse_with_data
from faithful_sa.user_oracle.survey.survey import most_trial_steps

# A check makes its fresh draws, and may make them again for a Jacobian, an error and an interval.
_PASSES_OF_A_CHECK = 4


@outside_inference_mode
def approximate(
    oracle: Oracle,
    solver: StochasticSolver | DeterministicSolver | None = None,
    *,
    steps: int | None = None,
    replicas: int = 1,
    data: Any = None,
    cluster: Any = None,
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
    """Solve an equation from random draws or from data, and return an `Estimate`.

    Args:
        oracle: the source of the draws, which is `model.oracle(...)` or an `Oracle` of your own.
        solver: the method. The default is `RootSA()` for a model, and is chosen to suit an `Oracle`
            of your own. Passing a deterministic solver means `SampleAverage` with that solver.
        steps: the number of steps. Each uses the oracle's `batch` of draws for every entry of w.
        replicas: the number of independent runs, which are computed side by side and averaged.
        data: a data set for an `Oracle` of your own, in place of `steps`. It is a tensor, an array
            or a DataFrame, or a tuple or dict of these, with the rows on the first axis. `apply`
            receives some of the rows as tensors, in place of replicas, and receives a DataFrame as
            a dict of its columns. The estimate is the root of the mean over all rows, and the
            confidence interval is for the root in the population.
        cluster: a label for each row of `data`, or the name of a column. Rows with the same label
            may depend on each other.
        seed: the random seed. The same seed gives the same result, bit for bit.
        confidence: the level of the confidence intervals, such as 0.95. They double the number of
            draws, unless you pass `data`. If no valid confidence interval exists, `lower` and
            `upper` are None, and a warning says why.
        simultaneous: whether to compute a confidence band, which holds for all entries of v at
            once.
        tol: the width of the confidence band at which to stop. It replaces `steps`, and needs
            `confidence`.
        max_steps: the largest number of steps in a run with `tol`. The default is a million.
        start: an initial guess for the oracle's iterate, or an earlier result.
        dtype: `torch.float64` or `torch.float32`.
        callback: a function that is called with a `Progress`. If it returns a dict of numbers, that
            is stored in `history`.
        callback_every: the number of steps between calls of `callback`. By default it is called
            often at first, and then a hundred more times.
        checkpoint: a file in which to save the run, also on Ctrl-C or SIGTERM. If the file exists,
            the same call continues from it, and ends exactly as an uninterrupted run would.
        checkpoint_seconds: the time between saves.
        raise_on_failure: as in `solve`.
        engine: what takes the steps: "torch", or "fused" for a compiled loop that needs the extra
            `fast`. "auto" uses the compiled loop if it is installed, supports the problem, and
            saves more time than it takes to load.
        progress: as in `solve`.

    >>> import faithful_sa as fsa
    >>> model = fsa.models.HeterogeneousBeliefs.from_ar1(rho=[0.9, 0.5], nu=[0.1, 0.2], beta=0.9)
    >>> run = fsa.approximate(model.oracle(), steps=2000, replicas=16, confidence=0.95)
    >>> bool(run.lower[0] <= fsa.solve(model).v[0] <= run.upper[0])
    True
    """
    if data is not None:
        refuse_with_data(
            {
                "steps": steps is not None,
                "replicas": replicas != 1,
                "tol": tol is not None,
                "max_steps": max_steps is not None,
                "checkpoint": checkpoint is not None,
                f"engine={engine!r}": engine not in ("auto", "torch"),
            }
        )
        require_callback(callback)
        problem = DataProblem.checked(
            oracle,
            solver,
            DataSet.checked(data, cluster),
            confidence=confidence,
            simultaneous=simultaneous,
            start=start,
            dtype=dtype,
        )
        plain = Adapted(problem.oracle, problem.start)
        estimate, warnings = problem.solved()
        if callback is not None:
            callbacks = Callbacks(
                callback, callback_every, plain.user_w, costly=False, history=estimate.history
            )
            callbacks.show(estimate.steps, estimate.w_replicas)
        return _reported(plain.presented(estimate), warnings, raise_on_failure)
    if cluster is not None:
        raise ValueError("cluster labels the rows of a data set. Pass that as data.")
    with _explaining_a_shortage(steps, replicas):
        plan = Plan.checked(
            oracle,
            solver,
            steps=steps,
            replicas=replicas,
            seed=seed,
            confidence=confidence,
            simultaneous=simultaneous,
            tol=tol,
            max_steps=max_steps,
            start=start,
            dtype=dtype,
        )
        engines.choose(engine, plan.oracle, plan.solver, dtype, 0, plan.replicas)  # refuses at once
        seconds = as_real(checkpoint_seconds, "checkpoint_seconds", 0, math.inf, "[]")
        store = None
        if checkpoint is not None:
            store = Checkpoint(as_path(checkpoint, "checkpoint"), seconds)
            plan = claimed(store, plan, solver)
        plain = Adapted(plan.oracle, plan.start)
        callbacks = Callbacks(
            callback,
            callback_every,
            plain.user_w,
            costly=solves_all_draws(plan.solver, plan.oracle),
            history=[] if store is None else store.history,
        )
        estimate, warnings = _run(plan, engine, store, callbacks, progress)
    presented = _reported(plain.presented(estimate), warnings, raise_on_failure)
    if dtype == torch.float32:
        _warn_if_rounding_shows(estimate, plan.oracle)
    return presented


def _run(
    plan: Plan, engine: str, store: Checkpoint | None, callbacks: Callbacks, progress: bool | None
) -> tuple[Estimate, list[FaithfulWarning]]:
    """Run the plan under a progress bar, and return the estimate and its warnings."""
    title = type(plan.solver).__name__
    if plan.oracle.biased:
        title += ", biased"
    with (
        Meter(progress, title) as meter,
        nullcontext() if store is None else store.saving_on_signals(),
    ):
        stages = Stages(plan, engine, store, callbacks, meter)
        return stages.run(), stages.warnings


def _reported(
    estimate: Estimate, warnings: list[FaithfulWarning], raise_on_failure: bool
) -> Estimate:
    """Return the estimate, after raising its failure or issuing its warnings."""
    if estimate.status not in ("completed", "converged"):
        if raise_on_failure:
            raise ConvergenceError(estimate.message, estimate)
        return estimate
    for kind in dict.fromkeys(map(type, warnings)):  # one warning of each type
        warn(" ".join(str(each) for each in warnings if type(each) is kind), kind)
    return estimate


@contextmanager
def _explaining_a_shortage(steps: int | None, replicas: int) -> Iterator[None]:
    """Say how many samples a run needs, if a user's `draw` runs out of them."""
    try:
        yield
    except OutOfSamplesError:
        raise ValueError(_how_many_samples(steps, replicas)) from None


def _how_many_samples(steps: int | None, replicas: int) -> str:
    if steps is None:
        needed = "With tol, there is no telling how many it needs."
    else:
        trials = most_trial_steps(replicas, steps)
        calls = trials + (1 + _PASSES_OF_A_CHECK) * steps
        needed = (
            f"Allow for about {calls:,} calls of draw, or {calls * replicas:,} draws: {steps:,} "
            f"calls for the run, up to {trials:,} to choose the solver, and the rest to check it."
        )
    return (
        f"draw ran out of samples, since a run draws more than steps × replicas. {needed} For a "
        "fixed data set, leave draw out and call approximate(oracle, data=...), which uses each "
        "row once and gives confidence intervals for the population."
    )


def _warn_if_rounding_shows(estimate: Estimate, oracle: Oracle) -> None:
    # Step t moves a running mean by 1/t of the noise, so rounding gains on it as a run goes on.
    w = as_operator(oracle).unbar(estimate.w_replicas)
    lost = torch.finfo(w.dtype).eps * w.abs().max().item() * math.sqrt(estimate.steps)
    if len(w) == 1 or lost > 0.5 * w.std(0).max().item():
        warn(
            f"In float32, rounding over {estimate.steps:,} steps can move v by about {lost:.1g}, "
            "which may exceed the sampling error. Use float64 for more accuracy than that.",
            AccuracyWarning,
        )
