"""Tables of rewards, in which an infinity marks an infeasible action."""

import math

import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.inputs import Array, as_tensor


def reward_table(
    value: Array, name: str, *, minimise: bool = False, scale: Tensor | None = None
) -> tuple[Tensor, Tensor, Choice]:
    """The rewards with 0 at infeasible actions, which actions are feasible, and the choice."""
    table = as_tensor(value, name, allow=math.inf if minimise else -math.inf)
    if table.ndim != 2:
        raise ValueError(f"{name} must have shape (states, actions), not {tuple(table.shape)}.")
    feasible = table.isfinite()
    require_an_action(feasible, name)
    choice = Choice.among(feasible, minimise=minimise, scale=scale)
    return torch.where(feasible, table, 0), feasible, choice


def require_an_action(feasible: Tensor, name: str) -> None:
    stuck = (~feasible.any(1)).nonzero()
    if len(stuck):
        raise ValueError(
            f"In {name}, state {stuck[0].item()} has no feasible action. Every state needs one: "
            "let a final state return to itself with reward 0."
        )
