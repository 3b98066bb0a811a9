"""The result of `maximum_likelihood`: estimates and their standard errors."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import scipy.special
import torch
from torch import Tensor

from faithful_sa.core.results import Solution
from faithful_sa.data.estimation.panel import Panel, as_logit


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimation:
    """The result of `maximum_likelihood`. It prints as a regression table.

    Attributes:
        parameters, standard_errors: by name. A standard error is infinite if the data do not
            identify the parameter, and NaN if it lies at a bound.
        covariance: of all parameters' entries, in the order of `table()`.
        log_likelihood: of the choices, given the states.
        model, solution: the model at the estimates, and what `solve` gives for it.
        observations: the rows of the panel.
        history: the log-likelihood and the parameters after each iteration.
        status, message: how the search ended, and anything that is doubtful.
    """

    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    covariance: Tensor
    log_likelihood: float
    model: Any
    solution: Solution
    observations: int
    history: list[dict[str, float]]
    status: Literal["converged", "max_iterations", "stalled"]
    message: str
    _names: list[str] = field(default_factory=list)
    _errors_from: str = ""
    _panel: Panel | None = None

    def table(self) -> Any:
        """A DataFrame with a row for each parameter, and its z test and 95% interval."""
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

    def __repr__(self) -> str:
        table = self.table().rename_axis(None)
        table.columns = ["estimate", "std. err.", "z", "P>|z|", "[0.025", "0.975]"]
        formats = ["{:#.5g}", "{:#.4g}", "{:.2f}", "{:.3f}", "{:#.5g}", "{:#.5g}"]
        return "\n".join(
            [
                f"Maximum likelihood on {self.observations:,} choices",
                f"Log-likelihood {self.log_likelihood:,.3f}; standard errors: {self._errors_from}",
                "",
                table.to_string(formatters=[f.format for f in formats], col_space=10),
                "",
                self.message,
            ]
        )

    @torch.no_grad()
    def figure(self) -> Any:
        """A Matplotlib figure of fitted choice probabilities beside observed frequencies."""
        from faithful_sa.data.estimation.figure import compared  # loads Matplotlib

        assert self._panel is not None
        logit = as_logit(self.model, self._panel.columns.__contains__)
        return compared(logit, self.solution.w, self._panel)
