"""Simulated paths as a DataFrame, on a grid or off it: a row for each path and period."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import as_count
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.luck import Inversion, Luck
from faithful_sa.program.model.period import Discount, Period
from faithful_sa.program.model.points import Points

if TYPE_CHECKING:
    import pandas as pd

_CHOICE, _END = "the choice", "the end"  # their uniform numbers, beside those of the variables


@torch.no_grad()
def simulate(
    period: Period,
    choose: Callable[[Points, Tensor], Points],
    start: Points,
    periods: int | None,
    paths: int,
    seed: int,
) -> "pd.DataFrame":
    """`choose` adds the choices to rows of points, given a uniform number for each."""
    model = period.model
    if periods is None and model.horizon is None:
        raise ValueError("Give periods, since the model has no horizon.")
    periods = as_count(model.horizon if periods is None else periods, "periods")
    periods, paths = min(periods, model.horizon or periods), as_count(paths, "paths")
    if len(start) not in (1, paths):
        raise ValueError("start must be one state, or one for each of the paths.")
    period.require_possible(start, "start is")
    rows, rng = _Rows(model, periods * paths), generator(as_count(seed, "seed", 0))
    inversion = Inversion(model, [*model.shocks, *model.noise, *model.states, _CHOICE, _END])

    def luck_of(path: Tensor) -> Luck:
        # Paths that have ended draw too, so that no path's draws depend on when another ends.
        luck = inversion(torch.from_numpy(rng.random((paths, inversion.dimension))))
        return luck if len(path) == paths else {name: x[path] for name, x in luck.items()}

    path, missing = torch.arange(paths), [name for name in model.shocks if name not in start]
    points = period.drawn(start.expanded((paths,)), missing, luck_of(path))
    for step in range(periods):
        luck = luck_of(path)
        points = period.drawn(choose(points, luck[_CHOICE]), model.noise, luck)
        rows.add(path, step, points, period.reward(points))
        going = luck[_END] < Discount(ends=model.ends).factor(points)
        if model.horizon is not None:
            going &= points.index["t"] + 1 < model.horizon
        if not going.any():
            break
        if not going.all():
            points, path = points.take(going), path[going]
            luck = {name: x[going] for name, x in luck.items()}
        points = period.advance(points, luck)
    return rows.frame()


class _Rows:
    """The table so far, as one array with a row for each of its columns."""

    def __init__(self, model: Declaration, most: int) -> None:
        width = 3 + sum(math.prod(x.shape) for x in model.shown_variables.values())
        require_memory(3 * most * width, "The simulated paths")
        self._model, self._cells, self._count = model, np.empty((width, most)), 0

    def add(self, path: Tensor, step: int, points: Points, reward: Tensor) -> None:
        count, variables = len(path), self._model.shown_variables
        parts = [
            points[name].expand(count, *x.shape).reshape(count, -1).T
            for name, x in variables.items()
        ]
        cells = self._cells[:, self._count : self._count + count]
        cells[0], cells[1], cells[2] = path.numpy(), step, reward.numpy()
        cells[3:] = np.concatenate([part.numpy() for part in parts] or [cells[3:]])
        self._count += count

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        model, by_path = self._model, self._cells[0, : self._count].argsort(kind="stable")

        def free(name: str) -> str:
            return free(name + "_") if name in model.variables else name

        path, step, reward, *rest = self._cells[:, by_path]
        columns, cells = {free("path"): path.astype(np.int64)}, iter(rest)
        if model.horizon is None:
            columns[free("t")] = step.astype(np.int64)
        for name, variable in model.shown_variables.items():
            for heading in variable.headings(name):
                columns[heading] = variable.shows(torch.from_numpy(next(cells)))
        return pd.DataFrame(columns | {free("reward"): reward}, copy=False)
