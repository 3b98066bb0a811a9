"""An infinite horizon with continuous choices. The iterate is w itself, with its slopes.

Neither the search for a choice nor the interpolation keeps order for certain. So no bound is
proved, and the message gives an estimate in its place.
"""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Remarks
from faithful_sa.core.errors import AccuracyWarning, ConvergenceError, FaithfulWarning, GridWarning
from faithful_sa.program.continuation.spline import ACCURACY, Spline
from faithful_sa.program.expectation.slopes import SummedWithSlopes
from faithful_sa.program.maximise.base import Maximum
from faithful_sa.program.maximise.conditions.maximiser import ConditionsMaximum
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.points import Points
from faithful_sa.program.results.remarks import GRID_ERROR_IS_APART, remarks
from faithful_sa.program.solve.infinite_horizon import InfiniteHorizon
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage, Step
from faithful_sa.solvers.algebra.sweepable import Sweepable
from faithful_sa.solvers.exact.damped_newton import (
    FLOOR,
    LinearSolve,
    Trial,
    by_sweeps,
    damped_newton,
)

# Residuals, as shares of each entry's size.
FOR_A_START = 1e-5  # is enough for a solution that only starts another
_FITTED = 1e-5
_NEAR = 1e-3  # is enough for rough choices, and on a coarser grid
_FAILED = 1e-2  # above this, the solver has failed

_MAGNIFIED = 1e5  # about how much a fine grid magnifies an error in the values, in the slopes
_TIGHTEST_SOLVE = 1e-10  # the tolerance of a linear system, below which rounding may stall it
_ATTEMPTS = 12  # runs of Newton's method, each of which ends with a look over whole intervals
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
        self._near: Maximum | None = None  # the choices of the solution that is the start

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
            start_near=self._start_near,
        )

    @torch.no_grad()
    def solved(self, w: Tensor, accuracy: float) -> Step:
        """Return the step at the fixed point. From a start of 0, it goes by way of coarser grids.

        Newton's method needs that: on a fine grid, a rough w is not even concave between knots.
        """
        if (found := self.stage.maximiser.fixed_point(w, accuracy)) is not None:
            return Step(*found, self._expectation.of(found[1]))
        trial = self.unchecked(w, accuracy, self._near)
        for attempt in range(_ATTEMPTS):
            self._converged_on_peaks = trial.error < FLOOR
            step = self.stage.backward(trial.details.w, near=trial.details.maximum)
            failed, error = trial.error > _FAILED, self._trial(step).error
            if attempt if failed else error <= max(3 * trial.error, accuracy):
                break
            trial = self._by_newton(step.w, step.maximum, accuracy)
        return step

    def _start_near(self, policy: object) -> None:
        if isinstance(policy, Policy) and policy.grid.cells == self._spline.grid.cells:
            self._near = policy.maximum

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

    def unchecked(self, w: Tensor, accuracy: float, near: Maximum | None = None) -> Trial:
        """Return the trial at the fixed point, at which each choice is only the top of its peak.

        `near` has the choices of a similar model whose solution is w. Only smooth ones count.
        """
        lookahead, rough_accuracy = math.inf, _NEAR
        if w.any():  # a start with a small residual may be as far off as that times the horizon
            rough_accuracy /= self.discounting.horizon
        if not isinstance(near, ConditionsMaximum) or near.exceptions()[0]:
            near = None
        else:
            first = self._trial(self.stage.backward(w, near=near, thorough=False))
            near = first.details.maximum
            if first.error <= accuracy:
                return first
            if first.error < rough_accuracy:
                return self._by_newton(w, near, accuracy)
        if not w.any() and (coarse := self._spline.coarser()) is not None:
            start = torch.zeros(math.prod(coarse.shape), dtype=torch.float64)
            rough = Estimated(self.stage.on(coarse)).unchecked(start, _NEAR)
            w, near = self._spline.resampled(coarse, rough.details.w), rough.details.maximum
            if rough.error <= _NEAR and (trial := self._by_newton(w, near, accuracy)).error < _NEAR:
                return trial
        elif not w.any():
            w, lookahead = self._guess(), 1.0
        trial = self._by_newton(w, near, rough_accuracy, precise=False, lookahead=lookahead)
        step = trial.details
        if trial.error > _FAILED and _falls_without_bound(self._spline):
            raise ConvergenceError(_RUINED)
        w = self._with_its_values(step) if self._slopes_suffice else step.w
        return self._by_newton(w, step.maximum, accuracy)

    def _with_its_values(self, step: Step) -> Tensor:
        """Return a rough step's w with the values of its policy, which precise choices read."""
        # The choices take one more step first, so that they are valued where they are linearised.
        step = self.stage.backward(step.w, near=step.maximum, thorough=False, precise=False)
        trial = self._trial(step)
        trial.residual.view(self._spline.layers, -1)[1:] = 0
        return step.w + trial.solver(1.0)(trial.residual, _FITTED)

    def _by_newton(
        self,
        w: Tensor,
        near: Maximum | None,
        accuracy: float,
        precise: bool = True,
        lookahead: float = math.inf,
    ) -> Trial:
        """Return the best trial of Newton's method, with its `Step` as the details."""

        def evaluate(w: Tensor, last: Step | None) -> Trial:
            # The choices at a w of 0 are corners, and a worse start than the cube's centre.
            start = last.maximum if last is not None and last.w.any() else near
            step = self.stage.backward(w, near=start, thorough=False, precise=precise)
            trial = self._trial(step, in_logs=True, with_values=precise or not self._slopes_suffice)
            trial = _solved_tightly(trial) if precise else trial
            values = w.view(self._spline.shape)[0]
            return replace(trial, accepted=bool(self.stage.preferences.values.holds(values).all()))

        return damped_newton(
            w, evaluate, accuracy, lookahead=lookahead, wary=len(self._spline.sloped) > 1
        )[1]

    def _trial(self, step: Step, in_logs: bool = False, with_values: bool = True) -> Trial:
        """With `in_logs`, the equation is log w = log Fw in each layer that keeps one sign."""
        w, image, maximum = step.w, self.image(step), step.maximum
        assert isinstance(maximum, ContinuousMaximum)
        size = self._spline.sizes(w.abs().maximum(image.abs()), maximum.measures_slopes).view(-1)
        residual, ratio, logs = image - w, torch.ones(()), None
        if in_logs:
            logs = self._keeps_its_sign(w, image)
            ratio = (w / image).where(logs, 1)
            residual = torch.where(logs, -w * ratio.log(), residual)
            size = size * ratio.clamp(max=1)
            if not with_values and isinstance(maximum, ConditionsMaximum):
                residual.view(self._spline.layers, -1)[0] = 0
                ratio.view(self._spline.layers, -1)[0] = 0
        solver = by_sweeps(
            self._expectation.sites, lambda: self._linearised(step).M, ratio.numpy(), size
        )
        return Trial(residual, solver, step, size, in_logs=logs)

    @cached_property
    def _slopes_suffice(self) -> bool:
        """Whether the first-order conditions need only w's slopes, as an Euler equation does."""
        model, spline = self.stage.model, self._spline
        others = [law for name, law in model.transitions.items() if name not in spline.sloped]
        weights = names_of(model.beta, model.ends, *others, *model.chances.values())
        is_plain = model.preferences.additive and not model.choices and bool(spline.sloped)
        return is_plain and weights.isdisjoint([*spline.sloped, *model.intervals])

    def _keeps_its_sign(self, w: Tensor, image: Tensor) -> Tensor:
        """Return the entries that are not 0, in layers of one sign. The level of v must matter."""
        least, most = torch.cat([x.view(self._spline.layers, -1) for x in (w, image)], 1).aminmax(
            dim=1
        )
        one_sign = (least >= 0) | (most <= 0)
        one_sign[0] &= not self.stage.preferences.values.holds(torch.zeros(()))
        return one_sign.repeat_interleave(len(w) // len(one_sign)) & (w != 0) & (image != 0)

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


def _solved_tightly(trial: Trial) -> Trial:
    """Return the trial with a linear solver that allows for how w's values act on precise choices.

    Those read the values' differences over a step of the grid. That magnifies the solver's error,
    so a step with the usual tolerance can raise the residual.
    """

    def solver(factor: float) -> LinearSolve:
        solve = trial.solver(factor)
        return lambda residual, rtol: solve(residual, max(rtol / _MAGNIFIED, _TIGHTEST_SOLVE))

    return replace(trial, solver=solver)


def _falls_without_bound(spline: Spline) -> bool:
    """Return whether the value goes to −∞ like a power, at an end of the grid."""
    return spline.pole is not None and spline.pole.power < 0
