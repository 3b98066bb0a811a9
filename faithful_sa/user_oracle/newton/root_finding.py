"""The root of a minibatch's mean residual g, from anywhere and at any scale.

Each step is Newton's, with a line search. Where g is flat, the step is along g itself. Where its
Jacobian is unstable, Newton's step would head for a root that repels, such as a saddle point. So
the step there is an implicit one along the flow dw/dt = g, which goes where plain iteration would.

If no root attracts, as when g has the other sign, Newton's steps are tried without that care.

A point has a row for each part of w. Parts do not act on each other.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.user_oracle.newton.jacobian import (
    Jacobian,
    differences,
    least_deviation,
    matvec,
    whitening,
)
from faithful_sa.user_oracle.newton.line_search import FARTHEST, line_search

_MOST_ITERATIONS = 60  # of one search
_FARTHEST_NEWTON = 50.0  # the longest multiple of Newton's step that is tried
_NUDGE = 0.1  # standard deviations of one draw, by which a root is left to break a symmetry
_START_NUDGE_DIVISOR = 100  # the start is nudged far less, so that it keeps to its side of the root
_NEUTRAL_RATE = 1e-9  # of the largest eigenvalue: a smaller positive one still counts as stable
# A jump is located to this power of the machine's precision, which is 7e-11 in float64, times the
# size of w. An entry that is 0 is given a small size.
_JUMP_POWER, _SIZE_OF_ZERO = 0.65, 1e-3


class Route(Enum):
    """How a search moves where the Jacobian is unstable."""

    DOWNHILL = auto()  # by Newton's step if that goes with g, and otherwise along g
    NEWTON = auto()  # by Newton's step, whatever its direction
    FLOW = auto()  # by an implicit step along dw/dt = g. It stops only at a root that attracts


class Tolerances(NamedTuple):
    """When a search ends, and how fast its basis for differences may change."""

    close: float  # the squared residual that ends the search, beside that of sampling noise
    rescaling: float  # the most that the basis changes at once
    fit: float  # the basis suits J if its singular values are within this factor of 1
    patience: int  # the iterations at the root that the basis gets to do so


_SMOOTH = Tolerances(close=0.01, rescaling=1e3, fit=50, patience=4)
# Differences across jumps are noisy and depend on their length, so the basis must move with care.
_JUMPING = Tolerances(close=0.3, rescaling=8, fit=2, patience=12)


class MinibatchRoot(NamedTuple):
    """The point that a search has reached, the Jacobian there, and which parts are at a root."""

    w: Tensor
    jacobian: Jacobian
    found: Tensor

    def where(self, kept: Tensor, other: "MinibatchRoot") -> "MinibatchRoot":
        """Return this root in the parts that are `kept`, and the other one elsewhere."""
        return MinibatchRoot(
            torch.where(kept[:, None], self.w, other.w),
            self.jacobian.where(kept, other.jacobian),
            torch.where(kept, self.found, other.found),
        )

    def or_else(self, other: "MinibatchRoot") -> "MinibatchRoot":
        """Return this root, but the other one in the parts where only that was found."""
        return self.where(self.found | ~other.found, other)


def find_root(draws: Minibatch, start: Tensor, jumps: bool) -> MinibatchRoot:
    """Return a root, and one that attracts if such a root is within reach of `start`."""
    # Across jumps, a Jacobian far from the root is too noisy to tell whether it is stable.
    if not jumps and (root := _search(draws, start, jumps, Route.FLOW)).found.all():
        return root
    return attracting_root(draws, nearest_root(draws, start, jumps), start, jumps)


def nearest_root(draws: Minibatch, start: Tensor, jumps: bool) -> MinibatchRoot:
    """Return the root that a search from `start` comes to first, whether it attracts or not."""
    root = _search(draws, start, jumps, Route.DOWNHILL)
    if not (jumps or root.found.all()):  # from afar, a clamp is as good as a jump
        near = _search(draws, start, jumps=True, route=Route.DOWNHILL)
        if near.found.any():
            root = root.or_else(_search(draws, near.w, jumps, Route.DOWNHILL))
    if root.found.all():
        return root
    return root.or_else(_search(draws, start, jumps, Route.NEWTON))


def attracting_root(
    draws: Minibatch, root: MinibatchRoot, start: Tensor, jumps: bool
) -> MinibatchRoot:
    """Return `root`, or if it repels, one that attracts `start` or a point beside `root`."""
    repels = root.found & root.jacobian.repels()
    if not repels.any():
        return root
    directions = torch.from_numpy(generator(0).normal(size=start.shape)).to(start)
    nudge = _NUDGE * root.jacobian.root_deviation() * directions
    for origin in (start + nudge / _START_NUDGE_DIVISOR, root.w + nudge, root.w - nudge):
        other = _search(draws, origin, jumps, Route.FLOW)
        replaces = repels & other.found & ~other.jacobian.is_flat()
        root = other.where(replaces, root)
        repels = repels & ~replaces
        if not repels.any():
            break
    return root


def search_path(draws: Minibatch, start: Tensor, jumps: bool) -> Iterator[Tensor]:
    """Yield the points that a search from `start` visits."""
    return (point.w for point in _iterates(draws, start, jumps, Route.DOWNHILL))


def _search(draws: Minibatch, start: Tensor, jumps: bool, route: Route) -> MinibatchRoot:
    """Return the last point of a search."""
    return deque(_iterates(draws, start, jumps, route), maxlen=1)[0]


def _iterates(
    draws: Minibatch, start: Tensor, jumps: bool, route: Route
) -> Iterator[MinibatchRoot]:
    """Yield each point of a search, with its Jacobian and whether it is a root.

    A part goes on at its root until the basis suits J there, since the caller needs J too.
    """
    tolerances = _JUMPING if jumps else _SMOOTH
    w, (parts, k) = start, start.shape
    basis = torch.diag_embed(torch.where(w == 0, 1, w.abs()))
    iterations_at_root = torch.zeros(parts, dtype=torch.int64, device=w.device)
    diverged = at_jump = torch.zeros(parts, dtype=torch.bool, device=w.device)
    residual = draws.mean if route is Route.NEWTON else _on_one_side(draws, start)
    for _ in range(_MOST_ITERATIONS):
        residuals = draws.residuals_or_nan(w.reshape(-1)).view(-1, parts, k)
        g = residuals.mean(0)
        white = _whitening_at(residuals, w.abs() + start.abs(), draws.precision, jumps)
        jacobian = Jacobian(basis, differences(draws, w, basis, jumps), white)

        allowed = max(tolerances.close, draws.roughness(residuals)) * k / draws.rows
        at_root = matvec(white, g).square().sum(1) <= allowed
        if route is Route.FLOW:
            at_root &= ~jacobian.repels()
        iterations_at_root = iterations_at_root + at_root
        if jumps and k == 1:
            at_jump = _jumps_over_zero(draws, w, route) & ~at_root
        basis_suits = jacobian.singular_values().log().abs().amax(1) <= math.log(tolerances.fit)
        finished = at_root & (basis_suits | (iterations_at_root > tolerances.patience))
        ended = finished | at_jump | diverged | ~g.isfinite().all(1)

        # Where g jumps over 0, as for a quantile of a count, Newton's steps have nothing to add.
        zero = Jacobian(0 * jacobian.basis, 0 * jacobian.change, jacobian.white)
        yield MinibatchRoot(w, zero.where(at_jump, jacobian), at_root | at_jump)
        if ended.all():
            return
        move, escapes = _move(residual, w, g, jacobian, route, moving=~(at_root | ended))
        w, diverged = w + move, diverged | escapes
        better = jacobian.better_basis(w, tolerances.rescaling, jumps)
        basis = torch.where(ended[:, None, None], basis, better)


def _jumps_over_zero(draws: Minibatch, w: Tensor, route: Route) -> Tensor:
    """Return, for parts of one entry, whether g changes its sign right at w."""
    aside = jump_resolution(w, draws.precision)
    below, above = draws.mean(w - aside), draws.mean(w + aside)
    changes_sign = (below * above < 0)[:, 0]
    if route is Route.FLOW:  # the jump attracts only if g points at it from both sides
        return changes_sign & (below[:, 0] > 0)
    return changes_sign


def _whitening_at(residuals: Tensor, size_of_w: Tensor, precision: float, jumps: bool) -> Tensor:
    """Return the whitening matrix for residuals of shape (rows, parts, k)."""
    g = residuals.mean(0)
    moments = torch.einsum("rpi,rpj->pij", residuals, residuals) / len(residuals)
    # Far from the root, the distance to it sets the scale in place of the noise.
    far = (g.abs() - (residuals - g).square().mean(0).sqrt()).clamp(min=0)
    return whitening(moments, far + least_deviation(size_of_w, precision, jumps))


def _move(
    residual: Callable[[Tensor], Tensor],
    w: Tensor,
    g: Tensor,
    jacobian: Jacobian,
    route: Route,
    moving: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return each part's next move, and whether g would drive that part off to infinity."""
    step, test, newton = _newton(jacobian, g, attracting=route is not Route.NEWTON)
    direction, test = torch.where(newton, step, g), torch.where(newton, test, g)
    if route is Route.FLOW:
        rate = jacobian.growth_rate()[:, None]
        # This shift makes the step double a distance from the root in the direction that repels.
        shifted = torch.diag_embed((2 * rate).expand_as(g)) - jacobian.matrix()
        implicit = torch.linalg.solve_ex(shifted, g[..., None]).result[..., 0]
        flows = (rate > 0) & ((implicit * g).sum(1, True) > 0)
        direction = torch.where(flows, implicit, direction)
        test = torch.where(flows, implicit, test)
        newton = newton & ~flows
    farthest = torch.where(newton, _FARTHEST_NEWTON, FARTHEST)
    length = line_search(residual, w, direction, test * moving[:, None], farthest)
    escapes = (length.isinf() & ~newton)[:, 0]
    length = torch.where(length.isinf() & newton, 1, length)
    return (length * direction).nan_to_num(0, 0, 0), escapes


def _on_one_side(draws: Minibatch, start: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function g, but with NaN beyond any pole at 0.

    A standard deviation has such a pole. Iteration from `start` would not cross it.
    """
    poles = torch.zeros_like(start, dtype=torch.bool)
    if not draws.mean(0 * start).isfinite().all():
        for i, others in enumerate(1 - torch.eye(start.shape[1]).to(start)):
            poles[:, i] = ~draws.mean(others * start).isfinite().all(1)

    def residual(w: Tensor) -> Tensor:
        return draws.mean(w).masked_fill((poles & (w * start < 0)).any(1, True), math.nan)

    return residual


def jump_resolution(w: Tensor, precision: float) -> Tensor:
    """Return how closely a jump is located, for each entry of w."""
    return precision**_JUMP_POWER * (w.abs() + _SIZE_OF_ZERO)


def _newton(jacobian: Jacobian, g: Tensor, attracting: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return Newton's step, the `test` for its line search, and whether it is to be taken.

    If only an `attracting` root is wanted, the step is not taken if it heads for one that repels.
    """
    inverse, J = jacobian.inverse(), jacobian.matrix()
    step = matvec(inverse, g)
    onward = matvec(inverse.mT, step)  # with this test, the next step is to be across this one
    if not attracting:
        return step, onward, torch.ones_like(g[:, :1], dtype=torch.bool)
    # If g is minus a gradient, the step itself as the test minimises along it.
    descends = (step * g).sum(1, True) > 0
    stable = descends
    if not descends.all():
        rates = torch.linalg.eigvals(J).real
        stable = rates.amax(1, True) <= _NEUTRAL_RATE * rates.abs().amax(1, True)
    # Where g is flat in some direction, the step leaves that part of it.
    before = matvec(jacobian.white, g).square().sum(1, True)
    after = matvec(jacobian.white, g + matvec(J, step)).square().sum(1, True)
    return step, torch.where(descends, step, onward), (descends | stable) & (after < before / 2)
