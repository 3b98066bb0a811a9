"""Smooth equations, by SciPy's version of Powell's hybrid method.

That method takes Newton's steps within a trust region, and updates its Jacobian by Broyden's rule,
so it seldom asks for a derivative. It knows neither bounds nor points without a value.
"""

from contextlib import suppress

import numpy as np
import scipy.optimize

from faithful_sa.economy.search.equations import (
    FIRST_STEP,
    NOISE,
    SOLVED,
    Equations,
    Linearised,
    Root,
    Trial,
)

_MOST_TRIALS = 12  # after which the caller scales the equations anew
_OVERSHOOT = -1.01  # times the best residual: a little worse, and on the other side of the root


class _Finished(Exception):
    """Stops SciPy, whose own tests would spend more trials."""


def hybrid_search(equations: Equations, start: Trial, linear: Linearised) -> Root | Trial:
    """Return the best trial that the method reaches, as a `Root` if its last step shows it is one.

    `linear` is the linearisation at `start`.
    """
    scaled, count = _Scaled(equations, start, linear), len(start.x)
    options = {"factor": FIRST_STEP, "diag": np.ones(count), "maxfev": _MOST_TRIALS, "xtol": 0}
    with suppress(_Finished):
        scipy.optimize.root(
            scaled.residual, np.zeros(count), method="hybr", jac=scaled.jacobian, options=options
        )
    return Root(scaled.best) if scaled.has_converged else scaled.best


class _Scaled:
    """The equations as SciPy sees them: the start is 0, and the Jacobian there is the identity."""

    def __init__(self, equations: Equations, start: Trial, linear: Linearised) -> None:
        self._equations, self._start, self._linear = equations, start, linear
        self.best = self._before = start

    @property
    def has_converged(self) -> bool:
        """Whether the best trial is a root, by a test that holds even if the Jacobian has changed.

        The last step cut the residual by some factor, so the next would be shorter by that factor.
        """
        left, before = (self._linear.distance(trial) for trial in (self.best, self._before))
        step = np.linalg.norm((self.best.x - self._before.x) / self._linear.size)
        return bool(left <= SOLVED and step <= NOISE and step * left < SOLVED * (before - left))

    def residual(self, move: np.ndarray) -> np.ndarray:
        linear, best = self._linear, self.best
        if not move.any():
            return -linear.step(self._start.residual)
        x = self._start.x + move * linear.size
        trial = self._equations.trial(x, best) if np.isfinite(x).all() else None
        if trial is not None and linear.distance(trial) < linear.distance(best):
            self.best, self._before = trial, best
        if linear.distance(self.best) <= (SOLVED if self.best is trial else NOISE):
            raise _Finished
        if trial is None or (self.best is not trial and not np.array_equal(trial.x, x)):
            # There is no value, or a bound is in the way. This makes the method go half as far.
            return -_OVERSHOOT * linear.step(best.residual)
        return -linear.step(trial.residual)

    def jacobian(self, move: np.ndarray) -> np.ndarray:
        if move.any():  # the caller takes a new one, and scales the equations by it
            raise _Finished
        return np.eye(len(move))
