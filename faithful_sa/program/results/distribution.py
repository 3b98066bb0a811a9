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
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.grid.transition import Transition
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.period import Discount
from faithful_sa.solvers.algebra.krylov import krylov

_FORMED = 2**16  # entries up to which the chain is formed, and solved by elimination
_ROUNDING = 1e-12  # a smaller chance of leaving is none
_AGREEMENT = 1e-9  # in total mass, between two starts


@torch.no_grad()
def distribution(policy: Policy, entrants: Array | None) -> Tensor:
    model, shape = policy.grid.model, tuple(policy.grid.nodes.values())
    chain = Transition(policy, replace(policy.D.split.whole, discount=Discount(ends=model.ends)))
    leaving = 1 - chain.expect(torch.ones(math.prod(shape), dtype=torch.float64))
    leaving *= leaving > _ROUNDING
    if entrants is None and leaving.any():
        raise ValueError(
            "The process can end under this policy, so it has no stationary distribution of its "
            "own. Give entrants, the law of the states of those who replace the ones that leave."
        )
    law = None if entrants is None else _as_law(entrants, shape[model.horizon is not None :])

    def forward(psi: Tensor) -> Tensor:
        return chain.forward(psi) + (0 if law is None else psi @ leaving * law)

    if law is not None and model.horizon is not None:
        psi: Tensor | None = _by_age(chain, law, model.horizon)
    else:
        psi = _iterated(forward, shape) if chain.entries > max(_FORMED, chain.M.nnz) else None
    psi = (_eliminated(chain, leaving, law) if psi is None else psi).view(shape)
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


def _by_age(chain: Transition, entrants: Tensor, horizon: int) -> Tensor:
    """One cohort through all periods."""
    psi = cohort = torch.nn.functional.pad(entrants, (0, (horizon - 1) * len(entrants)))
    for _ in range(horizon - 1):
        psi = psi + (cohort := chain.forward(cohort))
    return psi / psi.sum()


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


def _eliminated(transition: Transition, leaving: Tensor, entrants: Tensor | None) -> Tensor:
    what = "The chain under this policy, which mixes slowly,"
    require_memory(6 * transition.entries, what, "Use simulate")
    chain = transition.matrix()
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
