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

_STARTS = 3  # two could agree by chance in some part
_STEPS, _ROUNDS = 25, 200  # steps in a round, and rounds at most
_PATIENCE = 8  # rounds in which the disagreement must fall by half
_AGREEMENT = 1e-13  # the relative difference, in every state, at which the starts agree
_STAYING, _MOVING = 0.2, 0.8  # the weights in a step: staying put at times breaks any period
_SMALLEST = 1e-280  # smaller numbers may have lost digits to underflow
_UNDERFLOWED = 1e-305  # a mass so small is not compared at all
# A state that is left more seldom than this may hold mass, though its visits underflow.
_LEAST_LEAVING = 1e-100
# The rounds that it took to mix gain about 13 powers of ten. So many times them reach any float.
_TAIL_ROUNDS = 30
_MOST_PARTS = 500  # whose flows can be balanced by elimination in each round
_NEAREST, _COARSENING = 1e-12, 4  # the first distance that links two states into a part; its growth


def masses(moves: scipy.sparse.csr_array) -> Wide | None:
    """Return what `elimination.masses` would, or None if the starts do not come to agree."""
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
    """Return the stationary law, or None if the starts do not come to agree.

    If each state's `part` is given, the flows between parts are balanced after each round.
    """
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
    """Return the law of a chain that mixes well, but has tails too thin for starts to agree on.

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
    for _ in range(_TAIL_ROUNDS * len(gaps)):  # as many rounds again gain about 13 powers of ten
        before, law = law, _advance(forward, law)
        law /= law.sum()
        if np.allclose(law, before, rtol=_AGREEMENT, atol=_UNDERFLOWED):
            return law
    return None


def _stalled(gaps: list[float]) -> bool:
    return len(gaps) > _PATIENCE and gaps[-1] > gaps[-1 - _PATIENCE] / 2


def _advance(matrix: scipy.sparse.csr_array, vectors: np.ndarray) -> np.ndarray:
    """Return the vectors after one round of steps."""
    for _ in range(_STEPS):
        vectors = _STAYING * vectors + _MOVING * (matrix @ vectors)
    return vectors


def _parts(jumps: scipy.sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    """Return each state's well-mixed part. Within one, all states expect much the same future."""
    futures = rng.standard_normal((jumps.shape[0], _STARTS))
    for _ in range(_PATIENCE):
        futures = _advance(jumps, futures)
    source, target = jumps.nonzero()
    distance = np.abs(futures[source] - futures[target]).sum(1)
    near = _NEAREST
    while True:  # the finest division that has few enough parts
        kept = distance <= near
        links = scipy.sparse.coo_array((kept[kept], (source[kept], target[kept])), jumps.shape)
        count, part = csgraph.connected_components(links, directed=False)
        if count <= _MOST_PARTS:
            return part
        near *= _COARSENING


def _balanced(jumps: scipy.sparse.csr_array, law: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Return `law` with each part scaled so that as much flows in as out; zeros on underflow."""
    source, target = jumps.nonzero()
    across = np.flatnonzero(part[source] != part[target])
    source, target, count = source[across], target[across], part.max() + 1
    flow = law[source] * jumps.data[across]
    between = scipy.sparse.csr_array((flow, (part[source], part[target])), shape=(count, count))
    if between.data.min(initial=1) < _SMALLEST:
        return np.zeros_like(law)
    return law * elimination.masses(between).shares()[part]
