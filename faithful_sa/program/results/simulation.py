"""Paths of the grid problem under the best choices."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from faithful_sa.core.inputs import as_tensor
from faithful_sa.core.noise import Noise
from faithful_sa.program.grid.decoder import Decoder, best
from faithful_sa.program.grid.grid import PIECE, Grid, Points, closest, ravelled, size
from faithful_sa.program.model.functions import nearest
from faithful_sa.program.model.paths import Paths
from faithful_sa.program.sample.draws import with_draws
from faithful_sa.program.solve.episodic import Episodic
from faithful_sa.program.variables import Markov

if TYPE_CHECKING:
    import pandas as pd


@torch.no_grad()
def simulate(D: Decoder, w: Tensor, start: Any, paths: Paths) -> "pd.DataFrame":
    grid, model, step, noise = D.grid, D.model, D.split.whole, Noise(paths.rng, 1)
    index, path = _start(grid, start, paths.count), torch.arange(paths.count)
    # An episodic policy depends on the whole table.
    cheap = size(grid.axes) <= paths.periods * paths.count or isinstance(D, Episodic)
    by_table = cheap and not grid.drawn and model.scale is None
    policy = D.decide(w).policy.view(-1) if by_table else None
    for _ in range(paths.periods):
        shape = (1, len(path))
        points = grid.points({name: i[None] for name, i in index.items()}, shape)
        points = with_draws(grid, points, [n for n in model.shocks if n not in index], noise)
        if policy is None:
            choice = _chosen(D, points, w, noise)
        else:
            choice = policy[ravelled(points.index, grid.axes)].expand(shape)
        points = with_draws(grid, D.choosing(points, choice), model.noise, noise)
        paths.add(points, path)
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
    return paths.frame()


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
        what = f"start[{name!r}]"
        x = as_tensor(given, what).reshape(-1)
        if len(x) not in (1, paths):
            raise ValueError(f"{what} must be one value, or one for each of the paths.")
        index[name] = closest(grid.tables[name], x, what).expand(paths)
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
