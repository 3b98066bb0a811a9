"""Turns a constrained equation into an unconstrained one, by Robinson's (1992) normal map.

Let g(w) = T̂w − w, and let Π be the projection on a closed convex set. We want w = Π(w + 𝔼 g(w)).
That holds exactly when w = Πu for a root u of

    𝔼 g(Πu) + (Πu − u)/γ,

whatever γ > 0 is. So any solver can work on u, and the user's `apply` sees only feasible points.
The part of u outside the set is γ times the constraint's Lagrange multiplier. The noise is never
projected, which is why this has no bias, while clamping each noisy step does.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.wrappers.wrapper import Wrapper

# Moves of 4⁻¹⁵ to 4¹⁵ times the size of the start cover any units that rounding allows.
_MOVE_LENGTHS = [4.0**power for power in range(-15, 16)]
_FAR = 1e12  # times the size of w: so far out, a projection lands at the set's extreme
_MOST_NUMBERS = 2**22  # in one call of `project`, when the set's extent is measured


class Constrained(Wrapper):
    """The normal map of an oracle that has `project`. Its iterate is u, and `scale` is γ."""

    def __init__(self, wrapped: Oracle, scale: float = 1.0) -> None:
        super().__init__(wrapped)
        self.scale = scale
        self.start = self.feasible(self.start)

    def feasible(self, u: Tensor) -> Tensor:
        """Return Πu, for one point or for any batch of them."""
        points = u.reshape(-1, *self.start.shape)
        if len(points) > 1 and torch.equal(points[1:], points[:-1]):
            # A minibatch is applied at one point, and sorting it for each row would be slow.
            return self.feasible(points[0]).expand_as(points).reshape(u.shape).clone()
        return self.wrapped.project(points.clone()).detach().to(u).reshape(u.shape)

    def project(self, w: Tensor) -> Tensor:
        return w  # u is free

    def draw_at(self, w: Tensor, previous: Any, rng: np.random.Generator) -> Any:
        return self.wrapped.draw_at(self.feasible(w), previous, rng)

    def apply(self, sample: Any, w: Tensor) -> Tensor:
        point = self.feasible(w)
        return self._normal_map(w, point, as_operator(self.wrapped).image(sample, point))

    def exact(self, w: Tensor) -> Tensor | None:
        point = self.feasible(w)
        image = self.wrapped.exact(point.clone())
        return None if image is None else self._normal_map(w, point, image)

    def decode(self, w: Tensor) -> Tensor:
        return self.wrapped.decode(self.feasible(w))

    def _normal_map(self, u: Tensor, point: Tensor, image: Tensor) -> Tensor:
        """Return u plus its residual, given the `point` Πu and the `image` T̂Πu."""
        return image + (u - point) * (1 - 1 / self.scale)

    def extent(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest value of each entry over the set, near a feasible w."""
        return -self._greatest(w.double(), -1).to(w), self._greatest(w.double(), 1).to(w)

    def _greatest(self, w: Tensor, sign: int) -> Tensor:
        """Return the greatest value of sign · wᵢ over the set, or ∞ where none is found."""
        flat, far = w.reshape(-1), _FAR * (1 + w.abs().max())
        greatest = []
        for entries in torch.arange(len(flat)).split(max(_MOST_NUMBERS // len(flat), 1)):
            axes = sign * torch.nn.functional.one_hot(entries, len(flat)).to(flat)
            reached, short_of_it = (
                (self.feasible(flat + distance * axes) * axes).sum(1)
                for distance in (far, math.sqrt(_FAR) * (1 + w.abs().max()))
            )
            has_stopped = torch.isclose(reached, short_of_it, rtol=1e-3, atol=1 / _FAR)
            greatest.append(torch.where(has_stopped, reached.maximum(short_of_it), math.inf))
        return torch.cat(greatest).view_as(w)


def measured_scale(oracle: Constrained, draws: Minibatch, start: Tensor) -> float:
    """Return a γ with which the normal map is about as steep outside the set as g is inside it.

    Any γ has the same solution, but a sharp bend at the set's edge slows every solver. So γ is the
    length of the shortest feasible move that changes g appreciably, divided by that change. `draws`
    are samples of the unconstrained oracle.
    """
    w = oracle.feasible(start).reshape(-1).double()
    residuals = draws.tried(w)
    g, size = residuals.mean(0), residuals.square().sum(1).mean().sqrt().item()
    if not (math.isfinite(size) and g.any()):
        return 1.0
    direction = (1 + w.abs().max()) * g / g.abs().max()
    scale, largest_change = 1.0, 0.0
    for length in _MOVE_LENGTHS:
        for move in (length * direction, -length * direction):
            point = oracle.feasible(w + move)
            change = (draws.mean(point) - g).norm().item()
            rounding = 100 * draws.precision * (point.norm().item() + size)
            if change > max(2 * largest_change, rounding):  # or g has levelled off
                scale, largest_change = (point - w).norm().item() / change, change
        if largest_change >= size / 2:
            break
    # A power of two, so that rounding on another machine gives the same one.
    return 2.0 ** round(math.log2(scale)) if 0 < scale < math.inf else 1.0
