"""Whether the edge of a grid, and not the model, decides the answer.

An edge can decide in three ways. The policy may leave the grid, and be put back on it. A choice may
lose only because it would leave. Or the best choice may lie beyond the top of its own list. The
last two are judged with v extended along its last slope.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.krylov import krylov
from faithful_sa.program.choice_set import ChoiceSet
from faithful_sa.program.continuation.table import Table
from faithful_sa.program.expectation.summed import Summed
from faithful_sa.program.grid.chains import sites_of
from faithful_sa.program.grid.factorisation import factorise
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.maximise.listed import ListedMaximum
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.motion import Rule
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Points, ravelled, size
from faithful_sa.program.numerics import weighted
from faithful_sa.program.results.refinable import FEWEST_STATES, is_grid
from faithful_sa.program.stage.policy import Policy
from faithful_sa.solvers.algebra.sweepable import Sweepable

# Any grid's top binds for the richest. It matters from these shares of the time or of the states.
MUCH_OF_THE_TIME, _MANY_STATES = 0.003, 0.15

_RARE = 1e-6  # a smaller chance of leaving the grid is not worth a warning
_BEYOND = 1e-6  # of the grid's spacing, so that rounding is not taken for leaving
_GAIN = 1e-7  # of a value: less may be rounding, or the solver's error
_SURVIVAL = 0.995  # the chance that a path goes on, in counting its time: about 200 periods
_NUDGE = 1e-3  # of an interval's width, by which choices are moved to see if a top holds


def at_the_edge(policy: Policy, rule: Rule, below: bool = False) -> Tensor:
    """Return each node's chance that the next state is outside its grid or at its top.

    With `below`, only falling below the grid counts.
    """
    chances = _zeros(policy.grid)
    for noisy, x, chance in _next_values(policy, rule):
        if (out := is_at_the_edge(rule, x, below)).any():
            _add(chances, policy.grid, noisy, chance.where(out, 0))
    return chances


def is_at_the_edge(rule: Rule, x: Tensor, below: bool = False) -> Tensor:
    """Return whether these next values count in `at_the_edge`."""
    assert rule.grid is not None
    top = rule.grid[-1]
    return _outside(rule, x) & (x < top) if below else _outside(rule, x) | (x >= top)


def next_values(period: Period, rule: Rule, chosen: Points) -> tuple[Points, Tensor, Tensor]:
    """Return points with their noise, this state's next value there, and the noise's chance.

    The chance is 0 where nothing follows.
    """
    noisy, chance = period.with_noise(chosen, {*rule.function.names, *period.discount.names})
    counts = (period.discount.factor(noisy) > 0) & _next_counts(period.model, chosen)
    return noisy, rule.function(noisy), chance.where(counts, 0)


class Edges:
    """Each test returns the text of a warning, or None.

    Args:
        law: where paths spend their time. By default, a rough law is found when it is needed.
    """

    def __init__(self, policy: Policy, law: Tensor | None = None) -> None:
        self._policy, self._grid, self._model, self._law = policy, policy.grid, policy.model, law
        self._best = policy.best  # now, before any of the user's functions can change

    def leaving(self, rule: Rule) -> str | None:
        """Does the policy leave this state's grid?"""
        grid, function = self._grid, rule.function
        chances, example = _zeros(grid), ""
        for noisy, x, chance in _next_values(self._policy, rule):
            if not (out := _outside(rule, x) & (chance > 0)).any():
                continue
            _add(chances, grid, noisy, chance.where(out, 0))
            if not example:
                point = noisy.first(out)
                example = f"{function(point).item():.6g} from {point.described(function.names)}"
        if not (count := int((chances > _RARE).sum())):
            return None
        return (
            f"The chosen policy leaves the grid of {_span(rule.state, rule.grid)}, at {count:,} of "
            f"{len(chances):,} states: it reaches {example}. That counts as the nearest end. Widen "
            "the grid, or clamp the transition if this is meant."
        )

    def extrapolated(self, rule: Rule) -> str | None:
        """Do continuous choices spend much time at a grid's ends, beyond which w only goes on?"""
        if rule.state not in self._model.sloped:
            return self.leaving(rule)
        if not (extent := self._extent(at_the_edge(self._policy, rule))):
            return None
        span = _span(rule.state, rule.grid)
        if below := self._extent(at_the_edge(self._policy, rule, below=True)):
            return (
                f"The chosen policy falls below the grid of {span}, {below}. There the value is "
                "only extrapolated. Begin the grid at the lowest value that can be reached, such "
                "as the borrowing limit, or narrow the Interval."
            )
        if self._is_capped(rule):
            return None
        return (
            f"The chosen policy reaches the top of the grid of {span}, or leaves it, {extent}. "
            "Beyond the grid the value is only extrapolated. Widen it, or clamp the transition if "
            "that limit is real. If no grid is wide enough, the model has no long run, and its "
            "value may be infinite."
        )

    def cut_off(self, rule: Rule) -> str | None:
        """Would a listed choice that leaves this state's grid win, if the grid went on?"""
        grid, table = self._grid, self._policy.continuation
        if table.choices.count == 1 or not self._may_leave(rule):
            return None
        wider = self._extended([rule.state])
        extended, clamped = (Summed(x).after_choice(self._u) for x in (wider, table))
        rival = ListedMaximum(wider, self._policy.w + (extended - clamped))
        kept = rival.following(self._best.index)
        better = rival.best.value - kept > _GAIN * (kept.abs() + kept.abs().median())
        if not better.any():
            return None
        chances, example = _zeros(grid), ""
        for piece, states in wider.pieces(1):
            _add(chances, grid, states, better[piece] * grid.chance(states))
            if not example and better[piece].any():
                example = rival.at_best(piece, states).first(better[piece]).described()
        if not (extent := self._extent(chances)):
            return None
        return (
            f"A choice that leaves the grid of {_span(rule.state, rule.grid)}, counts as its "
            f"nearest end, and might otherwise have won {extent}, as at {example}. Widen the grid, "
            "or clamp the transition if this is meant."
        )

    def binding(self, name: str, rules: list[Rule]) -> str | None:
        """Would one more step above the top of this choice's list be feasible, and better?"""
        grid, values = self._grid, self._model.choices[name]
        if len(values) < FEWEST_STATES or self._model.variables[name].labels:
            return None
        top, second = values.topk(2).values
        # Short lists, whole numbers and shares mostly end at a real limit, unless at a state's top.
        open_ended = is_grid(values) and (values.min(), top) != (0, 1)
        moved = [
            rule
            for rule in rules
            if name in rule.function.names and grid.nodes[rule.state] >= FEWEST_STATES
        ]
        if not open_ended and not moved:
            return None
        wider, chances = None, _zeros(grid)
        for chosen, share in self._policy.taken():
            chance = (share * grid.chance(chosen) * (chosen[name] == top)).expand(chosen.shape)
            if not (at_top := chance > _RARE).any():
                continue
            wider = wider or self._extended([rule.state for rule in rules]).over_nodes()
            rows = chosen.take(at_top)
            beyond = rows.plus({}, {name: (2 * top - second).repeat(rows.shape)})
            try:
                now, then = (wider.options(x).values(self._u) for x in (rows, beyond))
                counts = open_ended or sum(self._passes_top(rule, beyond) for rule in moved) > 0
            except ValueError:  # a user's table ends there, so the limit is real
                return None
            _add(chances, grid, rows, chance[at_top] * ((then - now > _GAIN * now.abs()) & counts))
        if not (extent := self._extent(chances)):
            return None
        return (
            f"The top of the grid of {_span(name, values)}, binds: more would be chosen {extent}. "
            f"So the grid decides the answer. Widen it, or put {name} <= {top:g} in feasible if "
            "that limit is real."
        )

    def _is_capped(self, rule: Rule) -> bool:
        """Return whether the transition keeps to the top, even a little beyond the choices."""
        period, top = self._grid.period, self._model.values[rule.state][-1]
        for chosen, _ in self._policy.taken():
            widths = {n: torch.sub(*period.ends_of(n, chosen)) for n in self._model.intervals}
            for nudge in (-_NUDGE, _NUDGE):
                nudged = chosen.plus({}, {n: chosen[n] + nudge * x for n, x in widths.items()})
                x = rule.function(period.with_noise(nudged, rule.function.names)[0])
                if (_outside(rule, x) & (x > top)).any():
                    return False
        return True

    def _may_leave(self, rule: Rule) -> bool:
        """Return whether a feasible choice can, before the end. The rule alone mostly says no."""
        grid, model, names = self._grid, self._model, rule.function.names

        def leaves(points: Points) -> Tensor:
            noisy, _ = grid.period.with_noise(points, names)
            return _outside(rule, rule.function(noisy))

        cost = grid.period.outcomes(names)
        if not any(leaves(points).any() for _, points in grid.pieces(grid.among(names), cost)):
            return False
        axes = grid.cells | grid.choices
        if not model.limits:  # then the axes that `feasible` and the rule ignore can be left out
            taken = grid.among({*names, *names_of(model.feasible)})
            axes = {name: n for name, n in grid.packed_axes.items() if name not in grid.shocks}
            axes |= {name: n for name, n in taken.items() if name not in grid.nodes}
        for _, points in grid.pieces(axes, cost):
            out, feasible = (
                leaves(points) & _next_counts(model, points),
                grid.period.feasible(points),
            )
            if (out if feasible is None else out & feasible).any():
                return True
        return False

    def _passes_top(self, rule: Rule, rows: Points) -> Tensor:
        noisy, _ = self._grid.period.with_noise(rows, rule.function.names)
        x = rule.function(noisy).expand(noisy.shape).reshape(-1, len(rows))
        return (_outside(rule, x) & (x > self._model.values[rule.state][0])).any(0)

    def _extended(self, states: Collection[str]) -> Table:
        """Return the table in which these states' grids go on along a line, under a plain max."""
        grid = self._grid.with_period(Period(self._model, self._grid.period.stand_ins, states))
        split = replace(factorise(grid), doomed=self._policy.continuation.split.doomed)
        return Table(grid, split, ChoiceSet(self._model))

    @cached_property
    def _u(self) -> Tensor:
        """The expected value of the next nodes."""
        if not self._model.preferences.additive:  # then the table reads that, and calls it w
            return self._policy.w
        expectation = self._policy.stage.expectation
        return expectation.over_chains(expectation.over_shocks(self._best.value))

    def _extent(self, chances: Tensor) -> str | None:
        """Put each node's chance that an edge decides into words, or None if it hardly matters."""
        if not chances.any():
            return None
        states = chances.sum() / self._grid.indicator().sum()
        if states > _MANY_STATES:
            return f"at {states:.0%} of the states"
        time = chances @ (self._visits if self._law is None else self._law)
        if time > MUCH_OF_THE_TIME:
            return f"about {float(f'{100 * time:.1g}'):g}% of the time"
        return None

    @cached_property
    def _visits(self) -> Tensor:
        """Roughly where paths spend their time, from a start in the lower half of each grid."""
        grid, start = self._grid, self._grid.indicator()
        for axis, (name, length) in enumerate(grid.nodes.items()):
            kept = (length + 1) // 2 if name in grid.period.rules else length
            kept = 1 if name == "t" and grid.has_periods else kept
            lower = start.index_fill(axis, torch.arange(kept, length), 0)
            start = lower if lower.any() else start
        chain, start = self._policy.transition(), start.reshape(-1)
        if grid.has_periods:
            visits = chain.lifetime(start)
            return visits / visits.sum()
        forward = chain.product().transposed().scaled(_SURVIVAL)
        visits, converged = krylov(forward, start, MUCH_OF_THE_TIME, budget=100)
        if not converged:  # as where all drift one way, which sweeps follow at once
            sweeps = Sweepable(sites_of(grid).reversed(), chain.M.T.tocsr(), _SURVIVAL)
            visits = sweeps.solve(start, MUCH_OF_THE_TIME).d
        visits = visits.clamp(min=0)
        return visits / visits.sum()


def _next_values(policy: Policy, rule: Rule) -> Iterator[tuple[Points, Tensor, Tensor]]:
    """Yield `next_values` at the policy's points, times the chances of the shocks and choices."""
    for chosen, share in policy.taken():
        noisy, x, chance = next_values(policy.grid.period, rule, chosen)
        yield noisy, x, weighted(chance, share * policy.grid.chance(chosen))


def _next_counts(model: Declaration, points: Points) -> Tensor | bool:
    """After the last period, the states matter only if the terminal value takes them."""
    if model.horizon is not None and isinstance(model.terminal, Tensor):
        return points["t"] < model.horizon - 1
    return True


def _zeros(grid: Grid) -> Tensor:
    return torch.zeros(size(grid.nodes), dtype=torch.float64)


def _add(by_node: Tensor, grid: Grid, points: Points, mass: Tensor) -> None:
    mass, rows = torch.broadcast_tensors(mass, ravelled(points.index, grid.nodes))
    by_node.index_add_(0, rows.reshape(-1), mass.reshape(-1))


def _outside(rule: Rule, x: Tensor) -> Tensor:
    assert rule.grid is not None
    slack = _BEYOND * (rule.grid.diff().min() if len(rule.grid) > 1 else 1)
    return (x < rule.grid[0] - slack) | (x > rule.grid[-1] + slack)


def _span(name: str, values: Tensor | None) -> str:
    assert values is not None
    return f"{name}, [{values.min():g}, {values.max():g}]"
