"""Ordinary preferences: v = reward + β E v′."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from faithful_sa.program.numerics import weighted
from faithful_sa.program.preferences.base import Preferences


@dataclass(frozen=True, eq=False)
class DiscountedSum(Preferences):
    """The expected sum of discounted rewards, which a `Program` maximises by default."""

    additive: ClassVar = True

    @property
    def tilt(self) -> Tensor:
        return torch.zeros((), dtype=torch.float64)

    @property
    def neutral(self) -> float:
        return 0.0

    def aggregate(self, reward: Tensor, beta: Tensor, later: Tensor) -> Tensor:
        return reward + beta * later

    def mean(self, x: Tensor, chance: Tensor, dim: int) -> Tensor:
        return weighted(chance, x).sum(dim)

    def expect(self, x: Tensor, linear_mean: Callable[[Tensor], Tensor], dim: int) -> Tensor:
        return linear_mean(x)
