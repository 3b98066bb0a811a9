"""Whether a run has forgotten its start, judged from its residual Tw − w.

At an estimate from N draws, noise alone leaves a residual of about σ/√N, where σ is the scatter of
one draw. One that is many times as large means that the iterate was still on its way.
"""

import math

import torch
from torch import Tensor

from faithful_sa.sampling.operator import as_operator
from faithful_sa.solvers.sampled.stepwise import Stepwise
from faithful_sa.solvers.sampled.stochastic_loop import Ended, Phase

_DEVIATIONS = 5  # fewer would raise false alarms among many states
_MOST_REPLICAS = 64  # beyond them, the slow drift that all replicas share passes for a start
_HARMLESS_IN_A_TRAP = 0.1  # of v: so long a horizon magnifies the residual's own noise
_LONG = 10  # horizons, after which the usual step sizes have forgotten the start


@torch.no_grad()
def doubt(run: Phase, end: Ended, replicas: Tensor) -> str | None:
    """What to tell the user, if the start still shows in the estimates `replicas`."""
    T, solver = as_operator(run.oracle), run.solver
    w = T.replicate(replicas.mean(0), len(replicas))
    g, root = T.prepare(w), math.sqrt(end.steps)
    # Each sample's residual is shrunk to the size of the run's error, and seen through the max.
    moved = [T.prepare(w.lerp(T.image(sample, g), 1 / root)) for sample in end.recent()]
    residuals = root * (torch.cat(moved) - g[0])
    scatter = residuals.std(0) if len(residuals) > 1 else torch.zeros_like(residuals[0])
    if isinstance(solver, Stepwise):
        residual, horizon = solver.own_residual(run.oracle, end.state), solver.horizon
        if solver.level:
            level = T.level(T.pace.law)
            residual = level.plus(residual, -level.mean(residual))
        count = end.steps * min(len(replicas), _MOST_REPLICAS)
    else:
        residual, horizon, count = residuals, None, min(end.steps, len(residuals))
    horizon = horizon or min(T.worst_horizon, end.steps)
    traits = solver if isinstance(solver, Stepwise) else Stepwise  # a user's solver has none
    harmless = traits.harmless
    # Once a step has overshot into a trap, only discounting acts.
    if traits.overshoots and 3 * horizon < T.worst_horizon and T.pace.traps:
        horizon, harmless = T.worst_horizon, _HARMLESS_IN_A_TRAP
    elif end.steps >= _LONG * horizon:  # then a quiet state's residual echoes noise elsewhere
        scatter = scatter.max()
    sizes, noises = residual.mean(0).abs(), (scatter / math.sqrt(count)).expand_as(residual[0])
    worst = (sizes - _DEVIATIONS * noises).argmax()
    size, noise = sizes.reshape(-1)[worst].item(), noises.reshape(-1)[worst].item()
    error, harmless = size * horizon, max(harmless, 100 * torch.finfo(g.dtype).eps * horizon)
    if size <= _DEVIATIONS * noise or error <= harmless * g.abs().max().item():
        return None
    could_level = isinstance(solver, Stepwise) and not solver.level and T.shifts is not False
    remedy = ", or if T(w + c) = Tw + βc, give the solver level=True" * could_level
    return (
        f"The start still shows after {end.steps:,} steps, or the steps are too long: the residual "
        f"Tw − w is {size:.2g}, where noise explains {noise:.2g}. Raise steps{remedy}."
    )
