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
from faithful_sa.program.grid.decoder import Decided, Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.grid.transition import Transition
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.points import size
from faithful_sa.solvers.algebra.linear import LinearSolver

_ROUNDS = 100  # of policy iteration for the longest life
_GUESS = 100.0  # of the periods until an ending
_LONGEST = 1e12  # a longer life cannot be told from an endless one


class Discounting(NamedTuple):
    horizon: float  # infinite at β = 1 if some policy never ends: see `episodic`
    most: float  # the largest β
    radius: float | None = None  # of β·P, where the spectral test was needed


@torch.no_grad()
def discounting(D: Decoder) -> Discounting:
    """Raises if the value need not be finite."""
    model, chains = D.model, D.period.chains
    most, mean = _by_markov_state(D.grid)
    if not model.preferences.additive:
        return _guessed(model, most)
    if model.horizon is not None:
        powers = torch.tensor(most, dtype=torch.float64) ** torch.arange(model.horizon)
        return Discounting(powers.sum().item(), most)
    if most < 1:
        return Discounting(1 / (1 - most), most)
    P = KroneckerKernel(list(chains.values()) or [[[1.0]]])
    radius = P.spectral_radius(mean) if len(mean) <= 1000 else None
    horizon = spectral.horizon(lambda f: P.expect(mean * f), len(mean))
    names = () if isinstance(model.beta, Tensor) else model.beta.names
    if horizon is not None:
        return Discounting(horizon, most, radius)
    if model.intervals:
        raise ValueError(
            f"beta reaches {most:.6g}. With an Interval it must be below 1 in the long run, "
            "whatever is chosen, unless there is a horizon."
        )
    exogenous = all(name in chains for name in names)
    if (model.ends is not None or not exogenous) and (horizon := _longest_life(D)) is not None:
        return Discounting(horizon, most)
    if not names and most == 1 and not model.only_drawn:
        return Discounting(math.inf, most)
    if not names:
        raise ValueError(
            f"beta is {most:g}. It must be below 1, unless there is a horizon, or the process "
            "ends in time whatever is chosen."
        )
    raise ValueError(
        f"The value need not be finite: beta reaches {most:.6g}, and the discount times the "
        f"transitions has spectral radius {P.spectral_radius(mean):.6g} at the most patient "
        "choices. It must be below 1. Lower beta, or give a horizon."
    )


def _guessed(model: Declaration, most: float) -> Discounting:
    """Under recursive preferences risk tilts the chances, so no bound rests on this horizon."""
    if model.horizon is not None:
        return Discounting(sum(max(most, 1) ** t for t in range(model.horizon)), most)
    if most > 1 or (most == 1 and model.ends is None and isinstance(model.beta, Tensor)):
        raise ValueError(
            f"beta reaches {most:.6g}. With recursive preferences and no horizon it must be below "
            "1, or it may be 1 if the process ends."
        )
    return Discounting(1 / (1 - most) if most < 1 else _GUESS, most)


def _by_markov_state(grid: Grid) -> tuple[float, Tensor]:
    """The largest β; and for each Markov state, the mean over shocks of the most it can be."""
    model, beta = grid.model, grid.model.beta
    chains = {name: grid.nodes[name] for name in grid.period.chains}
    if isinstance(beta, Tensor):
        return beta.item(), beta.expand(size(chains))
    taken = grid.among(beta.names)
    steered = {*grid.nodes, *grid.choices, *model.chances}
    kept = {name: n for name, n in taken.items() if name in chains or name not in steered}
    others = {name: length for name, length in taken.items() if name not in kept}
    top, most = torch.zeros(tuple(kept.values()), dtype=torch.float64), 0.0
    for piece, points in grid.pieces(others | kept, grid.period.outcomes(beta.names)):
        noisy, chance = grid.period.with_noise(points, beta.names)
        # Values out of range are refused where they are feasible, and ignored elsewhere.
        values = beta.valid(noisy).nan_to_num(0, 0, 0)
        most = max(most, values.max().item())
        mean = (values if noisy is points else (chance.nan_to_num() * values).sum(0)).expand(
            points.shape
        )
        here = piece[len(others) :]
        top[here] = torch.maximum(top[here], mean.reshape(-1, *top[here].shape).amax(0))
    for name in reversed(kept):
        if name not in chains:
            law = model.shocks.get(name)
            top = top @ law.weights if isinstance(law, Finite) else top.mean(-1)
    top = top.view([length if name in kept else 1 for name, length in chains.items()])
    return most, top.expand(tuple(chains.values())).reshape(-1)


def _longest_life(D: Decoder) -> float | None:
    """Any u > 0 with u − Lu ≥ c > 0 proves h ≤ max u / c. Policy iteration finds one."""
    grid, nodes = D.grid, size(D.grid.nodes)
    E, D = Encoder(grid, D.split), Decoder(grid, replace(D.split, first=D.split.whole))
    D.maximiser = ChoiceSet(D.model)  # the longest, whatever any taste shocks would choose
    u = ones = torch.ones(nodes, dtype=torch.float64)
    for _ in range(_ROUNDS):
        life, chosen = D.empty(), D.empty(dtype=torch.int64)
        for piece, _, options in D.choice_sets():
            never = torch.where(options.reward == -math.inf, options.reward, 0)
            lives = options._replace(reward=never).values(u)
            life[piece], chosen[piece] = argmax(lives, D.dim(options))
        slack = (u - E.ahead(grid.without_draws(life))).min().item()
        if slack > 0.5:
            return u.max().item() / slack
        J = Transition(Policy(D, u, Decided(life, chosen)), D.split.whole).jacobian()
        try:
            u = LinearSolver()(J, ones, 1e-3 / math.sqrt(nodes)).d
        except (ArithmeticError, RuntimeError, ValueError):  # the system is singular
            return None
        if not (u.min() > 0 and u.max() < _LONGEST):
            return None
    return None
