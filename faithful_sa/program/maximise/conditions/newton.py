"""Projected Newton steps towards the top of many smooth functions on the unit cube.

There is one function for each *row*, and the rows lie on the last axis of every array. The arrays
are NumPy's, since these steps are many small operations that need no gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_EVALUATIONS = 40  # a smooth top needs far fewer, so a row that gets here is at a kink
_MOST_HALVINGS = 12  # of one step
# At the end of a step, the slope along it must lie between these multiples of that at its start.
# The first stops an overshoot. Only rounding at a pole, such as c = −1e-16, exceeds the second.
_OVERSHOOT, _ABSURD = -0.8, 1e6
_NEAR_A_BOUND = 0.01  # a step is measured against this, plus the distance to the nearer bound
_STRICTER = 100  # a step that changes an extra by more than the tolerance must be this much shorter
_BOLDER = 8  # a step along a convex axis is this much longer than its curvature suggests
_FARTHEST = 100  # steps, beyond which a quadratic's top says no more about the true one
_NO_GAIN = 1e-18  # of a value


class Quadratic(NamedTuple):
    """The functions to second order around some points. The cube has k axes.

    Attributes:
        at, gradient: arrays of shape (k, rows).
        hessian: at [i, j], the derivative of the gradient's entry i along axis j.
        extras: any other quantities, of shape (any, rows), which are only carried along.
        extra_gradients: their gradients, of shape (any, k, rows).
    """

    at: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    extras: np.ndarray
    extra_gradients: np.ndarray

    @property
    def is_finite(self) -> np.ndarray:
        """Whether each row has a value and a gradient."""
        return np.isfinite(self.value + self.gradient.sum(0))

    def take(self, rows: np.ndarray) -> "Quadratic":
        return Quadratic(*(x.take(rows, -1) for x in self))

    def put(self, rows: np.ndarray, other: "Quadratic") -> None:
        """Overwrite some rows."""
        for mine, theirs in zip(self, other, strict=True):
            mine[..., rows] = theirs


# From points of shape (k, rows), and the numbers of their rows or None for all, to a `Quadratic`.
Expand = Callable[[np.ndarray, np.ndarray | None], Quadratic]


class Top(NamedTuple):
    """Where the steps ended. The last step is not evaluated, but is added to first order.

    Attributes:
        at, value, extras, extra_gradients: as in `Quadratic`.
        inverse: that of minus the Hessian, with zeros for the axes that are held at a bound. It
            turns a change in the gradient into the move of the top.
        solved: whether the row has met its conditions.
    """

    at: np.ndarray
    value: np.ndarray
    extras: np.ndarray
    extra_gradients: np.ndarray
    inverse: np.ndarray
    solved: np.ndarray


@np.errstate(all="ignore")
def projected_newton(
    expand: Expand, here: Quadratic, tolerance: float, evaluations: int = MOST_EVALUATIONS
) -> Top:
    """Climb from `here`, which is overwritten. Rows that are not finite there are left unsolved.

    A row is solved once its step is below the share `tolerance` of its distance to the nearer
    bound. The error that is left is then about the square of that share. A row that is not solved
    after so many more `evaluations` stays at its last point.
    """
    finite = here.is_finite
    target, inverse, solved = _step(here, tolerance)
    rows, halvings = np.flatnonzero(finite & ~solved), np.zeros(len(solved), int)
    for _ in range(evaluations):
        if not len(rows):
            break
        start, aim = here.take(rows), target[:, rows]
        trial = expand(aim, rows)
        accepted = _is_acceptable(start, trial)
        if not accepted.all():
            refused = rows[~accepted]
            target[:, refused] = _shortened(start, trial)[:, ~accepted]
            halvings[refused] += 1
            trial = trial.take(np.flatnonzero(accepted))
        moved = rows[accepted]
        here.put(moved, trial)
        target[:, moved], inverse[..., moved], solved[moved] = _step(trial, tolerance)
        halvings[moved] = 0
        rows = rows[~solved[rows] & (halvings[rows] <= _MOST_HALVINGS)]
    solved &= finite
    if not solved.all():
        target, inverse = np.where(solved, target, here.at), np.where(solved, inverse, 0)
    step = target - here.at
    gain = np.where(solved, (step * (here.gradient + _times(here.hessian, step) / 2)).sum(0), 0)
    extras = here.extras + _times(here.extra_gradients, step)
    return Top(target, here.value + gain, extras, here.extra_gradients, inverse, solved)


def _is_acceptable(start: Quadratic, trial: Quadratic) -> np.ndarray:
    """Judge steps by their slopes, which rounding spoils much later than it does their values."""
    step = trial.at - start.at
    before, after = (start.gradient * step).sum(0), (trial.gradient * step).sum(0)
    noise = _NO_GAIN * np.abs(start.value)
    within = (after >= _OVERSHOOT * before - noise) & (after <= _ABSURD * before + noise)
    return within & np.isfinite(trial.value)


def _shortened(start: Quadratic, trial: Quadratic) -> np.ndarray:
    """Return the point to try in place of a refused one, which is usually halfway to it.

    A finite value with an infinite slope, as that of √y at 0, may have its top far nearer. A
    logarithm would have it at the share t/(1 + t) of the way, if the quadratic has it at t.
    """
    step, is_steep = trial.at - start.at, np.isfinite(trial.value) & ~trial.is_finite
    if not is_steep.any():
        return start.at + step / 2
    t = (start.gradient * step).sum(0) / -(step * _times(start.hessian, step)).sum(0)
    return start.at + step * np.where(is_steep & (t > 1), 1 - 1 / (1 + t.clip(max=_FARTHEST)), 0.5)


def _step(here: Quadratic, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the top of each quadratic in the cube, `Top.inverse` there, and if it is that near.

    An axis that meets a bound on the way stays there, and the others go on.
    """
    at, gradient, hessian = here.at, here.gradient, here.hessian
    free = ~(((at <= 0) & (gradient <= 0)) | ((at >= 1) & (gradient >= 0)))
    target, slope = at, gradient
    for _ in range(len(at)):
        inverse = _inverse(hessian, slope, free)
        move = _times(inverse, slope)
        bound = move > 0
        room = np.where(move != 0, (bound - target) / move, np.inf)
        length = np.minimum(room.min(0), 1)
        blocked = room <= length
        target = np.where(blocked, bound, target + length * move)
        if not blocked.any():
            break
        free &= ~blocked
        slope = gradient + _times(hessian, target - at)
    else:
        inverse = inverse * free * free[:, None]
    step = target - at
    length = (np.abs(step) / (np.minimum(at, 1 - at) + _NEAR_A_BOUND)).max(0)
    is_steady = np.abs(_times(here.extra_gradients, step)) <= tolerance * np.abs(here.extras)
    is_short = length <= np.where(is_steady.all(0), tolerance, tolerance / _STRICTER)
    no_gain = np.abs((gradient * step).sum(0)) <= _NO_GAIN * np.abs(here.value)
    solved = is_short | no_gain
    if len(at) > 1 and (idle := (gradient == 0) & (hessian.diagonal().T == 0)).any():
        woken = _limit_from_inside(here, target, idle)
        solved &= (woken == target).all(0)
        target = woken
    return target, inverse, solved


def _limit_from_inside(here: Quadratic, target: np.ndarray, idle: np.ndarray) -> np.ndarray:
    """Move each axis that another's bound makes idle, to where leaving that bound pays most.

    A household that saves nothing then holds the portfolio of one that saves very little.
    Otherwise a poor portfolio could be its only reason not to save.
    """
    inward = (here.at <= 0) * 1.0 - (here.at >= 1)
    pull = _times(here.hessian, inward)
    return np.where(idle & (pull != 0), pull > 0, target)


def _inverse(hessian: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Invert minus the Hessian over the free axes, by Gauss–Jordan elimination.

    A pivot that is not positive is replaced, so that the step still goes uphill.
    """
    matrix = -hessian
    for i in range(len(matrix)):
        pivot = matrix[i, i]
        pivot = np.where(pivot > 0, pivot, np.maximum(-pivot / _BOLDER, np.abs(gradient[i])))
        reciprocal = np.where(free[i] & (pivot > 0), 1 / pivot, 0)
        if len(matrix) > 1:
            row, column = matrix[i] * reciprocal, matrix[:, i].copy()
            matrix -= column[:, None] * row
            matrix[i], matrix[:, i] = row, column * -reciprocal
        matrix[i, i] = reciprocal
    return matrix


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ijn,jn->in", matrices, vectors)
