"""An error bound where no horizon is known beforehand, as for episodes without discounting.

F preserves order and has one fixed point, to which it leads from anywhere. So any x with Fx ≤ x
lies above that, and any with Fx ≥ x below. Rough solutions of x = Fx ± δ are such points.
"""

from dataclasses import replace

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point
from faithful_sa.solvers.exact.deterministic_loop import Outcome, SolverRun, iterate
from faithful_sa.solvers.exact.newton import Newton

_MOST_STEPS = 2000  # for one side of the bracket
_LONGEST = 1e15  # periods of an episode: with more, one period is lost in rounding
_LONGER = 100  # the factor by which a guess of the horizon grows, if it gave no bound
_ROUNDING = 8  # times a point's own: δ must stay above the rounding of the shifted equations too


def converge(
    run: SolverRun, equation: Equation, outcome: Outcome, tol: float
) -> tuple[Equation, Outcome, float | None]:
    """Go on with ever longer guesses of the horizon, until the error is proved within `tol`."""
    while outcome.status in ("converged", "precision_limit"):
        point, horizon = outcome.point, equation.horizon or 1
        bound = equation.enclose(point) if equation.enclose else bracket(equation, point)
        if bound is not None and bound <= tol:
            return equation, replace(outcome, status="converged"), bound
        # The bound over the residual shows the horizon, if there is a bound.
        longer = _LONGER * horizon
        if bound is not None and point.residual + point.noise:
            longer = max(2 * horizon, 2 * bound / (point.residual + point.noise))
        if point.residual <= point.noise or longer > _LONGEST or outcome.status != "converged":
            status = outcome.status if bound is None else "precision_limit"
            return equation, replace(outcome, status=status), bound
        equation = replace(equation, horizon=longer)
        outcome = run.go_on(equation, outcome, tol)
    return equation, outcome, None


@torch.no_grad()
def bracket(equation: Equation, point: Point) -> float | None:
    """Return a bound on the error of Fx, or None if none was found."""
    delta = 2 * point.residual + _ROUNDING * point.noise
    if delta == 0:
        return 0.0
    bound = 0.0
    for move in (delta, -delta):

        def apply(x: Tensor, move: float = move) -> tuple[Tensor, Tensor]:
            image, w = equation.apply(x)
            return image + move, w + move

        moved = replace(equation, apply=apply)
        tol = (equation.horizon or 1) * delta / 2
        end = iterate(moved, Newton(), moved.evaluate(point.x), tol=tol, max_iterations=_MOST_STEPS)
        if not end.point.residual + end.point.noise < delta:
            return None
        bound = max(bound, (end.point.x - point.x).abs().max().item())
    return bound + 2 * point.noise
