"""A constrained equation near an estimate, with g made linear and the projection kept exact.

The normal map has a kink wherever a constraint begins to bind, so no one Jacobian describes it when
a multiplier is near 0. But the kinks all come from the projection, which is known and cheap. With a
linear g, the equation can be solved for many values of the noise without another pass over draws.

As in `Jacobian`, a point has shape (parts, k), after any batch axis.
"""

import math

import torch
from torch import Tensor

from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.user_oracle.newton.jacobian import matvec, window
from faithful_sa.user_oracle.wrappers.constrained import Constrained

_SOLVED_TO = 1e-3  # of a standard error
_NUDGE = 1e-4  # of a standard error, for the slope of the projection
_RANK = 1e-6  # of the largest singular value: the set has no extent along a smaller one
# Whole Newton steps can cycle between faces of the set. Later ones stop just past each kink, and so
# follow a path on which the residual only shrinks.
_WHOLE_STEPS, _STEPS = 10, 60
_HALVINGS = 20  # of a step, which locate a kink to a millionth of it


class LocalModel:
    """The change in the normal map of `draws` between the point u and points nearby.

    Args:
        standard_error: that of each entry of u, which sets the scale.
    """

    def __init__(
        self, oracle: Constrained, draws: Minibatch, u: Tensor, standard_error: Tensor, jumps: bool
    ) -> None:
        self._oracle, self._u, self._unit = oracle, u, standard_error
        self._w = self._feasible(u)
        radius = window(u.shape[1], draws) * math.sqrt(draws.rows) if jumps else 1.0
        self._jacobian = self._jacobian_of_g(draws, radius)

    def change(self, x: Tensor) -> Tensor:
        """Return the normal map at u + x less that at u, for a batch of moves x."""
        move = self._feasible(self._u + x) - self._w
        return matvec(self._jacobian, move) + (move - x) / self._oracle.scale.reshape(self._u.shape)

    def solved(self, residuals: Tensor, guess: Tensor) -> Tensor:
        """Return, for each of `residuals`, the x with residual + change(x) = 0; or else NaN."""
        x, solution = guess, torch.full_like(guess, math.nan)
        for taken in range(_STEPS):
            jacobian = self._jacobian_at(x)
            step = _newton_step(jacobian, residuals + self.change(x))
            left = _newton_step(jacobian, residuals + self.change(x + step))
            is_solved = (left.abs() <= _SOLVED_TO * self._unit).all(-1, keepdim=True)
            solution = torch.where(is_solved & solution.isnan(), x + step, solution)
            if not solution.isnan().any():
                break
            step = step.nan_to_num(0, 0, 0)
            x = x + (step if taken < _WHOLE_STEPS else self._past_the_first_kink(x, step))
        return solution

    def _past_the_first_kink(self, x: Tensor, step: Tensor) -> Tensor:
        """Return the part of each step along which the projection has only just begun to bend."""
        u = self._u + x
        nudge = _NUDGE / (step / self._unit).abs().amax(-1, keepdim=True).clamp(min=_NUDGE)
        here = self._feasible(u)
        slope = (self._feasible(u + nudge * step) - here) / nudge
        straight, bent = torch.zeros_like(nudge), torch.ones_like(nudge)
        for _ in range(_HALVINGS):
            share = (straight + bent) / 2
            bend = self._feasible(u + share * step) - here - share * slope
            has_bent = (bend.abs() > 2 * _NUDGE * self._unit).any(-1, keepdim=True)
            straight = torch.where(has_bent, straight, share)
            bent = torch.where(has_bent, share, bent)
        return bent * step

    def _feasible(self, u: Tensor) -> Tensor:
        return self._oracle.feasible(u.flatten(-2)).view_as(u)

    def _axes(self) -> Tensor:
        """Return a move of one standard error along each axis, in all parts at once."""
        return torch.diag_embed(self._unit).transpose(0, 1)

    def _jacobian_of_g(self, draws: Minibatch, radius: float) -> Tensor:
        """Return g's Jacobian by least squares, from feasible points `radius` standard errors away.

        g need not be defined outside the set. At a feasible point, the normal map is g itself.
        """
        points = self._feasible(self._w + radius * torch.cat([self._axes(), -self._axes()]))
        here = draws.mean(self._w)
        changes = torch.stack([draws.mean(point) - here for point in points])
        moves = (points - self._w) / self._unit
        inverse = torch.linalg.pinv(moves.permute(1, 2, 0), rtol=_RANK)
        return changes.permute(1, 2, 0) @ inverse / self._unit[:, None]

    def _jacobian_at(self, x: Tensor) -> Tensor:
        """Return the Jacobian of `change` at each of the moves x, by differences."""
        here = self.change(x)
        columns = [self.change(x + _NUDGE * axis) - here for axis in self._axes()]
        return torch.stack(columns, -1) / (_NUDGE * self._unit[:, None])


def _newton_step(jacobian: Tensor, residual: Tensor) -> Tensor:
    return -torch.linalg.solve_ex(jacobian, residual[..., None]).result[..., 0]
