"""The states to fit on: paths that stray a little from the policy, and never choose to end."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.continuous import newton
from faithful_sa.fitting.continuous.bellman import Decisions, Fits, SlopedBellman
from faithful_sa.fitting.train.exploration import exploration_rates
from faithful_sa.program.model.points import Points, joined
from faithful_sa.program.model.random_streams import Draws
from faithful_sa.program.numerics import at_quantile

_STRAY_CHANCE = 0.4  # that a path moves one of its continuous choices away from the best
_MOST_STRAYS = 4  # chances that it gets for that, if it has so many continuous choices
_STRAY_DECADES = 2  # over which the losses that strays may cost are spread, below the largest
_SHARES = 3.0 ** -torch.arange(9, dtype=torch.float64)  # of the way to a random point, to try
_FREE_SHARE = 0.12  # of that way, up to which a wild choice or one at an end may move at any cost
_WILD = 3  # times the boldness is the chance that a stray is wild


class Move(NamedTuple):
    """What the paths do in one period. A path is `live` if anything can follow its choice."""

    decisions: Decisions
    live: Tensor


class Visit(NamedTuple):
    """One period of all paths.

    Attributes:
        discount: at the noise that was drawn. It is 0 where a path stops, and is replaced.
        after: the states of the next period.
    """

    move: Move
    discount: Tensor
    after: Points


def walk(
    bellman: SlopedBellman,
    decide: Callable[[int, Points], Move],
    start: Points,
    periods: int,
    rng: np.random.Generator,
    *,
    draw: Callable[[], Draws] | None = None,
    restart: Points | None = None,
) -> Iterator[Visit]:
    """Yield each period of paths from `start`, which move by fresh draws or by those of `draw`.

    A path that cannot go on begins again at its row of `restart`, or else copies another path.
    """
    paths, states, rows = bellman.paths, start, len(start)
    for t in range(periods):
        move, draws = decide(t, states), draw() if draw else paths.fresh_draws(rng, rows)
        chosen = paths.with_noise(bellman.chosen(move.decisions), draws)
        discount, after = paths.period.discount.factor(chosen), paths.period.advance(chosen, draws)
        is_finite = bellman.continuous_states(after).isfinite().all(1)
        goes_on = move.live & (discount > 0) & is_finite
        if goes_on.all():
            states = after
        elif restart is not None:
            states = joined([after, restart]).take(torch.arange(rows) + rows * ~goes_on)
        elif len(going := goes_on.nonzero()[:, 0]):
            others = going[torch.from_numpy(rng.integers(len(going), size=rows))]
            states = after.take(torch.where(goes_on, torch.arange(rows), others))
        else:
            states = paths.period.arrived(states, states, {})
        yield Visit(move, discount.where(goes_on, 0), states)


def exploring(
    bellman: SlopedBellman,
    w: Fits,
    boldness: float | None,
    rng: np.random.Generator,
    *,
    leashed: bool = False,
) -> Callable[[int, Points], Move]:
    """Return the rule that follows w, but tries other choices now and then.

    `boldness` is the most that a stray continuous choice may cost, in w's own units. If it is None,
    the continuous choices are simply the guess, which is many times faster. If `leashed`, a path
    stops once it is far beyond the states that w was fitted on.
    """

    def decide(t: int, states: Points) -> Move:
        rows, fit = len(states), bellman.fit_at(w, t)
        peaks = bellman.peaks_of(fit, states, precise=boldness is not None)
        u = torch.from_numpy(rng.random((3, rows)))
        greedy = bellman.choices.drawn(peaks.value, -1, u[0])
        is_open = peaks.value.isfinite() & can_go_on(bellman, states, peaks.cube)
        astray = (u[1] < exploration_rates(rows, True)) | ~is_open[torch.arange(rows), greedy]
        listed = torch.where(astray, at_quantile(is_open, u[2]), greedy)
        decisions = Decisions.at_peaks(states, peaks, listed)
        if boldness is not None:
            for _ in range(min(bellman.dimension, _MOST_STRAYS)):
                if len(some := torch.from_numpy(rng.random(rows) < _STRAY_CHANCE).nonzero()[:, 0]):
                    moved = strayed(bellman, w, t, decisions.take(some), boldness, rng)
                    decisions.cube[some] = moved
        live = is_open.any(1)
        if leashed:
            live &= ~fit.network.astray(bellman.continuation.z(fit, bellman.chosen(decisions)))
        return Move(decisions, live)

    return decide


def can_go_on(bellman: SlopedBellman, states: Points, cube: Tensor) -> Tensor:
    """Return whether anything follows each listed choice, with the axes (row, listed choice)."""
    every, _ = bellman.intervals.choosing(bellman.choices.repeated(states), cube.flatten(0, 1))
    return (bellman.paths.sure.factor(every) > 0).expand(every.shape).view(cube.shape[:2])


def strayed(
    bellman: SlopedBellman,
    w: Fits,
    t: int,
    decisions: Decisions,
    boldness: float,
    rng: np.random.Generator,
) -> Tensor:
    """Return the cube with one entry of each row moved at random, as far as a small loss allows.

    A choice that matters little then strays far, and one that matters much stays near its best.
    """
    cube = decisions.cube
    entry = torch.from_numpy(rng.integers(bellman.dimension, size=(len(cube), 1)))
    aim, length, decades = torch.from_numpy(rng.random((3, len(cube))))
    here = cube.gather(1, entry)[:, 0]
    way = torch.zeros_like(cube).scatter_(1, entry, (aim - here)[:, None])
    shares = torch.cat([_SHARES, _SHARES.new_zeros(1)])[:, None]
    tried = newton.inside(cube + (shares * (1 + length) / 2)[..., None] * way)
    q = bellman.objective(w, t, decisions)(tried)
    loss = boldness * 10 ** (-_STRAY_DECADES * decades) * bellman.unit(w, t, decisions)
    # Some choices move whatever it costs. Otherwise a narrow sample could never widen again.
    is_wild = torch.from_numpy(rng.random(len(cube))) < _WILD * boldness
    is_free = (newton.at_a_face(here) | is_wild) & (shares < _FREE_SHARE * aim) & (q > -math.inf)
    allowed = (q >= q[-1] - loss) | is_free | (shares == 0)
    return tried[allowed.byte().argmax(0), torch.arange(len(cube))]
