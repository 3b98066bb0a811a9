"""How a variable changes between the points of a state's grid: its slope, and its spread."""

from typing import NamedTuple

import torch
from torch import Tensor


class Spread(NamedTuple):
    """Weights that each lie evenly between a low and a high value of a variable."""

    low: Tensor
    high: Tensor
    weights: Tensor


def slope(x: Tensor, points: Tensor, dim: int) -> Tensor:
    """Return the slope of x along an axis with these points, by a parabola through its neighbours.

    Where one neighbour is missing or not finite, it is the slope of the line to the other.
    """
    x, steps = x.movedim(dim, -1), points.diff()
    secants, known = _secants(x, x.isfinite(), steps)
    # A parabola's slope is the mean of the two secants, with more weight on the shorter one.
    weights = known / steps.abs()
    total = _before(weights) + _after(weights)
    found = (_before(weights * secants) + _after(weights * secants)) / total.where(total > 0, 1)
    return found.masked_fill(total == 0, torch.nan).movedim(-1, dim)


def spread(x: Tensor, valid: Tensor, weights: Tensor, points: Tensor, dim: int) -> Spread:
    """Spread each grid point's weight over the values of x within half a step of that point.

    The result has one more axis, last, for three parts: the weight below the point, that on it, and
    that above it. Only at an end of the grid does any stay on the point. That is the weight in
    excess of the next point's density, such as that of the households at a borrowing limit.
    """
    x, valid, weights = (array.movedim(dim, -1) for array in (x, valid, weights))
    steps = points.diff()
    below, above = _before(steps) / 2, _after(steps) / 2
    density = weights / (below + above)
    first, last = density[..., :2].amin(-1, keepdim=True), density[..., -2:].amin(-1, keepdim=True)
    even = torch.cat([first, density[..., 1:-1], last], -1)
    rate = _gentler_slope(*_secants(x, valid & x.isfinite(), steps))
    ends = torch.stack([x - rate * below, x, x + rate * above], -1)
    parts = torch.stack([even * below, (density - even) * (below + above), even * above], -1)
    low, high = ends.minimum(x[..., None]), ends.maximum(x[..., None])
    return Spread(*(array.movedim(-2, dim) for array in (low, high, parts)))


def _gentler_slope(secants: Tensor, known: Tensor) -> Tensor:
    """Return the smaller of the secants on a point's two sides, or 0 if their signs differ.

    So nothing is spread across a jump, and a variable with a few distinct values keeps them.
    """
    secants = secants * known
    # An end has no secant beyond it, so it takes the two that are nearest.
    second, second_last = secants[..., :2][..., -1:], secants[..., -2:][..., :1]
    left, right = torch.cat([second, secants], -1), torch.cat([secants, second_last], -1)
    return left.where(left.abs() < right.abs(), right) * (left * right > 0)


def _secants(x: Tensor, valid: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Return the slope over each step of the last axis, and whether both its ends are valid."""
    return x.where(valid, 0).diff() / steps, valid[..., 1:] & valid[..., :-1]


def _before(by_step: Tensor) -> Tensor:
    """Return, for each point, the entry of the step that ends there, or 0."""
    return torch.nn.functional.pad(by_step, (1, 0))


def _after(by_step: Tensor) -> Tensor:
    """Return, for each point, the entry of the step that begins there, or 0."""
    return torch.nn.functional.pad(by_step, (0, 1))
