"""Action values of a model with intervals, at any states: q = reward + E[β · w(next states)].

A point of the unit cube stands for the continuous choices: 0 is an interval's low end, and 1 its
high end. w is read between the nodes along the states that those choices move, the `sloped` ones.
"""

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from faithful_sa.program.continuous.climb import FALLING, Objective, approaches, diverges, power_of
from faithful_sa.program.continuous.interpolant import Interpolant, Line, Pole
from faithful_sa.program.grid.decoder import Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import PIECE, Grid
from faithful_sa.program.grid.post_decision import factorise
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.period import refuse_result
from faithful_sa.program.model.points import Axes, Points, ravelled, size, unravelled
from faithful_sa.program.numerics import weighted

Reader = Callable[[Tensor, list[Tensor]], Tensor]  # of w between the nodes, as an `Interpolant` is
FIRST = "first node"  # the index, in points, of the bottom of a sloped axis
TABLE = "table"  # the index of the table that a row reads, if w holds several end to end
_COARSEST = 24  # knots
_DRAWS = 256  # that stand in for continuous shocks
_INWARD = 0.02  # of a step, by which an end of a grid moves if the value there is −∞
_NEAREST = 1e-6  # the same, if w can follow it there
_SHEER, _SLOW = 0.75, 1.1  # a power of the distance that it follows too, as in √c; and a growth
_CLEAR = 1e-5  # of that end's size, so that rounding does not show in the distance to it
_TWIN = 1e-4  # of a step: the distance over which a slope is measured


class IntervalProblem:
    """
    Attributes:
        knots: for each sloped state, the points at which w is kept: its grid, but for an end at
            which the value is −∞, such as the natural borrowing limit. That one is moved inward.
        ruined: shaped like the cells, where the value is −∞ for that reason.
        pole: that end, and how the value falls there, if one state is sloped. An end at which the
            value is finite, but its slope is not, counts too.
        twins: for each sloped state, the distance from each knot to where its slope is measured.
    """

    def __init__(self, model: Declaration) -> None:
        D = Decoder(grid := Grid(model).with_draws(_DRAWS, 0), factorise(grid))
        self.D, self.grid, self.model, self.period = D, D.grid, D.model, D.period
        self.sloped, self.count = self.model.sloped, D.count
        whole = D.split.whole
        self._move = replace(whole, sources=whole.sources | dict.fromkeys(self.sloped, FIRST))
        self._noise = whole.noise
        outcomes = self.period.outcomes(self._noise) * self._move.cost(self.grid)
        outcomes //= self.period.outcomes(self._move.noise)
        self.cost = max(outcomes, self.period.outcomes(self.model.reward.names))
        self.knots = {name: self.model.values[name] for name in self.sloped}
        self._rounding = 1e-15 * sum(x.abs().max().item() for x in self.knots.values())
        self.ruined = torch.zeros(tuple(self.grid.axes.values()), dtype=torch.bool)
        self.pole: Pole | None = None
        moved: dict[str, Tensor]
        with torch.no_grad():
            moved = {name: self._without_ruin(name) for name in self.sloped}
        self.knots = {name: x + moved[name] for name, x in self.knots.items()}
        self.moved = any(shift.any() for shift in moved.values())
        self.twins = {name: _twins(x.detach()) for name, x in self.knots.items()}
        if self.pole is not None:
            ((name, shift),) = moved.items()
            nearer = self.twins[name].abs().minimum(_TWIN / _INWARD * shift.abs())
            self.twins[name] = self.twins[name].where(shift == 0, nearer.copysign(shift))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of w."""
        return (1 + len(self.sloped), *self.grid.nodes.values())

    def at(self, t: int) -> Self:
        """That of one period."""
        other = copy(self)
        other.grid = self.grid.at(t)
        return other

    def on(self, grid: Grid) -> "IntervalProblem":
        """With other draws to stand in for continuous shocks."""
        other = copy(self)
        other.grid, other.D = grid, Decoder(grid, self.D.split)
        return other

    def with_draws(self, count: int, seed: int) -> "IntervalProblem":
        return self.on(self.grid.with_draws(count, seed))

    def coarser(self) -> "IntervalProblem | None":
        """With about a quarter of the knots along each long axis. None if none is long."""
        kept = {
            name: torch.linspace(0, len(x) - 1, max(len(x) // 4, _COARSEST)).round().long()
            for name, x in self.knots.items()
            if len(x) > 2 * _COARSEST
        }
        grids = {name: self.model.values[name].detach()[places] for name, places in kept.items()}
        if not grids:
            return None
        coarse = type(self)(self.model.regridded(grids))
        return coarse.with_draws(len(self.grid.draws.weights), 0) if self.grid.drawn else coarse

    def read(self, other: "IntervalProblem", w: Tensor) -> Tensor:
        """A w of the same model on other grids, at this one's knots."""
        table, parts = other.interpolant(w), []
        for rows in self.rows(self.grid.nodes, 1):
            bottom = rows.index | dict.fromkeys(self.sloped, torch.tensor(0))
            first = ravelled(bottom, other.grid.nodes)
            here, slopes = table(first, [rows[n] for n in self.sloped]), []
            for name in self.sloped:
                twin, distance = self.beside(rows, name)
                slopes.append((table(first, [twin[n] for n in self.sloped]) - here) / distance)
            parts.append(torch.stack([here, *slopes]))
        return torch.cat(parts, 1).view(-1)

    def interpolant(self, w: Tensor) -> Interpolant:
        """w may hold several tables for each of its first axis, which rows pick by `TABLE`."""
        names, lengths = list(self.grid.nodes), list(self.grid.nodes.values())
        lines = [
            Line(x, math.prod(lengths[names.index(n) + 1 :]), self.pole)
            for n, x in self.knots.items()
        ]
        return Interpolant(w.double().reshape(1 + len(lines), -1), lines)

    def rows(self, axes: Axes, cost: int, knots: bool = True) -> Iterator[Points]:
        """All points of `axes` in order, some rows at a time: at the knots, or else on the grid."""
        total = size(axes)
        for flat in torch.arange(total).split(max(PIECE // cost, 64)):
            rows = self.grid.points(unravelled(flat, axes), (len(flat),))
            yield self.on_knots(rows) if knots else rows

    def on_knots(self, rows: Points) -> Points:
        if not self.moved:
            return rows
        index = {name: rows.index[name] for name in self.sloped}
        return rows.plus(index, {name: self.knots[name][i] for name, i in index.items()})

    def off_grid(self, rows: Points) -> Points:
        """The same rows, with values of their own for the sloped states."""
        return rows.plus(*({name: x[name] for name in self.sloped} for x in (rows.index, rows)))

    def beside(self, rows: Points, name: str) -> tuple[Points, Tensor]:
        """The twins of rows along a sloped state, and how far away they are."""
        index = rows.index[name]
        distance = self.twins[name][index]
        return rows.plus({name: index}, {name: rows[name] + distance}), distance

    def each_choice(self, rows: Points) -> Points:
        """Each row once for each combination of the finite choices, which changes fastest."""
        if not self.grid.choices:
            return rows
        repeated = rows.take(torch.arange(len(rows)).repeat_interleave(self.count))
        return self.D.maximiser.choosing(repeated, torch.arange(self.count).repeat(len(rows)))

    def choosing(self, rows: Points, cube: Tensor) -> tuple[Points, Tensor | None]:
        """With the continuous choices, and where an interval is empty, if any is."""
        chosen, empty, crossed = self._placed(rows, cube, False)
        if crossed:  # one end may make consumption −1e-16, whose reward is NaN or +1e16
            other = self._placed(rows, cube, True)[0]
            with torch.no_grad():
                at_low, at_high = map(self.period.reward, (chosen, other))
            chosen = self._placed(rows, cube, at_low.isnan() | (at_high < at_low))[0]
        return chosen, empty

    def _placed(
        self, rows: Points, cube: Tensor, at_high: Tensor | bool
    ) -> tuple[Points, Tensor | None, bool]:
        """Also whether rounding alone has crossed some interval's ends. Then `at_high` picks."""
        empty, crossed = None, False
        for name, share in zip(self.model.intervals, cube.unbind(-1), strict=True):
            low, high = self.period.ends_of(name, rows)
            level = torch.lerp(low, high.maximum(low), share)
            if not (ordered := high >= low).all():
                close = ~ordered & (high >= low - 1e-12 * low.abs() - self._rounding)
                level = torch.where(close & at_high, high, level)
                crossed |= bool(close.any())
                if (wrong := ~(ordered | close)).any():
                    empty = wrong if empty is None else empty | wrong
            rows = rows.plus({}, {name: level})
        return rows, empty, crossed

    def guess(self) -> Tensor:
        """The flat w from which a search starts."""
        return torch.zeros(math.prod(self.shape), dtype=torch.float64)

    def admits(self, w: Tensor) -> bool:
        """Whether its values have a meaning."""
        return True

    def utility(self, reward: Tensor) -> Tensor:
        """A reward or a terminal value, on a scale where ruin is −∞."""
        return reward

    def q(self, chosen: Points, w: Interpolant, empty: Tensor | None = None) -> Tensor:
        """At points that have all their choices. It is NaN where a user's function is."""
        feasible = self.period.feasible(chosen)
        if empty is not None:
            feasible = ~empty if feasible is None else feasible & ~empty
        reward = self.period.reward(chosen, feasible)
        used = None
        if torch.is_grad_enabled():
            used = reward.isfinite() if feasible is None else reward.isfinite() & feasible
        first, xs, weight = self.outcomes(chosen, used)
        if used is not None and not used.all():
            xs, weight = [x.where(used, 0) for x in xs], weight.where(used, 0)
        terms = weighted(weight, w(first, xs))
        ahead = terms.flatten(0, terms.ndim - len(chosen.shape) - 1).sum(0)
        q = (reward + ahead).where(reward != -math.inf, -math.inf).expand(chosen.shape)
        return q if feasible is None else q.where(feasible, -math.inf)

    def outcomes(
        self, chosen: Points, used: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        """On new first axes: where w is read, as `Interpolant` takes it, and with what weight."""
        noisy, chance = self.period.with_noise(chosen, self._noise, used)
        first, weight = self._move.lottery(self.grid, noisy.plus({FIRST: torch.tensor(0)}), used)
        if TABLE in chosen:
            first = first + chosen.index[TABLE] * size(self.grid.nodes)
        weight = chance if weight is None else weighted(weight, chance)
        weight = weight.view((1,) * (first.ndim - weight.ndim) + weight.shape)
        return (
            first,
            [self.period.rules[name].function(noisy, used) for name in self.sloped],
            weight,
        )

    def derivative(self, chosen: Points, w: Interpolant) -> Lottery:
        """Of q in the flat w, at rows that have all their choices."""
        first, xs, weight = self.outcomes(chosen)
        place, slope = w.derivative(first, xs) if xs else (first[None], None)
        slope = weight[None] if slope is None else weighted(slope, weight)
        shape = torch.broadcast_shapes(place.shape, slope.shape, chosen.shape)
        return Lottery(*(x.expand(shape).flatten(0, -2) for x in (place, slope)))

    def terms(self, chosen: Points, read: Reader) -> Tensor:
        """Parts of q at rows, on a first axis, whose slopes in a choice add up to q's."""
        first, xs, weight = self.outcomes(chosen)
        later, count = weighted(weight, read(first, xs)), len(chosen)
        later = later.expand(*later.shape[:-1], count).reshape(-1, count)
        return torch.cat([self.period.reward(chosen).expand(1, count), later])

    def objective(self, rows: Points, w: Interpolant) -> Objective:
        """For rows that have their finite choices."""
        rows = rows.with_known({})  # the caller's own may need gradients later
        for function in self.model.functions:  # looked up once, and not for each evaluation
            for name in function.arguments:
                if all(other in rows for other in self.model.variables[name].names):
                    rows[name]

        def values(cube: Tensor) -> Tensor:
            parts = []
            for some in cube.split(max(2 * PIECE // (self.cost * len(rows)), 1)):
                chosen, empty = self.choosing(rows, some)
                q = self.q(chosen, w, empty)
                if not (q < math.inf).all():  # which is allowed at an end alone
                    inside = ((some > 1e-7) & (some < 1 - 1e-7)).all(-1) & ~(q < math.inf)
                    for name in self.model.intervals:
                        low, high = self.period.ends_of(name, chosen)
                        inside &= high - low > 1e-9 * low.abs()
                    if inside.any():
                        self.period.require_numbers(chosen.first(inside))
                    q = q.where(q < math.inf, -math.inf)
                parts.append(q)
            return parts[0] if len(parts) == 1 else torch.cat(parts)

        return Objective(values, lambda some: self.objective(rows.take(some), w))

    def onward(self, means: Tensor) -> Tensor:
        """w, from v's mean over the shocks and its slopes at each node."""
        E, whole = Encoder(self.grid, self.D.split), "t" in self.grid.nodes and self.model.horizon
        after = self.terminal() if whole else [0.0] * len(means)
        parts = [E.onward(x, last) for x, last in zip(means.view(self.shape), after, strict=True)]
        return torch.stack(parts)

    def terminal(self) -> Tensor:
        """Its mean over the shocks and its slopes, at each state."""
        last, model = self.at(self.model.horizon or 0), self.model
        axes = last.grid.nodes | last.grid.among(model.behind(names_of(model.terminal)))
        parts = [self.after_last(x, last.grid.chance(x, axes) > 0) for x in last.rows(axes, 1)]
        return last.over_shocks(torch.cat(parts, 1), axes).view(last.shape)

    def over_shocks(self, layers: Tensor, axes: Axes | None = None) -> Tensor:
        """From v and its slopes at the cells, or on other `axes`, to their means at the nodes."""
        axes = axes or self.grid.cells
        chance = torch.cat([self.grid.chance(x, axes).expand(x.shape) for x in self.rows(axes, 1)])
        return weighted(chance, layers).view(len(layers), size(self.grid.nodes), -1).sum(-1)

    def after_last(self, points: Points, used: Tensor | None = None) -> Tensor:
        """The terminal value and its slopes."""

        def value(points: Points) -> Tensor:
            found = self.period.terminal(points).expand(points.shape)
            if (bad := ~found.isfinite() & (True if used is None else used)).any():
                raise ValueError(
                    f"terminal is not finite at {points.first(bad).described()}. With an "
                    "Interval it may be −inf only at an end of a grid."
                )
            if isinstance(terminal := self.model.terminal, Function):
                bad = terminal.out_of_range(found) & (True if used is None else used)
                if bad.any():
                    refuse_result(terminal, points.first(bad))
            return found

        here, twins = value(points), (self.beside(points, name) for name in self.sloped)
        return torch.stack([here, *((value(twin) - here) / distance for twin, distance in twins)])

    def _without_ruin(self, name: str) -> Tensor:
        """How far to move each point of this state's grid."""
        grid, values = self.grid.with_draws(1, 0), self.model.values[name].detach()
        shift, axis = torch.zeros_like(values), list(grid.axes).index(name)
        followed = len(self.sloped) == 1 and self.model.preferences.additive
        steep = _SHEER if followed else FALLING
        for end, inward in ((0, values[1] - values[0]), (-1, values[-2] - values[-1])):
            axes = grid.cells | {name: 1}
            rows = grid.points(unravelled(torch.arange(size(axes)), axes), (size(axes),))
            near = (values[end] + inward * approaches())[:, None]
            states = rows.plus({}, {name: near})
            every = self.each_choice(rows).plus({}, {name: near})
            chosen, empty = self.choosing(
                every, torch.full((len(self.model.intervals),), 0.5).double()
            )
            reward = (
                self.utility(self.period.reward(chosen))
                .expand(chosen.shape)
                .nan_to_num(-math.inf, -math.inf, -math.inf)
            )
            reward = reward if empty is None else reward.masked_fill(empty, -math.inf)
            if names_of(self.model.feasible).isdisjoint(self.model.intervals):
                feasible = self.period.feasible(chosen)
                reward = reward if feasible is None else reward.where(feasible, -math.inf)
            ruin = diverges(falling := reward.reshape(3, -1, self.count).amax(2))
            if (sheer := diverges(falling, steep) & ~ruin).any():
                sheer &= self._stays_near(every, name, values[end])
            falling = falling[:, ruin | sheer]
            self.ruined.select(axis, end).logical_or_(
                ruin.view(self.ruined.select(axis, end).shape)
            )
            if isinstance(terminal := self.model.terminal, Function):
                after = states.plus({"t": torch.tensor(self.model.horizon)})
                last = self.utility(terminal(after)).expand(states.shape)
                falling = torch.cat([falling, last[:, diverges(last, steep)]], 1)
            if falling.numel():
                shift[end] = _INWARD * inward
            if falling.numel() and followed:
                # Newton's method needs a tangent beyond the knots, as if one could borrow a little.
                at, onward = self.model.values[name][end], self.model.horizon is not None
                self.pole = self.pole or Pole(at, power_of(falling), onward)
                share = (_CLEAR * values[end] / inward).abs().clamp(_NEAREST, _INWARD)
                shift[end] = share * inward
        return shift

    def _stays_near(self, every: Points, name: str, end: Tensor) -> Tensor:
        """Whether no choice leads much farther from an end. Then v has the reward's power there."""
        corners = torch.tensor([0.0, 1.0]).double().expand(len(self.model.intervals), 2).T
        rule = self.period.rules[name].function
        moves = (self.period.mean(rule, self.choosing(every, x)[0]) for x in corners)
        growth = torch.maximum(*((x - end) / (every[name] - end) for x in moves))
        return growth.expand(every.shape)[-1].reshape(-1, self.count).amax(1) < _SLOW


def _twins(knots: Tensor) -> Tensor:
    """So far that rounding does not show in a slope, and so near that curvature does not."""
    steps = torch.cat([knots.diff(), knots[-2:-1] - knots[-1:]])
    least = 1e-7 * (knots[-1] - knots[0]) * (1 + torch.arange(len(knots))) / len(knots) / 100
    return (_TWIN * steps.abs()).maximum(least).minimum(steps.abs() / 8).copysign(steps)
