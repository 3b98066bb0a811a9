"""How far a result on a grid is from the model that the grid stands for: by a finer grid."""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.points import size
from faithful_sa.program.results.lists import gridded
from faithful_sa.program.stage.policy import Policy

if TYPE_CHECKING:
    import pandas as pd

_MOST_STATES, _MOST_VALUES = 2**20, 2**33  # up to which steps are cut in four, and not in two


def finer(values: Tensor, parts: int) -> Tensor:
    """With each step cut into equal parts. Every `parts`-th point is an old one."""
    values, shares = values.detach(), torch.arange(parts, dtype=torch.float64) / parts
    inner = torch.lerp(values[:-1, None], values[1:, None], shares)
    return torch.cat([inner.reshape(-1), values[-1:]])


@torch.no_grad()
def accuracy(policy: Policy, solved: Callable[[dict[str, Any]], Policy]) -> "pd.DataFrame":
    """`solved` gives the best policy of the `Program` that has these arguments."""
    import pandas as pd

    grid, model = policy.grid, policy.grid.model
    if drawn := model.only_drawn:
        raise ValueError(
            f"accuracy solves the model again, and so cannot sum over {', '.join(drawn)}. Give "
            "each as (values, weights), such as normal_quadrature makes."
        )
    states, choices = gridded(grid)
    cells, options = (
        size(grid.axes) * 4 ** len(states),
        policy.continuation.choices.count * 4 ** len(choices),
    )
    affordable = cells <= _MOST_STATES and cells * options <= _MOST_VALUES
    parts = 4 if affordable and len(states) < 2 else 2
    own = other = _shown(policy)
    if states or choices:
        try:
            with warnings.catch_warnings(action="ignore"):  # the first solve gave them
                other = _shown(solved(_refined(model, states, choices, parts)))
        except ValueError as cause:
            names = ", ".join([*states, *choices])
            raise ValueError(f"accuracy needs finer grids of {names}, but then: {cause}") from None
    shared = tuple(slice(None, None, parts if name in states else 1) for name in grid.axes)
    rows = {}
    for name, x in own.items():
        y, variable = other[name][shared], model.variables.get(name)
        error = (x != y).double() if variable and variable.labels else (x - y).abs()
        error = error[x.isfinite() & y.isfinite()]
        rows[name] = (error.mean().item(), error.max().item()) if len(error) else (math.nan,) * 2
    return pd.DataFrame(rows.values(), [name or "v" for name in rows], ["mean", "max"])


def _shown(policy: Policy) -> dict[str, Tensor]:
    """v has no name here, since a user's variable may be called so."""
    found = {name: policy.grid.shown(x) for name, x in policy.choices().items()}
    return {"": policy.values(policy.w)} | found


def _refined(
    model: Declaration, states: list[str], choices: list[str], parts: int
) -> dict[str, Any]:
    declared = vars(model.declared) | {"parameters": model.parameters}
    for group, names in (("states", states), ("choices", choices)):
        grids = {name: finer(model.values[name].unique(), parts) for name in names}
        declared[group] = dict(declared[group] or {}) | grids
    return declared
