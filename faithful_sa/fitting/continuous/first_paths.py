"""Where training begins: with the best rules of thumb, which need no w.

A rule of thumb always takes the same share of each interval, such as a fixed rate of saving. Many
are tried on one path of shocks. The better ones show which states are worth fitting on, and without
a horizon, the value of the best is the first w.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.fitting.continuous.bellman import Decisions, SlopedBellman
from faithful_sa.fitting.continuous.samples import Policy
from faithful_sa.fitting.continuous.walks import Move, can_go_on, walk
from faithful_sa.fitting.paths import balanced
from faithful_sa.program.model.points import Points
from faithful_sa.program.numerics import at_quantile, weighted

_RULES, _FEWEST_KEPT = 512, 16  # that are tried, and that the first paths follow
_MOST_KEPT = 0.85  # of the feasible rules: the worst go to absurd states, such as a miser's wealth
_EXTREME, _LOG_ODDS = 16, 10.0  # one rule in so many is spread evenly in log odds, as far as these
_COMPARED_DATES = 8  # at which the states that rules lead to are compared
_LEFT_OVER, _LONGEST_TRIAL = 0.1, 200  # a trial ends at this discount, or after so many periods
_UNDISCOUNTED = 100.0  # periods that are taken to matter if only a choice ends the process


class RulesOfThumb(NamedTuple):
    """The better rules, with the best first.

    Attributes:
        cube: each rule's shares.
        habit: its quantile among the listed choices that are open to it.
        lifetime: about 1/(1 − β), or the horizon. It sizes budgets, and no bound rests on it.
    """

    cube: Tensor
    habit: Tensor
    lifetime: float

    @classmethod
    def spread(cls, bellman: SlopedBellman, count: int) -> "RulesOfThumb":
        """Return so many rules of all kinds, in no order."""
        u = balanced(generator(0), count, 1, len(bellman.intervals.names) + 1)[:, 0]
        shares, habit = u[:, :-1], u[:, -1]
        extreme = count // _EXTREME
        shares[:extreme] = (_LOG_ODDS * (2 * shares[:extreme] - 1)).sigmoid()
        cube = shares.repeat_interleave(torch.tensor(bellman.intervals.widths), 1)
        return cls(cube, habit, math.nan)

    @classmethod
    def best(cls, bellman: SlopedBellman, origin: Points) -> "RulesOfThumb":
        """Try many rules from the origin. Keep the best few, and all that lead to no bad state.

        A rule that saves too much earns little, but shows states that the optimal paths may well
        reach. One that runs its capital down does not.
        """
        rules = cls.spread(bellman, _RULES)
        trial = _tried(bellman, origin, rules)
        weights, lasted = trial.weights, (trial.weights > 0).sum(0)
        earned = weighted(weights, trial.rewards).sum(0).nan_to_num(-math.inf)
        # A rule that stays feasible for longer wins, whatever it earns.
        order = earned.argsort(descending=True, stable=True)
        order = order[lasted[order].argsort(descending=True, stable=True)]
        order = order[lasted[order] >= lasted.max() / 2]

        is_harmless = _is_harmless(bellman, rules, trial, int(order[0]))
        rank = torch.arange(len(order))
        kept = order[
            (is_harmless[order] & (rank < _MOST_KEPT * len(order))) | (rank < _FEWEST_KEPT)
        ]
        lifetime = bellman.model.horizon or _lifetime(trial.decay)
        return cls(rules.cube[kept], rules.habit[kept], lifetime)

    def rule(
        self, bellman: SlopedBellman, rows: int, rng: np.random.Generator
    ) -> Callable[[int, Points], Move]:
        """Return how so many paths decide. Each keeps to a random one of these for each entry."""
        picked = torch.from_numpy(rng.integers(len(self.cube), size=(rows, bellman.dimension)))
        return _following(bellman, self.cube.gather(0, picked), torch.from_numpy(rng.random(rows)))

    def policy(self, bellman: SlopedBellman) -> Policy:
        """Return the best rule as a policy, whose cube responds to nothing."""

        def policy(states: Points) -> tuple[Decisions, Tensor]:
            cube, habit = self.cube[0].expand(len(states), -1), self.habit[0].expand(len(states))
            response = cube.new_zeros(*cube.shape, bellman.state_dimension)
            return _following(bellman, cube, habit)(0, states).decisions, response

        return policy


class _Trial(NamedTuple):
    """What some rules earned, with the axes (period, rule). The last row is for any terminal value.

    Attributes:
        weights: the discount so far, which is 0 once a rule has stopped.
        decay: the mean discount of one period.
    """

    states: list[Points]
    rewards: Tensor
    weights: Tensor
    decay: float


def _tried(bellman: SlopedBellman, origin: Points, rules: RulesOfThumb) -> _Trial:
    """Follow all rules on one path of shocks, until little of the discount is left."""
    rng, paths, horizon = generator(0), bellman.paths, bellman.model.horizon
    start = paths.begun(origin, 1, rng).expanded(rules.habit.shape)
    decide, periods = _following(bellman, rules.cube, rules.habit), horizon or _LONGEST_TRIAL
    states, rewards, discounts = [], [], []
    weights = [torch.ones_like(rules.habit)]
    for visit in walk(bellman, decide, start, periods, rng, draw=lambda: paths.fresh_draws(rng, 1)):
        reward = bellman.period.reward(bellman.chosen(visit.move.decisions))
        states.append(visit.move.decisions.states)
        rewards.append(reward.expand(len(start)))
        weights.append(weights[-1] * visit.discount)
        discounts.append(visit.discount[visit.move.live])
        if horizon is None and weights[-1].max() < _LEFT_OVER:
            break
    rewards.append(bellman.period.terminal(visit.after).expand(len(start)))
    decay = torch.cat(discounts).mean().nan_to_num().item()
    return _Trial(states, torch.stack(rewards), torch.stack(weights), decay)


def _is_harmless(bellman: SlopedBellman, rules: RulesOfThumb, trial: _Trial, best: int) -> Tensor:
    """Return the rules in whose states the best rule would earn about as much as in its own."""
    own = trial.rewards[:-1, best][trial.weights[:-1, best] > 0]
    leeway, harmless = own.max() - own.min(), torch.ones(_RULES, dtype=torch.bool)
    policy = RulesOfThumb(rules.cube[best, None], rules.habit[best, None], math.nan).policy(bellman)
    for t in range(0, len(own), math.ceil(len(own) / _COMPARED_DATES)):
        reward = bellman.period.reward(bellman.chosen(policy(trial.states[t])[0]))
        harmless &= reward >= own[t] - leeway
    return harmless


def _lifetime(decay: float) -> float:
    return 1 / (1 - decay) if decay < 1 - 1 / _UNDISCOUNTED**2 else _UNDISCOUNTED


def _following(
    bellman: SlopedBellman, cube: Tensor, habit: Tensor
) -> Callable[[int, Points], Move]:
    """Return the rule that takes these shares, and these quantiles of the open listed choices."""

    def decide(t: int, states: Points) -> Move:
        cubes = cube[:, None].expand(-1, bellman.choices.count, -1)
        every, empty = bellman.intervals.choosing(
            bellman.choices.repeated(states), cubes.flatten(0, 1)
        )
        allowed = bellman.period.reward(every).isfinite()
        for condition in (bellman.period.feasible(every), None if empty is None else ~empty):
            allowed = allowed if condition is None else allowed & condition
        allowed = allowed.expand(every.shape).view(cubes.shape[:2])
        is_open = allowed & can_go_on(bellman, states, cubes)
        live = is_open.any(1)
        listed = at_quantile(torch.where(live[:, None], is_open, allowed), habit)
        return Move(Decisions(states, listed, cube), live)

    return decide
