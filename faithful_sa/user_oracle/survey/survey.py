"""What a user's oracle is like, measured on a few draws that serve for tuning alone."""

import math
from collections.abc import Callable, Iterable, Iterator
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
from faithful_sa.sampling.wrapper import wrapper_of
from faithful_sa.user_oracle.survey.side_effects import check_draw_at, same, side_effect_of
from faithful_sa.user_oracle.wrappers.constrained import Constrained

_ROWS, _NUMBERS = 256, 2**19  # of the survey: so many draws, unless they hold more numbers
_DISTANCES = -3, 7  # the powers of ten, times the size of the start, at which it looks
_RARE, _SHARE = 2**14, 0.05  # draws, and the share of a long run's, in which to seek rare links
_CHAIN_STEPS = 32  # the fewest in which a change of w is taken to show in a chain
_FEW_MORE = 100  # samples, which cover the checks that take a fixed number
_CUTS, _ABRUPT = 28, 40  # of a segment; and how many times the change beside it a jump is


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
def survey(oracle: Oracle, start: Tensor, replicas: int, run: int) -> Survey:
    """Survey an oracle near `start`, before a `run` of so many steps."""
    rng = _survey_generator()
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
    signs = torch.from_numpy(rng.choice([-1.0, 1.0], (draws.rows, len(w)))).to(w)
    distances = (1 + w.abs().max()) * torch.logspace(*_DISTANCES, draws.rows).to(w)
    moves = distances[rng.permutation(draws.rows), None] * signs
    for _ in range(4):  # if one far point makes `apply` raise, it has refused them all
        if not (draws.tried(w + moves) + draws.tried(w - moves)).isnan().all():
            break
        moves = moves / 1000
    more_draws = _more_draws(oracle, like, size, run)
    # Equal moves could cancel in T̂, as in w₀² − w₁², and leave rounding that looks like a jump.
    uneven = moves * torch.from_numpy(generator(0).uniform(0.5, 1, moves.shape)).to(w)
    return Survey(
        draws=draws,
        size=size,
        side_effect=side_effect,
        dependent=is_markov(oracle) or _has_memory(oracle, like, rng, steps),
        jumps=not side_effect and _jumps(oracle, draws, w - uneven, w + uneven),
        separable=len(w) == 1 or _separable_in_all(oracle, chain([draws], more_draws), w, moves),
        contracts=oracle.beta is not None and _contracts(draws, w, moves, oracle.beta),
    )


def trial_draws(oracle: Oracle, like: Tensor) -> Minibatch:
    """Return a few hundred draws for tuning. `like` has a copy of the start for each replica."""
    rng = _survey_generator()
    (first,) = trajectory(oracle, rng, 1, len(like), at=like.clone())
    return _trial_draws(oracle, rng, _trial_steps(sample_size(first, like), len(like)), like)


def most_trial_steps(replicas: int, run: int) -> int:
    """Return the most samples that are drawn for tuning, before a `run` of so many steps."""
    steps = math.ceil(_ROWS / replicas)
    return 4 * steps + _FEW_MORE + _steps_for_rare_links(replicas, run)


def _survey_generator() -> np.random.Generator:
    return generator(0, 2**31, 1)  # not the run's, so that all seeds are tuned alike


def _trial_steps(size: int, replicas: int) -> int:
    return math.ceil(min(max(_NUMBERS // size, 8), _ROWS) / replicas)


def _steps_for_rare_links(replicas: int, run: int) -> int:
    return min(max(math.ceil(_SHARE * run), _RARE // replicas), run)


def _trial_draws(oracle: Oracle, rng: np.random.Generator, steps: int, like: Tensor) -> Minibatch:
    if is_controlled(oracle):
        return Rollout(oracle, rng, None, max(steps, _CHAIN_STEPS), like)
    return Minibatch(oracle, trajectory(oracle, rng, steps, len(like)), like)


def pull_and_stretch(draws: Minibatch, w: Tensor) -> tuple[float, float]:
    """The means of −u·Ĵu and ‖Ĵu‖² over unit vectors u, for a sample's Jacobian Ĵ of T̂w − w.

    A step of pull/stretch times the residual shrinks a small error most, in mean square.
    """
    signs = torch.from_numpy(generator(0).choice([-1.0, 1.0], (draws.rows, len(w)))).to(w)
    step = draws.precision**0.25 * (1 + w.abs().max())
    slopes = (draws.tried(w + step * signs) - draws.tried(w)) / step
    return -(slopes * signs).mean().item(), slopes.square().mean().item()


def _has_memory(oracle: Oracle, w: Tensor, rng: np.random.Generator, steps: int) -> bool:
    """Whether `draw` keeps a state of its own, so that one seed gives several samples."""
    images = []
    for _ in range(8):
        (sample,) = trajectory(oracle, generator(0), 1, len(w))
        images.append(as_operator(oracle).image(sample, w))
        trajectory(oracle, rng, math.ceil(steps / 4), len(w))
    return not all(same(image, images[0]) for image in images)


def _jumps(oracle: Oracle, draws: Minibatch, a: Tensor, b: Tensor) -> bool:
    """Cut each row's segment in three, and keep the third whose change is most unlike the others.

    A jump ends up as a change that dwarfs those on both sides of it, and a kink does not.
    """
    row, at_a, at_b = torch.arange(draws.rows, device=a.device), draws.tried(a), draws.tried(b)
    # A residual with no slope anywhere has jumps, even if they are too far off or small to find.
    level = oracle.beta is None and bool(at_b.any())
    for _ in range(_CUTS if draws.precision < 1e-10 else _CUTS // 2):
        points = torch.stack([a, a.lerp(b, 1 / 3), a.lerp(b, 2 / 3), b])
        values = torch.stack([at_a, draws.tried(points[1]), draws.tried(points[2]), at_b])
        thirds = values.diff(dim=0)
        rounding = 1000 * draws.precision * (points.abs() + values.abs()).amax(0)
        level &= bool((thirds.abs() <= rounding).any(0).all())
        unlike = (thirds - thirds.median(0).values).abs() / (thirds.abs().sum(0) + rounding)
        kept = unlike.nan_to_num(0).amax(2).argmax(0)
        a, b, at_a, at_b = (x[kept + end, row] for x in (points, values) for end in (0, 1))
    beside = (draws.tried(2 * a - b) - at_a).abs() + (draws.tried(2 * b - a) - at_b).abs()
    return level or bool(((at_b - at_a).abs() > _ABRUPT * beside + rounding).any())


def _more_draws(oracle: Oracle, like: Tensor, size: int, run: int) -> Iterator[Minibatch]:
    """An outcome that the first draws missed may link the entries."""
    rng, replicas, last = generator(0, 2**31, 2), len(like), None
    steps = _steps_for_rare_links(replicas, run)
    block = max(_NUMBERS // (size * replicas), 1)
    for done in range(0, steps, block):
        samples = trajectory(oracle, rng, min(block, steps - done), replicas, last)
        last = samples[-1]
        yield Minibatch(oracle, samples, like)


def is_separable(draws: Minibatch, w: Tensor) -> bool:
    """Return whether each entry of T̂w depends on that entry of w alone, in all of these draws."""
    move = (1 + w.abs()) * torch.from_numpy(generator(0).random(len(w))).to(w) / 100
    one_by_one = (draws.with_calls([call], call.rows) for call in draws.calls)
    return all(acts_by_entry(some.tried, w, move) for some in one_by_one)


def _separable_in_all(
    oracle: Oracle, minibatches: Iterable[Minibatch], w: Tensor, moves: Tensor
) -> bool:
    constrained = wrapper_of(oracle, Constrained)
    # A projection links the entries of the result, even where it cancels out of the residual.
    if constrained is not None and not acts_by_entry(constrained.feasible, w, moves):
        return False
    return all(
        acts_by_entry(draws.tried, w, moves[torch.arange(draws.rows) % len(moves)])
        for draws in minibatches
    )


def acts_by_entry(function: Callable[[Tensor], Tensor], w: Tensor, moves: Tensor) -> bool:
    """Return whether each entry of the function's value follows only that entry of the point.

    Any two entries differ in some binary digit of their index, and so are moved apart.
    """
    index = torch.arange(len(w), device=w.device)
    here, far = function(w), function(w + moves)
    for digit in range((len(w) - 1).bit_length()):
        moved = (index >> digit) % 2 == 1
        for chosen in (moved, ~moved):
            if not same(function(w + moves * chosen), torch.where(chosen, far, here)):
                return False
    return bool(far.isfinite().any())


def _contracts(draws: Minibatch, w: Tensor, moves: Tensor, beta: float) -> bool:
    # Each entry of a move has size 1 in these units.
    stretched = (moves + draws.tried(w + moves) - draws.tried(w)) / moves
    stretched = stretched[stretched.isfinite().all(1)]
    slack = 1 + draws.precision**0.25
    tame = (stretched.abs() <= slack).all() or stretched.square().mean() <= slack
    return bool(tame and 1 - stretched.mean() >= (1 - beta) / 2)
