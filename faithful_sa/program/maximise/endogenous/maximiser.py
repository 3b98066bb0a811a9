"""When the endogenous grid method applies, and how it is called."""

from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.program.continuation.base import Continuation
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.base import Maximiser, Maximum, NotApplicable
from faithful_sa.program.maximise.endogenous.budget import Budget
from faithful_sa.program.maximise.endogenous.check import require_best
from faithful_sa.program.maximise.endogenous.fixed_point import solved
from faithful_sa.program.maximise.endogenous.maximum import EndogenousMaximum
from faithful_sa.program.maximise.endogenous.noisy_budget import NoisyBudget
from faithful_sa.program.model.functions import names_of


class EndogenousGrid(Maximiser):
    """The method for one continuous choice that sets the next value of one state."""

    name = "the endogenous grid method, and were checked against a search"
    continuation: Spline

    @classmethod
    def handles(cls, continuation: Continuation) -> bool:
        return isinstance(continuation, Spline)

    def objection(self) -> str | None:
        return _objection_to_declaration(self.continuation)

    @property
    def budget(self) -> Budget:
        """The household's budget. It raises `NotApplicable` if there is none of the right form."""
        if isinstance(found := self._budget_or_reason, str):
            raise NotApplicable(found)
        return found

    def require_applicable(self) -> None:
        _ = self.budget

    def maximise(
        self, w: Tensor, near: Maximum | None = None, *, thorough: bool = True, precise: bool = True
    ) -> EndogenousMaximum:
        if not w.view(2, -1)[1].any():  # as in a last period, which then needs no budget
            raise NotApplicable(f"the next {self.continuation.sloped[0]} has no value")
        inverse = None
        if isinstance(near, EndogenousMaximum):
            inverse = near.inverse
            if near.spline.model is not self.continuation.model:  # it has other parameters
                inverse = self.budget.inverse_at(inverse.log_distance)
        maximum = EndogenousMaximum(self.budget, w, inverse)
        if thorough:
            require_best(maximum)
        return maximum

    def fixed_point(self, w: Tensor, accuracy: float) -> tuple[Tensor, Maximum]:
        budget = self.budget
        try:
            return solved(budget, w, accuracy)
        except NotApplicable:
            if not w.any():
                raise
        return solved(budget, 0 * w, accuracy)  # a start from other prices may have been to blame

    def announcement(self, reason: str | None) -> str:
        (choice,), (state,) = self.continuation.intervals.names, self.continuation.sloped
        return (
            f"The endogenous grid method is tried first, since {choice} alone is chosen, and sets "
            f"the next {state}. A search checks its answer, and takes over if it fails."
        )

    @cached_property
    @torch.no_grad()
    def _budget_or_reason(self) -> Budget | str:
        if (reason := self.objection()) is not None:
            return reason
        kind = NoisyBudget if self.continuation.split.whole.noise else Budget
        try:
            return kind(self.continuation)
        except NotApplicable as error:
            return str(error)


def _objection_to_declaration(spline: Spline) -> str | None:
    """Return what rules the method out among the names that the model's functions take."""
    model = spline.model
    if not model.preferences.additive:
        return "the preferences are recursive"
    if len(model.intervals) > 1 or model.choices:
        return "there are several choices"
    if not spline.sloped:
        return "the choice moves no state"
    if len(model.transitions) > 1:
        return "several states have a transition"
    (state,), (choice,) = spline.sloped, model.intervals
    if spline.grid.drawn:
        return f"the shock {spline.grid.drawn[0]} is continuous"
    if names_of(*model.chances.values()) & {state, choice}:
        return f"some chances depend on {state} or {choice}"
    if spline.period.discount.names & {state, choice}:
        return f"the discount depends on {state} or {choice}"
    return None
