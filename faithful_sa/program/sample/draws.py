"""One draw of the way from an entry of w to the next period: noise, states and shocks."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import Noise
from faithful_sa.markov.kernel import Kernel
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.functions import Function
from faithful_sa.program.model.luck import Luck
from faithful_sa.program.model.points import Points, ravelled, size, unravelled


class Arrival(NamedTuple):
    """An entry of T̂w is reward + weight · (D w)(points). Each has shape (draws, entries)."""

    points: Points
    weight: Tensor
    reward: Tensor | None


def luck_of(grid: Grid, names: Collection[str], noise: Noise, count: int) -> Luck:
    """For these shocks or noises, in the shape (draws, count)."""
    laws = grid.model.shocks | grid.model.noise
    return {name: laws[name].draw(noise, count) for name in names}


class _Common(Noise):
    """Entry i takes the random numbers of `owner[i]`."""

    def __init__(self, noise: Noise, owner: Tensor) -> None:
        super().__init__(noise.rng, noise.steps, noise.batch, noise.stratified)
        self._noise, self._owner, self._owners = noise, owner, int(owner.max()) + 1

    def uniforms(self, shape: Sequence[int]) -> Tensor:
        if not shape[0]:
            return self._noise.uniforms(shape)
        return self._noise.uniforms((self._owners, *shape[1:])).index_select(1, self._owner)

    def bits(self, shape: Sequence[int]) -> np.ndarray:
        return self._noise.bits((self._owners, *shape[1:])).take(self._owner.numpy(), 1)


class Arrivals:
    """Draws for these `entries` of the flattened w, one replica after another.

    If `common`, entries that differ only in what was chosen share their random numbers. Noise then
    moves the rivals in a max together, and so hardly lifts it, however close they are.
    """

    def __init__(self, E: Encoder, entries: Tensor, shocks: Collection[str], common: bool) -> None:
        self._E, self._count, self._shocks = E, len(entries), shocks
        index, model = unravelled(entries, E.split.axes), E.model
        self._index = {name: i[None] for name, i in index.items()}
        given = {name: n for name, n in E.split.axes.items() if name in E.grid.axes}
        self._owner = None
        if common and size(given) < size(E.split.axes):
            replica = torch.arange(len(entries)) // size(E.split.axes)
            self._owner = replica * size(given) + ravelled(index, given)
        self._chains = {name: P.sampler(index[name]) for name, P in E.grid.period.chains.items()}
        paid = model.reward.names if E.split.late_reward else ()
        self._noise = [name for name in model.noise if name in (*E.split.second.noise, *paid)]

    @torch.no_grad()
    def __call__(self, noise: Noise) -> Arrival:
        E, count, shape = self._E, self._count, (noise.steps * noise.batch, self._count)
        grid, move, model, period = E.grid, E.split.second, E.model, E.grid.period
        noise = noise if self._owner is None else _Common(noise, self._owner)
        # Checkpoints depend on the order in which these are drawn.
        luck = luck_of(grid, self._noise, noise, count)
        luck |= {name: draw(noise).long() for name, draw in self._chains.items()}
        luck |= {law.state: noise.uniforms((count,)) for law in move.laws}
        luck |= luck_of(grid, self._shocks, noise, count)

        here = period.drawn(grid.points(self._index, shape), self._noise, luck)
        kept = {n: here.index[axis] for n, axis in move.sources.items() if isinstance(axis, str)}
        moved = period.moved(here, [name for name in model.states if name in luck], luck)
        after = grid.points(kept | moved.index, shape)
        weight = move.discount.factor(here).nan_to_num(0, 0, 0).expand(shape).contiguous()
        reward = E.late_reward(here).expand(shape) if E.split.late_reward else None
        if isinstance(model.terminal, Function):
            luck |= luck_of(grid, [name for name in model.shocks if name not in luck], noise, count)
        there = period.arrived(here, after, luck)
        if model.horizon is not None:
            last, end = here.index["t"] == model.horizon - 1, torch.tensor(model.horizon)
            # What is not finite there, no feasible choice can reach.
            legacy = weight * last * period.terminal(there.plus({"t": end})).nan_to_num(0, 0, 0)
            weight, reward = weight * ~last, legacy if reward is None else legacy + reward
            there = there.plus({"t": here.index["t"] + ~last})
        there, possible = grid.somewhere_possible(there)
        return Arrival(there, weight if grid.possible is None else weight * possible, reward)


@torch.no_grad()
def extremes(E: Encoder, v: Tensor) -> tuple[Tensor, Tensor]:
    """The most that a packed v, and −v, can be after the Markov states' move from each node."""
    grid = E.grid

    def highest(f: Tensor, terminal: Tensor | None) -> Tensor:
        top = grid.unpacked(f.reshape(size(grid.packed_axes) // size(grid.shocks), -1).amax(-1))
        top = top.view(tuple(grid.nodes.values()))
        if terminal is not None:
            top = torch.cat([top[1:], terminal.amax(-1)[None]])
        return E.over_chains(top, _highest).reshape(-1)

    terminal = None if E.model.horizon is None else E.terminal_outcomes()[0].nan_to_num(neginf=0)
    return highest(v, terminal), highest(-v, None if terminal is None else -terminal)


@torch.no_grad()
def reach(E: Encoder, v: Tensor) -> Tensor:
    """How far one draw can move each entry of w, given a packed v: 0 where it is sure."""
    move, sides = E.split.second, extremes(E, v)
    may_vanish = bool(move.noise and move.discount.names)
    span = torch.empty(tuple(E.axes.values()), dtype=torch.float64)
    for piece, (place, weight), _ in E.pieces():
        weight = torch.ones((1,), dtype=torch.float64) if weight is None else weight
        tops = [torch.where(weight > 0, side[place], -torch.inf).amax(0) for side in sides]
        high, low = (top.clamp(min=0) if may_vanish else top for top in tops)
        span[piece] = weight.sum(0) * (high + low).clamp(min=0)
    return span.view(E.split.shape)


def _highest(P: Kernel, f: Tensor) -> Tensor:
    return P.highest(f)
