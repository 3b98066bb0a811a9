"""Draws the way from an entry of w to the next period: the noise, the states and the shocks."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import Noise
from faithful_sa.markov.kernel import Kernel
from faithful_sa.program.expectation.summed import Summed
from faithful_sa.program.expectation.terminal import terminal_outcomes
from faithful_sa.program.grid.chains import next_period
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.functions import Function
from faithful_sa.program.model.points import Points, ravelled, size, unravelled


class Arrival(NamedTuple):
    """An entry of T̂w is reward + weight · (D w)(points). Each has shape (draws, entries)."""

    points: Points
    weight: Tensor
    reward: Tensor | None


def draws_of(grid: Grid, names: Collection[str], noise: Noise, count: int) -> dict[str, Tensor]:
    """Draw these shocks or noises, in the shape (draws, count)."""
    laws = grid.model.shocks | grid.model.noise
    return {name: laws[name].draw(noise, count) for name in names}


class _CommonNoise(Noise):
    """Common random numbers: entry i takes those of `owner[i]`."""

    def __init__(self, noise: Noise, owner: Tensor) -> None:
        super().__init__(noise.rng, noise.steps, noise.batch, noise.stratified)
        self._noise, self._owner, self._owners = noise, owner, int(owner.max()) + 1

    def uniforms(self, shape: Sequence[int]) -> Tensor:
        if not shape[0]:
            return self._noise.uniforms(shape)
        return self._noise.uniforms((self._owners, *shape[1:])).index_select(1, self._owner)

    def bits(self, shape: Sequence[int]) -> np.ndarray:
        return self._noise.bits((self._owners, *shape[1:])).take(self._owner.numpy(), 1)


class Sampler:
    """Draws an `Arrival` for these `entries` of the flat w, one replica after another.

    Args:
        summed: the expectation that the draws stand for.
        shocks: those of the next period that are to be drawn.
        common: whether entries that differ only in what was chosen share their random numbers.
            Noise then moves the rivals in a max together, and so hardly lifts it.
    """

    def __init__(
        self, summed: Summed, entries: Tensor, shocks: Collection[str], common: bool
    ) -> None:
        self._summed, self._count, self._shocks = summed, len(entries), shocks
        grid, split, model = summed.grid, summed.split, summed.model
        index = unravelled(entries, split.axes)
        self._index = {name: i[None] for name, i in index.items()}
        unchosen = {name: length for name, length in split.axes.items() if name in grid.axes}
        self._owner = None
        if common and size(unchosen) < size(split.axes):
            replica = torch.arange(len(entries)) // size(split.axes)
            self._owner = replica * size(unchosen) + ravelled(index, unchosen)
        self._chains = {name: P.sampler(index[name]) for name, P in grid.period.chains.items()}
        paid = model.reward.names if split.late_reward else ()
        self._noise = [name for name in model.noise if name in (*split.second.noise, *paid)]

    @torch.no_grad()
    def __call__(self, noise: Noise) -> Arrival:
        summed, shape = self._summed, (noise.steps * noise.batch, self._count)
        grid, move, period = summed.grid, summed.split.second, summed.grid.period
        draws = self._draws(noise if self._owner is None else _CommonNoise(noise, self._owner))
        here = period.drawn(grid.points(self._index, shape), self._noise, draws)
        kept = {n: here.index[axis] for n, axis in move.sources.items() if isinstance(axis, str)}
        moved = period.moved(here, [name for name in summed.model.states if name in draws], draws)
        there = period.arrived(here, grid.points(kept | moved.index, shape), draws)
        weight = move.discount.factor(here).nan_to_num(0, 0, 0).expand(shape).contiguous()
        reward = summed.late_reward(here).expand(shape) if summed.split.late_reward else None
        arrival = Arrival(there, weight, reward)
        if summed.model.horizon is not None:
            arrival = _with_terminal(grid, here.index["t"], arrival)
        if grid.possible is None:
            return arrival
        there, possible = grid.somewhere_possible(arrival.points)
        return Arrival(there, arrival.weight * possible, arrival.reward)

    def _draws(self, noise: Noise) -> dict[str, Tensor]:
        """Checkpoints depend on the order in which these are drawn."""
        grid, model, count = self._summed.grid, self._summed.model, self._count
        draws = draws_of(grid, self._noise, noise, count)
        draws |= {name: draw(noise).long() for name, draw in self._chains.items()}
        draws |= {law.state: noise.uniforms((count,)) for law in self._summed.split.second.laws}
        draws |= draws_of(grid, self._shocks, noise, count)
        if isinstance(model.terminal, Function):  # it may take any of the other shocks
            draws |= draws_of(grid, [n for n in model.shocks if n not in draws], noise, count)
        return draws


def _with_terminal(grid: Grid, t: Tensor, arrival: Arrival) -> Arrival:
    """From the last period, pay the terminal value as a reward, and give what follows no weight."""
    horizon = grid.model.horizon
    assert horizon is not None
    points, weight, reward = arrival
    last = t == horizon - 1
    # Where the terminal value is not finite, no feasible choice can lead.
    terminal = grid.period.terminal(points.plus({"t": torch.tensor(horizon)})).nan_to_num(0, 0, 0)
    paid = weight * last * terminal
    points = points.plus({"t": t + ~last})
    return Arrival(points, weight * ~last, paid if reward is None else paid + reward)


@torch.no_grad()
def extremes(grid: Grid, v: Tensor) -> tuple[Tensor, Tensor]:
    """Return the most that v at the cells, and −v, can be after the chains' move from each node."""
    terminal = torch.zeros(1, dtype=torch.float64)
    if grid.has_periods:
        terminal = terminal_outcomes(grid)[0].nan_to_num(neginf=0)

    def highest(f: Tensor, after_last: Tensor) -> Tensor:
        nodes = size(grid.packed_axes) // size(grid.shocks)
        top = grid.unpacked(f.reshape(nodes, -1).amax(-1)).view(tuple(grid.nodes.values()))
        return next_period(grid, top, after_last.amax(-1), _highest)

    return highest(v, terminal), highest(-v, -terminal)


@torch.no_grad()
def range_of_draws(summed: Summed, v: Tensor) -> Tensor:
    """Return how far apart two draws of each entry of w can be, given v at the cells."""
    move, sides = summed.split.second, extremes(summed.grid, v)
    may_vanish = bool(move.noise and move.discount.names)  # then a draw can also be 0
    span = torch.empty(tuple(summed.axes.values()), dtype=torch.float64)
    for piece, (place, weight), _ in summed.parts():
        weight = torch.ones((1,), dtype=torch.float64) if weight is None else weight
        tops = [torch.where(weight > 0, side[place], -torch.inf).amax(0) for side in sides]
        high, minus_low = (top.clamp(min=0) if may_vanish else top for top in tops)
        span[piece] = weight.sum(0) * (high + minus_low).clamp(min=0)
    return span.view(summed.split.shape)


def _highest(P: Kernel, f: Tensor) -> Tensor:
    return P.highest(f)
