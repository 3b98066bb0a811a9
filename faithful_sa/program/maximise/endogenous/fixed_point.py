"""Solves an infinite horizon by the endogenous grid method.

The Euler equation gives w's slopes a fixed point of their own, which sets the policy. The iterate
is their logarithm. The value of that policy then follows from a nearly linear system.
"""

import math

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.grid.chains import sites_of
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.endogenous.budget import Budget, Inverse
from faithful_sa.program.maximise.endogenous.check import require_best
from faithful_sa.program.maximise.endogenous.maximum import EndogenousMaximum
from faithful_sa.program.maximise.endogenous.noisy_budget import NoisyBudget
from faithful_sa.program.maximise.endogenous.power_law import COLD_LOOKAHEAD, PowerLaws
from faithful_sa.solvers.algebra.gauss_seidel import Sites
from faithful_sa.solvers.exact.damped_newton import FLOOR, Trial, by_sweeps, damped_newton

_FITS = 6  # of power laws, before Newton's method goes on by itself
_FITTED = 1e-3  # an error from which Newton's method converges fast, so no further fit is needed
_FIRST_SAVING = 0.8  # the share of what can be saved, in the first guess of the policy


def solved(budget: Budget, w: Tensor, accuracy: float) -> tuple[Tensor, EndogenousMaximum]:
    """Return the flat fixed point and its checked choices, or raise `NotApplicable`.

    The start w counts only if all its slopes are positive.
    """
    sites = sites_of(budget.spline.grid)
    logs, trial = _EulerEquation(budget, sites).solved(w.view(2, -1)[1], accuracy)
    if not trial.error < max(FLOOR, accuracy):
        raise NotApplicable("its iteration did not converge")
    slopes = logs.exp()
    values, trial = _values(trial.details, sites, slopes, accuracy)
    if not trial.error < max(FLOOR, accuracy):
        raise NotApplicable("the value of its policy did not converge")
    require_best(trial.details)
    return torch.cat([values, slopes]), trial.details


class _EulerEquation:
    def __init__(self, budget: Budget, sites: Sites) -> None:
        self._budget, self._sites = budget, sites

    def solved(self, start: Tensor, accuracy: float) -> tuple[Tensor, Trial]:
        """Return the logarithm of w's slopes, and the trial there."""
        budget = self._budget
        inverse = budget.first_inverse()
        s = torch.lerp(*budget.span, _FIRST_SAVING).expand(budget.shape)
        if not isinstance(budget, NoisyBudget):
            return self._from_power_laws(start, inverse, s, accuracy)
        lookahead = math.inf
        if not start.min() > 0:
            slopes = budget.marginals(budget.points, budget.knots, s).by_state
            start, lookahead = _expected(self._sites, budget.by_node(slopes)), COLD_LOOKAHEAD
        return damped_newton(
            start.log(), self._trial, accuracy, details=inverse, lookahead=lookahead
        )

    def _from_power_laws(
        self, start: Tensor, inverse: Inverse, s: Tensor, accuracy: float
    ) -> tuple[Tensor, Trial]:
        by_markov_state = torch.from_numpy(self._sites.place.T.copy())
        table = start[by_markov_state].log().numpy() if start.min() > 0 else None
        for _ in range(_FITS):
            laws = PowerLaws.fitted(self._budget, inverse, s, self._sites.chain)
            table = laws.solved(accuracy / 2, table)
            logs = torch.empty_like(start)
            logs[by_markov_state] = torch.from_numpy(table)
            trial = self._trial(logs, inverse)
            inverse, s = trial.details.inverse, trial.details.savings
            if trial.error < _FITTED:
                break
        if trial.error <= accuracy:
            return logs, trial
        return damped_newton(logs, self._trial, accuracy, details=trial.details)

    def _trial(self, logs: Tensor, near: EndogenousMaximum | Inverse) -> Trial:
        inverse = near.inverse if isinstance(near, EndogenousMaximum) else near
        slopes = logs.exp()
        maximum = EndogenousMaximum(self._budget, slopes.expand(2, -1), inverse)
        image = _expected(self._sites, maximum.slopes())

        def derivative_in_logs() -> scipy.sparse.csr_array:
            matrix = maximum.slope_matrix()
            matrix.data *= slopes.numpy()[matrix.indices]
            return matrix

        solver = by_sweeps(self._sites, derivative_in_logs, left=1 / image.numpy())
        return Trial(image.log() - logs, solver, maximum)


def _values(
    maximum: EndogenousMaximum, sites: Sites, slopes: Tensor, accuracy: float
) -> tuple[Tensor, Trial]:
    """Return w's values under the choices of `maximum`, and the trial there."""

    def trial(values: Tensor, _: object) -> Trial:
        revalued = maximum.with_values(values)
        image = _expected(sites, revalued.values())
        size = maximum.spline.sizes(torch.stack([values.abs().maximum(image.abs()), slopes]))[0]
        solver = by_sweeps(sites, lambda: revalued.value_matrix(layers=1), size=size)
        return Trial(image - values, solver, revalued, size)

    # The start is the slopes' integral. It runs down from the top, as the bottom may be near −∞.
    downward = torch.from_numpy(sites.place.T[:, ::-1].copy())
    start = torch.zeros_like(slopes)
    knots = maximum.budget.knots.detach().flip(0)
    start[downward[:, 1:]] = torch.cumulative_trapezoid(slopes[downward], knots)
    return damped_newton(start, trial, accuracy, linear=True)


def _expected(sites: Sites, x: Tensor) -> Tensor:
    return torch.from_numpy(sites.expect(x.numpy()))
