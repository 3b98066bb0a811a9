"""Gradients through a fixed point, by the implicit function theorem.

At x̄ = F(x̄, θ), the Newton step x̄ + (I − J)⁻¹(F(x̄, θ) − x̄) with J held fixed has the value x̄
and the same derivative in θ. A second such step has the second derivatives right as well. No
iteration is recorded, so memory does not depend on how many there were.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point, Scaled
from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.krylov import Solved
from faithful_sa.solvers.algebra.linear import Jacobian, LinearSolver
from faithful_sa.solvers.derivatives.products import derivative

_LEAST_ROUNDING, _ROUNDING_A_PERIOD = 1e3, 10  # units in the last place that a solve may leave
_HORIZONS, _GUESSED_HORIZON = 100, 1000  # terms of the series that stands in for a failed solve


def with_gradient(equation: Equation, point: Point) -> Tensor:
    """Return `point.answer`, attached to the graph of the model's parameters."""

    def solve(r: Tensor, transposed: bool) -> Tensor:
        J: Jacobian
        if equation.jacobian is None:
            J = derivative(equation, point.x, transposed=transposed)
        else:
            J = equation.jacobian(point).transposed() if transposed else equation.jacobian(point)
        rtol = torch.finfo(r.dtype).eps * max(
            _LEAST_ROUNDING, _ROUNDING_A_PERIOD * (equation.horizon or 0)
        )
        d, converged = LinearSolver()(J, r, rtol)
        if not converged and not isinstance(J, Scaled):
            d, converged = _neumann(J, r, rtol, _HORIZONS * (equation.horizon or _GUESSED_HORIZON))
        if not (converged and d.isfinite().all()) and r.isfinite().all():
            raise ConvergenceError("The linear system for the gradient did not converge.")
        return d

    x = point.x
    if point.offset and equation.horizon is not None:  # put back the constant that centring took
        x = x + point.offset * equation.horizon / (equation.horizon - 1)
    for _ in range(2):
        x = x + _Resolvent.apply(equation.apply(x)[0] - x, solve, None)
    return _Valued.apply(equation.apply(x)[1], point.answer)


def _neumann(J: Callable[[Tensor], Tensor], r: Tensor, rtol: float, most: float) -> Solved:
    """Sum r + Jr + J²r + …, which is slow but converges wherever plain iteration does."""
    total = term = r
    for _ in range(int(most)):
        total = total + (term := J(term))
        if term.abs().max() <= rtol * r.abs().max():
            return Solved(total)
    return Solved(total, converged=False)


class _Resolvent(torch.autograd.Function):
    """r ↦ (I − J)⁻¹r, or its transpose. `transposed=None` says that r is a residual, and so 0."""

    @staticmethod
    def forward(
        ctx: Any, r: Tensor, solve: Callable[[Tensor, bool], Tensor], transposed: bool | None
    ) -> Tensor:
        ctx.solve, ctx.transposed = solve, transposed
        return torch.zeros_like(r) if transposed is None else solve(r.contiguous(), transposed)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return _Resolvent.apply(grads[0], ctx.solve, not ctx.transposed), None, None


class _Valued(torch.autograd.Function):
    """The gradient of `graph`, with the value that the error bound was proved for."""

    @staticmethod
    def forward(ctx: Any, graph: Tensor, value: Tensor) -> Tensor:
        return value.clone(memory_format=torch.contiguous_format)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        return grads[0], None
