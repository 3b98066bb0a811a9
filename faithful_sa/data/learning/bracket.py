"""The interval. Each end is a quantile of the values of redrawn models, so that the errors of
different pairs cancel as far as they do in truth.

The estimate leans upwards at a tie, since a max picks out luck. So the ends differ in kind:

- Upper: each redrawn model is solved with every max free. That is at least the redrawn value of
  the truly best policy, whichever it is.
- Lower: a cautious policy is fixed, and in each redrawn model an opponent may swap its actions for
  others, paying back what they seemed to lose. If every action that may be tied really is, the
  opponent's gain is distributed like the luck that the max picked out.
"""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.special

from faithful_sa.core.progress import Meter
from faithful_sa.data.learning import support
from faithful_sa.data.learning.log import Log, Range
from faithful_sa.data.learning.outcomes import Outcomes
from faithful_sa.data.learning.problem import Problem, greedy
from faithful_sa.data.learning.redraw import Redrawer, Unseen, thinned

_TAIL = 0.025  # a smaller tail would need many more draws, so the draws are stretched instead
# The draws' variance over the bootstrap's. It widens the interval by an eighth, and makes up for
# variances that are themselves estimated, and for quantiles from few draws.
_CAUTION = 1.25
_FEWEST_DRAWS, _MOST_DRAWS = 39, 399  # fewer are as valid, but leave the ends more to chance
_WORK = 3_000_000  # outcomes times draws, beyond which the draws become fewer
_BATCH = 200_000  # outcomes that are drawn and solved at once
_THIN_ABOVE = 200_000  # outcomes
_PILOT_DRAWS = 24  # to judge which actions may be tied
_SOLVED_TO = 1e-4  # of a draw's own noise
# At β = 1, how closely the imagined outcome follows the redrawn value of its next state. At 1, a
# cycle through it might never end.
_FOLLOWS = 0.9


@dataclass(frozen=True)
class Bracket:
    """`v` is the estimate. `sign` below is 1 for the upper end, and −1 for the lower."""

    log: Log
    v: np.ndarray
    beta: float
    tail: float
    reward_range: Range | None
    meter: Meter

    def upper(self, untried: np.ndarray) -> np.ndarray:
        """`untried` marks the states that have a feasible action which the log lacks."""
        seen, ceiling = self.log.outcomes, self.limit(1)
        inside = ~(untried if math.isfinite(ceiling) else support.reaches(seen, untried))
        ends = np.full(seen.states, ceiling)
        if inside.any():
            rng = self._generator()
            models, policy, v = self._leaning(seen, inside, 1, rng)
            draws = [
                problem.solve(start, guess, rtol=_SOLVED_TO)[1]
                for problem, start, guess in self._drawn(models, policy, v, rng, "upper end")
            ]
            ends[inside] = self._quantile(draws, len(v)).clip(max=ceiling)
        return ends

    def lower(self) -> np.ndarray:
        seen, floor = self.log.outcomes, self.limit(-1)
        if not math.isfinite(floor):
            seen = seen.of_pairs(support.avoiding(seen, seen.tried == 0))
        inside, ends = seen.tried > 0, np.full(seen.states, floor)
        if inside.any():
            rng = self._generator()
            models, policy, v = self._leaning(seen, inside, -1, rng)
            price = self._price_of_swaps(models, policy, v, rng)
            rivals = np.isfinite(price)
            models = models.of_pairs(rivals)
            policy, draws = (rivals.cumsum() - 1)[policy], []
            for problem, start, guess in self._drawn(models, policy, v, rng, "lower end"):
                # The opponent minimises, which is to maximise the loss.
                problem.reward = -(problem.reward + np.tile(price[rivals], problem.copies))
                draws.append(problem.solve(start, -guess, rtol=_SOLVED_TO)[1])
            ends[inside] = (0.0 - self._quantile(draws, len(v))).clip(min=floor)  # never −0
        return ends

    def limit(self, sign: int) -> float:
        """The most, or the least, that any state can be worth by the stated range of rewards."""
        if self.reward_range is None:
            return sign * math.inf
        step = sign * self.reward_range[sign > 0]
        for_ever = step / (1 - self.beta) if self.beta < 1 else (math.inf if step > 0 else step)
        return sign * (for_ever if self.log.ending is None else max(step, for_ever))

    def unseen(self, v: np.ndarray, sign: int) -> Unseen:
        """The best or worst outcome, in a problem on some of the states, whose values are v."""
        target = int((sign * v).argmax())
        extreme = sign * np.nanmax(sign * np.append(self.v, v[target]))
        options = []
        if self.log.going_on is not None:
            reward = (self.reward_range or self.log.going_on)[sign > 0]
            discount = self.beta if self.beta < 1 else _FOLLOWS
            rest = self.beta * extreme - discount * v[target]
            options.append(Unseen(reward + rest, discount, target))
        if self.log.ending is not None:
            options.append(Unseen((self.reward_range or self.log.ending)[sign > 0], 0.0, target))
        return max(options, key=lambda o: sign * (o.reward + o.discount * v[target]))

    def _leaning(
        self, seen: Outcomes, inside: np.ndarray, sign: int, rng: np.random.Generator
    ) -> tuple[Redrawer, np.ndarray, np.ndarray]:
        """The models for one end, and the policy and values that the draws start from."""
        limit = self.limit(sign)
        seen = seen.within(inside, self.beta * limit if math.isfinite(limit) else 0.0)
        # Where there is no estimate, any value will do to start from.
        v = np.nan_to_num(self.v[inside], nan=limit if math.isfinite(limit) else 0.0)
        if len(seen.pair) > _THIN_ABOVE:
            seen = thinned(seen, v, self.beta, rng)
        models = Redrawer(seen, self.beta, self.unseen(v, sign))
        problem = self._cautious(models, v) if sign < 0 else models.fixed(1.0, np.zeros(1))
        start = greedy(seen.state, problem.action_values(v))
        return models, problem.solve(start, v, rtol=1e-9)[0], v

    def _cautious(self, models: Redrawer, v: np.ndarray) -> Problem:
        """Each pair at its own lower end, so that a rare one must earn its place."""
        error = models.seen.standard_error(v, self.beta)
        return models.fixed(-math.log(_TAIL), scipy.special.ndtri(_TAIL) * error)

    def _price_of_swaps(
        self, models: Redrawer, policy: np.ndarray, v: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """What the opponent pays for each pair: infinity, if it is surely worse than the policy."""
        seen = models.seen
        if len(seen.state) == seen.states:
            return np.zeros(seen.states)
        cautious = self._cautious(models, v)
        q = cautious.action_values(cautious.evaluate(policy, v, 0.0))
        seemed_to_lose = (q[policy][seen.state] - q).clip(min=0)

        gaps = []
        for problem, start, guess in self._drawn(models, policy, v, rng, "ties", _PILOT_DRAWS):
            atol = _SOLVED_TO * np.abs(problem.action_values(guess)[start] - guess).mean()
            q = problem.action_values(problem.evaluate(start, guess, atol))
            gaps.append((q[start][problem.state] - q).reshape(problem.copies, -1))
        gap = np.concatenate(gaps)
        # The luckiest of k tied actions leads by about √(2 log k) standard errors.
        errors = np.maximum(3.0, 1.5 + np.sqrt(2 * np.log(seen.tried)))[seen.state]
        doubt = errors * gap.std(0, ddof=1)
        surely_loses = (gap.mean(0) - doubt).clip(min=0)
        return np.where(surely_loses > doubt, np.inf, seemed_to_lose + surely_loses)

    def _drawn(
        self,
        models: Redrawer,
        policy: np.ndarray,
        v: np.ndarray,
        rng: np.random.Generator,
        title: str,
        draws: int | None = None,
    ) -> Iterator[tuple[Problem, np.ndarray, np.ndarray]]:
        """Batches of redrawn models, each with the policy and the values repeated to match."""
        pairs = len(models.seen.state)
        size = len(models.seen.pair) + pairs
        if draws is None:  # one short of a multiple of 40, so that 2.5% is a whole rank
            draws = min(max(_WORK // size // 40 * 40 - 1, _FEWEST_DRAWS), _MOST_DRAWS)
        further = max(1.0, scipy.special.ndtri(self.tail) / scipy.special.ndtri(_TAIL))
        batch, factorise = max(1, _BATCH // size), False
        for done in range(0, draws, batch):
            self.meter.show(title, done / draws)
            copies = min(batch, draws - done)
            problem = models.drawn(copies, _CAUTION * further**2, rng)
            problem.factorise = factorise
            yield problem, (policy + pairs * np.arange(copies)[:, None]).ravel(), np.tile(v, copies)
            factorise = problem.factorise

    def _quantile(self, batches: list[np.ndarray], states: int) -> np.ndarray:
        """What one more draw would exceed with at most the tail's probability."""
        draws = np.concatenate(batches).reshape(-1, states)
        from_top = max(1, math.floor(max(self.tail, _TAIL) * (len(draws) + 1) + 1e-9))
        return np.partition(draws, -from_top, axis=0)[-from_top]

    def _generator(self) -> np.random.Generator:
        """Seeded by the log: one log has one answer, and no unlucky seed is shared by all logs."""
        seen = self.log.outcomes
        # Rounded, so that neither the rewards' unit nor the order of the rows changes the seed.
        means = seen.mean(seen.reward) / (np.abs(seen.reward).max() or 1.0)
        digits = np.rint(means * 999_983).astype(np.int64)
        return np.random.default_rng([zlib.crc32(x.tobytes()) for x in (seen.count, digits)])
