"""The exact point at which a mean residual with jumps changes its sign, by Shor's r-algorithm.

In a quantile regression the mean residual is minus the subgradient of a piecewise linear loss, and
its root is a corner, which a linear program would find. Newton's steps come within a fraction of a
standard error, and then zigzag across the loss's edges. The r-algorithm shrinks the space across
each edge that it meets, so that it goes along them.
"""

import math

import torch
from torch import Tensor

from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.user_oracle.newton.jacobian import Jacobian, matvec

_DILATION, _STEP_GROWTH = 3.0, 1.2  # the values that are customary for this method
_STEPS_PER_ENTRY = 100  # it usually gains a digit in about ten for each entry
_FOUND = 1e-5  # standard errors: the length of a step that ends the search
_NEARBY = 2  # standard errors: a search that goes further has met no such loss


def corner(draws: Minibatch, w: Tensor, jacobian: Jacobian) -> Tensor:
    """Return the corner near w, in each part whose slope is that of a convex or concave loss."""
    inverse = jacobian.inverse()
    sign = inverse.diagonal(0, 1, 2).sum(1).sign()[:, None]
    metric, failed = torch.linalg.cholesky_ex(sign[..., None] * (inverse + inverse.mT) / 2)
    metric = metric.masked_fill((failed > 0)[:, None, None], 0)
    standard_error = jacobian.root_deviation() / math.sqrt(draws.rows)

    x, g = w, sign * draws.mean(w)
    length = matvec(metric.mT, g).norm(dim=1, keepdim=True)  # that of Newton's step
    for _ in range(_STEPS_PER_ENTRY * w.shape[1]):
        direction = matvec(metric, _unit(matvec(metric.mT, g)))
        if ((length * direction).abs() <= _FOUND * standard_error).all():
            break
        x = x + length * direction
        ahead = sign * draws.mean(x)
        has_crossed = (ahead * direction).sum(1, True) <= 0
        across = _unit(matvec(metric.mT, ahead - g)) * has_crossed
        metric = metric - (1 - 1 / _DILATION) * matvec(metric, across)[..., None] * across[:, None]
        # Until it crosses, it keeps its direction and goes faster.
        length = torch.where(has_crossed, length, _STEP_GROWTH * length)
        g = torch.where(has_crossed, ahead, g)
    return torch.where(((x - w).abs() <= _NEARBY * standard_error).all(1, True), x, w)


def _unit(x: Tensor) -> Tensor:
    """Return each row scaled to length 1, or 0 if it is 0."""
    return (x / x.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
