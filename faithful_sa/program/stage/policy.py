"""The choices of one result. Its table, its paths and its distribution all read this one object."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.errors import DerivativeWarning, warn
from faithful_sa.core.memory import require_memory
from faithful_sa.program.continuation.table import Table
from faithful_sa.program.expectation.terminal import chance_of_ruin
from faithful_sa.program.expectation.transition import Transition
from faithful_sa.program.grid.grid import Grid, described
from faithful_sa.program.maximise.base import BestChoices, Maximum
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.maximise.listed import ListedMaximum
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Points, Variable, size
from faithful_sa.program.model.random_streams import sobol
from faithful_sa.program.stage.stage import Stage

# A derived value's mean over continuous noise takes this many draws at all points together, but
# within these limits at each.
_ALL_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 2**22, 2**9, 2**18
_KINKED = (
    "Some best choices lie at a kink, a jump or a limit that feasible sets. Gradients "
    "leave out how those move. Make such a limit an end of the Interval."
)


class Policy:
    """The best choices of a stage at w. They have gradients wherever w or the parameters do.

    Args:
        maximum: a solver's own, if there is one. Where choices tie, it is what decides.
    """

    def __init__(self, stage: Stage, w: Tensor, maximum: Maximum | None = None) -> None:
        self.stage, self.continuation = stage.afresh(), stage.on_grid
        self.grid, self.model, self.w = stage.grid, stage.model, w.double().reshape(-1)
        if maximum is not None:
            self.maximum = maximum

    @cached_property
    def maximum(self) -> Maximum:
        """The best choices, without gradients."""
        return self.stage.maximise(self.w)

    @property
    def best(self) -> BestChoices:
        """The best choices at all cells, without gradients."""
        return self.maximum.best

    @property
    def tracked(self) -> bool:
        """Whether what follows from it needs a gradient."""
        return torch.is_grad_enabled() and self._has_gradient

    def again(self, w: Tensor) -> "Policy":
        """Return the same choices, at a w that differs only in its precision or its gradient."""
        return Policy(self.stage, w, self.maximum)

    def on(self, grid: Grid) -> "Policy":
        """Return the policy on a grid with other draws of the continuous shocks or noise."""
        stage = Stage(self.continuation.on(grid))
        if grid.drawn or not isinstance(self.maximum, ListedMaximum):
            return Policy(stage, self.w)
        return Policy(stage, self.w, ListedMaximum(stage.continuation, self.w.detach(), self.best))

    def values(self, w: Tensor) -> Tensor:
        """Return v, in the precision of the result's own w, and with its gradient if it has one."""
        axes = self.grid.axes
        require_memory(size(axes), f"v, over {described(axes)},", "Use coarser grids")
        v = self.again(w)._on_grid().grid_values()  # noqa: SLF001
        return self.continuation.shown(v).to(w)

    def node_values(self) -> Tensor:
        """Return the value of each node before its shocks are seen, as in `Step`."""
        with self._recording():
            return self.stage.expectation.of(self._current())

    def transition(self) -> Transition:
        """Return the chain of the nodes under this policy."""
        return self.stage.forward(self.maximum, self._on_grid())

    def taken(self) -> Iterator[tuple[Points, Tensor]]:
        """Yield the choices that are made at all cells, in pieces, with their probabilities."""
        return self._on_grid().taken()

    def choose(self, rows: Points, u: Tensor | None = None) -> Points:
        """Return the rows with the choices that are made there, as `Maximum.choose` does."""
        maximum = self._current() if self.model.intervals else self.maximum
        if isinstance(maximum, ContinuousMaximum):
            best = maximum.decide(rows)
            if best.kinked and self._tracks(rows):
                warn(_KINKED, DerivativeWarning)
            return maximum.chosen(rows, best, u)
        split = self.continuation.split
        if split.first is not split.whole and any(name in rows.values for name in self.grid.nodes):
            maximum = self._between_nodes
        return maximum.choose(rows, u)

    def choices(self) -> dict[str, Tensor]:
        """Return each choice and derived value at the best choice, along the grid's packed axes.

        Text is given by its position. Over continuous shocks and over noise they are means, and
        text is the likeliest.
        """
        grid, maximum, found = self.grid, self._on_grid(), {}
        for name, variable in self._decisions.items():
            period = self._averaging(name, size(grid.cells))
            cells = grid.empty(*variable.shape)
            cost = period.outcomes(variable.names) * math.prod(variable.shape)
            with self._recording():
                for piece, states in grid.pieces(grid.cells, cost):
                    cells[piece] = self._shown(name, maximum.at_best(piece, states), period)
            if variable.labels and grid.drawn:
                found[name] = cells.mode(-1).values
            else:
                found[name] = grid.without_draws(cells, len(variable.shape))
        return found

    def choices_at(self, rows: Points) -> dict[str, Tensor]:
        """Return the same as `choices`, at any rows of states that have their shocks.

        They also have gradients in those states' values, if any require them.
        """
        found = {}
        with torch.set_grad_enabled(self._tracks(rows)):
            chosen = self.choose(rows)
            for name, variable in self._decisions.items():
                shown = self._shown(name, chosen, self._averaging(name, len(rows)))
                found[name] = shown.expand(len(rows), *variable.shape)
        return found

    def action_values(self) -> Tensor:
        """Return q as the user sees it, with the combinations of listed choices on a last axis."""
        self._require_table("action values")
        return self._shown_by_choice(self._on_grid().action_values())

    def probabilities(self) -> Tensor:
        """Return the probability of each combination, shaped like `action_values`."""
        self._require_table("choice probabilities")
        choices = self.continuation.choices
        if choices.smooth:
            table = choices.probabilities(self._on_grid().action_values(), -1)
        else:
            table = self.grid.empty(choices.count).zero_()
            table.scatter_(-1, self.best.index[..., None], 1.0)
        return self._shown_by_choice(table)

    @cached_property
    def _has_gradient(self) -> bool:
        return self.w.requires_grad or self.model.tracked()

    def _tracks(self, rows: Points) -> bool:
        return self.tracked or (torch.is_grad_enabled() and rows.requires_grad)

    def _recording(self) -> torch.set_grad_enabled:
        return torch.set_grad_enabled(self.tracked)

    def _current(self) -> Maximum:
        """Return the maximum, with its gradients if they are needed."""
        return self._attached if self.tracked else self.maximum

    @cached_property
    def _attached(self) -> Maximum:
        return self.maximum.attached(self.w)

    def _on_grid(self) -> Maximum:
        """Return `_current` for work at all cells, with a warning if its gradients fall short."""
        return self._attached_on_grid if self.tracked else self.maximum

    @cached_property
    def _attached_on_grid(self) -> Maximum:
        if self.model.intervals and self.best.kinked:
            warn(_KINKED, DerivativeWarning)
        return self._attached

    @cached_property
    @torch.no_grad()
    def _between_nodes(self) -> Maximum:
        """The choices for states off the grid. w may have an axis for such a state, but u not."""
        table, expectation = self.continuation, self.stage.expectation
        assert isinstance(table, Table)
        u = expectation.over_chains(expectation.of(self.maximum))
        doomed = None if table.split.doomed is None else chance_of_ruin(self.grid)
        return Stage(table.over_nodes(doomed)).maximise(u)

    @property
    def _decisions(self) -> dict[str, Variable]:
        shown = self.model.shown_variables
        return {name: x for name, x in shown.items() if x.kind in ("choice", "derived value")}

    def _averaging(self, name: str, points: int) -> Period:
        """Return the period for this variable's mean, with draws far into any noise's tails."""
        model, period = self.model, self.grid.period
        names, noise = model.variables[name].names, model.continuous("noise")
        if set(names).isdisjoint(noise):
            return period
        room = _ALL_DRAWS / (points * period.outcomes(set(names) - set(noise)))
        count = 2 ** int(math.log2(min(max(room, _FEWEST_DRAWS), _MOST_DRAWS)))
        return Period(model, sobol(model, noise, count, 4, tails=True))

    def _shown(self, name: str, chosen: Points, period: Period) -> Tensor:
        if (derived := self.model.derived.get(name)) is not None:
            return period.mean(derived, chosen)
        return chosen[name] if name in self.model.intervals else chosen[name].detach()

    def _shown_by_choice(self, table: Tensor) -> Tensor:
        return self.grid.shown(self.grid.without_draws(table, trailing=1))

    def _require_table(self, of: str) -> None:
        states = 2 * size(self.grid.cells) + size(self.grid.axes)
        require_memory(states * self.continuation.choices.count, f"The table of {of}")
