"""An infinite horizon with continuous choices. The iterate is w itself, with its slopes.

Neither the search for a choice nor the interpolation keeps order for certain. So no bound is
proved, and the message gives an estimate in its place.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Remarks
from faithful_sa.core.errors import AccuracyWarning, ConvergenceError, FaithfulWarning, GridWarning
from faithful_sa.program.continuation.spline import ACCURACY, Spline
from faithful_sa.program.expectation.slopes import SummedWithSlopes
from faithful_sa.program.maximise.base import Maximum
from faithful_sa.program.model.points import Points
from faithful_sa.program.results.remarks import GRID_ERROR_IS_APART, remarks
from faithful_sa.program.solve.infinite_horizon import InfiniteHorizon
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage, Step
from faithful_sa.solvers.algebra.sweepable import Sweepable
from faithful_sa.solvers.exact.damped_newton import FLOOR, Trial, by_sweeps, damped_newton

# Residuals, as shares of each entry's size.
FOR_A_START = 1e-5  # is enough for a solution that only starts another
_FAR = 1e-3  # above this, rough choices will do
_FAILED = 1e-2  # above this, the solver has failed

_ATTEMPTS = 12  # runs of Newton's method, each of which ends with a look over whole intervals
_PLAIN_STEPS = 100  # before the last try, since Newton's steps may circle a cusp for ever
# Whole intervals are searched at the third trial, since the first choices may lie on a wrong peak,
# and then once in so many. After as many trials, all choices are made precisely.
_FIRST_THOROUGH, _THOROUGH_EVERY = 3, 16
_LONGEST_STEP = 3.0  # times an entry's size, near a pole, where a longer step may overshoot to −∞
_END_DAMPING = 1.25  # with this power of their gain, a step multiplies the slopes at an end by 5

_RUINOUS_KNOTS = 3  # those nearest a pole, or fewer on a short grid
_RUINOUS_SHARE = 0.8  # of a value, from which the rewards at those knots decide it
_RUINED = (
    "The value is probably −∞: nearly all of it comes from paths that run down to the end of the "
    "grid at which the reward is −∞, so the grid decides it. Lower beta, or give a horizon."
)


class Estimated(InfiniteHorizon):
    """It is solved by the maximiser's own way if that has one, and else by Newton's method."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        assert isinstance(stage.expectation, SummedWithSlopes)
        self._spline, self._expectation = stage.expectation.continuation, stage.expectation
        self._allowed, self._error = ACCURACY, 0.0
        self._converged_on_peaks = False  # whether Newton's method did, each choice on its own peak

    def equation(self) -> Equation:
        return Equation(
            apply=lambda x: (self.apply(x)[0],) * 2,
            enter=lambda w: w.double().reshape(-1).clone(),
            export=lambda x: x.view(self._spline.shape),
            jacobian=self.jacobian,
            sift=self._sift,
            search=self._search,
            eager=self.tracked,
            remarks=self._remarks,
        )

    @torch.no_grad()
    def solved(self, w: Tensor, accuracy: float) -> Step:
        """Return the step at the fixed point. From a start of 0, it goes by way of coarser grids.

        Newton's method needs that: on a fine grid, a rough w is not even concave between knots.
        """
        if (found := self.stage.maximiser.fixed_point(w, accuracy)) is not None:
            return Step(*found, self._expectation.of(found[1]))
        if not w.any() and (coarse := self._spline.coarser()) is not None:
            start = torch.zeros(math.prod(coarse.shape), dtype=torch.float64)
            rough = Estimated(Stage(coarse)).solved(start, FOR_A_START)
            w = self._spline.resampled(coarse, rough.w)
        return self._by_newton(w, accuracy)

    def _search(self, x: Tensor, tol: float) -> Tensor:
        step = self.solved(x.double(), ACCURACY)
        trial = self._trial(step)
        assert trial.size is not None
        of_values = (trial.residual / trial.size).view(self._spline.shape)[0]
        # Where two peaks nearly tie, a knot may swap them for ever. Each swap makes its slope jump,
        # but hardly moves its value. That earns a warning, and not an error.
        only_swaps = self._converged_on_peaks and of_values.abs().max() < _FAILED / 10
        if not (trial.error < _FAILED or only_swaps):
            growth = "" if self.stage.model.growth is None else " Growth may leave no finite value."
            raise ConvergenceError(
                f"Newton's method did not settle: the residual is still {trial.error:.1g} of the "
                "value. Check that the value is finite and has no jump, and that the best choices "
                f"stay on the grid.{growth}"
            )
        self.last = step.w.to(x).double(), step
        self._allowed = max(2 * trial.error, ACCURACY)
        return step.w.to(x)

    def _by_newton(self, w: Tensor, accuracy: float) -> Step:
        """Newton's steps mostly follow each choice's peak, so a full search must confirm them."""
        effort = _Effort(self._spline)
        longest_step = _LONGEST_STEP if _falls_without_bound(self._spline) else math.inf

        def evaluate(w: Tensor, near: Maximum | None) -> Trial:
            thorough, precise = effort.next()
            step = self.stage.backward(w, near=near, thorough=thorough, precise=precise)
            trial = self._trial(step)
            effort.note(trial.error)
            if trial.error > _FAR:
                trial = self._trial(step, damp_ends=True)
            values = w.view(self._spline.shape)[0]
            return replace(trial, accepted=bool(self.stage.preferences.values.holds(values).all()))

        near, lookahead = None, math.inf
        if not w.any():
            w, lookahead = self._guess(), 1.0
        retries = 2 if accuracy < FOR_A_START else 1
        for attempt in range(_ATTEMPTS):
            w, trial = damped_newton(
                w, evaluate, accuracy, details=near, lookahead=lookahead, longest_step=longest_step
            )
            step = self.stage.backward(w, near=trial.details)
            confirmed = self._trial(step).error <= max(3 * trial.error, accuracy)
            failed, self._converged_on_peaks = trial.error > _FAILED, trial.error < FLOOR
            if (failed and attempt >= retries) or (confirmed and effort.precise and not failed):
                break
            near, lookahead, effort.precise = step.maximum, math.inf, True
            for _ in range(_PLAIN_STEPS if failed and attempt else 0):
                trial = evaluate(w, trial.details)
                w = w + trial.residual
        return step

    def _trial(self, step: Step, damp_ends: bool = False) -> Trial:
        image = self.image(step)
        size = self._spline.sizes(step.w.abs().maximum(image.abs())).view(-1)

        def matrix() -> scipy.sparse.csr_array:
            M = self._linearised(step).M
            return _damped_at_ends(self._spline, M) if damp_ends else M

        solver = by_sweeps(self._expectation.sites, matrix, size=size)
        return Trial(image - step.w, solver, step.maximum, size)

    def _linearised(self, step: Step) -> Sweepable:
        jacobian = self.stage.linearise(step)
        assert isinstance(jacobian, Sweepable)
        return jacobian

    def _guess(self) -> Tensor:
        """Return a first w. Where v must be positive, it has the shape of a middling reward."""
        spline, choices = self._spline, self._spline.choices
        zero = torch.zeros(math.prod(spline.shape), dtype=torch.float64)
        if spline.preferences.values.holds(zero[0]):
            return zero

        def reward(rows: Points) -> Tensor:
            chosen, _ = spline.intervals.choosing(choices.repeated(rows), spline.intervals.middle)
            rewards = spline.period.reward(chosen).expand(chosen.shape).nan_to_num(0, 0, 0)
            return rewards.reshape(len(rows), -1).amax(1)

        parts = [
            torch.stack([reward(rows), *(reward(probe) for probe, _ in spline.probes(rows))])
            for rows in spline.rows(spline.grid.cells, choices.count)
        ]
        v = torch.cat(parts, 1)
        v = v.where((v > 0).all(0), v.abs().mean() or 1.0)
        expectation = self._expectation
        return expectation.over_chains(expectation.over_shocks(expectation.with_slopes([*v])))

    def _sift(self, x: Tensor, image: Tensor) -> Tensor:
        """Count an entry as solved once its residual is within what could be reached."""
        sizes = self._spline.sizes(x.abs().maximum(image.abs()).double()).view(-1)
        residual = (image - x).abs()
        self._error = (residual / sizes).max().item()
        allowed = max(self._allowed, 8 * torch.finfo(x.dtype).eps)
        return x.where(residual <= allowed * sizes, image)

    def _remarks(self, w: Tensor) -> Remarks:
        step = self.step_at(w.double().view(-1))
        found = remarks(Policy(self.stage, w, step.maximum))
        warnings: list[FaithfulWarning] = []
        if self._error > FLOOR:
            warnings.append(
                AccuracyWarning(
                    f"The solver stopped at a residual of {self._error:.1g} of the value, as it "
                    "may where the best choice jumps. A finer grid or taste shocks may help."
                )
            )
        if _falls_without_bound(self._spline) and self._is_ruined(step):
            warnings.append(GridWarning(_RUINED))
        share = max(self._error, torch.finfo(torch.float64).eps) * self.discounting.horizon
        claim = (
            f"The solver's error is estimated at {share:.1g} of the value. {GRID_ERROR_IS_APART}"
        )
        return found._replace(claim=claim, warnings=[*warnings, *found.warnings])

    def _is_ruined(self, step: Step) -> bool:
        """Return whether most values are mostly made of the rewards at the knots nearest a pole."""
        spline, w = self._spline, step.w
        assert spline.pole is not None
        ((name, knots),) = spline.knots.items()
        rank = (knots - spline.pole.at).abs().argsort().argsort()
        nearest = rank < min(_RUINOUS_KNOTS, len(knots) // 8)
        nearest = nearest.view([-1 if other == name else 1 for other in spline.grid.nodes])
        rewards = (w - self._linearised(step)(w)).view(spline.shape) * nearest
        their_value = self._trial(step).solver(1.0)(rewards.view(-1), 1e-4)
        return bool((their_value / w).view(2, -1)[0].nanmedian() > _RUINOUS_SHARE)


class _Effort:
    """How much work each of Newton's trials puts into its choices."""

    def __init__(self, spline: Spline) -> None:
        self.precise = _falls_without_bound(spline)  # a rough choice is worth far less near a pole
        # Rough choices on several axes stick at the kinks of a rough w, unless noise smooths those.
        self._sticky = len(spline.intervals.names) > 1 and not spline.split.whole.noise
        self._trials = 0

    def next(self) -> tuple[bool, bool]:
        """Return whether the next trial is to be thorough, and whether it is to be precise."""
        self._trials += 1
        due = self._trials % _THOROUGH_EVERY == _FIRST_THOROUGH
        return due or (self._sticky and not self.precise), self.precise

    def note(self, error: float) -> None:
        self.precise = self.precise or error < _FAR or self._trials > _THOROUGH_EVERY


def _falls_without_bound(spline: Spline) -> bool:
    """Return whether the value goes to −∞ like a power, at an end of the grid."""
    return spline.pole is not None and spline.pole.power < 0


def _damped_at_ends(spline: Spline, M: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Slopes at a grid's end feed on themselves if a stock near 0 grows faster than 1/β.

    They must then rise until the spline bends, but Newton's own step would lower them. So their
    rows of the derivative are scaled down, in place.
    """
    ends = np.zeros(spline.shape)
    for layer, name in zip(ends[1:], spline.sloped, strict=True):
        layer.swapaxes(0, list(spline.grid.nodes).index(name))[[0, -1]] = 1
    gain = ends.ravel() * (M @ ends.ravel())
    if gain.max() > 1:
        M.data /= (gain.clip(1) ** _END_DAMPING).repeat(np.diff(M.indptr))
    return M
