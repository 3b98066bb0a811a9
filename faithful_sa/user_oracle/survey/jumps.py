"""Finds out whether a sample's residual T̂w − w is discontinuous in w, as an indicator is.

Each draw gets a long segment in w. We cut it in three, keep the third whose change in the residual
is most unlike the others, and repeat. A jump ends up as a change that dwarfs the changes on both
sides of it, and a kink does not.
"""

import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch

_CUTS = 28  # they shorten a segment by a factor of 2e13, which is near the limit of float64
_JUMP_RATIO = 40  # a change that is so many times those beside it is a jump
_ROUNDING = 1000  # units in the last place, for a user's `apply` of many operations


def has_jumps(oracle: Oracle, draws: Minibatch, a: Tensor, b: Tensor) -> bool:
    """Return whether some draw's residual jumps between its row of `a` and its row of `b`."""
    row = torch.arange(draws.rows, device=a.device)
    at_a, at_b = draws.residuals_or_nan(a), draws.residuals_or_nan(b)
    # A residual with no slope anywhere has jumps, even if they are too far off or small to find.
    is_piecewise_constant = oracle.beta is None and bool(at_b.any())
    is_float64 = draws.precision == torch.finfo(torch.float64).eps
    for _ in range(_CUTS if is_float64 else _CUTS // 2):
        inner = [a.lerp(b, 1 / 3), a.lerp(b, 2 / 3)]
        points = torch.stack([a, *inner, b])
        values = torch.stack([at_a, *map(draws.residuals_or_nan, inner), at_b])
        changes = values.diff(dim=0)  # over each third, with shape (3, rows, entries)
        rounding = _ROUNDING * draws.precision * (points.abs() + values.abs()).amax(0)
        is_piecewise_constant &= bool((changes.abs() <= rounding).any(0).all())
        kept = _most_unusual_third(changes, rounding)
        a, b = points[kept, row], points[kept + 1, row]
        at_a, at_b = values[kept, row], values[kept + 1, row]
    before = (draws.residuals_or_nan(2 * a - b) - at_a).abs()
    after = (draws.residuals_or_nan(2 * b - a) - at_b).abs()
    is_jump = (at_b - at_a).abs() > _JUMP_RATIO * (before + after) + rounding
    return is_piecewise_constant or bool(is_jump.any())


def _most_unusual_third(changes: Tensor, rounding: Tensor) -> Tensor:
    """Return, for each row, which of three changes lies furthest from their median in any entry."""
    distance = (changes - changes.median(0).values).abs() / (changes.abs().sum(0) + rounding)
    return distance.nan_to_num(0).amax(2).argmax(0)
