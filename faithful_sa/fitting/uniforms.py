"""The random numbers inside an expectation."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

_BITS = 52


def independent(rng: np.random.Generator, rows: int, dimension: int) -> Tensor:
    return torch.from_numpy(rng.random((rows, dimension)))


def balanced(rng: np.random.Generator, count: int, rows: int, dimension: int) -> Tensor:
    """Shape (count, rows, dimension): Sobol points and their mirror images. count is 1 or even.

    Each row flips the points' binary digits at random. So every point is exactly uniform, a mean
    over them is unbiased whatever the integrand, and rows are independent.
    """
    if count == 1 or dimension == 0:
        return torch.from_numpy(rng.random((count, rows, dimension)))
    flips = torch.from_numpy(rng.integers(2**_BITS, size=(rows, dimension)))
    digits = _sobol(count // 2, dimension)[:, None] ^ flips
    u = digits.double().add_(0.5).mul_(2.0**-_BITS)
    return torch.cat([u, 1 - u])


@lru_cache(maxsize=32)
def _sobol(count: int, dimension: int) -> Tensor:
    engine = torch.quasirandom.SobolEngine(dimension)
    return (engine.draw(count, dtype=torch.float64) * 2.0**_BITS).long()
