"""Mistakes that only the variables' values show, looked for before any long work."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.program.continuation.base import OnGrid
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.continuation.table import Table
from faithful_sa.program.expectation.summed import Summed
from faithful_sa.program.expectation.terminal import chance_of_ruin
from faithful_sa.program.grid.chains import next_period
from faithful_sa.program.grid.factorisation import factorise
from faithful_sa.program.grid.grid import DRAW, PIECE, Grid
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import Points, size, unravelled
from faithful_sa.program.preferences import DiscountedSum

_SAMPLED = 2**14  # action values that are looked at in a large model; every full pass checks all
_MOST_CHECKED = 16 * PIECE  # outcomes, up to which a small model is checked everywhere at once
_MOST_SCANNED = 2**27  # action values, up to which shocks of weight 0 are looked into
_MOST_WORK = 1e12  # action values in one pass, which would take about an hour
_OFTEN_NAN = 0.1  # the share of rewards, from which avoiding them gains more than it costs
_MOST_INTERVALS = 4  # the search takes 5 points along each, in all combinations
_FEWEST_KNOTS = 3  # that a spline needs


@torch.no_grad()
def checked_table(model: Declaration) -> tuple[Table, Tensor]:
    """Return the table of a model with listed choices, and the best reward at some states.

    Those are all states of a small model, and the corners and a sample of a large one.
    """
    grid = Grid(model)
    split = factorise(grid)
    require_memory(8 * size(split.axes), f"w, over {' × '.join(split.axes)},")
    if isinstance(model.terminal, Function):
        split = replace(split, doomed=_doomed(Table(grid, split)))
    table, rewards = Table(grid, split), []
    grid.void = _void(table)
    for states in _states_to_check(table):
        options = table.every_option(states)
        grid.period.require_numbers(options.points, table.counted(options.points))
        rewards.append(table.best_reward(states, options).reshape(-1))
    often_nan = options.reward.isnan().double().mean() > _OFTEN_NAN
    table.shields_reward = bool(often_nan) and table.can_shield_reward()
    if grid.possible is not None:
        _refuse_reaching_the_impossible(table)
    return table, torch.cat(rewards)


def checked_spline(model: Declaration) -> Spline:
    """Return the spline of a model with continuous choices, or name what it cannot have."""
    name = next(iter(model.intervals))
    if len(model.intervals) > _MOST_INTERVALS:
        raise ValueError(f"At most {_MOST_INTERVALS} choices may be an Interval.")
    if model.possible is not None:
        raise ValueError(
            f"possible cannot go with the Interval {name!r}, since the value between two states "
            "needs both. Give every state a feasible choice."
        )
    if drawn := [noise for noise in model.continuous("noise") if noise in model.used]:
        raise ValueError(
            f"The continuous noise {drawn[0]!r} cannot go with the Interval {name!r}: its draw "
            "would lie inside the max. Give it as (values, weights), such as normal_quadrature "
            "makes, or declare it in shocks, as seen at the start of the next period."
        )
    if names_of(model.beta) & model.intervals.keys():
        raise ValueError("beta cannot depend on an Interval. Let ends give a chance instead.")
    for state in model.sloped:
        if len(model.values[state]) < _FEWEST_KNOTS:
            raise ValueError(
                f"An Interval moves {state!r}, so its grid needs at least {_FEWEST_KNOTS} points."
            )
    spline = Spline(model)
    if model.chances:  # chances that are wrong would not show in any value
        choices, intervals = spline.choices, spline.intervals
        with torch.no_grad():
            for rows in spline.rows(spline.grid.cells, choices.count * spline.cost):
                chosen, empty = intervals.choosing(choices.repeated(rows), intervals.middle)
                spline.period.require_numbers(chosen, None if empty is None else ~empty)
    return spline


def require_full_pass(continuation: OnGrid) -> None:
    """Raise if the model is too large for work that visits every entry of v."""
    grid, names = continuation.grid, " × ".join(continuation.grid.axes)
    remedy = "Use coarser grids, or approximate with oracle(), which draws the shocks"
    require_memory(4 * size(grid.cells), f"The problem is too large: v, over {names},", remedy)
    if (work := size(grid.cells) * continuation.choices.count) > _MOST_WORK:
        raise ValueError(
            f"The problem is too large: {names} and {' × '.join(grid.choices)} make {work:.2g} "
            f"action values, and one pass over them would take hours. {remedy}."
        )


def _doomed(table: Table) -> Tensor | None:
    """Return `Factorisation.doomed`. Choices that lead there are ruled out, so w stays finite."""
    model, ruin = table.model, chance_of_ruin(table.grid)
    if not ruin.any():
        return None
    if drawn := set(model.only_drawn) & (table.split.whole.taken | names_of(model.terminal)):
        raise ValueError(
            f"terminal is −inf at some states, and draws of {', '.join(sorted(drawn))} cannot "
            "show which choices avoid them. Use feasible, or a large finite penalty."
        )
    without_reward = Table(table.grid, replace(table.split, late_reward=False))
    return (Summed(without_reward, DiscountedSum()).after_choice(ruin) > 0).double()


def _states_to_check(table: Table) -> Iterable[Points]:
    grid, count = table.grid, table.choices.count
    cost = count * max(table.cost, table.split.whole.cost(grid))
    small = size(grid.cells) * cost <= _MOST_CHECKED and size(grid.cells) * count <= PIECE
    if not small and not _has_hidden_faults(table):
        return [_sample(grid, max(_SAMPLED // cost, 4))]
    require_full_pass(table)
    return (states for _, states in grid.pieces(grid.cells, cost))


def _sample(grid: Grid, count: int) -> Points:
    """Half of the points are corners, where most mistakes show."""
    rng, index = generator(0), {}
    for name, length in grid.cells.items():
        drawn = rng.integers(length, size=count)
        drawn[: count // 2] = rng.integers(2, size=count // 2) * (length - 1)
        drawn[:2] = 0, length - 1
        index[name] = torch.from_numpy(drawn)
    return grid.points(index, (count,))


def _has_hidden_faults(table: Table) -> bool:
    """Return whether a function is out of range anywhere, among those that a pass would miss."""
    grid, model, second = table.grid, table.model, table.split.second
    late = [*(law.function for law in second.laws), second.discount.ends, model.beta]
    for function in (*model.followed, *model.chances.values(), *late):
        if not isinstance(function, Function) or set(function.names) & set(grid.drawn):
            continue
        cost = grid.period.outcomes(function.names) * math.prod(function.shape)
        for _, points in grid.pieces(grid.among(function.names), cost):
            noisy, _ = grid.period.with_noise(points, function.names)
            if function.out_of_range(function(noisy)).any():
                return True
    return False


def _void(table: Table) -> Tensor | None:
    """Return the entries of v that have no finite value, at a shock that cannot happen."""
    grid, laws = table.grid, table.model.shocks.values()
    has_zero_weight = any(
        isinstance(law, Finite) and (law.function or not law.weights.all()) for law in laws
    )
    if not has_zero_weight or size(grid.cells) * table.choices.count * table.cost > _MOST_SCANNED:
        return None
    void = grid.empty(dtype=torch.bool).fill_(False)
    any_w = torch.ones(size(table.split.axes), dtype=torch.float64)
    for piece, states in table.pieces():
        if (unreached := grid.chance(states) == 0).any():
            options = table.every_option(states)
            best = options.values(any_w).amax(table.choices.dim(options.points))
            void[piece] = unreached & ~best.isfinite()
    void = void.any(-1) if grid.drawn else void
    return grid.unpacked(void, False) if void.any() else None


def _refuse_reaching_the_impossible(table: Table) -> None:
    grid, choices, model = table.grid, table.choices, table.model
    impossible = 1 - grid.indicator()
    danger = next_period(grid, impossible)
    move = replace(table.split.whole, discount=Discount(ends=model.ends))

    def offending(chosen: Points) -> Tensor:
        feasible, leads_there = grid.period.feasible(chosen), move.lottery(grid, chosen)(danger) > 0
        return leads_there if feasible is None else leads_there & feasible

    # Most shocks move nothing, so a first look leaves them out.
    taken, shocks = grid.among(move.names | names_of(model.feasible)), (*grid.shocks, DRAW)
    axes = {name: n for name, n in grid.cells.items() if name in taken or name not in shocks}
    cost = choices.count * max(table.cost, move.cost(grid))
    if not any(offending(choices.with_every_choice(x)).any() for _, x in grid.pieces(axes, cost)):
        return
    for _, states in grid.pieces(grid.cells, cost):
        options = table.every_option(states)
        happens = choices.spread(grid.chance(states) > 0) & (options.reward > -math.inf)
        if (offenders := offending(options.points) & happens).any():
            point = options.points.first(offenders)
            there = _first_reached(grid, move.lottery(grid, point), danger, impossible)
            raise ValueError(
                f"From {point.described()}, which is feasible, the process can reach {there}, "
                "where possible is false. Widen that, or rule the choice out with feasible."
            )


def _first_reached(grid: Grid, lottery: Lottery, danger: Tensor, impossible: Tensor) -> str:
    """Describe an impossible node that one point's lottery, and then the chains, can lead to."""
    place, weight = lottery
    dangerous = danger[place] > 0 if weight is None else (danger[place] > 0) & (weight > 0)
    index = unravelled(place.expand(dangerous.shape)[dangerous][:1], grid.nodes)
    if grid.has_periods:
        index["t"] = index["t"] + 1
    reached = torch.ones((), dtype=torch.bool)
    for name, length in grid.nodes.items():
        along_axis = torch.arange(length) == index[name]
        if name in grid.period.chains:
            along_axis = grid.period.chains[name].to_dense()[index[name][0]] > 0
        reached = reached[..., None] & along_axis
    node = (reached & (impossible > 0)).view(-1).nonzero()[0]
    return grid.rows(node, grid.nodes).described()
