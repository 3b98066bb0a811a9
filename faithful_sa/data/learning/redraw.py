"""Models that could have made the log: the Bayesian bootstrap, with one outcome more for each pair.

A pair's outcomes get Dirichlet weights from their counts. One imagined visit is added, with the
best or the worst outcome that there is. For a coin, that gives Clopper and Pearson's interval. It
keeps a pair that was seen once or twice from passing as certain, and it fades like 1/visits.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from faithful_sa.data.learning.logged_outcomes import END, LoggedOutcomes
from faithful_sa.data.learning.policy_iteration import PairProblem, greedy

_BINS = 8  # the outcomes that a pair keeps when it is thinned
_HORIZONS = 20  # the visits that it must have for that, in units of 1 / (1 − β)


@dataclass(frozen=True)
class Unseen:
    """The imagined outcome, whose value is reward + discount · v(target)."""

    reward: float
    discount: float
    target: int

    def value(self, v: np.ndarray) -> float:
        return self.reward + self.discount * v[self.target]


class Redrawer:
    """Makes problems from the outcomes that were `seen`, and one `unseen` for each pair."""

    def __init__(self, seen: LoggedOutcomes, beta: float, unseen: Unseen) -> None:
        self.seen, self._beta, self._unseen = seen, beta, unseen
        # Each pair's entries are its outcomes, and then the imagined one.
        stops = np.searchsorted(seen.pair, np.arange(len(seen.state)), side="right")
        self._imagined = stops + np.arange(len(stops))
        self._starts = np.append(0, self._imagined[:-1] + 1)
        self._count = np.insert(seen.count, stops, 1.0)
        self._reward = np.insert(seen.reward, stops, unseen.reward)
        self._target = np.insert(seen.target.clip(min=0), stops, unseen.target)
        self._discount = np.insert(beta * (seen.target != END), stops, unseen.discount)

    def of_pairs(self, kept: np.ndarray) -> "Redrawer":
        return Redrawer(self.seen.of_pairs(kept), self._beta, self._unseen)

    def fixed(self, imagined_visits: float, bonus: np.ndarray) -> PairProblem:
        """Return the log's own problem, with so many imagined visits and a bonus to each reward."""
        weights = self._count[None].copy()
        weights[:, self._imagined] = imagined_visits
        return self._problem(weights, bonus)

    def drawn(self, copies: int, stretch: float, rng: np.random.Generator) -> PairProblem:
        """Return so many bootstrapped problems, side by side.

        `stretch` multiplies the variance of the draws, as if the log were that much shorter.
        """
        shapes = self._count / stretch
        shapes[self._imagined] = 1.0
        weights = rng.standard_gamma(shapes, (copies, len(shapes)))
        # Single rewards are not kept, so their scatter within an outcome is drawn as normal noise.
        error = np.sqrt(stretch * self.seen.scatter) / self.seen.visits
        return self._problem(weights, error * rng.standard_normal((copies, len(error))))

    def _problem(self, weights: np.ndarray, bonus: np.ndarray) -> PairProblem:
        """Return a problem for each row of `weights`, which it normalises in place."""
        (copies, entries), states = weights.shape, self.seen.states
        totals = np.add.reduceat(weights, self._starts, axis=1)
        weights /= totals.repeat(self._imagined + 1 - self._starts, axis=1)
        reward = np.add.reduceat(weights * self._reward, self._starts, axis=1) + bonus
        copy = np.arange(copies)[:, None]
        moves = scipy.sparse.csr_array(
            (
                (weights * self._discount).ravel(),
                (self._target + states * copy).ravel(),
                np.append(self._starts + entries * copy, copies * entries),
            ),
            shape=(reward.size, copies * states),
        )
        return PairProblem((self.seen.state + states * copy).ravel(), reward.ravel(), moves, copies)


def thinned(
    seen: LoggedOutcomes, v: np.ndarray, beta: float, rng: np.random.Generator
) -> LoggedOutcomes:
    """Return fewer outcomes, for speed, with each pair's mean and variance of r + β v(s′) kept.

    A pair's outcomes are binned by the value of the next state, so that a rare move to a very
    different state survives. One next state, drawn by its count, stands for each bin. That makes
    cycles which the log lacks, and on which noise adds up, so it is only done to pairs whose noise
    is small beside the horizon.
    """
    firsts = np.flatnonzero(np.diff(seen.pair, prepend=-1))
    widths = np.diff(firsts, append=len(seen.pair))
    ahead = np.append(v, 0.0)[seen.target]
    low, high = (f.reduceat(ahead, firsts)[seen.pair] for f in (np.minimum, np.maximum))
    share = (ahead - low) / np.where(high > low, high - low, 1.0)
    bins = np.where(seen.target == END, _BINS, (share * _BINS).astype(int).clip(max=_BINS - 1))
    own = np.arange(len(bins)) - firsts[seen.pair]
    binned = (widths > _BINS) & (seen.visits * (1 - beta) >= _HORIZONS)
    first_label = np.append(0, np.where(binned, _BINS + 1, widths).cumsum())
    label = first_label[seen.pair] + np.where(binned[seen.pair], bins, own)
    group = (np.bincount(label) > 0).cumsum()[label] - 1

    returns, count = seen.returns(v, beta), np.bincount(group, seen.count)
    mean = np.bincount(group, seen.count * returns) / count
    order = np.argsort(group, kind="stable")
    lottery = seen.count / rng.standard_exponential(len(group))  # each wins by its count
    winner = order[greedy(group[order], lottery[order])]
    return replace(
        seen,
        scatter=seen.scatter + seen.total(seen.count * (returns - mean[group]) ** 2),
        pair=seen.pair[winner],
        target=seen.target[winner],
        count=count,
        reward=mean - beta * ahead[winner],
    )
