"""E: from v to the value after the choice, by way of u, which has an entry for each node.

    u(x′, z) = Σ P(z, z′) φ(ξ′) v(x′, z′, ξ′),    w = [second move] u.

The Markov states are applied one at a time, so that their product is never formed.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.markov.kernel import Kernel
from faithful_sa.program.grid.grid import Grid, Piece
from faithful_sa.program.grid.post_decision import Factorisation
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.period import refuse_result
from faithful_sa.program.model.points import Points, ravelled, size

_KEPT = 2**21  # outcomes up to which they are kept from one use to the next
Part = tuple[Piece, Lottery, Tensor | None]  # of w, with any reward that is averaged in it


class Encoder:
    """It keeps what the user's functions gave, so each task makes a new one."""

    def __init__(self, grid: Grid, split: Factorisation) -> None:
        self.grid, self.split, self.model = grid, split, grid.model
        self.axes = grid.live(split.axes)
        self._kept: dict[bool, list[Part]] = {}

    def over_shocks(self, v: Tensor) -> Tensor:
        """From a packed v to its mean at each node, which is 0 at one that is impossible."""
        grid = self.grid
        if not any(name in self.model.chances for name in grid.shocks):
            for law in reversed(self.model.shocks.values()):
                v = v @ law.weights if isinstance(law, Finite) else v
            return grid.unpacked(v)
        terms = v.new_empty(v.shape)
        for piece, points in grid.pieces(grid.packed_axes, max(grid.shocks.values())):
            terms[piece] = v[piece] * grid.chance(points)
        return grid.unpacked(terms.flatten(-len(grid.shocks)).sum(-1))

    def over_chains(
        self, f: Tensor, how: Callable[[Kernel, Tensor], Tensor] = Kernel.expect
    ) -> Tensor:
        states = list(self.model.states)
        for name, P in self.grid.period.chains.items():
            axis = states.index(name) - len(states)
            f = how(P, f.movedim(axis, -1)).movedim(-1, axis)
        return f

    def onward(self, f: Tensor, after_last: Tensor | float) -> Tensor:
        """From f at the nodes to its mean a period later, flat. Only the chains and t move."""
        if "t" in self.grid.nodes and self.model.horizon is not None:
            f = torch.cat([f[1:], (torch.zeros_like(f[0]) + after_last)[None]])
        return self.over_chains(f).reshape(-1)

    def ahead(self, v: Tensor) -> Tensor:
        """u, flat, from a packed v whose continuous shocks are averaged out."""
        whole = self.model.horizon is not None and not self.grid.fixed
        return self.onward(self.over_shocks(v), self.terminal() if whole else 0.0)

    def terminal(self) -> Tensor:
        """The mean of v after the last period, at each state. A −∞ counts as 0: see `doomed`."""
        values, chances = self.terminal_outcomes()
        return (values.nan_to_num(neginf=0) * chances).sum(-1)

    def terminal_outcomes(self) -> tuple[Tensor, Tensor]:
        """v after the last period and its chances, with its shocks on one last axis."""
        grid, model = self.grid.at(self.model.horizon or 0), self.model
        shape = tuple(grid.nodes.values())
        if isinstance(terminal := model.terminal, Tensor):
            return terminal.expand(*shape, 1), torch.ones(1, dtype=torch.float64)
        axes = grid.nodes | grid.among(model.behind(terminal.names))
        values, chances = (torch.empty(tuple(axes.values()), dtype=torch.float64) for _ in range(2))
        for piece, points in grid.pieces(axes):
            chance = grid.chance(points, axes)
            found = terminal(points, chance > 0).where(chance > 0, 0)
            if (bad := terminal.out_of_range(found)).any():
                # Only now is `possible` asked about a period that it may know nothing of.
                counts = bad if model.possible is None else bad & model.possible(points)
                if counts.any():
                    refuse_result(terminal, points.first(counts))
            values[piece], chances[piece] = found.masked_fill(bad, 0), chance.nan_to_num()
        return values.view(*shape, -1), chances.view(*shape, -1)

    def ruin(self) -> Tensor:
        """Like u, for the chance of a terminal value of −∞."""
        ruin = (self.terminal_outcomes()[0] == -math.inf).any(-1).double()
        return self.onward(torch.zeros(tuple(self.grid.nodes.values())).double(), ruin)

    def doomed(self) -> Tensor | None:
        """As in `Factorisation`. Choices that lead there are ruled out, so w can stay finite."""
        if not (u := self.ruin()).any():
            return None
        if drawn := set(self.model.only_drawn) & (
            self.split.whole.taken | names_of(self.model.terminal)
        ):
            raise ValueError(
                f"terminal is −inf at some states, and draws of {', '.join(sorted(drawn))} cannot "
                "show which choices avoid them. Use feasible, or a large finite penalty."
            )
        return (Encoder(self.grid, replace(self.split, late_reward=False)).after(u) > 0).double()

    def after(self, u: Tensor) -> Tensor:
        """w, flat."""
        if not torch.is_grad_enabled() and self._summed is not None:
            return self._summed(u)
        w = u.new_empty(tuple(self.axes.values()))
        for piece, ahead, reward in self.pieces():
            w[piece] = ahead(u) if reward is None else ahead(u) + reward
        return w.view(-1)

    @cached_property
    def _summed(self) -> Callable[[Tensor], Tensor] | None:
        """The second move as one sparse matrix, for each value of the axes that it only carries.

        Many outcomes of noise reach the same few nodes, so their weights are added up once.
        """
        grid, move = self.grid, self.split.second
        if not (move.noise or any(law.outcomes > 2 for law in move.laws)) or self.split.late_reward:
            return None
        nodes = grid.live(move.target)
        kept = {name: axis for name in nodes if isinstance(axis := move.sources[name], str)}
        carried = {name: axis for name, axis in kept.items() if axis not in move.taken}
        target = {name: n for name, n in nodes.items() if name not in carried}
        own = {name: n for name, n in self.axes.items() if name not in carried.values()}
        if size(own) * min(move.cost(grid), size(target)) > _KEPT:
            return None
        shape, one = (size(own), size(target)), torch.ones((), dtype=torch.float64)
        matrix = scipy.sparse.csr_array(shape)
        for _, points in grid.pieces(own, move.cost(grid)):
            ahead = _finite(replace(move, target=target).lottery(grid, points))
            matrix = matrix + ahead.matrix(ravelled(points.index, own), one, shape)
        read = [list(nodes).index(name) for name in (*target, *carried)]
        written = [*own, *carried.values()]

        def apply(u: Tensor) -> Tensor:
            columns = u.detach().view(tuple(nodes.values())).permute(read).reshape(shape[1], -1)
            w = torch.from_numpy(matrix @ columns.numpy()).view([self.axes[n] for n in written])
            return w.permute([written.index(name) for name in self.axes]).reshape(-1)

        return apply

    def late_reward(self, points: Points) -> Tensor:
        """The reward at points of w, and 0 where they are infeasible."""
        period = self.grid.period
        reward = period.reward(points)
        if (feasible := period.feasible(points)) is not None:
            reward = torch.where(feasible, reward, 0)
        if not reward.isfinite().all():
            period.require_numbers(points)
            place = points.first(~reward.isfinite()).described()
            raise ValueError(f"reward is −inf at {place}. With continuous noise, use feasible.")
        return reward

    def pieces(self) -> Iterable[Part]:
        if size(self.axes) * self.split.second.cost(self.grid) > _KEPT:
            return self._pieces()
        if (mode := torch.is_grad_enabled()) not in self._kept:
            self._kept[mode] = list(self._pieces())
        return self._kept[mode]

    def _pieces(self) -> Iterator[Part]:
        grid, move, late = self.grid, self.split.second, self.split.late_reward
        cost = max(move.cost(grid), grid.period.outcomes(self.model.reward.names) if late else 1)
        for piece, points in grid.pieces(self.axes, cost):
            reward = self.late_reward(points) if late else None
            yield piece, _finite(move.lottery(grid, points)), reward


def _finite(ahead: Lottery) -> Lottery:
    """No feasible choice leads to an entry of w whose next state is NaN, so any number will do."""
    return ahead if ahead.weight is None else Lottery(ahead.place, ahead.weight.nan_to_num(0, 0, 0))
