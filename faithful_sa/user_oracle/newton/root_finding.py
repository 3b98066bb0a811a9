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
    Slope,
    differences,
    least_deviation,
    times,
    whitening,
)

_ITERATIONS, _TRIALS = 60, 40
_FARTHEST, _FARTHEST_NEWTON = 1e14, 50.0  # multiples of g and of Newton's step that are tried
_NUDGE = 0.1  # deviations of one draw, by which a point is moved to break a symmetry


class Route(Enum):
    """How a search moves where the Jacobian is unstable."""

    DOWNHILL = auto()  # by Newton's step if that goes with g, and otherwise along g
    NEWTON = auto()  # by Newton's step, whatever its direction
    FLOW = auto()  # by an implicit step along dw/dt = g. It stops only at a root that attracts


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

    def where(self, kept: Tensor, other: "MinibatchRoot") -> "MinibatchRoot":
        """Return this root in the parts that are `kept`, and the other one elsewhere."""
        return MinibatchRoot(
            torch.where(kept[:, None], self.w, other.w),
            self.slope.where(kept, other.slope),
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
        near = _search(draws, start, True, Route.DOWNHILL)
        if near.found.any():
            root = root.or_else(_search(draws, near.w, jumps, Route.DOWNHILL))
    if root.found.all():
        return root
    return root.or_else(_search(draws, start, jumps, Route.NEWTON))


def attracting_root(
    draws: Minibatch, root: MinibatchRoot, start: Tensor, jumps: bool
) -> MinibatchRoot:
    """Return `root`, or if it repels, one that attracts `start` or a point beside `root`."""
    repels = root.found & root.slope.repels()
    if not repels.any():
        return root
    directions = torch.from_numpy(generator(0).normal(size=start.shape)).to(start)
    nudge = _NUDGE * root.slope.axes().norm(dim=2) * directions
    # The start is nudged far less, so that it keeps to its own side of the root if it has one.
    for origin in (start + nudge / 100, root.w + nudge, root.w - nudge):
        other = _search(draws, origin, jumps, Route.FLOW)
        replaces = repels & other.found & ~other.slope.is_flat()
        root = other.where(replaces, root)
        if not (repels := repels & ~replaces).any():
            break
    return root


def search_path(draws: Minibatch, start: Tensor, jumps: bool) -> Iterator[Tensor]:
    """Yield the points that a search from `start` visits."""
    return (stop.w for stop in _stops(draws, start, jumps, Route.DOWNHILL))


def _search(draws: Minibatch, start: Tensor, jumps: bool, route: Route) -> MinibatchRoot:
    return deque(_stops(draws, start, jumps, route), maxlen=1)[0]


def _stops(draws: Minibatch, start: Tensor, jumps: bool, route: Route) -> Iterator[MinibatchRoot]:
    """Yield each point of a search, with its slope and whether it is a root."""
    care, w, (parts, k) = _JUMPING if jumps else _SMOOTH, start, start.shape
    basis = torch.diag_embed(torch.where(w == 0, 1, w.abs()))
    waited = torch.zeros(parts, dtype=torch.int64, device=w.device)
    ended = lost = at_jump = waited > 0
    residual = draws.mean if route is Route.NEWTON else _on_one_side(draws, start)
    for _ in range(_ITERATIONS):
        residuals = draws.tried(w.reshape(-1)).view(-1, parts, k)
        g = residuals.mean(0)
        white = _whitening_at(residuals, w.abs() + start.abs(), draws.precision, jumps)
        slope = Slope(basis, differences(draws, w, basis, jumps), white)
        allowed = max(care.close, draws.roughness(residuals)) * k / draws.rows
        close = times(white, g).square().sum(1) <= allowed
        if route is Route.FLOW:
            close &= ~slope.repels()
        suits = slope.singular_values().log().abs().amax(1) <= math.log(care.fit)
        waited = waited + close
        if jumps and k == 1:
            aside = jump_resolution(w, draws.precision)
            below, above = draws.mean(w - aside), draws.mean(w + aside)
            at_jump = (below * above < 0)[:, 0] & ~close
            if route is Route.FLOW:
                at_jump &= below[:, 0] > 0
        ended = lost | at_jump | ~g.isfinite().all(1) | (close & (suits | (waited > care.patience)))
        # Where g jumps over 0, as for a quantile of a count, Newton's steps have nothing to add.
        no_slope = Slope(0 * slope.basis, 0 * slope.change, slope.white)
        yield MinibatchRoot(w, no_slope.where(at_jump, slope), close | at_jump)
        if ended.all():
            return
        move, escapes = _move(residual, w, g, slope, route, moving=~(close | ended))
        w, lost = w + move, lost | escapes
        better = slope.better_basis(w, care.rescaling, jumps)
        basis = torch.where(ended[:, None, None], basis, better)


def _whitening_at(residuals: Tensor, size_of_w: Tensor, precision: float, jumps: bool) -> Tensor:
    g = residuals.mean(0)
    moments = torch.einsum("rpi,rpj->pij", residuals, residuals) / len(residuals)
    # Far from the root, the distance to it sets the scale in place of the noise.
    far = (g.abs() - (residuals - g).square().mean(0).sqrt()).clamp(min=0)
    return whitening(moments, far + least_deviation(size_of_w, precision, jumps))


def _move(
    residual: Callable[[Tensor], Tensor],
    w: Tensor,
    g: Tensor,
    slope: Slope,
    route: Route,
    moving: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return each part's next move, and whether g would drive that part off to infinity."""
    step, test, newton = _newton(slope, g, attracting=route is not Route.NEWTON)
    direction, test = (torch.where(newton, x, g) for x in (step, test))
    if route is Route.FLOW:
        rate = slope.growth_rate()[:, None]
        # This shift makes the step double a distance from the root in the direction that repels.
        shifted = torch.diag_embed((2 * rate).expand_as(g)) - slope.jacobian()
        implicit = torch.linalg.solve_ex(shifted, g[..., None]).result[..., 0]
        flows = (rate > 0) & ((implicit * g).sum(1, True) > 0)
        direction, test = (torch.where(flows, implicit, x) for x in (direction, test))
        newton = newton & ~flows
    farthest = torch.where(newton, _FARTHEST_NEWTON, _FARTHEST)
    length = line_search(residual, w, direction, test * moving[:, None], farthest)
    escapes = (length.isinf() & ~newton)[:, 0]
    length = torch.where(length.isinf() & newton, 1, length)
    return (length * direction).nan_to_num(0, 0, 0), escapes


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
