"""The states to fit on: paths from the start that try other choices, and avoid ending."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.bellman import Bellman, Fits
from faithful_sa.fitting.dynamics import Points, joined, rows_of
from faithful_sa.fitting.states import begun
from faithful_sa.fitting.uniforms import independent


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
    curiosity: Tensor,
    rng: np.random.Generator,
) -> Iterator[Visit]:
    """Each path chooses at random with the probability `curiosity`, and else follows w."""
    dynamics, rows = bellman.dynamics, len(curiosity)
    # Half of the paths lean the same way each time, and so get far from the start.
    leaning, stubborn = torch.from_numpy(rng.random(rows)), torch.arange(rows) % 2 == 0
    for t in range(periods):
        q = bellman.checked_q(w, t, points)
        b = dynamics.discount(dynamics.with_menu(points), noisy=False).expand(q.shape)
        is_open = (q > -math.inf) & (b != 0)
        own = bellman.choose(q, rng)
        u = torch.from_numpy(rng.random((3, rows)))
        astray = (u[0] < curiosity) | ~is_open.gather(0, own[None])[0]
        choice = torch.where(astray, _among(is_open, torch.where(stubborn, leaning, u[1])), own)
        chosen, live = dynamics.with_choice(points, choice), is_open.any(0)
        chance = dynamics.chance(independent(rng, rows, dynamics.dimension))
        discount = torch.where(live, dynamics.discount(chosen | chance), 0.0)
        require_discount(bellman, chosen | chance, discount)
        yield Visit(
            chosen,
            dynamics.with_choice(points, _among(is_open, u[2])),
            live,
            b.gather(0, own[None])[0],
            (choice == own) | (not bellman.inputs.chosen),
            dynamics.discount(chosen | chance, noisy=True).expand(rows),
            discount,
        )
        going = discount.nonzero()[:, 0]
        if len(going):
            substitutes = going[torch.from_numpy(rng.integers(len(going), size=rows))]
            source = torch.where(discount > 0, torch.arange(rows), substitutes)
            points = rows_of(dynamics.stepped(chosen, chance), source)
        else:
            points = points | {dynamics.clock: points[dynamics.clock] + 1}


def scattered(
    bellman: Bellman, w: Fits, origin: Points, rows: int, rng: np.random.Generator
) -> Points:
    """Starts for a finite horizon. Half have wandered off, so that w is known near the start."""
    dynamics, horizon = bellman.dynamics, bellman.model.horizon or 1
    steps = min(max(horizon // 4, 2), horizon - 1)
    share = rows // (2 * steps) if steps else 0
    parts = [begun(dynamics, origin, rows - share * steps, rng)]
    if share:
        start, curiosity = begun(dynamics, origin, share, rng), torch.ones(share)
        parts += [v.points for v in explore(bellman, w, start, steps + 1, curiosity, rng)][1:]
    return joined(parts) | {dynamics.clock: torch.zeros(rows, dtype=torch.float64)}


def curiosities(rows: int, informed: bool) -> Tensor:
    """Without a fit all choices are random. With one, most paths stay close to its policy."""
    if not informed:
        return torch.ones(rows)
    return torch.tensor([0.0, 0.0, 0.02, 0.05, 0.1, 0.3, 1.0])[torch.arange(rows) % 7]


def require_discount(bellman: Bellman, points: Points, b: Tensor) -> None:
    if (bad := ~((b >= 0) & (b < math.inf))).any():
        where = bellman.dynamics.described(points, bad)
        raise ValueError(f"beta must be finite and not negative, but it is not at {where}.")


def _among(is_open: Tensor, u: Tensor) -> Tensor:
    """The open choice at the quantile u."""
    below = is_open.cumsum(0)
    return (below <= u * below[-1]).sum(0).clamp(max=len(is_open) - 1)
