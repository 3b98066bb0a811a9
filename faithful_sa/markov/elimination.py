"""The stationary masses of an irreducible chain, by taking its states out in turn.

A move into a state that is taken out goes on to where that state leads. The chance of leaving a
state is the sum of its moves, never 1 minus the chance of staying (Grassmann, Taksar and Heyman,
1985). Nothing is subtracted, so each mass is right relative to its own size.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from faithful_sa.core.memory import require_memory
from faithful_sa.markov import ordering
from faithful_sa.markov.wide import Wide

_MOST_UPDATES = 2e10  # of entries in dense tables, over the whole elimination
_FEW_STATES = 64  # which go into one dense table at once
_FEW_THIN = 0.1  # of the states: a round that takes out fewer costs more than it saves
_TABLE_COPIES = (
    16  # numbers for each entry of the largest table, with its exponents and temporaries
)


@dataclass(frozen=True)
class _Moves:
    """Moves between different states, sorted by source."""

    source: np.ndarray
    target: np.ndarray
    chance: Wide
    size: int


def masses(moves: scipy.sparse.csr_array) -> Wide:
    """Return the stationary masses, up to a factor. `moves` is the chain without its diagonal."""
    size = moves.shape[0]
    source = np.repeat(np.arange(size), np.diff(moves.indptr))
    return _masses(_Moves(source, moves.indices.astype(np.int64), Wide.of(moves.data), size))


def _masses(moves: _Moves) -> Wide:
    """Take out thinly linked states, many at once, while there are many. Then go by blocks."""
    gone = _thinly_linked(moves)
    if moves.size <= _FEW_STATES or gone.mean() < _FEW_THIN:
        return _by_blocks(moves)
    leaving = moves.chance.sum_by(moves.source, moves.size)
    mass = Wide.zeros(moves.size)
    mass[~gone] = _masses(_without(gone, moves, leaving))
    inflow = (mass[moves.source] * moves.chance).sum_by(moves.target, moves.size)
    mass[gone] = inflow[gone] / leaving[gone]
    return mass


def _thinly_linked(moves: _Moves) -> np.ndarray:
    """Return a mask of states whose removal adds few moves. No two of them are neighbours."""
    outs, ins = (np.bincount(end, minlength=moves.size) for end in (moves.source, moves.target))
    thin = ins * outs <= 2 * (ins + outs)
    rank = ins + outs + np.random.default_rng(0).permutation(moves.size) / moves.size
    rivals = thin[moves.source] & thin[moves.target]
    one, other = moves.source[rivals], moves.target[rivals]
    thin[np.where(rank[one] > rank[other], one, other)] = False
    return thin


def _without(gone: np.ndarray, moves: _Moves, leaving: Wide) -> _Moves:
    """Return the chain without the states that are `gone`, given their chances of `leaving`."""
    # Pair each move into a state that goes with each move out of that state.
    starts = np.searchsorted(moves.source, np.arange(moves.size + 1))
    entering = np.flatnonzero(gone[moves.target])
    counts = np.diff(starts)[moves.target[entering]]
    first = np.repeat(entering, counts)
    through = moves.target[first]
    second = starts[through] + np.arange(len(first)) - np.repeat(counts.cumsum() - counts, counts)
    detours = moves.chance[first] * moves.chance[second] / leaving[through]

    direct = np.flatnonzero(~gone[moves.source] & ~gone[moves.target])
    number, size = np.cumsum(~gone) - 1, int((~gone).sum())
    source = number[moves.source[np.append(direct, first)]]
    target = number[moves.target[np.append(direct, second)]]
    away = source != target
    pairs, pair = np.unique((source * size + target)[away], return_inverse=True)
    chance = Wide.joined(moves.chance[direct], detours)[away].sum_by(pair, len(pairs))
    return _Moves(pairs // size, pairs % size, chance, size)


def _by_blocks(moves: _Moves) -> Wide:
    """Take out one block at a time, in a dense table of it and its neighbours: its front."""
    block = ordering.blocks(moves.source, moves.target, moves.size)
    number = np.argsort(np.argsort(block, kind="stable"))  # states are renumbered block by block
    block = np.sort(block)
    block[-1] = block[-2] + 1 if moves.size > 1 else 0  # the last state stays, with mass 1
    source, target, sizes = number[moves.source], number[moves.target], np.bincount(block)[:-1]
    # A move is first needed by the earlier of its two blocks.
    owner = block[np.minimum(source, target)]
    by_owner = np.argsort(owner, kind="stable")
    ends = np.searchsorted(owner[by_owner], np.arange(len(sizes) + 1))
    owned = [by_owner[first:last] for first, last in pairwise(ends)]
    fronts = _fronts([np.union1d(source[own], target[own]) for own in owned], block, sizes)

    handed: list[list[tuple[np.ndarray, Wide]]] = [[] for _ in range(len(sizes) + 1)]
    weights = []
    for b, (front, own, k) in enumerate(zip(fronts, owned, sizes, strict=True)):
        table = Wide.zeros(len(front), len(front))
        table[front.searchsorted(source[own]), front.searchsorted(target[own])] = moves.chance[own]
        while handed[b]:  # the moves that earlier blocks left among these states
            states, detours = handed[b].pop()
            place = np.ix_(*[front.searchsorted(states)] * 2)
            table[place] = table[place] + detours
        weights.append(table[k:, :k] @ _time_spent(table[:k, :k], table[:k, k:].sum()))
        handed[block[front[k]]].append((front[k:], table[k:, k:] + weights[b] @ table[:k, k:]))

    # Going back, each block's mass follows from the mass of the neighbours that it had.
    mass = Wide.of(np.ones(moves.size))
    for front, k, weight in reversed(list(zip(fronts, sizes, weights, strict=True))):
        mass[front[:k]] = (mass[None, front[k:]] @ weight)[0]
    return mass[number]


def _fronts(touched: list[np.ndarray], block: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Return each block's states, followed by its neighbours when its turn comes.

    A chain whose elimination would take too much work or memory is refused.
    """
    what = f"The stationary distribution of this chain, which has {len(block):,} linked states,"
    parts = [[states] for states in touched] + [[]]
    fronts, updates, stored = [], 0, 0
    for b, k in enumerate(sizes.tolist()):
        front = np.unique(np.concatenate(parts[b]))
        parts[block[front[k]]].append(front[k:])
        fronts.append(front)
        updates, stored = updates + len(front) ** 2, stored + 2 * k * len(front)
        if updates > _MOST_UPDATES:
            raise ValueError(
                f"{what} is out of reach: the chain mixes too slowly to iterate, and is linked "
                "too widely to eliminate. Use fewer states, or KroneckerKernel for independent "
                "components."
            )
    largest = max(map(len, fronts), default=0)
    require_memory(stored + _TABLE_COPIES * largest**2, what, "Use fewer states")
    return fronts


def _time_spent(inside: Wide, leaving: Wide) -> Wide:
    """Return the expected time in state j of a block before it is left, from its state i."""
    k = len(inside)
    table = Wide.of(np.eye(k, 2 * k + 1, k + 1))
    table[:, :k], table[:, k] = inside, leaving
    # Plain floats are several times faster, and mostly have the range.
    with suppress(FloatingPointError), np.errstate(all="raise"):
        return Wide.of(_gauss_jordan(table.floats()))
    return _gauss_jordan(table)


def _gauss_jordan(table: Any) -> Any:
    """Eliminate in [moves inside | chance of leaving | identity], and return the last.

    The table may hold floats or `Wide` numbers.
    """
    k = len(table)
    for j in range(k):
        live = slice(j + 1, k + j + 2)
        row = table[j, live] / table[j, j + 1 : k + 1].sum()
        table[:, live] = table[:, live] + table[:, j, None] * row
        table[j, live] = row
    return table[:, k + 1 :]
