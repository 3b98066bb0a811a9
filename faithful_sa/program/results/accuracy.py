"""How far a result on a grid is from the model that the grid stands for: by a finer grid."""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from faithful_sa.core.inputs import Array
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.points import size
from faithful_sa.program.results.distribution import as_entrants, means
from faithful_sa.program.results.refinable import gridded
from faithful_sa.program.stage.policy import Policy

if TYPE_CHECKING:
    import pandas as pd

# Up to these cells and action values, the steps of one state are cut in four, and not in two.
_MOST_CELLS, _MOST_ACTION_VALUES = 2**20, 2**33
_V = ""  # the key of v, since a user's variable may be called v


def finer(values: Tensor, parts: int) -> Tensor:
    """Return a grid with each step cut into equal parts. Every `parts`-th point is an old one."""
    values, shares = values.detach(), torch.arange(parts, dtype=torch.float64) / parts
    inner = torch.lerp(values[:-1, None], values[1:, None], shares)
    return torch.cat([inner.reshape(-1), values[-1:]])


@torch.no_grad()
def accuracy(policy: Policy, solved: Callable[[dict[str, Any]], Policy]) -> "pd.DataFrame":
    """Return the mean and the largest error of v and of each decision.

    `solved` gives the best policy of the `Program` that has the arguments it is given.
    """
    import pandas as pd

    grid, model = policy.grid, policy.model
    states, parts, finer_policy = _on_finer_grids(policy, solved)
    coarse, fine = _shown(policy), _shown(finer_policy)
    shared = tuple(slice(None, None, parts if name in states else 1) for name in grid.axes)
    rows = [_errors(model, name, x, fine[name][shared]) for name, x in coarse.items()]
    return pd.DataFrame(rows, ["v" if name == _V else name for name in coarse], ["mean", "max"])


@torch.no_grad()
def error_of_means(
    policy: Policy, entrants: Array | None, solved: Callable[[dict[str, Any]], Policy]
) -> "pd.Series":
    """Return how far each variable's long-run mean moves on finer grids. See `accuracy`."""
    import pandas as pd

    grid, model = policy.grid, policy.model
    states, parts, finer_policy = _on_finer_grids(policy, solved)
    finer_entrants = None
    if entrants is not None:  # they enter at the same values, which the finer grids also have
        weights = as_entrants(grid, entrants).view(tuple(grid.nodes.values()))
        finer_entrants = weights.new_zeros([finer_policy.grid.nodes[name] for name in model.states])
        shared = tuple(slice(None, None, parts if name in states else 1) for name in model.states)
        finer_entrants[shared] = weights[0] if grid.has_periods else weights
    with warnings.catch_warnings(action="ignore"):  # the cross-section gave them
        coarse, fine = means(policy, entrants), means(finer_policy, finer_entrants)
    errors: dict[str, float] = {}
    for name, mean in coarse.items():
        entries = (mean - fine[name]).abs().reshape(-1).tolist()
        errors |= dict(zip(model.variables[name].headings(name), entries, strict=True))
    return pd.Series(errors, name="error of the mean")


def _on_finer_grids(
    policy: Policy, solved: Callable[[dict[str, Any]], Policy]
) -> tuple[list[str], int, Policy]:
    """Return the states that are refined, the parts of each step, and the best policy then."""
    if drawn := policy.model.only_drawn:
        raise ValueError(
            f"accuracy solves the model again, and so cannot sum over {', '.join(drawn)}. Give "
            "each as (values, weights), such as normal_quadrature makes."
        )
    states, choices = gridded(policy.grid)
    parts = _parts(policy, states, choices)
    if not (states or choices):
        return states, parts, policy
    try:
        with warnings.catch_warnings(action="ignore"):  # the first solve gave them
            return states, parts, solved(_refined(policy.model, states, choices, parts))
    except ValueError as cause:
        names = ", ".join([*states, *choices])
        raise ValueError(f"accuracy needs finer grids of {names}, but then: {cause}") from None


def _parts(policy: Policy, states: list[str], choices: list[str]) -> int:
    """Return the number of parts that each step of these grids is cut into."""
    cells = size(policy.grid.axes) * 4 ** len(states)
    action_values = cells * policy.continuation.choices.count * 4 ** len(choices)
    affordable = cells <= _MOST_CELLS and action_values <= _MOST_ACTION_VALUES
    return 4 if affordable and len(states) < 2 else 2


def _errors(model: Declaration, name: str, coarse: Tensor, fine: Tensor) -> tuple[float, float]:
    """Return the mean and the largest error. That of text is 1 where it differs, and else 0."""
    is_text = name != _V and model.variables[name].labels
    error = (coarse != fine).double() if is_text else (coarse - fine).abs()
    error = error[coarse.isfinite() & fine.isfinite()]
    return (error.mean().item(), error.max().item()) if len(error) else (math.nan, math.nan)


def _shown(policy: Policy) -> dict[str, Tensor]:
    decisions = {name: policy.grid.shown(x) for name, x in policy.choices().items()}
    return {_V: policy.values(policy.w)} | decisions


def _refined(
    model: Declaration, states: list[str], choices: list[str], parts: int
) -> dict[str, Any]:
    """Return the arguments of the same `Program` with finer grids."""
    declared = vars(model.declared) | {"parameters": model.parameters}
    for group, names in (("states", states), ("choices", choices)):
        grids = {name: finer(model.values[name].unique(), parts) for name in names}
        declared[group] = dict(declared[group] or {}) | grids
    return declared
