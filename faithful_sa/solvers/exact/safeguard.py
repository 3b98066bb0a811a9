"""Keeps an accelerated method as safe as plain iteration.

Proposed steps may raise the residual for a while. If `patience` of them bring no new record, the
run goes back to the record and takes plain steps, twice as many after each such failure.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from faithful_sa.core.equation import Equation, Point
from faithful_sa.solvers.base import DeterministicSolver

_ASSUMED_HORIZON = 1000  # where none is known. It is long, so that nearly any gain is a record


@dataclass
class Guard:
    """The best point so far, the steps since, and the plain steps that a failure has imposed."""

    record: Point
    goal: float
    memory: Any
    misses: int = 0
    plain_steps: int = 0
    penalty: int = 4  # the plain steps that the next failure will impose


class Safeguarded(DeterministicSolver):
    """A solver that only proposes steps."""

    @abstractmethod
    def _memory(self, point: Point, goal: float) -> Any:
        """Return an empty memory, in which the method keeps things between steps."""

    @abstractmethod
    def _propose(self, equation: Equation, point: Point, memory: Any) -> Tensor:
        """Return the next iterate."""

    @abstractmethod
    def _patience(self, equation: Equation) -> int:
        """Return how many steps it may take without a new record."""

    def init(self, equation: Equation, point: Point, goal: float) -> Guard:
        return Guard(point, goal, self._memory(point, goal))

    def step(self, equation: Equation, point: Point, state: Guard) -> Point:
        if not state.plain_steps:
            new = equation.evaluate(self._propose(equation, point, state.memory))
            # A record must gain at least what one plain step would.
            if new.residual <= state.record.residual * (
                1 - 1 / (equation.horizon or _ASSUMED_HORIZON)
            ):
                state.record, state.misses = new, 0
                return new
            state.misses += 1
            if math.isfinite(new.residual) and state.misses <= self._patience(equation):
                return new
            point, state.memory = state.record, self._memory(point, state.goal)
            state.misses, state.plain_steps = 0, state.penalty
            state.penalty *= 2
        state.plain_steps -= 1
        state.record = equation.evaluate(point.image)
        return state.record
