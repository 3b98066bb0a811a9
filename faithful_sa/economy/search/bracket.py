"""Searches along a line that need only the residuals' signs, and so find a jump over zero too."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from faithful_sa.economy.search.equations import (
    FARTHEST,
    NOISE,
    Equations,
    Linearised,
    Root,
    Trial,
)

_NARROW = 1e-7  # the share of the unknowns' size at which a bracket is taken to hold a jump
_SUFFICIENT = 0.25  # the share of the progress that Newton's method predicts, which ends a search
_ON_THE_JUMP = 0.1  # of each residual's jump, which may be left in the best mix of its two sides
# A search for a change of sign begins with this share of an unknown's size, and triples it.
_FIRST_SHARE = 0.05
_SIGN_TRIALS, _SIGN_PRECISION = 20, 2**-10


class LineEnd(NamedTuple):
    """Where a search along a line got to, and what lies just beyond if it ended at a jump."""

    end: Trial
    across: Trial | None = None


def along_newton_step(
    equations: Equations, start: Trial, linear: Linearised, radius: float
) -> LineEnd:
    """Return a better trial in Newton's direction, or else a narrow bracket, or the last tried.

    The first step is at most `radius` long. It is doubled until it goes too far, and then bisected.
    """
    step, length = linear.step(start.residual), linear.distance(start)
    # A smooth residual that grows has been overshot. One with steps may grow a little on the way.
    tolerated = 2 if equations.derivative is None else 1 + NOISE
    short, across = start, None
    low, high, share = 0.0, np.inf, min(1.0, radius / length)
    while (high - low) * length > _NARROW and share * length < FARTHEST:
        trial = equations.trial(start.x + share * step * linear.size, start)
        if trial is None:
            high, across = share, None
        elif np.array_equal(trial.x, short.x):  # at a bound
            break
        else:
            still_to_go = linear.step(trial.residual) @ step / length**2  # negative beyond a root
            ratio = linear.distance(trial) / length
            enough = 1 - _SUFFICIENT * (min(share, 1) if across is None else 1)
            if ratio < 1 and abs(still_to_go) <= enough:
                return LineEnd(trial)
            if still_to_go < 0:
                high, across = share, trial
            elif ratio > tolerated:
                high, across = share, None
            else:
                low, short = share, trial
        share = min(2 * share, (low + high) / 2)
    return LineEnd(short, across)


def at_jump(
    equations: Equations, one: Trial, other: Trial, linear: Linearised
) -> Root | Trial | None:
    """Return the root, if some mix of a jump's two sides is one.

    If other equations are still off, return the trial after a Newton step for those, if it exists.
    """
    near, far = sorted((one, other), key=linear.distance)
    jump = far.residual - near.residual
    weight = np.linalg.lstsq(linear.step(jump)[:, None], linear.step(near.residual))[0]
    mix = near.residual - weight * jump
    noise = NOISE * abs(linear.jacobian) @ linear.size
    if (abs(mix) <= _ON_THE_JUMP * abs(jump) + noise).all():
        return Root(near, far, linear.distance(near))
    return equations.trial(near.x + linear.size * linear.step(mix), near)


def sign_changes(equations: Equations, start: Trial, among: np.ndarray) -> Iterator[Trial]:
    """Move each unknown `among` these up and then down, and yield where a residual changes sign."""
    for axis in np.diag(equations.size(start.x))[among]:
        for direction in (axis, -axis):
            if (trial := _sign_change(equations, start, direction)) is not None:
                yield trial


def _sign_change(equations: Equations, start: Trial, direction: np.ndarray) -> Trial | None:
    low, high, share = 0.0, np.inf, _FIRST_SHARE
    before, beyond = start, None
    for _ in range(_SIGN_TRIALS):
        trial = equations.trial(start.x + share * direction)
        if trial is None or (trial.residual * start.residual < 0).any():
            high, beyond = share, trial or beyond
        elif np.array_equal(trial.x, before.x):  # at a bound
            break
        else:
            low, before = share, trial
        if high - low < share * _SIGN_PRECISION or low > FARTHEST:
            break
        share = min(3 * share, (low + high) / 2)
    if beyond is None:
        return None
    return beyond if before.distorted else before
