"""The distribution of the states and shocks under a policy, and the means of variables under it."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, DerivativeWarning, GridWarning, warn
from faithful_sa.core.inputs import Array, require_finite
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.labelled import by_label
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import ravelled, size, unravelled
from faithful_sa.program.model.random_streams import sobol
from faithful_sa.program.numerics import weighted
from faithful_sa.program.results.grid_error import grid_error
from faithful_sa.program.results.long_run import LongRun
from faithful_sa.program.results.remarks import warnings_under
from faithful_sa.program.stage.policy import Policy

# Draws stand in for continuous variables. They get about a second's work, within these limits.
_ACTION_VALUES, _FEWEST_DRAWS, _MOST_DRAWS = 2**23, 2**9, 2**18
_SEARCH_COST = 1000  # about what a search for one choice costs, in action values
_SEEDS = (2, 3)  # of two independent sets of draws, whose difference shows their error
_RELATIVE_ERROR, _ABSOLUTE_ERROR = 0.02, 1e-6  # that they may leave in a probability


def distribution(policy: Policy, entrants: Array | None, *, for_means: bool = False) -> Tensor:
    """Return the stationary distribution, shaped like v.

    If it is `for_means`, warn where the grid is too coarse for those.
    """
    laws = _laws(policy, entrants, partial(at_nodes, policy) if for_means else None)
    return torch.stack([with_shocks(each.grid, psi) for each, psi in laws]).mean(0)


def with_shocks(grid: Grid, psi: Tensor) -> Tensor:
    """Return a law over the nodes as one over their shocks too, shaped like v."""
    cells = psi.new_empty(tuple(grid.packed_axes.values()))
    for piece, points in grid.pieces(grid.packed_axes):
        cells[piece] = psi[ravelled(points.index, grid.nodes)] * grid.chance(points)
    return grid.unpacked(cells)


def means(policy: Policy, entrants: Array | None) -> dict[str, Tensor]:
    """Return the mean of every variable that is not text."""
    from_the_check: dict[str, Tensor] = {}  # it stays empty unless the grid's check needs tables

    def tabulate() -> dict[str, Tensor]:
        from_the_check.update(at_nodes(policy))
        return from_the_check

    parts = []
    for each, psi in _laws(policy, entrants, tabulate):
        used = psi > 0
        if each is policy and from_the_check and not policy.tracked:
            tables = {name: _only_where(used, x) for name, x in from_the_check.items()}
        else:
            tables = at_nodes(each, used)
        parts.append({name: torch.tensordot(psi, x, 1) for name, x in tables.items()})
    found = {name: torch.stack([part[name] for part in parts]).mean(0) for name in parts[0]}
    moving = [name for name, x in policy.grid.model.parameters.items() if x.requires_grad]
    for name in (name for name, x in found.items() if x.requires_grad):
        found[name].register_hook(partial(warn_of_crossers, policy.grid.model, name, moving))
    return found


def _only_where(used: Tensor, table: Tensor) -> Tensor:
    return table.where(used.view(-1, *[1] * (table.ndim - 1)), 0)


def warn_of_crossers(model: Declaration, name: str, parameters: Collection[str], *_: Any) -> None:
    """Warn if this variable is a comparison that these parameters move. Its mean has no slope."""

    def moves(word: str) -> bool:
        arguments = model.derived[word].arguments if word in model.derived else ()
        return word in parameters or word in model.intervals or any(map(moves, arguments))

    if name in model.derived and model.variables[name].shown == torch.bool and moves(name):
        warn(
            f"{name} is a comparison, so its mean's derivatives leave out those who cross the "
            "line. Make it smooth, as ((1 - c) / 0.02).sigmoid() is for c < 1.",
            DerivativeWarning,
        )


def at_nodes(
    policy: Policy, used: Tensor | None = None, names: Collection[str] | None = None
) -> dict[str, Tensor]:
    """Return each variable's mean at each node, over its shocks, choices and noise.

    It is 0 at the nodes that are not `used`, and text is left out. With `names`, so are all others.
    """
    grid, model, count = policy.grid, policy.grid.model, size(policy.grid.nodes)
    variables = {name: x for name, x in model.shown_variables.items() if not x.labels}
    if names is not None:
        variables = {name: variables[name] for name in names}
    tables = {n: torch.zeros(count, *x.shape, dtype=torch.float64) for n, x in variables.items()}
    for points, share in policy.taken():
        nodes, mass = ravelled(points.index, grid.nodes), grid.chance(points) * share
        mass = mass if used is None else mass * used[nodes]
        for name, variable in variables.items():
            noisy, chance = grid.period.with_noise(points, variable.names, mass > 0)
            weight = weighted(chance, mass).expand(noisy.shape)
            x = model.derived[name](noisy, weight > 0) if name in model.derived else noisy[name]
            terms = weighted(weight.view(noisy.shape + (1,) * len(variable.shape)), x)
            rows = nodes.expand(noisy.shape).reshape(-1)
            tables[name] = tables[name].index_add(0, rows, terms.reshape(-1, *variable.shape))
    return tables


def _laws(
    policy: Policy, entrants: Array | None, tables: Callable[[], dict[str, Tensor]] | None
) -> list[tuple[Policy, Tensor]]:
    """Return ψ over the nodes with its policy: once, or for each set of draws if any are needed.

    With `tables`, which are as in `grid_error`, warn where the grid is too coarse for their means.
    """
    grid = policy.grid
    entering = None if entrants is None else as_entrants(grid, entrants)
    drawn = [*grid.drawn, *grid.model.continuous("noise")]
    policies = [_with_more_draws(policy, seed) for seed in _SEEDS] if drawn else [policy]
    long_runs = [LongRun(each, entering) for each in policies]
    laws = [long_run.law() for long_run in long_runs]
    for text in warnings_under(policy, laws[0].detach()):
        warn(text, GridWarning)
    if tables is not None:
        error = grid_error(policy, long_runs[0].chain, laws[0], tables)
        if error is not None and (coarse := error.warning()):
            warn(coarse, GridWarning)
    if drawn:
        _warn_if_draws_disagree(grid, drawn, *(law.detach() for law in laws))
    return list(zip(policies, laws, strict=True))


def _warn_if_draws_disagree(grid: Grid, drawn: list[str], one: Tensor, other: Tensor) -> None:
    """Compare two laws by the marginal distribution of each state."""
    shape = tuple(grid.nodes.values())
    for axis, (name, length) in enumerate(grid.nodes.items()):
        p, q = (law.view(shape).movedim(axis, 0).reshape(length, -1).sum(1) for law in (one, other))
        mean, gap = (p + q) / 2, (p - q).abs()
        excess = gap / (_RELATIVE_ERROR * mean + _ABSOLUTE_ERROR)
        if excess.max() > 1:
            worst = int(excess.argmax())
            warn(
                f"Draws stand in for {', '.join(drawn)}, and leave an error in the distribution: "
                f"the chance of {name} = {grid.model.labels(name)[worst]!r} is {mean[worst]:.3g}, "
                f"give or take {gap[worst]:.1g}. Declare an event by its chance, in Markov, ends "
                "or (values, weights), and it is exact.",
                AccuracyWarning,
            )
            return


def _with_more_draws(policy: Policy, seed: int) -> Policy:
    """Return the policy with as many draws as can be afforded, and more of them in the tails."""
    grid, choices, noise = (
        policy.grid,
        policy.continuation.choices,
        policy.model.continuous("noise"),
    )
    cost = 1  # of one draw at one cell, if the best choice is known already
    if grid.drawn or choices.smooth:
        each = _SEARCH_COST * policy.continuation.cost if policy.model.intervals else 1
        cost = choices.count * each
    affordable = _ACTION_VALUES / (size(grid.packed_axes) * cost)
    if grid.drawn and noise:  # each draw of the shocks meets each of the noise
        affordable = math.sqrt(affordable)
    count = 2 ** int(math.log2(min(max(affordable, _FEWEST_DRAWS), _MOST_DRAWS)))
    period = Period(grid.model, sobol(grid.model, noise, count, seed + len(_SEEDS), tails=True))
    return policy.on(grid.with_draws(count, seed, tails=True).with_period(period))


def as_entrants(grid: Grid, entrants: Array) -> Tensor:
    """Return the user's entrants as a law over the flat nodes. They enter in the first period."""
    if isinstance(entrants, Mapping) and not grid.model.states.keys().isdisjoint(entrants):
        raise ValueError(
            "entrants are weights, and not a state's values as in simulate. Give an array with an "
            f"axis for each of {', '.join(grid.model.states)}. For one start, that is 1 at its "
            "place on the grid, and 0 elsewhere."
        )
    weights = by_label(grid.model, list(grid.model.states), entrants, "entrants", 0.0)
    require_finite(weights, "entrants")
    if grid.model.states and not weights.ndim:
        raise ValueError(f"entrants must have an axis for each of {', '.join(grid.model.states)}.")
    if weights.min() < 0 or not weights.any():
        raise ValueError("entrants are weights: none may be negative, and some must be positive.")
    law = torch.nn.functional.pad(weights.reshape(-1), (0, size(grid.nodes) - weights.numel()))
    entered = law.nonzero()[:, 0]
    points = grid.points(unravelled(entered, grid.nodes), (len(entered),))
    grid.period.require_possible(points, "entrants has weight at")
    return law / law.sum()
