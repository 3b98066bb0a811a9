"""The value of a given policy, and its confidence interval, from a log of transitions.

With no max, v = r + βPv is linear. To first order, an error in one state's step moves v(s) by that
error times N(s, ·), the discounted visits from s. The steps' errors are independent, so their
variances add (the delta method), and so do their third moments, which show rare outcomes. For an
outcome too rare to have been seen, one visit is imagined, with the best or the worst outcome, in
the pair where it would matter most. Fay and Feuer (1997) do so for a weighted sum of rare counts.

What the policy does that the log never tried is valued at the limit: the least for the lower end,
and the most for the upper.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

from faithful_sa.core.progress import Meter
from faithful_sa.data.learning import support
from faithful_sa.data.learning.estimate import estimate
from faithful_sa.data.learning.limits import Limits
from faithful_sa.data.learning.logged_outcomes import END, LoggedOutcomes
from faithful_sa.data.learning.policy_iteration import PairProblem
from faithful_sa.data.learning.start import Start

_EXACT_UP_TO = 2000  # states, for which N is formed
_GROUPS = 128  # of states, whose errors are followed together where there are more
_SECOND_CHANCE = 0.1  # of the tail: the most that a second lower end adds to the chance of a miss
_POOLED_VISITS = 1.0  # the weight that a state's variance has in that of each of its pairs
_GROUP_RTOL = 1e-3  # of a group's solve, which only measures a standard error


class _Errors(NamedTuple):
    """The errors of some estimates: variances, bounds on third moments, and two rows of surprises.

    A surprise is how far one more visit could move an estimate, down and up.
    """

    variance: np.ndarray
    skew: np.ndarray
    surprises: np.ndarray

    def carried_by(self, N: np.ndarray) -> "_Errors":
        """Return the errors of the matrix N times the estimates."""
        largest = np.stack([(N * surprise).max(1) for surprise in self.surprises])
        return _Errors(N**2 @ self.variance, N**3 @ self.skew, largest)

    def margins(self, tail: float) -> np.ndarray:
        """Return the margins of error, down and up.

        As in a score interval, the variance grows towards the ends by the skew.
        """
        z = -scipy.special.ndtri(tail)
        variance = self.variance + self.surprises**2
        skew = self.skew + self.surprises**3
        return z * np.sqrt(variance) + z**2 / 2 * skew / np.where(variance, variance, 1)


class Evaluation:
    """A policy on a log's frequencies, with the means to find its confidence interval.

    Attributes:
        v: by the actions that were tried, in proportion. NaN where the log breaks off.
        trapped: at β = 1, the states from which the policy was never seen to get anywhere.
    """

    def __init__(self, limits: Limits, share: np.ndarray, left_over: np.ndarray) -> None:
        """Take each pair's `share` of its state, and what is `left_over` for untried actions."""
        self._limits, self._seen, beta = limits, limits.log.outcomes, limits.beta
        self._chain = chain = _as_chain(self._seen, share)
        self.v = _values(limits, chain)
        self.trapped = np.zeros(chain.states, bool)
        if beta == 1:
            self.trapped = ~support.reaches(chain, left_over > 0, or_ends=True)
        self._share = np.where(self.trapped[self._seen.state], 0.0, share)
        self._unknown = np.where(self.trapped, 1.0, left_over)
        source = chain.state[chain.pair]
        chance = np.where(self.trapped[source], 0.0, chain.count)
        moves = (beta * chance * (chain.target != END), (source, chain.target.clip(min=0)))
        self._each = np.arange(chain.states)
        self._known = PairProblem(
            self._each,
            np.bincount(source, chance * chain.reward, chain.states).astype(float),
            scipy.sparse.csr_array(moves, shape=(chain.states, chain.states)),
        )

    def untried_weight(self) -> np.ndarray:
        """Return, from each state, the discounted chance of coming to an untried action."""
        return self._known.total(self._each, self._unknown * ~self.trapped).clip(0, 1)

    def occupancy(self, start: Start) -> np.ndarray:
        """Return the discounted visits to each state."""
        return self._known.occupancy(self._each, start.weights)

    def margins(self, tail: float) -> np.ndarray:
        """Return each pair's own margin of error, times its share."""
        return self._errors([np.nan_to_num(self.v)]).margins(tail).mean(0)

    def ends(self, start: Start, tail: float, meter: Meter) -> list[np.ndarray]:
        """Return the lower and the upper ends, for each state and then for the start's mean."""
        limits = [self._limits.value(sign) for sign in (-1, 1)]
        # Where a limit is infinite, any value will do: the states that can reach it are open.
        payoffs = [x if math.isfinite(x) else np.nan_to_num(self.v) for x in limits]
        paid = (self._known.reward + self._unknown * payoff for payoff in payoffs)
        values = [self._known.total(self._each, rewards) for rewards in paid]
        steps = self._by_state(self._errors(values))
        at_start = steps.carried_by(self.occupancy(start)[None])
        margins = np.hstack([self._carried(steps, meter).margins(tail), at_start.margins(tail)])
        is_open = support.reaches(self._chain, self._unknown > 0)
        ends = []
        for sign, limit, v, margin in zip((-1, 1), limits, values, margins, strict=True):
            v = v if math.isfinite(limit) else np.where(is_open, limit, v)
            ends.append(np.append(v, start.mean(v)) + sign * margin)
        return ends

    def _errors(self, values: list[np.ndarray]) -> _Errors:
        """Return the error that each pair adds to its state's step, at most, under these values."""
        seen, beta, found = self._seen, self._limits.beta, []
        for v in values:
            returns = seen.returns(v, beta)
            q, farthest = seen.mean(returns), np.zeros(len(seen.state))
            deviation = np.abs(returns - q[seen.pair])
            skew = np.abs(self._limits.log.cubes) + seen.total(seen.count * deviation**3)
            # One ending fewer is a surprise too, where episodes are long and their endings few.
            np.maximum.at(farthest, seen.pair, deviation)
            gaps = [sign * (self._limits.unseen(v, sign).value(v) - q) for sign in (-1, 1)]
            found.append((seen.variance(v, beta, _POOLED_VISITS), skew, np.maximum(gaps, farthest)))
        variance, skew, gap = (np.max(part, 0) for part in zip(*found, strict=True))
        n, share = seen.visits, self._share
        return _Errors(share**2 * variance / n, (share / n) ** 3 * skew, share * gap / (n + 1))

    def _by_state(self, pairs: _Errors) -> _Errors:
        """Return the errors of the states' steps, from those of their pairs."""
        state, states = self._seen.state, len(self._each)
        largest = np.zeros((states, 2))
        np.maximum.at(largest, state, pairs.surprises.T)
        variance, skew = (np.bincount(state, x, states) for x in (pairs.variance, pairs.skew))
        return _Errors(variance, skew, largest.T)

    def _carried(self, steps: _Errors, meter: Meter) -> _Errors:
        """Return the errors of the states' values, from those of their steps."""
        states = len(self._each)
        if states <= _EXACT_UP_TO:
            return steps.carried_by(np.linalg.inv(np.eye(states) - self._known.moves.toarray()))
        # With random signs, the square of a group's sum has the sum of its squares as its mean.
        rng = np.random.default_rng(0)
        group, signs = rng.permutation(states) % _GROUPS, rng.choice([-1.0, 1.0], states)
        sizes = signs * [np.sqrt(steps.variance), np.cbrt(steps.skew), steps.surprises.max(0)]
        variance, skew, largest = np.zeros((3, states))
        for k in range(_GROUPS):
            meter.show("intervals", k / _GROUPS)
            sums = np.abs(
                [self._known.total(self._each, x, _GROUP_RTOL) for x in sizes * (group == k)]
            )
            variance += sums[0] ** 2
            skew += sums[1] ** 3
            largest = np.maximum(largest, sums[2])
        return _Errors(variance, skew, np.stack([largest, largest]))


def at_least_as_logged(
    lower: np.ndarray, limits: Limits, start: Start, tail: float, meter: Meter
) -> np.ndarray:
    """Return lower ends of the best value, raised to those of the log's own mix of actions.

    That mix pools a state's rows, so it is well known even where each action is rare.
    """
    seen = limits.log.outcomes
    if seen.tried.max() == 1:
        return lower
    share = seen.visits / np.bincount(seen.state, seen.visits)[seen.state]
    logged = Evaluation(limits, share, (seen.tried == 0).astype(float))
    if not (np.append(logged.v, start.estimate(logged.v)) > lower).any():
        return lower
    return np.fmax(lower, logged.ends(start, _SECOND_CHANCE * tail, meter)[0])


def _as_chain(seen: LoggedOutcomes, share: np.ndarray) -> LoggedOutcomes:
    """Return one pair for each state, whose counts are the probabilities under the policy."""
    used = seen.of_pairs(share > 0)
    states, pair = np.unique(used.state, return_inverse=True)
    return replace(
        used,
        state=states,
        action=np.zeros_like(states),
        scatter=np.bincount(pair, used.scatter),
        pair=pair[used.pair],
        count=used.count * (share[share > 0] / used.visits)[used.pair],
    )


def _values(limits: Limits, chain: LoggedOutcomes) -> np.ndarray:
    """Return the values of a `chain` from `_as_chain`, with NaN where it breaks off."""
    if not len(chain.state):
        return np.full(chain.states, np.nan)
    if limits.beta == 1:  # to stay in a cycle with no rewards is to end
        resting = support.free_cycles(chain)[chain.pair]
        chain = replace(chain, target=np.where(resting, END, chain.target))
    return estimate(replace(limits.log, outcomes=chain), limits.beta).v
