"""The linear equations that a regression on levels and slopes solves by least squares.

Write w = offset + unit(u) · g(u), as in `network`. Each row of a sample gives an equation for the
level of g, and one for its slope along each of a few directions. Each has the form

    α · g(u) + ξ · ∇g(u) + a multiple of the offset = target,

for a number α and a vector ξ. The slopes are those of g, and not of w. A draw of bad returns
scales an investor's value and its slope alike, so that noise cancels in the slope of g.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.fitting.continuous.coordinates import Coordinates
from faithful_sa.fitting.continuous.frame import OUTLIER, Frame, Sloped
from faithful_sa.fitting.continuous.network import Layer, Offset, Quadratic, Unit
from faithful_sa.fitting.train.networks import least_squares

_RIDGE = 1e-11  # relative to each column's own size
_OFFSET_RIDGE = 1e-9  # in the regression that shows how much the levels vary
_MOST_CROSSED = 64  # inputs up to which the quadratic has all products, and not just the squares
_MOST_KNOTS = 24  # of the offset, in one entry of z
_LEVEL_WEIGHT = 0.5  # of a level that varies by one unit, beside a slope's 1
_LEAST_RATIO = 0.003  # by which noisy levels are weighed down further
_WIDE = 3.0  # the unit may vary if the typical slopes span this ratio
# With few inputs, a logarithmic scale suits the hidden layer better. So the linear scale's error
# counts for more, by this share over the number of inputs.
_LINEAR_HANDICAP = 2.0
_CONSTANT_HANDICAP = 1.25  # the factor for a constant unit, which extrapolates worse


class Probes(NamedTuple):
    """The left sides of the equations, with the axes (row, equation of the row)."""

    u: Tensor
    alpha: Tensor
    xi: Tensor
    offset: Tensor

    def add_quadratic(self, design: Tensor) -> None:
        """Add to the columns of the offset, the constant, the inputs and their products."""
        alpha, xi = self.alpha.reshape(-1), self.xi.flatten(0, 1).T
        u = self.u.repeat_interleave(self.alpha.shape[1], 0).T.contiguous()
        plain = torch.cat([self.offset.flatten(0, 1).T, alpha[None], xi + alpha * u])
        design.T[: len(plain)] += plain
        half, (first, second) = (xi + alpha * u / 2).contiguous(), _pairs(len(u)).tolist()
        for column, i, j in zip(design.T[len(plain) :], first, second, strict=True):
            column.addcmul_(half[i], u[j]).addcmul_(half[j], u[i])

    def of_layer(self, layer: Layer) -> Tensor:
        """Return each hidden unit's column."""
        hidden = layer.hidden(self.u)[:, None]
        slopes = (self.xi @ layer.weights) * (hidden * (1 - hidden))
        return slopes.addcmul(self.alpha[..., None], hidden).flatten(0, 1)


class Equations:
    """The equations of one sample in one frame, with the quadratic's part of them factorised.

    Attributes:
        centre: the level that is taken off the targets beforehand.
        directions: as rows, those in u along which slopes are fitted. Longer ones count for more.
        probes, design: the left sides, and the quadratic's columns in them.
    """

    def __init__(self, z: Sloped, targets: Sloped, frame: Frame, unit: Unit) -> None:
        self.frame, self.unit, inputs = frame, unit, frame.u.shape[1]
        self.directions = torch.eye(inputs, dtype=frame.u.dtype)
        self._offset = _blank_offset(z)
        self._columns = 1 + len(self._offset.knots) + 1 + inputs + _pairs(inputs).shape[1]
        # Errors count relative to the typical slope, and so most where that is smallest.
        self._typical = typical = frame.units(targets.level)[1](frame.u)
        self.centre = (targets.level / typical**2).sum() / (1 / typical**2).sum()
        of_rows = (OUTLIER * typical / frame.size).clamp(max=1) / typical
        self._weights = of_rows[:, None].repeat(1, 1 + frame.steps.shape[1])
        # Choices depend on slopes, so levels that vary far more must not take over.
        self._weights[:, 0] *= _LEVEL_WEIGHT / self._level_spread(z, targets).clamp(min=1)
        self._factorise(z)

    def _level_spread(self, z: Sloped, targets: Sloped) -> Tensor:
        """Return how far the levels lie from the best offset, in typical slopes."""
        basis = self._offset.basis(z.level) * (self._typical.min() / self._typical)[:, None]
        level = (targets.level - self.centre) / self._typical
        return (level - basis @ least_squares(basis, level, _OFFSET_RIDGE)).square().mean().sqrt()

    def reweigh(self, z: Sloped, targets: Sloped) -> None:
        """Weigh each direction, and the levels, by how small their errors are.

        Mirrored draws cancel most of a slope's noise, but less of a level's.
        """
        side, coordinates = self.right_side(targets, self.centre), self.frame.coordinates
        squares = self.residual(side).view_as(self._weights) ** 2
        ratio = (squares[:, 1:].mean() / squares[:, 0].mean()).sqrt().nan_to_num(1)
        frame = self.frame
        if self.unit.varies:
            above = targets.level - self.best_quadratic(side)[0](z.level)
            rate = self.unit.log_gradient(frame.u)[:, None] @ self._jacobian(z)
            of_g = targets._replace(slope=targets.slope - above[:, None] * rate[:, 0])
            frame = Frame.of(z, of_g, coordinates)
        self.directions = frame.quiet_directions(self._typical, self.unit(frame.u))
        self._weights[:, 0] *= ratio.clamp(_LEAST_RATIO, 1)
        self.frame = Frame.of(z, targets, coordinates, self.directions)
        self._factorise(z)

    def _factorise(self, z: Sloped) -> None:
        rates = self._moves(z) @ self.unit.log_gradient(self.frame.u)[..., None]
        # The multiple of w's level in each equation, which turns a slope of w into one of g.
        self._of_level = torch.cat([torch.ones_like(rates[:, 0]), -rates[..., 0]], 1)
        self.probes = self.probes_at(z, self.frame.u)
        self.design = self.probes.u.new_zeros(self._columns, self._weights.numel()).T
        self.probes.add_quadratic(self.design)
        gram = self.design.T @ self.design
        diagonal = gram.diagonal()
        diagonal.add_(_RIDGE * (diagonal + _RIDGE * diagonal.max()))
        self._factor = torch.linalg.cholesky_ex(gram).L

    def _jacobian(self, z: Sloped) -> Tensor:
        """Return the derivative of the coordinates of z in each row's x."""
        return self.frame.coordinates.jacobian(z.level) @ z.slope

    def _moves(self, z: Sloped) -> Tensor:
        """Return the changes in the coordinates of z that each row's steps make."""
        return self.frame.steps @ self._jacobian(z).mT

    def probes_at(self, z: Sloped, u: Tensor, discount: Tensor | float = 1.0) -> Probes:
        """Return the left sides for `discount` times w at z, which may be the rows' successors."""
        xi = torch.cat([torch.zeros_like(u[:, None]), self._moves(z)], 1)
        rates = (xi @ self.unit.log_gradient(u)[..., None])[..., 0]
        weights = self._weights * torch.as_tensor(discount)[..., None]
        scale = weights * self.unit(u)[:, None]
        of_offset = weights * self._of_level * self.unit.size
        offset = of_offset[..., None] * self._offset.basis(z.level)[:, None]
        return Probes(u, scale * (self._of_level + rates), scale[..., None] * xi, offset)

    def right_side(self, function: Sloped, centre: Tensor | float = 0.0) -> Tensor:
        """Return the targets that a function's levels and slopes make."""
        side = self._of_level * (function.level - centre)[:, None]
        side[:, 1:] += (self.frame.steps @ function.slope[..., None])[..., 0]
        return (self._weights * side).flatten()

    def slopes_in(self, side: Tensor) -> Tensor:
        """Return the weighted length of each row's slopes, in the function of a right side."""
        side = side.view_as(self._weights)
        level = side[:, :1] / self._weights[:, :1]
        return (side - self._weights * self._of_level * level)[:, 1:].norm(dim=1)

    def projected(self, columns: Tensor) -> Tensor:
        """Return the projections of columns on an orthonormal basis of the quadratic's."""
        return torch.linalg.solve_triangular(self._factor, self.design.T @ columns, upper=False)

    def coefficients(self, projections: Tensor) -> Tensor:
        """Return the quadratic's coefficients, from projections on that basis."""
        return torch.linalg.solve_triangular(self._factor.T, projections, upper=True)

    def residual(self, side: Tensor) -> Tensor:
        """Return what the best quadratic leaves of a right side."""
        return side - self.design @ self.coefficients(self.projected(side[:, None]))[:, 0]

    def best_quadratic(self, side: Tensor) -> tuple[Offset, Quadratic]:
        """Return the offset and the quadratic that fit a right side best."""
        return self.parts(self.coefficients(self.projected(side[:, None]))[:, 0], self.unit)

    def parts(self, coefficients: Tensor, unit: Unit) -> tuple[Offset, Quadratic]:
        """Return the offset and the quadratic that these coefficients stand for."""
        inputs, offsets = self.frame.u.shape[1], 1 + len(self._offset.knots)
        heights, constant, linear, products = coefficients.tensor_split(
            [offsets, offsets + 1, offsets + 1 + inputs]
        )
        heights = unit.size * heights + self.centre * (torch.arange(offsets) == 0)
        square = linear.new_zeros(inputs, inputs).index_put(tuple(_pairs(inputs)), products)
        return self._offset._replace(heights=heights), Quadratic(constant[0], linear, square)


def best_equations(z: Sloped, targets: Sloped) -> Equations:
    """Return the equations on the scale, linear or logarithmic, where a quadratic fits best."""
    forms = []
    for coordinates in _scales(z):
        frame = Frame.of(z, targets, coordinates)
        constant, varying = frame.units(targets.level)
        smallest, largest = varying(frame.u).aminmax()
        forms.append((frame, constant))
        if largest > _WIDE * smallest:
            forms.append((frame, varying))
    if len(forms) == 1:
        return Equations(z, targets, *forms[0])

    candidates = (Equations(z, targets, *form) for form in forms)
    return min(candidates, key=lambda equations: _relative_error(equations, targets))


def _relative_error(equations: Equations, targets: Sloped) -> float:
    """Return the mean relative error in the best quadratic's slopes, with any handicaps."""
    side, (rows, inputs) = equations.right_side(targets, equations.centre), equations.frame.u.shape
    miss = equations.residual(side).view(rows, -1)[:, 1:].norm(dim=1)
    error = (miss / (miss + equations.slopes_in(side))).nan_to_num(1).mean().item()
    if not equations.frame.coordinates.logged.any():
        error *= 1 + _LINEAR_HANDICAP / inputs
    return error if equations.unit.varies else error * _CONSTANT_HANDICAP


def _scales(z: Sloped) -> list[Coordinates]:
    """Return the linear coordinates, and the different logarithmic ones."""
    has_slopes = z.slope.ne(0).any(2).any(0)
    scales = [Coordinates.of(z.level, may_log=False)]
    for from_zero in (False, True):
        scale = Coordinates.of(z.level, has_slopes, from_zero)
        if not scale.mean.equal(scales[-1].mean):
            scales.append(scale)
    return scales


def _blank_offset(z: Sloped) -> Offset:
    """Return an offset with knots at the values of each entry of z that has no slopes."""
    entries, knots = [], [z.level.new_zeros(0)]
    for entry in z.slope.eq(0).all(2).all(0).nonzero()[:, 0].tolist():
        values = z.level[:, entry].unique()[:-1]
        knots.append(values[:: math.ceil(len(values) / _MOST_KNOTS)])
        entries += [entry] * len(knots[-1])
    return Offset(torch.tensor(entries, dtype=torch.int64), torch.cat(knots), knots[0])


def _pairs(inputs: int) -> Tensor:
    """Return the two factors of each product in the quadratic."""
    if inputs > _MOST_CROSSED:
        return torch.arange(inputs).expand(2, -1)
    return torch.triu_indices(inputs, inputs)
