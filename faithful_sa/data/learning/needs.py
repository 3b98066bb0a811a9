"""Ranks the states and actions of a log by where more data would help most."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.special

from faithful_sa.core.labels import Label
from faithful_sa.data.learning.estimate import Fitted, censored, empirical
from faithful_sa.data.learning.feasible import Untried
from faithful_sa.data.learning.limits import Limits
from faithful_sa.data.learning.log import Log
from faithful_sa.data.learning.redraw import Redrawer

_MOST_LISTED = 1000  # of untried pairs, and again of tried ones
_LONGEST = 1 - 1e-6  # a discount for counting visits, since at β = 1 a policy may rest for ever
_SOLVED_TO = 1e-6  # for the optimistic policy, which only ranks the pairs


class Need(NamedTuple):
    """A pair for which more data would help.

    `doubt` is the pair's own margin of error, times how often a good policy would use it.
    """

    state: Label
    action: Label
    visits: int
    doubt: float


def priorities(
    limits: Limits, fitted: Fitted, tail: float, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's `Need.doubt`, and the discounted visits to each state from `start`."""
    seen, beta = limits.log.outcomes, limits.beta
    known = ~np.isnan(fitted.v)
    # A state without a value spoils the lower ends too, so it counts as the most visited.
    priority, occupancy = np.zeros(len(seen.state)), np.full(seen.states, np.inf)
    if known.any():
        usable, model = censored(seen, known)
        v, policy = fitted.v[known], (usable.cumsum() - 1)[fitted.choice[known]]
        best, worst = limits.unseen(v, 1), limits.unseen(v, -1)
        span, imagined = best.value(v) - worst.value(v), -math.log(tail)
        error = -scipy.special.ndtri(tail) * model.standard_error(v, beta)
        margin = error + span * imagined / (model.visits + imagined)

        # The estimate rests on its own policy, and the upper end on an optimistic one.
        optimistic = Redrawer(model, beta, best).fixed(imagined, error)
        optimistic_policy = optimistic.solve(policy, v, rtol=_SOLVED_TO)[0]
        use = np.zeros(len(margin))
        use[policy] += empirical(model, min(beta, _LONGEST)).occupancy(policy, start[known]) / 2
        use[optimistic_policy] += optimistic.occupancy(optimistic_policy, start[known]) / 2
        priority[usable], occupancy[known] = use * margin, np.bincount(model.state, use)
    return priority, occupancy


def needs(log: Log, untried: Untried, priority: np.ndarray, occupancy: np.ndarray) -> list[Need]:
    """Return the untried pairs, most visited states first, and then the tried ones by priority."""
    seen, states = log.outcomes, np.flatnonzero(untried.counts)
    states = states[np.argsort(-occupancy[states], kind="stable")]
    never = (Need(log.states[s], a, 0, math.inf) for s in states.tolist() for a in untried.at(s))
    pairs = np.argsort(-priority, kind="stable")[: min(_MOST_LISTED, np.count_nonzero(priority))]
    return [*islice(never, _MOST_LISTED)] + [
        Need(
            log.states[seen.state[i]],
            log.actions[seen.action[i]],
            int(seen.visits[i]),
            float(priority[i]),
        )
        for i in pairs
    ]
