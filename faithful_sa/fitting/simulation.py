"""Paths under a fitted policy, as a table."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.fitting.bellman import Bellman, Fits
from faithful_sa.fitting.dynamics import Points, joined, rows_of
from faithful_sa.fitting.states import begun
from faithful_sa.fitting.uniforms import independent

if TYPE_CHECKING:
    import pandas as pd


def simulate(
    bellman: Bellman, w: Fits, start: Points, periods: int, paths: int, seed: int
) -> "pd.DataFrame":
    import pandas as pd

    dynamics, model, rng = bellman.dynamics, bellman.model, generator(seed)
    points, path, rows = begun(dynamics, start, paths, rng), torch.arange(paths), []
    first = int(points[dynamics.clock][0])
    for t in range(first, min(first + periods, model.horizon or first + periods)):
        chosen = dynamics.with_choice(points, bellman.choose(bellman.checked_q(w, t, points), rng))
        chance = dynamics.chance(independent(rng, len(path), dynamics.dimension))
        rows.append(_row(bellman, chosen | chance, path, t))
        going = torch.ones(len(path), dtype=torch.bool)
        if model.ends is not None:
            going = going & ~model.ends(chosen | chance)
        points, path = rows_of(dynamics.stepped(chosen, chance), going), path[going]
        if not len(path):
            break
    columns = joined(rows)
    order = next(iter(columns.values())).argsort(stable=True)
    return pd.DataFrame({name: column[order].numpy() for name, column in columns.items()})


def _row(bellman: Bellman, points: Points, path: Tensor, t: int) -> dict[str, Tensor]:
    model, count = bellman.model, len(path)

    def free(name: str) -> str:
        return free(name + "_") if name in model.variables else name

    row = {free("path"): path, "t" if model.horizon else free("t"): torch.full((count,), t)}
    for name, variable in model.variables.items():
        if name in points and variable.kind != "period":
            x = points[name].reshape(count, -1)
            names = [f"{name}_{k}" for k in range(x.shape[1])] if x.shape[1] > 1 else [name]
            row |= dict(zip(names, x.unbind(1), strict=True))
    return row | {free("reward"): model.reward(points).expand(count)}
