"""Tables of rewards, in which an infinity marks an infeasible action."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.choice import Choice
from faithful_sa.core.inputs import Array, as_tensor
from faithful_sa.markov.kernel import Kernel, matrix_of
from faithful_sa.sampling.outcomes import Outcomes

_ROUNDING = 1e-14  # rewards whose relative difference is smaller are the same


@dataclass(frozen=True, eq=False)
class ByOutcome:
    """Rewards that depend on what comes next. `MDP` takes this as its `rewards` too.

    Attributes:
        mean: shape (S, A), with −∞ at infeasible actions.
        each: row s·A + a has the reward for each next state, and then for any ending.
    """

    mean: Array
    each: scipy.sparse.sparray

    def outcomes(self, kernel: Kernel, rows: Tensor) -> Outcomes | None:
        """Return the source that draws them, or None if none depends on the next state."""
        P = matrix_of(kernel)
        P = scipy.sparse.csr_array(P.cpu().numpy() if isinstance(P, Tensor) else P, copy=True)
        P.eliminate_zeros()
        row = np.arange(P.shape[0]).repeat(np.diff(P.indptr))
        mean = torch.as_tensor(self.mean).detach().cpu().reshape(-1).numpy()[row]
        each = np.where(np.isfinite(mean), scipy.sparse.csr_array(self.each)[row, P.indices], 0)
        if np.allclose(each, each[P.indptr[row]], rtol=_ROUNDING, atol=0):
            return None
        return Outcomes(kernel, rows, P, np.where(np.isfinite(mean), each - mean, 0))


def reward_table(
    value: Array, name: str, states: Axis, *, minimise: bool = False, scale: Tensor | None = None
) -> tuple[Tensor, Tensor, Choice]:
    """Return the rewards with 0 at infeasible actions, the feasible ones, and the choice rule."""
    table = as_tensor(value, name, allow=math.inf if minimise else -math.inf)
    if table.ndim != 2:
        raise ValueError(f"{name} must have shape (states, actions), not {tuple(table.shape)}.")
    feasible = table.isfinite()
    require_an_action(feasible, name, states)
    choice = Choice.among(feasible, minimise=minimise, scale=scale)
    return torch.where(feasible, table, 0), feasible, choice


def require_an_action(feasible: Tensor, name: str, states: Axis) -> None:
    stuck = (~feasible.any(1)).nonzero()
    if len(stuck):
        raise ValueError(
            f"In {name}, state {states[int(stuck[0])]!r} has no feasible action. Every state needs "
            "one. If it is a state to avoid, as zero wealth is under log utility, leave it out "
            "with the actions that lead to it, or let it return to itself with a finite reward "
            "far worse than any other. A reward of 0 may make it attractive, and suits only a "
            "state in which the problem is over."
        )
