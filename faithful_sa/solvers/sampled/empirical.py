"""Solves the problem that a fixed set of draws makes, for each replica at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation
from faithful_sa.sampling.operator import Operator
from faithful_sa.sampling.pilot import SHORT
from faithful_sa.solvers.base import DeterministicSolver
from faithful_sa.solvers.exact.deterministic_loop import Outcome, SolverRun, iterate
from faithful_sa.solvers.exact.entrywise import refine

Map = Callable[[Tensor], Tensor]
_RESOLVED = 1e-5  # an error of this share of an entry is far below any sampling error


def fixed_point(
    T: Operator, prepare: Map, image: Map, start: Tensor, solver: DeterministicSolver
) -> Tensor:
    """The w = image(prepare(w)). It is NaN for a replica whose problem is not stable."""
    w = _solved(T, prepare, image, start, solver)
    if T.contracts or w.isnan().any():
        return w
    # Acceleration finds unstable fixed points too. At those, a higher reward lowers some value.
    more = 1e-4 * (prepare(w).abs().max().item() or 1.0)
    higher = _solved(T, prepare, lambda g: image(g) + more, w, solver)
    stable = (prepare(higher) >= prepare(w) - 1e-3 * more).flatten(1).all(1)
    return w.masked_fill(~stable.view(-1, *[1] * (w.ndim - 1)), math.nan)


def pooled(image: Map, size: int) -> Map:
    """`image` for pools of `size` replicas each."""
    return lambda g: image(g.repeat_interleave(size, 0)).unflatten(0, (-1, size)).mean(1)


def _solved(
    T: Operator, prepare: Map, image: Map, start: Tensor, solver: DeterministicSolver
) -> Tensor:
    # The prepared iterate has fewer entries than w, and none for a choice that is never taken.
    first, level = prepare(start), T.level() if T.worst_horizon > SHORT and T.shifts else None
    horizon = T.worst_horizon if math.isfinite(T.worst_horizon) else T.pace.horizon

    def apply(g: Tensor) -> tuple[Tensor, Tensor]:
        ahead = prepare(w := image(g))
        return ahead if level is None else level.plus(ahead, level.mean(first - ahead)), w

    equation = Equation(apply=apply, horizon=horizon)
    point = equation.evaluate(first)
    most = None if T.contracts else 2000 + int(30 * horizon)
    outcome = iterate(
        equation, solver, point, tol=T.resolution * sum(equation.error(point)), max_iterations=most
    )
    w = outcome.point.answer
    if outcome.status in ("max_iterations", "non_finite"):
        return torch.full_like(w, math.nan)
    if level is not None:
        w = level.reached(w, prepare(w), outcome.point.x)
    error, g = sum(equation.error(outcome.point)), prepare(w)
    if error <= _RESOLVED * _least(g) or error <= _RESOLVED * _least(g, prepare(image(0 * g))):
        return w
    # Some values are so large that the sup norm has not seen the small ones.
    plain = Equation(apply=lambda g: (prepare(w := image(g)), w), horizon=horizon)
    rough = Outcome(plain.evaluate(g), "precision_limit", 1)
    return refine(SolverRun(solver), plain, rough, error).outcome.point.answer


def _least(*parts: Tensor) -> float:
    """The least size of an entry that is not 0 in all parts."""
    sizes = torch.stack(parts).abs().amax(0)
    return sizes.masked_fill(sizes == 0, math.inf).min().item()
