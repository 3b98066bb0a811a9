"""Statistics of values that have weights. The weights are positive, and add up to 1."""

import math

import torch
from torch import Tensor

# A mean below this share of the mean absolute value is 0, but for the error in the weights.
_ZERO_MEAN = 1e-7


def mean(values: Tensor, weights: Tensor) -> Tensor:
    return weights @ values


def std(values: Tensor, weights: Tensor) -> Tensor:
    """Return the standard deviation. Where it is 0, so is its gradient."""
    values = values - values[0].detach()  # so that equal values give exactly 0
    variance = weights @ (values - weights @ values).square()
    return variance if variance == 0 else variance.sqrt()


def gini(values: Tensor, weights: Tensor) -> Tensor:
    """Return E|X − Y| / (2 E X) for independent X and Y, or NaN unless the mean is positive."""
    values, order = values.sort()
    weights = weights[order]
    rank = weights.cumsum(0) - weights / 2
    return _share_of_mean((weights * (2 * rank - 1)) @ values, values, weights)


def top_share(values: Tensor, weights: Tensor, top: Tensor) -> Tensor:
    """Return the share of the total that is held by each `top` fraction of the weight."""
    values, order = values.sort(descending=True)
    weights = weights[order]
    above = weights.cumsum(0) - weights
    included = (top[:, None] - above).clamp(min=0).minimum(weights)
    return _share_of_mean(included @ values, values, weights)


def quantile(low: Tensor, high: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Return quantiles, where each weight is spread evenly from its `low` to its `high`.

    A weight whose two ends are equal stays on that point. The quantile at level p is the least x at
    which the distribution function reaches p.
    """
    is_spread = high > low
    width = (high - low).where(is_spread, 1)

    def distribution_function(x: Tensor) -> Tensor:
        beyond = x[:, None] - low
        return (beyond / width).clamp(0, 1).where(is_spread, beyond >= 0) @ weights

    # The distribution function is linear between these corners. Bisection finds the right pair.
    corners = torch.cat([low, high]).sort().values
    first = torch.zeros(len(levels), dtype=torch.int64)
    last = first + len(corners) - 1
    with torch.no_grad():
        reached = levels * (1 - len(weights) * torch.finfo(weights.dtype).eps)  # but for rounding
        for _ in range(len(corners).bit_length()):
            middle = (first + last) // 2
            enough = distribution_function(corners[middle]) >= reached
            first, last = first.where(enough, middle + 1), middle.where(enough, last)
    upper = corners[last]
    between = (corners[(last - 1).clamp(min=0)] + upper).detach() / 2
    density = ((low < between[:, None]) & (between[:, None] < high)).double() @ (weights / width)
    on_line = between + (levels - distribution_function(between)) / density.where(density > 0, 1)
    return on_line.where((density > 0) & (on_line < upper), upper)


def _share_of_mean(part: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """Return the part as a share of the values' mean, or NaN unless that is clearly positive."""
    total = weights @ values
    if total > _ZERO_MEAN * (weights @ values.abs()):
        return part / total
    return torch.full_like(part, math.nan)
