"""What followed each pair (state, action) that was tried."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

END = -1  # the target of an ending. It indexes a 0 that is appended to v.


@dataclass(frozen=True, kw_only=True, eq=False)
class LoggedOutcomes:
    """The counted outcomes of a log. Pairs are sorted by state, and outcomes by pair.

    Attributes:
        states: how many there are. Some may have no pair.
        state, action: of each pair.
        scatter: for each pair, the squared deviations of its rewards from their outcomes' means.
        pair, target, count, reward: for each outcome, its pair, its next state or END, how often
            it was seen, and its mean reward.
    """

    states: int
    state: np.ndarray
    action: np.ndarray
    scatter: np.ndarray
    pair: np.ndarray
    target: np.ndarray
    count: np.ndarray
    reward: np.ndarray

    @cached_property
    def visits(self) -> np.ndarray:
        """The number of rows of each pair."""
        return self.total(self.count)

    @cached_property
    def tried(self) -> np.ndarray:
        """The number of pairs in each state."""
        return np.bincount(self.state, minlength=self.states)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return, for each pair, the sum of `values` over its outcomes."""
        return np.bincount(self.pair, values, len(self.state))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return, for each pair, the mean of `values` over its visits."""
        return self.total(self.count * values) / self.visits

    def returns(self, v: np.ndarray, beta: float) -> np.ndarray:
        """Return r + β v(s′) for each outcome."""
        return self.reward + beta * np.append(v, 0.0)[self.target]

    def standard_error(self, v: np.ndarray, beta: float) -> np.ndarray:
        """Return the standard error of each pair's mean return, from its own outcomes alone."""
        return np.sqrt(self._squares(v, beta)) / self.visits

    def variance(self, v: np.ndarray, beta: float, pooled_visits: float) -> np.ndarray:
        """Return the variance of each pair's return, shrunk towards that of its state's pairs.

        That counts as `pooled_visits` more visits. A rare pair shows too little of its own
        variance, and least of all when it happened to do well.
        """
        squares, freedom = self._squares(v, beta), self.visits - 1
        overall = squares.sum() / max(freedom.sum(), 1)
        pooled = (np.bincount(self.state, squares) + overall) / (
            np.bincount(self.state, freedom) + 1
        )
        return (squares + pooled_visits * pooled[self.state]) / (freedom + pooled_visits)

    def _squares(self, v: np.ndarray, beta: float) -> np.ndarray:
        """Return, for each pair, the sum of its returns' squared deviations from their mean."""
        returns = self.returns(v, beta)
        return self.scatter + self.total(
            self.count * (returns - self.mean(returns)[self.pair]) ** 2
        )

    def lands_in(self, states: np.ndarray) -> np.ndarray:
        """Return whether each outcome's next state is one of those marked."""
        return np.append(states, False)[self.target]

    def of_pairs(self, kept: np.ndarray) -> "LoggedOutcomes":
        """Return the outcomes of the marked pairs alone."""
        if kept.all():
            return self
        entries = kept[self.pair]
        return replace(
            self,
            state=self.state[kept],
            action=self.action[kept],
            scatter=self.scatter[kept],
            pair=(kept.cumsum() - 1)[self.pair[entries]],
            target=self.target[entries],
            count=self.count[entries],
            reward=self.reward[entries],
        )

    def within(self, inside: np.ndarray, payoff: float) -> "LoggedOutcomes":
        """Return the states `inside`, numbered anew. A move out of them ends, earning `payoff`."""
        if inside.all():
            return self
        kept = self.of_pairs(inside[self.state])
        place = np.append(np.where(inside, inside.cumsum() - 1, END), END)
        return replace(
            kept,
            states=int(inside.sum()),
            state=place[kept.state],
            target=place[kept.target],
            reward=kept.reward + np.where(kept.lands_in(~inside), payoff, 0.0),
        )
