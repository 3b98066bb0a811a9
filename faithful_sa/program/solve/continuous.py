"""An infinite horizon with continuous choices. The iterate is w itself, with its slopes.

Neither the search for a choice nor the interpolation keeps order for certain. So no bound is
proved, and the message gives an estimate in its place.
"""

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Remarks
from faithful_sa.core.errors import AccuracyWarning, ConvergenceError, FaithfulWarning, GridWarning
from faithful_sa.program.continuation.spline import ACCURACY
from faithful_sa.program.maximise.base import Maximum, NotApplicable
from faithful_sa.program.maximise.conditions.maximiser import FirstOrderConditions
from faithful_sa.program.maximise.selection import FirstApplicable
from faithful_sa.program.results.remarks import GRID_ERROR_IS_APART, remarks
from faithful_sa.program.solve import by_conditions
from faithful_sa.program.solve.ageing import start_by_age
from faithful_sa.program.solve.by_search import BySearch
from faithful_sa.program.solve.infinite_horizon import InfiniteHorizon
from faithful_sa.program.solve.newton_on_w import FAILED, NewtonOnW
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage, Step
from faithful_sa.solvers.exact.damped_newton import FLOOR, Trial

_RUINOUS_KNOTS = 3  # those nearest a pole, or fewer on a short grid
_RUINOUS_SHARE = 0.8  # of a value, from which the rewards at those knots decide it
_RUINED = (
    "The value is probably −∞: nearly all of it comes from paths that run down to the end of the "
    "grid at which the reward is −∞, so the grid decides it. Lower beta, or give a horizon."
)


class Estimated(InfiniteHorizon):
    """It is solved by the maximiser's own way, or else by the conditions, or else by a search."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._newton = NewtonOnW(stage)
        self._spline = self._newton.spline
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
        """Return the step at the fixed point. The start w may be 0, for none."""
        stage, maximiser = self.stage, self.stage.maximiser
        if (found := maximiser.fixed_point(w, accuracy)) is not None:
            return Step(*found, stage.expectation.of(found[1]))
        if isinstance(maximiser, FirstApplicable) and maximiser.untried() is FirstOrderConditions:
            try:
                by_age = None if w.any() else start_by_age(self._spline)
                start, near = by_age or (w, self._near)
                return by_conditions.solved(stage, start, accuracy, near)
            except NotApplicable as error:
                maximiser.ruled_out[FirstOrderConditions] = str(error)
        search = BySearch(stage)
        step = search.solved(w, accuracy)
        self._converged_on_peaks = search.converged_on_peaks
        return step

    def unchecked(self, w: Tensor, accuracy: float, near: Maximum | None = None) -> Trial:
        """Return the trial at the fixed point of the first-order conditions, unchecked."""
        return by_conditions.ByConditions(self._spline).unchecked(w, accuracy, near)

    def _start_near(self, policy: object) -> None:
        if isinstance(policy, Policy) and policy.grid.cells == self._spline.grid.cells:
            self._near = policy.maximum

    def _search(self, x: Tensor, tol: float) -> Tensor:
        step = self.solved(x.double(), ACCURACY)
        trial = self._newton.trial(step)
        assert trial.size is not None
        of_values = (trial.residual / trial.size).view(self._spline.shape)[0]
        # Where two peaks nearly tie, a knot may swap them for ever. Each swap makes its slope jump,
        # but hardly moves its value. That earns a warning, and not an error.
        only_swaps = self._converged_on_peaks and of_values.abs().max() < FAILED / 10
        if not (trial.error < FAILED or only_swaps):
            growth = "" if self.stage.model.growth is None else " Growth may leave no finite value."
            raise ConvergenceError(
                f"Newton's method did not settle: the residual is still {trial.error:.1g} of the "
                "value. Check that the value is finite and has no jump, and that the best choices "
                f"stay on the grid.{growth}"
            )
        self.last = step.w.to(x).double(), step
        self._allowed = max(2 * trial.error, ACCURACY)
        return step.w.to(x)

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
        if self._newton.falls_without_bound and self._is_ruined(step):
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
        rewards = (w - self._newton.linearised(step)(w)).view(spline.shape) * nearest
        their_value = self._newton.trial(step).solver(1.0)(rewards.view(-1), 1e-4)
        return bool((their_value / w).view(2, -1)[0].nanmedian() > _RUINOUS_SHARE)
