"""All the values that a variable takes within each state, with their chances.

Households in one state differ by their taste shocks, their continuous shocks and their noise. A
statistic of the state's mean alone would leave that inequality out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import ravelled, size
from faithful_sa.program.model.random_streams import sobol
from faithful_sa.program.numerics import weighted
from faithful_sa.program.stage.policy import Policy

_COPIES = 8  # of the outcomes that exist at once, while a statistic sorts them
# Draws stand in for continuous shocks and noise. They fill up to this many outcomes, which a
# quantile can sort in a fraction of a second, but each state has at least the fewest.
_MOST_OUTCOMES, _FEWEST_DRAWS = 2**17, 2**8
_NOISE_SEED = 4  # any but 0, which the shocks have


class Outcomes(NamedTuple):
    """A variable's distribution within each state.

    Attributes:
        values: with the axes of v, then one for the outcomes, and then any of a vector's own.
        chance: that of each outcome, given its state. It is 0 in a state that cannot occur.
    """

    values: Tensor
    chance: Tensor

    @classmethod
    def certain(cls, x: Tensor, shape: tuple[int, ...]) -> "Outcomes":
        """Return those of an array that has one value in each state. `shape` is that of v."""
        return cls(x.unsqueeze(len(shape)), torch.ones((*shape, 1), dtype=torch.float64))

    def state_means(self) -> Tensor:
        """Return the mean in each state, or NaN where the state cannot occur."""
        dim, vector_axes = self.chance.ndim - 1, (1,) * (self.values.ndim - self.chance.ndim)
        chance = self.chance.view(self.chance.shape + vector_axes)
        return weighted(chance, self.values).sum(dim).masked_fill(chance.sum(dim) == 0, math.nan)


def with_fewer_draws(policy: Policy, most_cells: int = _MOST_OUTCOMES) -> Policy:
    """Return the policy with no more draws of its continuous shocks than so many cells allow."""
    grid = policy.grid
    count = _affordable_draws(most_cells // size(grid.packed_axes))
    return policy if count >= len(grid.draws.weights) else policy.on(grid.with_draws(count, 0))


def outcomes_of(policy: Policy, name: str) -> Outcomes:
    """Return the outcomes of one of the model's variables under this policy."""
    grid, model, variable = policy.grid, policy.model, policy.model.variables[name]
    shape = tuple(grid.axes.values())
    if name in grid.axes:
        lengths = [-1 if axis == name else 1 for axis in grid.axes]
        along_axis = model.values[name].view(*lengths, *variable.shape)
        return Outcomes.certain(along_axis.expand(shape + variable.shape), shape)

    choices = policy.continuation.choices
    listed = choices.axes if choices.smooth else {}
    draws = size(grid.cells) // size(grid.packed_axes)
    period, noise = grid.period, model.continuous("noise")
    if not set(noise).isdisjoint(variable.names):
        others = size(grid.cells) * size(listed) * period.outcomes(set(variable.names) - set(noise))
        affordable = _affordable_draws(_MOST_OUTCOMES // others)
        period = Period(model, sobol(model, noise, affordable, _NOISE_SEED, tails=True))
    noises = period.outcomes(variable.names)
    count = math.prod(shape) * draws * size(listed) * noises
    require_memory(
        _COPIES * count * math.prod(variable.shape), f"The outcomes of {name}", "Use simulate"
    )
    places, values, chances = [], [], []
    for chosen, share in policy.taken():
        noisy, chance = period.with_noise(chosen, variable.names, share > 0)
        chance = weighted(weighted(share, grid.chance(chosen, among=())), chance)
        x = model.derived[name](noisy, chance > 0) if name in model.derived else noisy[name]
        # An outcome's place runs over the state, the draw, the listed choice and the noise.
        place = ravelled(chosen.index, grid.axes | grid.among(grid.drawn) | listed) * noises
        if noisy is not chosen:
            place = place + torch.arange(noisy.shape[0]).view(-1, *[1] * len(chosen.shape))
        places.append(place.expand(noisy.shape).reshape(-1))
        chances.append(chance.expand(noisy.shape).reshape(-1))
        values.append(x.expand(noisy.shape + variable.shape).reshape(-1, *variable.shape))

    def table(parts: list[Tensor]) -> Tensor:
        entries = torch.cat(parts)
        zeros = entries.new_zeros(count, *entries.shape[1:])
        return zeros.index_copy(0, torch.cat(places), entries).view(*shape, -1, *entries.shape[1:])

    chance = table(chances)
    if grid.void is not None:
        chance = chance.masked_fill(grid.void[..., None], 0)
    return Outcomes(table(values), chance)


def _affordable_draws(room: int) -> int:
    """Return a power of 2, since Sobol points are balanced only in such numbers."""
    return 2 ** (max(room, _FEWEST_DRAWS).bit_length() - 1)
