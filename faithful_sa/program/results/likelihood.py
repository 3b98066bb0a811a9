"""log P(choice | state) at observed points, for estimation. It visits only the states seen."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.core.inputs import Array, as_tensor, refuse_entries
from faithful_sa.program.continuation.base import OnGrid
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.model.points import ravelled, size, unravelled
from faithful_sa.program.model.text_values import nearest

_AT_ONCE = 8 * PIECE  # action values: autograd's cost for each call outweighs that of the cache


def log_probabilities(table: OnGrid, w: Tensor, given: Mapping[str, Array]) -> Tensor:
    """Return log P at the `given` positions. Shocks that they leave out are averaged out."""
    grid, sigma = table.grid, table.model.scale
    if sigma is None:
        raise ValueError("Choices have a likelihood only if taste_shock_scale is above 0.")
    index = _checked(given, grid.axes | grid.choices, grid.nodes | grid.choices)
    seen = {name: n for name, n in grid.axes.items() if name in index}
    hidden = grid.among([name for name in table.model.shocks if name not in index])
    shape = torch.broadcast_shapes(*(i.shape for i in index.values()))
    # Each distinct state is valued once, and `row` says which one each observation has.
    states, row = ravelled(index, seen).expand(shape).reshape(-1).unique(return_inverse=True)
    choice = ravelled(index, grid.choices).expand(shape).reshape(-1)
    result = w.new_empty(len(row))
    unseen = unravelled(torch.arange(size(hidden))[:, None], hidden)
    step = max(_AT_ONCE // (size(hidden) * table.choices.count * table.cost), 1)
    for first in range(0, len(states), step):
        some = states[first : first + step]
        points = grid.points(unravelled(some[None], seen) | unseen, (size(hidden), len(some)))
        grid.period.require_possible(points, "A choice is observed at")
        options = table.every_option(points)
        logs = Choice(scale=sigma).log_probabilities(
            options.values(w).movedim(table.choices.dim(options.points), -1)
        )
        rows = ((row >= first) & (row < first + step)).nonzero()[:, 0]
        logs = logs[:, row[rows] - first, choice[rows]]
        if hidden:
            # A shock that was seen tells of the hidden ones that its weights take.
            chance = grid.chance(points, [*hidden, *table.model.chances]).expand(points.shape)
            chance = (chance / chance.sum(0))[:, row[rows] - first]
            terms = (logs + chance.where(chance > 0, 1).log()).where(chance > 0, -math.inf)
            logs = terms.logsumexp(0, True)
        result[rows] = logs[0]
    return result.view(shape)


def _checked(
    given: Mapping[str, Array], allowed: dict[str, int], needed: dict[str, int]
) -> dict[str, Tensor]:
    """Return the positions as integers, once all `needed` axes are there and in range."""
    if missing := [name for name in needed if name not in given]:
        raise ValueError(f"index has nothing for {', '.join(missing)}.")
    index = {}
    for name, value in given.items():
        if name not in allowed:
            raise ValueError(f"index has {name!r}, which is no axis. {nearest(name, allowed)}")
        i = as_tensor(value, f"index[{name!r}]")
        bad = (i < 0) | (i >= allowed[name]) | (i % 1 != 0)
        refuse_entries(bad, i, f"index[{name!r}]", f"They run from 0 to {allowed[name] - 1}.")
        index[name] = i.long()
    return index
