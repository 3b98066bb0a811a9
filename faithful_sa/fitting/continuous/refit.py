"""One period's step of training: targets, a regression on them, and a new guess of the choices."""

import math
from typing import NamedTuple

import numpy as np
import torch

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.fitting.continuous.bellman import Decisions, Fits, SlopedBellman
from faithful_sa.fitting.continuous.effort import Pass
from faithful_sa.fitting.continuous.expectation import Scenarios
from faithful_sa.fitting.continuous.frame import Sloped
from faithful_sa.fitting.continuous.guess import Guess
from faithful_sa.fitting.continuous.maximiser import PeriodFit
from faithful_sa.fitting.continuous.network import Layer, Network
from faithful_sa.fitting.continuous.regression import regress
from faithful_sa.fitting.continuous.samples import NextPeriod, Policy, greedy, sample_of
from faithful_sa.program.model.points import Points

_FEWEST_ROWS = 8  # with fewer, a period's w is left as it was
_MOST_ROWS = 0.95  # a median would miss a change among the rich, when most are constrained
_GUESS_ROWS = 1024  # are plenty for the few coefficients of a guess
_OUTCOMES_AHEAD = 8  # at most, in a `Lookahead`, whose errors slow the passes but bias nothing


class Diagnostics(NamedTuple):
    """What the history shows of one regression.

    Attributes:
        mean, rmse: of the targets, and of the errors, which are in w's own units.
        euler_error: the median relative gap between the slopes of w and of T̂w in the choices. It
            costs nothing, but includes the noise of the targets.
        change: the same gap between the earlier w and the new one, which most rows stay below.
    """

    mean: float = math.nan
    rmse: float = math.nan
    euler_error: float = math.nan
    change: float = math.nan


class Refit:
    """The regressions of one pass.

    Args:
        periods_ahead: without a horizon, how far a change in w is followed. See `Lookahead`.
    """

    def __init__(
        self, bellman: SlopedBellman, plan: Pass, periods_ahead: int, rng: np.random.Generator
    ) -> None:
        self._bellman, self._plan, self._rng = bellman, plan, rng
        self._periods_ahead = periods_ahead
        self._scenarios = Scenarios(bellman.paths, plan.outcomes, together=True)
        is_large = bellman.state_dimension > _OUTCOMES_AHEAD  # each outcome keeps a Jacobian
        ahead = 2 if is_large else _OUTCOMES_AHEAD
        self._few_scenarios = Scenarios(
            bellman.paths, min(plan.outcomes, ahead), 2 * ahead, together=True
        )

    def on_T_hat(self, w: Fits, t: int, rows: Decisions) -> tuple[Network, Diagnostics]:
        """Return period t's network, fitted to T̂w after these decisions."""
        bellman, earlier = self._bellman, self._bellman.fit_at(w, t)
        if len(rows.listed) < _FEWEST_ROWS:
            return earlier.network, Diagnostics()
        rows = self._in_order(rows)
        targets = bellman.T_hat(w, t, rows, self._scenarios, self._rng)
        # The next period's hidden layer is the newest, and so the best to start from.
        layer = bellman.fit_at(w, min(t + 1, len(w) - 1)).network.layer
        policy = None if bellman.model.horizon else greedy(bellman, earlier, self._rng)
        return self._regressed(earlier, layer, rows, targets, policy)

    def on_policy(
        self, blank: PeriodFit, policy: Policy, rows: Decisions
    ) -> tuple[Network, Diagnostics]:
        """Return the network that is fitted to the value of a policy, without a horizon."""
        if len(rows.listed) < _FEWEST_ROWS:
            return blank.network, Diagnostics()
        rows = self._in_order(rows)
        following = NextPeriod(self._bellman, rows, policy, self._few_scenarios, self._rng)
        return self._regressed(blank, blank.network.layer, rows, following.mean_reward(), policy)

    def with_guess(self, network: Network, earlier: Guess, states: Points) -> PeriodFit:
        """Return the network with a guess of its best choices, fitted at some of these states."""
        states = states.take(torch.from_numpy(self._rng.permutation(len(states))[:_GUESS_ROWS]))
        peaks = self._bellman.peaks_of(PeriodFit(network, earlier), states)
        return PeriodFit(network, Guess.of(states, peaks.cube, peaks.value.isfinite(), self._rng))

    def _in_order(self, rows: Decisions) -> Decisions:
        """Return the rows by their rewards, so that neighbours, whose noise cancels, are alike."""
        reward = self._bellman.period.reward(self._bellman.chosen(rows))
        return rows.take(reward.expand(len(rows.listed)).argsort(stable=True))

    def _regressed(
        self,
        earlier: PeriodFit,
        layer: Layer,
        rows: Decisions,
        targets: Sloped,
        policy: Policy | None,
    ) -> tuple[Network, Diagnostics]:
        """Return the new network. Without a horizon, the targets came from this `policy`."""
        bellman, plan = self._bellman, self._plan
        if targets.is_finite().sum() < _FEWEST_ROWS:
            return earlier.network, Diagnostics()
        sample, rows = sample_of(bellman, rows, targets)
        if len(rows.listed) < _FEWEST_ROWS:
            raise ValueError(
                "A transition, or its derivative, is not finite at the states that can be reached."
            )
        targets, before = sample.targets, bellman.w_at(earlier, rows)
        if policy is not None:
            following = NextPeriod(bellman, rows, policy, self._few_scenarios, self._rng)
            ahead = following.lookahead(sample.selection, earlier.network, self._periods_ahead)
            sample = sample._replace(lookahead=ahead)
        noisy = not self._scenarios.exact
        network, rmse = regress(sample, earlier=layer, steps=plan.steps, noisy=noisy, rng=self._rng)
        if not math.isfinite(rmse):
            raise ConvergenceError("The fit diverged: the network's output is not finite.")
        after = bellman.w_at(earlier._replace(network=network), rows)
        # With a horizon, the targets came from the next period's w, and not from the earlier one.
        euler_error = self._gap(after if policy is None else before, targets, 0.5)
        mean = targets.level.mean().item()
        return network, Diagnostics(mean, rmse, euler_error, self._gap(before, after, _MOST_ROWS))

    def _gap(self, one: Sloped, other: Sloped, quantile: float) -> float:
        """Return a quantile of the relative gap between two functions' slopes in the choices."""
        ours, theirs = (x.slope[:, -self._bellman.dimension :] for x in (one, other))
        return ((ours - theirs).norm(dim=1) / theirs.norm(dim=1)).nanquantile(quantile).item()
