"""Stationary distributions, without negative entries even where a chain almost falls apart."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from scipy.sparse import csgraph
from torch import Tensor

from faithful_sa.core.equation import Matrix

_DENSE = 1500  # up to this size, a sparse chain is eliminated like a dense one


def distribution(P: Matrix) -> Tensor:
    chain, states = _recurrent_part(P)
    small = isinstance(P, Tensor) or len(states) <= _DENSE
    law = torch.zeros(P.shape[0], dtype=torch.float64)
    law[states] = _eliminate(torch.from_numpy(chain.toarray())) if small else _large(chain)
    return law / law.sum()


def period(P: Matrix | None) -> int:
    """The period of the recurrent states; 1 if the entries are not known."""
    if P is None:
        return 1
    chain = _recurrent_part(P)[0]
    depth = csgraph.shortest_path(chain, unweighted=True, indices=0).astype(np.int64)
    rows, columns = chain.nonzero()
    return int(np.gcd.reduce(depth[rows] + 1 - depth[columns]))


def _recurrent_part(P: Matrix) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    chain = scipy.sparse.csr_array(P.cpu().numpy() if isinstance(P, Tensor) else P, copy=True)
    chain.eliminate_zeros()
    count, label = csgraph.connected_components(chain, connection="strong")
    rows, columns = chain.nonzero()
    closed = np.setdiff1d(np.arange(count), label[rows][label[rows] != label[columns]])
    if len(closed) > 1:
        first, second = ((label == group).argmax() for group in closed[:2])
        raise ValueError(
            f"The chain has {len(closed)} recurrent classes (states {first} and {second} never "
            "reach each other), so it has more than one stationary distribution."
        )
    states = np.flatnonzero(label == closed[0])
    return chain[states][:, states], states


def _eliminate(P: Tensor) -> Tensor:
    """The algorithm of Grassmann, Taksar and Heyman (1985). It never subtracts."""
    for k in range(len(P) - 1, 0, -1):
        P[:k, k] /= P[k, :k].sum()
        P[:k, :k].addr_(P[:k, k], P[k, :k])
    law = torch.ones(len(P), dtype=P.dtype)
    for k in range(1, len(P)):
        law[k] = law[:k] @ P[:k, k]
        law[: k + 1] /= law[: k + 1].sum()  # the ratio of two entries can overflow
    return law


def _large(P: scipy.sparse.csr_array) -> Tensor:
    """Iterate while that is quick. A chain that mixes slowly is local, and so factorises well."""
    size, forward = P.shape[0], P.T.tocsr()
    # Two starts, since one alone also stands still where a chain almost falls apart.
    laws = np.stack([np.ones(size), np.arange(1.0, size + 1)], axis=1)
    laws /= laws.sum(0)
    for _ in range(30):
        for _ in range(10):
            before, laws = laws, 0.2 * laws + 0.8 * (forward @ laws)
        if np.abs(laws - before).sum() + np.abs(np.diff(laws)).sum() < 1e-13:
            return torch.from_numpy(laws[:, 0].copy())
    anchor = int(laws[:, 0].argmax())
    others = np.delete(np.arange(size), anchor)
    moves = forward - scipy.sparse.diags_array(forward.diagonal())
    balance = (scipy.sparse.diags_array(moves.sum(0)) - moves).tocsr()[others]
    rest = scipy.sparse.linalg.spsolve(balance[:, others].tocsc(), -balance[:, [anchor]].toarray())
    return torch.from_numpy(np.insert(rest.clip(min=0), anchor, 1.0))
