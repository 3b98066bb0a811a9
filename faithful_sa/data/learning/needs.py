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


class Need(NamedTuple):
    """`doubt` is the pair's own margin of error, times how often a good policy would use it."""

    state: Label
    action: Label
    visits: int
    doubt: float


def doubts_of_best(
    limits: Limits, fitted: Fitted, tail: float, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's doubt, and how busy each state is from this start."""
    seen, beta = limits.log.outcomes, limits.beta
    known = ~np.isnan(fitted.v)
    # A state without a value spoils the lower ends too, so it counts as the busiest.
    doubt, busy = np.zeros(len(seen.state)), np.full(seen.states, np.inf)
    if known.any():
        usable, model = censored(seen, known)
        v, policy = fitted.v[known], (usable.cumsum() - 1)[fitted.choice[known]]
        best, worst = limits.unseen(v, 1), limits.unseen(v, -1)
        span, imagined = best.worth(v) - worst.worth(v), -math.log(tail)
        error = -scipy.special.ndtri(tail) * model.standard_error(v, beta)
        margin = error + span * imagined / (model.visits + imagined)

        # The estimate rests on its own policy, and the upper end on a hopeful one.
        hopeful = Redrawer(model, beta, best).fixed(imagined, error)
        hoped = hopeful.solve(policy, v, rtol=1e-6)[0]
        use = np.zeros(len(margin))
        use[policy] += empirical(model, min(beta, _LONGEST)).occupancy(policy, start[known]) / 2
        use[hoped] += hopeful.occupancy(hoped, start[known]) / 2
        doubt[usable], busy[known] = use * margin, np.bincount(model.state, use)
    return doubt, busy


def needs(log: Log, untried: Untried, doubt: np.ndarray, busy: np.ndarray) -> list[Need]:
    """Untried pairs, the busiest states first. Then tried pairs, by their doubt."""
    seen, states = log.outcomes, np.flatnonzero(untried.counts)
    states = states[np.argsort(-busy[states], kind="stable")]
    never = (Need(log.states[s], a, 0, math.inf) for s in states.tolist() for a in untried.at(s))
    pairs = np.argsort(-doubt, kind="stable")[: min(_MOST_LISTED, np.count_nonzero(doubt))]
    return [*islice(never, _MOST_LISTED)] + [
        Need(
            log.states[seen.state[i]],
            log.actions[seen.action[i]],
            int(seen.visits[i]),
            float(doubt[i]),
        )
        for i in pairs
    ]
