"""The states to fit on: paths from the start that try other choices, and avoid ending."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.bellman import Bellman, Fits
from faithful_sa.program.model.points import Points, joined
from faithful_sa.program.numerics import at_quantile

# The chances of a random choice, which paths take in turn. Most stay close to the policy.
_RATES = (0.0, 0.0, 0.02, 0.05, 0.1, 0.3, 1.0)


class Visit(NamedTuple):
    """One period of all paths."""

    points: Points  # with the choices that the paths took
    trials: Points  # the same states, with choices at random
    live: Tensor  # whether anything can follow those choices
    policy_discount: Tensor  # the factor of w in q, at the policy's own choice
    on_policy: Tensor  # whether the path took that choice
    noisy_discount: Tensor  # the rest of the discount, at the noise that was drawn
    discount: Tensor  # all of it, at the choice taken: 0 where the path is replaced by another


def explore(
    bellman: Bellman,
    w: Fits,
    points: Points,
    periods: int,
    exploration: Tensor,
    rng: np.random.Generator,
) -> Iterator[Visit]:
    """Yield each period. A path chooses at random with its chance `exploration`, or follows w."""
    paths, choices, rows = bellman.paths, bellman.choices, len(exploration)
    # Half of the paths stray the same way each time, and so get far from the start.
    habit, habitual = torch.from_numpy(rng.random(rows)), torch.arange(rows) % 2 == 0
    for t in range(periods):
        q = bellman.checked_q(w, t, points)
        b = paths.sure.factor(choices.with_every_choice(points)).expand(q.shape)
        is_open = (q > -math.inf) & (b != 0)
        greedy = bellman.choose(q, rng)
        u = torch.from_numpy(rng.random((3, rows)))
        astray = (u[0] < exploration) | ~is_open.gather(0, greedy[None])[0]
        other = at_quantile(is_open.T, torch.where(habitual, habit, u[1]))
        choice = torch.where(astray, other, greedy)
        chosen, live = choices.choosing(points, choice), is_open.any(0)
        noisy = paths.with_noise(chosen, drawn := paths.fresh_draws(rng, rows))
        discount = torch.where(live, paths.period.discount.factor(noisy), 0.0)
        if discount.isnan().any():
            paths.period.require_numbers(noisy)
        yield Visit(
            chosen,
            choices.choosing(points, at_quantile(is_open.T, u[2])),
            live,
            b.gather(0, greedy[None])[0],
            (choice == greedy) | (not bellman.inputs.chosen),
            paths.noisy.factor(noisy).expand(rows),
            discount,
        )
        going = discount.nonzero()[:, 0]
        if len(going):
            substitutes = going[torch.from_numpy(rng.integers(len(going), size=rows))]
            source = torch.where(discount > 0, torch.arange(rows), substitutes)
            points = paths.period.advance(noisy, drawn).take(source)
        else:
            points = paths.period.arrived(points, points, {})


def scattered(
    bellman: Bellman, w: Fits, origin: Points, rows: int, rng: np.random.Generator
) -> Points:
    """Return starts for a finite horizon. Half have wandered off, so that w is known nearby."""
    paths, horizon = bellman.paths, bellman.model.horizon or 1
    # Where a path has wandered to may not be possible at the start.
    steps = min(max(horizon // 4, 2), horizon - 1) if bellman.model.possible is None else 0
    share = rows // (2 * steps) if steps else 0
    parts = [paths.begun(origin, rows - share * steps, rng)]
    if share:
        start, exploration = paths.begun(origin, share, rng), torch.ones(share)
        parts += [v.points for v in explore(bellman, w, start, steps + 1, exploration, rng)][1:]
    return joined(parts).plus({"t": torch.zeros(rows, dtype=torch.int64)})


def exploration_rates(rows: int, informed: bool) -> Tensor:
    """Return each path's chance of a random choice. Until it is `informed` by a fit, that is 1."""
    if not informed:
        return torch.ones(rows)
    return torch.tensor(_RATES)[torch.arange(rows) % len(_RATES)]
