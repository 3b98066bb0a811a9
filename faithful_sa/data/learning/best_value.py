"""A confidence interval for the best value, from a log of transitions.

Each end is a quantile of the values of bootstrapped models, so that the errors of different pairs
cancel as far as they do in truth. The estimate has an upward bias at a tie, since a max picks out
the action whose error is highest. So the ends differ in kind:

- Upper: each redrawn model is solved with every max free. That is at least the redrawn value of
  the truly best policy, whichever it is.
- Lower: a cautious policy is fixed, and in each redrawn model an opponent may swap its actions for
  others, paying back what they seemed to lose. If every action that may be tied really is, the
  opponent's gain is distributed like that bias.
"""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.special

from faithful_sa.core.progress import Meter
from faithful_sa.data.learning import support
from faithful_sa.data.learning.limits import Limits
from faithful_sa.data.learning.logged_outcomes import LoggedOutcomes
from faithful_sa.data.learning.policy_iteration import PairProblem, greedy
from faithful_sa.data.learning.redraw import Redrawer, thinned
from faithful_sa.data.learning.start import Start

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
_START_SOLVED_TO = 1e-9  # for the policy that all draws start from
_WHOLE_RANK = 40  # with one draw less than a multiple of it, 2.5% of the draws is a whole rank
_RANK_ROUNDING = 1e-9  # so that rounding cannot put a whole rank just below itself
# The highest of k tied actions leads by about √(2 log k) standard errors. An action counts as worse
# only if it trails by so many more than that, and by at least the second number.
_EXTRA_ERRORS, _FEWEST_ERRORS = 1.5, 3.0
_SEED_SCALE = 999_983  # keeps six digits. It is prime, so that few means land on a tie


@dataclass(frozen=True)
class BestValueInterval:
    """The two ends around the estimate `v`, each of which may miss with probability `tail`.

    Each end has an entry for each state, and then one for the mean over the start. A method's
    `sign` is 1 for the upper end, and −1 for the lower.
    """

    limits: Limits
    v: np.ndarray
    start: Start
    tail: float
    meter: Meter

    def upper(self, untried: np.ndarray) -> np.ndarray:
        """Return the upper ends. `untried` marks states with a feasible action the log lacks."""
        seen, ceiling = self.limits.log.outcomes, self.limits.value(1)
        inside = ~(untried if math.isfinite(ceiling) else support.reaches(seen, untried))
        draws = []
        if inside.any():
            rng = self._generator()
            models, policy, v = self._for_end(seen, inside, 1, rng)
            draws = [
                problem.solve(start, guess, rtol=_SOLVED_TO)[1]
                for problem, start, guess in self._drawn(models, policy, v, rng, "upper end")
            ]
        return self._ends(draws, inside, 1)

    def lower(self) -> np.ndarray:
        """Return the lower ends."""
        seen, floor = self.limits.log.outcomes, self.limits.value(-1)
        if not math.isfinite(floor):
            seen = seen.of_pairs(support.avoiding(seen, seen.tried == 0))
        inside, draws = seen.tried > 0, []
        if inside.any():
            rng = self._generator()
            models, policy, v = self._for_end(seen, inside, -1, rng)
            price = self._price_of_swaps(models, policy, v, rng)
            rivals = np.isfinite(price)
            models = models.of_pairs(rivals)
            policy = (rivals.cumsum() - 1)[policy]
            for problem, start, guess in self._drawn(models, policy, v, rng, "lower end"):
                # The opponent minimises, which is to maximise the loss.
                problem.reward = -(problem.reward + np.tile(price[rivals], problem.copies))
                draws.append(problem.solve(start, -guess, rtol=_SOLVED_TO)[1])
        return 0.0 - self._ends(draws, inside, -1)  # never −0

    def _for_end(
        self, seen: LoggedOutcomes, inside: np.ndarray, sign: int, rng: np.random.Generator
    ) -> tuple[Redrawer, np.ndarray, np.ndarray]:
        """Return the models for one end, and the policy and values that the draws start from.

        They have only the states `inside`. The others are held at the limit.
        """
        limit, beta = self.limits.value(sign), self.limits.beta
        outside = limit if math.isfinite(limit) else 0.0  # no kept pair leads to an infinite one
        seen = seen.within(inside, beta * outside)
        # Where there is no estimate, any value will do to start from.
        v = np.nan_to_num(self.v[inside], nan=outside)
        if len(seen.pair) > _THIN_ABOVE:
            seen = thinned(seen, v, beta, rng)
        models = Redrawer(seen, beta, self.limits.unseen(v, sign, self.v))
        problem = self._cautious(models, v) if sign < 0 else models.fixed(1.0, bonus=np.zeros(1))
        start = greedy(seen.state, problem.action_values(v))
        return models, problem.solve(start, v, rtol=_START_SOLVED_TO)[0], v

    def _cautious(self, models: Redrawer, v: np.ndarray) -> PairProblem:
        """Return the problem with each pair at its own lower end, which penalises rare ones."""
        error = models.seen.standard_error(v, self.limits.beta)
        return models.fixed(-math.log(_TAIL), scipy.special.ndtri(_TAIL) * error)

    def _price_of_swaps(
        self, models: Redrawer, policy: np.ndarray, v: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return what the opponent pays for each pair: ∞ if it is surely worse than the policy."""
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
        errors = np.maximum(_FEWEST_ERRORS, _EXTRA_ERRORS + np.sqrt(2 * np.log(seen.tried)))
        margin = errors[seen.state] * gap.std(0, ddof=1)
        surely_loses = (gap.mean(0) - margin).clip(min=0)
        return np.where(surely_loses > margin, np.inf, seemed_to_lose + surely_loses)

    def _drawn(
        self,
        models: Redrawer,
        policy: np.ndarray,
        v: np.ndarray,
        rng: np.random.Generator,
        title: str,
        draws: int | None = None,
    ) -> Iterator[tuple[PairProblem, np.ndarray, np.ndarray]]:
        """Yield batches of redrawn models, each with the policy and values repeated to match."""
        pairs = len(models.seen.state)
        size = len(models.seen.pair) + pairs
        if draws is None:
            affordable = _WORK // size // _WHOLE_RANK * _WHOLE_RANK - 1
            draws = min(max(affordable, _FEWEST_DRAWS), _MOST_DRAWS)
        further = max(1.0, scipy.special.ndtri(self.tail) / scipy.special.ndtri(_TAIL))
        batch, factorise = max(1, _BATCH // size), False
        for done in range(0, draws, batch):
            self.meter.show(title, done / draws)
            copies = min(batch, draws - done)
            problem = models.drawn(copies, _CAUTION * further**2, rng)
            problem.factorise = factorise
            yield problem, (policy + pairs * np.arange(copies)[:, None]).ravel(), np.tile(v, copies)
            factorise = problem.factorise

    def _ends(self, batches: list[np.ndarray], inside: np.ndarray, sign: int) -> np.ndarray:
        """Return what one more draw would exceed with at most the tail's probability.

        The draws are of sign · v, in the states `inside`. The others are at the limit.
        """
        limit = sign * self.limits.value(sign)
        if not batches:
            return np.full(len(inside) + 1, limit)
        drawn = np.concatenate(batches).reshape(-1, inside.sum())
        draws = np.full((len(drawn), len(inside) + 1), limit)
        draws[:, np.flatnonzero(inside)] = drawn
        draws[:, -1] = self.start.mean(draws[:, :-1])
        from_top = max(1, math.floor(max(self.tail, _TAIL) * (len(draws) + 1) + _RANK_ROUNDING))
        ends = np.partition(draws, -from_top, axis=0)[-from_top]
        # The noise in a redrawn reward is normal, and so can go beyond all rewards.
        return np.where(np.isinf(ends), ends, ends.clip(max=sign * self.limits.by_endings(sign)))

    def _generator(self) -> np.random.Generator:
        """Return a generator seeded by the log: one log has one answer, and logs share no seed."""
        seen = self.limits.log.outcomes
        # Rounded, so that neither the rewards' unit nor the order of the rows changes the seed.
        means = seen.mean(seen.reward) / (np.abs(seen.reward).max() or 1.0)
        digits = np.rint(means * _SEED_SCALE).astype(np.int64)
        return np.random.default_rng([zlib.crc32(x.tobytes()) for x in (seen.count, digits)])
