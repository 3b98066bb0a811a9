"""A program with β = 1 in which some policy never ends, such as a walk through a maze.

Whether it has a value turns on its cycles, and only the whole table of moves shows those. So the
table is formed, and is then judged and solved as an `MDP`'s is.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.equation import Equation, Remarks
from faithful_sa.core.memory import require_memory
from faithful_sa.markov.episodes import Episodes
from faithful_sa.program.grid.decoder import Decided, Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.grid.transition import exogenous_matrix
from faithful_sa.program.model.lottery import Lottery, summed
from faithful_sa.program.model.points import ravelled, size, unravelled
from faithful_sa.program.results.edges import remarks


class Episodic(Decoder):
    """A decoder whose policy finds the way out, where the first of tied choices might never.

    It keeps what the user's functions gave, so each task makes a new one.
    """

    def __init__(self, D: Decoder) -> None:
        super().__init__(D.grid, D.split)
        self._E, self._shape = Encoder(D.grid, D.split), (size(D.grid.cells), D.count)
        with torch.no_grad():
            self._reward, self._moves = self._tables()
        feasible = self._reward > -torch.inf
        self._choice = Choice.among(feasible, scale=self.model.scale)
        reward = self._choice.unbar(self._reward)
        ending = feasible.numpy() & (self._moves.sum(1).reshape(self._shape) < 1 - 1e-12)
        paid = (reward != 0).numpy()
        self._episodes = Episodes(self._moves, ending, reward, paid, self._choice, self._named)

    def equation(self) -> Equation:
        tracked = self.model.tracked()

        def action_values(v: Tensor) -> Tensor:
            if torch.is_grad_enabled() and (tracked or v.requires_grad):
                return self._table(self._encoded(v)).to(v)
            ahead = torch.from_numpy(self._moves @ v.double().numpy())
            return (self._reward + ahead.view(self._shape)).to(v)

        def export(q: Tensor) -> Tensor:
            return self._encoded(self._episodes.rule.value(q)).view(self.split.shape).to(q)

        def remarked(w: Tensor) -> Remarks:
            return remarks(Policy(self, w))

        equation = self._episodes.equation(
            action_values, lambda w: self._choice.value(self._table(w.reshape(-1)))
        )
        return replace(equation, export=export, remarks=remarked, eager=tracked)

    @torch.no_grad()
    def decide(self, w: Tensor) -> Decided:
        q, cells = self._table(w), tuple(self.grid.cells.values())
        return Decided(self._choice.value(q).view(cells), self._episodes.policy(q).view(cells))

    def attached(self, w: Tensor, chosen: Tensor) -> Tensor:
        return self._choice.value(self._table(w)).view(chosen.shape)

    def _encoded(self, v: Tensor) -> Tensor:
        return self._E.after(self._E.ahead(v.double().view(tuple(self.grid.cells.values()))))

    def _table(self, w: Tensor) -> Tensor:
        return self.action_values(w).view(self._shape)

    def _tables(self) -> tuple[Tensor, scipy.sparse.csr_array]:
        """The rewards, and the chances of going on to each cell, in row cell · choices + choice."""
        grid, (cells, count) = self.grid, self._shape
        what = "With beta = 1 and a policy that never ends, the table of moves"
        require_memory(8 * cells * count, what, "Use a beta below 1")
        whole = Decoder(grid, replace(self.split, first=self.split.whole))
        reward, parts = self.empty(count), []
        for piece, points in whole.pieces():
            options = whole.checked(points)
            own = options.values(torch.zeros(size(grid.nodes), dtype=torch.float64))
            reward[piece] = own.movedim(whole.dim(options), -1)
            rows = ravelled(options.points.index, grid.cells | grid.choices)
            shape = (cells * count, size(grid.nodes))
            parts.append(options.ahead.matrix(rows, own.isfinite().double(), shape))
        shape = (size(grid.nodes), cells)
        to_cells = summed(
            Lottery(grid.cell_of(x)[None]).matrix(
                ravelled(x.index, grid.nodes), grid.chance(x), shape
            )
            for _, x in grid.pieces(grid.cells)
        )
        to_nodes, onward = summed(parts), exogenous_matrix(grid) @ to_cells
        require_memory(8 * to_nodes.nnz * np.diff(onward.indptr).max(), what, "Use a beta below 1")
        return reward.view(self._shape), (to_nodes @ onward).sorted_indices()

    def _named(self, cell: int) -> str:
        index = unravelled(torch.tensor([int(cell)]), self.grid.cells)
        return self.grid.points(index, (1,)).described()
