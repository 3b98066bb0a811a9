"""Newton's method for a fixed point x = Fx, damped while it is far from the solution.

The step solves d = r + (1 − 1/h) J d, where r is the residual and J the derivative of F. It goes
about as far as h plain iterations would: h = 1 is a plain iteration, and h = ∞ is Newton's own
step. This *lookahead* h grows while steps succeed, and shrinks when one fails.

It serves maps that need not contract or keep order, where `Newton` has no safeguard to rely on.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.progress import working
from faithful_sa.solvers.algebra.gauss_seidel import GaussSeidel, Sites

# From a residual and a relative tolerance to the step d.
LinearSolve = Callable[[Tensor, float], Tensor]

# Errors are relative to each entry's size.
FLOOR = 1e-6  # a smaller error that stops falling has met the floor that rounding or a jump sets
_UNDAMPED = 1e-3  # below this error, damping only slows convergence
_CLOSE = 1e-2  # below this error, steps that stop gaining are probably hopping over a kink
_TOLERATED = 0.3  # a step may raise the error to this, or by `_SETBACK`, and still be taken
_SETBACK = 3
_NO_WORSE = 1.02  # a step that raises the error by less than this factor counts as a success
_PROGRESS = 0.9  # a new record must be below this share of the last

_MOST_STEPS = 150
_PATIENCE, _PATIENCE_AT_THE_FLOOR = 25, 2  # steps without a new record before giving up
_LOOSEST_SOLVE, _USUAL_SOLVE, _FULL_SOLVE = 0.1, 1e-2, 1e-10  # tolerances of the linear system
_LONGEST_IN_LOGS = 12  # a longer step changes an entry so much that no derivative can foresee it
_WARY_SOLVE = 1e-4  # the loosest tolerance of the linear system, for a `wary` caller
# With more entries of x, an earlier trial or derivative is made again if needed, to save memory.
_MOST_KEPT = 2**19
_MARGIN = 0.1  # a step aims at this share of the accuracy, so that it is not just short of it


@dataclass(frozen=True)
class Trial:
    """What one application of the map F tells.

    Attributes:
        residual: Fx − x.
        solver: given the damping factor 1 − 1/h, returns the solver of the linear system.
        details: anything that the caller wants back, such as the best choices at x.
        size: what counts as large for each entry of the residual. None stands for 1.
        accepted: false if x is outside the domain of F.
        in_logs: the entries whose residual and step are x times a change in log x, if any.
    """

    residual: Tensor
    solver: Callable[[float], LinearSolve]
    details: Any = None
    size: Tensor | None = None
    accepted: bool = True
    in_logs: np.ndarray | None = None

    def moved(self, x: Tensor, step: Tensor) -> Tensor:
        """Return x after a step."""
        if self.in_logs is None:
            return x + step
        return torch.where(torch.from_numpy(self.in_logs), x * (step / x).exp(), x + step)

    def within(self, part: slice) -> "Trial":
        """Return the trial of only these entries' equations, to which its solver is confined."""
        length, own_solver = len(self.residual), self.solver

        def padded(x: Tensor) -> Tensor:
            whole = x.new_zeros(length)
            whole[part] = x
            return whole

        def solver(factor: float) -> LinearSolve:
            solve = own_solver(factor)
            return lambda residual, rtol: padded(solve(residual[part], rtol))

        return replace(self, residual=padded(self.residual[part]), solver=solver)

    @property
    def error(self) -> float:
        """The largest entry of the residual, relative to its size."""
        relative = self.residual if self.size is None else self.residual / self.size
        error = relative.abs().max().item()
        return error if self.accepted and not math.isnan(error) else math.inf


class _Lookahead:
    """The number of periods h that a step looks ahead."""

    _LONGEST_FINITE = 1e3  # shortening starts from here, if h is longer or infinite
    _GROWTH, _WARY_GROWTH = 8, 2  # after a success, before and after any step has gone wrong

    def __init__(self, periods: float) -> None:
        self.periods, self._growth = periods, self._GROWTH

    @property
    def factor(self) -> float:
        return 1 - 1 / self.periods

    def after_success(self) -> None:
        self.periods *= self._growth

    def after_setback(self) -> None:
        """The step was taken, but it raised the error."""
        self._shorten(2, least=2)

    def after_long_step(self) -> None:
        """The step was too long to be tried."""
        self._shorten(3, least=1)

    def after_failure(self) -> None:
        """The step was tried, and taken back."""
        self._shorten(16, least=1)
        self._growth = self._WARY_GROWTH

    def keep_within(self, error: float) -> None:
        """Shorten it, so that a step from this error moves x by no more than about its size."""
        if error > _UNDAMPED:
            self.periods = min(self.periods, max(1 / error, 2))

    def _shorten(self, by: float, least: float) -> None:
        self.periods = max(min(self.periods, self._LONGEST_FINITE) / by, least)


class _Record:
    """The point with the smallest error so far, and the steps that have `stalled` since.

    Args:
        keeps: whether its trial is kept too. If not, `trial` is the latest, which frees the others.
    """

    def __init__(self, x: Tensor, trial: Trial, patience: int, keeps: bool) -> None:
        self.x, self.trial, self.error, self.stalled = x, trial, math.inf, 0
        self._patience, self._keeps = patience, keeps

    def update(self, x: Tensor, trial: Trial, error: float) -> None:
        self.stalled += 1
        if error < _PROGRESS * self.error:
            self.x, self.trial, self.error, self.stalled = x, trial, error, 0
        elif not self._keeps:
            self.trial = trial

    @property
    def is_stuck(self) -> bool:
        return self.stalled > (_PATIENCE_AT_THE_FLOOR if self.error < FLOOR else self._patience)


def damped_newton(
    x: Tensor,
    evaluate: Callable[[Tensor, Any], Trial],
    accuracy: float,
    *,
    details: Any = None,
    lookahead: float = math.inf,
    linear: bool = False,
    wary: bool = False,
    patience: int = _PATIENCE,
    bound: float = math.inf,
) -> tuple[Tensor, Trial]:
    """Return the point with the smallest error that was found, and its trial.

    The caller must check that error, since it may be above `accuracy`.

    Args:
        evaluate: applies F. It also gets the last trial's `details`, to start from. It may raise
            `ArithmeticError` where F is not defined, and the step is then shortened.
        details: those for the first trial.
        lookahead: the first h.
        linear: whether F is nearly linear, so that each step is worth solving for in full.
        wary: whether F magnifies small errors in x. A step then looks only so far ahead that it
            moves x by about its size, and its linear system is solved more accurately.
        patience: the steps without a new record after which it gives up.
        bound: no entry of x may pass this, in absolute value.
    """
    trial, damping = evaluate(x, details), _Lookahead(lookahead)
    error, keeps = trial.error, x.numel() <= _MOST_KEPT
    record = _Record(x, trial, patience, keeps)
    solve: LinearSolve | None = None
    for count in range(1, _MOST_STEPS + 1):
        record.update(x, trial, error)
        is_lost = math.isinf(error) and not trial.residual.isfinite().all()
        if record.error <= accuracy or record.is_stuck or is_lost:
            break
        working(f"Newton's step {count}, residual {error:.1g}", 0.0)
        if wary:
            damping.keep_within(error)
        rtol = _tolerance(error, accuracy, linear, wary)
        step, solve = _step(x, trial, damping, solve, rtol)
        solve = solve if keeps else None
        if record.stalled and error < _CLOSE:
            step = step / 2
        moved = trial.moved(x, step)
        moved = moved if math.isinf(bound) else moved.clamp(-bound, bound)
        try:
            new = evaluate(moved, trial.details)
        except ArithmeticError:
            if damping.periods == 1:  # no shorter step is left to try
                raise
            new = None
        new_error = math.inf if new is None else new.error
        # If quadratic convergence needs only one more step, the same derivative will do for it.
        expected_error = new_error * new_error / error
        if not (math.isinf(damping.periods) and expected_error < _MARGIN * accuracy):
            solve = None
        if new is None or (damping.periods > 1 and new_error >= max(_SETBACK * error, _TOLERATED)):
            damping.after_failure()
            continue
        if new_error < _NO_WORSE * error:
            damping.after_success()
        else:
            damping.after_setback()
        x, trial, error = moved, new, new_error
        if error <= _UNDAMPED and not record.stalled:
            damping.periods = math.inf
    if keeps or x is record.x:
        return record.x, record.trial
    return record.x, evaluate(record.x, trial.details)


def _tolerance(error: float, accuracy: float, linear: bool, wary: bool) -> float:
    """Return how closely to solve a step's linear system: no closer than the accuracy needs."""
    usual = _FULL_SOLVE if linear else min(error, _USUAL_SOLVE)
    return min(max(usual, _MARGIN * accuracy / error), _WARY_SOLVE if wary else _LOOSEST_SOLVE)


def _step(
    x: Tensor, trial: Trial, damping: _Lookahead, solve: LinearSolve | None, rtol: float
) -> tuple[Tensor, LinearSolve | None]:
    """Return a step that is not too long, and its linear solver. `solve` is one to use again."""
    while damping.periods > 1:
        solve = solve or trial.solver(damping.factor)
        step = solve(trial.residual, rtol)
        if trial.in_logs is None:
            return step, solve
        if not (trial.in_logs & (abs(step.numpy()) > _LONGEST_IN_LOGS * abs(x.numpy()))).any():
            return step, solve
        solve = None
        damping.after_long_step()
    return trial.residual, None


def by_sweeps(
    sites: Sites,
    matrix: Callable[[], scipy.sparse.csr_array],
    left: np.ndarray | float = 1.0,
    size: Tensor | None = None,
) -> Callable[[float], LinearSolve]:
    """Return a `Trial.solver` by Gauss–Seidel sweeps, for the derivative diag(left) · P · M.

    P is the chain of the `sites`. `matrix` makes a new M, and is called only if a step is taken.
    With a `size`, the system is solved in those units, so that small entries are accurate too.
    """

    def solver(factor: float) -> LinearSolve:
        M = matrix()
        if size is None:
            plain = GaussSeidel(sites, M, factor * left)
            return lambda residual, rtol: plain.solve(residual, rtol).d
        M.data *= size.numpy().take(M.indices)
        scaled = GaussSeidel(sites, M, factor * left / size.numpy())
        return lambda residual, rtol: size * scaled.solve(residual / size, rtol).d

    return solver
