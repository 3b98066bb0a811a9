"""E for `fit`: the mean over fresh draws of what follows some rows of states and choices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.paths import Paths, balanced
from faithful_sa.program.expectation.base import Expectation
from faithful_sa.program.maximise.listed import ListedMaximum
from faithful_sa.program.model.points import Points
from faithful_sa.program.numerics import weighted


@dataclass(frozen=True, eq=False)
class DrawnOutcomes(Expectation):
    """An unbiased mean, for each row, of the next period's value.

    Attributes:
        pieces: the rows, with their choices, cut so that their draws fit in the cache.
        whole: if true, the mean is that of the reward plus the whole discount times that value,
            which is q. Otherwise it has only the part of the discount that w holds.
        last: whether the terminal value follows.
        explain: raises the cause of a value that is not finite, given the states and a mask.
    """

    paths: Paths
    pieces: list[Points]
    draws: int
    rng: np.random.Generator
    whole: bool
    last: bool
    explain: Callable[[Points, Tensor], None]

    def of(self, maximum: ListedMaximum) -> Tensor:
        return mean_over_draws(
            lambda rows, u: self._outcomes(maximum, rows, u),
            self.pieces,
            self.draws,
            self.paths.dimension,
            self.rng,
        )

    def _outcomes(self, maximum: ListedMaximum, rows: Points, u: Tensor) -> Tensor:
        paths, period = self.paths, self.paths.period
        drawn = paths.inversion(u)
        noisy = paths.with_noise(rows, drawn)
        discount = (period.discount if self.whole else paths.noisy).factor(noisy)
        following = period.advance(noisy, drawn)
        v = period.terminal(following) if self.last else maximum.value_at(following)
        if (invalid := ~v.isfinite() & (discount != 0)).any():
            self.explain(following, invalid)
        later = weighted(discount, v)
        return period.reward(noisy) + later if self.whole else later


def mean_over_draws(
    function: Callable[[Points, Tensor], Tensor],
    pieces: list[Points],
    draws: int,
    dimension: int,
    rng: np.random.Generator,
) -> Tensor:
    """Return each row's mean of `function(rows, u)`, over `balanced` uniform numbers u."""
    means = []
    for rows in pieces:
        u = balanced(rng, draws, len(rows), dimension)
        means.append(function(rows, u).expand(draws, len(rows)).mean(0))
    return torch.cat(means)
