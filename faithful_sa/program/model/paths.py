"""Simulated paths as a DataFrame, on a grid or off it: a row for each path and period."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from faithful_sa.core.inputs import as_count
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import Values

if TYPE_CHECKING:
    import pandas as pd


class Paths:
    """The checked arguments of `simulate`, and the rows so far."""

    def __init__(self, model: Declaration, periods: int | None, count: int, seed: int) -> None:
        if periods is None and model.horizon is None:
            raise ValueError("Give periods, since the model has no horizon.")
        periods = as_count(model.horizon if periods is None else periods, "periods")
        self.periods, self.count = min(periods, model.horizon or periods), as_count(count, "paths")
        self.rng = generator(as_count(seed, "seed", 0))
        width = 3 + sum(math.prod(x.shape) for x in model.variables.values())
        require_memory(3 * self.periods * self.count * width, "The simulated paths")
        self._model = model
        self._rows: list[dict[str, Tensor]] = []

    def add(self, points: Values, path: Tensor) -> None:
        """The next period of the paths that are still going. `points` has every variable."""
        model, count = self._model, len(path)

        def free(name: str) -> str:
            return free(name + "_") if name in model.variables else name

        row = {free("path"): path}
        if model.horizon is None:
            row[free("t")] = torch.full((count,), len(self._rows))
        for name, variable in model.variables.items():
            x = model.shown(name, points[name]).expand(1, count, *variable.shape).reshape(count, -1)
            names = [f"{name}_{k}" for k in range(x.shape[1])] if x.shape[1] > 1 else [name]
            row |= dict(zip(names, x.unbind(1), strict=True))
        self._rows.append(row | {free("reward"): model.reward(points).expand(1, count)[0]})

    def frame(self) -> "pd.DataFrame":
        import pandas as pd

        columns = {name: torch.cat([row[name] for row in self._rows]) for name in self._rows[0]}
        by_path = next(iter(columns.values())).argsort(stable=True)
        return pd.DataFrame({name: column[by_path].numpy() for name, column in columns.items()})
