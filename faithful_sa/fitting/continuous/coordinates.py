"""Coordinates in which a sample has no units: uncorrelated, with mean 0 and variance 1."""

from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_GAP = 0.2  # from a logarithm's pole to the lowest value, as a share of a typical value
_NARROW = 0.5  # over a range below this share of that gap, a logarithm is nearly a line
_KNEE = 0.2  # the share of that gap below which the logarithm turns into a line
_KNEE_AT_ZERO = 1e-3  # the same for a pole at 0, which is likely to be the model's own
_SKEWED = 2.0  # a column is skewed if it reaches so many times farther above its mean than below
_AT_THE_BOTTOM = 1e-6  # of a column's range: values this near its lowest are at a constraint
_MANY = 0.02  # the share of rows at a constraint from which it counts
_RIDGE = 1e-8  # added to the correlations' diagonal, in case columns are nearly collinear


class Coordinates(NamedTuple):
    """The map from x to (warp(x) − mean) @ whitening.

    The warp is asinh((x − pole)/knee) in the columns that are `logged`. That is a logarithm on the
    sample, and is still defined below it.
    """

    logged: Tensor
    pole: Tensor
    knee: Tensor
    mean: Tensor
    whitening: Tensor

    @classmethod
    def of(cls, x: Tensor, may_log: Tensor | bool, from_zero: bool = False) -> "Coordinates":
        """Return those of a sample whose columns all vary.

        Columns like wealth, which are positive or skewed and have a wide range, are logged if they
        may be. With `from_zero`, a positive column's pole is at 0, however near to that it comes.
        """
        low, high, mean = x.amin(0), x.amax(0), x.mean(0)
        is_constrained = (x - low <= _AT_THE_BOTTOM * (high - low)).double().mean(0) > _MANY
        typical = torch.where(is_constrained, mean - low, (x.median(0).values - low) / 4)
        gap = low.maximum(_LEAST_GAP * typical)
        gap = gap.where(low <= 0, low) if from_zero else gap
        knee = torch.where(gap == low, _KNEE_AT_ZERO * gap, _KNEE * gap)
        is_skewed = high - mean > _SKEWED * (mean - low)
        logged = ((low >= 0) | is_skewed) & (high - low > _NARROW * gap) & may_log
        identity = torch.eye(x.shape[1], dtype=x.dtype)
        warp = cls(logged, low - gap, knee, torch.zeros_like(mean), identity)

        warped = warp(x)
        mean, spread = warped.mean(0), warped.std(0, correction=0)
        standard = (warped - mean) / spread
        factor = torch.linalg.cholesky_ex(standard.T @ standard / len(x) + _RIDGE * identity).L
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        return warp._replace(mean=mean, whitening=inverse.T / spread[:, None])

    def __call__(self, x: Tensor) -> Tensor:
        if self.logged.any():
            x = torch.where(self.logged, ((x - self.pole) / self.knee).asinh(), x)
        return (x - self.mean) @ self.whitening

    def jacobian(self, x: Tensor) -> Tensor:
        """Return, for each row of x, the derivative of the coordinates in x."""
        slope = torch.where(self.logged, 1 / self.knee.hypot(x - self.pole), 1.0)
        return self.whitening.T * slope[:, None]
