"""The exponential mean (1/a) log E exp(a x), which is the plain mean at a = 0.

It neither overflows where a·x is large, nor loses digits where a is near 0. Nor does its gradient.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from faithful_sa.program.numerics import weighted

_SERIES = 1e-4  # below this, four terms of a series are exact, and dividing by a spoils gradients
_BAND = 200  # exponents that lie within this range can be summed together without underflow
_SMALLEST_SUM = 1e-300  # a smaller sum of exponentials has underflowed, and counts as 0


def expm1_over(a: Tensor, x: Tensor) -> Tensor:
    """Return (exp(a x) − 1)/a, which is x at a = 0."""
    z = a * x
    if _is_small(z):
        return x * (1 + z / 2 * (1 + z / 3 * (1 + z / 4)))
    return z.expm1() / a


def log1p_over(a: Tensor, x: Tensor) -> Tensor:
    """Return log(1 + a x)/a, the inverse of `expm1_over`."""
    z = a * x
    if _is_small(z):
        return x * (1 - z * (1 / 2 - z * (1 / 3 - z / 4)))
    return z.log1p() / a


def exponential_mean(a: Tensor, x: Tensor, expect: Callable[[Tensor], Tensor], dim: int) -> Tensor:
    """Return (1/a) log expect(exp(a x)). `expect` takes means along `dim`, and keeps that axis."""
    # Measured from the outcome with the largest a·x, no exponent is positive.
    extreme = (torch.amin if a < 0 else torch.amax)(x.detach(), dim, keepdim=True)
    mean = expect(expm1_over(a, x - extreme))
    cancels = a.item() * mean.detach() < -0.5  # where 1 + a · mean would lose digits
    if not cancels.any():
        return extreme + log1p_over(a, mean)
    elsewhere = extreme + log1p_over(a, mean.masked_fill(cancels, 0))
    return torch.where(cancels, _log_mean_exp(a * x, expect, dim) / a, elsewhere)


def weighted_mean(a: Tensor, x: Tensor, chance: Tensor, dim: int) -> Tensor:
    """Return the exponential mean along `dim`. An outcome of chance 0 is ignored, even if NaN."""
    if not math.isfinite(x.detach().sum().item()):
        x = x.where(x.isfinite() | (chance != 0), 0)
    mean = exponential_mean(a, x, lambda f: weighted(chance, f).sum(dim, keepdim=True), dim)
    return mean.squeeze(dim)


def _log_mean_exp(z: Tensor, expect: Callable[[Tensor], Tensor], dim: int) -> Tensor:
    """Return log expect(exp(z)), summing one band of z at a time.

    The highest z may have no chance, and measured from that one all the others could underflow.
    """
    remaining, logs = z.detach(), []
    while (top := remaining.amax(dim, keepdim=True)).isfinite().any():
        band = (remaining >= top - _BAND) & remaining.isfinite()
        top = top.nan_to_num(0, 0, 0)
        total = expect((z - top).where(band, -math.inf).exp())
        positive = total > _SMALLEST_SUM
        logs.append((top + total.where(positive, 1).log()).where(positive, -math.inf))
        remaining = remaining.masked_fill(band, -math.inf)
    return logs[0] if len(logs) == 1 else torch.stack(logs).logsumexp(0)


def _is_small(z: Tensor) -> bool:
    low, high = z.detach().aminmax()
    if low.isnan():
        low, high = z.detach().nan_to_num().aminmax()
    return max(-low.item(), high.item()) < _SERIES
