"""Solves the problem that a fixed set of draws makes, for each replica at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation
from faithful_sa.sampling.operator import Operator
from faithful_sa.sampling.pilot import SHORT_HORIZON
from faithful_sa.solvers.base import DeterministicSolver
from faithful_sa.solvers.exact.deterministic_loop import Outcome, SolverRun, iterate
from faithful_sa.solvers.exact.entrywise import refine

Map = Callable[[Tensor], Tensor]
_RESOLVED = 1e-5  # an error of this share of an entry is far below any sampling error
# The test of stability raises all rewards by this share of the values, and allows for an error of
# the second share of that rise.
_TRIAL_RISE, _RISE_TOLERANCE = 1e-4, 1e-3
# A problem that may be unstable gets so many iterations, and so many more for each unit of horizon.
_LEAST_ITERATIONS, _ITERATIONS_PER_HORIZON = 2000, 30


def fixed_point(
    T: Operator, prepare: Map, image: Map, start: Tensor, solver: DeterministicSolver
) -> Tensor:
    """Return the w = image(prepare(w)). It is NaN for a replica whose problem is not stable."""
    w = _solved(T, prepare, image, start, solver)
    if T.contracts or w.isnan().any():
        return w
    # Acceleration finds unstable fixed points too. At those, a higher reward lowers some value.
    rise = _TRIAL_RISE * (prepare(w).abs().max().item() or 1.0)
    higher = _solved(T, prepare, lambda g: image(g) + rise, w, solver)
    stable = (prepare(higher) >= prepare(w) - _RISE_TOLERANCE * rise).flatten(1).all(1)
    return w.masked_fill(~stable.view(-1, *[1] * (w.ndim - 1)), math.nan)


def pooled(image: Map, size: int) -> Map:
    """Return the mean of `image` over pools of `size` replicas, which share one iterate each."""
    return lambda g: image(g.repeat_interleave(size, 0)).unflatten(0, (-1, size)).mean(1)


def _solved(
    T: Operator, prepare: Map, image: Map, start: Tensor, solver: DeterministicSolver
) -> Tensor:
    """Return a fixed point, stable or not, or NaN if the solver finds none.

    It iterates on g = prepare(w), which has fewer entries than w, and none for a choice that is
    never taken. Where T shifts, the mean of g is held fixed, and the level is added at the end.
    """
    first = prepare(start)
    level = T.level() if T.worst_horizon > SHORT_HORIZON and T.shifts else None
    horizon = T.worst_horizon if math.isfinite(T.worst_horizon) else T.pace.horizon

    def plain_step(g: Tensor) -> tuple[Tensor, Tensor]:
        w = image(g)
        return prepare(w), w

    def step(g: Tensor) -> tuple[Tensor, Tensor]:
        ahead, w = plain_step(g)
        if level is not None:
            ahead = level.plus(ahead, level.mean(first - ahead))
        return ahead, w

    equation = Equation(apply=step, horizon=horizon)
    point = equation.evaluate(first)
    most = None if T.contracts else _LEAST_ITERATIONS + int(_ITERATIONS_PER_HORIZON * horizon)
    tol = T.resolution * sum(equation.error(point))
    outcome = iterate(equation, solver, point, tol=tol, max_iterations=most)
    w = outcome.point.answer
    if outcome.status in ("max_iterations", "non_finite"):
        return torch.full_like(w, math.nan)
    if level is not None:
        w = level.reached(w, prepare(w), outcome.point.x)

    error, g = sum(equation.error(outcome.point)), prepare(w)
    if error <= _RESOLVED * _smallest_entry(g):
        return w
    # An entry may be small only because larger terms cancel in it. Its reward shows their size.
    if error <= _RESOLVED * _smallest_entry(g, prepare(image(0 * g))):
        return w
    # Some values are so large that the sup norm has not seen the small ones.
    plain = Equation(apply=plain_step, horizon=horizon)
    rough = Outcome(plain.evaluate(g), "precision_limit", 1)
    return refine(SolverRun(solver), plain, rough, error).outcome.point.answer


def _smallest_entry(*parts: Tensor) -> float:
    """Return the least size of an entry that is not 0 in all parts."""
    sizes = torch.stack(parts).abs().amax(0)
    return sizes.masked_fill(sizes == 0, math.inf).min().item()
