"""The solver that `solve` picks when it is given none."""

from dataclasses import dataclass
from typing import Any

from faithful_sa.core.equation import Equation, Point
from faithful_sa.solvers.base import DeterministicSolver
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.exact.iteration import Iteration
from faithful_sa.solvers.exact.newton import Newton

_ANDERSON_STEPS = 150  # after which a problem counts as slow


def choose(equation: Equation) -> DeterministicSolver:
    """Return the fastest solver that is safe with what is known of this equation."""
    if equation.horizon in (None, 1) and equation.jacobian is None:
        return Iteration()
    return AndersonThenNewton() if equation.jacobian is None else Newton()


@dataclass(frozen=True)
class AndersonThenNewton(DeterministicSolver):
    """Without a stored matrix Newton's steps are costly, so they are kept for slow problems."""

    def init(self, equation: Equation, point: Point, goal: float) -> dict[str, Any]:
        return {"steps": 0, "goal": goal, "inner": Anderson().init(equation, point, goal)}

    def step(self, equation: Equation, point: Point, state: dict[str, Any]) -> Point:
        if state["steps"] == _ANDERSON_STEPS:
            state["inner"] = Newton().init(equation, point, state["goal"])
        solver = Anderson() if state["steps"] < _ANDERSON_STEPS else Newton()
        state["steps"] += 1
        return solver.step(equation, point, state["inner"])
