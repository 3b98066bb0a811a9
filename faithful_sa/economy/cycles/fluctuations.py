"""What `Equilibrium.fluctuations` returns: an economy's second moments, samples and likelihood."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.autograd_mode import methods_outside_inference_mode
from faithful_sa.core.inputs import as_count
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.core.outline import counted
from faithful_sa.economy.cycles.impulses import Impulses, Shock, warn_if_cut_short
from faithful_sa.economy.cycles.likelihood import (
    as_measurement_errors,
    as_observations,
    log_density,
)
from faithful_sa.program.model.text_values import nearest

if TYPE_CHECKING:
    import pandas as pd


@methods_outside_inference_mode
class Fluctuations:
    """An economy under aggregate shocks, to first order. It prints as a table.

    It can be pickled, whatever the economy's functions are. A copy has no gradients in the shocks.
    """

    def __init__(
        self, impulses: Impulses, shocks: dict[str, Shock], levels: dict[str, float]
    ) -> None:
        linear = impulses.linear
        linear.require_one_path()
        linear.report_faults(shocks)
        self._impulses: Impulses | None = impulses
        self._shocks, self._levels, self._periods = shocks, levels, linear.periods
        moving = linear.moving(shocks)
        self._moving = [name for name in levels if name in moving]
        self._derived = list(linear.relations.derived)

    def covariance(self, first: str, second: str, lag: int = 0) -> Tensor:
        """Return the covariance of one value at t with another at t − `lag`, with its gradient.

        Args:
            first, second: the names of unknowns, of given or derived values, or of means.
            lag: a whole number of periods. A negative lag is a lead.
        """
        for name in (first, second):
            if name not in self._levels:
                raise ValueError(
                    f"{name!r} is no number of the economy. {nearest(name, self._levels)}"
                )
        if isinstance(lag, bool) or not isinstance(lag, int | np.integer):
            raise ValueError(f"lag must be a whole number, not {lag!r}.")
        later, earlier = self._responses([first, second] if lag >= 0 else [second, first])
        overlap = max(self._periods - abs(lag), 0)
        return (later[:, self._periods - overlap :] * earlier[:, :overlap]).sum()

    def table(self) -> "pd.DataFrame":
        """Return a DataFrame of second moments, with a row for each value that the shocks reach.

        Its columns are the `mean`, which is the steady state, the `std`, and the `autocorrelation`
        at a lag of 1. A column of correlations such as `corr_K` follows for each value that moves.
        """
        import pandas

        responses = self._responses_of_all()
        covariances = np.einsum("ist,jst->ij", responses, responses)
        deviations = np.sqrt(covariances.diagonal())
        scales = np.where(deviations > 0, deviations, np.nan)
        columns = {
            "mean": [self._levels[name] for name in self._moving],
            "std": deviations,
            "autocorrelation": (responses[..., 1:] * responses[..., :-1]).sum((1, 2)) / scales**2,
        }
        for k in np.flatnonzero(deviations):
            columns[f"corr_{self._moving[k]}"] = (covariances[k] / (scales * scales[k])).clip(-1, 1)
        return pandas.DataFrame(columns, pandas.Index(self._moving, name="name"))

    def simulate(self, *, periods: int = 200, seed: int = 0) -> "pd.DataFrame":
        """Return a sample of the values that the shocks reach, in levels, with a row for each t.

        It starts from the stationary distribution, so no rows need to be dropped.

        Args:
            periods: the length of the sample. A longer sample with the same seed begins with the
                shorter one.
            seed: the seed for the innovations.
        """
        import pandas

        periods, seed = as_count(periods, "periods"), as_count(seed, "seed", 0)
        drawn = periods + self._periods - 1  # innovations before t = 0 still have their effects
        require_memory(2 * drawn * len(self._moving), f"A sample of {periods:,} periods")
        innovations = generator(seed).standard_normal((drawn, len(self._shocks))).T
        columns = {}
        for name, responses in zip(self._moving, self._responses_of_all(), strict=True):
            by_shock = zip(innovations, responses, strict=True)
            columns[name] = self._levels[name] + sum(np.convolve(*x, "valid") for x in by_shock)
        return pandas.DataFrame(columns, pandas.RangeIndex(periods, name="t"))

    def log_likelihood(
        self, data: "pd.DataFrame", measurement_error: Mapping[str, float | Tensor] | None = None
    ) -> Tensor:
        """Return the Gaussian log-likelihood of aggregate series, including its constant.

        It has gradients in the shocks' sizes and persistences, and in the measurement errors. There
        must be at least as many shocks and measurement errors as series.

        Args:
            data: a DataFrame of levels, with a row for each period, a column for each observed
                value, and NaN where an observation is missing.
            measurement_error: for any of the columns, the standard deviation of an independent
                error.
        """
        observed = as_observations(data, self._levels)
        errors = as_measurement_errors(measurement_error, data.columns.tolist(), observed.names)
        shocks = sum(shock.size.item() > 0 for shock in self._shocks.values())
        if shocks + (noisy := int(errors.count_nonzero())) < len(observed.names):
            raise ValueError(
                f"The data have {len(observed.names)} series, but the economy has only "
                f"{counted(shocks, 'shock')} and {counted(noisy, 'measurement error')}, so it "
                "gives them no density. Add a shock or a measurement_error, or leave a series out."
            )
        return log_density(observed, self._responses(observed.names), errors)

    def __repr__(self) -> str:
        lines = ["Fluctuations, to first order"]
        for name, (size, persistence) in self._shocks.items():
            lines.append(f"{name} has shocks of size {size:.6g} and persistence {persistence:.6g}")
        table = self.table().query("std > 0").rename_axis(None)
        shown = ["mean", "std", "autocorrelation", *(f"corr_{name}" for name in self._shocks)]
        return "\n".join(
            [*lines, table.filter(shown).to_string(col_space=10, float_format="{:.4g}".format)]
        )

    def __getstate__(self) -> dict[str, Any]:
        """Keep the impulse responses in place of the economy, whose functions may not pickle."""
        shocks = {name: Shock(*(x.detach() for x in shock)) for name, shock in self._shocks.items()}
        return vars(self) | {"_impulses": None, "_shocks": shocks, "_stored": self._stored}

    def _responses(self, names: Sequence[str]) -> Tensor:
        """Return these values' impulse responses, with the axes (value, shock, date)."""
        if self._impulses is None:
            responses = torch.stack([self._stored[name] for name in names])
        else:
            responses = self._impulses.with_gradients(names, self._shocks)
        warn_if_cut_short(responses, names)
        return responses

    def _responses_of_all(self) -> np.ndarray:
        """Return the same for all values that the shocks reach, without gradients."""
        responses = torch.stack([self._stored[name] for name in self._moving])
        # A derived value dies out with its arguments, and may be all noise, as by Walras's law.
        warn_if_cut_short(responses, self._moving, skipped=self._derived)
        return responses.numpy()

    @cached_property
    def _stored(self) -> dict[str, Tensor]:
        assert self._impulses is not None  # a pickled copy has this attribute already
        names = list(self._levels)
        return dict(zip(names, self._impulses.without_gradients(names, self._shocks), strict=True))
