"""The loop of every deterministic solver: limits, the stopping rule and non-finite checks."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from faithful_sa.core.equation import Equation, Point
from faithful_sa.core.progress import Meter
from faithful_sa.core.results import Progress, Status
from faithful_sa.solvers.base import DeterministicSolver

_STALL = 30  # steps without a new best, at the level of rounding, before giving up
_HOPELESS = 1000  # steps spent on a tol that is finer than the answer can be stored
_NEAR_ROUNDING = 100  # a residual within this factor of its allowance is at the level of rounding
# The default limit on iterations: so many, and so many horizons more. A horizon gains a factor e.
_LEAST_LIMIT, _HORIZONS = 100_000, 100
_GUESSED_LIMIT = 10**7  # the most, if the horizon is only a guess
# Work on single entries gets so many times that limit. It waits `_HOPELESS` steps for a new best,
# and so many times √horizon more.
_ENTRYWISE_LIMITS, _ENTRYWISE_PATIENCE = 3, 10


@dataclass(frozen=True)
class Outcome:
    """Where a run ended, and why."""

    point: Point
    status: Status
    iterations: int


@dataclass
class _Record:
    """The point with the smallest residual so far, and how long it has stood."""

    best: Point
    patience: float  # the steps without a new best that count as a stall
    age: int = 0

    def update(self, point: Point) -> None:
        if point.residual < self.best.residual:
            self.best, self.age = point, 0
        else:
            self.age += 1

    def has_stalled_at_rounding(self) -> bool:
        return self.age >= self.patience and self.best.residual <= _NEAR_ROUNDING * self.best.noise


@torch.no_grad()
def iterate(
    equation: Equation,
    solver: DeterministicSolver,
    point: Point,
    *,
    tol: float,
    strict: bool = False,
    max_iterations: int | None = None,
    callback: Callable[[Progress], object] | None = None,
    meter: Meter | None = None,
    done: int = 0,
) -> Outcome:
    """Step from `point`, whose evaluation was iteration 1, until the error is within `tol`.

    If `tol` is out of reach, a `strict` run gives up early, and any other gets as close as it can.
    A run that goes on from an earlier one has `done` iterations behind it.
    """
    if max_iterations is None:
        max_iterations = done + _usual_limit(equation)
    state = solver.init(equation, point, tol / max(equation.gain * (equation.horizon or 1), 1))
    iteration, first_error = done or 1, sum(equation.error(point))
    record = _Record(point, patience=_STALL + math.sqrt(equation.horizon or 0))
    while True:
        if callback is not None and iteration > done:
            callback(Progress(step=iteration, w=point.answer))
        if not math.isfinite(point.residual):
            return Outcome(point, "non_finite", iteration)
        removable, rounding = equation.error(point)
        # Without a horizon, `tol` is for the residual alone.
        error = removable if equation.horizon is None else removable + rounding
        if error <= tol:
            return Outcome(point, "converged", iteration)
        if meter is not None and meter.due():
            text = f"iteration {iteration:,}, error {removable + rounding:.2g}"
            meter.show(text, _digits_gained(first_error, removable + rounding, max(tol, rounding)))
        record.update(point)
        only_rounding_is_left = rounding > tol and point.residual <= point.noise
        is_hopeless = strict and _is_hopeless(equation, point, tol, iteration)
        if only_rounding_is_left or is_hopeless or record.has_stalled_at_rounding():
            return Outcome(record.best, "precision_limit", iteration)
        if iteration >= max_iterations:
            return Outcome(point, "max_iterations", iteration)
        point = solver.step(equation, point, state)
        iteration += 1


@dataclass(frozen=True)
class SolverRun:
    """A solver with the arguments of `iterate` that all passes of one solution share."""

    solver: DeterministicSolver
    strict: bool = False
    max_iterations: int | None = None
    callback: Callable[[Progress], object] | None = None
    meter: Meter | None = None

    def begin(self, equation: Equation, point: Point, tol: float) -> Outcome:
        """Iterate from a first point."""
        return self.go_on(equation, Outcome(point, "max_iterations", 0), tol)

    def go_on(self, equation: Equation, outcome: Outcome, tol: float) -> Outcome:
        """Go on from an earlier outcome, perhaps with another equation or a smaller `tol`."""
        return iterate(
            equation,
            self.solver,
            outcome.point,
            tol=tol,
            strict=self.strict,
            max_iterations=self.max_iterations,
            callback=self.callback,
            meter=self.meter,
            done=outcome.iterations,
        )

    def until_residual_is_zero(self, equation: Equation, outcome: Outcome) -> Outcome:
        """Go on until the residual is 0, or has long ceased to fall."""
        point, iteration = outcome.point, outcome.iterations
        last = self.max_iterations or iteration + _ENTRYWISE_LIMITS * _usual_limit(equation)
        state = self.solver.init(equation, point, 0.0)
        patience = _HOPELESS + _ENTRYWISE_PATIENCE * math.sqrt(equation.horizon or 0)
        least, gained_at = point.residual, iteration
        while 0 < point.residual < math.inf and iteration < min(last, gained_at + patience):
            point, iteration = self.solver.step(equation, point, state), iteration + 1
            if point.residual < least:
                least, gained_at = point.residual, iteration
            if self.callback is not None:
                self.callback(Progress(step=iteration, w=point.answer))
            if self.meter is not None and self.meter.due():
                self.meter.show(f"iteration {iteration:,}, on the smaller entries", 1.0)
        if not math.isfinite(point.residual):
            return Outcome(point, "non_finite", iteration)
        return Outcome(point, "max_iterations" if point.residual else "converged", iteration)


def _usual_limit(equation: Equation) -> int:
    """Return more iterations than plain ones can need."""
    limit = _LEAST_LIMIT + int(_HORIZONS * (equation.horizon or 0))
    return min(limit, _GUESSED_LIMIT) if equation.guessed else limit


def _digits_gained(first: float, now: float, goal: float) -> float:
    """Return the digits that the error has gained, as a share of those that are needed."""
    if not 0 < goal < first or not now > 0:
        return 0.0
    return min(max(math.log(first / now) / math.log(first / goal), 0), 1)


def _is_hopeless(equation: Equation, point: Point, tol: float, iteration: int) -> bool:
    """Return whether `tol` is below the rounding of the answer's largest entry.

    This is tested only now and then, so that a run which ends soon still gets as close as it can.
    """
    if equation.horizon is None or iteration % _HOPELESS:
        return False
    at_least = point.estimate.abs().max() - equation.horizon * point.residual
    return bool(tol < torch.finfo(point.x.dtype).eps * at_least)
