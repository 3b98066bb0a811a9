"""The error that no method with independent draws can beat in the long run."""

import math

import torch

from faithful_sa.core.equation import Scaled
from faithful_sa.core.inputs import as_count
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.core.system import System
from faithful_sa.models.choice_model import ChoiceModel
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.sampling.problem import KernelRows
from faithful_sa.solvers.exact.solve import solve


@torch.no_grad()
def statistical_limit(model: System, *, draws: int = 1, samples: int = 10_000) -> float:
    """Return the smallest sup error of v that independent draws allow asymptotically.

    The limit is 𝔼‖(I − βP⋆)⁻¹G‖∞ / √draws. Here P⋆ is the transition matrix under the optimal
    choices, and G is Gaussian with the variance of the oracle at the fixed point.

    Args:
        model: a `HeterogeneousBeliefs` or an `MDP`.
        draws: the number of draws for each entry of w.
        samples: the number of seeded draws of G. With 10,000, the result is accurate to within 1%.
    """
    model = as_choice_model(model, "statistical_limit")
    draws, samples = as_count(draws, "draws"), as_count(samples, "samples")
    equation, parts, v = model.as_equation(), model.as_primitives(), solve(model).v
    point = equation.evaluate(v)
    variance = source_of(model).variance(parts.continuation(v))
    deviation = (parts.choice.probabilities(point.w) ** 2 * variance).sum(-1).sqrt()
    require_memory(4 * len(v) * max(len(v), samples), f"The limit for {len(v):,} states")
    stored = None if equation.jacobian is None else equation.jacobian(point)
    if isinstance(stored, Scaled):
        J = stored.dense()
    else:
        eye = torch.eye(len(v), dtype=v.dtype)
        moved = parts.expect(parts.continuation(eye) - parts.continuation(0 * v))
        J = (moved * parts.choice.probabilities(point.w)).sum(-1).T
    G = deviation * torch.from_numpy(generator(0).standard_normal((samples, len(v))))
    errors = torch.linalg.solve(torch.eye(len(v), dtype=v.dtype) - J, G.T).T
    return errors.abs().amax(-1).mean().item() / math.sqrt(draws)


def as_choice_model(model: System, caller: str) -> ChoiceModel:
    """Return the model, or refuse it in the name of the public function `caller`."""
    if not isinstance(model, ChoiceModel):
        raise ValueError(
            f"{caller} takes a HeterogeneousBeliefs or an MDP, not {type(model).__name__}."
        )
    return model


def source_of(model: ChoiceModel) -> KernelRows:
    """Return the rows of the kernel from which the model's oracle draws."""
    oracle = ChoiceModel.oracle(model)  # a subclass may have replaced it
    assert isinstance(oracle, UnbiasedOracle)
    assert isinstance(oracle.problem.source, KernelRows)
    return oracle.problem.source
