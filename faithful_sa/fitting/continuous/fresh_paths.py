"""Paths of the fitted policy itself, on draws that training never saw."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.continuous.bellman import Decisions, Fits, SlopedBellman
from faithful_sa.program.model.points import Points


class Taken(NamedTuple):
    """What the policy did in some rows.

    Attributes:
        path, date: where each row belongs.
        weight: what the row counts for, such as the discount so far.
        q: the fit's value of the choice that was made.
        smooth: whether its first-order conditions hold.
    """

    decisions: Decisions
    path: Tensor
    date: Tensor
    weight: Tensor
    q: Tensor
    smooth: Tensor

    def take(self, rows: Tensor) -> "Taken":
        return Taken(self.decisions.take(rows), *(x[rows] for x in self[1:]))

    def by_period(self) -> Iterator[tuple[int, Tensor, Decisions]]:
        """Yield each period that has a w of its own, with its rows' numbers and decisions."""
        has_horizon = self.decisions.states.model.horizon is not None
        clock = self.date if has_horizon else torch.zeros_like(self.date)
        for t in clock.unique().tolist():
            rows = (clock == t).nonzero()[:, 0]
            yield t, rows, self.decisions.take(rows)


def follow(
    bellman: SlopedBellman,
    w: Fits,
    start: Points,
    periods: int,
    reweigh: Callable[[Tensor, Points], Tensor],
    rng: np.random.Generator,
) -> Taken:
    """Return all rows of the policy's paths from `start`.

    `reweigh` gives the next period's weights, from this one's and from its rows with their choices
    and noise. A path stops when its weight is 0.
    """
    paths, states, parts = bellman.paths, start, []
    path, weight = torch.arange(len(start)), torch.ones(len(start), dtype=torch.float64)
    for t in range(periods):
        peaks, rows = bellman.checked_peaks(w, t, states), torch.arange(len(states))
        listed = bellman.choices.drawn(peaks.value, -1, torch.from_numpy(rng.random(len(rows))))
        decisions, date = Decisions.at_peaks(states, peaks, listed), torch.full_like(path, t)
        q, smooth = peaks.value[rows, listed], peaks.smooth[rows, listed]
        parts.append(Taken(decisions, path, date, weight, q, smooth))
        draws = paths.fresh_draws(rng, len(rows))
        noisy = paths.with_noise(bellman.chosen(decisions), draws)
        if (weight := reweigh(weight, noisy)).isnan().any():
            paths.period.require_numbers(noisy)
        if not (going := weight > 0).any():
            break
        states = paths.period.advance(noisy, draws).take(going)
        path, weight = path[going], weight[going]
    made, *others = zip(*parts, strict=True)
    return Taken(Decisions.joined(made), *map(torch.cat, others))
