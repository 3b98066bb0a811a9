"""What the user of `learn` is told: doubts, which warn, and notes on what the answer rests on."""

import numpy as np

from faithful_sa.core.labels import shown
from faithful_sa.core.outline import counted
from faithful_sa.data.learning.limits import Limits
from faithful_sa.data.learning.log import Log
from faithful_sa.data.learning.start import Start

_FEW_VISITS = 5  # below this, a choice may well be luck
_MANY_LUCKY = 0.1  # of the states, beyond which such choices put v and the policy in doubt


def named(log: Log, marked: np.ndarray) -> str:
    return shown([log.states[s] for s in np.flatnonzero(marked)])


def on_missing_values(log: Log, v: np.ndarray, given: bool) -> list[str]:
    if not np.isnan(v).any():
        return []
    return [
        f"The log breaks off{', or does not go on as the policy would,' * given} after the states "
        f"{named(log, np.isnan(v))}, so their v is NaN, and the other estimates leave out what "
        "follows a move there. If episodes end there, mark those rows in a column 'terminated'."
    ]


def on_widths(
    limits: Limits, v: np.ndarray, width: np.ndarray, untried: np.ndarray, given: bool
) -> list[str]:
    """`untried` marks the states with an action that counts, and that the log lacks."""
    log, doubts = limits.log, []
    ranges = "value_range or reward_range" if limits.beta < 1 else "value_range"
    if (infinite := int(np.isinf(width).sum())) and untried.any():
        doubts.append(
            f"An end is infinite in {counted(infinite, 'state')}, since actions were never tried "
            f"in {named(log, untried)}. Log them, "
            f"{'change the policy' if given else 'rule them out with feasible'}, or state {ranges}."
        )
    if limits.reward_range is None and limits.value_range is None:
        rewards = {*(log.going_on or ()), *(log.ending or ())}
        if len(rewards) == 1 and (log.ending is None or rewards == {0}):
            doubts.append(
                f"Every reward in the log is {rewards.pop():g}, and the intervals allow for no "
                "other. If there are others, state reward_range."
            )
        elif given and not np.isnan(v).all() and limits.all_alike(v):
            doubts.append(
                "Every outcome in the log is worth the same, and the intervals allow for no "
                "other. If there are others, state value_range or reward_range."
            )
    return doubts


def on_luck(visits: np.ndarray, cautious_visits: np.ndarray) -> list[str]:
    """Each has the visits behind each state's action."""
    lucky = (visits < _FEW_VISITS) & (cautious_visits >= _FEW_VISITS)
    if lucky.mean() <= _MANY_LUCKY:
        return []
    return [
        f"In {percent(lucky.mean())} of the states, policy takes an action with under "
        f"{_FEW_VISITS} visits over a better known one. That may well be luck, and v far too high. "
        "Go by the interval, and prefer cautious_policy."
    ]


def on_cycles(log: Log, trapped: np.ndarray) -> list[str]:
    if not trapped.any():
        return []
    return [
        f"In the log, the policy never ends from {named(log, trapped)}. It may go on for ever, or "
        "the log may be too thin to show a way out, so the intervals allow those states any value "
        "in value_range. If nothing follows them, mark the rows that enter them as terminated."
    ]


def on_value_range(limits: Limits, beyond: np.ndarray) -> list[str]:
    if limits.value_range is None or not beyond.any():
        return []
    return [f"By the log, the values of {named(limits.log, beyond)} lie outside value_range."]


def on_start(start: Start) -> list[str]:
    if not start.absent:
        return []
    return [
        f"{percent(start.absent_share)} of start falls on {shown(start.absent)}, which the log "
        "lacks. The mean leaves them out, and its interval allows them any value in range."
    ]


def on_rewards(limits: Limits) -> str:
    log, stated = limits.log, limits.reward_range
    rewards = stated or (*(log.going_on or ()), *(log.ending or ()))
    note = f"They take unseen rewards to lie in [{min(rewards):.4g}, {max(rewards):.4g}], "
    note += "as stated" if stated else "like those in the log"
    if limits.value_range is not None:
        note += ", and values in [{:.4g}, {:.4g}]".format(*limits.value_range)
    return f"{note}."


def on_visits(log: Log, visits: np.ndarray) -> list[str]:
    if not (rare := (visits > 0) & (visits < _FEW_VISITS)).any():
        return []
    return [f"The policy rests on under {_FEW_VISITS} visits in {named(log, rare)}."]


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"
