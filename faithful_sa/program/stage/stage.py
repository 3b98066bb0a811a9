"""One period of a dynamic program. Every method for a declared model is a loop over it.

A stage is made of four parts, each of which can be replaced alone:

    continuation    holds w, and reads it after any choice
    preferences     combine the reward with what follows
    maximiser       finds the best choices
    expectation     averages their values, by a sum or over draws

It steps values `backward`, pushes a distribution `forward`, and can be linearised.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled, Unformed
from faithful_sa.program.continuation.base import Continuation, OnGrid
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.expectation.base import Expectation
from faithful_sa.program.expectation.slopes import SummedWithSlopes
from faithful_sa.program.expectation.summed import Summed
from faithful_sa.program.expectation.transition import Transition
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.maximise.base import Maximiser, Maximum
from faithful_sa.program.maximise.selection import FirstApplicable
from faithful_sa.program.model.period import Discount


class Step(NamedTuple):
    """The result of one backward step.

    Attributes:
        w: the value after the choice.
        maximum: the best choices at w, without gradients.
        values: the expectation of their value. If it was summed, this is the value of each node
            before its shocks are seen.
    """

    w: Any
    maximum: Maximum
    values: Tensor


class Stage:
    """One period of a model. It keeps what the user's functions gave, so each task makes a new one.

    Args:
        continuation: it brings the model, and with it the preferences.
        maximiser: by default, the first that applies.
    """

    def __init__(self, continuation: Continuation, maximiser: Maximiser | None = None) -> None:
        self.continuation, self.model = continuation, continuation.model
        self.preferences = continuation.preferences
        self.maximiser = maximiser or FirstApplicable(continuation)

    @cached_property
    def expectation(self) -> Summed:
        """The sum over all outcomes. A stage without a grid has none, and is given draws."""
        kind = SummedWithSlopes if isinstance(self.continuation, Spline) else Summed
        return kind(self.on_grid)

    @property
    def on_grid(self) -> OnGrid:
        """The continuation, for work that needs it to have a grid."""
        assert isinstance(self.continuation, OnGrid)
        return self.continuation

    @property
    def grid(self) -> Grid:
        return self.on_grid.grid

    def backward(
        self,
        u: Any,
        *,
        near: Maximum | None = None,
        thorough: bool = True,
        precise: bool = True,
        draws: Expectation | None = None,
    ) -> Step:
        """Step back by one period. While autograd records, w and the values have their gradients.

        Args:
            u: the expected value of the next period's nodes, from `expectation.over_chains`.
            near, thorough, precise: as in `Maximiser.maximise`.
            draws: an expectation to use in place of the sum. u is then w itself, and the values
                are a draw of T w.
        """
        expectation = draws or self.expectation
        w = expectation.after_choice(u)
        maximum = self.maximise(w, near=near, thorough=thorough, precise=precise)
        return self._valued(w, maximum, expectation)

    def repeat(self, step: Step, u: Tensor) -> Step:
        """Return `backward(u)` for the u of an earlier step, without seeking its choices again.

        That is how a step gets its gradients, once a solver has found u without any.
        """
        return self._valued(self.expectation.after_choice(u), step.maximum, self.expectation)

    def maximise(
        self, w: Any, *, near: Maximum | None = None, thorough: bool = True, precise: bool = True
    ) -> Maximum:
        """Return the best choices at w, without gradients."""
        with torch.no_grad():
            w = w.detach() if isinstance(w, Tensor) else w
            return self.maximiser.maximise(w, near, thorough=thorough, precise=precise)

    def forward(self, maximum: Maximum, attached: Maximum | None = None) -> Transition:
        """Return the chain that pushes a distribution over the nodes forward under these choices.

        Those whose process ends drop out of it. `attached` is the same maximum with gradients.
        """
        move = replace(self.on_grid.split.whole, discount=Discount(ends=self.model.ends))
        return Transition(maximum, move, attached)

    def linearise(self, step: Step) -> Scaled | Unformed:
        """Return the derivative at this step of the map from u to the u of the period before."""
        with torch.no_grad():
            return self.expectation.linearised(step.maximum, step.values)

    def at(self, t: int) -> "Stage":
        """Return the stage of period t. Going from period to period keeps what t does not enter."""
        other = Stage(self.on_grid.at(t))
        other.expectation = self.expectation.moved_to(other.on_grid)
        return other

    def given(self, parameters: dict[str, Tensor]) -> "Stage":
        """Return the stage at other parameters."""
        return self.on(self.on_grid.given(parameters))

    def on(self, continuation: OnGrid) -> "Stage":
        """Return the stage of a similar model, in which no failed method is tried again."""
        ruled_out = getattr(self.maximiser, "ruled_out", None)
        return Stage(continuation, FirstApplicable(continuation, ruled_out))

    def afresh(self) -> "Stage":
        """Return the same stage without the memory that its expectation has taken up."""
        return Stage(self.continuation, self.maximiser)

    def _valued(self, w: Any, maximum: Maximum, expectation: Expectation) -> Step:
        valued = maximum.attached(w) if torch.is_grad_enabled() else maximum
        return Step(w, maximum, expectation.of(valued))
