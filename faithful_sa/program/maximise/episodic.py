"""The best listed choices where β = 1 and some policy never ends, as in a walk through a maze.

Whether such a model has a value turns on its cycles, and only the whole table of moves shows those.
So that table is formed, and is then judged as an `MDP`'s is. Among tied choices, the policy takes
one that finds the way out.
"""

from typing import Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.memory import require_memory
from faithful_sa.markov.episodes import Episodes
from faithful_sa.program.continuation.base import OnGrid
from faithful_sa.program.continuation.table import Table, lookup_of
from faithful_sa.program.grid.chains import exogenous_matrix
from faithful_sa.program.maximise.base import BestChoices, Maximum
from faithful_sa.program.maximise.listed import Enumeration, ListedMaximum
from faithful_sa.program.model.lottery import Lottery, summed
from faithful_sa.program.model.points import ravelled, size

_ROUNDING = 1e-12  # a smaller chance of ending is none
_WHAT = "With beta = 1 and a policy that never ends, the table of moves"
_REMEDY = "Use a beta below 1"


class Episodic(Enumeration):
    """It raises if a cycle leaves no finite value. It keeps what the user's functions gave.

    Attributes:
        rewards: by cell and combination of choices.
        moves: the chances of going on to each cell, in the row cell · combinations + combination.
    """

    def __init__(self, table: OnGrid) -> None:
        assert isinstance(table, Table)
        super().__init__(table)
        self.rewards, self.moves = _tables(table)
        feasible = self.rewards > -torch.inf
        self.rule = Choice.among(feasible, scale=table.model.scale)
        rewards = self.rule.unbar(self.rewards)
        ending = feasible.numpy() & (self.moves.sum(1).reshape(feasible.shape) < 1 - _ROUNDING)
        paid = (rewards != 0).numpy()
        self.episodes = Episodes(self.moves, ending, rewards, paid, self.rule, self._named)

    def maximise(
        self, w: Tensor, near: Maximum | None = None, *, thorough: bool = True, precise: bool = True
    ) -> ListedMaximum:
        return _EpisodicMaximum(self, w)

    def action_values(self, w: Tensor) -> Tensor:
        """Return q, shaped like `rewards`."""
        q = ListedMaximum(self.continuation, self.continuation.prepare(w)).action_values()
        return q.view(self.rewards.shape)

    def _named(self, cell: int) -> str:
        grid = self.continuation.grid
        return grid.rows(torch.tensor([int(cell)]), grid.cells).described()


class _EpisodicMaximum(ListedMaximum):
    def __init__(self, episodic: Episodic, w: Tensor, best: BestChoices | None = None) -> None:
        super().__init__(episodic.continuation, episodic.continuation.prepare(w), best)
        self._episodic = episodic

    def revalued(self) -> Tensor:
        v = self._episodic.rule.value(self._episodic.action_values(self.w))
        return v.view(tuple(self.grid.cells.values()))

    @torch.no_grad()
    def _on_grid(self) -> BestChoices:
        q = self._episodic.action_values(self.w)
        return BestChoices(self._episodic.rule.value(q), self._episodic.episodes.policy(q))

    def _again(self, w: Tensor) -> Self:
        return type(self)(self._episodic, w, self.best)


@torch.no_grad()
def _tables(table: Table) -> tuple[Tensor, scipy.sparse.csr_array]:
    """Return the `rewards` and the `moves`."""
    grid, choices = table.grid, table.choices
    cells, nodes = size(grid.cells), size(grid.nodes)
    require_memory(8 * cells * choices.count, _WHAT, _REMEDY)
    table, rewards, parts = table.over_nodes(), grid.empty(choices.count), []
    for piece, states in table.pieces():
        options = table.checked_options(states)
        reward = options.values(torch.zeros(nodes, dtype=torch.float64))
        rewards[piece] = reward.movedim(choices.dim(options.points), -1)
        rows = ravelled(options.points.index, grid.cells | grid.choices)
        feasible = reward.isfinite().double()
        parts.append(lookup_of(options).matrix(rows, feasible, (cells * choices.count, nodes)))
    nodes_to_cells = summed(
        Lottery(grid.cell_of(points)[None]).matrix(
            ravelled(points.index, grid.nodes), grid.chance(points), (nodes, cells)
        )
        for _, points in grid.pieces(grid.cells)
    )
    to_nodes, to_cells = summed(parts), exogenous_matrix(grid) @ nodes_to_cells
    require_memory(8 * to_nodes.nnz * np.diff(to_cells.indptr).max(), _WHAT, _REMEDY)
    return rewards.view(cells, choices.count), (to_nodes @ to_cells).sorted_indices()
