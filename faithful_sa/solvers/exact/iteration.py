"""Successive approximation: w ← Tw."""

from dataclasses import dataclass

from faithful_sa.core.equation import Equation, Point
from faithful_sa.solvers.base import DeterministicSolver


@dataclass(frozen=True)
class Iteration(DeterministicSolver):
    """Value iteration, w ← Tw. It has no settings to get wrong, so it is the ground truth."""

    def step(self, equation: Equation, point: Point, state: None) -> Point:
        return equation.evaluate(point.image)
