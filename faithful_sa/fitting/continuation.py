"""w as a fitted function of the post-decision state: q = E[reward] + b · w(z).

z are the `Inputs`, and b is the part of the discount that takes no noise.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from faithful_sa.fitting.paths import Paths
from faithful_sa.program.continuation.base import Continuation, Options
from faithful_sa.program.continuation.risk import Sum
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.points import Points
from faithful_sa.program.numerics import weighted


class FittedReading(NamedTuple):
    """The `Reading` of a fitted function."""

    inputs: Any
    discount: Tensor

    def __call__(self, w: Callable[[Any], Tensor]) -> Tensor:
        return weighted(self.discount, w(self.inputs))

    def derivative(self, w: Any, factor: Tensor | None) -> Lottery:
        raise TypeError("A fitted w has no entries to take a derivative in.")


class Fitted(Continuation):
    """A continuation value without a grid. Each w is a function of what `inputs` gives.

    Args:
        steered: whether the choices move those inputs.
    """

    _steered = True  # for pickles that were made before it was stored

    def __init__(self, paths: Paths, inputs: Callable[[Points], Any], steered: bool) -> None:
        super().__init__(paths.period, paths.choices)
        self._discount, self._inputs, self._steered = paths.sure, inputs, steered

    def options(self, points: Points) -> Options:
        reward, feasible = self.period.reward(points), self.period.feasible(points)
        discount = self._discount.factor(points)
        if self._steered or discount.ndim:
            # Nothing follows a reward of −∞, so a next state of NaN does not matter there.
            alive = reward != -math.inf
            feasible = alive if feasible is None else feasible & alive
        ahead = FittedReading(self._inputs(points), discount)
        return Options(points, reward, feasible, ahead, Sum())
