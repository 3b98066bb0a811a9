"""What the grid itself does to an answer: between its points, and at its edges.

An edge can decide in three ways. The policy may leave the grid, and be put back on it. A choice may
lose only because it would leave. Or the best choice may lie beyond the top of its own list. The
last two are judged with v extended along its last slope.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from faithful_sa.core.equation import Remarks
from faithful_sa.core.krylov import krylov
from faithful_sa.program.choice_set import ChoiceSet
from faithful_sa.program.grid.decoder import Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.grid.post_decision import factorise
from faithful_sa.program.grid.transition import Transition, sites_of
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.motion import Rule
from faithful_sa.program.model.period import Discount, Period
from faithful_sa.program.model.points import Points, ravelled, size
from faithful_sa.solvers.algebra.sweepable import Sweepable

_RARE = 1e-6  # a smaller chance of leaving the grid is not worth a warning
_BEYOND = 1e-6  # of the grid's spacing, so that rounding is not taken for leaving
_GAIN = 1e-7  # of a value: less may be rounding, or the solver's error
# Any grid's top binds for the richest. It matters from these shares of the time or of the states.
_OF_TIME, _OF_STATES = 0.003, 0.15
_LASTING = 0.995  # the chance that a path goes on, in counting its time: about 200 periods
_FEWEST_STATES, _FEWEST_CHOICES = 5, 8  # in a list that is taken for a grid


@torch.no_grad()
def remarks(policy: Policy, law: Tensor | None = None) -> Remarks:
    """A note if next states are interpolated, and a warning for each edge that decides.

    The `law` says where paths spend their time. By default, a rough one does.
    """
    grid, edges = policy.grid, _Edges(policy, law)
    rules = [rule for rule in grid.period.rules.values() if not rule.function.result.labels]
    if grid.model.intervals:
        return Remarks([], [doubt for doubt in map(edges.straying, rules) if doubt], policy)
    astray = [rule for rule in rules if not _stays_on_points(grid, rule)]
    between = [rule.state for rule in astray if not _gives_whole_numbers(grid, rule)]
    notes = [
        f"The bound is for the grid problem, in which the next {' and '.join(between)} is shared "
        "between its neighbours on the grid."
    ] * bool(between)
    if listed := [name for name in grid.choices if _is_grid(grid.model.choices[name])]:
        notes.append(
            f"If {' or '.join(listed)} may lie between its listed values, the grid's own error is "
            "apart from the bound, and may be far larger. model.accuracy estimates it."
        )
    doubts = [edges.leaving(rule) or edges.cut_off(rule) for rule in astray]
    doubts += [] if any(doubts) else [edges.binding(name, rules) for name in grid.choices]
    return Remarks(notes, [doubt for doubt in doubts if doubt], policy)


def piled(policy: Policy, law: Tensor) -> list[str]:
    """The doubts that only this law shows, as after a slow drift or from entrants near a top."""
    grid = policy.grid
    shaped, names = law.view(tuple(grid.nodes.values())), list(grid.nodes)
    if all(shaped.select(names.index(name), -1).sum() <= _OF_TIME for name in grid.period.rules):
        return []
    return [] if remarks(policy).doubts else list(remarks(policy, law).doubts)


def gridded(grid: Grid) -> tuple[list[str], list[str]]:
    """The states and the finite choices whose values stand for all numbers between them."""
    model = grid.model
    real = {n for n in model.values if model.variables[n].shown.is_floating_point}

    def is_fine(rule: Rule) -> bool:
        if rule.function.result.labels or grid.nodes[rule.state] == 1:
            return False
        if rule.state in model.sloped or (
            rule.state in real and grid.nodes[rule.state] >= _FEWEST_STATES
        ):
            return True
        return not (_stays_on_points(grid, rule) or _gives_whole_numbers(grid, rule))

    states = [name for name, rule in grid.period.rules.items() if is_fine(rule)]
    choices = [
        name
        for name, x in model.choices.items()
        if (name in real and len(x) >= _FEWEST_CHOICES)
        or any(x.equal(model.values[state]) for state in states)
    ]
    return states, choices


def at_the_edge(policy: Policy, rule: Rule, below: bool = False) -> Tensor:
    """At each node, the chance that the next state is below its grid, or also at its top."""
    grid, model, discount = policy.grid, policy.grid.model, policy.grid.period.discount
    affected = torch.zeros(size(grid.nodes), dtype=torch.float64)
    for points, share in policy.taken():
        noisy, chance = grid.period.with_noise(points, {*rule.function.names, *discount.names})
        x, top = rule.function(noisy), model.values[rule.state][-1]
        out = _outside(rule, x) & (x < top) if below else _outside(rule, x) | (x >= top)
        out = out & (discount.factor(noisy) > 0)
        if model.horizon is not None and isinstance(model.terminal, Tensor):
            out = out & (points["t"] < model.horizon - 1)
        _add(affected, grid, points, (chance * share * grid.chance(points)).where(out, 0))
    return affected


def _add(by_node: Tensor, grid: Grid, points: Points, mass: Tensor) -> None:
    mass, rows = torch.broadcast_tensors(mass, ravelled(points.index, grid.nodes))
    by_node.index_add_(0, rows.reshape(-1), mass.reshape(-1))


def _is_grid(values: Tensor) -> bool:
    return len(values) >= _FEWEST_CHOICES and bool(values.frac().any())


def _stays_on_points(grid: Grid, rule: Rule) -> bool:
    """Its own arguments are often few, and then settle the matter without the policy."""
    function, values = rule.function, grid.model.values[rule.state]
    own = grid.among(function.names)
    if size(own) > size(grid.axes) or set(own) != set(function.names):
        return False
    return all(torch.isin(function(points), values).all() for _, points in grid.pieces(own))


def _gives_whole_numbers(grid: Grid, rule: Rule) -> bool:
    """Whether it does so on a grid of whole numbers without gaps."""
    function, values = rule.function, grid.model.values
    own = values[rule.state]
    idle = dict.fromkeys(grid.model.intervals, own[0])  # they move only its chances
    if own.frac().any() or (own.diff() != 1).any() or set(function.names) - {*values, *idle}:
        return False
    pieces = grid.pieces({name: len(values[name]) for name in function.names if name in values})
    return not any(function(x.plus({}, idle)).nan_to_num().frac().any() for _, x in pieces)


def _outside(rule: Rule, x: Tensor) -> Tensor:
    assert rule.grid is not None
    slack = _BEYOND * (rule.grid.diff().min() if len(rule.grid) > 1 else 1)
    return (x < rule.grid[0] - slack) | (x > rule.grid[-1] + slack)


def _span(name: str, values: Tensor | None) -> str:
    assert values is not None
    return f"{name}, [{values.min():g}, {values.max():g}]"


class _Edges:
    def __init__(self, policy: Policy, law: Tensor | None) -> None:
        self._law = law
        self._policy, self._grid, self._model = policy, policy.grid, policy.grid.model
        self._decided = policy.decided  # now, before any of the user's functions can change

    def leaving(self, rule: Rule) -> str | None:
        grid, model, function, discount = (
            self._grid,
            self._model,
            rule.function,
            self._grid.period.discount,
        )
        leaving, example = torch.zeros(size(grid.nodes), dtype=torch.float64), ""
        for points, share in self._policy.taken():
            noisy, chance = grid.period.with_noise(points, {*function.names, *discount.names})
            if not (out := _outside(rule, function(noisy))).any():
                continue
            chance = chance * share * grid.chance(points)
            out = out & (chance * discount.factor(noisy) > 0)
            if model.horizon is not None and isinstance(model.terminal, Tensor):
                out = out & (points["t"] < model.horizon - 1)
            _add(leaving, grid, points, chance.where(out, 0))
            if not example and out.any():
                point = noisy.first(out)
                example = f"{function(point).item():.6g} from {point.described(function.names)}"
        if not (count := int((leaving > _RARE).sum())):
            return None
        return (
            f"The chosen policy leaves the grid of {_span(rule.state, rule.grid)}, at {count:,} of "
            f"{len(leaving):,} states: it reaches {example}. That counts as the nearest end. Widen "
            "the grid, or clamp the transition if this is meant."
        )

    def straying(self, rule: Rule) -> str | None:
        """With intervals, w goes on beyond the grid, so only much time at its ends matters."""
        values = self._model.values[rule.state]
        if rule.state not in self._model.sloped:
            return self.leaving(rule)
        if not (extent := self._extent(at_the_edge(self._policy, rule))):
            return None
        if under := self._extent(at_the_edge(self._policy, rule, below=True)):
            return (
                f"The chosen policy falls below the grid of {_span(rule.state, values)}, {under}. "
                "There the value is only extrapolated. Begin the grid at the lowest value that can "
                "be reached, such as the borrowing limit, or narrow the Interval."
            )
        if self._is_capped(rule):
            return None
        return (
            f"The chosen policy reaches the top of the grid of {_span(rule.state, values)}, or "
            f"leaves it, {extent}. Beyond the grid the value is only extrapolated. Widen it, "
            "or clamp the transition if that limit is real. If no grid is wide enough, the model "
            "has no long run, and its value may be infinite."
        )

    def _is_capped(self, rule: Rule) -> bool:
        """Whether the transition itself keeps to the top, even a little beyond the choices."""
        period, top = self._grid.period, self._model.values[rule.state][-1]
        for (points, _), k in product(self._policy.taken(), (-1e-3, 1e-3)):
            widths = {n: torch.sub(*period.ends_of(n, points)) for n in self._model.intervals}
            other = points.plus({}, {n: points[n] + k * width for n, width in widths.items()})
            x = rule.function(period.with_noise(other, rule.function.names)[0])
            if (_outside(rule, x) & (x > top)).any():
                return False
        return True

    def cut_off(self, rule: Rule) -> str | None:
        grid, D = self._grid, self._policy.D
        if D.count == 1 or not self._may_leave(rule):
            return None
        wider = self._extended([rule.state])
        wider.maximiser = ChoiceSet(self._model)
        longer, own = (Encoder(x.grid, x.split).after(self._u) for x in (wider, D))
        w = self._policy.w + (longer - own)
        (top, chosen), kept = wider.decide(w), wider.following(w, self._decided.best)
        better = top - kept > _GAIN * (kept.abs() + kept.abs().median())
        affected, example = torch.zeros(size(grid.nodes), dtype=torch.float64), ""
        for piece, points in wider.pieces(1) if better.any() else ():
            _add(affected, grid, points, better[piece] * grid.chance(points))
            if not example and better[piece].any():
                example = (
                    wider.maximiser.choosing(points, chosen[piece]).first(better[piece]).described()
                )
        if not (extent := self._extent(affected)):
            return None
        return (
            f"A choice that leaves the grid of {_span(rule.state, rule.grid)}, counts as its "
            f"nearest end, and might otherwise have won {extent}, as at {example}. Widen the grid, "
            "or clamp the transition if this is meant."
        )

    def _may_leave(self, rule: Rule) -> bool:
        """Whether a feasible choice can, before the end. The rule alone mostly says no."""
        grid, model, names = self._grid, self._model, rule.function.names

        def leaves(points: Points) -> Tensor:
            noisy, _ = grid.period.with_noise(points, names)
            return _outside(rule, rule.function(noisy))

        cost = grid.period.outcomes(names)
        if not any(leaves(points).any() for _, points in grid.pieces(grid.among(names), cost)):
            return False
        axes = grid.among({*names, *names_of(model.feasible)})
        nodes = {name: n for name, n in grid.packed_axes.items() if name not in grid.shocks}
        axes = nodes | {name: n for name, n in axes.items() if name not in grid.nodes}
        for _, points in grid.pieces(grid.cells | grid.choices if model.limits else axes, cost):
            out, feasible = leaves(points), grid.period.feasible(points)
            if model.horizon is not None and isinstance(model.terminal, Tensor):
                out = out & (points["t"] < model.horizon - 1)
            if (out if feasible is None else out & feasible).any():
                return True
        return False

    def binding(self, name: str, rules: list[Rule]) -> str | None:
        """Would one more step above the top of this choice's list be feasible, and better?"""
        grid, values = self._grid, self._model.choices[name]
        if len(values) < _FEWEST_STATES or self._model.variables[name].labels:
            return None
        top, below = values.topk(2).values
        # Short lists, whole numbers and shares mostly end at a real limit, unless at a state's top.
        is_grid = _is_grid(values) and (values.min(), top) != (0, 1)
        moved = [
            x for x in rules if name in x.function.names and grid.nodes[x.state] >= _FEWEST_STATES
        ]
        if not is_grid and not moved:
            return None
        wider = self._extended([rule.state for rule in rules], whole=True)
        affected = torch.zeros(size(grid.nodes), dtype=torch.float64)
        for points, share in self._policy.taken():
            chance = (share * grid.chance(points) * (points[name] == top)).expand(points.shape)
            if not (at_top := chance > _RARE).any():
                continue
            rows = points.take(at_top)
            beyond = rows.plus({}, {name: (2 * top - below).repeat(rows.shape)})
            try:
                now, then = (wider.options(x).values(self._u) for x in (rows, beyond))
                counts = is_grid or sum(self._passes_top(rule, beyond) for rule in moved) > 0
            except ValueError:  # a table ends there, so the limit is real
                return None
            better = (then - now > _GAIN * now.abs()) & counts
            _add(affected, grid, rows, chance[at_top] * better)
        if not (extent := self._extent(affected)):
            return None
        return (
            f"The top of the grid of {_span(name, values)}, binds: more would be chosen {extent}. "
            f"So the grid decides the answer. Widen it, or put {name} <= {top:g} in feasible if "
            "that limit is real."
        )

    def _passes_top(self, rule: Rule, rows: Points) -> Tensor:
        noisy, _ = self._grid.period.with_noise(rows, rule.function.names)
        x = rule.function(noisy).expand(noisy.shape).reshape(-1, len(rows))
        return (_outside(rule, x) & (x > self._model.values[rule.state][0])).any(0)

    def _extended(self, states: Collection[str], whole: bool = False) -> Decoder:
        """D on longer grids. If `whole`, it reads u and not w."""
        grid = self._grid.with_period(Period(self._model, self._grid.period.stand_ins, states))
        split = replace(factorise(grid), doomed=self._policy.D.split.doomed)
        if whole:
            split = replace(split, first=split.whole, late_reward=False, doomed=None)
        return Decoder(grid, split)

    @cached_property
    def _u(self) -> Tensor:
        if not self._model.preferences.additive:
            return self._policy.w
        return Encoder(self._grid, self._policy.D.split).ahead(
            self._grid.without_draws(self._decided.v)
        )

    def _extent(self, affected: Tensor) -> str | None:
        """In words, from each node's chance that an edge decides. None if it hardly matters."""
        if not affected.any():
            return None
        states = affected.sum() / (
            len(affected) if self._grid.possible is None else len(self._grid.possible)
        )
        if states > _OF_STATES:
            return f"at {states:.0%} of the states"
        time = affected @ (self._visits if self._law is None else self._law)
        return f"about {float(f'{100 * time:.1g}'):g}% of the time" if time > _OF_TIME else None

    @cached_property
    def _visits(self) -> Tensor:
        """Roughly where paths spend their time, from a start in the lower half of each grid."""
        grid, model = self._grid, self._model
        start = grid.unpacked(torch.ones(size(grid.packed_axes) // size(grid.shocks)).double())
        start = start.view(tuple(grid.nodes.values()))
        for axis, (name, length) in enumerate(grid.nodes.items()):
            first = name == "t" and model.horizon is not None
            kept = 1 if first else (length + 1) // 2 if name in grid.period.rules else length
            lower = start.index_fill(axis, torch.arange(kept, length), 0)
            start = lower if lower.any() else start
        move = replace(self._policy.D.split.whole, discount=Discount(ends=model.ends))
        transition, start = Transition(self._policy, move), start.reshape(-1)
        if model.horizon is not None:
            return (visits := transition.lifetime(start)) / visits.sum()
        forward = transition.product().transposed().scaled(_LASTING)
        visits, converged = krylov(forward, start, _OF_TIME, budget=100)
        if not converged:  # as where all drift one way, which sweeps follow at once
            sweeps = Sweepable(sites_of(grid).reversed(), transition.M.T.tocsr(), _LASTING)
            visits = sweeps.solve(start, _OF_TIME).d
        return (visits := visits.clamp(min=0)) / visits.sum()
