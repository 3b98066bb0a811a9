"""Risk-sensitive preferences (Hansen and Sargent, 1995). Their scale is v itself."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from faithful_sa.program.preferences.base import Preferences, described


@dataclass(frozen=True, kw_only=True, eq=False)
class RiskSensitive(Preferences):
    """Preferences for a `Program` that give bad outcomes extra weight, as in robust control.

        v = reward − (β/θ) log 𝔼 exp(−θ v′).

    After the process ends, v′ is 0. Neither the reward nor β may depend on noise.

    Args:
        theta: the risk sensitivity θ, as a number or a function of the `parameters`. At 0 these are
            ordinary preferences, and below 0 the agent likes risk.
    """

    theta: Any

    ranges: ClassVar = {"theta": (-math.inf, math.inf, "()")}

    @property
    def tilt(self) -> Tensor:
        return -self.theta

    def aggregate(self, reward: Tensor, beta: Tensor, later: Tensor) -> Tensor:
        return reward + beta * later

    def __str__(self) -> str:
        return f"risk-sensitive with {described('θ', self.theta)}"
