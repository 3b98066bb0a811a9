"""The Gaussian likelihood of aggregate series.

All observations are jointly normal, and their covariance depends only on the lag between their
dates. So the likelihood is one Cholesky factorisation. A missing observation just has no row.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from scipy.linalg import lapack
from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import as_scalar
from faithful_sa.core.memory import require_memory
from faithful_sa.economy.dated import require_consecutive
from faithful_sa.program.model.text_values import nearest

_KNOWN = 1e-11  # of an observation's variance: if the earlier ones leave less, they determine it
_COPIES = 6  # of the covariance matrix, which the factorisation and its gradient hold at once
_FAR = 2  # of a series' whole range: it cannot have come from a steady state so far away


class Observations(NamedTuple):
    """Some series less their steady states, with a row for each period. NaN is missing."""

    names: list[str]
    deviations: np.ndarray


def as_observations(data: Any, levels: Mapping[str, float]) -> Observations:
    """Return the user's data, checked. A column that has no observation is left out."""
    import pandas

    if not isinstance(data, pandas.DataFrame):
        raise ValueError(
            "data must be a DataFrame of levels, with a row for each period and a column for each "
            f"observed value, not {type(data).__name__}."
        )
    names = data.columns.tolist()
    for name in names:
        if name not in levels:
            raise ValueError(f"data has {name!r}, which the economy lacks. {nearest(name, levels)}")
        if names.count(name) > 1:
            raise ValueError(f"data has two columns named {name!r}.")
    require_consecutive(data.index, "data")
    try:
        series = data.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"data must hold numbers, with NaN where one is missing: {error}"
        ) from None
    if np.isinf(series).any():
        row, column = np.argwhere(np.isinf(series))[0]
        raise ValueError(f"{names[column]} is infinite in row {data.index[row]} of data.")
    is_seen = ~np.isnan(series).all(0)
    if not is_seen.any():
        raise ValueError("data has no observations.")
    names, series = (
        [name for name, seen in zip(names, is_seen, strict=True) if seen],
        series[:, is_seen],
    )
    rest = np.array([levels[name] for name in names])
    _warn_if_demeaned(names, series, rest)
    return Observations(names, series - rest)


def as_measurement_errors(given: Any, columns: list[str], names: list[str]) -> Tensor:
    """Return the standard deviation of the error in each of `names`, which are among `columns`."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise ValueError('measurement_error must name standard deviations, as in {"c": 0.001}.')
    errors = dict.fromkeys(names, torch.zeros((), dtype=torch.float64))
    for name, error in given.items():
        if name not in columns:
            raise ValueError(
                f"measurement_error has {name!r}, which data lacks. {nearest(name, columns)}"
            )
        errors[name] = as_scalar(error, f"measurement_error[{name!r}]", 0, math.inf, "[)").cpu()
    return torch.stack([errors[name] for name in names])


def log_density(observed: Observations, responses: Tensor, errors: Tensor) -> Tensor:
    """Return the log density of the observations, with its constant.

    Args:
        responses: the series' impulse responses, with the axes (series, shock, date).
        errors: the standard deviation of each series' measurement error.
    """
    dates, series = np.nonzero(~np.isnan(observed.deviations))
    require_memory(
        _COPIES * len(dates) * observed.deviations.size,
        f"The likelihood of {len(dates):,} observations",
        "Take fewer periods or series",
    )
    covariance = _covariance_matrix(responses, errors, dates, series)
    matrix = covariance.detach().numpy()
    variances = matrix.diagonal().copy()
    # The matrix is symmetric, and its transpose is stored in the order that LAPACK needs.
    factor, failed_at = lapack.dpotrf(
        matrix.T, lower=True, clean=False, overwrite_a=not covariance.requires_grad
    )
    # The factor's diagonal has each observation's deviation, given all that come before it.
    is_known = factor.diagonal() ** 2 <= _KNOWN * variances
    if failed_at:
        is_known[failed_at - 1] = True
    if is_known.any():
        name, row = observed.names[series[is_known.argmax()]], dates[is_known.argmax()]
        raise ValueError(
            f"The data have no density: in this economy, {name} in row {row} is constant, or "
            f"follows exactly from other observations. Give {name} a measurement_error, or leave "
            "it out."
        )
    return _NormalDensity.apply(covariance, factor, observed.deviations[dates, series])


class _NormalDensity(torch.autograd.Function):
    """The log density of x under N(0, V), from V and its Cholesky factor.

    Its gradient in V is (aaᵀ − V⁻¹)/2 with a = V⁻¹x. That costs far less than autograd's way back
    through the factorisation.
    """

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, factor: np.ndarray, x: np.ndarray) -> Tensor:
        ctx.save_for_backward(covariance)
        ctx.factor, ctx.x = factor, x
        surprises, _ = lapack.dtrtrs(factor, x, lower=True)
        log_determinant = 2 * np.log(factor.diagonal()).sum()
        constant = len(x) * math.log(2 * math.pi)
        return covariance.new_tensor(-(constant + log_determinant + surprises @ surprises) / 2)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        factor = torch.from_numpy(ctx.factor)
        if torch.is_grad_enabled():  # a second derivative needs the factor's own
            factor = torch.linalg.cholesky(*ctx.saved_tensors)
        inverse = torch.cholesky_inverse(factor)
        weights = inverse @ torch.from_numpy(ctx.x)
        return (weights.outer(weights) - inverse) * (grads[0] / 2), None, None


def _covariance_matrix(
    responses: Tensor, errors: Tensor, dates: np.ndarray, series: np.ndarray
) -> Tensor:
    """Return the covariances of the observations that have these dates and series."""
    count, last = len(responses), int(dates[-1])
    length = scipy.fft.next_fast_len(responses.shape[-1] + last, real=True)  # so no lag wraps round
    transforms = torch.fft.rfft(responses, length)
    spectrum = (transforms[:, None] * transforms.conj()).sum(2) + torch.diag(errors**2)[..., None]
    # Entry [i, k, j] is the covariance of series i with series j, `last` − k periods earlier.
    by_lag = torch.fft.irfft(spectrum, length)[..., torch.arange(last, -last - 1, -1)].mT
    # So an observation's covariances with all series at all dates lie side by side in it.
    windows = by_lag.reshape(-1).unfold(0, (last + 1) * count, count)
    rows = windows.index_select(0, torch.from_numpy(series * (2 * last + 1) + last - dates))
    return rows if len(rows) == rows.shape[1] else rows[:, torch.from_numpy(dates * count + series)]


def _warn_if_demeaned(names: list[str], series: np.ndarray, rest: np.ndarray) -> None:
    """Warn of a series that moves about 0, where its steady state is far from that."""
    lowest, highest = np.fmin.reduce(series), np.fmax.reduce(series)
    is_demeaned = (lowest < 0) & (highest > 0) & (abs(rest) > _FAR * (highest - lowest))
    for column in np.flatnonzero(is_demeaned):
        warn(
            f"{names[column]} moves about 0 in data, but its steady state is {rest[column]:.6g}. "
            "The data must be levels, so add that to deviations.",
            InputWarning,
        )
