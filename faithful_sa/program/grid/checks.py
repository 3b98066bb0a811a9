"""Mistakes that only the variables' values show, looked for before any long work."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.program.grid.decoder import Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import DRAW, PIECE, Grid
from faithful_sa.program.grid.post_decision import factorise
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.period import Discount
from faithful_sa.program.model.points import Points, size, unravelled

_SAMPLED = 2**14  # action values that are looked at in a large model; every full pass checks all
_SCANNED = 2**27  # action values up to which shocks of weight 0 are looked into
_MOST_WORK = 1e12  # action values in one pass, which would take about an hour


@torch.no_grad()
def checked_decoder(model: Declaration) -> tuple[Decoder, Tensor]:
    """D, and the best reward at each state, or at the grid's corners and a sample."""
    grid = Grid(model)
    split = factorise(grid)
    require_memory(8 * size(split.axes), f"w, over {' × '.join(split.axes)},")
    if isinstance(model.terminal, Function):
        split = replace(split, doomed=Encoder(grid, split).doomed())
    D = Decoder(grid, split)
    grid.void, rewards = _void(D), []
    for points in _to_check(D):
        options = D.choice_set(points)
        grid.period.require_numbers(options.points, D.counted(options.points))
        rewards.append(D.best_reward(points, options).reshape(-1))
    if grid.possible is not None:
        _refuse_reaching_the_impossible(D)
    return D, torch.cat(rewards)


def require_full_pass(D: Decoder) -> None:
    """For work that visits every entry of v, which an oracle need not."""
    grid, names = D.grid, " × ".join(D.grid.axes)
    remedy = "Use coarser grids, or approximate with oracle(), which draws the shocks"
    require_memory(4 * size(grid.cells), f"The problem is too large: v, over {names},", remedy)
    if (work := size(grid.cells) * D.count) > _MOST_WORK:
        raise ValueError(
            f"The problem is too large: {names} and {' × '.join(grid.choices)} make {work:.2g} "
            f"action values, and one pass over them would take hours. {remedy}."
        )


def _to_check(D: Decoder) -> Iterable[Points]:
    grid = D.grid
    cost = D.count * max(D.cost, D.split.whole.cost(grid))
    small = size(grid.cells) * cost <= 16 * PIECE and size(grid.cells) * D.count <= PIECE
    if not small and not _has_gaps(D):
        return [_sample(grid, max(_SAMPLED // cost, 4))]
    require_full_pass(D)
    return (points for _, points in grid.pieces(grid.cells, cost))


def _sample(grid: Grid, count: int) -> Points:
    """Half of the points are corners, where most mistakes show."""
    rng, index = generator(0), {}
    for name, length in grid.cells.items():
        drawn = rng.integers(length, size=count)
        drawn[: count // 2] = rng.integers(2, size=count // 2) * (length - 1)
        drawn[:2] = 0, length - 1
        index[name] = torch.from_numpy(drawn)
    return grid.points(index, (count,))


def _has_gaps(D: Decoder) -> bool:
    """Whether a function is out of range anywhere, of those where a pass would not notice it."""
    grid, model, second = D.grid, D.model, D.split.second
    late = [*(law.function for law in second.laws), second.discount.ends, model.beta]
    for function in (*model.followed, *model.chances.values(), *late):
        if not isinstance(function, Function) or set(function.names) & set(grid.drawn):
            continue
        own, cost = grid.among(function.names), grid.period.outcomes(function.names)
        for _, points in grid.pieces(own, cost * math.prod(function.shape)):
            if function.out_of_range(
                function(grid.period.with_noise(points, function.names)[0])
            ).any():
                return True
    return False


def _void(D: Decoder) -> Tensor | None:
    """The entries of v that have no finite value, at a shock that cannot happen."""
    grid, laws = D.grid, D.model.shocks.values()
    never = any(isinstance(x, Finite) and (x.function or not x.weights.all()) for x in laws)
    if not never or size(grid.cells) * D.count * D.cost > _SCANNED:
        return None
    void, w = D.empty(dtype=torch.bool).fill_(False), torch.ones(size(D.split.axes)).double()
    for piece, points in D.pieces():
        if (unreached := grid.chance(points) == 0).any():
            options = D.choice_set(points)
            void[piece] = unreached & ~options.values(w).amax(D.dim(options)).isfinite()
    void = void.any(-1) if grid.drawn else void
    return grid.unpacked(void, False) if void.any() else None


def _refuse_reaching_the_impossible(D: Decoder) -> None:
    grid, period, E = D.grid, D.period, Encoder(D.grid, D.split)
    assert grid.possible is not None
    impossible = grid.unpacked(torch.zeros(len(grid.possible), dtype=torch.float64), 1.0)
    danger = E.onward(impossible, 0.0)
    move = replace(D.split.whole, discount=Discount(ends=D.model.ends))

    def offenders(points: Points) -> Tensor:
        feasible, found = period.feasible(points), move.lottery(grid, points)(danger) > 0
        return found if feasible is None else found & feasible

    # Most shocks move nothing, so a first look leaves them out.
    taken = grid.among(move.names | names_of(D.model.feasible))
    few = {
        name: n
        for name, n in grid.cells.items()
        if name in taken or name not in (*grid.shocks, DRAW)
    }
    cost = D.count * max(D.cost, move.cost(grid))
    if not any(
        offenders(D.maximiser.with_every_choice(x)).any() for _, x in grid.pieces(few, cost)
    ):
        return
    for _, points in grid.pieces(grid.cells, cost):
        options = D.choice_set(points)
        happens = D.maximiser.spread(grid.chance(points) > 0) & (options.reward > -math.inf)
        if (bad := offenders(options.points) & happens).any():
            point = options.points.first(bad)
            there = _first_reached(grid, point, move.lottery(grid, point), danger, impossible)
            raise ValueError(
                f"From {point.described()}, which is feasible, the process can reach {there}, "
                "where possible is false. Widen that, or rule the choice out with feasible."
            )


def _first_reached(
    grid: Grid,
    point: Points,
    lottery: tuple[Tensor, Tensor | None],
    danger: Tensor,
    impossible: Tensor,
) -> str:
    """An impossible node that the point's lottery, and then the Markov states, can lead to."""
    place, weight = lottery
    place = place[(danger[place] > 0) & (True if weight is None else weight > 0)][:1]
    index = unravelled(place, grid.nodes)
    if "t" in grid.nodes and grid.model.horizon is not None:
        index["t"] = index["t"] + 1
    reached = torch.ones((), dtype=torch.bool)
    for name, length in grid.nodes.items():
        own = torch.arange(length) == index[name]
        if name in grid.period.chains:
            own = grid.period.chains[name].to_dense()[index[name][0]] > 0
        reached = reached[..., None] & own
    node = (reached & (impossible > 0)).view(-1).nonzero()[0]
    return grid.points(unravelled(node, grid.nodes), (1,)).described()
