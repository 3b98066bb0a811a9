"""Where sampling S directly leads: the fixed point of 𝔼 Ŝ, computed exactly.

The choices' draws are independent, so the distribution function F of their max is the product of
theirs. With all of a state's outcomes sorted as x₁ ≤ … ≤ xₙ,

    𝔼 max = xₙ − Σᵢ F(xᵢ)(xᵢ₊₁ − xᵢ).
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.analysis.limit import as_choice_model, source_of
from faithful_sa.core.equation import Equation
from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.memory import require_memory
from faithful_sa.core.system import System
from faithful_sa.markov.kernel import matrix_of
from faithful_sa.sampling.outcomes import Outcomes
from faithful_sa.sampling.problem import KernelRows
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.exact.deterministic_loop import iterate

_TOL = 1e-11  # far below any bias that a sampled run could show
_NUMBERS_PER_OUTCOME = 12  # in the tables and temporaries that are held at once


@torch.no_grad()
def biased_fixed_point(model: System) -> Tensor:
    """Return the v to which any solver converges on `model.biased_oracle()`, with a batch of 1.

    Args:
        model: a `HeterogeneousBeliefs`, or an `MDP` without taste shocks.
    """
    model = as_choice_model(model, "biased_fixed_point")
    parts = model.as_primitives()
    if parts.choice.scale is not None:
        raise ValueError("biased_fixed_point needs a plain max: set taste_shock_scale to 0.")
    targets, masses, excess_rewards = _outcomes(source_of(model))
    choices, width = targets.shape[1:]
    reward = parts.choice.bar(model.start if parts.reward is None else parts.reward)
    feasible = reward.isfinite()
    reward = parts.choice.unbar(reward)[..., None] + excess_rewards

    def mean_max(v: Tensor) -> tuple[Tensor, Tensor]:
        values, order = (reward + parts.continuation(v)[targets]).flatten(1).sort()
        sorted_masses, choice_of = masses.flatten(1).gather(1, order), order // width
        cdf_of_max = torch.ones_like(values)
        for a in range(choices):
            cdf = (sorted_masses * (choice_of == a)).cumsum(1)
            cdf_of_max *= torch.where(feasible[:, a, None], cdf, 1)
        mean = values[:, -1] - (cdf_of_max[:, :-1] * values.diff()).sum(1)
        return mean, mean

    equation = Equation(apply=mean_max, horizon=1 / (1 - model.beta.item()), shifts=not parts.ends)
    outcome = iterate(equation, Anderson(), equation.evaluate(model.start[:, 0]), tol=_TOL)
    if outcome.status not in ("converged", "precision_limit"):
        raise ConvergenceError(f"The fixed point of 𝔼 Ŝ was not found: {outcome.status}.")
    return outcome.point.answer


def _outcomes(source: KernelRows) -> list[Tensor]:
    """Return next states, probabilities and rewards less their mean.

    Each is padded with zeros to the shape (states, choices, outcomes).
    """
    if isinstance(source, Outcomes):
        P, excess_rewards = source.chances, source.excess_rewards
    else:
        matrix = matrix_of(source.kernel)
        P = scipy.sparse.csr_array(matrix.numpy() if isinstance(matrix, Tensor) else matrix)
        excess_rewards = np.zeros(P.nnz)
    lengths = np.diff(P.indptr)
    require_memory(_NUMBERS_PER_OUTCOME * P.shape[0] * int(lengths.max()), "The exact bias")
    filled = np.arange(lengths.max()) < lengths[:, None]
    padded = [np.zeros(filled.shape, kind) for kind in (np.int64, float, float)]
    for table, values in zip(padded, (P.indices, P.data, excess_rewards), strict=True):
        table[filled] = values
    return [torch.from_numpy(table)[source.rows] for table in padded]
