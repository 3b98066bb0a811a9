"""A cheap forecast of a path's next state, from a table. Nothing rests on its being right.

Periods with the same exogenous states and similar draws form a group. One period of each group is
stepped from every node of the endogenous states' grids, in batches, and the outcomes are the table.
If the draws have few outcomes and the states are on their grids, the forecast is exact.
"""

from bisect import bisect_right

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.program.model.known_draws import KnownPath, Row
from faithful_sa.program.model.motion import Rule, locate
from faithful_sa.program.model.points import Points, size, unravelled
from faithful_sa.program.model.random_streams import Draws
from faithful_sa.program.model.stepping import CHOICE

# The entries of the table for each period of the path, up to which draws are told apart finely.
# States off the grid need fewer, since their forecast only supplies a slope.
_ENTRIES_ON_GRID, _ENTRIES_OFF_GRID = 64, 8
# The same, beyond which making the table costs about as much as stepping through the path.
_MOST_ENTRIES = 256
_BINS = (2**62, 1024, 256, 64, 16, 4, 1)  # into which each draw's values may be sorted
_BATCH = 2**15  # rows that are stepped at once
_INWARD = 1e-4  # of a step, by which a grid's ends are moved, since the value may be −∞ there


class Forecast:
    """Call it with a period and a row of endogenous states, for the next period's row."""

    def __init__(self, path: KnownPath, groups: np.ndarray) -> None:
        """`groups` numbers each period's group, from 0."""
        axes = _axes(path)
        strides = {name: size(dict(list(axes.items())[k + 1 :])) for k, name in enumerate(axes)}
        knots = {name: _knots(path.model.values[name]) for name in path.off_grid}
        table = _table(path, knots, torch.from_numpy(np.unique(groups, return_index=True)[1]))
        # Memory views are several times faster to index than arrays, and as small.
        self._first_entries = (groups * size(axes)).data
        self._columns = [column.numpy().data for column in table]
        self._on_grid = [
            (k, strides[name], axes[name] - 1, path.draws[name].numpy().data)
            for k, name in enumerate(path.on_grid)
        ]
        self._off_grid = [
            (k, strides[name], knots[name].tolist())
            for k, name in enumerate(path.off_grid, len(path.on_grid))
        ]

    @classmethod
    def if_affordable(cls, path: KnownPath) -> "Forecast | None":
        """Return the finest forecast whose table is small for the path's length, if any is."""
        nodes = size(_axes(path))
        wanted = _ENTRIES_OFF_GRID if path.off_grid else _ENTRIES_ON_GRID
        for bins in _BINS:
            groups = _groups(path, bins)
            entries = (groups.max() + 1) * nodes / path.periods
            if entries <= wanted:
                break
        return cls(path, groups) if entries <= _MOST_ENTRIES else None

    def __call__(self, period: int, state: Row) -> Row:
        entry = self._first_entries[period]
        for k, stride, _, _ in self._on_grid:
            entry += stride * int(state[k])
        if self._off_grid:
            following = self._interpolated(entry, state, 0)
        else:
            following = [column[entry] for column in self._columns]
        for k, _, last, uniforms in self._on_grid:
            # A state that aims between two grid points draws one of them.
            below, share = divmod(following[k], 1)
            following[k] = min(max(below + (share > uniforms[period]), 0), last)
        return tuple(following)

    def _interpolated(self, entry: int, state: Row, axis: int) -> list[float]:
        """Read the table linearly along the states off the grid, from this `axis` on."""
        k, stride, knots = self._off_grid[axis]
        below = bisect_right(knots, state[k], 1, len(knots) - 1) - 1
        share = (state[k] - knots[below]) / (knots[below + 1] - knots[below])
        low, high = entry + stride * below, entry + stride * (below + 1)
        if axis + 1 == len(self._off_grid):
            return [x[low] + share * (x[high] - x[low]) for x in self._columns]
        sides = self._interpolated(low, state, axis + 1), self._interpolated(high, state, axis + 1)
        return [x + share * (y - x) for x, y in zip(*sides, strict=True)]


def _axes(path: KnownPath) -> dict[str, int]:
    return {name: len(path.model.values[name]) for name in path.on_grid + path.off_grid}


def _knots(grid: Tensor) -> Tensor:
    knots = grid.detach().clone()
    knots[[0, -1]] = knots[[0, -1]].lerp(knots[[1, -2]], _INWARD)
    return knots


def _groups(path: KnownPath, bins: int) -> np.ndarray:
    """Number the periods, with one number for those whose draws all fall in the same bins."""
    model = path.model
    draws = [path.earlier[name] for name in model.shocks]
    draws += [path.draws[name] for name in (*model.noise, *model.chances.keys() & model.states)]
    if model.scale is not None:
        draws.append(path.draws[CHOICE])
    keys = [positions.numpy() for positions in path.exogenous.values()]
    for draw in draws:
        for column in draw.reshape(path.periods, -1).T.numpy():
            values, rank = np.unique(column, return_inverse=True)
            keys.append(rank if len(values) <= bins else rank * bins // len(values))
    groups = np.zeros(path.periods, np.int64)
    for key in keys:
        groups = np.unique(groups * (key.max() + 1) + key, return_inverse=True)[1]
    return groups


def _table(path: KnownPath, knots: dict[str, Tensor], periods: Tensor) -> Tensor:
    """Return where each endogenous state aims, with shape (states, periods × nodes)."""
    axes = _axes(path)
    nodes = size(axes)
    require_memory(len(axes) * len(periods) * nodes, "The forecast of a long path")
    table = torch.zeros(len(axes), len(periods) * nodes, dtype=torch.float64)
    for first in range(0, table.shape[1] if axes else 0, _BATCH):
        entries = torch.arange(first, min(first + _BATCH, table.shape[1]))
        index = unravelled(entries % nodes, axes)
        columns = [knots[n][index[n]] if n in knots else index[n].double() for n in axes]
        when, states = periods[entries // nodes], torch.stack(columns, 1)
        if path.model.possible is not None:
            possible = path.model.possible(path.states(when, states)).expand(len(when))
            entries, when, states = entries[possible], when[possible], states[possible]
        if len(entries):
            decided, draws = path.decide(when, states)
            for k, name in enumerate(axes):
                table[k, entries] = _aim(path, name, decided, draws).expand(len(entries))
    return table


def _aim(path: KnownPath, name: str, decided: Points, draws: Draws) -> Tensor:
    """Return a state's next value, or on a grid its next position, which may have a fraction."""
    law = path.stepper.period.laws[name]
    if not isinstance(law, Rule):
        return law.draw(decided, draws).index[name].double()
    aim = law.aim(decided).nan_to_num(0, 0, 0)
    if law.grid is None:
        return aim
    below, share = locate(law.grid, aim)
    return below.double() if share is None else below + share
