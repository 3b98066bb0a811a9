"""`approximate` on a fixed data set: the root of the mean over its rows, and its interval.

The estimate solves Σᵢ g(w, rowᵢ) = 0, so it is a Z-estimator. `DataProblem.checked` wraps, surveys
and chooses as for any oracle. `solved` finds the root of all rows at once, and checks it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, FaithfulWarning
from faithful_sa.core.groups import t_quantile
from faithful_sa.core.inputs import Array, as_real
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Estimate, Status
from faithful_sa.sampling.minibatch import Call, Minibatch
from faithful_sa.sampling.operator import as_operator, is_user_oracle
from faithful_sa.sampling.wrapper import overrides, wrapper_of
from faithful_sa.solvers.sampled.sample_average import SampleAverage
from faithful_sa.user_oracle.adapting import adapted
from faithful_sa.user_oracle.checks import shape_of_root
from faithful_sa.user_oracle.choosing import tuned_to_survey, with_users_settings
from faithful_sa.user_oracle.data_set import DataSet
from faithful_sa.user_oracle.intervals.correction import (
    FLAT,
    Correction,
    Interval,
    by_inversion,
    correction,
)
from faithful_sa.user_oracle.intervals.sandwich import DataResiduals
from faithful_sa.user_oracle.newton.pooled_root import PooledRoot, pooled_root
from faithful_sa.user_oracle.newton.stochastic_newton import StochasticNewton
from faithful_sa.user_oracle.survey.separability import is_separable_near
from faithful_sa.user_oracle.survey.survey import Survey, survey
from faithful_sa.user_oracle.wrappers.constrained import Constrained
from faithful_sa.user_oracle.wrappers.from_rows import FromRows, all_rows

_SOLVED_TO = 1e-8  # standard errors, so that the estimate matches other software to many digits
_SURVEYED_AT_ONCE = 64  # rows in one call of `apply`, in place of replicas
_NUDGE = 1e-3  # of w, since much of `apply` may not show at w = 0

_FEW_ROWS_COUNT = (
    "Nearly all the noise in some entry comes from a few rows or clusters, so its confidence "
    "interval may be far too short. Look for too few clusters, for outliers, or for a regressor "
    "that is set in only one cluster or a few rows."
)
_NO_ROOT = (
    "No root was found: the mean of T̂w − w over the rows could not be brought to 0. Either it is "
    "never 0, or start is too far from where it is. Check apply, or give another start."
)


def refuse_with_data(given: Mapping[str, bool]) -> None:
    """Refuse the arguments of `approximate` that are `given`, as they mean nothing with data."""
    if names := [name for name, is_given in given.items() if is_given]:
        raise ValueError(
            f"data does not go with {' or '.join(names)}. The estimate is the root of the mean "
            "over all rows. One solve finds it, which draws nothing and has no state to save."
        )


@dataclass(frozen=True, eq=False)
class DataProblem:
    """An estimating equation on a data set, checked and surveyed."""

    oracle: Oracle  # a plain one, whose samples are row numbers
    start: Tensor
    data: DataSet
    draws: Minibatch
    survey: Survey
    solver: StochasticNewton
    confidence: float | None
    simultaneous: bool

    @classmethod
    @torch.no_grad()
    def checked(
        cls,
        oracle: Any,
        solver: Any,
        data: DataSet,
        *,
        confidence: float | None,
        simultaneous: bool,
        start: Array | None,
        dtype: torch.dtype,
    ) -> Self:
        """Return the problem that the arguments of `approximate` describe, or raise an error."""
        _refuse_unsuitable(oracle, solver)
        if confidence is not None:
            confidence = as_real(confidence, "confidence", 0, 1)
        elif simultaneous:
            raise ValueError("simultaneous needs a confidence, such as confidence=0.95.")
        plain = adapted(oracle, start, _SURVEYED_AT_ONCE, dtype, lambda o: FromRows(o, data))
        oracle, w = plain.oracle, plain.start
        found = survey(oracle, w, _SURVEYED_AT_ONCE, run_steps=1)
        draws = all_rows(oracle, data.rows, w)
        _check_apply(draws, w.reshape(-1).double())
        if found.separable and not is_separable_near(
            draws, w.reshape(-1).double()
        ):  # in a rare row
            found = replace(found, separable=False)
        solver = solver if isinstance(solver, StochasticNewton) else StochasticNewton()
        newton = tuned_to_survey(solver, oracle, found, w, 1)
        assert isinstance(newton, StochasticNewton)
        if not newton.separable and data.rows <= w.numel():
            raise ValueError(
                f"data has {data.rows} rows, and w has {w.numel()} entries to estimate."
            )
        found = with_users_settings(found, newton)
        return cls(oracle, w, data, draws, found, newton, confidence, simultaneous)

    @torch.no_grad()
    def solved(self) -> tuple[Estimate, list[FaithfulWarning]]:
        """Return the estimate of the plain oracle, and what the user is to be warned of."""
        start, survey = self.start.reshape(-1).double(), self.survey
        root = pooled_root(self.draws, start, survey.jumps, survey.separable, _SOLVED_TO)
        residuals = DataResiduals(self.oracle, self.data, self.draws, root.w, self.start)
        noise = self._noise(residuals, root) if root.found else None
        is_undetermined = noise == FLAT or (
            root.found and shape_of_root.is_undetermined(residuals, root.jacobian)
        )
        # The test for a root at infinity is costly, so it waits for a sign of one.
        may_run_off = is_undetermined or not root.found or self._levels_off(root, residuals)
        if may_run_off and shape_of_root.runs_off(residuals, survey, start):
            return self._result(root.w, "no_root", shape_of_root.RUNS_OFF), []
        if not root.found:
            return self._result(root.w, "no_root", _NO_ROOT), []

        warnings = []
        if is_undetermined:
            warnings.append(shape_of_root.UNDETERMINED)
        elif root.jacobian is None:  # with a Jacobian, the search avoids roots that repel
            repulsion = shape_of_root.repulsion(residuals, survey, None, start)
            if repulsion is not None:
                warnings.append(repulsion)
        interval, caveat = self._interval_and_warning(residuals, noise)
        if caveat is not None:
            warnings.append(caveat)
        result = self._result(root.w, "completed", " ".join(warnings), interval)
        return result, [AccuracyWarning(text) for text in warnings]

    def _levels_off(self, root: PooledRoot, residuals: DataResiduals) -> bool:
        """Return whether the residual vanishes or flattens at the root, as it does at infinity."""
        at_start = self.draws.mean_square(self.start.reshape(-1).double())
        if shape_of_root.noise_has_gone(self.draws.mean_square(root.w), at_start):
            return True
        if root.jacobian is None or self.survey.jumps:
            return False
        return shape_of_root.levels_off(residuals, root.jacobian, self.data.rows, jumps=False)

    def _noise(self, residuals: DataResiduals, root: PooledRoot) -> Correction | str | None:
        """Return how the rows' noise moves the root, or why that is not known.

        It is None if no interval is wanted, and finding it would be costly.
        """
        by_entry = self.survey.jumps and self.survey.separable
        if self.confidence is None and (by_entry or root.jacobian is None):
            return None
        if by_entry:
            return by_inversion(residuals, t_quantile(residuals.clusters, self._tail(residuals)))
        # The sandwich formula is linear. Only a constraint's kink needs more than that.
        linear = wrapper_of(self.oracle, Constrained) is None or self.confidence is None
        return correction(residuals, self.survey, root.jacobian, linear)

    def _tail(self, residuals: DataResiduals) -> float:
        """Return the chance that the truth may have of lying beyond one end of one interval."""
        assert self.confidence is not None
        entries = residuals.decoded(0 * residuals.w).numel() if self.simultaneous else 1
        return (1 - self.confidence) / 2 / entries

    def _interval_and_warning(
        self, residuals: DataResiduals, noise: Correction | str | None
    ) -> tuple[Interval | None, str | None]:
        """Return the confidence interval if one was asked for and exists, and any warning on it."""
        if self.confidence is None or noise is None:
            return None, None
        if isinstance(noise, str):
            return None, f"No confidence interval: {noise}."
        groups = residuals.clusters
        if not residuals.has_exact_deviations:
            groups = min(groups, noise.groups)
        interval = noise.interval(t_quantile(groups, self._tail(residuals)))
        if interval is None:
            return None, "No confidence interval: decode is not finite near the estimate."
        return interval, _FEW_ROWS_COUNT if residuals.is_dominated_by_few() else None

    def _result(
        self, root: Tensor, status: Status, message: str, interval: Interval | None = None
    ) -> Estimate:
        w, decode = root.to(self.start).view_as(self.start), as_operator(self.oracle).decode
        if status == "completed" and decode(w).isnan().any():
            status, message = "non_finite", "decode gave NaN at the estimate. Check it."
        lower, upper, standard_error = interval or (None, None, None)
        return Estimate(
            status=status,
            message=message or "Completed.",
            solver=self.solver,
            w=w,
            w_replicas=w[None].clone(),
            _decode=lambda w: decode(w).detach(),
            steps=1,
            draws=self.data.rows,
            lower=lower,
            upper=upper,
            history=[],
            _standard_error=standard_error,
            _rows=self.data.rows,
        )


def _refuse_unsuitable(oracle: Any, solver: Any) -> None:
    if not is_user_oracle(oracle):
        raise ValueError(
            "data is for an Oracle of your own, whose apply takes rows. For a model, use learn or "
            "maximum_likelihood."
        )
    if overrides(oracle, "draw_at"):
        raise ValueError("data does not go with draw_at, since fixed rows cannot depend on w.")
    if not isinstance(solver, StochasticNewton | SampleAverage | None):
        raise ValueError(
            f"data does not go with the solver {type(solver).__name__}. The estimate is the root "
            "of the mean over all rows, which Newton's method finds. Leave the solver out."
        )


def _check_apply(draws: Minibatch, w: Tensor) -> None:
    """Refuse an `apply` that fails on some row, or whose result for a row depends on the others."""
    for call, part in zip(draws.calls, draws.parts(w), strict=True):
        if not (finite := part.isfinite().all(1)).all():
            raise ValueError(
                f"apply gave NaN or ∞ at start, for row {int(call.sample[~finite][0])} of data "
                "(counting from 0). Check that row, or give another start."
            )
    rows = next(iter(draws.calls)).sample
    halves = [Call(half, len(half)) for half in rows.tensor_split(2)]
    nudged = w + _NUDGE * (1 + w.abs())
    together = draws.with_calls([Call(rows, len(rows))], len(rows)).residuals_or_nan(nudged)
    apart = draws.with_calls(halves, len(rows)).residuals_or_nan(nudged)
    rounding = draws.precision**0.5 * (nudged.abs() + together.abs().amax(0))
    if ((together - apart).abs() > rounding).any():
        raise ValueError(
            "apply's result for one row depends on the other rows, as a mean or a sum over the "
            "first axis would. It is given only some rows at a time, so compute any such statistic "
            "beforehand, or make it an entry of w."
        )
