"""The error of an efficient estimate, for any oracle whose mean operator T is known.

To first order, the root of N draws misses the fixed point w by (I − T′(w))⁻¹G/√N. Here G is
Gaussian, with the long-run covariance of T̂w − w. No method does better as N grows.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator, is_user_oracle
from faithful_sa.sampling.samples import is_markov, trajectory
from faithful_sa.sampling.streams import tuning_generator
from faithful_sa.user_oracle.newton.jacobian import MOST_ENTRIES
from faithful_sa.user_oracle.survey.survey import Survey

_REPLICAS = 256  # drawn side by side, unless their samples would hold more than _NUMBERS
_NUMBERS = 2**22  # in one array
# Independent draws: 20,000 give a standard deviation to 1% or so. A wide problem gets fewer.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_NUMBERS = 4000, 20_000, 2**20
# A chain is summed in stretches, after a burn-in as long as one long stretch. If the long ones
# scatter much more than the short ones, then even they do not outlast the chain's memory.
_SHORT_STRETCH, _SHORT_IN_LONG, _LONG_STRETCHES = 128, 4, 4
_MOST_GROWTH = 1.15
_FEWEST_ERRORS, _MOST_ERRORS = 100, 4000  # the latter give their mean size to about 1%
# Steps for differences, as shares of w. The second is for a slope that rounding hides in the first.
_RELATIVE_STEPS = (1e-8, 1e-5)
_JITTER = 100  # steps from the fixed point, so that no difference straddles a tie in a max
_TRIAL_MOVE = 7.3  # steps, over which the Jacobian is checked
_TOLERANCE = 0.02  # the share of that move by which it may be wrong
_LEAST_SIZE = 1e-3  # of the largest entry, for one that is 0 and has no noise
_TINY = 1e-300  # keeps a divisor above 0

Residual = Callable[[Tensor], Tensor]


@torch.no_grad()
def efficient_errors(oracle: Oracle, w: Tensor, survey: Survey | None = None) -> Tensor | None:
    """Simulate the errors in v of an efficient estimate, scaled to one draw.

    Args:
        oracle: a plain one, with `exact`.
        w: the fixed point of `exact`.
        survey: what trial draws showed of it, if it is a user's oracle.

    Returns:
        A row for each simulation, and a column for each entry of v that has a value. It is None
        if the problem is too large, if T has no Jacobian at w, if a chain mixes too slowly, or
        if `draw` keeps a state of its own, which more draws would disturb.
    """
    T = as_operator(oracle)
    keeps_state = survey is not None and survey.dependent and not is_markov(oracle)
    if w.numel() > MOST_ENTRIES or keeps_state:
        return None
    w = T.unbar(w).double()
    v = T.decode(w)
    count = min(_MOST_ERRORS, _NUMBERS // v.numel())
    if count < _FEWEST_ERRORS or T.exact(w.clone()) is None:
        return None

    rng = tuning_generator(3)
    sample_size = T.width if survey is None else survey.size
    moves_and_step = _moves_of_the_root(oracle, w, sample_size, rng)
    if moves_and_step is None:
        return None
    moves, step = moves_and_step

    # Decoding need not be linear, so it is applied to moves that are as small as the differences.
    moves = _gaussian_like(moves, count, rng)
    shrink = _JITTER / (moves.std(0) / step).max()
    errors = (T.decode(w + shrink * moves.view(count, *w.shape)) - v) / shrink
    errors = errors.reshape(count, -1)[:, ~v.isnan().reshape(-1)]
    return math.sqrt(oracle.batch) * errors if errors.isfinite().all() else None


def _moves_of_the_root(
    oracle: Oracle, w: Tensor, sample_size: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor] | None:
    """Return how far draws of the noise move the fixed point w, and the step for differences.

    It is None if there is no noise, if T has no Jacobian at w, or if a chain mixes too slowly.
    """
    T = as_operator(oracle)

    def residual(point: Tensor) -> Tensor:
        image = T.exact(point.view_as(w).clone())
        assert image is not None
        return T.unbar(image).reshape(-1) - point

    replicas = min(_REPLICAS, max(_NUMBERS // sample_size, 1))
    noise, shorter_noise = _noise(oracle, w, rng, replicas)
    if not noise.isfinite().all() or not noise.any():
        return None
    linearised = _inverse_slope(residual, w.reshape(-1), noise, rng)
    if linearised is None:
        return None
    inverse, step = linearised
    # A model's ties are mostly among choices that do not matter, such as infeasible ones.
    if is_user_oracle(oracle) and _bends(residual, w.reshape(-1), inverse, step):
        return None
    moves = noise @ inverse.T
    if (moves.std(0) > _MOST_GROWTH * (shorter_noise @ inverse.T).std(0) + step).any():
        return None
    return moves, step


def _noise(
    oracle: Oracle, w: Tensor, rng: np.random.Generator, replicas: int
) -> tuple[Tensor, Tensor]:
    """Return rows with the covariance of the noise at w, from long stretches and from short ones.

    Independent draws need no stretches, so the two are then the same.
    """
    T = as_operator(oracle)
    at = T.replicate(w, replicas)
    prepared = T.prepare(at)
    chain = is_markov(oracle)
    if chain:
        length, stretches = _SHORT_STRETCH, _SHORT_IN_LONG * (1 + _LONG_STRETCHES)
    else:
        draws = min(max(_DRAWN_NUMBERS // w.numel(), _FEWEST_DRAWS), _MOST_DRAWS)
        length, stretches = 1, math.ceil(draws / replicas)
    sums, previous = torch.zeros(stretches, replicas, w.numel(), dtype=w.dtype), None
    for step in range(stretches * length):
        (previous,) = trajectory(oracle, rng, 1, replicas, previous, at)
        sums[step // length] += (T.image(previous, prepared) - w).reshape(replicas, -1)

    sums = sums[_SHORT_IN_LONG:] if chain else sums
    short = (sums - sums.mean((0, 1))) / math.sqrt(length)
    if not chain:
        return short.flatten(0, 1), short.flatten(0, 1)
    long = short.unflatten(0, (-1, _SHORT_IN_LONG)).sum(1) / math.sqrt(_SHORT_IN_LONG)
    return long.flatten(0, 1), short.flatten(0, 1)


def _inverse_slope(
    residual: Residual, w: Tensor, noise: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor] | None:
    """Return (I − T′)⁻¹ near w and the steps that measured it, or None if it fails a check."""
    size = w.abs() + noise.std(0)
    size = size.clamp(min=_LEAST_SIZE * size.max().item())
    for share in _RELATIVE_STEPS:
        step = share * size
        near = w + _JITTER * step * torch.from_numpy(rng.uniform(-1, 1, len(w)))
        here = residual(near)
        changes = torch.stack([residual(near + move) - here for move in step.diag()], dim=1)
        inverse, singular = torch.linalg.inv_ex(-changes / step)
        if singular:
            continue

        # The move that the inverse gives for a residual must cancel that residual. It is longer
        # than a step, so that it is rounded differently.
        target = torch.from_numpy(rng.standard_normal(len(noise))) @ noise
        target = _TRIAL_MOVE * target / (inverse @ target / step).abs().max()
        left = residual(near + inverse @ target) - here + target
        if (inverse @ left / step).abs().max() <= _TOLERANCE * _TRIAL_MOVE:
            return inverse, step
    return None


def _bends(residual: Residual, w: Tensor, inverse: Tensor, step: Tensor) -> bool:
    """Return whether T has a kink at w, as where a constraint only just binds."""
    move = _JITTER * step * torch.from_numpy(generator(0).uniform(-1, 1, len(w)))
    bend = residual(w + move) + residual(w - move) - 2 * residual(w)
    return bool((inverse @ bend).div(step).abs().max() > _TOLERANCE * (move / step).abs().max())


def _gaussian_like(rows: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Return `count` Gaussian rows with the covariance of these, whose mean is 0."""
    deviations = rows.std(0).clamp(min=_TINY)
    standard = rows / deviations  # or entries in small units would be lost in rounding
    variances, axes = torch.linalg.eigh(standard.T @ standard / len(rows))
    normals = torch.from_numpy(rng.standard_normal((count, len(axes))))
    return normals * variances.clamp(min=0).sqrt() @ axes.T * deviations


def mean_sup(errors: Tensor) -> float:
    """Return the mean sup error, from the rows of `efficient_errors`."""
    return errors.abs().amax(1).mean().item()
