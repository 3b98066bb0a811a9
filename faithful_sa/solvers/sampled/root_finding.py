"""The root of a minibatch's mean residual g, from anywhere and at any scale.

Each step is Newton's, with a line search. Where g is flat or its Jacobian is unstable, the step is
along g itself, as plain iteration would go. That finds the root which attracts the start. If none
does, as when g has the other sign, Newton's steps are tried alone.

A point has a row for each part of w. Parts do not act on each other.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.solvers.sampled.slope import (
    Slope,
    differences,
    least_deviation,
    times,
    whitening,
)

_ITERATIONS, _TRIALS = 60, 40
_FARTHEST, _FARTHEST_NEWTON = 1e14, 50.0  # multiples of g and of Newton's step that are tried


class Care(NamedTuple):
    close: float  # the squared residual that ends the search, beside that of sampling noise
    rescaling: float  # the most that the basis changes at once
    fit: float  # the basis suits J if its singular values are within this factor of 1
    patience: int  # the iterations at the root that the basis gets to do so


_SMOOTH, _JUMPING = Care(0.01, 1e3, 50, 4), Care(0.3, 8, 2, 12)


class MinibatchRoot(NamedTuple):
    w: Tensor
    slope: Slope
    found: Tensor  # for each part

    def or_else(self, other: "MinibatchRoot") -> "MinibatchRoot":
        kept = self.found | ~other.found
        w = torch.where(kept[:, None], self.w, other.w)
        return MinibatchRoot(w, self.slope.where(kept, other.slope), self.found | other.found)


def find_root(draws: Minibatch, start: Tensor, jumps: bool) -> MinibatchRoot:
    root = _search(draws, start, jumps, attracting=True)
    if not (jumps or root.found.all()):  # from afar, a clamp is as good as a jump
        near = _search(draws, start, jumps=True, attracting=True)
        if near.found.any():
            root = root.or_else(_search(draws, near.w, jumps, attracting=True))
    if root.found.all():
        return root
    return root.or_else(_search(draws, start, jumps, attracting=False))


def _search(draws: Minibatch, start: Tensor, jumps: bool, attracting: bool) -> MinibatchRoot:
    care, w, (parts, k) = _JUMPING if jumps else _SMOOTH, start, start.shape
    basis = torch.diag_embed(torch.where(w == 0, 1, w.abs()))
    waited = torch.zeros(parts, dtype=torch.int64, device=w.device)
    ended = lost = at_jump = waited > 0
    residual = _on_one_side(draws, start) if attracting else draws.mean
    for _ in range(_ITERATIONS):
        residuals = draws.tried(w.reshape(-1)).view(-1, parts, k)
        g = residuals.mean(0)
        moments = torch.einsum("rpi,rpj->pij", residuals, residuals) / draws.rows
        # Far from the root, the distance to it sets the scale in place of the noise.
        far = (g.abs() - (residuals - g).square().mean(0).sqrt()).clamp(min=0)
        least = least_deviation(w.abs() + start.abs(), draws.precision, jumps)
        white = whitening(moments, far + least)
        slope = Slope(basis, differences(draws, w, basis, jumps), white)
        close = times(white, g).square().sum(1) <= care.close * k / draws.rows
        suits = slope.singular_values().log().abs().amax(1) <= math.log(care.fit)
        waited = waited + close
        if jumps and k == 1:
            aside = jump_resolution(w, draws.precision)
            below, above = draws.mean(w - aside), draws.mean(w + aside)
            at_jump = (below * above < 0)[:, 0] & ~close
        ended = lost | at_jump | ~g.isfinite().all(1) | (close & (suits | (waited > care.patience)))
        if ended.all():
            break
        step, test, newton = _newton(slope, g, attracting)
        direction, test = (torch.where(newton, x, g) for x in (step, test))
        test = test * ~(close | ended)[:, None]
        farthest = torch.where(newton, _FARTHEST_NEWTON, _FARTHEST)
        length = line_search(residual, w, direction, test, farthest)
        lost = lost | (length.isinf() & ~newton)[:, 0]
        length = torch.where(length.isinf() & newton, 1, length)
        w = w + (length * direction).nan_to_num(0, 0, 0)
        better = slope.better_basis(w, care.rescaling, jumps)
        basis = torch.where(ended[:, None, None], basis, better)
    # Where g jumps over 0, as for a quantile of a count, Newton's steps have nothing to add.
    no_slope = Slope(0 * slope.basis, 0 * slope.change, slope.white)
    return MinibatchRoot(w, no_slope.where(at_jump, slope), close | at_jump)


def _on_one_side(draws: Minibatch, start: Tensor) -> Callable[[Tensor], Tensor]:
    """g, but NaN beyond a pole at 0, as of a deviation. Iteration from `start` would not cross."""
    poles = torch.zeros_like(start, dtype=torch.bool)
    if not draws.mean(0 * start).isfinite().all():
        for i, others in enumerate(1 - torch.eye(start.shape[1]).to(start)):
            poles[:, i] = ~draws.mean(others * start).isfinite().all(1)

    def residual(w: Tensor) -> Tensor:
        return draws.mean(w).masked_fill((poles & (w * start < 0)).any(1, True), math.nan)

    return residual


def jump_resolution(w: Tensor, precision: float) -> Tensor:
    """How closely a jump is located."""
    return precision**0.65 * (w.abs() + 1e-3)


def _newton(slope: Slope, g: Tensor, attracting: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Newton's step, the `test` for its line search, and whether it is to be taken."""
    inverse, J = slope.inverse(), slope.jacobian()
    step = times(inverse, g)
    onward = times(inverse.mT, step)  # with this test, the next step is to be across this one
    if not attracting:
        return step, onward, torch.ones_like(g[:, :1], dtype=torch.bool)
    # If g is minus a gradient, the step itself as the test minimises along it.
    descends = (step * g).sum(1, True) > 0
    stable = descends
    if not descends.all():
        rates = torch.linalg.eigvals(J).real
        stable = rates.amax(1, True) <= 1e-9 * rates.abs().amax(1, True)
    left, whole = (times(slope.white, x).square().sum(1, True) for x in (g + times(J, step), g))
    return step, torch.where(descends, step, onward), (descends | stable) & (left < whole / 2)


def line_search(
    residual: Callable[[Tensor], Tensor],
    w: Tensor,
    direction: Tensor,
    test: Tensor,
    farthest: Tensor | float = _FARTHEST,
) -> Tensor:
    """The multiple of `direction` at which test · residual has all but vanished, or else ∞."""
    first = (test * residual(w)).sum(1, True)
    done = ~(first > 0)
    length = (~done).to(w)
    short, long = torch.zeros_like(length), torch.full_like(length, math.inf)
    for _ in range(_TRIALS):
        left = (test * residual(w + length * direction)).sum(1, True) / first
        done |= (left >= -0.1) & (left <= 0.3)
        # NaN counts as too far.
        short, long = torch.where(left > 0, length, short), torch.where(left > 0, long, length)
        stopped = done | (short > 0.999 * long) | (long.isinf() & (short > farthest))
        if stopped.all():
            break
        between = torch.where(short > 0, (short + long) / 2, long / 8)
        onward = torch.where(long.isinf(), 8 * short, between)
        length = torch.where(stopped, length, onward)
    return torch.where(done, length, torch.where(long.isinf(), long, short))
