"""The equations whose root is sought, with their bounds, their scales and their Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from faithful_sa.core.parameters import Parameters

ZERO = 1e-8  # a smaller value is 0 but for rounding, and so says nothing of its own size
# These lengths are shares of each unknown's size.
SOLVED = 1e-10  # a Newton step that is not worth taking
NOISE = 1e-6  # one that may fail to help, since the households' own solution is not exact
FIRST_STEP = 0.5  # the longest that is tried at first, which keeps a price's sign
WIDE = 0.004  # the step of a difference that spans several jumps of a listed choice
FARTHEST = 1e3  # where a search along a line gives up
_SINGULAR = 1e7  # a condition number, once rows and columns are scaled


@dataclass(frozen=True, eq=False)
class Trial:
    """The equations' residuals at the unknowns `x`.

    Attributes:
        distorted: whether the residuals are an artefact, as when households pile up at the top of
            the grid. They may guide a search out of such a region, but not into it.
        details: whatever the caller wants back with the root.
    """

    x: np.ndarray
    residual: np.ndarray
    distorted: bool
    details: Any


class Root(NamedTuple):
    """A point at which the residuals are zero, or jump over zero.

    Attributes:
        across: the other side of such a jump.
        gap: the length of the Newton step that the jump leaves.
    """

    at: Trial
    across: Trial | None = None
    gap: float = 0.0


class Linearised(NamedTuple):
    """The equations near a trial. Steps are in shares of each unknown's `size`."""

    jacobian: np.ndarray
    size: np.ndarray

    def step(self, residual: np.ndarray) -> np.ndarray:
        """Return the Newton step that would remove this residual."""
        return -np.linalg.solve(self.jacobian * self.size, residual)

    def distance(self, trial: Trial) -> float:
        """Return the length of the Newton step from a trial.

        It measures progress in a way that the equations' units do not affect (Deuflhard, 2004).
        """
        return float(np.linalg.norm(self.step(trial.residual)))


@dataclass(eq=False)
class Equations:
    """As many equations as unknowns.

    Attributes:
        evaluate: gives the trial at some unknowns, or None if the equations have no value there.
        derivative: gives the Jacobian at a trial. It is None if the equations move in steps.
    """

    evaluate: Callable[[np.ndarray], Trial | None]
    derivative: Callable[[Trial], np.ndarray] | None
    unknowns: Parameters
    _last_jacobian: tuple[Trial, np.ndarray] | None = field(default=None, init=False)

    def trial(self, x: np.ndarray, origin: Trial | None = None) -> Trial | None:
        """Evaluate within the bounds. A distorted trial is None unless its `origin` is one too."""
        found = self.evaluate(x.clip(self.unknowns.low, self.unknowns.high))
        if found is not None and found.distorted and origin is not None and not origin.distorted:
            return None
        return found

    def size(self, x: np.ndarray) -> np.ndarray:
        """Return each unknown's scale."""
        return sizes(self.unknowns, x)

    def jacobian(self, at: Trial) -> np.ndarray:
        """Return the residuals' derivatives, with a column for each unknown."""
        if self._last_jacobian is None or not np.array_equal(self._last_jacobian[0].x, at.x):
            self._last_jacobian = at, (self.derivative or self._differences)(at)
        return self._last_jacobian[1]

    def _differences(self, at: Trial) -> np.ndarray:
        jacobian = np.zeros((len(at.x), len(at.x)))
        for j, axis in enumerate(np.diag(self.size(at.x))):
            for share in (WIDE, -WIDE, 10 * WIDE, -10 * WIDE):
                there = self.trial(at.x + share * axis, at)
                if there and there.x[j] != at.x[j] and (there.residual != at.residual).any():
                    jacobian[:, j] = (there.residual - at.residual) / (there.x[j] - at.x[j])
                    break
        return jacobian


def sizes(unknowns: Parameters, x: np.ndarray) -> np.ndarray:
    """Return each unknown's scale: the larger of its value and its start, unless that is 0."""
    start, width = abs(unknowns.start), unknowns.high - unknowns.low
    return np.maximum(abs(x), np.where(start > ZERO, start, np.minimum(width, 1)))


def is_regular(jacobian: np.ndarray, worst_condition: float = _SINGULAR) -> bool:
    """Return whether the equations are independent, whatever their units and the unknowns'."""
    if not (np.isfinite(jacobian).all() and jacobian.any(0).all() and jacobian.any(1).all()):
        return False
    scaled = jacobian / abs(jacobian).max(1, keepdims=True)
    return bool(np.linalg.cond(scaled / abs(scaled).max(0)) < worst_condition)
