"""What the contenders share in the rows on aggregate risk."""

import numpy as np

PERIODS = 300
SIZE, PERSISTENCE = 0.01, 0.9  # of the shock to productivity
# Of mean consumption, mean savings, the interest rate and the wage, in that order.
MEASUREMENT_ERRORS = np.array([0.005, 0.03, 0.0005, 0.005])


def deviations() -> np.ndarray:
    """Return 100 periods of those four series, less their steady states."""
    return MEASUREMENT_ERRORS * np.random.default_rng(0).standard_normal((100, 4)).cumsum(0) / 4


def sample_of(jacobians: list[np.ndarray]) -> np.ndarray:
    """Return some entries of each Jacobian, as the answer that is checked."""
    return np.array([np.asarray(J)[[1, 5, 10, 20], [0, 10, 10, 10]] for J in jacobians])
