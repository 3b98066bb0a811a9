"""Newton's method: x ← x + (I − F′(x))⁻¹(Fx − x). Under a max, this is policy iteration."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from faithful_sa.core.equation import Equation, Point
from faithful_sa.solvers.algebra.linear import LinearSolver
from faithful_sa.solvers.derivatives.products import any_derivative
from faithful_sa.solvers.exact.safeguard import Safeguarded
from faithful_sa.solvers.exact.sweeps import Sweeps

_LARGE, _FIRST_PLAIN_STEPS = 2000, 3  # a problem with more entries begins with so many at most
_SLOW_SOLVES, _LONGEST_PAUSE = 8, 30  # after so many slow solves in a row, plain steps come between
# Tolerances of the linear system. Digits are wasted on a policy that is about to change.
_STABLE_RTOL, _ROUGH_RTOL, _LOOSEST_RTOL = 1e-3, 2e-2, 0.1
_AS_PROMISED = 3  # a residual within this factor of the linear model's counts as meeting it
_CONVEX_PATIENCE, _PATIENCE = 50, 5  # steps without a new record, before going back to it
_SHARE_OF_GOAL = 0.1  # that a last solve aims at, so that it is not just short of the goal
_TINY = 1e-300  # keeps a divisor above 0


@dataclass
class Memory:
    """What Newton's method keeps from one step to the next."""

    goal: float
    plain: list[float] = field(default_factory=list)  # the residuals before the plain steps
    slow_solves: int = 0  # in a row, without the residual halving
    pause: int = 0  # plain steps before the next solve
    last: float = math.inf  # the residual at the last solve
    solve: LinearSolver = field(default_factory=LinearSolver)
    sweeps: Sweeps | None = None
    promised: float | None = None  # the residual that the last linear solve aimed at

    def takes_plain_step(self, point: Point) -> bool:
        """Return whether a plain iteration is to stand in for this step, and count it if so."""
        # The first policies are wrong, so a large problem takes plain steps while they gain.
        gaining = not self.plain or point.residual < self.plain[-1] / 2
        starting = self.promised is None and len(self.plain) < _FIRST_PLAIN_STEPS
        if point.x.numel() > _LARGE and starting and gaining:
            self.plain.append(point.residual)
            return True
        if self.pause:
            self.pause -= 1
            return True
        return False

    def note_solve(self, point: Point, convex: bool) -> None:
        """Count a linear solve, and plan plain steps before the next if solves gain little.

        Where a change of value travels only one state in each step, plain steps carry it as far
        for far less.
        """
        self.slow_solves = self.slow_solves + 1 if point.residual > self.last / 2 else 0
        self.pause = min(max(self.slow_solves - _SLOW_SOLVES, 0), _LONGEST_PAUSE) if convex else 0
        self.last = point.residual


@dataclass(frozen=True)
class Newton(Safeguarded):
    """Newton's method with safeguards. If the decoder is a maximum, this is policy iteration.

    Small and banded linear systems are factorised, and others are solved by a Krylov method. On a
    large sparse problem, a few sweeps replace the linear solve until the policy settles. If a model
    stores no matrix, products with the Jacobian come from autograd.
    """

    def _memory(self, point: Point, goal: float) -> Memory:
        return Memory(goal, solve=LinearSolver(keep_zeros=goal == 0))

    def _patience(self, equation: Equation) -> int:
        # Policy iteration can need a step for each state on a path, with no fall in the residual.
        return max(_CONVEX_PATIENCE, int(equation.horizon or 0)) if equation.convex else _PATIENCE

    def _propose(self, equation: Equation, point: Point, memory: Memory) -> Tensor:
        if equation.policy is not None:
            if memory.sweeps is None:
                memory.sweeps = Sweeps(equation.policy(), memory.goal, equation.shifts)
            return memory.sweeps.step(point)
        if memory.takes_plain_step(point):
            return point.image
        memory.note_solve(point, equation.convex)
        # If the last step gave what its linear model promised, the policy has stopped changing.
        stable = memory.promised is not None and point.residual < _AS_PROMISED * memory.promised
        enough = _SHARE_OF_GOAL * max(memory.goal, point.noise) / max(point.residual, _TINY)
        rtol = min(max(_STABLE_RTOL if stable else _ROUGH_RTOL, enough), _LOOSEST_RTOL)
        memory.promised = rtol * point.residual
        J = equation.jacobian(point) if equation.jacobian else any_derivative(equation, point.x)
        r = point.image - point.x
        return point.x + memory.solve(J, r, rtol, centred=equation.shifts).d
