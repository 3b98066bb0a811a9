"""How far ahead a model looks: the horizon h = ‖(I − L)⁻¹‖ on which its error bound rests.

L is the most that a change in u can move the next iterate, whatever is chosen. Three tests are
tried, from the cheapest: the largest β; the spectral test on the Markov states alone; and the
longest discounted life that any policy can reach.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.markov import spectral
from faithful_sa.markov.kronecker import KroneckerKernel
from faithful_sa.program.choice_set import ChoiceSet, argmax
from faithful_sa.program.continuation.base import OnGrid
from faithful_sa.program.continuation.table import Table
from faithful_sa.program.grid.chains import next_period
from faithful_sa.program.grid.factorisation import factorise
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.maximise.base import BestChoices
from faithful_sa.program.maximise.listed import ListedMaximum
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.points import size
from faithful_sa.program.stage.stage import Stage, Step
from faithful_sa.solvers.algebra.linear import LinearSolver

_ROUNDS = 100  # of policy iteration for the longest life
_MOST_PERIODS = 5000  # over which a life is summed
_GUESSED_LIFE = 100.0  # periods until an ending, where only a guess is needed
_LONGEST_LIFE = 1e12  # a longer one cannot be told from an endless one
_LEAST_SLACK = 0.5  # of u − Lu, which is 1 at the longest life itself
_MOST_FOR_A_RADIUS = 1000  # Markov states, up to which the spectral radius is computed for `print`


class Discounting(NamedTuple):
    """
    Attributes:
        horizon: h. It is infinite if β = 1 and some policy never ends.
        radius: the spectral radius of β·P, where the spectral test was needed.
    """

    horizon: float
    largest_beta: float
    radius: float | None = None


@torch.no_grad()
def discounting(continuation: OnGrid) -> Discounting:
    """Return the model's horizon, or raise if its value need not be finite."""
    model, chains = continuation.model, continuation.period.chains
    largest, by_state = _by_markov_state(continuation.grid)
    if not model.preferences.additive:
        return _guessed(model, largest)
    if model.horizon is not None:
        powers = torch.tensor(largest, dtype=torch.float64) ** torch.arange(model.horizon)
        return Discounting(powers.sum().item(), largest)
    if largest < 1:
        return Discounting(1 / (1 - largest), largest)

    P = KroneckerKernel(list(chains.values()) or [[[1.0]]])
    horizon = spectral.horizon(lambda f: P.expect(by_state * f), len(by_state))
    if horizon is not None:
        radius = P.spectral_radius(by_state) if len(by_state) <= _MOST_FOR_A_RADIUS else None
        return Discounting(horizon, largest, radius)
    if model.intervals:
        if (horizon := _life_without_intervals(model)) is not None:
            return Discounting(horizon, largest)
        raise ValueError(
            f"beta reaches {largest:.6g}. With an Interval it must be below 1 in the long run, "
            "whatever is chosen, unless there is a horizon, or an ending that no Interval affects."
        )

    taken = names_of(model.beta)
    if model.ends is not None or not taken <= chains.keys():  # then the policy matters
        horizon = _longest_life(continuation)
    if horizon is not None:
        return Discounting(horizon, largest)
    if not taken and largest == 1 and not model.only_drawn:
        return Discounting(math.inf, largest)
    if not taken:
        raise ValueError(
            f"beta is {largest:g}. It must be below 1, unless there is a horizon, or the process "
            "ends in time whatever is chosen."
        )
    raise ValueError(
        f"The value need not be finite: beta reaches {largest:.6g}, and the discount times the "
        f"transitions has spectral radius {P.spectral_radius(by_state):.6g} at the most patient "
        "choices. It must be below 1. Lower beta, or give a horizon."
    )


def _guessed(model: Declaration, largest: float) -> Discounting:
    """Under recursive preferences risk tilts the chances, so no bound rests on this horizon."""
    if model.horizon is not None:
        return Discounting(sum(max(largest, 1) ** t for t in range(model.horizon)), largest)
    if largest > 1 or (largest == 1 and model.ends is None and isinstance(model.beta, Tensor)):
        raise ValueError(
            f"beta reaches {largest:.6g}. With recursive preferences and no horizon it must be "
            "below 1, or it may be 1 if the process ends."
        )
    return Discounting(1 / (1 - largest) if largest < 1 else _GUESSED_LIFE, largest)


def _by_markov_state(grid: Grid) -> tuple[float, Tensor]:
    """Return the largest β, and by Markov state the mean over shocks of the most it can be."""
    model, beta = grid.model, grid.model.beta
    chains = {name: grid.nodes[name] for name in grid.period.chains}
    if isinstance(beta, Tensor):
        return beta.item(), beta.expand(size(chains))
    taken, steered = grid.among(beta.names), {*grid.nodes, *grid.choices, *model.chances}
    exogenous = {name: n for name, n in taken.items() if name in chains or name not in steered}
    others = {name: n for name, n in taken.items() if name not in exogenous}
    top, largest = torch.zeros(tuple(exogenous.values()), dtype=torch.float64), 0.0
    for piece, points in grid.pieces(others | exogenous, grid.period.outcomes(beta.names)):
        noisy, chance = grid.period.with_noise(points, beta.names)
        # Values out of range are refused where they are feasible, and ignored elsewhere.
        values = beta.valid(noisy).nan_to_num(0, 0, 0)
        largest = max(largest, values.max().item())
        mean = values if noisy is points else (chance.nan_to_num() * values).sum(0)
        here = piece[len(others) :]
        most = mean.expand(points.shape).reshape(-1, *top[here].shape).amax(0)
        top[here] = torch.maximum(top[here], most)
    for name in reversed(exogenous):
        if name not in chains:  # a shock
            law = model.shocks.get(name)
            top = top @ law.weights if isinstance(law, Finite) else top.mean(-1)
    top = top.view([length if name in exogenous else 1 for name, length in chains.items()])
    return largest, top.expand(tuple(chains.values())).reshape(-1)


def _life_without_intervals(model: Declaration) -> float | None:
    """Return the longest discounted life, if the continuous choices have no bearing on it.

    It is summed period by period, until the discount of any path has fallen below a half.
    """
    laws = [law for name, law in model.transitions.items() if name not in model.sloped]
    taken = names_of(model.beta, model.ends, *laws, *model.chances.values())
    if model.ends is None or taken & {*model.sloped, *model.intervals}:
        return None
    grid = Grid(model.regridded({name: model.values[name][:1] for name in model.sloped}))
    grid, choices = grid.with_draws(1, 0), ChoiceSet(model)
    move = factorise(grid).whole
    move = replace(move, sources=move.sources | {name: name for name in model.sloped})
    cells = grid.rows(torch.arange(size(grid.cells)), grid.cells)
    lottery, shape = move.lottery(grid, choices.repeated(cells)), tuple(grid.nodes.values())
    discount, life = torch.ones(shape, dtype=torch.float64), 0.0
    for _ in range(_MOST_PERIODS):
        life += discount.max().item()
        later = (
            lottery(next_period(grid, discount)).nan_to_num(0).expand(len(cells) * choices.count)
        )
        discount = later.reshape(*shape, -1).amax(-1)  # the most over shocks and listed choices
        if discount.max() < _LEAST_SLACK:
            return life / (1 - discount.max().item())
    return None


def _longest_life(continuation: OnGrid) -> float | None:
    """Any u > 0 with u − Lu ≥ c > 0 proves h ≤ max u / c. Policy iteration looks for one."""
    grid, split = continuation.grid, continuation.split
    # The max gives the longest life, whatever any taste shocks would choose.
    table = Table(grid, replace(split, first=split.whole), ChoiceSet(grid.model))
    stage, nodes = Stage(table), size(grid.nodes)
    u = ones = torch.ones(nodes, dtype=torch.float64)
    for _ in range(_ROUNDS):
        life, index = grid.empty(), grid.empty(dtype=torch.int64)
        for piece, _, options in table.all_options():
            no_reward = torch.where(options.reward == -math.inf, options.reward, 0)
            lives = options._replace(reward=no_reward).values(u)
            life[piece], index[piece] = argmax(lives, table.choices.dim(options.points))
        maximum = ListedMaximum(table, u, BestChoices(life, index))
        step = Step(u, maximum, stage.expectation.of(maximum))
        slack = (u - stage.expectation.over_chains(step.values)).min().item()
        if slack > _LEAST_SLACK:
            return u.max().item() / slack
        try:
            u = LinearSolver()(stage.linearise(step), ones, 1e-3 / math.sqrt(nodes)).d
        except (ArithmeticError, RuntimeError, ValueError):  # the system is singular
            return None
        if not (u.min() > 0 and u.max() < _LONGEST_LIFE):
            return None
    return None
