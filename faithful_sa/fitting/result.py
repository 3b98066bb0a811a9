"""What `fit` returns."""

import math
from collections.abc import Iterator, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from faithful_sa.core.archive import as_path
from faithful_sa.core.autograd_mode import methods_outside_inference_mode
from faithful_sa.core.errors import AccuracyWarning, warn
from faithful_sa.core.inputs import Array
from faithful_sa.core.noise import generator
from faithful_sa.fitting import storage
from faithful_sa.fitting.fit_problem import FitProblem
from faithful_sa.program.model.points import Points
from faithful_sa.program.model.simulation import simulate
from faithful_sa.program.model.states import as_points

if TYPE_CHECKING:
    import pandas as pd

_SHOCK_DRAWS = 1024  # for the mean over a shock that a state leaves out


@methods_outside_inference_mode
class Fit:
    """The result of `fit`.

    Attributes:
        value: the fitted policy's value at the start, estimated without bias.
        lower, upper: the confidence interval of the optimal value at the start. `upper` may be
            None, and `message` then says why.
        history: a row for each regression: its `step`, its period `t` if there is a horizon, the
            `mean` of its targets, and its `rmse` against them.
    """

    def __init__(self, problem: FitProblem, record: storage.Record) -> None:
        assert record.bracket is not None
        self._bellman, self._origin, self._record = problem.bellman, problem.origin, record
        self._w, self.history = record.training.w, record.training.history
        self.value, self.message = record.bracket.value, record.bracket.message
        self.lower, self.upper = record.bracket.lower, record.bracket.upper

    def __repr__(self) -> str:
        upper = "None" if self.upper is None else f"{self.upper:.7g}"
        level = 100 * self._record.settings["confidence"]
        head = f"Fit: value {self.value:.7g}, {level:g}% bracket [{self.lower:.7g}, {upper}]"
        return "\n  ".join([head, *([] if self.message == "Completed." else [self.message])])

    @torch.no_grad()
    def v(self, state: Mapping[str, Array]) -> Tensor:
        """The fitted value D w, which has no bracket.

        Args:
            state: values for each state, which broadcast. `t` is 0 by default. A shock that is
                left out is averaged out.
        """
        points, shape = as_points(self._bellman.model, state, "state", on_grid=False)
        v = torch.empty(math.prod(shape), dtype=torch.float64)
        for t, rows, part in self._by_period(points):
            v[rows] = self._bellman.v_averaged(self._w, t, part, _SHOCK_DRAWS, generator(0))
        return v.view(shape)

    @torch.no_grad()
    def policy(self, state: Mapping[str, Array]) -> dict[str, Any]:
        """Each choice's best value in `state`, or its likeliest. Give the shocks too."""
        model = self._bellman.model
        chosen = self._bellman.choices.choosing(Points(model, {}), self._q(state).max(0).indices)
        variables = model.variables
        return {
            n: variables[n].shows(chosen[n]) if variables[n].labels else chosen[n]
            for n in model.choices
        }

    @torch.no_grad()
    def choice_probabilities(self, state: Mapping[str, Array]) -> Tensor:
        """The axes are those of `state`, and then one for each choice."""
        shares = self._bellman.choices.probabilities(self._q(state), 0).movedim(0, -1)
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
        bellman, first = self._bellman, self._origin
        if start is not None:
            first, _ = as_points(bellman.model, start, "start", on_grid=False)
        if len(list(self._by_period(first))) > 1:
            raise ValueError("All paths must start at the same t.")

        def choose(rows: Points, u: Tensor) -> Points:
            t = 0 if bellman.model.horizon is None else int(rows["t"][0])
            chosen = bellman.choices.drawn(bellman.checked_q(self._w, t, rows), 0, u)
            return bellman.choices.choosing(rows, chosen)

        return simulate(bellman.period, choose, first, periods, paths, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one .npz file at `path`, which `load_fit` reads."""
        storage.write(as_path(path, "path"), self._record)

    def _q(self, state: Mapping[str, Array]) -> Tensor:
        points, shape = as_points(self._bellman.model, state, "state", on_grid=False)
        if missing := [name for name in points.model.shocks if name not in points]:
            raise ValueError(f"The choice follows the shocks, so state needs {', '.join(missing)}.")
        q = torch.empty((self._bellman.choices.count, math.prod(shape)), dtype=torch.float64)
        for t, rows, part in self._by_period(points):
            q[:, rows] = self._bellman.checked_q(self._w, t, part)
        return q.view(-1, *shape)

    def _by_period(self, points: Points) -> Iterator[tuple[int, Tensor, Points]]:
        """Yield each period, its mask and its rows. Warn of states at which w is extrapolated."""
        bellman, beyond = self._bellman, 0
        clock = torch.zeros(len(points)) if bellman.model.horizon is None else points["t"]
        for t in clock.unique().long().tolist():
            part = points.take(clock == t)
            bellman.period.require_possible(part, "The state is")
            middle = torch.full((len(part), bellman.paths.dimension), 0.5, dtype=torch.float64)
            for piece in bellman.pieces(bellman.paths.with_shocks(part, middle), 1):
                every = bellman.choices.with_every_choice(piece)
                outside = bellman.fit_at(self._w, t).outside(bellman.inputs(every))
                beyond += int(outside.expand(every.shape).all(0).sum())
            yield t, clock == t, part
        if beyond:
            warn(
                f"{beyond:,} of {len(clock):,} states lie beyond those that the fit saw, so the "
                "result is extrapolated there. Fit again from a start that is nearer.",
                AccuracyWarning,
            )
