"""The fitted policy's value on fresh paths, and the checks that may find the policy wanting.

The value is estimated as in `bounds.primal`: it is (D w)(start) + Σ B · (q̂ − q) along each path,
which is unbiased whatever w is. So its lower confidence bound holds for the optimal value too.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.noise import generator
from faithful_sa.fitting.bounds import tail
from faithful_sa.fitting.bounds.bracket import Bracket, summary, ticker
from faithful_sa.fitting.continuous.bellman import Fits, SlopedBellman
from faithful_sa.fitting.continuous.effort import for_assessment
from faithful_sa.fitting.continuous.expectation import Scenarios
from faithful_sa.fitting.continuous.fresh_paths import Taken, follow
from faithful_sa.fitting.continuous.improvement import gains
from faithful_sa.program.model.points import Points

_STREAM = 3  # of random numbers, as for listed choices
_WALKING_SHARE = 0.6  # of this work, for the progress bar
_CHECKED = 128  # typical states, at which other choices are tried
_START_DRAWS = 16  # of any shocks that the start leaves out, for each path
# A policy is clearly improvable if one period's change gains this much, in w's own units. For a
# household, that is the cost of an error of about 2% in consumption.
_CLEAR_GAIN = 3e-4
_STANDARD_ERRORS = 2.0  # by which a gain must pass that
_RARE_KINKS, _RARE_OUTSIDE = 0.02, 0.1  # the shares of states that cause no warning
# Without a horizon, a small Euler error adds up over many periods, and one period's gain hides it.
# So the last pass must have changed w's slopes by less than this share. A good fit has about 1%.
_UNSETTLED = 0.05
_LIFETIMES = 4  # over which rewards are watched: few paths last longer
_FADING = 0.9  # discounted rewards must shrink by at least this factor in a lifetime


def assess(
    bellman: SlopedBellman,
    w: Fits,
    origin: Points,
    *,
    lifetime: float,
    last_change: float,
    effort: float,
    confidence: float,
    seed: int,
    show: Callable[[float], None],
) -> Bracket:
    """Return the value and its lower bound, with any doubts.

    `last_change` is that of w's slopes in the last pass, and `show` is told the share done.
    """
    rng, budget = generator(seed, _STREAM), for_assessment(bellman, effort)
    taken = _discounted_paths(bellman, w, origin, budget.paths, lifetime, rng, show)
    if bellman.model.horizon is None:
        _require_fading_rewards(bellman, taken, lifetime)

    # Where the rows are too many, a random part of them stands for all.
    chance = (budget.rows * taken.weight / taken.weight.sum()).clamp(max=1)
    kept = torch.from_numpy(rng.random(len(chance))) < chance
    sample, scenarios = taken.take(kept), Scenarios(bellman.paths, budget.outcomes)
    surprise = torch.empty_like(sample.q)
    for t, rows, decisions in sample.by_period():
        surprise[rows] = bellman.q_hat(w, t, decisions, scenarios, rng) - sample.q[rows]
    fitted = bellman.v_averaged(w, 0, origin.expanded((budget.paths,)), _START_DRAWS, rng)
    earned = fitted.index_add(0, sample.path, sample.weight / chance[kept] * surprise)
    spread = w[0].network.unit.size.item()
    reason = "some choices are continuous"
    found = summary(torch.stack([fitted, earned]), confidence, spread, reason, "Raise effort.")

    odds = (taken.weight / taken.weight.sum()).numpy()
    typical = taken.take(torch.from_numpy(rng.choice(len(odds), _CHECKED, p=odds)))
    doubts = _doubts(bellman, w, typical, scenarios, rng)
    if bellman.model.horizon is None and last_change > _UNSETTLED:
        doubts.append(
            f"The fit has not converged: its last pass changed w's slopes by {last_change:.0%}. "
            "Raise effort, or try another seed."
        )
    if bellman.choices.count > 1 and not bellman.model.scale:
        doubts.append(
            "Discrete choices without taste shocks can give w several peaks, and the fit may have "
            "settled on a lower one, which its checks cannot see. Compare lower over a few seeds."
        )
    if doubts:
        return replace(found, message=" ".join([*doubts, found.message]), doubtful=True)
    return found


def _discounted_paths(
    bellman: SlopedBellman,
    w: Fits,
    origin: Points,
    paths: int,
    lifetime: float,
    rng: np.random.Generator,
    show: Callable[[float], None],
) -> Taken:
    """Return paths whose weights are the discount so far. Endless ones are cut at random."""
    horizon = bellman.model.horizon
    periods = horizon or tail.most_periods(lifetime)
    tick = ticker(show, (horizon or tail.longest_path(lifetime, paths)) / _WALKING_SHARE)

    def discounted(weight: Tensor, noisy: Points) -> Tensor:
        tick()
        weight = weight * bellman.period.discount.factor(noisy)
        return weight if horizon else weight * tail.roulette(weight, rng)

    taken = follow(bellman, w, bellman.paths.begun(origin, paths, rng), periods, discounted, rng)
    if horizon is None and taken.date[-1] == periods - 1:
        tail.refuse_endless(periods)
    return taken


def _require_fading_rewards(bellman: SlopedBellman, taken: Taken, lifetime: float) -> None:
    """Refuse rewards that grow as fast as the discount falls, after the first lifetime."""
    rewards = bellman.period.reward(bellman.chosen(taken.decisions)).abs() * taken.weight
    age = (taken.date / lifetime).long()
    means = age.bincount(rewards, _LIFETIMES) / age.bincount(taken.weight, _LIFETIMES)
    discount = (1 - 1 / lifetime) ** lifetime
    if (discount * means[2:_LIFETIMES] > _FADING * means[1 : _LIFETIMES - 1]).all():
        raise ConvergenceError(
            "The fit diverged: under its policy, rewards grew as fast as the discount fell, so the "
            "value seems infinite. Lower beta, or give a horizon. If it is finite, raise effort."
        )


def _doubts(
    bellman: SlopedBellman, w: Fits, typical: Taken, scenarios: Scenarios, rng: np.random.Generator
) -> list[str]:
    """Return a sentence for each sign that the policy is poor at these typical rows."""
    gain, outside = torch.empty_like(typical.q), torch.empty_like(typical.smooth)
    for t, rows, decisions in typical.by_period():
        gain[rows] = gains(bellman, w, t, decisions, scenarios, rng)
        outside[rows] = bellman.outside(w, t, decisions)
    doubts = []
    if gain.mean() - _STANDARD_ERRORS * gain.std() / math.sqrt(len(gain)) > _CLEAR_GAIN:
        doubts.append(
            "The policy can be improved: on fresh paths, other choices were clearly better at "
            f"{(gain > _CLEAR_GAIN).double().mean():.0%} of the states. Raise effort, and check "
            "that the model's functions have no jumps."
        )
    if (share := 1 - typical.smooth.double().mean()) > _RARE_KINKS:
        doubts.append(
            f"At {share:.0%} of the states, the best choice is at a kink or at the edge of what is "
            "feasible, where w's slope is not reliable. Write each constraint as an Interval's end."
        )
    if (share := outside.double().mean()) > _RARE_OUTSIDE:
        doubts.append(
            f"The fit has not settled: {share:.0%} of the policy's states lie beyond those that it "
            "was trained on. Raise effort."
        )
    return doubts
