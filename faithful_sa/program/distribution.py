"""The stationary distribution under the best choices: ψ = ψ M P."""

import math
from dataclasses import replace

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.markov import stationary
from faithful_sa.program.decoder import Decoder
from faithful_sa.program.encoder import Encoder
from faithful_sa.program.moves import Product, chain_matrix, moves
from faithful_sa.program.variables import Finite
from faithful_sa.solvers.algebra.krylov import krylov

_FORMED = 2**16  # entries up to which the chain is formed, and solved by elimination
_AGREEMENT = 1e-9  # in total mass, between two starts


@torch.no_grad()
def distribution(D: Decoder, E: Encoder, w: Tensor) -> Tensor:
    model, shape = D.model, tuple(D.grid.nodes.values())
    if model.horizon is not None:
        raise ValueError("A model with a horizon has no stationary distribution. Use simulate.")
    M = moves(D, replace(D.split.whole, beta=None), w, D.decide(w).policy)
    if M.sum(1).min() < 1 - 1e-9:
        raise ValueError(
            "The process can end under this policy, so it has no stationary distribution. Use "
            "simulate, or let a transition start it again in place of ends."
        )
    entries = M.nnz * math.prod(P.shape[0] for P in E.chains.values())
    psi = _iterated(Product(E, M), shape) if E.chains and entries > _FORMED else None
    psi = (_eliminated(D, M, entries) if psi is None else psi).view(shape)
    for law in model.shocks.values():
        if isinstance(law, Finite):
            psi = psi[..., None] * law.weights
    return psi


def _iterated(chain: Product, shape: tuple[int, ...]) -> Tensor | None:
    """From two starts, since a small residual alone proves nothing. None unless they agree."""
    forward = chain.spread
    found = []
    for start in generator(0).exponential(size=(2, math.prod(shape))) ** 4:
        psi = torch.from_numpy(start / start.sum())
        for _ in range(2):
            psi = (psi + krylov(forward, forward(psi) - psi, 1e-7).d).clamp(min=0)
        found.append(psi / psi.sum())
    gaps = (found[0] - found[1], forward(found[0]) - found[0])
    return found[0] if all(gap.abs().sum() < _AGREEMENT for gap in gaps) else None


def _eliminated(D: Decoder, M: scipy.sparse.csr_array, entries: int) -> Tensor:
    require_memory(6 * entries, "The chain under this policy, which mixes slowly,", "Use simulate")
    chain = M @ chain_matrix(D.grid)
    try:
        return stationary.distribution(chain)
    except ValueError as error:
        if "recurrent classes" not in str(error):
            raise
        raise ValueError(
            "Under this policy some states never reach each other, so there is more than one "
            "stationary distribution. Use simulate, from the start that you have in mind."
        ) from None
