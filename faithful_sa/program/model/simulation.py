"""Simulated paths as a DataFrame, on a grid or off it: a row for each path and period."""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import as_count
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.distributions import Distribution
from faithful_sa.program.model.known_draws import KnownPath
from faithful_sa.program.model.long_path import long_path
from faithful_sa.program.model.motion import Chain
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Points, joined
from faithful_sa.program.model.random_streams import Draws, Inversion
from faithful_sa.program.model.stepping import CHOICE, END, Stepper, draws_at

if TYPE_CHECKING:
    import pandas as pd

# `long_path` takes one path at a time, and starting it costs about as much as a few dozen steps.
_FEW_PATHS, _LONG = 8, 50  # it serves up to so many paths, with so many periods for each
_FIRST_STEPS = 8  # are always taken singly, since a path that can end often ends early
_OWN_COLUMNS = 3  # the path, the period and the reward
_COPIES = 3  # of the table that exist at once, while it is sorted and made into a DataFrame


@torch.no_grad()
def simulate(
    period: Period,
    choose: Callable[[Points, Tensor], Points],
    start: Points,
    periods: int | None,
    paths: int,
    seed: int,
) -> "pd.DataFrame":
    """Return paths from `start`, with a row for each path and period.

    `choose` adds the choices to rows of points, given a uniform number for each.
    """
    model = period.model
    if periods is None and model.horizon is None:
        raise ValueError("Give periods, since the model has no horizon.")
    periods = as_count(model.horizon if periods is None else periods, "periods")
    periods, paths = min(periods, model.horizon or periods), as_count(paths, "paths")
    if len(start) not in (1, paths):
        raise ValueError("start must be one state, or one for each of the paths.")
    period.require_possible(start, "start is")
    rows = _Rows(model, periods * paths)
    stream = _RandomStream(model, paths, as_count(seed, "seed", 0))
    stepper, alive = Stepper(period, choose), torch.arange(paths)
    missing = [name for name in model.shocks if name not in start]
    points = period.drawn(start.expanded((paths,)), missing, stream.next(alive))
    for step in range(periods):
        draws = stream.next(alive)
        decided = stepper.decide(points, draws)
        rows.add(alive, step, decided, period.reward(decided))
        going = stepper.goes_on(decided, draws)
        if not going.any():
            break
        if not going.all():
            decided, alive, draws = decided.take(going), alive[going], draws_at(draws, going)
        points = period.advance(decided, draws)
        if step + 1 == _FIRST_STEPS and _are_long(period, paths, periods):
            done = _finish_long_paths(stepper, points, alive, stream, periods, rows)
            if done == len(alive):
                break
            points, alive = points.take(slice(done, None)), alive[done:]
    return rows.frame()


def _are_long(period: Period, paths: int, periods: int) -> bool:
    """Return whether the paths are few and long, and of a kind that `long_path` can take."""
    model = period.model
    chains = [law for law in period.laws.values() if isinstance(law, Chain)]
    # With a horizon, each period has its own continuous choices, so batches would gain nothing.
    batched = not (model.intervals and model.horizon) and all(x.draws_by_row for x in chains)
    gridded = not model.continuous("state")
    return batched and gridded and paths <= _FEW_PATHS and periods >= _LONG * paths


def _finish_long_paths(
    stepper: Stepper,
    points: Points,
    alive: Tensor,
    stream: "_RandomStream",
    periods: int,
    rows: "_Rows",
) -> int:
    """Add the rest of each path in turn, until `long_path` gives one up. Return how many it did."""
    draws = stream.look_ahead(periods - _FIRST_STEPS)
    for k, path in enumerate(alive):
        start, horizon = points.take(slice(k, k + 1)), stepper.period.model.horizon
        left = None if horizon is None else 1 + horizon - int(start.index["t"])
        known = KnownPath(stepper, start, {name: x[:left, path] for name, x in draws.items()})
        if (batches := long_path(known, start)) is None:
            return k
        decided = joined(batches)
        steps = _FIRST_STEPS + np.arange(len(decided))
        rows.add(path.expand(len(decided)), steps, decided, stepper.period.reward(decided))
    return len(alive)


class _RandomStream:
    """Each period's draws for all paths.

    Paths that have ended draw too, so that no path's draws depend on when another ends.
    """

    def __init__(self, model: Declaration, paths: int, seed: int) -> None:
        laws = model.shocks | model.noise
        self._names = [*laws, *model.states, CHOICE, END]
        self._inversion = Inversion(model, self._names)
        # These have no quantile function. One uniform number seeds their draws for a whole period.
        self._seeded = [
            name
            for name, law in laws.items()
            if isinstance(law, Distribution) and not law.draws_by_row
        ]
        self._generator, self._shape = generator(seed), (paths, self._inversion.dimension)
        self._last = np.empty(self._shape)

    def next(self, alive: Tensor) -> Draws:
        """Return the next period's draws for the paths that are `alive`."""
        self._last = self._generator.random(self._shape)
        draws = self._inversion(torch.from_numpy(self._last))
        return draws if len(alive) == len(self._last) else draws_at(draws, alive)

    def look_ahead(self, periods: int) -> Draws:
        """Return the draws of the last period and the next ones, by period and path.

        It uses none of them up.
        """
        coming = deepcopy(self._generator).random((periods, *self._shape))
        uniforms = torch.from_numpy(np.concatenate([self._last[None], coming]))
        draws = self._inversion(uniforms, [n for n in self._names if n not in self._seeded])
        for name in self._seeded:
            draws[name] = torch.stack([self._inversion(u, [name])[name] for u in uniforms])
        return draws


class _Rows:
    """The table so far. It is kept as one array, with a row for each column of the DataFrame."""

    def __init__(self, model: Declaration, most: int) -> None:
        width = _OWN_COLUMNS + sum(math.prod(x.shape) for x in model.shown_variables.values())
        require_memory(_COPIES * most * width, "The simulated paths")
        self._model, self._cells, self._count = model, np.empty((width, most)), 0

    def add(self, path: Tensor, step: int | np.ndarray, points: Points, reward: Tensor) -> None:
        """Add a row for each of the points, which belong to these paths and periods."""
        count, variables = len(path), self._model.shown_variables
        parts = [
            points[name].expand(count, *x.shape).reshape(count, -1).T
            for name, x in variables.items()
        ]
        cells = self._cells[:, self._count : self._count + count]
        cells[0], cells[1], cells[2] = path.numpy(), step, reward.numpy()
        if parts:
            cells[_OWN_COLUMNS:] = np.concatenate([part.numpy() for part in parts])
        self._count += count

    def frame(self) -> "pd.DataFrame":
        """Return the table, sorted by path and then by period."""
        import pandas as pd

        model, by_path = self._model, self._cells[0, : self._count].argsort(kind="stable")

        def free(name: str) -> str:
            """Return a heading that none of the model's variables has."""
            return free(name + "_") if name in model.variables else name

        path, step, reward, *rest = self._cells[:, by_path]
        columns, cells = {free("path"): path.astype(np.int64)}, iter(rest)
        if model.horizon is None:
            columns[free("t")] = step.astype(np.int64)
        for name, variable in model.shown_variables.items():
            for heading in variable.headings(name):
                columns[heading] = variable.shows(torch.from_numpy(next(cells)))
        return pd.DataFrame(columns | {free("reward"): reward}, copy=False)
