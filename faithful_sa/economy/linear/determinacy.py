"""Tells whether a linear economy has many bounded paths, by Onatski's (2006) winding number.

Far from its first and last dates, the Jacobian of the conditions in the unknowns depends only on
the lag k between two dates. Let A(z) = Σ Jₖ zᵏ. If det A(z) winds clockwise about 0 as z goes
round the unit circle, there are too few unstable roots to fix a path. This is Blanchard and
Kahn's count of roots, for an economy with any number of leads and lags.
"""

import numpy as np

_FREQUENCIES = 8  # for each period. The phase then moves by far less than π between two of them
# The circle lies just outside the unit circle. So xₜ = xₜ₊₁ counts as determinate, since only one
# of its paths returns to the steady state.
_RADIUS = 1 + 1e-6


def is_indeterminate(jacobian: np.ndarray, periods: int) -> bool:
    """Return whether the economy with this Jacobian has many bounded paths.

    The households' Jacobians fade slowly with the lag, and the count is wrong if too much of them
    is cut off. So it is believed only if half as many lags give the same answer.
    """
    lags = (periods - 1) // 2
    return all(_winding_number(jacobian, periods, most) < 0 for most in (lags, lags // 2))


def _winding_number(jacobian: np.ndarray, periods: int, most: int) -> int:
    """Return how often det A(z) turns anticlockwise, with at most so many lags and leads."""
    count, middle = len(jacobian) // periods, (periods - 1) // 2
    coefficients = np.zeros((_FREQUENCIES * periods, count, count))
    for lag in range(most + 1):
        now, later = slice(middle, None, periods), slice(middle + lag, None, periods)
        coefficients[lag] = jacobian[later, now] * _RADIUS**lag
        coefficients[-lag] = jacobian[now, later] / _RADIUS**lag
    # The transform goes clockwise over half of the circle, and the other half is its mirror image.
    signs, _ = np.linalg.slogdet(np.fft.rfft(coefficients, axis=0))
    phase = np.unwrap(np.angle(signs))
    return round((phase[0] - phase[-1]) / np.pi)
