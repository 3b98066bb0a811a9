"""`solve`: from a system to its certified fixed point."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from faithful_sa.core.autograd_mode import outside_inference_mode
from faithful_sa.core.equation import Equation, Point, Remarks
from faithful_sa.core.errors import AccuracyWarning, ConvergenceError, warn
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
from faithful_sa.core.results import Progress, Solution, Status, policy_of
from faithful_sa.core.system import System
from faithful_sa.solvers.base import DeterministicSolver
from faithful_sa.solvers.derivatives.implicit import with_gradient
from faithful_sa.solvers.exact import undiscounted
from faithful_sa.solvers.exact.automatic import choose
from faithful_sa.solvers.exact.deterministic_loop import SolverRun
from faithful_sa.solvers.exact.entrywise import Refined, refine

_TOL = 1e-8
_TOL_WITH_GRADIENTS = 1e-12  # optimisers difference the result, which magnifies its error


@outside_inference_mode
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
    """Solve a model from its probabilities, and return a `Solution` with a bound on its error.

    The function solves w = Tw, and thereby v = Sv. If any parameter requires gradients, then so do
    w and v.

    By default, a `Program` is first solved by its own policy iteration, or by a method for
    continuous choices. The solver then verifies and refines that solution, and only these steps
    count as iterations. Passing `solver` or `max_iterations` skips the first stage, which can be
    much slower. With a finite horizon, the choice of a solver makes no difference.

    Args:
        system: a `Program`, a built-in model or a `System`.
        solver: the method. The default is `Newton` if the model can supply its Jacobian. Otherwise
            it is `Anderson`, followed by `Newton` if that is slow, or `Iteration` if no contraction
            bound is known.
        tol: the error allowed in any entry of v, or the residual allowed if no contraction bound is
            known. By default it is 1e-8, and each entry is also accurate to about 1e-8 of its own
            size, as far as rounding allows.
        max_iterations: the largest number of iterations. The default is more than plain iteration
            can need.
        start: an initial guess for w, or an earlier result.
        dtype: `torch.float64` or `torch.float32`.
        callback: a function that is called with a `Progress` after each iteration.
        raise_on_failure: whether a failure raises a `ConvergenceError`. If it is false, the
            result's `status` reports the failure instead.
        progress: whether to show progress. By default it is shown after two seconds of work.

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
    if solver is not None and not isinstance(solver, DeterministicSolver):
        raise ValueError(
            f"solver must be Iteration(), Anderson() or Newton(), not {solver!r}. "
            "Stochastic solvers go with approximate(model.oracle(), ...)."
        )
    tol, dtype = None if tol is None else as_real(tol, "tol", 0), as_dtype(dtype)
    require_callback(callback)
    if max_iterations is not None:
        max_iterations = as_count(max_iterations, "max_iterations")
    with Meter(progress, "solve") as meter:
        equation = system.as_equation()
        x = _first_iterate(system, equation, start).to(dtype)
        if equation.search is not None and solver is None and max_iterations is None:
            with torch.no_grad():
                x = equation.search(x, tol or _TOL)
        solver, first = choose(equation) if solver is None else solver, equation.evaluate(x)
        callback = _exporting(callback, equation)
        run = SolverRun(solver, tol is not None, max_iterations, callback, meter)
        each_entry = tol is None and dtype == torch.float64
        refined = _converge(run, equation, first, tol or _default_tol(equation, first), each_entry)
    if tol is None:
        refined = _accepting_rounding(refined, dtype)
    solution = _solution(system, solver, refined, dtype, tracked=first.w.requires_grad)
    if solution.status != "converged" and raise_on_failure:
        raise ConvergenceError(
            f"After {solution.iterations:,} iterations: {solution.message}", solution
        )
    return solution


def _first_iterate(system: System, equation: Equation, start: Array | None) -> Tensor:
    w = system.start if start is None else as_start(start, system.start, system)
    if equation.start_near is not None and isinstance(start, Solution):
        equation.start_near(policy_of(start))
    x = equation.enter(w).detach()
    require_finite(x, "start")
    return x


def _default_tol(equation: Equation, first: Point) -> float:
    """Return the error to aim at if the user gave none. It is relative where values are small."""
    scale = first.estimate.abs().max().item() + sum(equation.error(first))
    return (_TOL_WITH_GRADIENTS if first.w.requires_grad else _TOL) * min(1, scale)


def _accepting_rounding(refined: Refined, dtype: torch.dtype) -> Refined:
    """Count a run that only rounding stopped as converged. In float32 that earns a warning."""
    outcome, _, bound, warning = refined
    if outcome.status != "precision_limit":
        return refined
    if dtype == torch.float32:
        warning = _message("precision_limit", bound, outcome.point.residual, dtype)
    return refined._replace(outcome=replace(outcome, status="converged"), warning=warning)


def _solution(
    system: System, solver: DeterministicSolver, refined: Refined, dtype: torch.dtype, tracked: bool
) -> Solution:
    """Check the end of a run, attach any gradient, issue its warnings, and return the result."""
    outcome, equation, bound, warning = refined
    point, status, remarks = outcome.point, outcome.status, Remarks()
    if equation.horizon is None:  # the residual is that of x, and may be far larger at its image
        point = replace(point, w=point.x)
    with torch.no_grad():
        w = equation.export(point.answer).contiguous()
        is_users_own = not outline_of(system).axes  # and so of a modest size
        if status == "converged" and is_users_own and system.decode(w).isnan().any():
            status = "non_finite"
        if status == "converged" and equation.verify is not None:
            equation.verify(w)
    if status == "converged" and tracked:
        w = equation.export(with_gradient(equation, point))
    if status == "converged" and equation.remarks is not None:
        with torch.no_grad():
            remarks = equation.remarks(w.detach())
    warnings = [AccuracyWarning(warning), *remarks.warnings] if warning else remarks.warnings
    for each in warnings:
        warn(str(each), type(each))
    claim = remarks.claim or _message(status, bound, point.residual, dtype)
    solution = Solution(
        status=status,
        message=" ".join([claim, *remarks.notes, *map(str, warnings)]),
        solver=solver,
        w=w,
        _decode=_decoder(system, remarks),
        _policy=remarks.policy,
        _size=outline_of(system).size,
        error_bound=bound,
        residual=point.residual,
        iterations=outcome.iterations,
    )
    if equation.eager:
        _ = solution.v
    return solution


def _decoder(system: System, remarks: Remarks) -> Callable[[Tensor], Tensor]:
    """Return D for a result. v is decoded later, but in the autograd mode of this call."""
    grad_mode = torch.is_grad_enabled()

    @outside_inference_mode
    def decode(w: Tensor) -> Tensor:
        with torch.set_grad_enabled(grad_mode):
            return system.decode(w) if remarks.policy is None else remarks.policy.values(w)

    return decode


def _exporting(
    callback: Callable[[Progress], object] | None, equation: Equation
) -> Callable[[Progress], object] | None:
    """Return a callback that shows the user's one w in the model's own form."""
    if callback is None:
        return None
    return lambda progress: callback(replace(progress, w=equation.export(progress.w)))


def _converge(
    run: SolverRun, equation: Equation, first: Point, goal: float, each_entry: bool
) -> Refined:
    """Run to the `goal` in the sup norm, and then, if asked, until `each_entry` is accurate."""
    outcome = run.begin(equation, first, goal)
    bound = equation.bound(outcome.point)
    if equation.guessed:
        equation, outcome, bound = undiscounted.converge(run, equation, outcome, goal)
    if not each_entry or equation.enclose or outcome.status not in ("converged", "precision_limit"):
        return Refined(outcome, equation, bound)
    found = refine(run, equation, outcome, goal)
    if not equation.guessed:
        return found
    # A guessed horizon proves nothing, so the bound must come from a bracket.
    if found.outcome is outcome:
        return found._replace(bound=bound)
    return found._replace(bound=undiscounted.bracket(found.equation, found.outcome.point))


def _message(status: Status, bound: float | None, residual: float, dtype: torch.dtype) -> str:
    known = (
        f"Only the residual is known, {residual:.3g}. A System's error is bounded by its modulus."
        if bound is None
        else f"The sup error of v is at most {bound:.3g}."
    )
    if status == "non_finite":
        return "An iterate or v is NaN or infinite. Check that the map is stable, and its start."
    if status == "max_iterations":
        return f"Reached max_iterations. {known} Raise max_iterations or tol, or change the solver."
    if status == "precision_limit":
        remedy = "Use float64" if dtype == torch.float32 else "Leave tol out"
        precision = str(dtype).removeprefix("torch.")
        return f"tol is below what {precision} can reach here. {known} {remedy}, or raise tol."
    return known
