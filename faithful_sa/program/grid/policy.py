"""The choices of one result. Its table, its paths and its distribution all read this one object."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.program.choice_set import argmax
from faithful_sa.program.grid.decoder import Decided, Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import PIECE, Grid, Piece, described
from faithful_sa.program.model.luck import sobol
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Points, Variable, size

_TABULATED = 2**27  # action values up to which paths look their choices up, and do not make them
_AVERAGED = 2**22  # draws, over all points, for a derived value's mean


class Policy:
    """The best choices at w. Where choices tie, a solver's own pass is what `decided`."""

    def __init__(self, D: Decoder, w: Tensor, decided: Decided | None = None) -> None:
        self.D, self.grid, self.w, self._kept = D, D.grid, w.double().reshape(-1), decided

    def again(self, w: Tensor) -> "Policy":
        """The same choices, at a w that differs only in its precision or in having a gradient."""
        return Policy(self.D, w, self.decided)

    def on(self, grid: Grid) -> "Policy":
        """With other draws to stand in for continuous variables."""
        return Policy(Decoder(grid, self.D.split), self.w, None if grid.drawn else self.decided)

    @property
    def effort(self) -> int:
        """The action values that one decision takes."""
        return self.D.count

    @cached_property
    def decided(self) -> Decided:
        return self.D.decide(self.w) if self._kept is None else self._kept

    @cached_property
    def tracked(self) -> bool:
        """Whether what follows from it needs a gradient."""
        return torch.is_grad_enabled() and (self.w.requires_grad or self.D.model.tracked())

    def values(self, w: Tensor) -> Tensor:
        """v, in the precision of the result's own w, and with its gradient if that has one."""
        v, own = self.decided.v, Policy(self.D, w)
        v = self.D.attached(own.w, self.decided.best) if own.tracked else v
        require_memory(
            size(self.grid.axes), f"v, over {described(self.grid.axes)},", "Use coarser grids"
        )
        return self.grid.shown(self.grid.without_draws(v)).to(w)

    def choices(self) -> dict[str, Tensor]:
        """Each choice and derived value at the best choice, packed. Text is by its position.

        Over continuous shocks and over noise they are means, and text is the likeliest.
        """
        grid, found = self.grid, {}
        for name, variable in self._decisions.items():
            period = self._averaging(name, size(grid.cells))
            cells, cost = self.D.empty(*variable.shape), period.outcomes(variable.names)
            with self._recording():
                for piece, points in grid.pieces(grid.cells, cost * math.prod(variable.shape)):
                    cells[piece] = self._shown(name, self.at_best(piece, points), period)
            likeliest = variable.labels and grid.drawn
            found[name] = (
                cells.mode(-1).values
                if likeliest
                else grid.without_draws(cells, len(variable.shape))
            )
        return found

    def choices_at(self, rows: Points) -> dict[str, Tensor]:
        """The same at any rows, which have their shocks."""
        with self._recording():
            chosen = self.choose(rows)
            return {
                name: self._shown(name, chosen, self._averaging(name, len(rows))).expand(
                    len(rows), *variable.shape
                )
                for name, variable in self._decisions.items()
            }

    @property
    def _decisions(self) -> dict[str, Variable]:
        shown = self.D.model.shown_variables
        return {name: x for name, x in shown.items() if x.kind in ("choice", "derived value")}

    def _averaging(self, name: str, points: int) -> Period:
        """For a mean over continuous noise at so many points, with draws far into its tails."""
        model, period = self.D.model, self.grid.period
        names, noise = model.variables[name].names, model.continuous("noise")
        if set(names).isdisjoint(noise):
            return period
        room = _AVERAGED / (points * period.outcomes(set(names) - set(noise)))
        count = 2 ** int(math.log2(min(max(room, 2**9), 2**18)))
        return Period(model, sobol(model, noise, count, 4, tails=True))

    def _shown(self, name: str, chosen: Points, period: Period) -> Tensor:
        if (derived := self.D.model.derived.get(name)) is not None:
            return period.mean(derived, chosen)
        return chosen[name] if name in self.D.model.intervals else chosen[name].detach()

    def _recording(self) -> torch.set_grad_enabled:
        return torch.set_grad_enabled(self.tracked)

    def action_values(self) -> Tensor:
        """q, with the choices on a last axis."""
        self._require_table("action values")
        return self.grid.shown(self.grid.without_draws(self.table(), trailing=1))

    def probabilities(self) -> Tensor:
        """Of each choice, on a last axis."""
        self._require_table("choice probabilities")
        D = self.D
        if D.maximiser.smooth:
            table = D.maximiser.probabilities(self.table(), -1)
        else:
            table = D.empty(D.count).zero_().scatter_(-1, self.decided.best[..., None], 1.0)
        return self.grid.shown(self.grid.without_draws(table, trailing=1))

    def _require_table(self, of: str) -> None:
        entries = (2 * size(self.grid.cells) + size(self.grid.axes)) * self.D.count
        require_memory(entries, f"The table of {of}")

    def taken(self) -> Iterator[tuple[Points, Tensor]]:
        """The choices that are made at all cells, in pieces, with their probabilities."""
        D, grid, smooth = self.D, self.grid, self.D.maximiser.smooth
        cost = max(D.cost, D.split.whole.cost(grid)) * (D.count if smooth else 1)
        for piece, points in grid.pieces(grid.cells, cost):
            if smooth:
                yield self.with_shares(piece, points)
            else:
                yield self.at_best(piece, points), torch.ones((), dtype=torch.float64)

    def table(self) -> Tensor:
        return self.D.action_values(self.w)

    def at_best(self, piece: Piece, points: Points) -> Points:
        """A piece of the cells, with the best choices."""
        return self.D.maximiser.choosing(points, self.decided.best[piece])

    def with_shares(self, piece: Piece, points: Points) -> tuple[Points, Tensor]:
        """The same with every choice, and the probability of each."""
        options = self.D.choice_set(points)
        return options.points, self.D.maximiser.probabilities(
            options.values(self.w), self.D.dim(options)
        )

    def choose(self, rows: Points, u: Tensor | None = None) -> Points:
        """With the choices that are made at these rows, given a uniform number for each.

        Without those, the best are made. A state that has a value of its own may be off the grid.
        """
        D, grid, w = self.D, self.grid, self.w
        between = any(name in rows.values for name in grid.nodes)
        at_hand = self._kept is not None or size(grid.cells) * D.count <= _TABULATED
        if at_hand and not (between or grid.drawn or (D.maximiser.smooth and u is not None)):
            return D.maximiser.choosing(rows, self.decided.best.take(grid.cell_of(rows)))
        if between and D.split.first is not D.split.whole:
            # w may have an axis for that state, but the value at the next nodes has none
            w = Encoder(grid, D.split).ahead(grid.without_draws(self.decided.v))
            ruin = None if D.split.doomed is None else Encoder(grid, D.split).ruin()
            D = Decoder(grid, replace(D.split, first=D.split.whole, late_reward=False, doomed=ruin))
        chosen = []
        for part in torch.arange(len(rows)).split(max(PIECE // (D.count * D.cost), 1)):
            options = D.checked(rows.take(part))
            q, dim = options.values(w), D.dim(options)
            chosen.append(argmax(q, dim)[1] if u is None else D.maximiser.drawn(q, dim, u[part]))
        return D.maximiser.choosing(rows, torch.cat(chosen))
