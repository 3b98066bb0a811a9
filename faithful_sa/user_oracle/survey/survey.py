"""What a user's oracle is like, measured on a few draws that serve for tuning alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.rollout import Rollout
from faithful_sa.sampling.samples import (
    is_controlled,
    is_markov,
    sample_size,
    trajectory,
)
from faithful_sa.sampling.streams import tuning_generator
from faithful_sa.user_oracle.survey.jumps import has_jumps
from faithful_sa.user_oracle.survey.separability import is_separable_under
from faithful_sa.user_oracle.survey.side_effects import check_draw_at, same, side_effect_of

_TRIAL_DRAWS = 256  # in a survey, unless they would hold more than `_MOST_NUMBERS`
_FEWEST_TRIAL_DRAWS = 8  # however large they are
_MOST_NUMBERS = 2**19  # in the samples that are held at once, or 4 MB
_FEWEST_CHAIN_STEPS = 32  # with `draw_at`, so that a change of w has time to show in the chain
# Each draw is tried at its own distance from the start, between these powers of ten times its size.
_NEAREST_POWER, _FARTHEST_POWER = -3, 7
# If `apply` refuses points so far out, all distances shrink by this factor, up to so many times.
_SHRINKING, _MOST_SHRINKINGS = 1000, 4
# An outcome that links the entries may be rare. It is sought in so many more draws, or in this
# share of the run's if that is more.
_DRAWS_FOR_RARE_LINKS, _SHARE_FOR_RARE_LINKS = 2**14, 0.05
# The test for a `draw` with a state repeats one seed so often, with this share of the trial steps
# in between.
_MEMORY_TRIALS, _SHARE_BETWEEN_TRIALS = 8, 1 / 4
_OTHER_TRIAL_STEPS = 100  # enough for all the tests that draw a fixed number of samples
_SLOPE_POWER = 0.25  # of the machine's precision: the relative step and the slack in rough slopes


@dataclass(frozen=True, kw_only=True)
class Survey:
    """What trial draws showed of an oracle.

    Attributes:
        draws: those that it was made from.
        size: the numbers in one replica's sample, or in its w if that has more.
        side_effect: what `apply` does that spoils a second use of its arguments, if anything.
        dependent: whether a draw depends on those before it.
        jumps: whether a sample's T̂ is discontinuous in w. With `draw_at` it is taken to be.
        separable: whether each entry of T̂w depends on that entry of w alone.
        contracts: whether samples stretch no distance, and their mean is in keeping with `beta`.
    """

    draws: Minibatch
    size: int
    side_effect: str | None
    dependent: bool
    jumps: bool
    separable: bool
    contracts: bool


@torch.no_grad()
def survey(oracle: Oracle, start: Tensor, replicas: int, run_steps: int) -> Survey:
    """Return what trial draws show of an oracle around `start`, before a run of `run_steps`."""
    rng = tuning_generator(1)
    like = as_operator(oracle).replicate(start, replicas)
    (first,) = trajectory(oracle, rng, 1, replicas, at=like.clone())
    size = sample_size(first, like)
    if is_controlled(oracle):
        check_draw_at(oracle, first, like)
    side_effect = side_effect_of(oracle, first, like, rng)
    steps = _trial_steps(size, replicas)
    draws = _trial_draws(oracle, rng, steps, like)
    if is_controlled(oracle):
        # A run at another w has other samples, so the mean residual is rough at every small scale.
        return Survey(
            draws=draws,
            size=size,
            side_effect=side_effect,
            dependent=True,
            jumps=True,
            separable=False,
            contracts=False,
        )

    w = start.reshape(-1).double()
    moves = _trial_moves(draws, w, rng)
    # Equal moves could cancel in T̂, as in w₀² − w₁², and leave rounding that looks like a jump.
    uneven = moves * torch.from_numpy(generator(0).uniform(0.5, 1, moves.shape)).to(w)
    all_draws = chain([draws], _draws_for_rare_links(oracle, like, size, run_steps))
    return Survey(
        draws=draws,
        size=size,
        side_effect=side_effect,
        dependent=is_markov(oracle) or _has_memory(oracle, like, rng, steps),
        jumps=not side_effect and has_jumps(oracle, draws, w - uneven, w + uneven),
        separable=len(w) == 1 or is_separable_under(moves, oracle, all_draws, w),
        contracts=oracle.beta is not None and _contracts(draws, w, moves, oracle.beta),
    )


def trial_draws(oracle: Oracle, like: Tensor) -> Minibatch:
    """Return a few hundred draws for tuning. `like` has a copy of the start for each replica."""
    rng = tuning_generator(1)
    (first,) = trajectory(oracle, rng, 1, len(like), at=like.clone())
    return _trial_draws(oracle, rng, _trial_steps(sample_size(first, like), len(like)), like)


def most_trial_steps(replicas: int, run_steps: int) -> int:
    """Return the most samples that are drawn for tuning, before a run of `run_steps`."""
    steps = math.ceil(_TRIAL_DRAWS / replicas)
    # One round is for the survey, one for the scale of a constraint, and the rest test for memory.
    rounds = 2 + round(_MEMORY_TRIALS * _SHARE_BETWEEN_TRIALS)
    return rounds * steps + _OTHER_TRIAL_STEPS + _steps_for_rare_links(replicas, run_steps)


def pull_and_stretch(draws: Minibatch, w: Tensor) -> tuple[float, float]:
    """Return the means of −u·Ĵu and ‖Ĵu‖² over unit vectors u, for a sample's Jacobian Ĵ.

    Ĵ is that of the residual T̂w − w. The first mean says how strongly it pulls an error back, and
    a step of pull/stretch times the residual shrinks a small error most, in mean square.
    """
    signs = torch.from_numpy(generator(0).choice([-1.0, 1.0], (draws.rows, len(w)))).to(w)
    step = draws.precision**_SLOPE_POWER * (1 + w.abs().max())
    slopes = (draws.residuals_or_nan(w + step * signs) - draws.residuals_or_nan(w)) / step
    return -(slopes * signs).mean().item(), slopes.square().mean().item()


def _trial_steps(size: int, replicas: int) -> int:
    draws = min(max(_MOST_NUMBERS // size, _FEWEST_TRIAL_DRAWS), _TRIAL_DRAWS)
    return math.ceil(draws / replicas)


def _trial_draws(oracle: Oracle, rng: np.random.Generator, steps: int, like: Tensor) -> Minibatch:
    if is_controlled(oracle):
        return Rollout(oracle, rng, None, max(steps, _FEWEST_CHAIN_STEPS), like)
    return Minibatch(oracle, trajectory(oracle, rng, steps, len(like)), like)


def _trial_moves(draws: Minibatch, w: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a move from w for each draw. They have random signs, and lengths of every order."""
    signs = torch.from_numpy(rng.choice([-1.0, 1.0], (draws.rows, len(w)))).to(w)
    multiples = torch.logspace(_NEAREST_POWER, _FARTHEST_POWER, draws.rows).to(w)
    distances = (1 + w.abs().max()) * multiples
    moves = distances[rng.permutation(draws.rows), None] * signs
    for _ in range(_MOST_SHRINKINGS):
        # If one far point makes `apply` raise, it has refused them all.
        both_ways = draws.residuals_or_nan(w + moves) + draws.residuals_or_nan(w - moves)
        if not both_ways.isnan().all():
            break
        moves = moves / _SHRINKING
    return moves


def _steps_for_rare_links(replicas: int, run_steps: int) -> int:
    steps = max(math.ceil(_SHARE_FOR_RARE_LINKS * run_steps), _DRAWS_FOR_RARE_LINKS // replicas)
    return min(steps, run_steps)


def _draws_for_rare_links(
    oracle: Oracle, like: Tensor, size: int, run_steps: int
) -> Iterator[Minibatch]:
    """Yield more draws, since an outcome that the first ones missed may link the entries."""
    rng, replicas, last = tuning_generator(2), len(like), None
    steps = _steps_for_rare_links(replicas, run_steps)
    block = max(_MOST_NUMBERS // (size * replicas), 1)
    for done in range(0, steps, block):
        samples = trajectory(oracle, rng, min(block, steps - done), replicas, last)
        last = samples[-1]
        yield Minibatch(oracle, samples, like)


def _has_memory(oracle: Oracle, w: Tensor, rng: np.random.Generator, steps: int) -> bool:
    """Return whether `draw` keeps a state of its own, so that one seed gives several samples."""
    images = []
    for _ in range(_MEMORY_TRIALS):
        (sample,) = trajectory(oracle, generator(0), 1, len(w))
        images.append(as_operator(oracle).image(sample, w))
        trajectory(oracle, rng, math.ceil(_SHARE_BETWEEN_TRIALS * steps), len(w))
    return not all(same(image, images[0]) for image in images)


def _contracts(draws: Minibatch, w: Tensor, moves: Tensor, beta: float) -> bool:
    """Return whether samples stretch no move, and shrink it on average about as `beta` says."""
    # The change in T̂w over the change in w, for each draw and entry.
    ratios = (moves + draws.residuals_or_nan(w + moves) - draws.residuals_or_nan(w)) / moves
    ratios = ratios[ratios.isfinite().all(1)]
    slack = 1 + draws.precision**_SLOPE_POWER
    is_non_expansive = (ratios.abs() <= slack).all() or ratios.square().mean() <= slack
    return bool(is_non_expansive and 1 - ratios.mean() >= (1 - beta) / 2)
