"""Newton's method: x ← x + (I − F′(x))⁻¹(Fx − x). Under a max, this is policy iteration."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point
from faithful_sa.solvers.linear import Jacobian, LinearSolver, derivative
from faithful_sa.solvers.safeguard import Safeguarded


@dataclass
class Memory:
    goal: float
    plain_residuals: list[float] = field(default_factory=list)
    solve: LinearSolver = field(default_factory=LinearSolver)
    promised: float | None = None  # the residual that the last linear solve aimed at


@dataclass(frozen=True)
class Newton(Safeguarded):
    """Safeguarded Newton steps, which are policy iteration where the decoder is a max.

    Small and banded systems are factorised. Large ones are solved roughly, by a Krylov method,
    until the policy settles. Where a model stores no matrix, products come from autograd.
    """

    def _memory(self, point: Point, goal: float) -> Memory:
        return Memory(goal)

    def _patience(self, equation: Equation) -> int:
        # Policy iteration can need a step for each state on a path, with no fall in the residual.
        return max(50, int(equation.horizon or 0)) if equation.convex else 5

    def _propose(self, equation: Equation, point: Point, memory: Memory) -> Tensor:
        # Far from the solution the policy is wrong, and plain steps are cheaper while they gain.
        seen = memory.plain_residuals
        if memory.promised is None and (
            not seen or (len(seen) < 3 and point.residual < 0.4 * seen[-1])
        ):
            seen.append(point.residual)
            return point.image
        # If the last step gave what its linear model promised, the policy has settled.
        settled = memory.promised is not None and point.residual < 3 * memory.promised
        enough = 0.1 * max(memory.goal, point.noise) / max(point.residual, 1e-300)
        rtol = min(max(1e-3 if settled else 3e-2, enough), 0.1)
        memory.promised = rtol * point.residual
        J = _jacobian(equation, point)
        return point.x + memory.solve(J, point.image - point.x, rtol, centred=equation.shifts)


def _jacobian(equation: Equation, point: Point) -> Jacobian:
    if equation.jacobian is not None:
        return equation.jacobian(point)
    try:
        product = derivative(equation, point.x, transposed=False)
        if product(torch.ones_like(point.x)).any():
            return product
    except RuntimeError:
        pass
    # Autograd cannot see through a function that leaves torch, so take differences.
    image = equation.apply(point.x)[0]
    step = torch.finfo(image.dtype).eps ** 0.5 * (1 + point.x.abs().max())

    def difference(d: Tensor) -> Tensor:
        size = d.abs().max().clamp(min=1e-30)
        return (equation.apply(point.x + step / size * d)[0] - image) * (size / step)

    return difference
