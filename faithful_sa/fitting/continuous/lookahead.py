"""Without a horizon, follows a change in w through the later periods, which makes a Newton step."""

from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.fitting.continuous.frame import Sloped
from faithful_sa.fitting.continuous.hidden_layer import Basis
from faithful_sa.fitting.continuous.network import Layer, Region

_GROWING = 3.0  # a series is cut where its terms are so many times their smallest
_FADED = 1e-3  # or where they have shrunk by this factor


class Lookahead(NamedTuple):
    """How a change in w comes back to the targets, through a few outcomes of the next period.

    Attributes:
        residual: the targets less the w that they were made from.
        z, discount: the next post-decision state under the policy, and the factor of w
            there, times the outcome's chance. Their axes are (outcome, row).
        periods: the most that the change is followed for.
    """

    residual: Sloped
    z: Sloped
    discount: Tensor
    periods: int


def later_change(basis: Basis, layer: Layer, region: Region, ahead: Lookahead) -> Tensor:
    """Return what the targets would gain, if w went on being fitted to them under this policy.

    The residual r changes w by its projection on the basis. That changes the targets in turn, and
    so on: r + M r + M² r + …, for a small matrix M. The sum is 0 at the fixed point. Away from it,
    it makes the step Newton's, so the number of passes need not grow with 1/(1 − β).
    """
    equations, units = basis.equations, len(layer.bias)
    rows, columns = equations.design.shape
    design = equations.design.new_zeros(columns + units, rows).T
    for outcome, discount in enumerate(ahead.discount):
        z = ahead.z.take(outcome)
        u = equations.frame.coordinates(z.level).clamp(
            region.low - region.room, region.high + region.room
        )
        probes = equations.probes_at(z, u, discount)
        probes.add_quadratic(design[:, :columns])
        design[:, columns:] += probes.of_layer(layer)

    returns = basis.projected(design)
    term = total = basis.projected(equations.right_side(ahead.residual)[:, None])[:, 0]
    first = smallest = term.norm()
    for _ in range(ahead.periods):
        term = returns @ torch.cat(basis.coefficients(term))
        smallest = smallest.minimum(size := term.norm())
        if not _FADED * first < size <= _GROWING * smallest:
            break
        total = total + term
    return design @ torch.cat(basis.coefficients(total))


def later_constant(ahead: Lookahead | None) -> float:
    """Return the same for a w that is one number."""
    if ahead is None:
        return 0.0
    discounts = ahead.discount.sum(0).mean() ** torch.arange(1, ahead.periods + 1)
    return (ahead.residual.level.mean() * discounts.sum()).item()
