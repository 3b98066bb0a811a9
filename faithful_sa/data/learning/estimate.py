"""The best values and policy of the model that a log's frequencies make."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from faithful_sa.core.labels import Label, shown
from faithful_sa.data.learning import support
from faithful_sa.data.learning.log import Log
from faithful_sa.data.learning.logged_outcomes import END, LoggedOutcomes
from faithful_sa.data.learning.policy_iteration import PairProblem, greedy

_SOLVED_TO = 1e-12  # the share of the first guess's error that is left
_MARKED_DOWN = 2.0  # standard errors, by which the cautious policy lowers each action's value
_POOLED_VISITS = 20.0  # the weight that a state's variance has in that of each of its pairs


@dataclass(frozen=True)
class Fitted:
    """The solution of the log's own model.

    Attributes:
        v: NaN where every logged path breaks off.
        choice: each state's pair among the log's, or −1 if it has none.
    """

    v: np.ndarray
    choice: np.ndarray


def estimate(log: Log, beta: float) -> Fitted:
    """Return the best values and choices, if the log's frequencies were the probabilities."""
    seen = log.outcomes
    known = support.can_go_on(seen) if beta < 1 else support.can_end(seen)
    v, choice = np.full(seen.states, np.nan), np.full(seen.states, -1)
    choice[seen.tried > 0] = greedy(seen.state, seen.visits)
    if known.any():
        usable, model = censored(seen, known)
        if beta < 1:
            start = greedy(model.state, model.visits), np.zeros(model.states)
            policy, v[known] = empirical(model, beta).solve(*start, rtol=_SOLVED_TO)
        else:
            policy, v[known] = _undiscounted(model, [log.states[s] for s in np.flatnonzero(known)])
        choice[known] = np.flatnonzero(usable)[policy]
    return Fitted(v, choice)


def cautious_choice(log: Log, beta: float, fitted: Fitted) -> np.ndarray:
    """Return each state's best pair, or −1, once all are marked down by two standard errors."""
    seen, known = log.outcomes, ~np.isnan(fitted.v)
    if not known.any() or seen.tried.max() == 1:
        return fitted.choice
    usable, model = censored(seen, known)
    v, markdown = fitted.v[known], np.zeros(len(seen.state))
    error = np.sqrt(model.variance(v, beta, _POOLED_VISITS) / model.visits)
    if beta == 1:  # where it is best to rest for ever, nothing is at stake in resting
        error[support.free_cycles(model) & (v[model.state] <= 0)] = 0
    markdown[usable] = _MARKED_DOWN * error
    marked_down = replace(seen, reward=seen.reward - markdown[seen.pair])
    return estimate(replace(log, outcomes=marked_down), beta).choice


def censored(seen: LoggedOutcomes, known: np.ndarray) -> tuple[np.ndarray, LoggedOutcomes]:
    """Return which pairs have an outcome with a known value, and their outcomes among those.

    A move to an unknown state keeps its reward. What follows it is taken to be like what follows
    the pair's other outcomes.
    """
    if known.all():
        return np.ones(len(seen.state), bool), seen
    usable = known[seen.state] & (seen.total(~seen.lands_in(~known)) > 0)
    full = seen.of_pairs(usable)
    kept = ~full.lands_in(~known)
    columns = ("pair", "target", "count", "reward")
    rest = replace(full, **{name: getattr(full, name)[kept] for name in columns})
    shift = full.mean(full.reward) - rest.mean(rest.reward)
    return usable, replace(rest, reward=rest.reward + shift[rest.pair]).within(known, 0.0)


def empirical(seen: LoggedOutcomes, beta: float) -> PairProblem:
    """Return the decision problem whose probabilities are the log's frequencies."""
    chances = np.where(seen.target == END, 0.0, beta * seen.count / seen.visits[seen.pair])
    starts = np.searchsorted(seen.pair, np.arange(len(seen.state) + 1))
    moves = scipy.sparse.csr_array(
        (chances, seen.target.clip(min=0), starts), shape=(len(seen.state), seen.states)
    )
    return PairProblem(seen.state, seen.mean(seen.reward), moves)


def require_endings(log: Log, untried: np.ndarray) -> None:
    """Refuse a log whose episodes cannot end, as they must at β = 1.

    `untried` marks the states that may end by an action which the log lacks.
    """
    if log.ending is None:
        raise ValueError(
            "beta=1 needs episodes that end, and no row of the log does. Mark endings in a column "
            "'terminated' ('truncated' is no ending), or use beta < 1."
        )
    trapped = ~support.reaches(log.outcomes, untried, or_ends=True)
    if trapped.any():
        raise ValueError(
            "beta=1 needs episodes that end, and no action in the log leads to an ending from "
            f"{shown([log.states[s] for s in np.flatnonzero(trapped)])}. Mark the rows that enter "
            "these states as terminated, or use beta < 1."
        )


def _undiscounted(seen: LoggedOutcomes, labels: list[Label]) -> tuple[np.ndarray, np.ndarray]:
    """Return the best policy and its values at β = 1. As in `MDP`, a free cycle has the value 0."""
    original, model = _with_rests(seen)

    def require_ending(policy: np.ndarray) -> None:
        chosen = np.zeros(len(model.state), bool)
        chosen[policy] = True
        if len(endless := np.flatnonzero(~support.can_end(model.of_pairs(chosen)))):
            raise ValueError(
                f"With beta=1 the values of {shown([labels[s] for s in endless])} are infinite: "
                "the log has a cycle there that pays, and was never seen to end. Use beta < 1, or "
                "log more of it."
            )

    # The start takes no rest, so a policy that ends is kept unless resting is better.
    start = np.searchsorted(original, _shortest_ways_out(seen))
    policy, v = empirical(model, 1.0).solve(
        start, np.zeros(model.states), rtol=_SOLVED_TO, check=require_ending
    )
    return original[policy], v


def _with_rests(seen: LoggedOutcomes) -> tuple[np.ndarray, LoggedOutcomes]:
    """Return outcomes in which each pair of a free cycle has a copy that ends at once, for 0.

    The first result gives, for each new pair, the old one that it is or copies.
    """
    cycling = np.flatnonzero(support.free_cycles(seen))
    original = np.insert(np.arange(len(seen.state)), cycling + 1, cycling)
    place = np.searchsorted(original, np.arange(len(seen.state)))
    after = np.searchsorted(seen.pair, cycling, side="right")
    return original, LoggedOutcomes(
        states=seen.states,
        state=seen.state[original],
        action=seen.action[original],
        scatter=seen.scatter[original],
        pair=np.insert(place[seen.pair], after, place[cycling] + 1),
        target=np.insert(seen.target, after, END),
        count=np.insert(seen.count, after, 1.0),
        reward=np.insert(seen.reward, after, 0.0),
    )


def _shortest_ways_out(seen: LoggedOutcomes) -> np.ndarray:
    """Return a policy that ends: it takes the action that most often led nearer to an ending."""
    step = support.next_towards(seen, np.append(np.zeros(seen.states, bool), True))
    step[step == seen.states] = END
    return greedy(seen.state, seen.mean(seen.target == step[seen.state[seen.pair]]))
