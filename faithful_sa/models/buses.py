"""Rust's (1987) buses. Each month an engine is kept, at a cost that rises with its mileage, or
replaced, after which the bus moves on as from state 0.
"""

import torch
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.inputs import Array, as_count, as_tensor
from faithful_sa.markov.convert import as_weights
from faithful_sa.models.mdp import MDP

_COST_SCALE = 0.001  # Rust's, which makes theta a number of order 1


def bus_engine(
    *,
    rc: float | Tensor = 10.0,
    theta: float | Tensor = 2.3,
    usage: Array = (1682 / 4292, 2555 / 4292, 55 / 4292),
    states: int = 90,
    beta: float | Tensor = 0.9999,
) -> MDP:
    """Return Rust's model of bus engine replacement, as an `MDP` with taste shocks.

    Action 0 keeps the engine, and action 1 replaces it.

    Args:
        rc: the cost of replacing the engine.
        theta: the slope of the cost of keeping it, which is 0.001 · `theta` · state.
        usage: the probabilities of moving up 0, 1, 2, … states in a month. The defaults are those
            of Rust's group 4.
        states: the number of mileage bins.
        beta: the discount factor.
    """
    mileage, chances = torch.arange(as_count(states, "states")), as_weights(usage, "usage", Axis())
    reached = (mileage[:, None] + torch.arange(len(chances))).clamp(max=states - 1)
    kept = chances.new_zeros(states, states).scatter_add(1, reached, chances.expand(states, -1))
    upkeep = _COST_SCALE * as_tensor(theta, "theta") * mileage
    return MDP(
        rewards=-torch.stack([upkeep, as_tensor(rc, "rc").expand(states)], 1),
        transitions=torch.stack([kept, kept[0].expand_as(kept)], 1),
        beta=beta,
        taste_shock_scale=1,
    )
