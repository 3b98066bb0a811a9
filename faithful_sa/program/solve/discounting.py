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
from faithful_sa.program.grid.decoder import Decoder, best
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import DRAW, Grid, ravelled, size
from faithful_sa.program.grid.moves import jacobian
from faithful_sa.program.variables import Finite, Markov
from faithful_sa.solvers.algebra.linear import LinearSolver

_ROUNDS = 100  # of policy iteration for the longest life
_LONGEST = 1e12  # a longer life cannot be told from an endless one


class Discounting(NamedTuple):
    horizon: float  # infinite at β = 1 if some policy never ends: see `episodic`
    most: float  # the largest β
    radius: float | None = None  # of β·P, where the spectral test was needed


@torch.no_grad()
def discounting(D: Decoder, E: Encoder) -> Discounting:
    """Raises if the value need not be finite."""
    model = D.model
    most, mean = _by_markov_state(D.grid)
    if model.horizon is not None:
        powers = torch.tensor(most, dtype=torch.float64) ** torch.arange(model.horizon)
        return Discounting(powers.sum().item(), most)
    if most < 1:
        return Discounting(1 / (1 - most), most)
    P = KroneckerKernel(list(E.chains.values()) or [[[1.0]]])
    radius = P.spectral_radius(mean) if len(mean) <= 1000 else None
    horizon = spectral.horizon(lambda f: P.expect(mean * f), len(mean))
    names = () if isinstance(model.beta, Tensor) else model.beta.names
    if horizon is not None:
        return Discounting(horizon, most, radius)
    exogenous = all(isinstance(model.states.get(name), Markov) for name in names)
    if (model.ends is not None or not exogenous) and (horizon := _longest_life(D, E)) is not None:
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


def _by_markov_state(grid: Grid) -> tuple[float, Tensor]:
    """The largest β; and for each Markov state, the mean over shocks of the most it can be."""
    model, beta = grid.model, grid.model.beta
    chains = {n: grid.nodes[n] for n, x in model.states.items() if isinstance(x, Markov)}
    if isinstance(beta, Tensor):
        return beta.item(), beta.expand(size(chains))
    taken = {*beta.names, *([DRAW] if set(beta.names) & set(grid.drawn) else [])}
    kept = {
        n: k for n, k in grid.cells.items() if n in taken and (n in chains or n not in grid.nodes)
    }
    others = {n: k for n, k in (grid.nodes | grid.choices).items() if n in taken and n not in kept}
    noise = [name for name in model.noise if name in taken]
    top, most = torch.zeros(tuple(kept.values()), dtype=torch.float64), 0.0
    for piece, points in grid.pieces(others | kept, grid.noise_size(noise)):
        noisy, chance = grid.with_noise(points, noise)
        # Values out of range are refused where they are feasible, and ignored elsewhere.
        values = beta(noisy).nan_to_num(0, 0, 0).clamp(min=0)
        most = max(most, values.max().item())
        mean = (chance * values).sum(0).expand(points.shape)
        here = piece[len(others) :]
        top[here] = torch.maximum(top[here], mean.reshape(-1, *top[here].shape).amax(0))
    for name in reversed(kept):
        if name not in chains:
            law = model.shocks.get(name)
            top = top @ law.weights if isinstance(law, Finite) else top.mean(-1)
    top = top.view([length if name in kept else 1 for name, length in chains.items()])
    return most, top.expand(tuple(chains.values())).reshape(-1)


def _longest_life(D: Decoder, E: Encoder) -> float | None:
    """Any u > 0 with u − Lu ≥ c > 0 proves h ≤ max u / c. Policy iteration finds one."""
    grid, nodes = D.grid, size(D.grid.nodes)
    D = Decoder(grid, replace(D.split, first=D.split.whole))
    u = ones = torch.ones(nodes, dtype=torch.float64)
    for _ in range(_ROUNDS):
        life, M = D.empty(), None
        for piece, points in D.pieces():
            menu = D.menu(points)
            never = torch.where(menu.reward == -math.inf, menu.reward, 0)
            life[piece], choice = best(menu._replace(reward=never).values(u), D.dim(menu))
            chosen = D.choosing(points, choice)
            rows, links = ravelled(points.index, grid.nodes), D.split.whole.links(grid, chosen)
            part = links.matrix(rows, grid.chance(points), (nodes, nodes))
            M = part if M is None else M + part
        slack = (u - E.ahead(E.without_draws(life))).min().item()
        if slack > 0.5:
            return u.max().item() / slack
        try:
            u = LinearSolver()(jacobian(E, M), ones, 1e-3 / math.sqrt(nodes)).d
        except (ArithmeticError, RuntimeError, ValueError):  # the system is singular
            return None
        if not (u.min() > 0 and u.max() < _LONGEST):
            return None
    return None
