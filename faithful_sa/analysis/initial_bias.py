"""Whether a run has forgotten its start, judged from its residual Tw − w.

At an estimate from N draws, noise alone leaves a residual of about σ/√N, where σ is the scatter of
one draw. One that is many times as large means that the iterate was still on its way.
"""

import math

import torch
from torch import Tensor

from faithful_sa.sampling.operator import Operator, as_operator
from faithful_sa.sampling.pilot import TRAP_RATIO
from faithful_sa.solvers.base import StochasticSolver
from faithful_sa.solvers.sampled.stepwise import LEVEL_REMEDY, Stepwise
from faithful_sa.solvers.sampled.stochastic_loop import Phase, PhaseResult

_DEVIATIONS = 5  # fewer would raise false alarms among many states
_MOST_REPLICAS = 64  # beyond them, the slow drift that all replicas share passes for a start
_HARMLESS_IN_A_TRAP = 0.1  # of v: so long a horizon magnifies the residual's own noise
_LONG = 10  # horizons, after which the usual step sizes have forgotten the start
_ROUNDING = 100  # units in the last place, for each step of the horizon


@torch.no_grad()
def warning(run: Phase, end: PhaseResult, replicas: Tensor) -> str | None:
    """Return what to tell the user, if the start still shows in the estimates `replicas`."""
    T, solver = as_operator(run.oracle), run.solver
    w = T.replicate(replicas.mean(0), len(replicas))
    prepared = T.prepare(w)
    recent = _recent_residuals(T, w, prepared, end)
    scatter = recent.std(0) if len(recent) > 1 else torch.zeros_like(recent[0])
    residuals, draws = _mean_residuals(run, end, recent)

    traits = solver if isinstance(solver, Stepwise) else Stepwise  # a user's solver has none
    horizon, harmless = traits.horizon or min(T.worst_horizon, end.steps), traits.harmless
    if traits.overshoots and TRAP_RATIO * horizon < T.worst_horizon and T.pace.traps:
        # Once a step has overshot into a trap, only discounting acts.
        horizon, harmless = T.worst_horizon, _HARMLESS_IN_A_TRAP
    elif end.steps >= _LONG * horizon:
        # By now, the residual of a state with little noise reflects the noise of other states.
        scatter = scatter.max()
    harmless = max(harmless, _ROUNDING * torch.finfo(prepared.dtype).eps * horizon)

    size, noise = _most_significant(residuals.mean(0).abs(), scatter / math.sqrt(draws))
    if size <= _DEVIATIONS * noise or size * horizon <= harmless * prepared.abs().max().item():
        return None
    return (
        f"The start still shows after {end.steps:,} steps, or the steps are too long: the residual "
        f"Tw − w is {size:.2g}, where noise explains {noise:.2g}. {_remedy(T, solver)}."
    )


def _recent_residuals(T: Operator, w: Tensor, prepared: Tensor, end: PhaseResult) -> Tensor:
    """Return the residuals of a few samples at w, as differences of prepared iterates.

    Preparing takes a max, which is not linear. So each residual is first shrunk to the size of the
    run's error, and the difference is then scaled back up.
    """
    root = math.sqrt(end.steps)
    moved = [T.prepare(w.lerp(T.image(sample, prepared), 1 / root)) for sample in end.recent()]
    return root * (torch.cat(moved) - prepared[0])


def _mean_residuals(run: Phase, end: PhaseResult, recent: Tensor) -> tuple[Tensor, int]:
    """Return rows whose mean estimates Tw − w, and the number of draws behind that mean."""
    T, solver = as_operator(run.oracle), run.solver
    if not isinstance(solver, Stepwise):
        return recent, min(end.steps, len(recent))
    residuals = solver.own_residual(run.oracle, end.state)
    if solver.level:  # the estimate has been corrected for the constant in the residual
        level = T.level(T.pace.law)
        residuals = level.plus(residuals, -level.mean(residuals))
    return residuals, end.steps * min(run.replicas, _MOST_REPLICAS)


def _most_significant(sizes: Tensor, noises: Tensor) -> tuple[float, float]:
    """Return the size and the noise of the entry that exceeds its allowance for noise by most."""
    noises = noises.expand_as(sizes)
    worst = (sizes - _DEVIATIONS * noises).argmax()
    return sizes.reshape(-1)[worst].item(), noises.reshape(-1)[worst].item()


def _remedy(T: Operator, solver: StochasticSolver) -> str:
    if isinstance(solver, Stepwise) and not solver.level and T.shifts is not False:
        return f"Raise steps, or {LEVEL_REMEDY}"
    return "Raise steps"
