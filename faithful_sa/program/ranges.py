"""The ranges that the results of a user's functions must lie in, wherever they count."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

_ROUNDING = 1e-12  # by which a chance may pass 0 or 1
_FLOAT32_ROUNDING = 5e-6  # by which a sum of chances may miss 1, if they were made in float32


class Range(NamedTuple):
    """`holds` tells which results are in range, and `demand` tells the user what was expected."""

    holds: Callable[[Tensor], Tensor]
    demand: str = "Mend it"


def _are_chances(p: Tensor) -> Tensor:
    return (p >= -_ROUNDING) & ((p.sum(-1, keepdim=True) - 1).abs() <= _FLOAT32_ROUNDING)


NUMBER = Range(lambda x: ~x.isnan())
VALUE = Range(lambda x: x < math.inf)
DISCOUNT = Range(lambda x: (x >= 0) & (x < math.inf), "It must be finite and not negative")
CHANCE = Range(lambda p: (p - 0.5).abs() <= 0.5 + _ROUNDING, "A chance must lie in [0, 1]")
CHANCES = Range(_are_chances, "Chances must not be negative, and must sum to 1")
