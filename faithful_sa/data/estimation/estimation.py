"""The results of `maximum_likelihood` and `method_of_moments`: estimates and standard errors."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from faithful_sa.core.outline import counted
from faithful_sa.core.results import Solution
from faithful_sa.data.estimation.panel import Panel, as_logit
from faithful_sa.data.estimation.search import Status


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class EstimatedParameters:
    """The base class of the results of all estimators.

    Attributes:
        parameters, standard_errors: the estimates and their standard errors, by name. A standard
            error is infinite if the data do not identify the parameter, and NaN if the estimate
            lies at a bound.
        covariance: the covariance matrix of all the estimates, in the order of `table()`.
        history: the parameters after each iteration, with the `log_likelihood` or the `distance`.
        status, message: how the search ended, and anything that is doubtful about the result.
    """

    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    covariance: Tensor
    history: list[dict[str, float]]
    status: Status
    message: str
    _names: list[str] = field(default_factory=list)

    def table(self) -> Any:
        """Return a DataFrame of the estimates, with z tests and 95% confidence intervals."""
        import pandas

        estimate, error = (
            np.concatenate([np.ravel(np.asarray(value)) for value in values.values()])
            for values in (self.parameters, self.standard_errors)
        )
        with np.errstate(all="ignore"):
            z = estimate / error
        margin = scipy.special.ndtri(0.975) * error
        columns = {"estimate": estimate, "standard_error": error, "z": z}
        columns |= {"p": 2 * scipy.special.ndtr(-abs(z))}
        columns |= {"lower": estimate - margin, "upper": estimate + margin}
        return pandas.DataFrame(columns, pandas.Index(self._names, name="parameter"))

    def _printed(self, *heading: str) -> str:
        """Return a regression table, between these lines and the message."""
        table = self.table().rename_axis(None)
        table.columns = ["estimate", "std. err.", "z", "P>|z|", "[0.025", "0.975]"]
        formats = ["{:#.5g}", "{:#.4g}", "{:.2f}", "{:.3f}", "{:#.5g}", "{:#.5g}"]
        body = table.to_string(formatters=[f.format for f in formats], col_space=10)
        return "\n".join([*heading, "", body, "", self.message])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimation(EstimatedParameters):
    """The result of `maximum_likelihood`. It prints as a regression table.

    Attributes:
        log_likelihood: the log-likelihood of the choices, conditional on the states.
        model, solution: the model at the estimates, and the result of solving it.
        observations: the number of rows in the data.
    """

    log_likelihood: float
    model: Any
    solution: Solution
    observations: int
    _errors_from: str = ""
    _panel: Panel | None = None

    def __repr__(self) -> str:
        return self._printed(
            f"Maximum likelihood on {self.observations:,} choices",
            f"Log-likelihood {self.log_likelihood:,.3f}; standard errors: {self._errors_from}",
        )

    @torch.no_grad()
    def figure(self) -> Any:
        """Return a Matplotlib figure of fitted choice probabilities and observed frequencies."""
        from faithful_sa.data.estimation.figure import compared  # loads Matplotlib

        assert self._panel is not None
        logit = as_logit(self.model, self._panel.columns.__contains__)
        return compared(logit, self.solution.w, self._panel)


class JTest(NamedTuple):
    """Hansen's test that the model can match all the moments. A small p-value rejects the model."""

    statistic: float
    degrees_of_freedom: int
    p_value: float

    def __str__(self) -> str:
        if not self.degrees_of_freedom:
            return "No J test, since no moment is left over"
        degrees = counted(self.degrees_of_freedom, "degree")
        return f"J = {self.statistic:,.2f} on {degrees} of freedom, p = {self.p_value:.3f}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MomentEstimation(EstimatedParameters):
    """The result of `method_of_moments`. It prints as a regression table.

    Attributes:
        moments: a DataFrame with a row for each moment. Its columns are `observed`, the
            `standard_error` of that, `fitted`, and `gap`, which is the fitted moment minus the
            observed one, in standard errors.
        distance: the weighted sum of squares that the estimates minimise.
        j_test: the test of the overidentifying restrictions, as a named tuple of `statistic`,
            `degrees_of_freedom` and `p_value`. It is valid for any weights. The p-value is NaN
            unless there are more moments than parameters.
        sensitivity: the change in each estimate per unit increase in each observed moment, as a
            DataFrame with a row for each parameter and a column for each moment.
    """

    moments: Any
    distance: float
    j_test: JTest
    sensitivity: Any
    _weights: str

    def __repr__(self) -> str:
        moments = counted(len(self.moments), "moment")
        return self._printed(
            f"Method of moments on {moments}, with {self._weights} weights", str(self.j_test)
        )

    def figure(self) -> Any:
        """Return a Matplotlib figure of the fitted and the observed moments, and of their gaps."""
        from faithful_sa.data.estimation.figure import moments_compared  # loads Matplotlib

        return moments_compared(self.moments)
