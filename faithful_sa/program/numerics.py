"""Two small operations on chances, which every layer of a declared model needs."""

import math

import torch
from torch import Tensor


def weighted(a: Tensor, b: Tensor) -> Tensor:
    """Return a · b, where a 0 silences even a NaN or an infinity, and a NaN passes no gradient."""
    product = a * b
    if not math.isnan(product.detach().sum().item()):
        return product
    lost = product.isnan()
    product = torch.where(lost, 0.0, a) * torch.where(lost, 0.0, b)
    return product.masked_fill(lost & (a != 0) & (b != 0), math.nan)


def at_quantile(weights: Tensor, u: Tensor) -> Tensor:
    """Return the position on the last axis at which the weights pass the share u of their sum."""
    below = weights.cumsum(-1)
    return (below <= u[..., None] * below[..., -1:]).sum(-1).clamp(max=weights.shape[-1] - 1)
