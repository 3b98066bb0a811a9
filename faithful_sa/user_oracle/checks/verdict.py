"""Whether a run on a user's oracle came out right, and if it did not, why and what to do."""

import math
from dataclasses import dataclass
from functools import cached_property

import scipy.special
import torch
from torch import Tensor

from faithful_sa.core.groups import t_quantile
from faithful_sa.sampling.samples import is_controlled
from faithful_sa.solvers.sampled.robbins_monro import RobbinsMonro
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.stepwise import Stepwise
from faithful_sa.solvers.sampled.stochastic_loop import Ended, Phase
from faithful_sa.solvers.sampled.variance_reduced import VarianceReduced
from faithful_sa.user_oracle.checks import shape_of_root
from faithful_sa.user_oracle.checks.fresh_draws import FreshDraws
from faithful_sa.user_oracle.intervals.correction import Correction, by_inversion, correction
from faithful_sa.user_oracle.intervals.residuals import GROUPS
from faithful_sa.user_oracle.newton.jacobian import Slope, has_room
from faithful_sa.user_oracle.newton.root_finding import jump_resolution
from faithful_sa.user_oracle.newton.stochastic_newton import (
    StochasticNewton,
    final_slope,
    found_root,
)
from faithful_sa.user_oracle.survey.survey import Survey

# Each test's chance of a false alarm, for a run whose error is `_LEEWAY` times the efficient one.
_SUSPECTING, _CONFIRMING, _LEEWAY = 2e-4, 1e-2, 1.25
_HARMLESS, _HARMLESS_WITHOUT_NOISE = 1e-6, 1e-4  # of w: a smaller error is not worth a warning
_NOTHING = 1e-11  # of the largest entry: a smaller one is 0 but for rounding

_SLOW_CHAIN = (
    "The chain mixes too slowly for trajectories this short, so where they began may still show in "
    "v. Raise steps, if need be at the cost of replicas."
)
_UNSTABLE_CHAIN = (
    "At the estimate the chain is unstable, or mixes too slowly for trajectories this short, so v "
    "may be far off. Raise steps, if need be at the cost of replicas. If that does not help, there "
    "may be no root at which the chain is stable."
)
_UNSTABLE_SEARCH = " The chain may also be unstable, or undefined, at the points that were tried."
_JUMPS_OVER = " If it jumps over 0, as for a count's quantile, add a little noise to the count."
_ROUNDED = (
    "T̂w − w is so small beside w that rounding may move v by more than its noise. Multiply that "
    "step by about the size of w, or use float64 if this was float32."
)
_FEW_DRAWS_COUNT = (
    "Nearly all the noise in T̂w comes from a few draws, so v and any interval may be far off. "
    "If an outcome is that rare, raise steps. If more steps don't help, the noise has no finite "
    "variance or T has no fixed point."
)
_NO_NOISE = (
    "Every step's sample gave the same T̂w, so v and any interval allow for no other outcome. If "
    "draw makes or seeds a generator of its own, use rng. If other outcomes are rare, raise steps."
)


@dataclass(frozen=True, eq=False)
class Verdict:
    run: Phase
    end: Ended
    start: Tensor  # flat and in float64, like `fresh.w`
    survey: Survey
    fresh: FreshDraws

    def no_root(self) -> str | None:
        """Return what to tell the user, if the search for a root failed and fresh draws agree."""
        if not (self._search_failed and self._suspect):
            return None
        if self._runs_off:
            return shape_of_root.RUNS_OFF
        text = (
            "No root was found: the mean of T̂w − w could not be brought to 0, and is "
            f"{self.fresh.mean.abs().max():.2g} where the search ended. Either it is never 0, or "
            "start is too far from where it is, or the draws are too few. Check apply, give "
            "another start, or raise steps."
        )
        if is_controlled(self.run.oracle):
            return text + _UNSTABLE_SEARCH
        return text + _JUMPS_OVER if self.survey.jumps else text

    def doubt(self) -> str | None:
        """Return what to warn of, if anything."""
        if self._runs_off:
            return shape_of_root.RUNS_OFF
        if self._symptom is not None:
            return self._symptom
        return shape_of_root.repulsion(self.fresh, self.survey, self._slope, self.start)

    def interval(self, miss: float, simultaneous: bool) -> tuple[Tensor, Tensor] | str:
        """Return ends for v that miss with probability `miss`, or why there are none."""
        if self.fresh.mixes_slowly():
            return "stretches of the trajectories are not independent enough for one"
        if self._runs_off:
            return "there is no root for it to surround"
        if self._search_failed or (self.survey.jumps and self._is_off):
            return "the estimate is too far from the root"
        tail = miss / 2 / (self.fresh.decoded(0 * self.start).numel() if simultaneous else 1)
        if self._separable_jumps:
            found = by_inversion(self.fresh, t_quantile(GROUPS, tail))
        else:
            found = self._correction
        if isinstance(found, str):
            return found
        interval = found.interval(t_quantile(found.groups, tail))
        if interval is None:
            return "decode is not finite near the estimate"
        return interval.lower, interval.upper

    @cached_property
    def _symptom(self) -> str | None:
        """The first sign that the estimate cannot be trusted, as a warning."""
        if self._search_failed:
            return "The run's draws have no root, so v is only where the search ended. Raise steps."
        if self.fresh.mixes_slowly():
            return _UNSTABLE_CHAIN if is_controlled(self.run.oracle) else _SLOW_CHAIN
        if self._separable_jumps and self._rounding_shows():
            return _ROUNDED
        if self._is_undetermined():
            return shape_of_root.UNDETERMINED
        if self._is_off:
            cause, remedy = self._cause()
            return f"The estimate fails a check on fresh draws{self._error()}. {cause}. {remedy}."
        if self.fresh.repeats(self.start):
            return _NO_NOISE
        return _FEW_DRAWS_COUNT if self.fresh.rests_on_few() else None

    @cached_property
    def _runs_off(self) -> bool:
        """Whether the root lies at infinity. The test is costly, so it waits for a sign of that."""
        if self.survey.contracts or self.survey.side_effect:
            return False
        at_start = self.survey.draws.mean_square(self.start)
        noise_has_gone = shape_of_root.noise_has_gone(self.fresh.mean_square, at_start)
        if self._symptom is None and not (self.survey.jumps and noise_has_gone):
            return False
        return shape_of_root.runs_off(self.fresh, self.survey, self.start)

    def _is_undetermined(self) -> bool:
        if self._slope is not None:
            rows = self.end.steps * self.run.replicas
            return shape_of_root.levels_off(self.fresh, self._slope, rows, self.survey.jumps)
        return self._is_newton and shape_of_root.is_undetermined(self.fresh, None)

    @property
    def _separable_jumps(self) -> bool:
        """Whether each entry is on its own, with a residual that falls or rises in jumps."""
        return self.survey.jumps and self.survey.separable

    @property
    def _is_newton(self) -> bool:
        return isinstance(self.run.solver, StochasticNewton)

    @cached_property
    def _slope(self) -> Slope | None:
        """The Jacobian that the run has left, if it kept one."""
        return final_slope(self.end.state) if self._is_newton else None

    @property
    def _search_failed(self) -> bool:
        return self._is_newton and not found_root(self.end.state)

    @cached_property
    def _correction(self) -> Correction | str:
        return correction(self.fresh, self.survey, self._slope)

    def _threshold(self, false_alarm: float) -> float:
        """In standard errors of the fresh draws. It allows for the run's own noise too."""
        deviations = -scipy.special.ndtri(false_alarm / 2 / len(self.fresh.w))
        return deviations * math.sqrt(1 + _LEEWAY**2 * self.fresh.phase.steps / self.end.steps)

    @cached_property
    def _suspect(self) -> bool:
        travelled = self.fresh.w - self.start
        if self._is_newton and self._slope is None:
            # Nothing of the start is left. The way from it holds the error of thousands of entries,
            # so the residual along it would look large although each entry is right.
            travelled = torch.zeros_like(travelled)
        scores = self.fresh.scores(travelled)
        return not scores.max() <= self._threshold(_SUSPECTING)

    @cached_property
    def _second_look(self) -> tuple[Tensor, Correction] | None:
        """The error of w, and the last correction. Far from the root, noise may be larger."""
        if isinstance(first := self._correction, str):
            return None
        second = correction(self.fresh.moved(first.free[0]), self.survey, self._slope)
        return None if isinstance(second, str) else (first.free[0] + second.free[0], second)

    @cached_property
    def _is_off(self) -> bool:
        """A quiet entry's residual echoes noise elsewhere, so the error in w itself decides."""
        if self._suspect and self._separable_jumps:
            # The mean may jump over 0, as for a count's quantile.
            step = 2 * jump_resolution(self.fresh.w, self.fresh.precision)
            sides = self.fresh.means_at(self.fresh.w + torch.stack([-step, step]))
            gap = torch.maximum(sides.amin(0), -sides.amax(0))
            return bool((gap > self._threshold(_SUSPECTING) * self.fresh.standard_error()).any())
        if not self._suspect or self._second_look is None:
            return self._suspect
        error, noise = self._second_look[0].abs(), self._second_look[1].standard_error()
        size = self.fresh.w.abs() + self.start.abs()
        harmless = torch.where(noise > 1e-9 * size, _HARMLESS, _HARMLESS_WITHOUT_NOISE)
        harmless = harmless.clamp(min=100 * self.fresh.precision) * size
        wrong = error > self._threshold(_CONFIRMING) * noise + harmless
        return bool((wrong & (size + error > _NOTHING * size.max())).any())

    def _rounding_shows(self) -> bool:
        """A residual that takes a few values is rounded the same way in every draw."""
        fresh = self.fresh
        noisy = fresh.mean**2 < 0.999 * fresh.mean_square
        return bool((noisy & (fresh.precision * fresh.w.abs() / 4 > fresh.standard_error())).any())

    def _error(self) -> str:
        # Across jumps, the correction is only linear, and may be far from the truth.
        if self._second_look is None or self.survey.jumps:
            return ""
        x = self._second_look[0]
        error = (self.fresh.decoded(x) - self.fresh.decoded(0 * x)).abs().max()
        return f", which put v off by about {error:.2g}" if error.isfinite() else ""

    def _cause(self) -> tuple[str, str]:
        solver, survey = self.run.solver, self.survey
        name = type(solver).__name__
        is_small = has_room(len(self.start), survey.separable)
        can_switch = not survey.side_effect and (is_small or not survey.jumps)
        switch = f"Use {'StochasticNewton' if can_switch else 'RobbinsMonro'}()"
        or_switch = ", or use StochasticNewton()" * can_switch
        longer = "Raise steps, if need be at the cost of replicas"
        if self._is_newton and survey.dependent:
            return "Where the chains began still shows, or some of their states are rare", longer
        if self._is_newton:
            return "There were too few draws for so rough or noisy a T̂", "Raise steps"
        if survey.jumps and isinstance(solver, RootSA | VarianceReduced):
            return f"A sample's T̂ jumps, and {name} needs one that is Lipschitz in w", switch
        at_start = survey.draws.tried(self.start).square().sum(1).mean().sqrt()
        if self.fresh.mean.norm() > 2 * at_start:
            if isinstance(solver, RobbinsMonro) and solver.warm_up and not solver.gain:
                cause = (
                    f"{name} moved away from the root, and began with {solver.warm_up} steps of 1"
                )
                return cause, f"Give it warm_up=0 and a small step_size{or_switch}"
            cause = f"{name} moved away from the root: its steps are too long, or T repels"
            return cause, switch if can_switch else "Give the solver a lower gain"
        if survey.dependent and isinstance(solver, RootSA | VarianceReduced):
            cause = f"Each draw depends on the last, which biases {name} unless its steps are short"
            return cause, switch if can_switch else f"{switch} with more steps"
        if not is_controlled(self.run.oracle) and self._shares_a_bias():
            cause = "T bends or has a max, so noise in w moves all replicas the same way"
            return cause, f"Take more steps with fewer replicas{or_switch}"
        if can_switch and isinstance(self._correction, str):
            return "They have no root near it, and T may have none at all", f"{switch} to search"
        if isinstance(solver, Stepwise) and not solver.level and survey.contracts:
            or_switch += ", or if T(w + c) = Tw + βc, give the solver level=True"
        cause = f"After {self.end.steps:,} steps, the start or the last steps' noise still shows"
        return cause, longer + or_switch

    def _shares_a_bias(self) -> bool:
        """Whether the replicas' own estimates leave far less of a residual than their mean."""
        draws, replicas = next(self.fresh.again(4096)), self.run.replicas
        own = self.run.estimate(self.end.state, self.end.steps).reshape(replicas, -1).double()
        bend = draws.tried(own.repeat(draws.rows // replicas, 1)).mean(0) - draws.mean(self.fresh.w)
        return bool(bend @ self.fresh.mean < -0.5 * self.fresh.mean.square().sum())
