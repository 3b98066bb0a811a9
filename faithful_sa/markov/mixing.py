"""Stationary masses by iteration, for chains that are linked too widely to eliminate cheaply.

A small residual proves nothing, since any split of the mass between parts that barely communicate
has one. So several random starts are iterated, and must come to agree in every state, relative to
that state's own mass. A part that the iteration has not balanced still remembers its start.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from faithful_sa.markov import elimination
from faithful_sa.markov.wide import Wide

_STARTS = 3
_STEPS, _ROUNDS = 25, 200  # steps in a round, and rounds at most
_PATIENCE = 8  # rounds in which the disagreement must fall by half
_AGREEMENT = 1e-13
_SMALLEST = 1e-280  # smaller numbers may have lost digits to underflow
_LEAST_LEAVING = (
    1e-100  # a state that is left more seldom may hold mass, though its visits underflow
)
_MOST_PARTS = 500


def masses(moves: scipy.sparse.csr_array) -> Wide | None:
    """Like `elimination.masses`, but None if the starts do not come to agree."""
    # Watch the chain only when it moves, so that states which seldom do cost no time.
    leaving = moves.sum(1)
    jumps = moves.copy()
    jumps.data /= np.repeat(leaving, np.diff(moves.indptr))
    rng = np.random.default_rng(0)
    visits = _iterate(jumps, rng, None)
    if visits is None and leaving.min() > _LEAST_LEAVING:
        visits = _iterate_with_tails(jumps, rng)
    if visits is None:
        visits = _iterate(jumps, rng, _parts(jumps, rng))
    return None if visits is None else Wide.of(visits) / Wide.of(leaving)


def _iterate(
    jumps: scipy.sparse.csr_array, rng: np.random.Generator, part: np.ndarray | None
) -> np.ndarray | None:
    forward, laws = jumps.T.tocsr(), rng.exponential(size=(jumps.shape[0], _STARTS))
    gaps: list[float] = []
    for _ in range(_ROUNDS):
        before, laws = laws, _advance(forward, laws)
        if laws.min() < _SMALLEST:
            return None
        if part is not None:
            laws = np.stack([_balanced(jumps, law, part) for law in laws.T], axis=1)
            if laws.min() < _SMALLEST:
                return None
        laws /= np.array([law.sum() for law in laws.T])
        gaps.append(max(np.abs(other / laws[:, :1] - 1).max() for other in (laws, before)))
        if gaps[-1] < _AGREEMENT:
            return laws.mean(1)
        if _stalled(gaps):
            return None
    return None


def _iterate_with_tails(
    jumps: scipy.sparse.csr_array, rng: np.random.Generator
) -> np.ndarray | None:
    """For a chain that mixes well, but whose tails are too thin for random starts to agree on.

    It mixes well if all states come to expect the same value of random functions. Only then does
    a law that stands still prove anything.
    """
    futures = rng.standard_normal((jumps.shape[0], _STARTS))
    gaps = [np.inf]
    while gaps[-1] >= _AGREEMENT:
        futures = _advance(jumps, futures)
        gaps.append(np.ptp(futures, axis=0).max())
        if len(gaps) > _ROUNDS or _stalled(gaps):
            return None
    forward, law = jumps.T.tocsr(), np.full(jumps.shape[0], 1 / jumps.shape[0])
    for _ in range(30 * len(gaps)):  # as many rounds again gain about 13 powers of ten
        before, law = law, _advance(forward, law)
        law /= law.sum()
        if np.allclose(law, before, rtol=_AGREEMENT, atol=1e-305):
            return law
    return None


def _stalled(gaps: list[float]) -> bool:
    return len(gaps) > _PATIENCE and gaps[-1] > gaps[-1 - _PATIENCE] / 2


def _advance(matrix: scipy.sparse.csr_array, vectors: np.ndarray) -> np.ndarray:
    for _ in range(_STEPS):
        vectors = 0.2 * vectors + 0.8 * (matrix @ vectors)  # resting breaks any period
    return vectors


def _parts(jumps: scipy.sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """Label the well-mixed parts: within one, all states expect much the same future."""
    futures = rng.standard_normal((jumps.shape[0], _STARTS))
    for _ in range(_PATIENCE):
        futures = _advance(jumps, futures)
    source, target = jumps.nonzero()
    distance = np.abs(futures[source] - futures[target]).sum(1)
    near = 1e-12
    while True:  # the finest division that has few enough parts
        kept = distance <= near
        links = scipy.sparse.coo_array((kept[kept], (source[kept], target[kept])), jumps.shape)
        count, part = csgraph.connected_components(links, directed=False)
        if count <= _MOST_PARTS:
            return part
        near *= 4


def _balanced(jumps: scipy.sparse.csr_array, law: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Scale each part of `law`, so that as much flows into it as out. Zeros if flows underflow."""
    source, target = jumps.nonzero()
    across = np.flatnonzero(part[source] != part[target])
    source, target, count = source[across], target[across], part.max() + 1
    flow = law[source] * jumps.data[across]
    between = scipy.sparse.csr_array((flow, (part[source], part[target])), shape=(count, count))
    if between.data.min(initial=1) < _SMALLEST:
        return np.zeros_like(law)
    return law * elimination.masses(between).shares()[part]
