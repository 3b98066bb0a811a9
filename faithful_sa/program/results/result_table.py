"""A result as a DataFrame, with a row for each entry of v that has a value."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from faithful_sa.core.frames import index_of
from faithful_sa.core.memory import require_memory
from faithful_sa.core.results import Estimate, Solution
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.points import size, unravelled
from faithful_sa.program.stage.policy import Policy

if TYPE_CHECKING:
    import pandas as pd


def table(
    grid: Grid, result: Solution | Estimate, policy_of: Callable[[Solution | Estimate], Policy]
) -> "pd.DataFrame":
    """Return v, any confidence interval, and the decisions of the result's policy."""
    import pandas as pd

    if not isinstance(result, Solution | Estimate):
        raise ValueError(
            f"table takes the result of solve or approximate, not {type(result).__name__}."
        )
    count, model = size(grid.packed_axes), grid.model
    require_memory(8 * count, f"A table with {count:,} rows", "Use result.v")
    if tuple(result.v.shape) != (shape := tuple(grid.axes.values())):
        raise ValueError(
            f"The result's v has shape {tuple(result.v.shape)}, but this model's has shape "
            f"{shape}. Is it the result of another model?"
        )
    rows = torch.arange(count)
    if grid.possible is not None:
        shocks = size(grid.shocks)
        rows = (grid.possible[:, None] * shocks + torch.arange(shocks)).view(-1)
    kept = slice(None) if grid.void is None else ~grid.void.take(rows)
    rows = rows[kept]
    # A list, since a user's choice may be called v or lower too.
    ends = [(name, getattr(result, name, None)) for name in ("v", "lower", "upper")]
    columns = [(name, x.detach().take(rows).numpy()) for name, x in ends if x is not None]
    for name, cells in policy_of(result).choices().items():
        variable = model.variables[name]
        parts = cells.reshape(count, -1)[kept].unbind(1)
        columns += zip(variable.headings(name), map(variable.shows, parts), strict=True)
    names, values = zip(*columns, strict=True)
    return pd.DataFrame(dict(enumerate(values)), _labels(grid, rows)).set_axis(names, axis=1)


def _labels(grid: Grid, rows: Tensor) -> "pd.Index | None":
    """Return the index of these flat entries of v, or None if v has no axis."""
    import pandas as pd

    positions = {name: i.numpy() for name, i in unravelled(rows, grid.axes).items()}
    levels = {name: index_of(grid.model.labels(name), name) for name in grid.axes}
    if len(levels) < 2:
        return next((level[positions[name]] for name, level in levels.items()), None)
    # A value that is listed twice is one label.
    factorised = {name: level.factorize() for name, level in levels.items()}
    codes = [code[positions[name]] for name, (code, _) in factorised.items()]
    return pd.MultiIndex([labels for _, labels in factorised.values()], codes, names=list(levels))
