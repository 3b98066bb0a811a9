"""E: from v to the value after the choice, by way of u, which has an entry for each node.

    u(x′, z) = Σ P(z, z′) φ(ξ′) v(x′, z′, ξ′),    w = [second leg] u.

The Markov states are applied one at a time, so that their product is never formed.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.markov.kernel import Kernel
from faithful_sa.program.grid.factorisation import Factorisation
from faithful_sa.program.grid.grid import Grid, Points, ravelled, size
from faithful_sa.program.grid.links import Links
from faithful_sa.program.model.functions import Function
from faithful_sa.program.variables import Finite, Markov

_KEPT = 2**21  # links up to which they are kept from one use to the next
Piece = tuple[tuple[slice, ...], Links, Tensor | None]


class Encoder:
    """It keeps what the user's functions gave, so each task makes a new one."""

    def __init__(self, grid: Grid, split: Factorisation) -> None:
        self.grid, self.split, self.model = grid, split, grid.model
        self.axes = grid.live(split.axes)
        states = self.model.states
        # By axis of the nodes, counted from the end.
        self.chains = {
            k - len(states): state.P
            for k, state in enumerate(states.values())
            if isinstance(state, Markov)
        }
        self._kept: dict[bool, list[Piece]] = {}

    def without_draws(self, cells: Tensor, trailing: int = 0) -> Tensor:
        """The mean over the continuous shocks, whose axis has `trailing` more after it."""
        return cells.mean(-1 - trailing) if self.grid.drawn else cells

    def over_shocks(self, v: Tensor) -> Tensor:
        """The mean over the finite shocks."""
        for law in reversed(self.model.shocks.values()):
            if isinstance(law, Finite):
                v = v @ law.weights
        return v

    def over_chains(
        self, f: Tensor, how: Callable[[Kernel, Tensor], Tensor] = Kernel.expect
    ) -> Tensor:
        for axis, P in self.chains.items():
            f = how(P, f.movedim(axis, -1)).movedim(-1, axis)
        return f

    def ahead(self, v: Tensor) -> Tensor:
        """u, flat."""
        mean = self.over_shocks(v)
        if "t" in self.grid.nodes and self.model.horizon is not None:
            mean = torch.cat([mean[1:], self.over_shocks(self.terminal())[None]])
        return self.over_chains(mean).reshape(-1)

    def terminal(self) -> Tensor:
        """v after the last period."""
        grid, terminal = self.grid.period(self.model.horizon or 0), self.model.terminal
        if isinstance(terminal, Tensor):
            return terminal.expand(tuple(grid.axes.values()))
        v = torch.empty(tuple(grid.cells.values()), dtype=torch.float64)
        for piece, points in grid.pieces(grid.cells):
            v[piece] = values = terminal(points)
            if not values.isfinite().all():
                place = self.model.described(points.one(~values.isfinite()), terminal.names)
                raise ValueError(f"terminal is not finite at {place}. Make it so at every state.")
        return self.without_draws(v)

    def after(self, u: Tensor) -> Tensor:
        """w, flat."""
        if not torch.is_grad_enabled() and self._summed is not None:
            return self._summed(u)
        w = u.new_empty(tuple(self.axes.values()))
        for piece, links, reward in self.pieces():
            w[piece] = links(u) if reward is None else links(u) + reward
        return w.view(-1)

    @cached_property
    def _summed(self) -> "_Summed | None":
        """Many outcomes of noise reach the same few nodes, so their weights are added up once."""
        grid, step = self.grid, self.split.second
        if not step.noise or self.split.late_reward:
            return None
        parts = (*step.moved.values(), step.beta, step.ends)
        taken = {name for f in parts if isinstance(f, Function) for name in f.names}
        nodes = grid.live(step.target)
        carried = {n: s for n in nodes if isinstance(s := step.sources[n], str) and s not in taken}
        target = {name: n for name, n in nodes.items() if name not in carried}
        own = {name: n for name, n in self.axes.items() if name not in carried.values()}
        if size(own) * min(step.cost(grid), size(target)) > _KEPT:
            return None
        shape, one = (size(own), size(target)), torch.ones((), dtype=torch.float64)
        matrix = scipy.sparse.csr_array(shape)
        for _, points in grid.pieces(own, step.cost(grid)):
            links = _finite(replace(step, target=target).links(grid, points))
            matrix = matrix + links.matrix(ravelled(points.index, own), one, shape)
        read, written = [*target, *carried], [*own, *carried.values()]
        return _Summed(
            matrix,
            shape_of_u=tuple(nodes.values()),
            order_of_u=[list(nodes).index(name) for name in read],
            shape_of_w=tuple(self.axes[name] for name in written),
            order_of_w=[written.index(name) for name in self.axes],
        )

    def late_reward(self, points: Points) -> Tensor:
        """The reward at points of w that have their noise, and 0 where they are infeasible."""
        model = self.model
        reward = model.reward(points)
        if model.feasible is not None:
            reward = torch.where(model.feasible(points), reward, 0)
        if not reward.isfinite().all():
            place = model.described(points.one(~reward.isfinite()), model.reward.names)
            raise ValueError(f"reward is NaN or infinite at {place}, which is feasible.")
        return reward

    def pieces(self) -> Iterable[Piece]:
        if size(self.axes) * self.split.second.cost(self.grid) > _KEPT:
            return self._pieces()
        if (mode := torch.is_grad_enabled()) not in self._kept:
            self._kept[mode] = list(self._pieces())
        return self._kept[mode]

    def _pieces(self) -> Iterator[Piece]:
        grid, step, model = self.grid, self.split.second, self.model
        paid = [name for name in model.noise if name in model.reward.names]
        cost = max(step.cost(grid), grid.noise_size(paid) if self.split.late_reward else 1)
        for piece, points in grid.pieces(self.axes, cost):
            links, reward = _finite(step.links(grid, points)), None
            if self.split.late_reward:
                noisy, chance = grid.with_noise(points, paid)
                reward = (chance * self.late_reward(noisy)).sum(0)
            yield piece, links, reward


def _finite(links: Links) -> Links:
    """No feasible choice leads to an entry of w whose next state is NaN, so any number will do."""
    return links if links.weight is None else Links(links.place, links.weight.nan_to_num(0, 0, 0))


@dataclass(frozen=True, eq=False)
class _Summed:
    """The second leg as one sparse matrix, applied to each value of the axes that it leaves be."""

    matrix: scipy.sparse.csr_array
    shape_of_u: tuple[int, ...]
    order_of_u: list[int]
    shape_of_w: tuple[int, ...]
    order_of_w: list[int]

    def __call__(self, u: Tensor) -> Tensor:
        columns = u.view(self.shape_of_u).permute(self.order_of_u).reshape(self.matrix.shape[1], -1)
        w = torch.from_numpy(self.matrix @ columns.detach().numpy())
        return w.view(self.shape_of_w).permute(self.order_of_w).reshape(-1)
