"""The part of a period's move that is the same for all continuous choices and sloped states.

A variable or a function is *fixed* if it depends on none of those. In a life cycle the discount
and the growth of income are fixed: they vary only with the age and the noise. A maximiser asks for
them at every step and every level of wealth, so they are computed once, as a small table.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import Function
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.points import Axes, Points, ravelled


class FixedMove(NamedTuple):
    """Tables with all the points of `axes` on their last axis, and any outcomes before that.

    Attributes:
        noise: the position of each noise on its list, at each outcome.
        known: the fixed variables that take the noise, and that the sloped states' rules read.
        place, weight: those of a `SplineReading`.
        assumed: the variables that points must not have values of their own for.
    """

    axes: Axes
    noise: dict[str, np.ndarray]
    known: dict[str, np.ndarray]
    place: np.ndarray
    weight: np.ndarray
    assumed: frozenset[str]

    @classmethod
    def of(cls, axes: Axes, noisy: Points, move: Lottery, names: Collection[str]) -> "FixedMove":
        """Return the tables from a row for each point of `axes`. `names` are to be `known`."""
        model = noisy.model
        noise = {name: noisy.index[name].numpy() for name in model.noise if name in noisy}
        known = {name: noisy[name].numpy(force=True) for name in names if noisy[name].ndim == 2}
        assert move.weight is not None
        assumed = frozenset([*axes, *model.noise, *model.parameters, *model.derived])
        return cls(axes, noise, known, move.place.numpy(), move.weight.numpy(force=True), assumed)

    def covers(self, points: Points) -> bool:
        """Return whether the points lie on its axes, and have no noise yet."""
        is_listed = self.axes.keys() <= points.index.keys()
        has_noise = not self.noise.keys().isdisjoint(points.index)
        return is_listed and not has_noise and self.assumed.isdisjoint(points.values)

    def at(self, points: Points) -> tuple[Points, Lottery]:
        """Return the points at each outcome of the noise, and their move."""
        ones, column = (1,) * len(points.shape), ravelled(points.index, self.axes).numpy()
        column = column.reshape(ones[column.ndim :] + column.shape)

        def read(table: np.ndarray) -> Tensor:
            if table.shape[-1] == 1:
                return torch.from_numpy(table.reshape(table.shape[:-1] + ones))
            return torch.from_numpy(table.take(column, -1))

        move = Lottery(read(self.place), read(self.weight))
        if not self.noise:
            return points, move
        noisy = points.plus({name: read(index) for name, index in self.noise.items()})
        return noisy.remembering({name: read(x) for name, x in self.known.items()}), move


def fixed_arguments(model: Declaration, functions: Collection[object]) -> list[str]:
    """Return the fixed variables that these functions read, also through derived values."""
    moving, pending, is_fixed = {*model.intervals, *model.sloped}, list(functions), {}
    while pending:
        function = pending.pop()
        for name, variable in function.arguments.items() if isinstance(function, Function) else ():
            if name not in is_fixed and variable.varies:
                is_fixed[name] = moving.isdisjoint(variable.names)
                if not is_fixed[name] and name in model.derived:
                    pending.append(model.derived[name])
    return [name for name in is_fixed if is_fixed[name]]
