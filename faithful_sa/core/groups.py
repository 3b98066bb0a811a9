"""Student's t interval for a mean over independent groups, which lie along the first axis.

`tail` is the probability that the truth lies beyond one end.
"""

import math

import scipy.special
import torch
from torch import Tensor


def t_quantile(groups: int, tail: float) -> float:
    """Return how many standard errors lie between the mean and one end."""
    return -float(scipy.special.stdtrit(groups - 1, tail))


def margin_of_error(by_group: Tensor, tail: float) -> Tensor:
    """Return the distance from the groups' mean to one end."""
    return t_quantile(len(by_group), tail) * by_group.std(0) / math.sqrt(len(by_group))


def holding(estimate: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ends, widened to hold the estimate. Their distance then bounds its error too."""
    return torch.minimum(lower, estimate), torch.maximum(upper, estimate)
