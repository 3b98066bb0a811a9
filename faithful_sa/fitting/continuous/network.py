"""w as a network of the post-decision state z. With u for the `Coordinates` of z:

    w = offset(z) + unit(u) · (quadratic(u) + Σ outputₖ · sigmoid(weightsₖ · u + biasₖ))

The quadratic is exact for a regulator, and near it for any model with small shocks. The hidden
layer adds the rest. The unit is w's typical slope, which under power utility falls by orders of
magnitude from the poor to the rich.

A maximiser is drawn to wherever a network errs upward, and it errs most beyond its sample. So out
there w follows its tangent, bent as its unit is or by its average curvature, and then meets a wall.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.fitting.continuous.coordinates import Coordinates
from faithful_sa.fitting.continuous.post_decision import Selection

_LARGEST_EXPONENT = 60.0  # keeps the unit finite however far u strays
_NEAR_ZERO = 1e-3  # below which a series is more exact than the closed form


class Offset(NamedTuple):
    """A constant, plus a piecewise linear function of each entry of z that takes separate values.

    It gives each value of a Markov state a level of its own, and has no slope in any other entry.
    """

    entries: Tensor
    knots: Tensor
    heights: Tensor

    def basis(self, z: Tensor) -> Tensor:
        ramps = (z.detach().index_select(-1, self.entries) - self.knots).clamp(min=0)
        return torch.cat([z.new_ones(*z.shape[:-1], 1), ramps], -1)

    def __call__(self, z: Tensor) -> Tensor:
        return self.basis(z) @ self.heights if len(self.knots) else self.heights[0]


class Unit(NamedTuple):
    """The size of a change in w, for a step of one standard deviation from u.

    Its logarithm is log size + growth · u + bend · u² between `low` and `high`, and a line beyond.
    """

    size: Tensor
    growth: Tensor
    bend: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def constant(cls, size: Tensor, inputs: int) -> "Unit":
        return cls(size, *size.new_zeros(4, inputs))

    def __call__(self, u: Tensor) -> Tensor:
        if not self.growth.any():
            return self.size.expand(u.shape[:-1])
        nearest = u.clamp(self.low, self.high)
        exponent = u @ self.growth + (nearest * (2 * u - nearest)) @ self.bend
        return self.size * exponent.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()

    def log_gradient(self, u: Tensor) -> Tensor:
        return self.growth + 2 * self.bend * u.clamp(self.low, self.high)


class Quadratic(NamedTuple):
    constant: Tensor
    linear: Tensor
    square: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        return self.constant + (u * (self.linear + u @ self.square)).sum(-1)

    def gradient(self, u: Tensor) -> Tensor:
        return self.linear + u @ (self.square + self.square.T)


class Layer(NamedTuple):
    """One hidden layer, with a column of `weights` for each of its units."""

    weights: Tensor
    bias: Tensor
    output: Tensor

    def hidden(self, u: Tensor) -> Tensor:
        return (u @ self.weights + self.bias).sigmoid()


class Region(NamedTuple):
    """The box in u that was fitted on, and the wall around it.

    Attributes:
        steered: the entries that continuous choices move. Only they meet the wall.
        room: the distance from the box to the wall.
        curvature: a negative semidefinite matrix, by which w bends away from its tangent out there.
    """

    low: Tensor
    high: Tensor
    steered: Tensor
    room: Tensor
    curvature: Tensor

    def nearest(self, u: Tensor) -> Tensor:
        """Return the nearest points of the box."""
        return u.clamp(self.low, self.high)

    def wall(self, beyond: Tensor) -> Tensor:
        """Return its height so far beyond the box. A cube leaves w with two derivatives."""
        return (beyond.abs() - self.room).clamp(min=0).pow(3) @ self.steered.double()


class Network(NamedTuple):
    """w for one period. Call it on z."""

    selection: Selection
    coordinates: Coordinates
    offset: Offset
    unit: Unit
    quadratic: Quadratic
    layer: Layer
    region: Region

    @classmethod
    def constant(cls, level: float = 0.0) -> "Network":
        """Return the w that has no inputs."""
        vector, matrix = torch.zeros(0, dtype=torch.float64), torch.zeros(0, 0, dtype=torch.float64)
        zero = vector.sum()
        return cls(
            Selection(vector.long(), vector.long()),
            Coordinates(vector.bool(), vector, vector, vector, matrix),
            Offset(vector.long(), vector, (zero + level)[None]),
            Unit.constant(zero, 0),
            Quadratic(zero, vector, matrix),
            Layer(matrix, vector, vector),
            Region(vector, vector, vector.bool(), vector, matrix),
        )

    def __call__(self, z: Tensor, walled: bool = True) -> Tensor:
        u, layer = self.coordinates(z), self.layer
        if not ((u < self.region.low) | (u > self.region.high)).any():
            return self.offset(z) + self.unit(u) * (
                self.quadratic(u) + layer.hidden(u) @ layer.output
            )
        nearest = self.region.nearest(u)
        hidden, beyond = layer.hidden(nearest), u - nearest
        slope = (hidden * (1 - hidden)) @ (layer.weights * layer.output).T
        slope = slope + self.quadratic.gradient(nearest)
        shape, unit = self.quadratic(nearest) + hidden @ layer.output, self.unit(nearest)
        if self.unit.growth.any():  # the slope goes on changing at the unit's rate, as a power does
            rate = self.unit.log_gradient(nearest)
            slope = (slope + shape[..., None] * rate) * _mean_growth((rate * beyond).sum(-1, True))
        else:
            slope = slope + beyond @ self.region.curvature
        w = self.offset(z) + unit * (shape + (slope * beyond).sum(-1))
        return w - (self.unit(u) + unit) * self.region.wall(beyond) if walled else w

    def unit_at(self, z: Tensor) -> Tensor:
        """Return the typical change in w near z, by which gains and errors are measured."""
        return self.unit(self.region.nearest(self.coordinates(z)))

    def at_the_wall(self, z: Tensor) -> Tensor:
        """Return which rows the wall holds back."""
        u = self.coordinates(z)
        return self.region.wall(u - self.region.nearest(u)) > 0

    def outside(self, z: Tensor) -> Tensor:
        """Return which rows lie clearly beyond the states that it was fitted on."""
        u = self.coordinates(z)
        return (u != self.region.nearest(u)).any(-1)


def _mean_growth(x: Tensor) -> Tensor:
    """Return (eˣ − 1)/x, which is the mean of the exponential between 0 and x."""
    is_small = x.abs() < _NEAR_ZERO
    safe = x.masked_fill(is_small, 1).clamp(max=_LARGEST_EXPONENT)
    return torch.where(is_small, 1 + x / 2 + x * x / 6, safe.expm1() / safe)
