"""Stationary distributions, one for each recurrent class, also where a chain almost falls apart.

The chain is the Kronecker product of `factors`, which is never formed. Most chains have one factor.
"""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.sparse
import torch
from scipy.sparse import csgraph
from torch import Tensor

from faithful_sa.core.equation import Matrix
from faithful_sa.core.memory import require_memory
from faithful_sa.markov import elimination, mixing, ordering

_NARROW = 1000  # a chain that so few states cut in two is eliminated without trying to iterate
# So is a chain of up to this multiple of that size, if more than one entry in so many is positive.
_DENSE_SIZES, _DENSE_ONE_IN = 5, 10
_SEVERAL = (
    "more than one stationary distribution. "
    "stationary_distributions() gives one for each recurrent class."
)


@dataclass(frozen=True)
class _Class:
    """A recurrent class. Each move in it adds 1 to the phase, modulo the period."""

    states: np.ndarray
    law: np.ndarray
    phase: np.ndarray
    period: int


def distribution(*factors: Matrix) -> Tensor:
    """Return the only stationary distribution, or raise an error if there are several."""
    chains, classes = [_as_sparse(P) for P in factors], []
    for i, chain in enumerate(chains):
        found = _recurrent_states(chain)
        if len(found) > 1:
            name = "The chain" if len(chains) == 1 else f"Factor {i} of the chain"
            raise ValueError(
                f"{name} has {len(found)} recurrent classes (states {found[0][0]} and "
                f"{found[1][0]} never reach each other), so it has {_SEVERAL}"
            )
        classes.append(_solved(chain, found[0]))
    periods = [one.period for one in classes]
    if math.lcm(*periods) != math.prod(periods):
        raise ValueError(
            f"The factors cycle in step (periods {periods}), so the product has {_SEVERAL}"
        )
    _require_room(1, chains)
    laws = (_table([one], chain.shape[0])[0] for one, chain in zip(classes, chains, strict=True))
    return reduce(torch.kron, laws)


def distributions(*factors: Matrix) -> Tensor:
    """Return a stationary distribution for each recurrent class, with shape (classes, states).

    The classes are in the order of their first states.
    """
    chains = [_as_sparse(P) for P in factors]
    found = [_recurrent_states(chain) for chain in chains]
    _require_room(math.prod(map(len, found)), chains)
    classes, *others = (
        [_solved(chain, states) for states in groups]
        for chain, groups in zip(chains, found, strict=True)
    )
    for chain, theirs in zip(chains[1:], others, strict=True):
        _require_room(sum(math.gcd(a.period, b.period) for a in classes for b in theirs), chains)
        classes = [c for a in classes for b in theirs for c in _product(a, b, chain.shape[0])]
    classes.sort(key=lambda one: one.states[0])
    return _table(classes, math.prod(chain.shape[0] for chain in chains))


def count_classes(P: Matrix) -> int:
    """Return how many recurrent classes, and so stationary distributions, a chain has."""
    return len(_recurrent_states(_as_sparse(P)))


def _as_sparse(P: Matrix) -> scipy.sparse.csr_array:
    entries = P.detach().cpu().numpy() if isinstance(P, Tensor) else P
    chain = scipy.sparse.csr_array(entries, dtype=np.float64, copy=True)
    chain.sum_duplicates()
    chain.eliminate_zeros()
    return chain


def _require_room(classes: int, chains: list[scipy.sparse.csr_array]) -> None:
    size = math.prod(chain.shape[0] for chain in chains)
    require_memory(classes * size, f"{classes:,} stationary distribution(s) on {size:,} states")


def _recurrent_states(chain: scipy.sparse.csr_array) -> list[np.ndarray]:
    """Return the states of each class that no move leaves."""
    label = csgraph.connected_components(chain, connection="strong")[1]
    source, target = (label[end] for end in chain.nonzero())
    states = np.flatnonzero(~np.isin(label, source[source != target]))
    states = states[np.argsort(label[states], kind="stable")]
    groups = np.split(states, np.flatnonzero(np.diff(label[states])) + 1)
    return sorted(groups, key=lambda group: group[0])


def _solved(chain: scipy.sparse.csr_array, states: np.ndarray) -> _Class:
    """Return the recurrent class of these states, with its law and its period."""
    if len(states) == 1:
        return _Class(states, np.ones(1), np.zeros(1, np.int64), 1)
    chain = chain[states][:, states]
    moves = chain - scipy.sparse.diags_array(chain.diagonal(), format="csr")
    moves.eliminate_zeros()
    mass = mixing.masses(moves) if _is_costly_to_eliminate(moves) else None
    if mass is None:
        mass = elimination.masses(moves)
    return _Class(states, mass.shares(), *_cycle(chain))


def _is_costly_to_eliminate(moves: scipy.sparse.csr_array) -> bool:
    """Return whether a chain is so large and widely linked that iteration should be tried first."""
    size = moves.shape[0]
    is_small_and_dense = size <= _DENSE_SIZES * _NARROW and moves.nnz > size**2 / _DENSE_ONE_IN
    if size <= _NARROW or is_small_and_dense:
        return False
    return ordering.width(moves) > _NARROW


def _cycle(chain: scipy.sparse.csr_array) -> tuple[np.ndarray, int]:
    """Return the phase of each state of an irreducible chain, and its period."""
    depth = csgraph.dijkstra(chain, unweighted=True, indices=0).astype(np.int64)
    source, target = chain.nonzero()
    length = int(np.gcd.reduce(depth[source] + 1 - depth[target]))
    return depth % length, length


def _product(a: _Class, b: _Class, b_size: int) -> list[_Class]:
    """Return the recurrent classes of two chains that run side by side in these classes.

    There is one for each lag between their phases, modulo the gcd of their periods.
    """
    lags, length = math.gcd(a.period, b.period), math.lcm(a.period, b.period)
    classes, time = [], np.arange(length)
    for lag in range(lags):
        clock = np.full((a.period, b.period), -1)  # when each pair of phases comes round, if ever
        clock[time % a.period, (time + lag) % b.period] = time
        phase = clock[a.phase[:, None], b.phase]
        i, j = np.nonzero(phase >= 0)
        states, law = a.states[i] * b_size + b.states[j], lags * a.law[i] * b.law[j]
        classes.append(_Class(states, law, phase[i, j], length))
    return classes


def _table(classes: list[_Class], size: int) -> Tensor:
    """Return each class's law as a row over all states."""
    table = np.zeros((len(classes), size))
    for row, one in zip(table, classes, strict=True):
        row[one.states] = one.law
    return torch.from_numpy(table)
