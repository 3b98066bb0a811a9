"""Mistakes that only the variables' values show, looked for before any long work."""

import torch
from torch import Tensor

from faithful_sa.core.errors import warn
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.program.grid.decoder import Decoder
from faithful_sa.program.grid.grid import PIECE, Grid
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.functions import Function
from faithful_sa.program.model.points import Points, size

_SAMPLED = 2**14  # action values that are looked at in a large model; every full pass checks all
_MOST_WORK = 1e12  # action values in one pass, which would take about an hour
_NEGLIGIBLE = 1e-9  # the share of a function's mean that a law's tails may hold


@torch.no_grad()
def warn_of_tails(model: Declaration) -> None:
    """An outcome too rare to list still counts if a function is large enough there."""
    for name, law in (model.shocks | model.noise).items():
        if not isinstance(law, Finite) or law.tails is None:
            continue
        others = model.example(8).with_last_axis()
        for function in (model.reward, model.beta, model.terminal):
            if not isinstance(function, Function) or name not in function.names:
                continue
            try:
                kept, cut = (
                    (function(others.plus({}, {name: x})).nan_to_num(0, 0, 0).abs() * p).sum(-1)
                    for x, p in ((law.values, law.weights), law.tails)
                )
            except ValueError:  # as with a table that ends where the list does
                continue
            if (cut > _NEGLIGIBLE * (kept + kept.mean())).any():
                warn(
                    f"{function.label} is so large in the far tail of {name} that outcomes too "
                    "rare to be listed matter, and no error bound allows for them. If its mean "
                    f"is finite, give {name} as (values, weights), with a longer list."
                )


def require_room(grid: Grid) -> None:
    def named(axes: dict[str, int]) -> str:
        return " × ".join(f"{name} ({length:,})" for name, length in axes.items())

    remedy = "Use coarser grids" + ", or continuous shocks" * (len(grid.axes) > len(grid.nodes))
    require_memory(16 * size(grid.nodes), f"The problem is too large: {named(grid.nodes)}", remedy)
    require_memory(16 * size(grid.choices), f"The problem is too large: {named(grid.choices)}")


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


@torch.no_grad()
def best_rewards(D: Decoder) -> Tensor:
    """The best reward at each state, or at the grid's corners and a sample. Raises on mistakes."""
    grid, found = D.grid, []
    cost = D.count * max(D.cost, D.split.whole.cost(grid))
    if size(grid.cells) * cost <= 16 * PIECE and size(grid.cells) * D.count <= PIECE:
        pieces = (points for _, points in grid.pieces(grid.cells, cost))
    elif _has_gaps(D):
        require_full_pass(D)
        pieces = (points for _, points in grid.pieces(grid.cells, cost))
    else:
        pieces = (_sample(grid, max(_SAMPLED // cost, 4)) for _ in range(1))
    for points in pieces:
        options = D.choice_set(points)
        grid.period.require_numbers(options.points)
        found.append(D.best_reward(points, options).reshape(-1))
    return torch.cat(found)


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
    """Whether β or the second move is out of range anywhere. A pass would not notice that."""
    grid, model = D.grid, D.model
    for function in (model.beta, *(law.function for law in D.split.second.laws)):
        if isinstance(function, Tensor) or set(function.names) & set(grid.drawn):
            continue
        for _, points in grid.pieces(
            grid.among(function.names), grid.period.outcomes(function.names)
        ):
            x = function(grid.period.with_noise(points, function.names)[0])
            if (~x.isfinite() | (x < 0) if function is model.beta else x.isnan()).any():
                return True
    return False
