"""The sentences that `learn` tells its user: warnings, and notes on what the answer rests on.

A function that returns a list returns an empty one if there is nothing to say. `given` is
whether the user gave a policy to evaluate.
"""

import numpy as np

from faithful_sa.core.labels import shown
from faithful_sa.core.outline import counted
from faithful_sa.data.learning.limits import Limits
from faithful_sa.data.learning.log import Log
from faithful_sa.data.learning.start import Start

_FEW_VISITS = 5  # below this, an action may look best only by chance
_MANY_STATES = 0.1  # the share of states with such an action that earns a warning


def named(log: Log, marked: np.ndarray) -> str:
    """Return the labels of the `marked` states, for a message."""
    return shown([log.states[s] for s in np.flatnonzero(marked)])


def headline(limits: Limits, confidence: float, given: bool) -> str:
    """Return the first sentence of a result's message."""
    subject = "intervals for the given policy" if given else "intervals"
    rows = counted(int(limits.log.outcomes.visits.sum()), "row")
    return f"{100 * confidence:.10g}% {subject} from {rows}, at β = {limits.beta:.10g}."


def on_missing_values(log: Log, v: np.ndarray, given: bool) -> list[str]:
    if not np.isnan(v).any():
        return []
    stops = "breaks off, or does not go on as the policy would," if given else "breaks off"
    return [
        f"The log {stops} after the states "
        f"{named(log, np.isnan(v))}, so their v is NaN, and the other estimates leave out what "
        "follows a move there. If episodes end there, mark those rows in a column 'terminated'."
    ]


def on_infinite_ends(
    limits: Limits, width: np.ndarray, untried: np.ndarray, given: bool
) -> list[str]:
    """Explain infinite widths. `untried` marks the states that need an action the log lacks."""
    infinite = int(np.isinf(width).sum())
    if not (infinite and untried.any()):
        return []
    avoid_them = "change the policy" if given else "rule them out with feasible"
    ranges = "value_range or reward_range" if limits.beta < 1 else "value_range"
    return [
        f"An end is infinite in {counted(infinite, 'state')}, since actions were never tried "
        f"in {named(limits.log, untried)}. Log them, {avoid_them}, or state {ranges}."
    ]


def on_constant_outcomes(limits: Limits, v: np.ndarray, given: bool) -> list[str]:
    """Warn that intervals have no width, if the log never varies and no range was stated."""
    if limits.reward_range is not None or limits.value_range is not None:
        return []
    log = limits.log
    rewards = set(log.extreme_rewards)
    if len(rewards) == 1 and (log.ending is None or rewards == {0}):
        return [
            f"Every reward in the log is {rewards.pop():g}, and the intervals allow for no "
            "other. If there are others, state reward_range."
        ]
    if given and not np.isnan(v).all() and limits.all_alike(v):
        return [
            "Every outcome in the log has the same value, and the intervals allow for no "
            "other. If there are others, state value_range or reward_range."
        ]
    return []


def on_rare_choices(visits: np.ndarray, cautious_visits: np.ndarray) -> list[str]:
    """Warn if the best policy often prefers a rare action, given both policies' visits by state."""
    share = ((visits < _FEW_VISITS) & (cautious_visits >= _FEW_VISITS)).mean()
    if share <= _MANY_STATES:
        return []
    return [
        f"In {percent(share)} of the states, policy takes an action with under {_FEW_VISITS} "
        "visits over a better known one. It may look best only by chance, and v may be far too "
        "high. Go by the confidence interval, and prefer cautious_policy."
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
    """Return the sentence that says which unseen rewards the intervals allow for."""
    stated = limits.reward_range
    rewards = stated or limits.log.extreme_rewards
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
