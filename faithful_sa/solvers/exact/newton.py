"""Newton's method: x ← x + (I − F′(x))⁻¹(Fx − x). Under a max, this is policy iteration."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from faithful_sa.core.equation import Equation, Point
from faithful_sa.solvers.algebra.linear import LinearSolver
from faithful_sa.solvers.derivatives.products import any_derivative
from faithful_sa.solvers.exact.safeguard import Safeguarded
from faithful_sa.solvers.exact.sweeps import Sweeps


@dataclass
class Memory:
    goal: float
    plain: list[float] = field(default_factory=list)  # the residuals before the plain steps
    slow_solves: int = 0  # in a row, without the residual halving
    pause: int = 0  # plain steps before the next solve
    last: float = math.inf  # the residual at the last solve
    solve: LinearSolver = field(default_factory=LinearSolver)
    sweeps: Sweeps | None = None
    promised: float | None = None  # the residual that the last linear solve aimed at


@dataclass(frozen=True)
class Newton(Safeguarded):
    """Safeguarded Newton steps, which are policy iteration where the decoder is a max.

    Small and banded systems are factorised, and others solved by a Krylov method. On a large sparse
    problem, a few sweeps stand in for that until the policy settles. Where a model stores no
    matrix, products come from autograd.
    """

    def _memory(self, point: Point, goal: float) -> Memory:
        return Memory(goal, solve=LinearSolver(keep_zeros=goal == 0))

    def _patience(self, equation: Equation) -> int:
        # Policy iteration can need a step for each state on a path, with no fall in the residual.
        return max(50, int(equation.horizon or 0)) if equation.convex else 5

    def _propose(self, equation: Equation, point: Point, memory: Memory) -> Tensor:
        if equation.policy is not None:
            if memory.sweeps is None:
                memory.sweeps = Sweeps(equation.policy(), memory.goal, equation.shifts)
            return memory.sweeps.step(point)
        # The first policies are wrong, so a large problem takes plain steps while they gain.
        gaining = not memory.plain or point.residual < 0.5 * memory.plain[-1]
        if point.x.numel() > 2000 and memory.promised is None and gaining and len(memory.plain) < 3:
            memory.plain.append(point.residual)
            return point.image
        if memory.pause:
            memory.pause -= 1
            return point.image
        # Where news travels one state a step, plain steps carry it as far for far less.
        memory.slow_solves = memory.slow_solves + 1 if point.residual > memory.last / 2 else 0
        memory.pause = min(max(memory.slow_solves - 8, 0), 30) * equation.convex
        memory.last = point.residual
        # If the last step gave what its linear model promised, the policy has settled.
        settled = memory.promised is not None and point.residual < 3 * memory.promised
        enough = 0.1 * max(memory.goal, point.noise) / max(point.residual, 1e-300)
        rtol = min(max(1e-3 if settled else 2e-2, enough), 0.1)
        memory.promised = rtol * point.residual
        J = equation.jacobian(point) if equation.jacobian else any_derivative(equation, point.x)
        r = point.image - point.x
        return point.x + memory.solve(J, r, rtol, centred=equation.shifts).d
