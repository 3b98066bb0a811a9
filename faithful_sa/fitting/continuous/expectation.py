"""E for continuous choices: outcomes are summed where they are few, and drawn where not.

Either way the mean is unbiased, and so is its slope. A chance that depends on the states or the
choices enters as a weight, so that its slope counts too.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.continuous.maximiser import ClimbedMaximum
from faithful_sa.fitting.paths import Paths, balanced, balanced_together
from faithful_sa.program.expectation.base import Expectation
from faithful_sa.program.model.points import Axes, Points, size, unravelled
from faithful_sa.program.model.random_streams import Draws, Inversion
from faithful_sa.program.numerics import at_quantile, weighted

_FEWEST_DRAWS = 8  # of continuous noise, beside each outcome that is summed over
# So many outcomes are summed over even if fewer are wanted. With a high aversion to risk, the worst
# one counts for so much that a few draws would be mostly noise.
_SUMMABLE = 64


class Scenarios:
    """About `wanted` outcomes of all that is random between one choice and the next.

    Args:
        together: whether the rows share one Sobol sequence. That suits a regression, but not a
            standard error, which needs independent rows.

    Attributes:
        summed: the finite variables that take all their values. They are all or none.
        count: the number of outcomes for each row.
        exact: whether the model has no distribution left to draw from.
    """

    def __init__(
        self, paths: Paths, wanted: int, summable: int = _SUMMABLE, *, together: bool = False
    ) -> None:
        self.paths, self._together, model = paths, together, paths.model
        markov = [name for name in model.states if name not in paths.period.rules]
        random = [*paths.noise, *model.shocks, *markov]
        finite = {name: len(model.values[name]) for name in random if name in model.values}
        all_finite = len(finite) == len(random)
        can_sum = size(finite) <= (max(wanted, summable) if all_finite else wanted / _FEWEST_DRAWS)
        self.summed: Axes = finite if can_sum else {}
        self.exact = can_sum and all_finite
        # Draws come in mirrored pairs, and Sobol points are balanced at powers of two.
        self._draws = 1 if self.exact else 2 ** max(int(math.log2(wanted / size(self.summed))), 1)
        self.count = self._draws * size(self.summed)
        lotteries = [name for name in paths.period.rules if name in model.values]
        drawn = [name for name in (*random, *lotteries) if name not in self.summed]
        self._inversion = Inversion(model, drawn)

    def drawn(self, rows: int, rng: np.random.Generator) -> Draws:
        """Return fresh outcomes, which broadcast to the axes (outcome, row)."""
        spread = balanced_together if self._together else balanced
        u = spread(rng, self._draws, rows, self._inversion.dimension)
        draws = self._inversion(u.repeat(size(self.summed), 1, 1))
        return draws | unravelled(torch.arange(self.count)[:, None] // self._draws, self.summed)

    def following(self, noisy: Points, draws: Draws) -> tuple[Points, Tensor]:
        """Return the next period after points with their noise, and each outcome's weight."""
        period, model = self.paths.period, self.paths.model
        by_chances = [name for name in model.states if name in model.chances]
        after = period.moved(noisy, [n for n in model.states if n not in by_chances], draws)
        chance = period.chance(noisy, [n for n in self.paths.noise if n in model.values])
        for name in by_chances:
            chances = model.chances[name].valid(noisy).expand(*noisy.shape, -1)
            position = draws[name] if self.summed else at_quantile(chances, draws[name])
            position = position.expand(noisy.shape)
            chance = weighted(chance, chances.gather(-1, position[..., None])[..., 0])
            after = after.plus({name: position})
        following = period.arrived(noisy, Points(model, {}, {}, noisy.shape) | after, draws)
        within = following
        if model.horizon is not None:  # the shocks' weights have no value after the last period
            within = following.plus({"t": following.index["t"].clamp(max=model.horizon - 1)})
        chance = weighted(
            chance, period.chance(within, [n for n in model.shocks if n in model.values])
        )
        if not self.summed:
            return following, chance / chance.detach() / self._draws
        for name, P in period.chains.items():
            chance = chance * P.to_dense()[noisy.index[name], draws[name]]
        return following, chance / self._draws


@dataclass(frozen=True, eq=False)
class WeightedOutcomes(Expectation):
    """The terms of the mean of the next period's value, with the axes (outcome, row).

    Attributes:
        chosen: the rows, with all their choices.
        whole: if true, the terms add up to q, and one more first axis holds the reward apart from
            what follows. Otherwise they add up to T̂w, with only w's part of the discount.
        last: whether the terminal value follows.
    """

    scenarios: Scenarios
    chosen: Points
    draws: Draws
    whole: bool
    last: bool

    def of(self, maximum: ClimbedMaximum) -> Tensor:
        paths, period = self.scenarios.paths, self.scenarios.paths.period
        shape = (self.scenarios.count, self.chosen.shape[-1])
        noisy = Points(paths.model, {}, {}, shape) | paths.with_noise(self.chosen, self.draws)
        following, chance = self.scenarios.following(noisy, self.draws)
        discount = (period.discount if self.whole else paths.noisy).factor(noisy)
        weight = weighted(chance, discount).expand(shape)
        counts = weight != 0
        later = weight.new_zeros(shape)
        if counts.any():
            rows = following.take(counts)
            v = period.terminal(rows) if self.last else maximum.value_at(rows)
            later = later.index_put((counts,), weight[counts] * v)
        if not self.whole:
            return later
        return torch.stack([weighted(chance, period.reward(noisy)).expand(shape), later])
