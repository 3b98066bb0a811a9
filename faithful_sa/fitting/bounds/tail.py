"""An infinite horizon: how many periods matter, whether the value is finite, and where to stop."""

import math

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.noise import generator
from faithful_sa.fitting.bellman import Bellman, Fits
from faithful_sa.fitting.train.exploration import explore
from faithful_sa.program.model.points import Points

_LIGHT = 0.15  # the weight at which paths begin to be cut: lower gives longer, steadier paths
_UNDISCOUNTED = 100.0  # periods that are taken to matter if only a choice ends the process
_PATHS, _PERIODS = 128, 48  # of the short walks that measure the discount and the rewards
_ROUNDING = 1e-9  # a mean discount this close to 1 is none

# The test for a finite value walks for so many lifetimes, within these limits.
_TESTED_LIFETIMES, _SHORTEST_TEST, _LONGEST_TEST = 10, 40, 3000
_UNDECIDED = math.exp(-4)  # if more of the discount is left than this, the walk shows nothing
_LATE_SHARE = 0.2  # of all discounted rewards, which the walk's last quarter must stay below
_LARGEST_W = 10  # times what the largest reward would pay in a lifetime


def lifetime(bellman: Bellman, w: Fits, origin: Points) -> float:
    """Return about 1/(1 − β), or the horizon. It sizes budgets, and no bound rests on it."""
    if bellman.model.horizon is not None:
        return bellman.model.horizon
    rng = generator(0)
    start = bellman.paths.begun(origin, _PATHS, rng)
    visits = explore(bellman, w, start, _PERIODS, torch.ones(_PATHS), rng)
    decay = torch.stack([visit.discount for visit in visits]).mean().item()
    return 1 / (1 - decay) if decay < 1 - _ROUNDING else _UNDISCOUNTED


def most_periods(lifetime: float) -> int:
    """Return the length from which a path is taken never to end. Its discount is then e⁻⁴⁰."""
    return int(2000 + 40 * lifetime)


def longest_path(lifetime: float, paths: int) -> float:
    """Return about how long the last of so many paths lasts, when `roulette` cuts them."""
    return lifetime * math.log(paths / _LIGHT)


def refuse_endless(periods: int) -> None:
    """Raise for a path that has lasted for `most_periods`."""
    raise ConvergenceError(
        f"The fit diverged: after {periods:,} periods of its policy, the process had not ended "
        "and the discount had not fallen. Lower beta, or give a horizon."
    )


def roulette(weight: Tensor, rng: np.random.Generator) -> Tensor:
    """Return 1/p with the probability p, and else 0. Its mean is 1, so a cut by it adds no bias."""
    p = (weight / _LIGHT).clamp(max=1)
    return torch.where(torch.from_numpy(rng.random(len(p))) < p, 1 / p, 0.0)


def require_finite_value(bellman: Bellman, w: Fits, origin: Points, lifetime: float) -> None:
    """Refuse rewards that grow as fast as the discount falls, and a w that no rewards could pay."""
    choices, rng = bellman.choices, generator(0)
    start = bellman.paths.begun(origin, _PATHS, rng)
    periods = int(min(max(_TESTED_LIFETIMES * lifetime, _SHORTEST_TEST), _LONGEST_TEST))
    weight, sizes, largest_reward, largest_w = 1.0, [], 0.0, 0.0
    for visit in explore(bellman, w, start, periods, torch.zeros(_PATHS), rng):
        every = choices.with_every_choice(visit.points)
        rewards = bellman.rewards(every).expand(every.shape)
        offered = rewards.amax(0).nan_to_num(neginf=0)
        # These paths go on where a policy might stop, and so escape a growing cost.
        escapable = visit.policy_discount == 0
        offered = torch.where(escapable, offered.clamp(min=0), offered.abs())
        sizes.append(weight * offered.mean().item())
        weight *= visit.discount.mean().item()
        largest_reward = max(largest_reward, rewards.nan_to_num(neginf=0).abs().max().item())
        largest_w = max(largest_w, w[0](bellman.inputs(visit.points)).abs().median().item())
    if weight > _UNDECIDED:
        return
    if sum(sizes[-periods // 4 :]) > _LATE_SHARE * sum(sizes):
        raise ConvergenceError(
            f"The fit diverged: over {periods:,} periods, rewards grew as fast as the discount "
            "fell, so the value seems infinite. Lower beta, or give a horizon."
        )
    taste = float(bellman.model.scale or 0) * math.log(choices.count)
    if largest_w > _LARGEST_W * lifetime * (largest_reward + taste) > 0:
        raise ConvergenceError(
            f"The fit diverged: w reached {largest_w:.3g}, though no reward was larger than "
            f"{largest_reward:.3g}. Raise effort, or change the network or the features."
        )
