"""Euler errors: how far the policy is from its own first-order conditions, on fresh paths.

As on a grid, the error is a choice's net marginal gain over the mean of its gains and its losses.
The terms are the reward's slope, and that of each outcome's value in the next period.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, warn
from faithful_sa.core.noise import generator
from faithful_sa.core.progress import working
from faithful_sa.fitting.bounds.bracket import ticker
from faithful_sa.fitting.continuous import newton
from faithful_sa.fitting.continuous.bellman import Decisions, Fits, SlopedBellman
from faithful_sa.fitting.continuous.expectation import Scenarios
from faithful_sa.fitting.continuous.first_paths import RulesOfThumb
from faithful_sa.fitting.continuous.fresh_paths import Taken, follow
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import Points
from faithful_sa.solvers.derivatives.products import pull

_STREAM = 4  # of random numbers, after those of training and of the assessment
_LIFETIMES = 2  # that a path lasts by default, without a horizon
_REPLICAS = 4  # independent means, whose scatter shows the noise in the inner expectation
_OUTCOMES = (64, 512, 4096)  # in each of them, tried in turn until that noise is small
_QUIET = 0.4  # noise of this share of the mean error lifts that mean by less than a tenth
_EXACT = 1e-7  # errors below this are the rounding of Newton's method


def euler_errors(
    bellman: SlopedBellman, w: Fits, origin: Points, paths: int, periods: int | None, seed: int
) -> Tensor:
    """Return the largest error over the choices, at one random date of each of so many paths."""
    rng = generator(seed, _STREAM)
    horizon = bellman.model.horizon
    if periods is None:
        periods = horizon or math.ceil(_LIFETIMES * RulesOfThumb.best(bellman, origin).lifetime)
    periods = min(periods, horizon or periods)
    taken = _one_date_of_each(bellman, w, origin, paths, periods, rng)
    for outcomes in _OUTCOMES:
        scenarios = Scenarios(bellman.paths, outcomes)
        errors, noise = torch.empty(2, paths, dtype=torch.float64)
        for t, rows, decisions in taken.by_period():
            errors[rows], noise[rows] = _errors(bellman, w, t, decisions, scenarios, rng)
        error, scatter = errors.nanmean().item(), noise.nanmean().item()
        if not scatter > max(_QUIET * error, _EXACT):
            return errors
    warn(
        f"These Euler errors overstate the policy's. Their mean is {error:.2g}, of which the draws "
        f"in their inner expectation explain about {scatter:.2g}.",
        AccuracyWarning,
    )
    return errors


def _one_date_of_each(
    bellman: SlopedBellman,
    w: Fits,
    origin: Points,
    paths: int,
    periods: int,
    rng: np.random.Generator,
) -> Taken:
    ends = Discount(ends=bellman.model.ends)

    tick = ticker(partial(working, "simulating"), periods)

    def survives(weight: Tensor, noisy: Points) -> Tensor:
        tick()
        return weight * (torch.from_numpy(rng.random(len(weight))) < ends.factor(noisy))

    taken = follow(bellman, w, bellman.paths.begun(origin, paths, rng), periods, survives, rng)
    date = (taken.path.bincount() * torch.from_numpy(rng.random(paths))).long()
    rows = (taken.date == date[taken.path]).nonzero()[:, 0]
    return taken.take(rows[taken.path[rows].argsort()])


def _errors(
    bellman: SlopedBellman,
    w: Fits,
    t: int,
    decisions: Decisions,
    scenarios: Scenarios,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """Return each row's largest error, and that error's standard deviation from the draws."""
    replicas, rows = 1 if scenarios.exact else _REPLICAS, len(decisions.listed)
    copies = decisions.take(torch.arange(rows).repeat(replicas))
    parts: list[Tensor] = []
    for piece in bellman.pieces(copies, scenarios):
        working("inner expectations", len(parts) * len(piece.listed) / len(copies.listed))
        parts.append(_marginals(bellman, w, t, piece, scenarios, rng))
    net, gross, later = torch.cat(parts, 1).unflatten(1, (replicas, rows))
    scale = gross.mean(0) / 2
    # A choice at an end has no condition, nor has one that affects nothing later, such as hours.
    has_condition = ~newton.at_a_face(decisions.cube) & (later.mean(0) > 0)
    errors = (net.mean(0).abs() / scale).where(has_condition, -math.inf)
    largest, entry = errors.max(1, keepdim=True)
    noise = net.std(0, correction=min(replicas - 1, 1)) / math.sqrt(replicas) / scale
    found = torch.cat([largest, noise.gather(1, entry)], 1).where(largest >= 0, math.nan)
    return found[:, 0], found[:, 1]


@torch.enable_grad()
def _marginals(
    bellman: SlopedBellman,
    w: Fits,
    t: int,
    decisions: Decisions,
    scenarios: Scenarios,
    rng: np.random.Generator,
) -> Tensor:
    """Return the sum of the terms' slopes, and of their sizes with the reward and without it."""
    # Each outcome gets its own copy of the choices, so that one backward pass gives all slopes.
    cube = decisions.cube.expand(scenarios.count, -1, -1).clone().requires_grad_()
    terms = bellman.terms(w, t, decisions._replace(cube=cube), scenarios, rng, whole=True)
    reward, later = pull(terms[0].sum(), cube).sum(0), pull(terms[1].sum(), cube)
    size = later.abs().sum(0)
    return torch.stack([reward + later.sum(0), reward.abs() + size, size])
