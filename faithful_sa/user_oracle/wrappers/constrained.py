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
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.wrapper import Wrapper

_FAR = 1e12  # times the size of w: so far out, a projection lands at the set's extreme
_SAME_EXTREME = 1e-3  # the relative difference up to which two projections land at one extreme
_MOST_NUMBERS = 2**22  # in one call of `project`, when the set's extent is measured


class Constrained(Wrapper):
    """The normal map of an oracle that has `project`. Its iterate is u.

    Args:
        scale: γ. For a box it may differ between entries, and then has the shape of w.
    """

    def __init__(self, wrapped: Oracle, scale: Tensor | float = 1.0) -> None:
        super().__init__(wrapped)
        self.scale = torch.as_tensor(scale).to(self.start).expand_as(self.start)
        self.start = self.feasible(self.start)
        self._last_drawn_at: tuple[Tensor, Tensor] | None = None  # u and Πu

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
        # A chain takes many steps at one w, and projecting that costs more than most steps do.
        last = self._last_drawn_at
        if last is None or last[0].dtype != w.dtype or not torch.equal(last[0], w):
            last = self._last_drawn_at = w.clone(), self.feasible(w)
        return self.wrapped.draw_at(last[1].clone(), previous, rng)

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
        return image + (u - point) * (1 - 1 / self.scale).to(u)

    def extent(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest value of each entry over the set, near a feasible w."""
        return -self._greatest(w.double(), -1).to(w), self._greatest(w.double(), 1).to(w)

    def _greatest(self, w: Tensor, sign: int) -> Tensor:
        """Return the greatest value of sign · wᵢ over the set, or ∞ where none is found.

        Two points far out along each axis are projected. If they land together, the set ends there.
        """
        flat, size = w.reshape(-1), 1 + w.abs().max()
        greatest = []
        for entries in torch.arange(len(flat)).split(max(_MOST_NUMBERS // len(flat), 1)):
            axes = sign * torch.nn.functional.one_hot(entries, len(flat)).to(flat)
            from_far = (self.feasible(flat + _FAR * size * axes) * axes).sum(1)
            from_nearer = (self.feasible(flat + math.sqrt(_FAR) * size * axes) * axes).sum(1)
            is_bounded = torch.isclose(from_far, from_nearer, rtol=_SAME_EXTREME, atol=1 / _FAR)
            greatest.append(torch.where(is_bounded, from_far.maximum(from_nearer), math.inf))
        return torch.cat(greatest).view_as(w)
