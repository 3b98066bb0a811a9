"""Rows of points that lie on no grid, and the uniform numbers that move them along their paths.

The axes of choices and of draws are added in front of the rows, so nothing is copied along an axis
that it ignores.
"""

import math
from collections.abc import Collection
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.program.choice_set import choice_set_of
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Points
from faithful_sa.program.model.random_streams import Draws, Inversion, Quadrature

_BITS = 52  # the binary digits of a float64's fraction
_NUMBERS_A_CHOICE = 2000  # that a fit holds at least, for each combination of choices
_MOST_SUMMED, _NODES = 128, 32  # values of noise that are summed over, and nodes used beyond that


class Paths:
    """How a model moves along paths, apart from any w.

    Attributes:
        noise: those that some function takes.
        inversion: turns `dimension` uniform numbers into all that is drawn between two choices.
        sure, noisy: the factors of the discount without noise, and with it.
        steered: the states that choices move, directly or through other states.
    """

    def __init__(self, model: Declaration) -> None:
        self.model = model
        self.choices = choice_set_of(model, first=True)
        count = self.choices.count
        require_memory(_NUMBERS_A_CHOICE * count, f"A fit with {count:,} combinations of choices")
        self.noise = [name for name in model.noise if name in model.used]
        # Sobol's first coordinates are its best, and the lotteries between grid points need least.
        grids = [name for name in model.transitions if name in model.values]
        self.inversion = Inversion(model, [*self.noise, *model.shocks, *model.chains, *grids])
        self.dimension = self.inversion.dimension
        # A grid does not bind a state that a continuous choice moves.
        self.period = Period(model, self._stand_ins()).off_grid(model.sloped)
        self.noisy = self.period.discount.only(self.is_noisy)
        self.sure = self.period.discount.only(lambda part: not self.is_noisy(part))
        moved = {name for name, values in model.choices.items() if len(values) > 1}
        for _ in model.transitions:
            moved |= {name for name, f in model.transitions.items() if moved.intersection(f.names)}
        self.steered = [name for name in model.states if name in moved]

    def _stand_ins(self) -> Quadrature:
        """Return nodes for the noise in a mean reward. Their error cannot spoil the bracket."""
        lists, paid = self.model.values, [n for n in self.noise if n in self.model.reward.names]
        outcomes = math.prod(len(lists[name]) if name in lists else math.inf for name in paid)
        names = [n for n in self.noise if n not in lists or (n in paid and outcomes > _MOST_SUMMED)]
        # Each coordinate visits the middle of each of its strata once.
        ranks = balanced(generator(0), _NODES, 1, self.dimension)[:, 0].argsort(0).argsort(0)
        u = (ranks.double() + 0.5) / _NODES
        return Quadrature(self.inversion(u, names), u.new_full((_NODES,), 1 / _NODES))

    def is_noisy(self, function: object) -> bool:
        """Return whether a function of the model takes any noise."""
        return not names_of(function).isdisjoint(self.noise)

    def fresh_draws(self, rng: np.random.Generator, rows: int) -> Draws:
        """Return independent draws of all that happens to these rows before the next choice."""
        return self.inversion(torch.from_numpy(rng.random((rows, self.dimension))))

    def with_noise(self, points: Points, drawn: Draws) -> Points:
        return self.period.drawn(points, self.noise, drawn)

    def with_shocks(self, points: Points, u: Tensor) -> Points:
        """Return the points with any missing shocks drawn from the uniform numbers u."""
        missing = [name for name in self.model.shocks if name not in points]
        return self.period.drawn(points, missing, self.inversion(u, missing))

    def begun(self, origin: Points, rows: int, rng: np.random.Generator) -> Points:
        """Return so many copies of the start, each with its own draw of any missing shocks."""
        u = torch.from_numpy(rng.random((rows, self.dimension)))
        return self.with_shocks(origin.expanded((rows,)), u)

    def unsteered(self, points: Points, drawn: Draws, held: Collection[str]) -> Points:
        """Return the next period without the states `held`. No real choice moves the others."""
        chosen = self.choices.choosing(points, torch.zeros((), dtype=torch.int64))
        taken = names_of(*(f for name, f in self.model.transitions.items() if name not in held))
        noisy = self.period.drawn(chosen, [name for name in self.noise if name in taken], drawn)
        return self.period.advance(noisy, drawn, held)


def in_pieces(rows: Points, size: int) -> list[Points]:
    """Cut plain rows into pieces of so many, and of at least one."""
    size = max(size, 1)
    return [rows.take(slice(first, first + size)) for first in range(0, len(rows), size)]


def balanced(rng: np.random.Generator, count: int, rows: int, dimension: int) -> Tensor:
    """Return Sobol points and their mirror images, in the shape (count, rows, dimension).

    `count` is 1 or even. Each row flips the points' binary digits at random. So every point is
    exactly uniform, a mean over them is unbiased whatever the integrand, and rows are independent.
    """
    if count == 1 or dimension == 0:
        return torch.from_numpy(rng.random((count, rows, dimension)))
    flips = torch.from_numpy(rng.integers(2**_BITS, size=(rows, dimension)))
    digits = _sobol(count // 2, dimension)[:, None] ^ flips
    u = digits.double().add_(0.5).mul_(2.0**-_BITS)
    return torch.cat([u, 1 - u])


def balanced_together(rng: np.random.Generator, count: int, rows: int, dimension: int) -> Tensor:
    """Return the same, but with the rows taking their points in turn from one Sobol sequence.

    Each row's mean is still unbiased, and the errors of neighbouring rows now cancel.
    """
    if count == 1 or dimension == 0:
        return balanced(rng, count, rows, dimension)
    u = balanced(rng, count * rows, 1, dimension).view(2, rows, count // 2, dimension)
    return u.transpose(1, 2).flatten(0, 1)


@lru_cache(maxsize=32)
def _sobol(count: int, dimension: int) -> Tensor:
    engine = torch.quasirandom.SobolEngine(dimension)
    return (engine.draw(count, dtype=torch.float64) * 2.0**_BITS).long()
