"""An infinite horizon with listed choices and recursive preferences, and the proof of its bound.

u is on the preferences' scale. F need not contract there, but it keeps order, and adding a constant
to u adds no more than that to Fu. So a point that F raises and a higher one that it lowers enclose
a fixed point, and if F moves both strictly, every fixed point lies between them. Both are found by
Newton's steps on u = Fu ± δ.
"""

import math
from typing import Any, NoReturn

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Scaled
from faithful_sa.program.solve.contraction import remarks_at
from faithful_sa.program.solve.infinite_horizon import InfiniteHorizon
from faithful_sa.program.solve.policy_iteration import ROUGH, PolicyIteration, step_holding
from faithful_sa.program.stage.stage import Stage, Step
from faithful_sa.solvers.algebra.linear import LinearSolver
from faithful_sa.solvers.exact.damped_newton import LinearSolve, Trial, damped_newton

_STEPS = 60  # of Newton's method, for one side of the enclosure
_MARGIN = 1.5  # δ over the residual, so that a rough solve of u = Fu ± δ is already beyond u
_FIRST_LOOKAHEAD = 100  # horizons, so that the first step is nearly Newton's own
_LARGEST_FACTOR = 1 - 1e-12  # of the damping, since I − F′ is singular where no value is finite
_LEAST_HORIZON = 2  # so that a damping factor of 1 − 1/horizon is never near 0
# A residual that stops falling within so many times the estimate of rounding is taken for rounding.
_STALLED_WITHIN = 100


class Enclosure(InfiniteHorizon):
    """The equation u = Fu, with its own solver and its own bound on the error.

    Where discounting alone does not ensure a finite value, and no enclosure is found, the model is
    refused as divergent.
    """

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._preferences = stage.preferences
        self._may_diverge = stage.model.growth is not None or self.discounting.largest_beta >= 1
        self._solution: Tensor | None = None
        self._stalled_at = 0.0

    def equation(self) -> Equation:
        return Equation(
            apply=self.apply,
            horizon=max(self.discounting.horizon, _LEAST_HORIZON),
            guessed=True,  # the horizon proves nothing here, so `enclose` gives the bound
            enclose=lambda point: self._bound(point.x),
            enter=self.entered,
            jacobian=self.jacobian,
            sift=self._without_rounding,
            search=self.solved,
            eager=self.tracked,
            remarks=lambda w: remarks_at(self, w, centred=False),
        )

    def entered(self, w: Tensor) -> Tensor:
        """Return the u of a start w. A model with no finite value is refused here."""
        if not self._preferences.values.holds(w).all():
            raise ValueError(f"start is a certainty equivalent. {self._preferences.values.demand}.")
        u = self._preferences.to_scale(w.double()).reshape(-1).clone()
        if self._may_diverge and u.isfinite().all():
            # The bound is not needed yet. It raises if the value diverges, before any solver runs.
            self._bound(self.solved(u))
        return u

    @torch.no_grad()
    def solved(self, x: Tensor, tol: float = 0.0) -> Tensor:
        """Return the fixed point to rounding, whatever the `tol`: the last digits are cheap."""
        if self._solution is None:
            iteration = _NonlinearPolicyIteration(self)
            self._solution, self._stalled_at = iteration.solved(x.double()), iteration.stalled_at
            if (infinite := self._solution.abs() >= self._preferences.largest).any():
                self._refuse(self._solution, infinite)
        return self._solution.to(x)

    def amplification(self, u: Tensor) -> Tensor:
        """Return (I − F′)⁻¹ 1, which is how much an error in each period adds up to."""
        return _roughly(self.stage.linearise(self.step_at(u)), torch.ones_like(u))

    def _without_rounding(self, x: Tensor, image: Tensor) -> Tensor:
        """Return the image Fx, or x itself if they differ only by rounding."""
        allowed = max(self._preferences.rounding(x), 2 * self._stalled_at)
        return x if (image - x).abs().max() <= allowed else image

    @torch.no_grad()
    def _bound(self, x: Tensor) -> float | None:
        """Return a bound on the error of v, or None if no enclosure is found."""
        u, preferences = x.double(), self._preferences
        step, amplification = self.step_at(u), self.amplification(u)
        delta = _MARGIN * (self.image(step) - u).abs().max().item() + 2 * preferences.rounding(u)
        bound = 0.0
        for side in (-1, 1):
            v = self._side(u, step, side, delta, amplification)
            if v is None:
                if self._may_diverge:
                    # The state where errors add up most. Written so, a NaN counts as the largest.
                    self._refuse(u, ~(amplification.abs() < amplification.abs().max()))
                return None
            # v is returned in x's precision, which may be lower than u's.
            stored = preferences.rounding(x) * preferences.unit(v)
            bound = max(bound, ((v - step.maximum.best.value).abs() + stored).max().item())
        return bound

    def _side(
        self, u: Tensor, step: Step, side: int, delta: float, amplification: Tensor
    ) -> Tensor | None:
        """Return v at a point below u (side −1) or above it (+1) that F moves back towards u."""
        end, noise = u + side * delta * amplification, self._preferences.rounding(u)
        for _ in range(_STEPS):
            # Any choices give a lower bound on F, so only the upper side needs a full pass.
            if side > 0:
                step = self.stage.backward(end)
            else:
                step = step_holding(self.stage, end, step.maximum.best)
            residual = self.image(step) - end
            if not residual.isfinite().all():
                return None
            if (-side * residual).min() >= noise:
                ordered = (side * (end - u)).min() >= 0
                # `noise` was measured at u, and does not cover the rounding of a far larger point.
                precise = self._preferences.rounding(end) <= 2 * noise
                return step.maximum.best.value if ordered and precise else None
            end = end + _roughly(self.stage.linearise(step), residual + side * delta)
        return None

    def _refuse(self, u: Tensor, where: Tensor) -> NoReturn:
        grid, node = self.stage.grid, where.nonzero()[0]
        state = grid.rows(node, grid.nodes).described()
        raise ValueError(self._preferences.explain_divergence(state, upward=bool(u[node] > 0)))


def _roughly(jacobian: Any, source: Tensor) -> Tensor:
    """Solve d = source + J d, leaving in each entry under a tenth of the source's largest."""
    return LinearSolver()(jacobian, source, 0.1 / math.sqrt(len(source))).d


class _NonlinearPolicyIteration(PolicyIteration):
    """A policy's value is not linear in u, so each is found by damped Newton steps.

    u is held within the preferences' `largest`. Where it ends there, F still pushes it outward.

    Attributes:
        stalled_at: the residual at which rounding stopped the steps, if that exceeds its estimate.
    """

    def __init__(self, loop: InfiniteHorizon) -> None:
        super().__init__(loop)
        self._largest, self.stalled_at = loop.stage.preferences.largest, 0.0

    def _residual(self, u: Tensor, step: Step) -> Tensor:
        """Return Fu − u, or zeros if all of it is within rounding. That limit becomes the goal."""
        residual = self._loop.image(step).clamp(-self._largest, self._largest) - u
        self._goal = max(self._stage.preferences.rounding(u) / 2, self.stalled_at)
        return residual * (residual.abs().max() > self._goal)  # which keeps a NaN

    def _evaluated(self, u: Tensor, residual: Tensor, step: Step, stable: bool) -> Tensor:
        error, horizon = residual.abs().max().item(), self._loop.discounting.horizon
        self._note(error, circling=stable)
        # Errors are judged against the size that u is likely to reach. `neutral` is added as in
        # `Preferences.rounding`, since u is 0 where v is 1 and still has the rounding of that 1.
        size = u.new_tensor(
            u.abs().max().item() + horizon * error + self._stage.preferences.neutral
        )
        aim = 0 if stable or not self._local else 2 * ROUGH * error

        def trial(x: Tensor, _: object) -> Trial:
            held = step if x is u else step_holding(self._stage, x, step.maximum.best)
            left = residual if x is u else self._residual(x, held)
            within = ((x + left).abs() < self._largest).numpy()
            return Trial(left, lambda factor: self._solver(held, factor, within), size=size)

        accuracy, lookahead = max(aim, self._goal) / size.item(), _FIRST_LOOKAHEAD * horizon
        found, last = damped_newton(u, trial, accuracy, lookahead=lookahead, bound=self._largest)
        left = last.residual.abs().max().item()
        if max(aim, self._goal) < left < _STALLED_WITHIN * self._goal:
            self.stalled_at = 2 * left
        return found

    def _solver(self, step: Step, factor: float, within: Any) -> LinearSolve:
        """Return the solver of a Newton step, in which entries that are not `within` stay put."""
        jacobian: Any = self._stage.linearise(step)
        rows = min(factor, _LARGEST_FACTOR) * within
        if isinstance(jacobian, Scaled):
            matrix = scipy.sparse.diags_array(rows * jacobian.factor) @ jacobian.matrix
            jacobian = Scaled(1, matrix.tocsr().sorted_indices())
        else:
            jacobian = jacobian.scaled(rows)
        return lambda residual, rtol: self._solve(jacobian, residual, rtol).d
