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
from faithful_sa.core.inputs import Array, as_count
from faithful_sa.core.noise import generator
from faithful_sa.core.progress import Meter
from faithful_sa.fitting import storage
from faithful_sa.fitting.continuous.bellman import SlopedBellman
from faithful_sa.fitting.continuous.euler import euler_errors
from faithful_sa.fitting.fit_problem import FitProblem, as_rows
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.points import Points, Shape, joined
from faithful_sa.program.model.simulation import simulate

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
            `mean` of its targets, and its `rmse` against them. With continuous choices it has a row
            for each pass over all periods, which also has the fit's `value` at the start and a
            rough `euler_error`.
    """

    def __init__(self, problem: FitProblem[Any], record: storage.Record) -> None:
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
        """Return the fitted value Dw at any states, without a confidence interval.

        Args:
            state: values for each state, which broadcast. `t` is 0 by default. A shock that you
                leave out is integrated out.
        """
        points, shape = as_rows(self._model, state, "state")
        v = torch.empty(math.prod(shape), dtype=torch.float64)
        self._warn_of_extrapolation(points)
        for t, rows, part in self._by_period(points):
            v[rows] = self._bellman.v_averaged(self._w, t, part, _SHOCK_DRAWS, generator(0))
        return v.view(shape)

    @torch.no_grad()
    def policy(self, state: Mapping[str, Array]) -> dict[str, Any]:
        """Return each choice's best or most likely value in `state`, which must include shocks."""
        points, shape = self._with_shocks(state)
        self._warn_of_extrapolation(points)
        chosen, found = self._decided(points, None), {}
        for name in self._model.declared.choices or ():
            variable = self._model.variables[name]
            x = chosen[name].reshape(shape + variable.shape)
            found[name] = variable.shows(x) if variable.labels else x
        return found

    @torch.no_grad()
    def choice_probabilities(self, state: Mapping[str, Array]) -> Tensor:
        """Return the probabilities of the discrete choices, on axes after those of `state`."""
        choices, (points, shape) = self._bellman.paths.choices, self._with_shocks(state)
        self._warn_of_extrapolation(points)
        q = torch.empty((choices.count, len(points)), dtype=torch.float64)
        for t, rows, part in self._by_period(points):
            q[:, rows] = self._bellman.checked_q(self._w, t, part)
        return choices.probabilities(q, 0).T.reshape((*shape, *choices.axes.values()))

    @torch.no_grad()
    def euler_errors(
        self, *, paths: int = 200, periods: int | None = None, seed: int = 0
    ) -> Tensor:
        """Return the relative gaps between the continuous choices' marginal benefits and costs.

        There is one gap for each fresh path, at a random date. As in `Program.euler_errors`, it is
        the largest over the choices that affect the future, and is NaN where all of them are at a
        bound.

        Args:
            paths, seed: the number of paths from the start, and their random seed.
            periods: the number of periods from which the dates are drawn. The default is the
                horizon, or 2/(1 − β).
        """
        if not isinstance(self._bellman, SlopedBellman):
            raise ValueError("Only an Interval has a first-order condition. Use the bracket.")
        paths, seed = as_count(paths, "paths"), as_count(seed, "seed", 0)
        periods = None if periods is None else as_count(periods, "periods")
        with Meter(None, "Euler errors"):
            return euler_errors(self._bellman, self._w, self._origin, paths, periods, seed)

    @torch.no_grad()
    def simulate(
        self,
        *,
        start: Mapping[str, Array] | None = None,
        periods: int | None = None,
        paths: int = 1,
        seed: int = 0,
    ) -> "pd.DataFrame":
        """Return a DataFrame of the variables and the `reward`, with a row per `path` and `t`.

        Args:
            start: for each state, a single value or one value per path. The default is the start of
                the fit.
            periods: the length of each path, or by default the horizon. A path stops earlier if the
                process ends.
            paths, seed: the number of paths, and their random seed.
        """
        first = self._origin if start is None else as_rows(self._model, start, "start")[0]
        if len(list(self._by_period(first))) > 1:
            raise ValueError("All paths must start at the same t.")
        self._warn_of_extrapolation(first)
        return simulate(self._bellman.paths.period, self._decided, first, periods, paths, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Save the fit as one .npz file at `path`, which `load_fit` can read."""
        storage.write(as_path(path, "path"), self._record)

    @property
    def _model(self) -> Declaration:
        return self._bellman.paths.model

    def _with_shocks(self, state: Mapping[str, Array]) -> tuple[Points, Shape]:
        """Return the rows of a state at which choices can be made, and the shape that it had."""
        points, shape = as_rows(self._model, state, "state")
        if missing := [name for name in points.model.shocks if name not in points]:
            raise ValueError(f"The choice follows the shocks, so state needs {', '.join(missing)}.")
        return points, shape

    def _decided(self, points: Points, u: Tensor | None) -> Points:
        """Return rows of any periods with their choices: the best, or those that u draws."""
        parts, order = [], []
        for t, rows, part in self._by_period(points):
            parts.append(self._bellman.decided(self._w, t, part, None if u is None else u[rows]))
            order.append(rows)
        return parts[0] if len(parts) == 1 else joined(parts).take(torch.cat(order).argsort())

    def _by_period(self, points: Points) -> Iterator[tuple[int, Tensor, Points]]:
        """Yield each period, the numbers of its rows, and those rows."""
        clock = torch.zeros(len(points)) if self._model.horizon is None else points["t"]
        for t in clock.unique().long().tolist():
            rows = (clock == t).expand(len(points)).nonzero()[:, 0]
            yield t, rows, points.take(rows)

    def _warn_of_extrapolation(self, points: Points) -> None:
        """Raise at a state that is not possible, and warn of those that the fit did not see."""
        paths, beyond = self._bellman.paths, 0
        for t, _, part in self._by_period(points):
            paths.period.require_possible(part, "The state is")
            medians = torch.full((len(part), paths.dimension), 0.5, dtype=torch.float64)
            outside = self._bellman.extrapolated(self._w, t, paths.with_shocks(part, medians))
            beyond += int(outside.sum())
        if beyond:
            warn(
                f"{beyond:,} of {len(points):,} states lie beyond those that the fit saw, so the "
                "result is extrapolated there. Fit again from a start that is nearer.",
                AccuracyWarning,
            )
