"""Names the likely cause, and a remedy, when an estimate has failed the check on fresh draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from faithful_sa.sampling.samples import is_controlled
from faithful_sa.solvers.sampled.robbins_monro import RobbinsMonro
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.stepwise import LEVEL_REMEDY, Stepwise
from faithful_sa.solvers.sampled.stochastic_loop import Phase, PhaseResult
from faithful_sa.solvers.sampled.variance_reduced import VarianceReduced
from faithful_sa.user_oracle.checks.fresh_draws import FreshDraws
from faithful_sa.user_oracle.intervals.correction import Correction
from faithful_sa.user_oracle.newton.jacobian import can_store_jacobian
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton
from faithful_sa.user_oracle.survey.survey import Survey

_DRAWS_FOR_BIAS = 4096  # few are needed, since both sides of that test use the same draws
_LONGER_RUN = "Raise steps, if need be at the cost of replicas"


class Explanation(NamedTuple):
    """Two sentences for the user, without their full stops."""

    cause: str
    remedy: str


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """What is known of a failed run. The attributes are those of its `Verdict`.

    Attributes:
        correction: returns the move to the fresh draws' root, or the reason why none was found.
    """

    run: Phase
    end: PhaseResult
    start: Tensor
    survey: Survey
    fresh: FreshDraws
    correction: Callable[[], Correction | str]

    def explanation(self) -> Explanation:
        """Return the first cause that fits, from the most specific to the most general."""
        solver, survey = self.run.solver, self.survey
        if isinstance(solver, StochasticNewton):
            return self._too_few_draws_for_newton()
        # These apply each sample at two points, and count on its noise to cancel between them.
        reduces_variance = isinstance(solver, RootSA | VarianceReduced)
        if reduces_variance and survey.jumps:
            cause = f"A sample's T̂ jumps, and {self._name} needs one that is Lipschitz in w"
            return Explanation(cause, self._use_another_solver)
        if self._has_diverged():
            return self._divergence()
        if reduces_variance and survey.dependent:
            return self._dependent_draws()
        if not is_controlled(self.run.oracle) and self._replicas_share_a_bias():
            cause = "T bends or has a max, so noise in w moves all replicas the same way"
            return Explanation(cause, self._or_newton("Take more steps with fewer replicas"))
        if self._newton_applies and isinstance(self.correction(), str):
            cause = "They have no root near it, and T may have none at all"
            return Explanation(cause, "Use StochasticNewton() to search")
        return self._run_too_short()

    def _too_few_draws_for_newton(self) -> Explanation:
        if self.survey.dependent:
            cause = "Where the chains began still shows, or some of their states are rare"
            return Explanation(cause, _LONGER_RUN)
        return Explanation("There were too few draws for so rough or noisy a T̂", "Raise steps")

    def _divergence(self) -> Explanation:
        solver, moved_away = self.run.solver, f"{self._name} moved away from the root"
        if isinstance(solver, RobbinsMonro) and solver.warm_up and not solver.gain:
            cause = f"{moved_away}, and began with {solver.warm_up} steps of 1"
            return Explanation(cause, self._or_newton("Give it warm_up=0 and a small step_size"))
        cause = f"{moved_away}: its steps are too long, or T repels"
        if self._newton_applies:
            return Explanation(cause, "Use StochasticNewton()")
        return Explanation(cause, "Give the solver a lower gain")

    def _dependent_draws(self) -> Explanation:
        cause = (
            f"Each draw depends on the last, which biases {self._name} unless its steps are short"
        )
        if self._newton_applies:
            return Explanation(cause, "Use StochasticNewton()")
        return Explanation(cause, "Use RobbinsMonro() with more steps")

    def _run_too_short(self) -> Explanation:
        solver, remedy = self.run.solver, self._or_newton(_LONGER_RUN)
        if isinstance(solver, Stepwise) and not solver.level and self.survey.contracts:
            remedy += f", or {LEVEL_REMEDY}"
        cause = f"After {self.end.steps:,} steps, the start or the last steps' noise still shows"
        return Explanation(cause, remedy)

    def _has_diverged(self) -> bool:
        """Return whether the mean residual is twice as large as a typical one at the start."""
        at_start = self.survey.draws.residuals_or_nan(self.start).square().sum(1).mean().sqrt()
        return bool(self.fresh.mean.norm() > 2 * at_start)

    def _replicas_share_a_bias(self) -> bool:
        """Return whether the replicas' own estimates leave far less of a residual than their mean.

        Then each has converged, and it is Jensen's inequality that puts their mean off the root.
        """
        draws, replicas = next(self.fresh.minibatches(_DRAWS_FOR_BIAS)), self.run.replicas
        own = self.run.estimate(self.end.state, self.end.steps).reshape(replicas, -1).double()
        at_own = draws.residuals_or_nan(own.repeat(draws.rows // replicas, 1)).mean(0)
        jensen_gap = at_own - draws.mean(self.fresh.w)
        return bool(jensen_gap @ self.fresh.mean < -0.5 * self.fresh.mean.square().sum())

    @property
    def _name(self) -> str:
        return type(self.run.solver).__name__

    @property
    def _newton_applies(self) -> bool:
        survey = self.survey
        is_small = can_store_jacobian(len(self.start), survey.separable)
        return not survey.side_effect and (is_small or not survey.jumps)

    @property
    def _use_another_solver(self) -> str:
        return "Use StochasticNewton()" if self._newton_applies else "Use RobbinsMonro()"

    def _or_newton(self, remedy: str) -> str:
        return f"{remedy}, or use StochasticNewton()" if self._newton_applies else remedy
