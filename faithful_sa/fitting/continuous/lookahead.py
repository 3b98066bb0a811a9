"""Without a horizon, follows a change in w through the later periods, which makes a Newton step."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.fitting.continuous.frame import Sloped
from faithful_sa.fitting.continuous.hidden_layer import Basis
from faithful_sa.fitting.continuous.network import Network

_GROWING = 3.0  # a series diverges if its terms reach so many times their smallest
_FADED = 1e-3  # it has converged once they have shrunk by this factor


class Lookahead(NamedTuple):
    """How a change in w comes back to the targets, through a few outcomes of the next period.

    Attributes:
        gain: what the targets gain if a network replaces the w that they were made from.
        z, discount: the next post-decision state under the policy, and the factor of w
            there, times the outcome's chance. Their axes are (outcome, row).
        periods: the most that the change is followed for.
    """

    gain: Callable[[Network], Sloped]
    z: Sloped
    discount: Tensor
    periods: int


def later_change(basis: Basis, plain: Network, ahead: Lookahead) -> Tensor:
    """Return what the targets would gain, if w went on being fitted to them under this policy.

    The `plain` fit changes the targets by some g. Its projection on the basis changes them in turn,
    and so on: g + M g + M² g + …, for a small matrix M. The sum is 0 at the fixed point. Away from
    it, it makes the step Newton's, so the number of passes need not grow with 1/(1 − β).

    The earlier w is read only where its own policy leads. At a stray row it may be far off.
    """
    equations, layer, region = basis.equations, plain.layer, plain.region
    (rows, columns), units = equations.design.shape, len(layer.bias)
    design = equations.design.new_zeros(columns + units, rows).T
    for outcome, discount in enumerate(ahead.discount):
        z = ahead.z.take(outcome)
        u = equations.frame.coordinates(z.level).clamp(
            region.low - region.room, region.high + region.room
        )
        probes = equations.probes_at(z, u, discount)
        probes.add_quadratic(design[:, :columns])
        design[:, columns:] += probes.of_layer(layer)

    returns, gain = basis.projected(design), equations.right_side(ahead.gain(plain))
    total = _series(basis, returns, basis.projected(gain[:, None])[:, 0], ahead.periods)
    return gain + design @ torch.cat(basis.coefficients(total))


def _series(basis: Basis, returns: Tensor, first: Tensor, most: int) -> Tensor:
    """Return the sum of g + M g + …, for projections. If it diverges, stop at its smallest term."""
    term = total = up_to_smallest = first
    smallest = first.norm()
    for _ in range(most):
        term = returns @ torch.cat(basis.coefficients(term))
        total, size = total + term, term.norm()
        if not size <= _GROWING * smallest:
            return up_to_smallest
        if size <= _FADED * first.norm():
            break
        if size < smallest:
            smallest, up_to_smallest = size, total
    return total


def later_constant(plain: Network, ahead: Lookahead | None) -> float:
    """Return the same for a w that is one number."""
    if ahead is None:
        return 0.0
    discounts = ahead.discount.sum(0).mean() ** torch.arange(ahead.periods)
    return (ahead.gain(plain).level.mean() * discounts.sum()).item()
