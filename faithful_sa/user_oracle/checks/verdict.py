"""Decides whether a run on a user's oracle came out right, from draws that it never saw.

At the root, the mean residual of fresh draws is 0 but for noise. There are two tests, since the
second is costly. First we ask whether that mean is further from 0 than noise explains. If so, we
solve for the error in w that it implies, and ask whether that is larger than its own noise.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import scipy.special
import torch
from torch import Tensor

from faithful_sa.core.groups import t_quantile
from faithful_sa.sampling.samples import is_controlled
from faithful_sa.solvers.sampled.stochastic_loop import Phase, PhaseResult
from faithful_sa.user_oracle.checks import shape_of_root
from faithful_sa.user_oracle.checks.diagnosis import Diagnosis
from faithful_sa.user_oracle.checks.fresh_draws import FreshDraws
from faithful_sa.user_oracle.intervals.correction import Correction, by_inversion, correction
from faithful_sa.user_oracle.intervals.residuals import GROUPS
from faithful_sa.user_oracle.newton.jacobian import Jacobian
from faithful_sa.user_oracle.newton.root_finding import jump_resolution
from faithful_sa.user_oracle.newton.stochastic_newton import (
    StochasticNewton,
    final_jacobian,
    found_root,
)
from faithful_sa.user_oracle.survey.survey import Survey

# Each test's chance of a false alarm, for a run whose error is `_LEEWAY` times the efficient one.
_FALSE_SUSPICION, _FALSE_CONFIRMATION, _LEEWAY = 2e-4, 1e-2, 1.25
# An error below this share of w earns no warning. It is larger for an entry without noise, which
# has no standard error to hide a small bias in.
_HARMLESS, _HARMLESS_WITHOUT_NOISE = 1e-6, 1e-4
_LEAST_NOISE = 1e-9  # of w: an entry with a smaller standard error has no noise
_ROUNDING = 100  # units in the last place: no smaller error is asked for, as in float32
_NUMERICALLY_ZERO = 1e-11  # of the largest entry: a smaller one is 0 but for rounding
_CONSTANT = 0.999  # a residual whose squared mean is this share of its mean square never varies
_MEAN_ROUNDING = 1 / 4  # of a unit in the last place: the mean size of one rounding error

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
    "Nearly all the noise in T̂w comes from a few draws, so v and any confidence interval may be "
    "far off. If an outcome is that rare, raise steps. If more steps don't help, the noise has no "
    "finite variance or T has no fixed point."
)
_NO_NOISE = (
    "Every step's sample gave the same T̂w, so v and any confidence interval allow for no other "
    "outcome. If draw makes or seeds a generator of its own, use rng. If other outcomes are rare, "
    "raise steps."
)


@dataclass(frozen=True, eq=False)
class Verdict:
    """The judgement of one run. Each test is made when it is first needed, and only once.

    Attributes:
        run, end: the phase that made the estimate, and how it ended.
        start: the run's start, flat and in float64 like the estimate `fresh.w`.
    """

    run: Phase
    end: PhaseResult
    start: Tensor
    survey: Survey
    fresh: FreshDraws

    def no_root(self) -> str | None:
        """Return what to tell the user, if the search for a root failed and fresh draws agree."""
        if not (self._search_failed and self._is_suspect):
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

    def warning(self) -> str | None:
        """Return what to warn of, if anything."""
        if self._runs_off:
            return shape_of_root.RUNS_OFF
        if self._symptom is not None:
            return self._symptom
        return shape_of_root.repulsion(self.fresh, self.survey, self._jacobian, self.start)

    def interval(self, miss: float, simultaneous: bool) -> tuple[Tensor, Tensor] | str:
        """Return the ends of a confidence interval for v, or the reason why there is none.

        The interval misses with probability `miss`, in each entry or, if `simultaneous`, in any.
        """
        if self.fresh.mixes_slowly():
            return "stretches of the trajectories are not independent enough for one"
        if self._runs_off:
            return "there is no root for it to surround"
        if self._search_failed or (self.survey.jumps and self._is_wrong):
            return "the estimate is too far from the root"
        entries = self.fresh.decoded(0 * self.start).numel() if simultaneous else 1
        tail = miss / 2 / entries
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
        if self._is_wrong:
            return self._failed_check()
        if self.fresh.never_varies(self.start):
            return _NO_NOISE
        return _FEW_DRAWS_COUNT if self.fresh.is_dominated_by_few() else None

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
        if self._jacobian is not None:
            rows = self.end.steps * self.run.replicas
            return shape_of_root.levels_off(self.fresh, self._jacobian, rows, self.survey.jumps)
        return self._is_newton and shape_of_root.is_undetermined(self.fresh, None)

    @property
    def _separable_jumps(self) -> bool:
        """Whether each entry is on its own, with a residual that falls or rises in jumps."""
        return self.survey.jumps and self.survey.separable

    @property
    def _is_newton(self) -> bool:
        return isinstance(self.run.solver, StochasticNewton)

    @cached_property
    def _jacobian(self) -> Jacobian | None:
        """The Jacobian that the run has left, if it kept one."""
        return final_jacobian(self.end.state) if self._is_newton else None

    @property
    def _search_failed(self) -> bool:
        return self._is_newton and not found_root(self.end.state)

    @cached_property
    def _correction(self) -> Correction | str:
        return correction(self.fresh, self.survey, self._jacobian)

    def _threshold(self, false_alarm: float) -> float:
        """Return the standard errors of the fresh draws beyond which any entry raises an alarm.

        It allows for the run's own noise too, and for testing all entries at once.
        """
        deviations = -scipy.special.ndtri(false_alarm / 2 / len(self.fresh.w))
        return deviations * math.sqrt(1 + _LEEWAY**2 * self.fresh.phase.steps / self.end.steps)

    @cached_property
    def _is_suspect(self) -> bool:
        """The first test: whether the mean residual is further from 0 than noise explains."""
        travelled = self.fresh.w - self.start
        if self._is_newton and self._jacobian is None:
            # Nothing of the start is left. The way from it holds the error of thousands of entries,
            # so the residual along it would look large although each entry is right.
            travelled = torch.zeros_like(travelled)
        scores = self.fresh.scores(travelled)
        return not scores.max() <= self._threshold(_FALSE_SUSPICION)

    @cached_property
    def _refined_error(self) -> tuple[Tensor, Correction] | None:
        """The error of w after two corrections, and the second of them; None if either fails.

        One would not do, since the noise may be larger at the estimate than it is at the root.
        """
        first = self._correction
        if isinstance(first, str):
            return None
        second = correction(self.fresh.moved(first.free[0]), self.survey, self._jacobian)
        if isinstance(second, str):
            return None
        return first.free[0] + second.free[0], second

    @cached_property
    def _is_wrong(self) -> bool:
        """The second test: whether the estimate is further from the root than noise explains.

        The residual alone cannot decide, since noise in one entry of w shows in the residual of an
        entry that has little noise of its own.
        """
        if not self._is_suspect:
            return False
        if self._separable_jumps:
            return self._misses_the_sign_change()
        if self._refined_error is None:
            return True
        move, last_correction = self._refined_error
        error, noise = move.abs(), last_correction.standard_error()
        size = self.fresh.w.abs() + self.start.abs()
        share = torch.where(noise > _LEAST_NOISE * size, _HARMLESS, _HARMLESS_WITHOUT_NOISE)
        harmless = share.clamp(min=_ROUNDING * self.fresh.precision) * size
        is_too_large = error > self._threshold(_FALSE_CONFIRMATION) * noise + harmless
        return bool((is_too_large & (size + error > _NUMERICALLY_ZERO * size.max())).any())

    def _misses_the_sign_change(self) -> bool:
        """Return whether the mean residual is clearly off 0, with one sign on both sides of w.

        At the root it may jump over 0 and never be near it, as for the quantile of a count.
        """
        fresh = self.fresh
        step = 2 * jump_resolution(fresh.w, fresh.precision)
        sides = fresh.means_at(fresh.w + torch.stack([-step, step]))
        gap = torch.maximum(sides.amin(0), -sides.amax(0))
        return bool((gap > self._threshold(_FALSE_SUSPICION) * fresh.standard_error()).any())

    def _rounding_shows(self) -> bool:
        """Return whether rounding in w + g exceeds the noise in the mean of g.

        A residual that takes a few values is rounded the same way in every draw, so the rounding
        does not average out.
        """
        fresh = self.fresh
        varies = fresh.mean**2 < _CONSTANT * fresh.mean_square
        rounding = _MEAN_ROUNDING * fresh.precision * fresh.w.abs()
        return bool((varies & (rounding > fresh.standard_error())).any())

    def _failed_check(self) -> str:
        """Return the warning for a wrong estimate, with its size, its cause and a remedy."""
        diagnosis = Diagnosis(
            self.run, self.end, self.start, self.survey, self.fresh, lambda: self._correction
        )
        cause, remedy = diagnosis.explanation()
        finding = "The estimate fails a check on fresh draws"
        if (error := self._error_of_v()) is not None:
            finding += f", which put v off by about {error:.2g}"
        return f"{finding}. {cause}. {remedy}."

    def _error_of_v(self) -> float | None:
        """Return the largest error in v that the fresh draws imply, if they can tell."""
        # Across jumps, the correction is only linear, and may be far from the truth.
        if self._refined_error is None or self.survey.jumps:
            return None
        move, _ = self._refined_error
        error = (self.fresh.decoded(move) - self.fresh.decoded(0 * move)).abs().max()
        return error.item() if error.isfinite() else None
