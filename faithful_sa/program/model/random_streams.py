"""The random numbers that carry points from one choice to the next."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.program.model.declaration import Declaration

_TAIL = 36  # the log odds of the rarest event that stretched points reach, about that of rounding
_HALF_A_CELL = 2**-31  # torch's Sobol points are multiples of 2⁻³⁰, and may be exactly 0

# For each shock, noise and finite state: a position that was drawn, the value of a continuous
# distribution, or a uniform number where the chances are not known beforehand.
Draws = dict[str, Tensor]


class Quadrature(NamedTuple):
    """Draws that stand in for some shocks or noises in a mean, along one axis."""

    outcomes: Draws
    weights: Tensor


class Inversion:
    """Turns uniform numbers into draws of some variables, by inverting their distributions.

    Attributes:
        dimension: how many uniform numbers one point needs. The variables take them in order.
    """

    def __init__(self, model: Declaration, names: Iterable[str]) -> None:
        self._laws, self._columns, self.dimension = model.shocks | model.noise, {}, 0
        for name in names:
            width = math.prod(self._laws[name].shape) if name in self._laws else 1
            self._columns[name] = slice(self.dimension, self.dimension + width)
            self.dimension += width

    def __call__(self, u: Tensor, names: Iterable[str] | None = None) -> Draws:
        """Return the draws of all its variables, or of these. u's last axis is `dimension`."""
        draws = {}
        for name in self._columns if names is None else names:
            columns = u[..., self._columns[name]]
            if (law := self._laws.get(name)) is None:
                draws[name] = columns[..., 0]
            else:
                draws[name] = law.from_uniforms(columns.reshape(u.shape[:-1] + law.shape))
        return draws


def sobol(
    model: Declaration, names: list[str], count: int, seed: int, tails: bool = False
) -> Quadrature:
    """Return scrambled Sobol points of some continuous distributions, each with their joint law.

    With `tails`, half of them have one coordinate spread evenly in its log odds, and the weights
    allow for that. An event at the end of a range is then found as closely however rare it is.
    """
    inversion = Inversion(model, names)
    if not names:
        return Quadrature({}, torch.ones(1, dtype=torch.float64))
    engine = torch.quasirandom.SobolEngine(inversion.dimension, scramble=True, seed=seed)
    u = engine.draw(count, dtype=torch.float64) + _HALF_A_CELL
    if not tails:
        return Quadrature(inversion(u), u.new_full((count,), 1 / count))
    rows = torch.arange(count // 2)  # either half of the points is balanced by itself
    stretched = rows * inversion.dimension // len(rows)
    u[rows, stretched] = (_TAIL * (2 * u[rows, stretched] - 1)).sigmoid()
    stretched_density = (1 / (2 * _TAIL * u * (1 - u))).mean(1)
    weights = 1 / (1 + stretched_density)
    return Quadrature(inversion(u), weights / weights.sum())
