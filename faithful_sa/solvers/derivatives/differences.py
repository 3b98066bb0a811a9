"""Checks autograd's derivative of a user's function against finite differences.

Autograd is silently wrong where a value leaves torch, as in `math.exp(x)`, and it picks an
arbitrary slope at a kink. A single difference cannot prove either, since curvature and rounding
also move it. But their effects change with the step, and a real fault does not. So a fault is
reported only if steps of several lengths all show the same one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.solvers.derivatives.products import pull

# In units of the direction. The first finds the suspects, and the second clears nearly all of them.
# Their ratios are irrational, so that a function that rounds, as in float32, cannot fit them all.
_STEPS = tuple(1e-5 * math.exp(power) for power in (0, -2, 2, -1, 1))
_TINY_STEP = 1e-13  # a change that is still there over this step is a jump, and no steep slope
ROUNDING = 1e-14  # of a value: some tens of units in its last place
_LEAST_GAP = 1e-7  # of a slope: a smaller mistake of autograd's does no harm
_LEAST_BEND = 1e-4  # of a slope: ordinary curvature bends it by less over the first step
_LEAST_JUMP = 1e-4  # of a value: a smaller one may be cancellation, as in (c**h - 1) / h
_SAME = 0.1  # the share by which a fault may differ between two steps
_ZERO = 1e-7  # a smaller number is taken for 0, since it is often a solver's error


class NoDerivativeError(ValueError):
    """A derivative was asked for where a user's function has none."""


class Comparison(NamedTuple):
    """What differences show of each entry of a function. At most one of the faults holds for each.

    Attributes:
        difference: the central difference.
        missed: whether the function is smooth, but autograd's slope is wrong.
        kinked: whether its slopes on the two sides differ.
        jumps: whether it is discontinuous.
    """

    difference: np.ndarray
    missed: np.ndarray
    kinked: np.ndarray
    jumps: np.ndarray

    @property
    def faulty(self) -> np.ndarray:
        """Whether each entry has any of the three faults."""
        return self.missed | self.kinked | self.jumps


@np.errstate(all="ignore")
def compare(
    along: Callable[[float], np.ndarray],
    value: np.ndarray,
    slope: np.ndarray,
    error: np.ndarray | float = 0.0,
) -> Comparison:
    """Compare a function's slope in one direction with its differences. Most need 2 or 4 calls.

    Args:
        along: gives the function's values after a step in that direction, with NaN where it has
            none. A step of 1 should change the arguments by about their own `scale_of`.
        value, slope: its values before any step, and autograd's derivative of them in the step.
        error: that of each value, beyond rounding, if a solver finds it.
    """
    noise = ROUNDING * abs(value) + error
    first = _Sides.of(along, value, _STEPS[0])
    gap, floor = abs(first.mean - np.nan_to_num(slope)), noise / _STEPS[0]
    size = abs(first.mean)
    # A function that does not move at all may have rounded the step away.
    missed = (gap > _LEAST_GAP * size + floor) & (size > floor)
    kinked = abs(first.bend) > _LEAST_BEND * size + floor
    jumps = (missed | kinked) & (first.change > _LEAST_JUMP * abs(value))
    for step in _STEPS[1:]:
        if not (missed | kinked | jumps).any():
            break
        other, floor = _Sides.of(along, value, step), noise / step
        missed &= abs(other.mean - first.mean) <= _SAME * np.minimum(gap, size) + floor
        kinked &= abs(other.bend - first.bend) <= _SAME * abs(first.bend) + floor
        if step < _STEPS[0]:
            jumps &= other.change > first.change / 2
    if jumps.any():
        jumps &= _Sides.of(along, value, _TINY_STEP).change > first.change / 2
    return Comparison(first.mean, missed & ~kinked & ~jumps, kinked & ~jumps, jumps)


@torch.enable_grad()
def autograd_slope(along: Callable[[Tensor], Tensor]) -> np.ndarray:
    """Return autograd's derivative of each value in the step, at 0. It is 0 where it finds none."""
    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    values = along(step)
    seed = torch.zeros_like(values, requires_grad=True)
    try:
        # The gradient is linear in the seed, so its own gradient has each value's slope.
        return pull(pull(values, step, seed, graph=True), seed).numpy()
    except RuntimeError:  # an operation has no such derivative
        return np.zeros(values.shape)


def scale_of(x: Tensor) -> Tensor:
    """Return what counts as a large change in each entry: its magnitude, unless that is 0.

    A 0 has the scale 1, or that of the largest entry of an array if this is smaller.
    """
    size = x.detach().abs().nan_to_num(0, 0)
    unit = min(size.max().item() or 1, 1) if size.numel() > 1 else 1
    return size.where(size > _ZERO * unit, unit)


class _Sides(NamedTuple):
    """The differences on the two sides of a point, over one step.

    Attributes:
        mean, bend: the mean of the two slopes, and the right one less the left one.
        change: the larger of the two changes in the value.
    """

    mean: np.ndarray
    bend: np.ndarray
    change: np.ndarray

    @classmethod
    def of(cls, along: Callable[[float], np.ndarray], value: np.ndarray, step: float) -> "_Sides":
        right, left = (along(step) - value) / step, (value - along(-step)) / step
        # At the edge of a function's domain, one side stands for both.
        right = np.where(np.isfinite(right), right, left)
        left = np.where(np.isfinite(left), left, right)
        return cls((left + right) / 2, right - left, step * np.maximum(abs(left), abs(right)))
