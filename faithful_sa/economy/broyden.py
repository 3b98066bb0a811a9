"""Broyden's method on the unknowns' paths, from an approximate inverse of their Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from faithful_sa.core.errors import ConvergenceError

# These two are shares of the unknowns' largest move.
_SOLVED = 1e-6  # a shorter step is not worth taking
_NOISE = 1e-4  # the households' own error may keep a shorter step from helping
_ROUNDING = 1e-9  # of an unknown's size
_NOISE_AT_REST = 1e-8  # of an unknown's size: the households' own error, where nothing moves
_MOST_STEPS = 40  # a path that can be found takes far fewer
_HALVINGS = 6  # of a step, before the search gives up
_SETBACK = 1.5  # the next step may be this much longer, since Broyden's method may need a worse one
_LEAST_START = 0.25  # the smallest share of the linear path that the first guess takes


class Guess(NamedTuple):
    """The economy along some paths of the unknowns.

    Attributes:
        x, residual: those paths and the conditions' paths, each end to end.
        is_rough: whether the households took shortcuts, so that it cannot be the answer.
        details: whatever the caller wants back with the solution.
    """

    x: Tensor
    residual: Tensor
    is_rough: bool
    details: Any


class Broyden:
    """One search for the paths on which the conditions hold.

    Args:
        evaluate: gives the guess at some paths, and takes no shortcuts if its second argument is
            true. It raises `ValueError` where the economy has no solution.
        first_inverse: multiplies residuals by the inverse of an approximate Jacobian.
        rest, unit: each entry's level in the last steady state, and what counts as large for it.
    """

    def __init__(
        self,
        evaluate: Callable[[Tensor, bool], Guess],
        first_inverse: Callable[[Tensor], Tensor],
        rest: Tensor,
        unit: Tensor,
    ) -> None:
        self._evaluate, self._first_inverse = evaluate, first_inverse
        self._rest, self._unit = rest, unit
        # Each pair (u, v) multiplies the inverse by I + uvᵀ from the left, so no matrix is stored.
        self._updates: list[tuple[Tensor, Tensor]] = []
        self._thoroughly = False
        self._refusal: ValueError | None = None

    def solved(self, linear_move: Tensor) -> Guess:
        """Return the solution, or raise `ConvergenceError`."""
        here = self._start(linear_move)
        for _ in range(_MOST_STEPS):
            if here is None:
                break
            step, move = -self._inverse(here.residual), self._length(here.x - self._rest)
            is_close = self._length(step) <= _NOISE * move + _NOISE_AT_REST
            if is_close and here.is_rough:
                self._thoroughly = True
                here = self._tried(here.x + step)
                continue
            if self._length(step) <= _SOLVED * move + _ROUNDING:
                return here
            new = self._along(here, step, is_close)
            if new is None and is_close:
                return here
            if new is None or new.x.equal(here.x):
                break
            self._update(here, new)
            here = new
        cause = "" if self._refusal is None else f" Some trials had no solution: {self._refusal}"
        raise ConvergenceError(
            "No path was found on which the conditions hold. Try a smaller shock, wider bounds, or "
            f"linear=True.{cause}"
        )

    def _start(self, linear_move: Tensor) -> Guess | None:
        """Return the longest part of the linear path at which the economy has a solution."""
        # A price that the linear path takes far towards 0 might end on another branch beyond it.
        falls = (self._rest * linear_move < 0) & (self._rest.abs() > _ROUNDING * self._unit)
        halfway_to_zero = (-self._rest / 2 / linear_move).where(falls, 1).min()
        most = halfway_to_zero.clamp(_LEAST_START, 1)
        for share in [*(0.5**k for k in range(_HALVINGS)), 0]:
            if guess := self._tried(self._rest + share * most * linear_move):
                return guess
        return None

    def _along(self, here: Guess, step: Tensor, is_close: bool) -> Guess | None:
        """Halve the step until the one that would follow it is short enough."""
        limit = (1 if is_close else _SETBACK) * self._length(step)
        for halvings in range(1 if is_close else _HALVINGS):
            guess = self._tried(here.x + 0.5**halvings * step)
            if guess and self._length(self._inverse(guess.residual)) < limit:
                return guess
        return None

    def _inverse(self, residual: Tensor) -> Tensor:
        x = self._first_inverse(residual)
        for u, v in self._updates:
            x = x + u * (v @ x)
        return x

    def _update(self, old: Guess, new: Guess) -> None:
        """Change the inverse as little as will make it explain this step."""
        moved, explained = new.x - old.x, self._inverse(new.residual - old.residual)
        weights = moved / self._unit**2
        self._updates.append((moved - explained, weights / (weights @ explained)))

    def _tried(self, x: Tensor) -> Guess | None:
        try:
            return self._evaluate(x, self._thoroughly)
        except ValueError as error:
            self._refusal = error
            return None

    def _length(self, step: Tensor) -> float:
        return (step / self._unit).abs().max().item()
