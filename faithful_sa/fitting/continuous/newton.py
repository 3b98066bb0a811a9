"""Newton's method for many smooth functions at once, each on its own unit cube."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.solvers.derivatives.products import pull

# From points of shape (..., rows, dimension) to their values, which are −∞ where infeasible.
Objective = Callable[[Tensor], Tensor]

EDGE = 1e-9  # points keep this far from the faces, on which a slope may be infinite
_MOST_STEPS = 24  # a smooth top takes two or three from a good start, and ten from a poor one
# A step is the last if it is below this share of the distance to the nearer face. The error that
# it leaves is about the square of that.
_SMALL_STEP = 3e-4
_ROUNDING, _NEGLIGIBLE = 1e-14, 1e-10  # gains, as shares of the value: none, and too small to seek
_EXPECTED_GAIN = (
    0.25,
    1.1,
)  # outside these multiples of the promised gain, other lengths are tried
_LENGTHS = torch.tensor([16, 4, 2, 1, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4], dtype=torch.float64)
_DAMPING = 0.1  # times the slope is added to the curvature, so that a linear function has a step
_LEAST_EIGENVALUE = 1e-8  # of a curvature that is scaled to a unit diagonal
_MOST_ROUNDS = 4  # of holding further entries at the faces that a step would cross


class Peak(NamedTuple):
    """Where each row's climb ended. It is `smooth` there if the first-order conditions hold."""

    cube: Tensor
    value: Tensor
    smooth: Tensor


def climb(objective_of: Callable[[Tensor], Objective], start: Tensor, value: Tensor) -> Peak:
    """Return the top of the peak on which each row of `start` lies, given its `value` there.

    `objective_of` takes the numbers of some rows. Those whose value is −∞ stay where they are.
    """
    cube, value = start.clone(), value.clone()
    smooth = torch.zeros(len(cube), dtype=torch.bool)
    rows = value.isfinite().nonzero()[:, 0]
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        f, here, height = objective_of(rows), cube[rows], value[rows]
        gradient, hessian = derivatives(f, here)
        step = newton_step(here, gradient, hessian)
        promised = (gradient * step).sum(-1) / 2
        is_small = (step.abs() <= _SMALL_STEP * here.minimum(1 - here)).all(-1)
        done = is_small | (promised <= _ROUNDING * height.abs())

        there = inside(here + step)
        reached = f(there)
        ratio = (reached - height) / promised
        surprised = ~done & ~((ratio > _EXPECTED_GAIN[0]) & (ratio < _EXPECTED_GAIN[1]))
        if surprised.any():
            tried = inside(here[surprised] + _LENGTHS[:, None, None] * step[surprised])
            there[surprised], reached[surprised] = highest(objective_of(rows[surprised]), tried)

        better = reached > height
        taken = better | (is_small & reached.isfinite())
        cube[rows[taken]], value[rows[taken]] = there[taken], reached[taken]
        smooth[rows] = done | (promised <= _NEGLIGIBLE * height.abs())
        rows = rows[better & ~done]
    return Peak(cube, value, smooth)


def highest(f: Objective, candidates: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's best point among the candidates on the first axis, and its value."""
    value, best = f(candidates).max(0)
    return candidates[best, torch.arange(len(best))], value


def inside(cube: Tensor) -> Tensor:
    """Return the nearest points that keep their distance from the faces."""
    return cube.clamp(EDGE, 1 - EDGE)


def at_a_face(cube: Tensor) -> Tensor:
    """Return which entries are at an end of their interval."""
    return cube.minimum(1 - cube) < 2 * EDGE


@torch.enable_grad()
def derivatives(f: Objective, x: Tensor, last: int | None = None) -> tuple[Tensor, Tensor]:
    """Return each row's gradient and Hessian, or only the `last` rows of that Hessian.

    Entries that are not finite count as 0.
    """
    x = x.detach().requires_grad_()
    gradient = pull(f(x).sum(), x, graph=True)
    units = torch.eye(x.shape[-1], dtype=x.dtype)[-(last or x.shape[-1]) :]
    hessian = torch.stack([pull(gradient, x, unit.expand_as(x)) for unit in units], 1)
    return gradient.detach().nan_to_num(0, 0, 0), hessian.nan_to_num(0, 0, 0)


def response(cube: Tensor, hessian: Tensor) -> Tensor:
    """Return the derivative of each top in some parameters, by the implicit function theorem.

    `hessian` is the derivative of the gradient in those parameters, and then in the cube. Entries
    at a face stay there, and so do all of a row that is at no top.
    """
    mixed, own = hessian.split([hessian.shape[2] - cube.shape[1], cube.shape[1]], 2)
    held = at_a_face(cube) | (own.diagonal(dim1=1, dim2=2) == 0)
    factor, failure = torch.linalg.cholesky_ex(_without(held, -own))
    moves = torch.cholesky_solve(mixed.masked_fill(held[..., None], 0), factor)
    return moves.masked_fill((failure != 0)[:, None, None], 0).nan_to_num(0, 0, 0)


def newton_step(cube: Tensor, gradient: Tensor, hessian: Tensor) -> Tensor:
    """Return a step uphill: to the top of the quadratic model, with the faces as constraints."""
    curvature = torch.diag_embed(_DAMPING * gradient.abs()) - hessian
    scale = curvature.diagonal(dim1=1, dim2=2).abs().sqrt()
    held = (at_a_face(cube) & (gradient * (cube - 0.5) > 0)) | (scale == 0)
    scale = scale.masked_fill(held, 1)
    curvature = _positive_definite(_without(held, curvature / scale[:, None] / scale[..., None]))

    def step_with(held: Tensor, moves: Tensor) -> Tensor:
        """Return the best step in which the entries that are held make these moves."""
        slope = gradient / scale - (curvature @ (moves * scale)[..., None])[..., 0]
        free = torch.linalg.solve_ex(_without(held, curvature), slope.masked_fill(held, 0)).result
        return torch.where(held, moves, free / scale)

    step = unconstrained = step_with(held, torch.zeros_like(cube))
    for _ in range(_MOST_ROUNDS):
        crossing = ~held & (inside(cube + step) != cube + step)
        if not crossing.any():
            break
        held = held | crossing
        step = step_with(held, (inside(cube + step) - cube) * held)
    is_uphill = (gradient * step).sum(-1, keepdim=True) > 0
    return torch.where(is_uphill, step, unconstrained).nan_to_num(0, 0, 0)


def _without(held: Tensor, matrix: Tensor) -> Tensor:
    """Return the matrices with the rows and columns of the identity for the held entries."""
    identity = torch.eye(held.shape[-1], dtype=matrix.dtype)
    return torch.where(held[:, None] | held[..., None], identity, matrix)


def _positive_definite(matrix: Tensor) -> Tensor:
    """Return the matrices with the signs of any negative eigenvalues turned."""
    failed = torch.linalg.cholesky_ex(matrix).info != 0
    if not failed.any():
        return matrix
    values, vectors = torch.linalg.eigh(matrix[failed].nan_to_num(0, 0, 0))
    values = values.abs().clamp(_LEAST_EIGENVALUE, math.inf)
    return matrix.index_put((failed,), (vectors * values[:, None]) @ vectors.mT)
