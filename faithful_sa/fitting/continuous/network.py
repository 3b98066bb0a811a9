"""w as a network of the post-decision state z. With u for the `Coordinates` of z:

    w = offset(z) + unit(u) · (quadratic(u) + Σ outputₖ · sigmoid(weightsₖ · u + biasₖ))

The quadratic is exact for a regulator, and near it for any model with small shocks. The hidden
layer adds the rest. The unit is w's typical slope, which under power utility falls by orders of
magnitude from the poor to the rich.

A maximiser is drawn to wherever a network errs upward, and it errs most beyond its sample. So out
there w follows its tangent, and is bent downward by its average curvature and by its risk aversion.
Far out, it meets a wall.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.fitting.continuous.coordinates import Coordinates
from faithful_sa.fitting.continuous.post_decision import Selection

_LARGEST_EXPONENT = 60.0  # keeps the unit finite however far u strays
# The wall is at least so many ranges from the sample. Bad luck takes paths beyond the sample, and a
# near wall would make them starve to get back.
_NEAREST_WALL = 3.0
_LEEWAY = 2.0  # the factor by which the risk aversion beyond the sample may differ from the unit's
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

    @property
    def varies(self) -> bool:
        return bool(self.growth.any())

    def __call__(self, u: Tensor) -> Tensor:
        if not self.varies:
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

    def gradient(self, u: Tensor) -> Tensor:
        hidden = self.hidden(u)
        return (hidden * (1 - hidden)) @ (self.weights * self.output).T


class Region(NamedTuple):
    """The box in u that was fitted on, and the wall around it.

    Attributes:
        steered: the entries that continuous choices move. Only they meet the wall.
        room: how far beyond the box the paths of training may go.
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
        distance = self.room.maximum(_NEAREST_WALL * (self.high - self.low))
        return (beyond.abs() - distance).clamp(min=0).pow(3) @ self.steered.double()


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
        u = self.coordinates(z)
        nearest = self.region.nearest(u)
        shape = self._shape(nearest)
        if (outside := (u != nearest).any(-1)).any():
            shape = shape.masked_scatter(outside, self._extrapolated(u[outside], walled))
        return self.offset(z) + self.unit(nearest) * shape

    def _shape(self, u: Tensor) -> Tensor:
        return self.quadratic(u) + self.layer.hidden(u) @ self.layer.output

    def _extrapolated(self, u: Tensor, walled: bool) -> Tensor:
        """Return w less its offset at rows outside the box, in the unit at the nearest point."""
        nearest = self.region.nearest(u)
        beyond, shape = u - nearest, self._shape(nearest)
        rate = self.unit.log_gradient(nearest)
        slope = self.quadratic.gradient(nearest) + self.layer.gradient(nearest)
        slope = slope + shape[:, None] * rate
        change = ((slope + beyond @ self._curvature()) * beyond).sum(-1)
        if self.unit.varies:
            aversion = _risk_aversion(shape, slope * self.region.steered, rate)
            change = change * _mean_growth(-aversion * change)
        if walled:
            change = change - (1 + self.unit(u) / self.unit(nearest)) * self.region.wall(beyond)
        return shape + change

    def _curvature(self) -> Tensor:
        """Return the region's curvature across the unit's growth, along which the unit bends w."""
        along = torch.nn.functional.normalize(self.unit.growth, dim=0)
        across = torch.eye(len(along), dtype=along.dtype) - along.outer(along)
        return across @ self.region.curvature @ across

    def unit_at(self, z: Tensor) -> Tensor:
        """Return the typical change in w near z, by which gains and errors are measured."""
        return self.unit(self.region.nearest(self.coordinates(z)))

    def astray(self, z: Tensor) -> Tensor:
        """Return which rows the choices have taken farther than training paths may go."""
        u = self.coordinates(z)
        is_far = (u - self.region.nearest(u)).abs() > self.region.room
        return (is_far & self.region.steered).any(-1)

    def outside(self, z: Tensor) -> Tensor:
        """Return which rows lie clearly beyond the states that it was fitted on."""
        u = self.coordinates(z)
        return (u != self.region.nearest(u)).any(-1)


def _risk_aversion(shape: Tensor, slope: Tensor, rate: Tensor) -> Tensor:
    """Return the rate at which w's slope falls as w rises, which is never negative.

    Under power utility it is −1/shape, and w then tends to its offset whatever the other inputs
    are. The offset need not be such a limit, so this is kept near the rate that the unit shows.
    """
    tiny = torch.finfo(shape.dtype).eps
    of_unit = (-(slope * rate).sum(-1) / (slope.square().sum(-1) + tiny)).clamp(min=0)
    return (-1 / shape.clamp(max=-tiny)).clamp(of_unit / _LEEWAY, of_unit * _LEEWAY)


def _mean_growth(x: Tensor) -> Tensor:
    """Return (eˣ − 1)/x, which is the mean of the exponential between 0 and x."""
    is_small = x.abs() < _NEAR_ZERO
    safe = x.masked_fill(is_small, 1).clamp(max=_LARGEST_EXPONENT)
    return torch.where(is_small, 1 + x / 2 + x * x / 6, safe.expm1() / safe)
