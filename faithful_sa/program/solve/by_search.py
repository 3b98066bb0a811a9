"""An infinite horizon by a search at every state, for a model with many kinks or jumps."""

import math

from torch import Tensor

from faithful_sa.program.solve.newton_on_w import FAILED, FOR_A_START, NEAR, NewtonOnW
from faithful_sa.program.stage.stage import Step
from faithful_sa.solvers.exact.damped_newton import FLOOR, Trial, damped_newton

_ATTEMPTS = 12  # runs of Newton's method, each of which ends with a look over whole intervals
_PLAIN_STEPS = 100  # before the last try, since Newton's steps may circle a cusp for ever
# Whole intervals are searched at the third trial, since the first choices may lie on a wrong peak,
# and then once in so many. After as many trials, all choices are made precisely.
_FIRST_THOROUGH, _THOROUGH_EVERY = 3, 16


class BySearch(NewtonOnW):
    """Newton's steps mostly follow each choice's peak, so a full search must confirm them.

    Attributes:
        converged_on_peaks: whether the last run converged, with each choice on its own peak.
    """

    converged_on_peaks = False

    def solved(self, w: Tensor, accuracy: float) -> Step:
        """Return the step at the fixed point. From a start of 0, it goes by way of coarser grids.

        Newton's method needs that: on a fine grid, a rough w is not even concave between knots.
        """
        if not w.any() and (coarse := self.spline.coarser()) is not None:
            coarser = BySearch(self.stage.on(coarse))
            start = coarser.solved(coarser.zero, FOR_A_START)
            w = self.spline.resampled(coarse, start.w, keep_shape=True)
        # Near a pole, a rough choice is worth far less, and a step in levels may overshoot to −∞.
        self._precise = self._in_logs = self.falls_without_bound
        self._trials, step, lookahead = 0, None, math.inf
        if not w.any():
            w, lookahead = self.guess(), 1.0
        retries = 2 if accuracy < FOR_A_START else 1
        for attempt in range(_ATTEMPTS):
            w, trial = damped_newton(w, self._evaluate, accuracy, details=step, lookahead=lookahead)
            step = self.stage.backward(w, near=trial.details.maximum)
            confirmed = self.trial(step).error <= max(3 * trial.error, accuracy)
            failed, self.converged_on_peaks = trial.error > FAILED, trial.error < FLOOR
            if (failed and attempt >= retries) or (confirmed and self._precise and not failed):
                break
            lookahead, self._precise, self._in_logs = math.inf, True, self._in_logs or failed
            for _ in range(_PLAIN_STEPS if failed and attempt else 0):
                trial = self._evaluate(w, trial.details)
                w = trial.moved(w, trial.residual)
        assert step is not None
        return step

    def _evaluate(self, w: Tensor, last: Step | None) -> Trial:
        self._trials += 1
        step = self.stage.backward(
            w,
            near=None if last is None else last.maximum,
            thorough=self._trials % _THOROUGH_EVERY == _FIRST_THOROUGH,
            precise=self._precise,
        )
        trial = self.trial(step, self._in_logs)
        self._precise |= trial.error < NEAR or self._trials > _THOROUGH_EVERY
        return self.in_domain(trial)
