"""The oracles of a program. T̂ draws the next states and shocks, and only then takes the max:

    (T̂ w)(p) = weight · max over a of q(x′, ξ′, a; w)       unbiased
    (Ŝ v)(x) = max over a of q(x, ξ, a; Ê v)                biased upward

Where v is large or its shocks are continuous, q is computed at the drawn points alone. A step then
costs the same however finely, or in how many dimensions, the shocks vary.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import operand
from faithful_sa.core.noise import Noise
from faithful_sa.program.grid.checks import require_full_pass
from faithful_sa.program.grid.decoder import Decoder, Options
from faithful_sa.program.grid.discounting import discounting
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.grid.risk import Risk
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.points import Points, size, unravelled
from faithful_sa.program.numerics import weighted
from faithful_sa.program.results.edges import remarks
from faithful_sa.program.sample.draws import Arrival, Arrivals, luck_of, reach
from faithful_sa.program.sample.pooled import NextNodes, Nodes, Values
from faithful_sa.sampling import coupling
from faithful_sa.sampling.operator import Linearised, Operator, Pointwise
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.sampling.pilot import Pace
from faithful_sa.sampling.problem import Problem

_LARGER = 4  # times the size of w, up to which decoding all of v beats decoding the drawn points
_CHEAP = 2**27  # action values up to which a pass is spent on checking the policy
Exact = Callable[[Tensor], Tensor] | None


def has_large_v(D: Decoder) -> bool:
    """Whether q is better computed at the drawn points alone."""
    return bool(D.grid.drawn) or size(D.grid.axes) > max(_LARGER * size(D.split.axes), 256)


def unbiased(D: Decoder, exact: Exact, batch: int, stratified: bool) -> Operator:
    grid = D.grid
    if has_large_v(D):
        return AtDraws(D, exact, batch, stratified)
    beta, contracts = _contraction(D)
    problem = Problem(
        start=torch.zeros(D.split.shape, dtype=torch.float64),
        beta=beta,
        nodes=size(grid.axes),
        source=NextNodes(Encoder(grid, D.split)),
        decoder=Nodes(Values(D)),
        exact=exact,
        shifts=D.model.shifts,
        contracts=contracts,
        size_of_v=size(grid.axes),
    )
    return AtNodes(problem, batch, stratified)


def _contraction(D: Decoder) -> tuple[float, bool]:
    """The β that solvers tune themselves from, and whether every sample contracts."""
    horizon, most, _ = discounting(D)
    if math.isinf(horizon):
        raise ValueError(
            "With beta = 1, a Program can be sampled only if every policy ends. Use solve, a beta "
            "below 1, or a Simulator."
        )
    beta = most if D.model.shifts else 1 - 1 / max(horizon, 1)
    return beta, most < 1 or D.model.horizon is not None


@torch.no_grad()
def _doubts(D: Decoder, w: Tensor) -> list[str]:
    D = Decoder(D.grid.with_draws(256, seed=0), D.split)
    return list(remarks(Policy(D, w)).doubts) if _is_cheap(D) else []


def _is_cheap(D: Decoder) -> bool:
    return size(D.grid.cells) * max(D.count * D.cost, D.split.whole.cost(D.grid)) <= _CHEAP


class AtNodes(UnbiasedOracle):
    def doubts(self, w: Tensor) -> list[str]:
        assert isinstance(self.problem.decoder, Nodes)
        return _doubts(self.problem.decoder.values.D, w)


class Drawing(Operator):
    """What the two oracles that call the user's functions at each draw have in common."""

    costly = True

    def __init__(self, D: Decoder, exact: Exact, batch: int, stratified: bool) -> None:
        (beta, self.contracts), biased = _contraction(D), isinstance(self, Biased)
        start = torch.zeros(tuple(D.grid.axes.values()) if biased else D.split.shape)
        super().__init__(start=start, beta=beta, batch=batch, biased=biased)
        self._D, self._E, self._values = D, Encoder(D.grid, D.split), Values(D)
        self._exact, self.stratified = exact, bool(stratified)
        self.size_of_v, self._entries = size(D.grid.axes), size(D.split.axes)
        self._samplers: dict[int, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_samplers": {}}  # they hold closures, and are made again

    def __repr__(self) -> str:
        return super().__repr__() + ", stratified" * self.stratified

    @property
    def shifts(self) -> bool:
        return self._D.model.shifts

    @cached_property
    def pace(self) -> Pace:
        return coupling.pace(self)

    def exact(self, w: Tensor) -> Tensor | None:
        return None if self._exact is None else self._exact(w)

    def prepare(self, w: Tensor) -> Tensor:
        return w.clone(memory_format=torch.contiguous_format)

    def apply(self, sample: Any, w: Tensor) -> Tensor:
        w = operand(w, self.start.shape, "w")
        if w.shape[: w.ndim - self.start.ndim] not in ((), (1,), (sample.replicas,)):
            raise ValueError(
                f"w has shape {tuple(w.shape)}, but the sample is for {sample.replicas} replicas."
            )
        return self.image(sample, w.expand(sample.replicas, *self.start.shape))

    def _choice_set(self, points: Points, replicas: int) -> Options:
        """Every choice at points of shape (draws, replicas · some), each in its replica's w."""
        options, each = self._D.checked(points), points.shape[1] // replicas
        first = self._entries * torch.arange(replicas).repeat_interleave(each)
        place = options.ahead.place + self._D.maximiser.spread(first)
        return options._replace(ahead=Lottery(place, options.ahead.weight))

    def _by_step(self, options: Options, steps: int) -> list[Options]:
        dim, shape = -3 if self._D.maximiser.last else -2, list(options.points.shape)
        shape[dim] = self.batch
        points = Points(self._D.model, {}, {}, tuple(shape))

        def split(x: Tensor | None) -> Any:
            shared = x is None or x.ndim < -dim or x.shape[dim] == 1
            return repeat(x, steps) if x is None or shared else x.split(self.batch, dim)

        parts = zip(*map(split, (options.reward, options.feasible, *options.ahead)), strict=True)
        risks: Any = repeat(None)
        if (risk := options.risk) is not None:
            risks = map(Risk, repeat(risk.preferences), split(risk.beta), split(risk.chance))
        return [
            Options(points, reward, ok, Lottery(*ahead), risk)
            for (reward, ok, *ahead), risk in zip(parts, risks, strict=False)
        ]


class Sample(NamedTuple):
    """One step's draws. `weight`, `reward` and `node` have shape (batch, replicas · entries)."""

    replicas: int
    weight: Tensor
    reward: Tensor | None
    options: Any
    node: Tensor | None = None

    def mean(self, values: Tensor) -> Tensor:
        values = values * self.weight
        if self.reward is not None:
            values += self.reward
        return values[0] if len(values) == 1 else values.mean(0)


class AtDraws(Drawing, Pointwise):
    """T̂, with q computed at the drawn points alone."""

    @property
    def width(self) -> int:
        return self._entries * self.batch * max(self._D.count * self._D.cost // 2, 1)

    def decode(self, w: Tensor) -> Tensor:
        require_full_pass(self._D)
        return self._values(operand(w, self.start.shape, "w"))

    def doubts(self, w: Tensor) -> list[str]:
        return _doubts(self._D, w)

    @torch.no_grad()
    def block(self, rng: np.random.Generator, steps: int, replicas: int) -> Sequence[Sample]:
        points, weight, reward = self._arrivals(rng, steps, replicas)
        by_step = self._by_step(self._choice_set(points, replicas), steps)
        rewards = repeat(None) if reward is None else reward.split(self.batch)
        return list(map(Sample, repeat(replicas), weight.split(self.batch), rewards, by_step))

    @torch.no_grad()
    def image(self, sample: Sample, prepared: Tensor) -> Tensor:
        values = self._D.value(sample.options, prepared.double().reshape(-1))
        return sample.mean(values).view(prepared.shape).to(prepared)

    @torch.no_grad()
    def linearised(self, rng: np.random.Generator, steps: int, at: Tensor) -> Linearised:
        D, w = self._D, at.reshape(-1)
        points, weight, reward = self._arrivals(rng, steps, len(at))
        options = self._choice_set(points, len(at))
        q, dim = options.values(w), D.dim(options)
        values, shares = D.maximiser.value(q, dim), D.maximiser.probabilities(q, dim)
        ahead = weighted(shares, options.ahead(w)).sum(dim)
        paid = 0 if reward is None else reward
        rows, drawn = D.maximiser.spread(torch.arange(len(w))), paid + weight * values
        return Linearised(
            matrix=options.ahead.matrix(
                rows, shares * D.maximiser.spread(weight), (len(w), len(w))
            ),
            constant=(paid + weight * (values - ahead)).sum(0),
            lowest=drawn.amin(0),
            highest=drawn.amax(0),
        )

    def spread(self, w: Tensor) -> Tensor:
        require_full_pass(self._D)
        return reach(self._E, self._values.at_cells(w))

    @property
    def decodes_by_drawing(self) -> bool:
        return bool(self._D.grid.drawn)

    def decode_afresh(self, w: Tensor, decided_at: Tensor | None, draws: int, seed: int) -> Tensor:
        D = Decoder(self._D.grid.with_draws(draws, seed), self._D.split)
        return Values(D)(w, decided_at)

    def _arrivals(self, rng: np.random.Generator, steps: int, replicas: int) -> Arrival:
        if replicas not in self._samplers:
            entries = torch.arange(self._entries).repeat(replicas)
            self._samplers = {
                replicas: Arrivals(self._E, entries, self._D.model.shocks, common=True)
            }
        return self._samplers[replicas](Noise(rng, steps, self.batch, self.stratified))


class Biased(Drawing):
    """Ŝ. Its iterate is v, so continuous shocks are averaged out of it, by draws of their own."""

    @property
    def width(self) -> int:
        cells = self.size_of_v * (self._D.count * self._D.cost if self._D.grid.drawn else 1)
        return max(self._entries, cells // 2) * self.batch

    def decode(self, w: Tensor) -> Tensor:
        grid = self._D.grid
        if grid.possible is None and grid.void is None:
            return w
        return w + grid.shown(w.new_zeros(tuple(grid.packed_axes.values())))

    def doubts(self, w: Tensor) -> list[str]:
        D = Decoder(self._D.grid.with_draws(256, seed=0), self._D.split)
        if not _is_cheap(D):
            return []
        E = Encoder(D.grid, D.split)
        return _doubts(D, E.after(E.ahead(D.grid.packed(w.double()))))

    def exact(self, w: Tensor) -> Tensor | None:
        return (
            None if (image := super().exact(w)) is None else image.where(~self.decode(w).isnan(), 0)
        )

    @torch.no_grad()
    def block(self, rng: np.random.Generator, steps: int, replicas: int) -> Sequence[Sample]:
        grid, noise = self._D.grid, Noise(rng, steps, self.batch, self.stratified)
        if replicas not in self._samplers:
            entries = torch.arange(self._entries).repeat(replicas)
            self._samplers = {replicas: NextNodes(self._E, common=False).sampler(entries)}
        node, reward, weight = self._samplers[replicas](noise)
        node += self.size_of_v * torch.arange(replicas).repeat_interleave(self._entries)
        by_step: Any = repeat(None)
        if grid.drawn:
            cells = torch.arange(self.size_of_v).repeat(replicas)[None]
            points = grid.points(unravelled(cells, grid.axes), (len(node), cells.shape[1]))
            points, _ = grid.somewhere_possible(points)
            luck = luck_of(grid, grid.drawn, noise, cells.shape[1])
            points = grid.period.drawn(points, grid.drawn, luck)
            by_step = self._by_step(self._choice_set(points, replicas), steps)
        weights, nodes = weight.split(self.batch), node.split(self.batch)
        rewards = repeat(None) if reward is None else reward.split(self.batch)
        return list(map(Sample, repeat(replicas), weights, rewards, by_step, nodes))

    @torch.no_grad()
    def image(self, sample: Sample, prepared: Tensor) -> Tensor:
        D, w = self._D, sample.mean(prepared.double().reshape(-1)[sample.node])
        if sample.options is None:
            return self._values(w.view(-1, *D.split.shape), shown=False).to(prepared)
        values = D.value(sample.options, w)
        return values.mean(0).view(prepared.shape).to(prepared)
