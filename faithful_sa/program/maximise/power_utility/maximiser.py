"""When the method for power utility applies, and how it is called."""

from functools import cached_property

from torch import Tensor

from faithful_sa.program.continuation.base import Continuation
from faithful_sa.program.continuation.spline import ACCURACY, Spline
from faithful_sa.program.maximise.base import Maximiser, Maximum, NotApplicable
from faithful_sa.program.maximise.power_utility.budget import Budget
from faithful_sa.program.maximise.power_utility.fixed_point import with_own_slopes, with_own_values
from faithful_sa.program.maximise.power_utility.maximum import PowerMaximum
from faithful_sa.program.model.functions import names_of


class PowerUtility(Maximiser):
    """The method for a household that saves out of linear cash, under a power or log utility."""

    name = "the endogenous grid method"
    takes_all_periods = True
    continuation: Spline

    @classmethod
    def handles(cls, continuation: Continuation) -> bool:
        return isinstance(continuation, Spline)

    def objection(self) -> str | None:
        spline, model = self.continuation, self.continuation.model
        if not model.preferences.additive:
            return "the preferences are recursive"
        if len(model.intervals) > 1 or model.choices:
            return "there are several choices"
        if len(spline.sloped) != 1:
            return f"the choice moves {'several states' if spline.sloped else 'no state'}"
        (state,), (choice,) = spline.sloped, model.intervals
        if spline.grid.drawn:
            return f"the shock {spline.grid.drawn[0]} is continuous"
        if noise := names_of(model.transitions[state]) & model.noise.keys():
            return f"the next {state} depends on the noise {min(noise)}"
        others = [rule for name, rule in model.transitions.items() if name != state]
        if names_of(*others, *model.chances.values()) & {state, choice}:
            return f"some chances or other states depend on {state} or {choice}"
        if spline.period.discount.names & {state, choice}:
            return f"the discount depends on {state} or {choice}"
        return None

    @cached_property
    def budget(self) -> Budget:
        return Budget(self.continuation)

    def require_applicable(self) -> None:
        _ = self.budget.terms

    def maximise(
        self, w: Tensor, near: Maximum | None = None, *, thorough: bool = True, precise: bool = True
    ) -> PowerMaximum:
        maximum = PowerMaximum(self.budget, w)
        _ = maximum.step.slopes  # which raises now if there is nothing to consume
        if thorough:
            maximum.require_best()
        return maximum

    def fixed_point(self, w: Tensor, accuracy: float) -> tuple[Tensor, Maximum]:
        maximum = with_own_values(self.choices_alone(w, accuracy), w.view(2, -1)[0], accuracy)
        maximum.require_best()
        return maximum.table.view(-1), maximum

    def choices_alone(self, w: Tensor, accuracy: float = ACCURACY) -> PowerMaximum:
        """Return the choices of `fixed_point`, without their values and their last check."""
        self.require_applicable()
        try:
            return with_own_slopes(self.budget, w, accuracy)
        except NotApplicable:
            if not w.any() or self.continuation.grid.has_periods:
                raise
        # A start from other prices may have been to blame.
        return with_own_slopes(self.budget, 0 * w, accuracy)

    def announcement(self, reason: str | None) -> str:
        (choice,), (state,) = self.continuation.intervals.names, self.continuation.sloped
        return (
            f"The endogenous grid method is tried first, since {choice} alone is chosen, sets the "
            f"next {state}, and has a power or log utility. Another takes over if it fails."
        )
