"""The exponential mean (1/a) log E exp(a x), which is the plain mean at a = 0.

It neither overflows where a·x is large, nor loses digits where a is near 0. Nor does its gradient.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from faithful_sa.program.model.lottery import weighted

_SERIES = 1e-4  # below this, four terms of a series are exact, and dividing by a spoils gradients
_BAND = 200  # the range of exponents that are summed at once
_LEAST = 1e-300


def expm1_over(a: Tensor, x: Tensor) -> Tensor:
    """(exp(a x) − 1)/a."""
    z = a * x
    return x * (1 + z / 2 * (1 + z / 3 * (1 + z / 4))) if _is_small(z) else z.expm1() / a


def log1p_over(a: Tensor, x: Tensor) -> Tensor:
    """log(1 + a x)/a, the inverse of `expm1_over`."""
    z = a * x
    return x * (1 - z * (1 / 2 - z * (1 / 3 - z / 4))) if _is_small(z) else z.log1p() / a


def exponential_mean(a: Tensor, x: Tensor, expect: Callable[[Tensor], Tensor], dim: int) -> Tensor:
    """`expect` takes means along `dim`, and keeps that axis."""
    top = (torch.amin if a < 0 else torch.amax)(x.detach(), dim, keepdim=True)
    mean = expect(expm1_over(a, x - top))
    steep = a.item() * mean.detach() < -0.5  # where 1 + a · mean would cancel
    if not steep.any():
        return top + log1p_over(a, mean)
    gentle = top + log1p_over(a, mean.masked_fill(steep, 0))
    return torch.where(steep, _log_mean_exp(a * x, expect, dim) / a, gentle)


def weighted_mean(a: Tensor, x: Tensor, chance: Tensor, dim: int) -> Tensor:
    """The exponential mean along `dim`, which goes. A chance of 0 silences even a NaN."""
    if not math.isfinite(x.detach().sum().item()):
        x = x.where(x.isfinite() | (chance != 0), 0)
    mean = exponential_mean(a, x, lambda f: weighted(chance, f).sum(dim, keepdim=True), dim)
    return mean.squeeze(dim)


def _log_mean_exp(z: Tensor, expect: Callable[[Tensor], Tensor], dim: int) -> Tensor:
    """A band of z at a time, since the highest z may have no chance, and the others underflow."""
    left, parts = z.detach(), []
    while (top := left.amax(dim, keepdim=True)).isfinite().any():
        band = (left >= top - _BAND) & left.isfinite()
        top = top.nan_to_num(0, 0, 0)
        total = expect((z - top).where(band, -math.inf).exp())
        reached = total > _LEAST
        parts.append((top + total.where(reached, 1).log()).where(reached, -math.inf))
        left = left.masked_fill(band, -math.inf)
    return parts[0] if len(parts) == 1 else torch.stack(parts).logsumexp(0)


def _is_small(z: Tensor) -> bool:
    low, high = z.detach().aminmax()
    if low.isnan():
        low, high = z.detach().nan_to_num().aminmax()
    return max(-low.item(), high.item()) < _SERIES
