"""Tests for a root that is no answer: one that repels, is not determined, or lies at infinity."""

import math

import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.wrapper import wrapper_of
from faithful_sa.user_oracle.intervals.residuals import TINY, Residuals
from faithful_sa.user_oracle.newton.jacobian import (
    Jacobian,
    can_store_jacobian,
    in_parts,
    matvec,
    short_step,
)
from faithful_sa.user_oracle.newton.line_search import line_search
from faithful_sa.user_oracle.newton.pooled_root import pooled_root
from faithful_sa.user_oracle.newton.root_finding import (
    MinibatchRoot,
    attracting_root,
    nearest_root,
    search_path,
)
from faithful_sa.user_oracle.survey.survey import Survey
from faithful_sa.user_oracle.wrappers.constrained import Constrained

UNDETERMINED = (
    "The draws do not determine w: in some direction, the mean of T̂w − w is flat or levels off. So "
    "T may have many fixed points, or none. Take out any entry of w that is redundant or never "
    "moves, or use more draws. If T̂ has a pole, the search may have crossed it: give NaN beyond it."
)
RUNS_OFF = (
    "No root exists: w runs off to infinity, and v is only where the search stopped. The mean of "
    "T̂w − w levels off at 0 on the way, so T has no fixed point that the draws can find. That "
    "happens in a logit whose outcome some regressor predicts perfectly, and for a quantile at "
    "level 0 or 1. Add a penalty or a constraint, or take out that regressor."
)
_REPELS = "The estimate is a root that repels, such as a saddle point: iteration would leave it."

_CLEARLY = 4  # standard errors
_FEWEST_ROWS, _ROWS_PER_ENTRY = 256, 8  # in a minibatch that is searched
_SMALL = 32  # entries, up to which a Jacobian costs less than Arnoldi's method
_SOLVED_TO = 1e-6  # standard errors, so that only the entries that run off differ between searches
_FURTHER = 3  # times the way so far, from where the second search begins
_ALONG_A_RAY = (0.1, 0.3, 1, 3, 10)  # multiples of that way, at which the residual is tried
_NO_NOISE_LEFT = 1e-8  # of the residual's mean square at the start
_VANISHED = 1e-3  # of the residual that drives w outward
_ROWS_TO_FIND_ANOTHER_ROOT = 1024  # at least, so that two roots can be told apart
_LEVELLING_SLACK = 1e-2  # a slope must fall this far below a half to count as levelling off
_STRAIGHT = 1e-6  # of a move: a projection that bends less along it is linear
_STEP_OFF_THE_ROOT = 1e-2  # standard deviations, in a direction that repels
_SHOWN_ENTRIES = 6  # of another root, in a warning


def levels_off(residuals: Residuals, jacobian: Jacobian, rows: int, jumps: bool) -> bool:
    """Return whether the residual is flat in some direction, here or a few standard errors away.

    `rows` is the number of draws behind the estimate, which sets its standard errors.
    """
    if is_undetermined(residuals, jacobian) or rows < 2 * jacobian.basis.shape[1]:
        return True
    if jumps:  # they are too sparse for this test
        return False
    parts, k, _ = jacobian.basis.shape
    draws, w = next(residuals.minibatches(max(2 * k, _FEWEST_ROWS))), residuals.w.view(parts, k)
    here, far = draws.mean(w), _CLEARLY / math.sqrt(rows)
    for axis in jacobian.noise_response().unbind(2):
        steps = (short_step(draws.precision), far, -far)
        changes = torch.stack([(draws.mean(w + step * axis) - here) / step for step in steps])
        sizes = matvec(jacobian.white, changes).norm(dim=2)  # about 1, if the residual is linear
        falls = (sizes.amin(0) < sizes[0].clamp(max=1) / 2 - _LEVELLING_SLACK).any()
        if falls and not _meets_a_constraint(residuals.oracle, w, far * axis):
            return True
    return False


def _meets_a_constraint(oracle: Oracle, u: Tensor, move: Tensor) -> bool:
    """Return whether the projection bends within u ± move, which changes the residual's slope."""
    if (constrained := wrapper_of(oracle, Constrained)) is None:
        return False
    below, here, above = (constrained.feasible((u + side * move).flatten()) for side in (-1, 0, 1))
    return bool((below + above - 2 * here).norm() > _STRAIGHT * move.norm())


def is_undetermined(residuals: Residuals, jacobian: Jacobian | None) -> bool:
    """Return whether the slope is 0 in some direction. It is None if w is too large for one."""
    if jacobian is None:
        return math.isinf(residuals.matrix_free_jacobian.condition)
    # A root at a jump has no slope, and yet is sharp.
    at_jump = jacobian.basis[:, 0, 0] == 0
    return bool((jacobian.is_flat() & ~at_jump).any())


def noise_has_gone(mean_square: Tensor, at_start: Tensor) -> bool:
    """Return whether some entry's residual has vanished in every draw, as it does at infinity."""
    return bool((mean_square < _NO_NOISE_LEFT * at_start).any())


def runs_off(residuals: Residuals, survey: Survey, start: Tensor) -> bool:
    """Return whether the draws' root lies at infinity.

    The test is for a ray along which their mean residual stays 0 however far out, although it is
    not 0 further back. A redundant entry, in contrast, leaves it at 0 both ways.
    """
    if survey.draws.redraws:
        return False
    draws = residuals.pool

    def further(w: Tensor) -> Tensor:
        return w + _FURTHER * (w - start)

    def root_from(point: Tensor) -> Tensor:
        tolerance = 1.0 if survey.jumps else _SOLVED_TO
        return pooled_root(draws, point, survey.jumps, survey.separable, tolerance).w

    if can_store_jacobian(len(start), survey.separable):
        # A search that chases such a root may get lost in rounding, so its whole path is tried.
        path = search_path(draws, in_parts(start, survey.separable), survey.jumps)
        if any(_is_ray_of_roots(draws, w.reshape(-1), further(w.reshape(-1))) for w in path):
            return True
    near = root_from(start)
    if _is_ray_of_roots(draws, near, further(near)):
        return True
    # If only some entries run off, a second search from further out brings the others back.
    return _is_ray_of_roots(draws, near, root_from(further(near)))


def _is_ray_of_roots(draws: Minibatch, near: Tensor, far: Tensor) -> bool:
    """Return whether the mean residual is 0 all along the ray from `near` through `far`.

    It must not be 0 behind `near`.
    """
    way = (far - near) / _FURTHER
    standard_error = (draws.mean_square(near - way) / draws.rows).sqrt().clamp(min=TINY)

    def score(multiple: float) -> float:
        return (draws.mean(near + multiple * way) / standard_error).abs().max().item()

    behind = score(-1)
    return behind > 1 / 2 and all(score(ahead) <= _VANISHED * behind for ahead in _ALONG_A_RAY)


def repulsion(
    residuals: Residuals, survey: Survey, jacobian: Jacobian | None, start: Tensor
) -> str | None:
    """Return a warning if the estimate repels, although a root that attracts is within reach.

    A root that repels is no fault in itself. It may be the only one, as with instruments.
    """
    if (
        survey.contracts
        or survey.side_effect
        or (jacobian is not None and not jacobian.repels().any())
    ):
        return None
    separable = survey.separable if jacobian is None else jacobian.basis.shape[1] == 1
    w = in_parts(residuals.w, separable)
    if jacobian is None and w.shape[1] > _SMALL:
        return None if survey.jumps else _repulsion_without_jacobian(residuals)
    draws = next(
        residuals.minibatches(max(_ROWS_PER_ENTRY * w.shape[1], _ROWS_TO_FIND_ANOTHER_ROOT))
    )
    here = nearest_root(draws, w, survey.jumps)
    other = attracting_root(draws, here, in_parts(start, separable), survey.jumps)
    if not _is_elsewhere(other, here, draws):
        return None
    shown = _first_entries(other.w)
    return f"{_REPELS} A root that attracts lies near w = ({shown}). Start from there."


def _first_entries(w: Tensor) -> str:
    shown = [f"{x:.3g}" for x in w.reshape(-1)[:_SHOWN_ENTRIES].tolist()]
    if w.numel() > _SHOWN_ENTRIES:
        shown.append("…")
    return ", ".join(shown)


def _is_elsewhere(other: MinibatchRoot, here: MinibatchRoot, draws: Minibatch) -> bool:
    """Return whether the `other` search found a root that is clearly not the one `here`."""
    standard_error = other.jacobian.root_deviation() / math.sqrt(draws.rows)
    return bool(((other.w - here.w).abs() > _CLEARLY * standard_error)[other.found].any())


def _repulsion_without_jacobian(residuals: Residuals) -> str | None:
    """Return the warning of `repulsion` for a large w, by Arnoldi's method and a line search."""
    jacobian = residuals.matrix_free_jacobian
    if (direction := jacobian.repelling_direction()) is None:
        return None

    def change(w: Tensor) -> Tensor:
        return jacobian.draws.mean(w) - jacobian.residual

    for way in (direction[None], -direction[None]):
        # Where the residual turns back along the way out, iteration would come to rest.
        point = jacobian.w + _STEP_OFF_THE_ROOT * way
        if 0 < line_search(change, point, way, way).item() < math.inf:
            return f"{_REPELS} Start from another point, one that breaks any symmetry."
    return None
