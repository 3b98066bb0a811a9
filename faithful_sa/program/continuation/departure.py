"""What follows some rows of states whatever their continuous choices are, computed only once."""

from typing import NamedTuple

import numpy as np

from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import Function
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.points import Points, at_rows


class Departure(NamedTuple):
    """The part of q that neither the continuous choices nor the sloped states enter.

    Attributes:
        rows: the rows, which know the `fixed_arguments` that take no noise.
        noisy: the rows at each outcome of any noise, which know the others too.
        move: the places in w and the weights of a `SplineReading`. Both this and `noisy` are None
            unless those are fixed as well.
    """

    rows: Points
    noisy: Points | None = None
    move: Lottery | None = None

    def take(self, some: np.ndarray) -> "Departure":
        """Return that of some rows."""
        rows = self.rows.at_rows(some)
        noisy = None if self.noisy is None else self.noisy.at_rows(some)
        if self.move is None:
            return Departure(rows)
        (place, weight), count = self.move, self.rows.shape[-1]
        assert weight is not None
        move = Lottery(at_rows(place, some, count), at_rows(weight, some, count))
        return Departure(rows, noisy, move)


def fixed_arguments(model: Declaration) -> list[str]:
    """Return the fixed variables that the reward, the intervals and the sloped states' rules read.

    A variable is fixed if it depends on no continuous choice and on no sloped state.
    """
    moving, found = {*model.intervals, *model.sloped}, {}
    ends = [end for pair in model.intervals.values() for end in pair]
    pending = [model.reward, *ends, *(model.transitions[name] for name in model.sloped)]
    while pending:
        function = pending.pop()
        for name, variable in function.arguments.items() if isinstance(function, Function) else ():
            if name not in found:
                found[name] = moving.isdisjoint(variable.names)
                if not found[name] and name in model.derived:
                    pending.append(model.derived[name])
    return [name for name, is_fixed in found.items() if is_fixed]
