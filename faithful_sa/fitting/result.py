"""What `fit` returns."""

import math
from collections.abc import Iterator, Mapping
from os import PathLike
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from faithful_sa.core.archive import as_path
from faithful_sa.core.errors import warn
from faithful_sa.core.inputs import Array
from faithful_sa.core.noise import generator
from faithful_sa.fitting import storage
from faithful_sa.fitting.dynamics import Points, rows_of
from faithful_sa.fitting.problem import Problem
from faithful_sa.fitting.simulation import simulate
from faithful_sa.fitting.states import as_points, with_shocks
from faithful_sa.program.model.paths import Paths

if TYPE_CHECKING:
    import pandas as pd

_SHOCK_DRAWS = 1024


class Fit:
    """The result of `fit`.

    Attributes:
        value: the fitted policy's value at the start, estimated without bias.
        lower, upper: the confidence interval of the optimal value at the start. `upper` may be
            None, and `message` then says why.
        history: a row for each regression: its `step`, its period `t` if there is a horizon, the
            `mean` of its targets, and its `rmse` against them.
    """

    def __init__(self, problem: Problem, record: storage.Record) -> None:
        assert record.bracket is not None
        self._bellman, self._origin, self._record = problem.bellman, problem.origin, record
        self._w, self.history = record.stage.w, record.stage.history
        self.value, self.message = record.bracket.value, record.bracket.message
        self.lower, self.upper = record.bracket.lower, record.bracket.upper

    def __repr__(self) -> str:
        upper = "None" if self.upper is None else f"{self.upper:.7g}"
        level = 100 * self._record.settings["confidence"]
        head = f"Fit: value {self.value:.7g}, {level:g}% bracket [{self.lower:.7g}, {upper}]"
        return "\n  ".join([head, *[self.message] * (self.message != "Completed.")])

    @torch.no_grad()
    def v(self, state: Mapping[str, Array]) -> Tensor:
        """The fitted value D w, which has no bracket.

        Args:
            state: values for each state, which broadcast. `t` is 0 by default. A shock that is
                left out is averaged out.
        """
        points, shape = as_points(self._bellman.dynamics, state, "state")
        v = torch.empty(math.prod(shape), dtype=torch.float64)
        for t, rows, part in self._by_period(points):
            v[rows] = self._bellman.v_averaged(self._w, t, part, _SHOCK_DRAWS, generator(0))
        return v.view(shape)

    @torch.no_grad()
    def policy(self, state: Mapping[str, Array]) -> dict[str, Tensor]:
        """Each choice's best value in `state`, or its likeliest. Give the shocks too."""
        q, menu = self._q(state), self._bellman.dynamics.menu
        return {name: values[q.max(0).indices] for name, values in menu.items()}

    @torch.no_grad()
    def choice_probabilities(self, state: Mapping[str, Array]) -> Tensor:
        """The axes are those of `state`, and then one for each choice."""
        shares = self._bellman.shares(self._q(state)).movedim(0, -1)
        return shares.reshape((*shares.shape[:-1], *map(len, self._bellman.model.choices.values())))

    @torch.no_grad()
    def simulate(
        self,
        *,
        start: Mapping[str, Array] | None = None,
        periods: int | None = None,
        paths: int = 1,
        seed: int = 0,
    ) -> "pd.DataFrame":
        """A row for each `path` and period `t`, with the variables and the `reward`.

        Args:
            start: for each state, one value or one a path. The fit's own start by default.
            periods: the horizon by default. A path stops sooner where the process ends.
            paths, seed: how many, and their seed.
        """
        dynamics, wanted = self._bellman.dynamics, Paths(self._bellman.model, periods, paths, seed)
        points = self._origin if start is None else as_points(dynamics, start, "start")[0]
        if len(points[dynamics.clock]) not in (1, wanted.count):
            raise ValueError("start must be one state, or one for each of the paths.")
        if len(list(self._by_period(points))) > 1:
            raise ValueError("All paths must start at the same t.")
        return simulate(self._bellman, self._w, points, wanted)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one .npz file at `path`, which `load_fit` reads."""
        storage.write(as_path(path, "path"), self._record)

    def _q(self, state: Mapping[str, Array]) -> Tensor:
        dynamics = self._bellman.dynamics
        points, shape = as_points(dynamics, state, "state")
        if missing := [name for name in dynamics.model.shocks if name not in points]:
            raise ValueError(f"The choice follows the shocks, so state needs {', '.join(missing)}.")
        q = torch.empty((dynamics.count, math.prod(shape)), dtype=torch.float64)
        for t, rows, part in self._by_period(points):
            q[:, rows] = self._bellman.checked_q(self._w, t, part)
        return q.view(-1, *shape)

    def _by_period(self, points: Points) -> Iterator[tuple[int, Tensor, Points]]:
        """Warns of states at which w is extrapolated."""
        bellman, dynamics, beyond = self._bellman, self._bellman.dynamics, 0
        clock = points[dynamics.clock]
        for t in clock.unique().long().tolist():
            part = rows_of(points, clock == t)
            rows = len(part[dynamics.clock])
            middle = torch.full((rows, dynamics.dimension), 0.5, dtype=torch.float64)
            for piece in bellman.pieces(with_shocks(dynamics, part, middle), 1):
                x = bellman.inputs(dynamics.with_menu(piece))
                outside = bellman.fit_at(self._w, t).outside(x)
                beyond += int(
                    outside.expand(dynamics.count, len(piece[dynamics.clock])).all(0).sum()
                )
            yield t, clock == t, part
        if beyond:
            warn(
                f"{beyond:,} of {len(clock):,} states lie beyond those that the fit saw, so the "
                "result is extrapolated there. Fit again from a start that is nearer."
            )
