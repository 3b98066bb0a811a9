"""A guess of the continuous choices at any state, from which Newton's method starts.

It is a regression of the best choices on the states, through one hidden layer of random units. The
policy is greedy for w wherever the guess falls, so the guess need only be near.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.continuous.coordinates import Coordinates
from faithful_sa.fitting.continuous.network import Layer
from faithful_sa.fitting.continuous.post_decision import independent_columns, side_by_side
from faithful_sa.fitting.train.networks import least_squares
from faithful_sa.program.model.points import Points

_UNITS = 24
_SHARPNESS = 2.0  # of the random units: each then bends over about one standard deviation
_RIDGE = 1e-5  # enough to keep the guess tame where the states are few


class Guess(NamedTuple):
    """Call it on rows of states, for points of the cube with the axes (row, listed choice, entry).

    Attributes:
        columns: the entries of the states that vary in the sample.
        layer: its `output` maps a constant, the coordinates and the hidden units to the cube.
    """

    columns: Tensor
    coordinates: Coordinates
    layer: Layer

    @classmethod
    def constant(cls, cube: Tensor) -> "Guess":
        """Return the guess that is the same at all states, with a row for each listed choice."""
        vector, matrix = cube.new_zeros(0), cube.new_zeros(0, 0)
        coordinates = Coordinates(vector.bool(), vector, vector, vector, matrix)
        return cls(vector.long(), coordinates, Layer(matrix, vector, cube[None]))

    @classmethod
    def of(
        cls, states: Points, cube: Tensor, feasible: Tensor, rng: np.random.Generator
    ) -> "Guess":
        """Return the fit to the best points of the cube, where a listed choice is feasible."""
        x = _numbers(states)
        columns = independent_columns(x)
        if not len(columns):
            return cls.constant(cube.mean(0))
        x = x[:, columns]
        coordinates = Coordinates.of(x, may_log=True)
        weights = torch.from_numpy(
            rng.standard_normal((len(columns), _UNITS)) / len(columns) ** 0.5
        )
        weights, bias = (
            _SHARPNESS * weights,
            _SHARPNESS * torch.from_numpy(rng.standard_normal(_UNITS)),
        )
        blank = cls(columns, coordinates, Layer(weights, bias, x.new_zeros(0)))
        basis, outputs = blank._basis(states), []
        for best, rows in zip(cube.unbind(1), feasible.unbind(1), strict=True):
            rows = rows if rows.any() else ~rows
            mean = best[rows].mean(0)  # the ridge pulls towards it
            outputs.append(least_squares(basis[rows], best[rows] - mean, _RIDGE))
            outputs[-1][0] += mean
        return blank._replace(layer=blank.layer._replace(output=torch.stack(outputs, 1)))

    def __call__(self, states: Points) -> Tensor:
        return torch.tensordot(self._basis(states), self.layer.output, 1)

    def _basis(self, states: Points) -> Tensor:
        u = self.coordinates(_numbers(states).index_select(1, self.columns))
        return torch.cat([u.new_ones(len(u), 1), u, self.layer.hidden(u)], 1)


def _numbers(states: Points) -> Tensor:
    """Return the values of the states and the shocks, as columns."""
    model = states.model
    parts = [(states[name], model.variables[name].shape) for name in (*model.states, *model.shocks)]
    return side_by_side(parts, states.shape)
