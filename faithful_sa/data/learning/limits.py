"""What is taken to be possible beyond what the log shows: by the stated ranges, or like the log."""

import math
from dataclasses import dataclass

import numpy as np

from faithful_sa.data.learning.log import Log, Range
from faithful_sa.data.learning.redraw import Unseen

# At β = 1, how closely the imagined outcome follows the redrawn value of its next state. At 1, a
# cycle through it might never end.
_FOLLOWS = 0.9
_ALIKE = 1e-9  # the relative difference up to which outcomes count as having the same value


@dataclass(frozen=True)
class Limits:
    """The best and the worst that can happen.

    A method's `sign` is 1 to ask for the best, and −1 to ask for the worst.
    """

    log: Log
    beta: float
    reward_range: Range | None
    value_range: Range | None

    def value(self, sign: int) -> float:
        """Return the highest or lowest value of any state or action that the ranges allow."""
        most = self._stated(sign)
        if self.reward_range is not None:
            step = sign * _end(self.reward_range, sign)
            most = min(most, self._most(step, step))
        return sign * most

    def by_endings(self, sign: int) -> float:
        """Return the same by the log's own rewards, if only the last one varies, as in a game."""
        going_on, ending = self.log.going_on, self.log.ending
        stated = self.reward_range is not None or math.isfinite(self._stated(sign))
        if stated or going_on is None or ending is None or going_on[0] != going_on[1]:
            return sign * math.inf
        return sign * self._most(sign * going_on[0], sign * _end(ending, sign))

    def _most(self, step: float, last: float) -> float:
        """Return the most that a path earns, if each `step` and the `last` pay at most this."""
        if self.beta < 1:
            endless = step / (1 - self.beta)
        elif step > 0:
            endless = math.inf
        else:  # without discounting, the best path then stops after one step
            endless = step
        return endless if self.log.ending is None else max(last, endless)

    def unseen(self, v: np.ndarray, sign: int, others: np.ndarray | None = None) -> Unseen:
        """Return the best or worst outcome that a pair could have, in a problem with values v.

        `others` are the values of any states that were left out of that problem.
        """
        target = int((sign * v).argmax())
        known = v if others is None else np.append(others, v)
        at_limit = Unseen(sign * self._stated(sign), 0.0, target)
        if math.isfinite(at_limit.reward) and self.reward_range is None and self.all_alike(known):
            return at_limit  # the log gives no scale, so only value_range can
        options = []
        if self.log.going_on is not None:  # the extreme reward, and then the extreme state
            discount = self.beta if self.beta < 1 else _FOLLOWS
            extreme = sign * np.nanmax(sign * known)
            rest = self.beta * extreme - discount * v[target]
            options.append(Unseen(self._reward(self.log.going_on, sign) + rest, discount, target))
        if self.log.ending is not None:  # the extreme reward, and then nothing
            options.append(Unseen(self._reward(self.log.ending, sign), 0.0, target))
        best = max(options, key=lambda option: sign * option.value(v))
        return at_limit if sign * best.value(v) > self._stated(sign) else best

    def _reward(self, logged: Range, sign: int) -> float:
        """Return that end of `reward_range`, or of the `logged` range if none was stated."""
        return _end(self.reward_range or logged, sign)

    def _stated(self, sign: int) -> float:
        """Return sign times that end of `value_range`, or ∞ if there is none."""
        return math.inf if self.value_range is None else sign * _end(self.value_range, sign)

    def all_alike(self, v: np.ndarray) -> bool:
        """Return whether all the log's outcomes have one value, as when every patient survived."""
        ahead = self.beta * np.array([np.nanmin(v), np.nanmax(v)])
        outcomes = [*(self.log.ending or ()), *(ahead + x for x in self.log.going_on or ())]
        flat = np.hstack(outcomes)
        return bool(np.ptp(flat) <= _ALIKE * np.abs(flat).max())


def _end(bounds: Range, sign: int) -> float:
    least, most = bounds
    return most if sign > 0 else least
