"""In which order to eliminate a chain's states, so that few new moves arise."""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import csgraph

_BLOCK = 64  # states that are eliminated together
_DENSE_ONE_IN = 10  # if more than one entry in so many is a move, no order saves anything
_HUB_DEGREE = 10  # times √states, as in the approximate minimum degree method
_DOMINANCE = 10  # of a diagonal over its row, so that a factorisation never needs to pivot


def blocks(source: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    """Return the number of each state's block. Any answer is valid, and a good one saves work."""
    if size <= _BLOCK or len(source) > size**2 / _DENSE_ONE_IN:
        return np.arange(size) // _BLOCK
    graph = _undirected(source, target, size)
    hub = _is_hub(graph)
    others = np.flatnonzero(~hub)
    order = np.append(others[_minimum_degree(graph[others][:, others])], np.flatnonzero(hub))
    block = np.empty(size, np.int64)
    block[order] = _cut(_elimination_tree(graph[order][:, order]))
    return block


def width(moves: scipy.sparse.csr_array) -> int:
    """Return roughly how many states cut the chain in two: 1 on a line, and √n on a square."""
    source, target = moves.nonzero()
    graph = _undirected(source, target, moves.shape[0])
    hub = _is_hub(graph)
    if hub.all():
        return len(hub)
    graph = graph[~hub][:, ~hub]
    one_of_each_part = np.unique(csgraph.connected_components(graph)[1], return_index=True)[1]
    distance = csgraph.dijkstra(graph, indices=one_of_each_part, unweighted=True, min_only=True)
    return int(hub.sum() + np.bincount(distance.astype(np.int64)).max())


def _undirected(source: np.ndarray, target: np.ndarray, size: int) -> scipy.sparse.csr_array:
    places = source.astype(np.int32), target.astype(np.int32)
    graph = scipy.sparse.csr_array((np.ones(len(source)), places), shape=(size, size))
    return graph + graph.T


def _is_hub(graph: scipy.sparse.csr_array) -> np.ndarray:
    """Mark the states with very many neighbours, such as a restart. They hide the graph's shape."""
    return np.diff(graph.indptr) > _HUB_DEGREE * math.sqrt(graph.shape[0])


def _minimum_degree(graph: scipy.sparse.csr_array) -> np.ndarray:
    """Return the states in the order of the minimum degree method."""
    # SciPy offers this order only with a factorisation, so ask for one that drops every entry.
    matrix = (graph + scipy.sparse.diags_array(_DOMINANCE * graph.sum(1) + 1)).tocsc()
    factors = scipy.sparse.linalg.spilu(
        matrix,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)


def _elimination_tree(graph: scipy.sparse.csr_array) -> list[int]:
    """Return each state's first neighbour at the time when it is eliminated, or −1 for none."""
    parent, shortcut = [-1] * graph.shape[0], [-1] * graph.shape[0]
    later, earlier = scipy.sparse.tril(graph, -1, format="csr").nonzero()
    for state, node in zip(later.tolist(), earlier.tolist(), strict=True):
        while node != state:  # climb to the top of the tree so far, and hang it below `state`
            above, shortcut[node] = shortcut[node], state
            if above == -1:
                parent[node] = above = state
            node = above
    return parent


def _cut(parent: list[int]) -> np.ndarray:
    """Return each node's block, once the tree is cut into connected ones, numbered upward."""
    weight, top = [1] * len(parent), list(range(len(parent)))
    for node, above in enumerate(parent):
        if above != -1 and weight[above] + weight[node] <= _BLOCK:
            weight[above] += weight[node]
            top[node] = above
    for node in reversed(range(len(parent))):
        top[node] = top[top[node]]
    return np.unique(top, return_inverse=True)[1]
