"""Measures the γ of a normal map.

Any γ has the same solution, but a sharp bend at the set's edge slows every solver. The normal map
has the slope 1/γ outside the set, so we choose γ to match the slope of g inside it.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.user_oracle.survey.separability import acts_by_entry
from faithful_sa.user_oracle.wrappers.constrained import Constrained

# Moves from a billionth to a billion times the size of the start cover any likely units.
_MOVE_LENGTHS = [8.0**power for power in range(-10, 11)]
_MOST_MEASURED = 600  # entries that each get their own γ, since each takes its own trials
_ROUNDING = 100  # units in the last place: a smaller change in g may be rounding
_TRIALS_AT_EACH_LENGTH = 4  # random directions, in the test for a box


def measured_scale(oracle: Constrained, draws: Minibatch, start: Tensor) -> Tensor:
    """Return γ for each entry, given `draws` of the unconstrained oracle and a feasible start.

    Only a box allows entries to differ. For any other set, that would change the solution.
    """
    w = start.reshape(-1).double()
    g, size = draws.mean(w), draws.mean_square(w).sqrt()

    def secant(direction: Tensor, watched: slice) -> float | None:
        return _secant(
            lambda length: oracle.feasible(w + length * (1 + w.abs().max()) * direction),
            lambda point: (draws.mean(point) - g)[watched].norm().item(),
            w,
            size[watched].norm().item(),
            draws.precision,
        )

    along_g = secant(g / g.abs().max(), slice(None)) if g.any() else None
    common = along_g or 1.0
    scale = torch.full_like(w, common)
    if 1 < len(w) <= _MOST_MEASURED and _is_a_box(oracle, w):
        for i, axis in enumerate(torch.eye(len(w)).to(w)):
            scale[i] = secant(axis, slice(i, i + 1)) or common
    # Powers of two, so that rounding on another machine gives the same ones.
    return scale.log2().round().exp2().view_as(start)


def _secant(
    point_at: Callable[[float], Tensor],
    change_at: Callable[[Tensor], float],
    w: Tensor,
    size: float,
    precision: float,
) -> float | None:
    """Return the shortest move that changes g by about its `size`, divided by that change.

    So long a move also measures a g that has jumps. It is None if no move changes g.
    """
    ratio, largest_change = None, 0.0
    for length in _MOVE_LENGTHS:
        for point in (point_at(length), point_at(-length)):
            change = change_at(point)
            rounding = _ROUNDING * precision * (point.norm().item() + size)
            # A longer move that does not double the change has met a g that levels off.
            if max(2 * largest_change, rounding) < change < math.inf:
                ratio, largest_change = (point - w).norm().item() / change, change
        if largest_change >= size / 2:
            break
    return ratio


def _is_a_box(oracle: Constrained, w: Tensor) -> bool:
    """Return whether the projection treats each entry on its own, at every distance."""
    distances = (1 + w.abs().max()) * w.new_tensor(_MOVE_LENGTHS).repeat(_TRIALS_AT_EACH_LENGTH)
    directions = torch.from_numpy(generator(0).normal(size=(len(distances), len(w)))).to(w)
    return acts_by_entry(oracle.feasible, w, distances[:, None] * directions)
