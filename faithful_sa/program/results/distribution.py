"""The stationary distribution under the best choices: ψ = ψ M P, and entrants for all who leave."""

import math
from collections.abc import Callable
from dataclasses import replace

import scipy.sparse
import torch
from scipy.sparse import csgraph
from torch import Tensor

from faithful_sa.core.inputs import Array, as_tensor
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.markov import stationary
from faithful_sa.program.grid.decoder import Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.moves import Product, chain_matrix, moves
from faithful_sa.program.variables import Finite
from faithful_sa.solvers.algebra.krylov import krylov

_FORMED = 2**16  # entries up to which the chain is formed, and solved by elimination
_ROUNDING = 1e-12  # a smaller chance of leaving is none
_AGREEMENT = 1e-9  # in total mass, between two starts


@torch.no_grad()
def distribution(
    D: Decoder, E: Encoder, w: Tensor, policy: Tensor, entrants: Array | None
) -> Tensor:
    model, shape = D.model, tuple(D.grid.nodes.values())
    M = moves(D, replace(D.split.whole, beta=None), w, policy)
    leaving = 1 - torch.from_numpy(M.sum(1))
    leaving *= leaving > _ROUNDING
    if entrants is None and (model.horizon is not None or leaving.any()):
        raise ValueError(
            "The process can end under this policy, so it has no stationary distribution of its "
            "own. Give entrants, the law of the states of those who replace the ones that leave."
        )
    law = None if entrants is None else _as_law(entrants, shape[model.horizon is not None :])
    chain = Product(E, M)

    def forward(psi: Tensor) -> Tensor:
        return chain.spread(psi) + (0 if law is None else psi @ leaving * law)

    entries = M.nnz * math.prod(P.shape[0] for P in E.chains.values())
    if law is not None and model.horizon is not None:
        psi: Tensor | None = _by_age(E, M, law)
    else:
        psi = _iterated(forward, shape) if E.chains and entries > _FORMED else None
    psi = (_eliminated(D, M, entries, leaving, law) if psi is None else psi).view(shape)
    for shock in model.shocks.values():
        if isinstance(shock, Finite):
            psi = psi[..., None] * shock.weights
    return psi


def _as_law(entrants: Array, shape: tuple[int, ...]) -> Tensor:
    weights = as_tensor(entrants, "entrants").detach()
    if weights.shape != shape:
        raise ValueError(
            f"entrants must have an axis for each state, and so the shape {shape}, "
            f"not {tuple(weights.shape)}."
        )
    if weights.min() < 0 or not weights.any():
        raise ValueError("entrants are weights: none may be negative, and some must be positive.")
    return weights.reshape(-1) / weights.sum()


def _by_age(E: Encoder, M: scipy.sparse.csr_array, entrants: Tensor) -> Tensor:
    """One cohort through all periods. M has a block for each."""
    count, ages = len(entrants), [entrants]
    for first in range(0, M.shape[0] - count, count):
        own = slice(first, first + count)
        ages.append(Product(E, M[own, own]).spread(ages[-1]))
    return (psi := torch.cat(ages)) / psi.sum()


def _iterated(forward: Callable[[Tensor], Tensor], shape: tuple[int, ...]) -> Tensor | None:
    """From two starts, since a small residual alone proves nothing. None unless they agree."""
    found = []
    for start in generator(0).exponential(size=(2, math.prod(shape))) ** 4:
        psi = torch.from_numpy(start / start.sum())
        for _ in range(2):
            psi = (psi + krylov(forward, forward(psi) - psi, 1e-7).d).clamp(min=0)
        found.append(psi / psi.sum())
    gaps = (found[0] - found[1], forward(found[0]) - found[0])
    return found[0] if all(gap.abs().sum() < _AGREEMENT for gap in gaps) else None


def _eliminated(
    D: Decoder, M: scipy.sparse.csr_array, entries: int, leaving: Tensor, entrants: Tensor | None
) -> Tensor:
    require_memory(6 * entries, "The chain under this policy, which mixes slowly,", "Use simulate")
    chain = M @ chain_matrix(D.grid)
    try:
        if entrants is None:
            return stationary.distribution(chain)
        # All who leave pass through one more state, which is then left out of the count.
        blocks = [[chain, leaving.numpy()[:, None]], [entrants.numpy()[None], None]]
        chain = scipy.sparse.block_array(blocks, format="csr")
        chain.eliminate_zeros()
        reached = csgraph.breadth_first_order(chain, len(leaving), return_predecessors=False)
        psi = torch.zeros(chain.shape[0], dtype=torch.float64)
        psi[reached] = stationary.distribution(chain[reached][:, reached])
        return psi[:-1] / psi[:-1].sum()
    except ValueError as error:
        if "recurrent classes" not in str(error):
            raise
        raise ValueError(
            "Under this policy some states never reach each other, so there is more than one "
            "stationary distribution. Use simulate, from the start that you have in mind."
        ) from None
