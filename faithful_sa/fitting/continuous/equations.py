"""The linear equations that a regression on levels and slopes solves by least squares.

Write w = offset + unit(u) · g(u), as in `network`. Each row of a sample gives an equation for w's
level, and one for its slope along each of a few directions. Divided by the unit, each has the form

    α · g(u) + ξ · ∇g(u) = target,

for a number α and a vector ξ. The equation for the level has the offset too.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.fitting.continuous.coordinates import Coordinates
from faithful_sa.fitting.continuous.network import Layer, Offset, Quadratic, Unit
from faithful_sa.fitting.train.networks import least_squares

_RIDGE = 1e-11  # relative to each column's own size
_MOST_DIRECTIONS = 6  # of slopes in one row. With more inputs, the rows take turns.
_MOST_CROSSED = 64  # inputs up to which the quadratic has all products, and not just the squares
_MOST_KNOTS = 24  # of the offset, in one entry of z
_LEVEL_WEIGHT = 0.5  # of a level that varies by one unit, beside a slope's 1
_LEAST_RATIO = 0.003  # by which noisy levels are weighed down further
_MOST_EMPHASIS = 100.0  # by which a direction with small errors is weighed up
_OUTLIER = 5.0  # a row whose slope is more times the typical one counts as if it were not
_WIDE = 3.0  # the unit may vary if the typical slopes span this ratio
# With few inputs, a logarithmic scale suits the hidden layer better. So the linear scale's error
# counts for more, by this share over the number of inputs.
_FAVOUR = 2.0
_UNSEEN = 1e-9  # a direction in which a row moves by less than the root of this has no slope


class Sloped(NamedTuple):
    """A function at some rows, and on one more axis, its derivative in each row's x.

    x is the continuous states, and then the continuous choices as a point of the cube.
    """

    level: Tensor
    slope: Tensor

    def take(self, rows: Tensor | slice | int) -> "Sloped":
        return Sloped(self.level[rows], self.slope[rows])

    def is_finite(self) -> Tensor:
        """Return which rows have no NaN and no infinity."""
        return torch.cat([self.level[..., None], self.slope], -1).isfinite().flatten(1).all(1)


class Frame(NamedTuple):
    """A sample's coordinates u, and the directions in which its slopes are fitted.

    Attributes:
        steps: for each row, a few changes of x. Each moves u in one direction, as far as x can. A
            Markov state cannot be moved, so no slope in it is fitted.
        gradient: that of the targets in u, within the directions in which x can move it.
    """

    coordinates: Coordinates
    u: Tensor
    steps: Tensor
    gradient: Tensor

    @classmethod
    def of(
        cls, z: Sloped, targets: Sloped, coordinates: Coordinates, directions: Tensor | None = None
    ) -> "Frame":
        """Return the frame with these `directions` as rows. By default they are the axes of u."""
        (rows, inputs), jacobian = z.level.shape, coordinates.jacobian(z.level) @ z.slope
        # x has units too, so each of its entries is scaled to move u by about 1.
        reach = jacobian.norm(dim=1).mean(0)
        per_reach = torch.where(reach > 0, 1 / reach, 0.0)
        jacobian, identity = jacobian * per_reach, torch.eye(inputs, dtype=jacobian.dtype)
        turns = torch.arange(rows * min(inputs, _MOST_DIRECTIONS)).view(rows, -1) % inputs
        aims = (identity if directions is None else directions)[turns]
        sides = torch.cat([aims.mT, jacobian @ (targets.slope * per_reach)[..., None]], -1)
        solved = torch.linalg.solve_ex(jacobian @ jacobian.mT + _UNSEEN * identity, sides).result
        steps = solved[..., :-1].mT @ jacobian * per_reach
        return cls(coordinates, coordinates(z.level), steps, solved[..., -1])

    @property
    def size(self) -> Tensor:
        """The length of the targets' gradient at each row."""
        return self.gradient.norm(dim=1)

    def quiet_directions(self, typical: Tensor, unit: Unit) -> Tensor:
        """Return directions along which a quadratic's errors are uncorrelated and equally large.

        This is generalised least squares. With many countries, w bends far more along their sum
        than between them. Its errors along the sum would drown the slopes that divide investment.
        """
        basis = torch.cat([torch.ones_like(self.u[:, :1]), self.u], 1)
        relative = self.gradient / unit(self.u)[:, None]
        errors = relative - basis @ least_squares(basis, relative, ridge=1e-12)
        errors = errors * (unit(self.u) / typical.maximum(self.size / _OUTLIER))[:, None]
        variances, directions = torch.linalg.eigh((errors.T @ errors).nan_to_num(0, 0, 0))
        shares = (variances / variances[-1]).nan_to_num(1).clamp(min=_MOST_EMPHASIS**-2)
        return (directions / shares.sqrt()).T

    def units(self, level: Tensor) -> tuple[Unit, Unit]:
        """Return a constant unit, and one that follows the size of the slopes."""
        sloped, inputs = self.size > 0, self.u.shape[1]
        if sloped.sum() < len(sloped) / 2:
            return Unit.constant(level.std(), inputs), Unit.constant(level.std(), inputs)
        u, size = self.u[sloped], self.size[sloped]
        basis = torch.cat([torch.ones_like(u[:, :1]), u, u.square()], 1)
        fitted = least_squares(basis, size.log(), ridge=1e-4)
        growth, bend = fitted[1:].view(2, inputs)
        varying = Unit(fitted[0].exp(), growth, bend, u.amin(0), u.amax(0))
        return Unit.constant(size.median(), inputs), varying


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
        probes, design: the left sides, and the quadratic's columns in them.
    """

    def __init__(self, z: Sloped, targets: Sloped, frame: Frame, unit: Unit) -> None:
        self.frame, self.unit = frame, unit
        units = frame.units(targets.level)[1](frame.u)  # errors count relative to the typical slope
        self._typical = units
        # The level is centred where the unit is smallest, since it must be most exact there.
        self.centre = (targets.level / units**2).sum() / (1 / units**2).sum()
        # Choices depend on slopes, so levels that vary far more must not take over.
        self._offset = _blank_offset(z)
        basis, level = self._offset.basis(z.level), (targets.level - self.centre) / units
        basis = basis * (units.min() / units)[:, None]
        level_spread = (level - basis @ least_squares(basis, level, 1e-9)).square().mean().sqrt()
        for_level = _LEVEL_WEIGHT / level_spread.clamp(min=1)
        weights = torch.cat([for_level[None], units.new_ones(frame.steps.shape[1])])
        self._weights = weights * ((_OUTLIER * units / frame.size).clamp(max=1) / units)[:, None]
        self._columns = basis.shape[1] + 1 + frame.u.shape[1] + _pairs(frame.u.shape[1]).shape[1]
        self._factorise(z)

    def reweigh(self, z: Sloped, targets: Sloped) -> None:
        """Weigh each direction, and the levels, by how small their errors are.

        Mirrored draws cancel most of a slope's noise, but less of a level's.
        """
        squares = self.residual(self.right_side(targets, self.centre)).view_as(self._weights) ** 2
        ratio = (squares[:, 1:].mean() / squares[:, 0].mean()).sqrt().nan_to_num(1)
        self._weights[:, 0] *= ratio.clamp(_LEAST_RATIO, 1)
        directions = self.frame.quiet_directions(self._typical, self.unit)
        self.frame = Frame.of(z, targets, self.frame.coordinates, directions)
        self._factorise(z)

    def _factorise(self, z: Sloped) -> None:
        self.probes = self.probes_at(z, self.frame.u)
        self.design = self.probes.u.new_zeros(self._columns, self._weights.numel()).T
        self.probes.add_quadratic(self.design)
        gram = self.design.T @ self.design
        diagonal = gram.diagonal()
        diagonal.add_(_RIDGE * (diagonal + _RIDGE * diagonal.max()))
        self._factor = torch.linalg.cholesky_ex(gram).L

    def probes_at(self, z: Sloped, u: Tensor, discount: Tensor | float = 1.0) -> Probes:
        """Return the left sides for `discount` times w at z, which may be the rows' successors."""
        directions = self.frame.steps @ (self.frame.coordinates.jacobian(z.level) @ z.slope).mT
        xi = torch.cat([torch.zeros_like(u[:, None]), directions], 1)
        is_level = torch.arange(xi.shape[1]) == 0
        weights = self._weights * torch.as_tensor(discount)[..., None]
        scale = weights * self.unit(u)[:, None]
        offset = (weights * is_level * self.unit.size)[..., None] * self._offset.basis(z.level)[
            :, None
        ]
        return Probes(
            u,
            scale * (is_level + (xi @ self.unit.log_gradient(u)[..., None])[..., 0]),
            scale[..., None] * xi,
            offset,
        )

    def right_side(self, function: Sloped, centre: Tensor | float = 0.0) -> Tensor:
        """Return the targets that a function's levels and slopes make."""
        slopes = (self.frame.steps @ function.slope[..., None])[..., 0]
        return (
            self._weights * torch.cat([(function.level - centre)[:, None], slopes], 1)
        ).flatten()

    def slopes_in(self, side: Tensor) -> Tensor:
        """Return the length of each row's slopes in a right side."""
        return side.view_as(self._weights)[:, 1:].norm(dim=1)

    def projected(self, columns: Tensor) -> Tensor:
        """Return the projections of columns on an orthonormal basis of the quadratic's."""
        return torch.linalg.solve_triangular(self._factor, self.design.T @ columns, upper=False)

    def coefficients(self, projections: Tensor) -> Tensor:
        """Return the quadratic's coefficients, from projections on that basis."""
        return torch.linalg.solve_triangular(self._factor.T, projections, upper=True)

    def residual(self, side: Tensor) -> Tensor:
        """Return what the best quadratic leaves of a right side."""
        return side - self.design @ self.coefficients(self.projected(side[:, None]))[:, 0]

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
    frame = Frame.of(z, targets, Coordinates.of(z.level, may_log=False))
    forms = [(frame, frame.units(targets.level)[0])]
    logarithmic = Coordinates.of(z.level, may_log=z.slope.ne(0).any(2).any(0))
    if logarithmic.logged.any():
        frame = Frame.of(z, targets, logarithmic)
        forms.append((frame, frame.units(targets.level)[0]))
    varying = frame.units(targets.level)[1]
    smallest, largest = varying(frame.u).aminmax()
    if largest > _WIDE * smallest:
        forms.append((frame, varying))
    if len(forms) == 1:
        return Equations(z, targets, *forms[0])

    def relative_error(equations: Equations) -> float:
        side = equations.right_side(targets, equations.centre)
        miss = equations.slopes_in(equations.residual(side))
        error = (miss / (miss + equations.slopes_in(side))).nan_to_num(1).mean().item()
        return error if equations.frame is frame else error * (1 + _FAVOUR / frame.u.shape[1])

    return min((Equations(z, targets, *form) for form in forms), key=relative_error)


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
