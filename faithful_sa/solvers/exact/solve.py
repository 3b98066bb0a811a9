"""`solve`: from a system to its certified fixed point."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.inputs import (
    Array,
    as_count,
    as_dtype,
    as_real,
    as_start,
    require_callback,
    require_finite,
)
from faithful_sa.core.outline import outline_of
from faithful_sa.core.progress import Meter
from faithful_sa.core.results import Progress, Solution, Status
from faithful_sa.core.system import System
from faithful_sa.solvers.base import DeterministicSolver
from faithful_sa.solvers.derivatives.implicit import with_gradient
from faithful_sa.solvers.exact.automatic import choose
from faithful_sa.solvers.exact.loop import iterate


def solve(
    system: System,
    solver: DeterministicSolver | None = None,
    *,
    tol: float | None = None,
    max_iterations: int | None = None,
    start: Array | None = None,
    dtype: torch.dtype = torch.float64,
    callback: Callable[[Progress], object] | None = None,
    raise_on_failure: bool = True,
    progress: bool | None = None,
) -> Solution:
    """Solve w = Tw, and so v = Sv. If parameters require gradients, so do w and v.

    Args:
        solver: by default `Newton` if the model stores its matrices; else `Anderson`, and then
            `Newton` if that is slow; and `Iteration` if no contraction bound is known.
        tol: the sup error allowed in v; the residual allowed, if no contraction bound is known.
            By default 1e-8, less if v is tiny, or as close to that as rounding allows.
        max_iterations: by default, more than plain iteration can need.
        start: a first guess of w.
        callback: called with a `Progress` after each iteration.
        raise_on_failure: if false, a failure comes back as `status` and raises nothing.
        progress: whether to show it. By default, long work does.

    >>> import faithful_sa as fsa
    >>> model = fsa.models.MDP(rewards=[[1.0]], transitions=[[[1.0]]], beta=0.75)
    >>> fsa.solve(model).v.tolist()
    [4.0]
    """
    if not isinstance(system, System):
        raise ValueError(
            f"solve takes a model or a System, not {type(system).__name__}. "
            "For a simulator or an oracle, use approximate."
        )
    equation = system.as_equation()
    search = equation.search if solver is None else None
    solver = choose(equation) if solver is None else solver
    if not isinstance(solver, DeterministicSolver):
        raise ValueError(
            f"solver must be Iteration(), Anderson() or Newton(), not {solver!r}. "
            "Stochastic solvers go with approximate(model.oracle(), ...)."
        )
    tol = None if tol is None else as_real(tol, "tol", 0)
    require_callback(callback)
    if max_iterations is not None:
        max_iterations = as_count(max_iterations, "max_iterations")
    x = equation.enter(system.start if start is None else as_start(start, system.start)).detach()
    require_finite(x, "start")
    x = x.to(as_dtype(dtype))
    if search is not None and max_iterations is None:
        with torch.no_grad():
            x = search(x, tol or 1e-8)
    first = equation.evaluate(x)
    tracked = first.w.requires_grad
    goal = tol
    if goal is None:
        scale = (first.image + first.offset).abs().max().item() + sum(equation.error(first))
        # Optimisers difference the result, which magnifies its error.
        goal = (1e-12 if tracked else 1e-8) * min(1, scale)
    with Meter(progress, "solve") as meter:
        outcome = iterate(
            equation,
            solver,
            first,
            tol=goal,
            strict=tol is not None,
            max_iterations=max_iterations,
            callback=callback,
            meter=meter,
        )
    point, status = outcome.point, outcome.status
    bound = None if equation.horizon is None else sum(equation.error(point))
    if status == "precision_limit" and tol is None:
        status = "converged"
        if dtype == torch.float32:
            warnings.warn(_message("precision_limit", bound, point.residual, dtype), stacklevel=2)
    w = point.answer.contiguous()
    if status == "converged":
        if equation.verify is not None:
            with torch.no_grad():
                equation.verify(w)
        w = with_gradient(equation, point) if tracked else w
    notes: list[str] = []
    if equation.remarks is not None and status == "converged":
        with torch.no_grad():
            notes, doubts = equation.remarks(w.detach())
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        notes += doubts
    grad_mode = torch.is_grad_enabled()

    def decode(w: Tensor) -> Tensor:
        with torch.set_grad_enabled(grad_mode):
            return system.decode(w)

    solution = Solution(
        status=status,
        message=" ".join([_message(status, bound, point.residual, dtype), *notes]),
        solver=solver,
        w=w,
        _decode=decode,
        _size=outline_of(system).size,
        error_bound=bound,
        residual=point.residual,
        iterations=outcome.iterations,
    )
    if equation.verify is not None:
        _ = solution.v  # a user's decoder may read parameters that change later
    if status != "converged" and raise_on_failure:
        raise ConvergenceError(
            f"After {outcome.iterations:,} iterations: {solution.message}", solution
        )
    return solution


def _message(status: Status, bound: float | None, residual: float, dtype: torch.dtype) -> str:
    known = (
        f"Only the residual is known, {residual:.3g}: give the System a modulus to bound the error."
        if bound is None
        else f"The sup error of v is at most {bound:.3g}."
    )
    if status == "non_finite":
        return "An iterate is NaN or infinite. Check that the map is stable, and its start."
    if status == "max_iterations":
        return f"Reached max_iterations. {known} Raise max_iterations or tol, or change the solver."
    if status == "precision_limit":
        remedy = "Use float64" if dtype == torch.float32 else "Scale the problem down"
        return f"tol is below what {str(dtype)[6:]} can reach here. {known} {remedy}, or raise tol."
    return known
