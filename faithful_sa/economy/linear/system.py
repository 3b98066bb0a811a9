"""The dense linear system that gives the unknowns at all dates, from the conditions at all dates.

Its matrix is the largest thing that an economy stores. So it is scaled and factorised in place,
and its inverse is never formed.
"""

import math

import numpy as np
from scipy.linalg import lapack

from faithful_sa.core.noise import generator
from faithful_sa.economy.linear.determinacy import is_indeterminate

_SINGULAR = 1e10  # a larger solution of the scaled system shows a singular Jacobian
_GROWTH = 2  # of the effect of the last dates' conditions, from the path's later half to its start
_PROBES = 4  # random right-hand sides, which stand in for all columns of the inverse
_INDETERMINATE = (
    "the economy is indeterminate, as where policy hardly answers inflation, or where nothing "
    "fixes an unknown at t = 0"
)


class LinearSystem:
    """The Jacobian of the conditions in the unknowns, factorised. It raises if that is singular.

    Args:
        jacobian: in Fortran's order, with the dates of each condition and of each unknown side by
            side. It is overwritten.

    Attributes:
        ambiguity: None, or a message that other paths solve the system about as well.
    """

    def __init__(self, jacobian: np.ndarray, periods: int) -> None:
        self._periods, self._rng = periods, generator(0)
        has_many_paths = is_indeterminate(jacobian, periods)
        self._idle = self._replace_idle_columns(jacobian)
        self._row_scales = _largest(jacobian, axis=1)[:, None]
        jacobian /= self._row_scales
        self._column_scales = _largest(jacobian, axis=0)[:, None]
        jacobian /= self._column_scales.T
        self._factors, self._pivots, _ = lapack.dgetrf(jacobian, overwrite_a=True)
        if not self._effect_of_dates(first=0).max() < _SINGULAR:
            raise ValueError(
                "The conditions do not fix the unknowns at every date. A state's mean at t = 0 is "
                "set already, so a condition on it alone cannot hold then: put it on the choice. "
                "A calibration holds only at rest: give its result, and drop its condition. "
                f"Or the paths explode, or {_INDETERMINATE}."
            )
        self.ambiguity: str | None = None
        if has_many_paths or self._rests_on_its_end():
            self.ambiguity = (
                "The start of a path rests on where it is cut off, so its values mean little. "
                f"Either {periods} periods are far too few, or {_INDETERMINATE}."
            )

    def solve(self, residuals: np.ndarray) -> np.ndarray:
        """Return the changes in the unknowns that would cause each column of `residuals`."""
        changes = self._solve_scaled(np.divide(residuals, self._row_scales, order="F"))
        changes /= self._column_scales
        changes[self._idle] = 0
        return changes

    def _solve_scaled(self, right_sides: np.ndarray) -> np.ndarray:
        return lapack.dgetrs(self._factors, self._pivots, right_sides, overwrite_b=True)[0]

    def _replace_idle_columns(self, jacobian: np.ndarray) -> np.ndarray:
        """Fill the columns of unknowns that move nothing at the last dates, and return them.

        An unknown that acts only with a lag is one. It rests at those dates, and a random mix of
        the conditions there goes free in its place.
        """
        is_empty = ~jacobian.any(axis=0).reshape(-1, self._periods)
        is_idle = np.logical_and.accumulate(is_empty[:, ::-1], axis=1)[:, ::-1]
        is_idle &= ~is_idle.all(axis=1, keepdims=True)
        columns = np.flatnonzero(is_idle)
        if len(columns):
            is_late = np.tile(is_idle.any(axis=0), len(is_idle))
            mix = self._rng.uniform(1, 2, (len(jacobian), len(columns)))
            jacobian[:, columns] = mix * (is_late * _largest(jacobian, axis=1))[:, None]
        return columns

    def _rests_on_its_end(self) -> bool:
        """Where one path alone is bounded, what happens at the end fades towards the start."""
        quarter = math.ceil(self._periods / 4)
        effect = self._effect_of_dates(first=self._periods - quarter)
        return bool(effect[:quarter].max() > _GROWTH * effect[self._periods // 2 :].max())

    def _effect_of_dates(self, first: int) -> np.ndarray:
        """Return each date's largest move, after random changes in the conditions from `first`."""
        shape = (len(self._factors) // self._periods, self._periods, _PROBES)
        probes = self._rng.uniform(-1, 1, shape)
        probes[:, :first] = 0
        return abs(self._solve_scaled(probes.reshape(-1, _PROBES))).reshape(shape).max(axis=(0, 2))


def _largest(matrix: np.ndarray, axis: int) -> np.ndarray:
    """Return the largest magnitude along an axis, or 1 where all are 0. It copies nothing."""
    largest = np.maximum(matrix.max(axis), -matrix.min(axis))
    return np.where(largest > 0, largest, 1)
