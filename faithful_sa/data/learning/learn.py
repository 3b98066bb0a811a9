"""`learn`: from a log to its result, with what the user must be told."""

from typing import Any

import numpy as np
import torch

from faithful_sa.core.errors import warn
from faithful_sa.core.inputs import as_real
from faithful_sa.core.labels import shown
from faithful_sa.core.outline import counted
from faithful_sa.core.progress import Meter
from faithful_sa.data.learning.bracket import Bracket
from faithful_sa.data.learning.estimate import estimate
from faithful_sa.data.learning.feasible import Feasible, Untried, untried_actions
from faithful_sa.data.learning.log import Log, Range, log_records, read_log
from faithful_sa.data.learning.needs import needs
from faithful_sa.data.learning.result import Learned

_FEW_VISITS = 5  # below this, a choice may well be luck


def learn(
    data: Any,
    *,
    beta: float,
    confidence: float = 0.95,
    reward_range: tuple[float, float] | None = None,
    feasible: Feasible = None,
    progress: bool | None = None,
) -> Learned:
    """Learn the best values and a policy from logged transitions, and return a `Learned`.

    The log may come from any behaviour. Each state gets a confidence interval.

    Args:
        data: a DataFrame or a path, with the columns state, action, reward, next_state, and perhaps
            terminated. The order of the rows does not matter.
        beta: the discount factor. It may be 1 if episodes end.
        confidence: the probability that a state's interval holds its value.
        reward_range: the least and the most that one step can pay. Without it, an end that depends
            on an untried action is infinite.
        feasible: the actions that exist: a list, or a dict or a function from a state to its list,
            or "logged" for just those tried in each state. By default, every action of the log is
            feasible in every state.
        progress: as in `solve`.

    >>> import pandas
    >>> rows = [("in", "stay", 1.0, "in"), ("in", "rest", 0.0, "in")] * 50
    >>> log = pandas.DataFrame(rows, columns=["state", "action", "reward", "next_state"])
    >>> run = learn(log, beta=0.75)
    >>> run.v.tolist(), run.policy
    ([4.0], ['stay'])
    """
    beta = as_real(beta, "beta", 0, 1, "[]")
    confidence = as_real(confidence, "confidence", 0, 1)
    stated = _as_range(reward_range)
    log = read_log(log_records(data), stated)
    untried = untried_actions(log, feasible)
    fitted = estimate(log, beta, untried.counts > 0)
    with Meter(progress, "learn") as meter:
        bracket = Bracket(log, fitted.v, beta, (1 - confidence) / 2, stated, meter)
        # Widened to hold the estimate, and by its rounding.
        rounding = 1e-10 * np.abs(fitted.v)
        lower = np.fmin(bracket.lower(), fitted.v - rounding)
        upper = np.fmax(bracket.upper(untried.counts > 0), fitted.v + rounding)

    seen = log.outcomes
    visits = np.append(seen.visits, 0)[fitted.choice].astype(np.int64)
    doubts = [*log.doubts, *_doubts(log, untried, fitted.v, upper - lower, stated)]
    for doubt in doubts:
        warn(doubt)
    notes = [
        f"{100 * confidence:.10g}% intervals from {counted(int(seen.visits.sum()), 'row')}, "
        f"at β = {beta:.10g}.",
        *_notes(log, untried, visits, stated),
    ]
    return Learned(
        states=log.states,
        v=torch.from_numpy(fitted.v),
        lower=torch.from_numpy(lower),
        upper=torch.from_numpy(upper),
        policy=[None if i < 0 else log.actions[seen.action[i]] for i in fitted.choice],
        visits=torch.from_numpy(visits),
        needs=needs(bracket, fitted, untried),
        message=" ".join(notes + doubts),
    )


def _as_range(given: Any) -> Range | None:
    if given is None:
        return None
    try:
        low, high = given
    except (TypeError, ValueError):
        raise ValueError(f"reward_range must be (least, most), not {given!r}.") from None
    low = as_real(low, "The least of reward_range")
    return low, as_real(high, "The most of reward_range", low, ends="[)")


def _named(log: Log, marked: np.ndarray) -> str:
    return shown([log.states[s] for s in np.flatnonzero(marked)])


def _doubts(
    log: Log, untried: Untried, v: np.ndarray, width: np.ndarray, stated: Range | None
) -> list[str]:
    doubts = []
    if np.isnan(v).any():
        doubts.append(
            f"The log breaks off after the states {_named(log, np.isnan(v))}, so their v is NaN, "
            "and the other estimates leave out what follows a move there. If episodes end there, "
            "mark those rows in a column 'terminated'."
        )
    if infinite := int(np.isinf(width).sum()):
        remedy = "state reward_range" if stated is None else "use beta < 1"
        doubts.append(
            f"An end is infinite in {counted(infinite, 'state')}, since actions were never tried "
            f"in {_named(log, untried.counts > 0)}. Log them, rule them out with feasible, or "
            f"{remedy}."
        )
    rewards = {*(log.going_on or ()), *(log.ending or ())}
    if stated is None and len(rewards) == 1 and (log.ending is None or rewards == {0}):
        doubts.append(
            f"Every reward in the log is {rewards.pop():g}, and the intervals allow for no other. "
            "If there are others, state reward_range."
        )
    return doubts


def _notes(log: Log, untried: Untried, visits: np.ndarray, stated: Range | None) -> list[str]:
    rewards = stated or (*(log.going_on or ()), *(log.ending or ()))
    notes = [
        f"They take unseen rewards to lie in [{min(rewards):.4g}, {max(rewards):.4g}], "
        + ("as stated." if stated else "like those in the log.")
    ]
    if (log.outcomes.tried > 1).any():
        notes.append("They allow for the luck that a max picks out. v does not, and errs upward.")
    if never := int(untried.counts.sum()):
        notes.append(f"Never tried: {counted(never, 'pair')} of a state and an action.")
    if (rare := (visits > 0) & (visits < _FEW_VISITS)).any():
        notes.append(f"The policy rests on under {_FEW_VISITS} visits in {_named(log, rare)}.")
    return notes
