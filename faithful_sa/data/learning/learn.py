"""`learn`: from a log to its result, with what the user must be told."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from faithful_sa.core.errors import AccuracyWarning, FaithfulWarning, InputWarning, warn
from faithful_sa.core.inputs import as_real
from faithful_sa.core.labels import Label
from faithful_sa.core.outline import counted
from faithful_sa.core.progress import Meter
from faithful_sa.data.learning import remarks
from faithful_sa.data.learning.best_value import BestValueInterval
from faithful_sa.data.learning.continuous import continuous_columns
from faithful_sa.data.learning.estimate import cautious_choice, estimate, require_endings
from faithful_sa.data.learning.evaluation import Evaluation, at_least_as_logged
from faithful_sa.data.learning.feasible import Feasible, Untried, untried_actions
from faithful_sa.data.learning.learned import Learned
from faithful_sa.data.learning.limits import Limits
from faithful_sa.data.learning.log import Range, log_records, read_log
from faithful_sa.data.learning.needs import Need, needs, priorities
from faithful_sa.data.learning.shares import Shares, shares_of
from faithful_sa.data.learning.start import Start, read_start

_MUCH_UNTRIED = 0.01  # of a given policy's weight, beyond which its v earns a warning
_ROUNDING = 1e-10  # of v, which every interval allows for


class _Found(NamedTuple):
    """The result for the best policy or a given one, before it is cut to the stated ranges.

    `lower` and `upper` have one more entry than there are states, for the mean at the start.
    """

    v: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    policy: list[Any]
    cautious_policy: list[Label] | None
    visits: np.ndarray
    needs: list[Need]
    notes: list[str]
    warnings: list[str]


def learn(
    data: Any,
    *,
    beta: float,
    policy: Any = None,
    start: Any = None,
    confidence: float = 0.95,
    reward_range: tuple[float, float] | None = None,
    value_range: tuple[float, float] | None = None,
    feasible: Feasible = None,
    progress: bool | None = None,
) -> Learned:
    """Learn the best policy from logged transitions, or evaluate yours, and return a `Learned`.

    The log may come from any behaviour policy. Each state gets a confidence interval.

    Args:
        data: a DataFrame or a path, with the columns state, action, reward, next_state, and
            optionally terminated. The order of the rows does not matter.
        beta: the discount factor. It may be 1 if episodes end.
        policy: a policy to evaluate, instead of finding the best one. Give an action for each state
            in a dict, a Series or an array. Or give the probabilities of the actions in a DataFrame
            or an array, with a row for each state. Labels are matched, and index i of an array
            means the label i.
        start: weights for the states, in a dict or a Series. The result's `at_start` is the mean
            value under these weights.
        confidence: the probability that a state's confidence interval contains its value.
        reward_range: the lowest and the highest reward of one step. Without this or `value_range`,
            any end of a confidence interval that depends on an untried action is infinite.
        value_range: the lowest and the highest value of any state or action, such as (0, 1) for a
            probability. One of them may be infinite.
        feasible: the actions that exist. Give a list, a dict or a function from a state to its
            list, or "logged" for only those tried in each state. By default, every action in the
            log is feasible in every state.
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
    reward_range = _as_range(reward_range, "reward_range", may_be_infinite=False)
    value_range = _as_range(value_range, "value_range", may_be_infinite=True)
    log = read_log(log_records(data), reward_range)
    continuous = continuous_columns(log)
    _warn_each(continuous, InputWarning)  # at once, since it explains most errors that can follow
    limits, first = Limits(log, beta, reward_range, value_range), read_start(start, log.states)
    if limits.value(-1) > limits.value(1):
        raise ValueError(f"No value in value_range can come from reward_range, at β = {beta:.10g}.")
    untried, tail = untried_actions(log, feasible), (1 - confidence) / 2
    given = policy is not None
    if beta == 1:
        require_endings(log, (untried.counts > 0) | given)
    with Meter(progress, "learn") as meter:
        if given:
            listed = feasible is not None and not isinstance(feasible, str)
            shares = shares_of(policy, log, untried if listed else None)
            found = _of_policy(limits, shares, first, start is not None, tail, meter)
            untried = shares.untried
        else:
            found = _of_best(limits, untried, first, tail, meter)
    v, lower, upper, beyond = _within_limits(found, limits, first)

    of_input = [*log.warnings, *remarks.on_value_range(limits, beyond[:-1])]
    of_input += remarks.on_start(first)
    of_accuracy = [
        *remarks.on_missing_values(log, found.v, given),
        *found.warnings,
        *remarks.on_infinite_ends(limits, (upper - lower)[:-1], untried.counts > 0, given),
        *remarks.on_constant_outcomes(limits, v[:-1], given),
    ]
    if continuous:  # these would blame the size of the log
        of_accuracy = []
    _warn_each(of_input, InputWarning)
    _warn_each(of_accuracy, AccuracyWarning)
    notes = [
        remarks.headline(limits, confidence, given),
        remarks.on_rewards(limits),
        *found.notes,
        *remarks.on_visits(log, found.visits),
    ]
    return Learned(
        states=log.states,
        v=torch.from_numpy(v[:-1]),
        lower=torch.from_numpy(lower[:-1]),
        upper=torch.from_numpy(upper[:-1]),
        policy=found.policy,
        cautious_policy=found.cautious_policy,
        visits=torch.from_numpy(found.visits.astype(np.int64)),
        at_start=None if start is None else (v[-1].item(), lower[-1].item(), upper[-1].item()),
        needs=[] if continuous else found.needs,
        message=" ".join(notes + continuous + of_input + of_accuracy),
    )


def _warn_each(texts: list[str], category: type[FaithfulWarning]) -> None:
    for text in texts:
        warn(text, category)


def _as_range(given: Any, name: str, may_be_infinite: bool) -> Range | None:
    if given is None:
        return None
    try:
        low, high = given
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be (least, most), not {given!r}.") from None
    low_ends, high_ends = ("[)", "[]") if may_be_infinite else ("()", "[)")
    low = as_real(low, f"The least of {name}", -math.inf, math.inf, low_ends)
    return low, as_real(high, f"The most of {name}", low, math.inf, high_ends)


def _of_best(limits: Limits, untried: Untried, start: Start, tail: float, meter: Meter) -> _Found:
    """Return the best values and policy. Each end of an interval may miss with chance `tail`."""
    log, seen = limits.log, limits.log.outcomes
    fitted = estimate(log, limits.beta)
    interval = BestValueInterval(limits, fitted.v, start, tail, meter)
    choices = fitted.choice, cautious_choice(log, limits.beta, fitted)
    policy, cautious = (
        [None if i < 0 else log.actions[seen.action[i]] for i in choice] for choice in choices
    )
    notes = []
    if (seen.tried > 1).any():
        notes.append("They allow for the upward bias of a max over estimates. v does not.")
    if never := int(untried.counts.sum()):
        notes.append(f"Never tried: {counted(never, 'pair')} of a state and an action.")
    if differ := sum(ours != safer for ours, safer in zip(policy, cautious, strict=True)):
        notes.append(f"The cautious policy differs in {counted(differ, 'state')}.")
    visits, cautious_visits = (np.append(seen.visits, 0)[choice] for choice in choices)
    return _Found(
        v=fitted.v,
        lower=at_least_as_logged(interval.lower(), limits, start, tail, meter),
        upper=interval.upper(untried.counts > 0),
        policy=policy,
        cautious_policy=cautious,
        visits=visits,
        needs=needs(log, untried, *priorities(limits, fitted, tail, start.weights)),
        notes=notes,
        warnings=remarks.on_rare_choices(visits, cautious_visits),
    )


def _of_policy(
    limits: Limits, shares: Shares, start: Start, start_given: bool, tail: float, meter: Meter
) -> _Found:
    """Return the values of the policy that has these `shares`."""
    log, seen = limits.log, limits.log.outcomes
    evaluation = Evaluation(limits, shares.tried, shares.left_over)
    lower, upper = evaluation.ends(start, tail, meter)
    occupancy = evaluation.occupancy(start)
    notes: list[str] = []
    warnings = remarks.on_cycles(log, evaluation.trapped)
    if never := int(shares.untried.counts.sum()):
        weight = evaluation.untried_weight()
        share = start.mean(weight) if start_given else weight.max()
        where = "from the start" if start_given else "in the state where it is most"
        text = (
            f"The policy takes {counted(never, 'pair')} of a state and an action that the log "
            f"never tried. The weight on them is {remarks.percent(share)} {where}. The "
            "intervals allow for them, and v does not."
        )
        if share > _MUCH_UNTRIED:
            warnings.append(text)
        else:
            notes.append(text)
    priority = occupancy[seen.state] * evaluation.margins(tail)
    return _Found(
        v=evaluation.v,
        lower=lower,
        upper=upper,
        policy=shares.policy,
        cautious_policy=None,
        visits=np.bincount(seen.state, seen.visits * (shares.tried > 0), seen.states),
        needs=needs(log, shares.untried, priority, occupancy * shares.left_over),
        notes=notes,
        warnings=warnings,
    )


def _within_limits(found: _Found, limits: Limits, start: Start) -> tuple[np.ndarray, ...]:
    """Return v and its ends, cut to the stated ranges, and which intervals lay wholly outside.

    Each has an entry for each state, and then one for the mean at the start.
    """
    floor, ceiling = limits.value(-1), limits.value(1)
    v = np.append(found.v, start.estimate(found.v))
    lower = np.append(found.lower[:-1], start.with_absent(found.lower[-1], floor))
    upper = np.append(found.upper[:-1], start.with_absent(found.upper[-1], ceiling))
    # Widened to hold the estimate, and by its rounding.
    rounding = _ROUNDING * np.abs(v)
    lower, upper = np.fmin(lower, v - rounding), np.fmax(upper, v + rounding)
    beyond = (lower > ceiling) | (upper < floor)
    return *(x.clip(floor, ceiling) for x in (v, lower, upper)), beyond
