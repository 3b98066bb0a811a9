"""Where a controlled process can stay for ever, and how it can get somewhere.

P has row s·A + a for action a in state s, and no stored zeros.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph


def end_components(P: scipy.sparse.csr_array, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the largest sets of states that `allowed` actions can stay in, and move all around.

    Return a label for each state, and the actions that stay inside. A state in no such set has a
    label of its own.
    """
    inside, actions, entering = allowed.copy(), allowed.shape[1], P.tocsc()
    row, target = P.nonzero()
    # Staying put is always inside. Left in, it would hide the dead ends, and cost a round for each.
    still = allowed.copy()
    still.ravel()[row[target != row // actions]] = False
    inside &= ~still
    while True:
        _drop_dead_ends(entering, inside)
        label = csgraph.connected_components(_graph(P, inside), connection="strong")[1]
        leaving = row[(label[row // actions] != label[target]) & inside.ravel()[row]]
        if not len(leaving):
            return label, inside | still
        inside.ravel()[leaving] = False


def _drop_dead_ends(entering: scipy.sparse.csc_array, inside: np.ndarray) -> None:
    """Drop the actions that can lead to a state with none left, and so on backwards."""
    waiting = np.flatnonzero(~inside.any(1)).tolist()
    flat, left = inside.ravel(), inside.sum(1).tolist()
    while waiting:
        state = waiting.pop()
        rows = entering.indices[entering.indptr[state] : entering.indptr[state + 1]]
        rows = rows[flat[rows]]
        flat[rows] = False
        for source in (rows // inside.shape[1]).tolist():
            left[source] -= 1
            if not left[source]:
                waiting.append(source)


def distances(P: scipy.sparse.csr_array, allowed: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Return the fewest `allowed` moves that may lead from each state to one of `goals`."""
    if not len(goals):
        return np.full(len(allowed), np.inf)
    return csgraph.dijkstra(_graph(P, allowed).T, indices=goals, unweighted=True, min_only=True)


def _graph(P: scipy.sparse.csr_array, allowed: np.ndarray) -> scipy.sparse.csr_array:
    row, target = P.nonzero()
    kept = allowed.ravel()[row]
    edges = (row[kept] // allowed.shape[1]).astype(np.int32), target[kept].astype(np.int32)
    return scipy.sparse.csr_array((np.ones(kept.sum()), edges), shape=(len(allowed),) * 2)
