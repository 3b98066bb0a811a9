"""A line search for an equation g(w) = 0, which has no loss to minimise.

It looks for the multiple s of a direction d at which test · g(w + s·d) is near 0. If g is minus a
gradient and the test is d itself, that is the minimum along the line. Each part of w has its own s.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

FARTHEST = 1e14  # multiples of a residual. Beyond that, w itself is lost in rounding
_MOST_TRIALS = 40  # enough to grow to `FARTHEST`, and then to halve the bracket twenty times
_GROWTH = 8  # of the multiple, until the sign change is bracketed
# The share of test · g that may be left. Stopping short is safer than overshooting.
_MOST_LEFT, _MOST_OVERSHOT = 0.3, 0.1
_CLOSED = 0.999  # a bracket whose ends have this ratio has closed on a jump


def line_search(
    residual: Callable[[Tensor], Tensor],
    w: Tensor,
    direction: Tensor,
    test: Tensor,
    farthest: Tensor | float = FARTHEST,
) -> Tensor:
    """Return the multiple of `direction` at which test · residual has all but vanished.

    It has shape (parts, 1). It is 0 where test · residual is not positive at w, and ∞ where that
    stays positive beyond the multiple `farthest`.
    """
    at_w = (test * residual(w)).sum(1, True)
    done = ~(at_w > 0)
    length = (~done).to(w)
    too_short, too_long = torch.zeros_like(length), torch.full_like(length, math.inf)
    for _ in range(_MOST_TRIALS):
        left = (test * residual(w + length * direction)).sum(1, True) / at_w
        done |= (left >= -_MOST_OVERSHOT) & (left <= _MOST_LEFT)
        is_short = left > 0  # so NaN counts as too long
        too_short = torch.where(is_short, length, too_short)
        too_long = torch.where(is_short, too_long, length)
        has_closed = too_short > _CLOSED * too_long
        stopped = done | has_closed | (too_long.isinf() & (too_short > farthest))
        if stopped.all():
            break
        between = torch.where(too_short > 0, (too_short + too_long) / 2, too_long / _GROWTH)
        onward = torch.where(too_long.isinf(), _GROWTH * too_short, between)
        length = torch.where(stopped, length, onward)
    return torch.where(done, length, torch.where(too_long.isinf(), too_long, too_short))
