"""One draw of the way from an entry of w to the next period: noise, states and shocks."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import Noise
from faithful_sa.markov.kernel import Kernel
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import Grid, Points, ravelled, size, unravelled
from faithful_sa.program.variables import Finite, Markov


class Arrival(NamedTuple):
    """An entry of T̂w is reward + weight · (D w)(points). Each has shape (draws, entries)."""

    points: Points
    weight: Tensor
    reward: Tensor | None


def with_draws(grid: Grid, points: Points, names: Collection[str], noise: Noise) -> Points:
    """Points of shape (draws, count), with these shocks or noises drawn afresh at each."""
    laws = grid.model.shocks | grid.model.noise
    for name in names:
        if isinstance(law := laws[name], Finite):
            points = points.plus({name: law.draw_index(noise, points.shape[1])})
        else:
            points = points.with_drawn(name, law.draw(noise, points.shape[1]), points.shape)
    return points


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
        self._chains = {
            name: state.P.sampler(index[name])
            for name, state in model.states.items()
            if isinstance(state, Markov)
        }
        paid = model.reward.names if E.split.late_reward else ()
        self._noise = [name for name in model.noise if name in (*E.split.second.noise, *paid)]

    @torch.no_grad()
    def __call__(self, noise: Noise) -> Arrival:
        E, shape = self._E, (noise.steps * noise.batch, self._count)
        grid, step, model = E.grid, E.split.second, E.model
        noise = noise if self._owner is None else _Common(noise, self._owner)
        here = with_draws(grid, grid.points(self._index, shape), self._noise, noise)
        index = {name: draw(noise).long() for name, draw in self._chains.items()}
        index = step.draw(grid, here, noise) | index
        there = with_draws(grid, grid.points(index, shape), self._shocks, noise)
        weight = step.discounted(torch.ones(shape, dtype=torch.float64), here)
        assert weight is not None
        weight = weight.nan_to_num(0, 0, 0)
        reward = E.late_reward(here).expand(shape) if E.split.late_reward else None
        if model.horizon is None:
            return Arrival(there, weight, reward)
        last = index["t"] == model.horizon - 1
        legacy = weight * last * self._terminal(there, noise)
        there = there.plus({"t": index["t"] + ~last})
        return Arrival(there, weight * ~last, legacy if reward is None else legacy + reward)

    def _terminal(self, points: Points, noise: Noise) -> Tensor:
        grid, model = self._E.grid, self._E.model
        if isinstance(model.terminal, Tensor):
            return model.terminal
        missing = [name for name in model.shocks if name not in points.index]
        points = with_draws(grid, points, missing, noise)
        after = {"t": torch.tensor([model.horizon], dtype=torch.float64)}
        return model.terminal(points.plus({"t": torch.tensor(0)}, tables=after))


@torch.no_grad()
def reach(E: Encoder, v: Tensor) -> Tensor:
    """How far one draw can move each entry of w, given v at the cells: 0 where it is sure."""
    grid, step = E.grid, E.split.second

    def highest(f: Tensor, terminal: Tensor | None) -> Tensor:
        top = f.reshape(*grid.nodes.values(), -1).amax(-1)
        if terminal is not None:
            top = torch.cat([top[1:], terminal.reshape(1, *top.shape[1:], -1).amax(-1)])
        return E.over_chains(top, _highest).reshape(-1)

    terminal = None if E.model.horizon is None else E.terminal()
    sides = highest(v, terminal), highest(-v, None if terminal is None else -terminal)
    may_vanish = bool(step.noise) and (step.ends is not None or callable(step.beta))
    span = torch.empty(tuple(E.axes.values()), dtype=torch.float64)
    for piece, (place, weight), _ in E.pieces():
        weight = torch.ones((1,), dtype=torch.float64) if weight is None else weight
        tops = [torch.where(weight > 0, side[place], -torch.inf).amax(0) for side in sides]
        high, low = (top.clamp(min=0) if may_vanish else top for top in tops)
        span[piece] = weight.sum(0) * (high + low).clamp(min=0)
    return span.view(E.split.shape)


def _highest(P: Kernel, f: Tensor) -> Tensor:
    return P.highest(f)
