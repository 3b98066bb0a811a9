"""Which states depend on what was never tried: questions about the graph of the logged moves."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from faithful_sa.data.learning.logged_outcomes import END, LoggedOutcomes
from faithful_sa.markov.cycles import end_components


def next_towards(seen: LoggedOutcomes, goals: np.ndarray) -> np.ndarray:
    """Return, for each state, the next one on a shortest way to a goal or an ending.

    `goals` marks states, and has one more entry for END. The answer is negative if there is no
    way, and `seen.states` if the next step is END.
    """
    end, root = seen.states, seen.states + 1
    marked = np.flatnonzero(goals)
    heads = np.concatenate([np.where(seen.target == END, end, seen.target), [root] * len(marked)])
    tails = np.concatenate([seen.state[seen.pair], marked])
    backwards = _graph(heads.astype(np.int64), tails, root + 1)
    return breadth_first_order(backwards, root)[1][:end]


def reaches(seen: LoggedOutcomes, goals: np.ndarray, *, or_ends: bool = False) -> np.ndarray:
    """Mark the states from which logged moves can lead to one of the marked `goals`."""
    if not (or_ends or goals.any()):
        return goals
    return next_towards(seen, np.append(goals, or_ends)) >= 0


def can_end(seen: LoggedOutcomes) -> np.ndarray:
    return reaches(seen, np.zeros(seen.states, bool), or_ends=True)


def can_go_on(seen: LoggedOutcomes) -> np.ndarray:
    """Mark the states from which logged moves lead to an ending or round a cycle."""
    if seen.tried.all():
        return np.ones(seen.states, bool)
    moves = seen.target != END
    source, target = seen.state[seen.pair[moves]], seen.target[moves]
    _, part = connected_components(_graph(source, target, seen.states), connection="strong")
    on_cycle = np.zeros(seen.states, bool)
    on_cycle[source[part[source] == part[target]]] = True
    return reaches(seen, on_cycle, or_ends=True)


def avoiding(seen: LoggedOutcomes, lost: np.ndarray) -> np.ndarray:
    """Mark the pairs by which one can stay clear of the `lost` states for ever."""
    kept = ~lost[seen.state]
    if not lost.any():
        return kept
    moves = seen.target != END
    into = _graph(seen.target[moves], seen.pair[moves], max(seen.states, len(kept)))
    options = np.bincount(seen.state[kept], minlength=seen.states)
    newly_lost = np.flatnonzero(lost)
    while len(newly_lost):
        risky = np.unique(into[newly_lost].indices)
        risky = risky[kept[risky]]
        kept[risky] = False
        states, fewer = np.unique(seen.state[risky], return_counts=True)
        options[states] -= fewer
        newly_lost = states[options[states] == 0]
    return kept


def free_cycles(seen: LoggedOutcomes) -> np.ndarray:
    """Mark the pairs by which one can go round for ever, and never pay or earn anything."""
    free = (seen.total((seen.target == END) | (seen.reward != 0)) == 0) & (seen.scatter == 0)
    if not free.any():
        return free
    some = seen.of_pairs(free)
    allowed = np.arange(some.tried.max()) < some.tried[:, None]
    row = np.flatnonzero(allowed)
    P = scipy.sparse.csr_array(
        (some.count, (row[some.pair], some.target)), shape=(allowed.size, seen.states)
    )
    cycling = np.zeros(len(free), bool)
    cycling[free] = end_components(P, allowed)[1][allowed]
    return cycling


def _graph(source: np.ndarray, target: np.ndarray, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))
