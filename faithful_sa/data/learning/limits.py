"""What is taken to be possible beyond what the log shows: by the stated ranges, or like the log."""

import math
from dataclasses import dataclass

import numpy as np

from faithful_sa.data.learning.log import Log, Range
from faithful_sa.data.learning.redraw import Unseen

# At β = 1, how closely the imagined outcome follows the redrawn value of its next state. At 1, a
# cycle through it might never end.
_FOLLOWS = 0.9


@dataclass(frozen=True)
class Limits:
    """`sign` below is 1 for the most, and −1 for the least."""

    log: Log
    beta: float
    reward_range: Range | None
    value_range: Range | None

    def value(self, sign: int) -> float:
        """The most, or the least, that any state or action can be worth by the stated ranges."""
        most = self._stated(sign)
        if self.reward_range is not None:
            step = sign * self.reward_range[sign > 0]
            most = min(most, self._most(step, step))
        return sign * most

    def by_endings(self, sign: int) -> float:
        """The same by the log's own rewards, if only those at the end vary, as in a game."""
        going_on, ending = self.log.going_on, self.log.ending
        stated = self.reward_range is not None or math.isfinite(self._stated(sign))
        if stated or going_on is None or ending is None or going_on[0] != going_on[1]:
            return sign * math.inf
        return sign * self._most(sign * going_on[0], sign * ending[sign > 0])

    def _most(self, step: float, last: float) -> float:
        endless = step / (1 - self.beta) if self.beta < 1 else (math.inf if step > 0 else step)
        return endless if self.log.ending is None else max(last, endless)

    def unseen(self, v: np.ndarray, sign: int, others: np.ndarray | None = None) -> Unseen:
        """The best or worst outcome, in a problem whose values are v. `others` lie outside it."""
        target = int((sign * v).argmax())
        known = v if others is None else np.append(others, v)
        extreme = sign * np.nanmax(sign * known)
        at_limit = Unseen(sign * self._stated(sign), 0.0, target)
        if math.isfinite(at_limit.reward) and self.reward_range is None and self.all_alike(known):
            return at_limit
        options = []
        if self.log.going_on is not None:
            reward = (self.reward_range or self.log.going_on)[sign > 0]
            discount = self.beta if self.beta < 1 else _FOLLOWS
            rest = self.beta * extreme - discount * v[target]
            options.append(Unseen(reward + rest, discount, target))
        if self.log.ending is not None:
            options.append(Unseen((self.reward_range or self.log.ending)[sign > 0], 0.0, target))
        best = max(options, key=lambda option: sign * option.worth(v))
        return at_limit if sign * best.worth(v) > self._stated(sign) else best

    def _stated(self, sign: int) -> float:
        return math.inf if self.value_range is None else sign * self.value_range[sign > 0]

    def all_alike(self, v: np.ndarray) -> bool:
        """Whether the log shows nothing better or worse, as when every patient in it survived."""
        ahead = self.beta * np.array([np.nanmin(v), np.nanmax(v)])
        outcomes = [*(self.log.ending or ()), *(ahead + x for x in self.log.going_on or ())]
        flat = np.hstack(outcomes)
        return bool(np.ptp(flat) <= 1e-9 * np.abs(flat).max())
