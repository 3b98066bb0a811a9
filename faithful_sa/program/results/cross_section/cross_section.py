"""The class that users get. It checks their arguments, and hands the work to its neighbours."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from faithful_sa.core.autograd_mode import methods_outside_inference_mode
from faithful_sa.core.inputs import Array, as_count, as_tensor, refuse_entries, unchecked_tensor
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.core.results import Estimate, Solution
from faithful_sa.program.grid.grid import Grid, described
from faithful_sa.program.model.points import Points, size
from faithful_sa.program.model.text_values import nearest
from faithful_sa.program.results.cross_section import between_points, statistics
from faithful_sa.program.results.cross_section.between_points import Spread
from faithful_sa.program.results.cross_section.outcomes import (
    Outcomes,
    outcomes_of,
    with_fewer_draws,
)
from faithful_sa.program.results.cross_section.welfare import consumption_equivalent
from faithful_sa.program.results.distribution import warn_of_crossers
from faithful_sa.program.results.refinable import gridded
from faithful_sa.program.stage.policy import Policy

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_TABLE_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
_START_STREAM = 1  # of a simulation's seed: the first states are independent of the later draws


@methods_outside_inference_mode
class CrossSection:
    """The households of a `Program` at one date, as `cross_section` returns them.

    `people["c"]` is the mean of the variable c in each state, and `people["v"]` is the value
    function. Both are shaped like v. A text variable is represented by its most likely value.

    Each statistic takes `x`, which is the name of a variable or an array shaped like v. With a
    name, it includes the differences between households in the same state that come from taste
    shocks, shocks and noise. `by` may be "t", a state or a discrete shock. The result then has a
    first axis with an entry for each group, which is NaN if the group is empty. All results are
    tensors with gradients.

    Attributes:
        mass: the share of the households in each state, shaped like v.
    """

    def __init__(
        self,
        policy: Policy,
        values: Callable[[], Tensor],
        mass: Tensor,
        errors: Callable[[], "pd.Series"] | None = None,
    ) -> None:
        """`values` returns v, and `errors` returns `accuracy`. They are called only if needed."""
        self.mass, self._values, self._errors = mass, values, errors
        self._policy = with_fewer_draws(policy)
        self._grid, self._model = policy.grid, policy.model
        self._shape = tuple(self._grid.axes.values())
        self._records = torch.is_grad_enabled()
        self._known: dict[str, Outcomes] = {}

    def __getitem__(self, name: str) -> Any:
        self._require_variable(name)
        variable = self._model.shown_variables.get(name)
        if variable is None or not variable.labels:
            return self._outcomes(name).state_means()
        values, chance = self._outcomes_by_name(name)
        totals = chance.new_zeros(*self._shape, len(variable.labels))
        totals = totals.scatter_add(-1, values.nan_to_num().long(), chance.detach())
        return variable.shows(totals.argmax(-1).double().masked_fill(totals.sum(-1) == 0, math.nan))

    def __repr__(self) -> str:
        axes = described(self._grid.axes) or "one state"
        return f"CrossSection over {axes}, with {', '.join(self._names)}"

    def mean(self, x: str | Array, *, by: str | None = None) -> Tensor:
        """Return the mean of `x`, over all households or `by` group."""
        return self._statistic(statistics.mean, x, by)

    def std(self, x: str | Array, *, by: str | None = None) -> Tensor:
        """Return the standard deviation of `x`, over all households or `by` group."""
        return self._statistic(statistics.std, x, by)

    def quantile(self, x: str | Array, q: Array, *, by: str | None = None) -> Tensor:
        """Return quantiles of `x`, over all households or `by` group.

        The households at each grid point of a continuous state are spread over the half steps on
        either side, so a quantile varies smoothly with the parameters. Those at a limit stay there.

        Args:
            q: a level in [0, 1], or a list of levels, which becomes the last axis of the result.
        """
        levels = _as_fractions(q, "q")
        quantile = partial(statistics.quantile, levels=levels.reshape(-1))
        return self._statistic(quantile, x, by, levels.shape, spread=True)

    def gini(self, x: str | Array, *, by: str | None = None) -> Tensor:
        """Return the Gini coefficient of `x`, over all households or `by` group.

        It is the mean absolute difference between two households, divided by twice the mean.
        Negative values can push it above 1. It is NaN unless the mean is positive.
        """
        return self._statistic(statistics.gini, x, by)

    def top_share(self, x: str | Array, top: Array, *, by: str | None = None) -> Tensor:
        """Return the share of `x` that the top households hold, overall or `by` group.

        It is NaN unless the mean is positive.

        Args:
            top: the fraction of the households that count as the top, such as 0.1, or a list of
                fractions.
        """
        fractions = _as_fractions(top, "top")
        share = partial(statistics.top_share, top=fractions.reshape(-1))
        return self._statistic(share, x, by, fractions.shape)

    def slope(self, x: str | Array, state: str) -> Tensor:
        """Return the slope of `x` along a `state`, from neighbouring grid points, shaped like v.

        It is the slope of the mean of `x` in each state, so it includes changes in discrete
        choices.
        """
        dim, points = self._axis(state, "state"), self._points(state, "state")
        return between_points.slope(self._outcomes(x).state_means(), points, dim)

    def consumption_equivalent(
        self, after: "CrossSection | Solution | Array", *, of: str
    ) -> Tensor:
        """Return the gain from a reform in each state, as a share of consumption, shaped like v.

        It is the proportion by which `of` must rise in every period, under this policy, to give the
        v of `after`. The rise affects only the reward, and not the choices, the transitions or any
        terminal value.

        Args:
            after: a cross-section or a result with the same states, or an array shaped like v.
            of: a variable on which the reward depends, directly or through derived values.
        """
        if isinstance(after, CrossSection):
            other_grid, value = after._grid, after._v  # noqa: SLF001
            _require_same_axes(other_grid, self._grid, self._grid.axes, "after")
        else:
            value = after.v if isinstance(after, Solution | Estimate) else after
        value = unchecked_tensor(value, "after")
        if value.shape != self._shape:
            raise ValueError(
                f"after must have the shape of v, {self._shape}, not {tuple(value.shape)}."
            )
        return consumption_equivalent(self._policy, self._v, value, of)

    def accuracy(self) -> "pd.Series":
        """Return a Series of the absolute error that the grid causes in each variable's mean.

        It solves the model again, refining the same grids as `Program.accuracy`.
        """
        if self._errors is None:
            raise ValueError("accuracy needs the cross-section of a stationary distribution.")
        return self._errors()

    @torch.no_grad()
    def figure(
        self, x: str | Array, *, along: str | None = None, by: str | None = None
    ) -> "Figure":
        """Return a Matplotlib figure of `x` against a state, above that state's distribution.

        Args:
            along: the state on the horizontal axis. The default is the first continuous state.
            by: another axis of v, for up to five values of which a separate line is drawn. The
                default is the first of the other axes. Any remaining axes are averaged over the
                households.
        """
        from faithful_sa.program.results.cross_section.figure import drawn

        if along is None and not self._continuous_states:
            raise ValueError("No state is continuous. Give along, the state for the lower axis.")
        along = self._continuous_states[0] if along is None else along
        if not (self._points(along, "along").diff() > 0).all():
            raise ValueError(f"A figure along {along} needs its values to be in rising order.")
        by = next((name for name in self._grid.axes if name != along), None) if by is None else by
        if by is not None and self._axis(by, "by") == self._axis(along, "along"):
            raise ValueError(f"by and along must differ, but both are {by!r}.")
        means = self._outcomes(x).state_means().detach()
        if means.shape != self._shape:
            raise ValueError("x is a vector. Draw one entry, such as people[name][..., 0].")
        label = x if isinstance(x, str) else ""
        return drawn(self._grid, means, self.mass.detach(), label, along, by)

    @torch.no_grad()
    def table(self) -> "pd.DataFrame":
        """Return a DataFrame of the mean, standard deviation, quantiles and Gini by variable."""
        import pandas as pd

        rows: dict[str, list[float]] = {}
        for name, variable in self._model.shown_variables.items():
            if not variable.labels:
                quantiles = self.quantile(name, _TABLE_LEVELS).unbind(-1)
                columns = [self.mean(name), self.std(name), *quantiles, self.gini(name)]
                entries = torch.stack(columns, -1).view(-1, len(columns))
                rows |= dict(zip(variable.headings(name), entries.tolist(), strict=True))
        headings = ["mean", "std", *(f"{level:.0%}" for level in _TABLE_LEVELS), "gini"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=headings)

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys([*self._model.shown_variables, "v"]))

    @cached_property
    def _v(self) -> Tensor:
        with torch.set_grad_enabled(self._records):
            return self._values().double()

    @cached_property
    def _continuous_states(self) -> list[str]:
        with torch.no_grad():
            return gridded(self._grid)[0]

    def _require_variable(self, name: str) -> None:
        if name not in self._names:
            raise ValueError(f"The households have no {name!r}. {nearest(str(name), self._names)}")

    def _axis(self, name: str, argument: str) -> int:
        """Return the position of this axis among those of v."""
        axes = list(self._grid.axes)
        if not isinstance(name, str) or name not in axes:
            raise ValueError(
                f"{argument} must name an axis of v ({', '.join(axes) or 'it has none'}), "
                f"not {name!r}."
            )
        return axes.index(name)

    def _points(self, name: str, argument: str) -> Tensor:
        """Return the values of an axis of v. Raise unless they are numbers, in order."""
        self._axis(name, argument)
        variable, points = self._model.variables[name], self._model.values[name]
        is_sorted = (points.diff() > 0).all() or (points.diff() < 0).all()
        if variable.labels or variable.shape or len(points) < 2 or not is_sorted:
            raise ValueError(
                f"{argument} is {name!r}, whose values are not two or more numbers in order."
            )
        return points

    def _outcomes_by_name(self, name: str) -> Outcomes:
        if name not in self._model.shown_variables:
            return Outcomes.certain(self._v, self._shape)
        if name not in self._known:
            # They are kept, so their gradients must not depend on the mode of the first call.
            with torch.set_grad_enabled(self._records):
                self._known[name] = outcomes_of(self._policy, name)
        return self._known[name]

    def _outcomes(self, x: str | Array) -> Outcomes:
        """Return the outcomes of a variable that is a number, or of an array."""
        if isinstance(x, str):
            self._require_variable(x)
            if x in self._model.shown_variables and (labels := self._model.variables[x].labels):
                raise ValueError(
                    f"{x} is text, so it has no statistics. For a share, declare a derived value "
                    f"such as lambda {x}: {x} == {labels[0]!r}, and take its mean."
                )
            return self._outcomes_by_name(x)
        values = unchecked_tensor(x, "x").double()
        if values.shape[: len(self._shape)] != self._shape:
            raise ValueError(
                f"x must be a variable's name, or an array with the shape of v, {self._shape}. "
                f"It has the shape {tuple(values.shape)}."
            )
        return Outcomes.certain(values, self._shape)

    def _statistic(
        self,
        statistic: Callable[..., Tensor],
        x: str | Array,
        by: str | None,
        shape: Sequence[int] = (),
        spread: bool = False,
    ) -> Tensor:
        """Return a statistic of this `shape` for each group, and for each entry of a vector."""
        dim = None if by is None else self._axis(by, "by")
        values, chance = self._outcomes(x)
        weights, entries = self.mass[..., None] * chance, []
        for entry in values.reshape(*chance.shape, -1).unbind(-1):
            arrays = self._spread(entry, chance > 0, weights) if spread else (entry, weights)
            groups = zip(*(_grouped(array, dim) for array in arrays), strict=True)
            entries.append(torch.stack([_of_group(statistic, group, shape) for group in groups]))
        found = torch.stack(entries, 1).view(-1, *values.shape[chance.ndim :], *shape)
        if isinstance(x, str) and found.requires_grad:
            moving = [name for name, value in self._model.parameters.items() if value.requires_grad]
            found.register_hook(partial(warn_of_crossers, self._model, x, moving))
        return found[0] if by is None else found

    def _spread(self, x: Tensor, valid: Tensor, weights: Tensor) -> Spread:
        """Spread the weights along the continuous state whose steps move x the most."""
        spreads = [
            between_points.spread(
                x, valid, weights, self._model.values[name], self._axis(name, "state")
            )
            for name in self._continuous_states
        ]

        def mean_width(spread: Spread) -> float:
            return ((spread.high - spread.low) * spread.weights).nansum().item()

        return max(spreads, key=mean_width, default=Spread(x, x, weights))


def law_of(people: CrossSection, grid: Grid) -> Tensor:
    """Return the mass at each flat node, for a `start` on this grid. Raise if theirs differs."""
    theirs = people._grid  # noqa: SLF001
    _require_same_axes(theirs, grid, theirs.nodes | grid.nodes, "start")
    return people.mass.detach().reshape(size(grid.nodes), -1).sum(1).clamp(min=0)


def first_states(people: CrossSection, grid: Grid, paths: int, seed: int) -> Points:
    """Return a row for each path, with a node that is drawn from the cross-section."""
    mass = law_of(people, grid).numpy()
    random = generator(as_count(seed, "seed", 0), _START_STREAM)
    count = as_count(paths, "paths")
    require_memory(count * (1 + len(grid.nodes)), "The simulated paths")
    rows = grid.rows(
        torch.from_numpy(random.choice(len(mass), count, p=mass / mass.sum())), grid.nodes
    )
    sloped = grid.model.sloped
    return rows.plus({name: rows.index[name] for name in sloped}, {n: rows[n] for n in sloped})


def _require_same_axes(given: Grid, own: Grid, names: Collection[str], argument: str) -> None:
    """Raise unless two grids have these axes in the same order, with the same states on them.

    A Markov state or a shock may take other values, as after a reform that changes its risk.
    """
    axes, expected = ({n: k for n, k in x.axes.items() if n in names} for x in (given, own))
    if list(axes.items()) != list(expected.items()):
        raise ValueError(
            f"{argument} has the axes {described(given.axes)}, but this model has "
            f"{described(own.axes)}."
        )
    for name in own.period.rules:
        if not given.model.values[name].allclose(own.model.values[name]):
            raise ValueError(
                f"{argument} has another grid of {name}. Give both models the same one."
            )


def _grouped(array: Tensor, dim: int | None) -> Sequence[Tensor]:
    """Return the flat entries at each position along an axis, or all of them as one group."""
    if dim is None:
        return [array.reshape(-1)]
    return array.movedim(dim, 0).reshape(array.shape[dim], -1).unbind()


def _of_group(
    statistic: Callable[..., Tensor], arrays: Sequence[Tensor], shape: Sequence[int]
) -> Tensor:
    """Return the statistic of the entries that have weight. The weights are the last array."""
    present = arrays[-1] > 0
    *values, weights = (array[present] for array in arrays)
    if not len(weights) or values[0].isnan().any():
        return weights.new_full(tuple(shape), math.nan)
    return statistic(*values, weights / weights.sum()).view(tuple(shape))


def _as_fractions(given: Array, name: str) -> Tensor:
    fractions = as_tensor(given, name).double()
    refuse_entries((fractions < 0) | (fractions > 1), fractions, name, "It must lie in [0, 1].")
    return fractions
