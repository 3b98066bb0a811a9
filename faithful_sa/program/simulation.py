"""Paths of the grid problem under the best choices."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from faithful_sa.core.inputs import as_count, as_tensor
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import Noise, generator
from faithful_sa.program.decoder import Decoder, best
from faithful_sa.program.draws import with_draws
from faithful_sa.program.functions import nearest
from faithful_sa.program.grid import PIECE, Grid, Points, ravelled, size
from faithful_sa.program.variables import Markov

if TYPE_CHECKING:
    import pandas as pd


@torch.no_grad()
def simulate(
    D: Decoder, w: Tensor, start: Any, periods: int | None, paths: int, seed: int
) -> "pd.DataFrame":
    import pandas as pd

    grid, model, step = D.grid, D.model, D.split.whole
    if periods is None and model.horizon is None:
        raise ValueError("Give periods, since the model has no horizon.")
    periods = as_count(model.horizon if periods is None else periods, "periods")
    paths = as_count(paths, "paths")
    require_memory(3 * periods * paths * (len(model.variables) + 3), "The simulated paths")
    noise = Noise(generator(as_count(seed, "seed", 0)), 1)
    index, path = _start(grid, start, paths), torch.arange(paths)
    by_table = not grid.drawn and model.scale is None and size(grid.axes) <= periods * paths
    policy = D.decide(w).policy.view(-1) if by_table else None
    rows: list[dict[str, Tensor]] = []
    for t in range(periods):
        shape = (1, len(path))
        points = grid.points({name: i[None] for name, i in index.items()}, shape)
        points = with_draws(grid, points, [n for n in model.shocks if n not in index], noise)
        if policy is None:
            choice = _chosen(D, points, w, noise)
        else:
            choice = policy[ravelled(points.index, grid.axes)].expand(shape)
        points = with_draws(grid, D.choosing(points, choice), model.noise, noise)
        rows.append(_row(grid, points, path, t))
        going = torch.ones(shape, dtype=torch.bool)
        if model.ends is not None:
            going = going & ~model.ends(points)
        index = {name: i.expand(shape)[0] for name, i in step.draw(grid, points, noise).items()}
        for name, state in model.states.items():
            if isinstance(state, Markov):
                index[name] = state.P.sample(index[name], noise.rng)
        if model.horizon is not None:
            index["t"] = index["t"] + 1
            going = going & (index["t"] < model.horizon)
        index, path = {name: i[going[0]] for name, i in index.items()}, path[going[0]]
        if not len(path):
            break
    columns = {name: torch.cat([row[name] for row in rows]) for name in rows[0]}
    order = next(iter(columns.values())).argsort(stable=True)
    return pd.DataFrame({name: column[order].numpy() for name, column in columns.items()})


def _start(grid: Grid, start: Any, paths: int) -> dict[str, Tensor]:
    """The nearest grid point to each value that is given."""
    if not isinstance(start, Mapping):
        raise ValueError(f"start must be a dict with a value for each of {', '.join(grid.nodes)}.")
    start = {"t": 0, **start} if grid.model.horizon is not None else start
    if missing := [name for name in grid.nodes if name not in start]:
        extra = [
            f" {n!r} is no state. {nearest(n, grid.axes)}" for n in start if n not in grid.axes
        ]
        raise ValueError(f"start has no value for {', '.join(missing)}.{''.join(extra)}")
    index = {}
    for name, given in start.items():
        if name not in grid.axes:
            raise ValueError(f"start has {name!r}, which is no state. {nearest(name, grid.axes)}")
        x, (values, order) = (
            as_tensor(given, f"start[{name!r}]").reshape(-1),
            grid.tables[name].sort(),
        )
        if len(x) not in (1, paths):
            raise ValueError(f"start[{name!r}] must be one value, or one for each of the paths.")
        slack = 1e-6 * values.abs().max()
        if x.min() < values[0] - slack or x.max() > values[-1] + slack:
            raise ValueError(f"start[{name!r}] must lie in [{values[0]:.6g}, {values[-1]:.6g}].")
        index[name] = order[torch.searchsorted((values[1:] + values[:-1]) / 2, x)].expand(paths)
    return index


def _chosen(D: Decoder, points: Points, w: Tensor, noise: Noise) -> Tensor:
    count = points.shape[1]
    u, choices = noise.uniforms((count,))[0], []
    for part in torch.arange(count).split(max(PIECE // (D.count * D.cost), 1)):
        index = {name: i[0, part] for name, i in points.index.items()}
        some = Points(index, points.tables, (len(part),))
        menu = D.checked(D.menu(some), some)
        q, dim = menu.values(w), D.dim(menu)
        if D.model.scale is None:
            choices.append(best(q, dim)[1])
        else:
            below = D.shares(q, dim).movedim(dim, -1).cumsum(-1)
            choices.append((below <= u[part, None] * below[:, -1:]).sum(-1))
    return torch.cat(choices)[None]


def _row(grid: Grid, points: Points, path: Tensor, t: int) -> dict[str, Tensor]:
    model, count = grid.model, len(path)

    def free(name: str) -> str:
        return free(name + "_") if name in model.variables else name

    row = {free("path"): path}
    if model.horizon is None:
        row[free("t")] = torch.full((count,), t)
    for name, variable in model.variables.items():
        x = points[name].long() if variable.kind == "period" else points[name]
        x = x.expand(1, count, *variable.shape).reshape(count, -1)
        names = [f"{name}_{k}" for k in range(x.shape[1])] if variable.shape else [name]
        row |= dict(zip(names, x.unbind(1), strict=True))
    return row | {free("reward"): model.reward(points).expand(1, count)[0]}
