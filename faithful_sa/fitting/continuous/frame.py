"""A sample in coordinates without units, with its slopes and their typical size."""

from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.fitting.continuous.coordinates import Coordinates
from faithful_sa.fitting.continuous.network import Unit
from faithful_sa.fitting.train.networks import least_squares

OUTLIER = 5.0  # a row whose slope is more times the typical one counts as if it were not
_MOST_DIRECTIONS = 6  # of slopes in one row. With more inputs, the rows take turns.
_MOST_EMPHASIS = 100.0  # by which a direction with small errors is weighed up
_UNSEEN = 1e-9  # a direction in which a row moves by less than the root of this has no slope
# A term of the unit's logarithm is dropped below this share of the largest. It would do no good,
# and the rest of the network would have to cancel its noise to many digits.
_LEAST_EFFECT = 0.07
_UNIT_RIDGE, _ERROR_RIDGE = 1e-4, 1e-12  # in the regressions for the unit and for the errors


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

    def quiet_directions(self, typical: Tensor, unit: Tensor) -> Tensor:
        """Return directions along which a quadratic's errors are uncorrelated and equally large.

        This is generalised least squares. With many countries, w bends far more along their sum
        than between them. Its errors along the sum would drown the slopes that divide investment.

        Args:
            typical, unit: at each row, the typical slope, and the factor of the quadratic in w.
        """
        basis = torch.cat([torch.ones_like(self.u[:, :1]), self.u], 1)
        relative = self.gradient / unit[:, None]
        errors = relative - basis @ least_squares(basis, relative, _ERROR_RIDGE)
        errors = errors * (unit / typical.maximum(self.size / OUTLIER))[:, None]
        variances, directions = torch.linalg.eigh((errors.T @ errors).nan_to_num(0, 0, 0))
        shares = (variances / variances[-1]).nan_to_num(1).clamp(min=_MOST_EMPHASIS**-2)
        return (directions / shares.sqrt()).T

    def units(self, level: Tensor) -> tuple[Unit, Unit]:
        """Return a constant unit, and one that follows the size of the slopes."""
        sloped, inputs = self.size > 0, self.u.shape[1]
        if sloped.sum() < len(sloped) / 2:
            return Unit.constant(level.std(), inputs), Unit.constant(level.std(), inputs)
        u, size = self.u[sloped], self.size[sloped]
        return Unit.constant(size.median(), inputs), _unit_following(u, size)


def _unit_following(u: Tensor, size: Tensor) -> Unit:
    """Return the unit that is nearest to these sizes, with only the terms that matter."""
    basis = torch.cat([torch.ones_like(u[:, :1]), u, u.square()], 1)
    effect = least_squares(basis, size.log(), _UNIT_RIDGE).abs() * basis.std(0)
    grows, bends = (effect[1:] >= _LEAST_EFFECT * effect.max()).view(2, -1)
    kept = torch.cat([grows.new_ones(1), grows | bends, bends])
    fitted = torch.zeros_like(effect)
    fitted[kept] = least_squares(basis[:, kept], size.log(), _UNIT_RIDGE)
    growth, bend = fitted[1:].view(2, -1)
    return Unit(fitted[0].exp(), growth, bend, u.amin(0), u.amax(0))
