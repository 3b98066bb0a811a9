"""Reads the dates of a user's paths and data, so that no row is taken for another period."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_UNEVEN = 1.5  # the ratio of the longest step between dates to the shortest. Months stay within it


def paths_by_date(paths: Mapping[str, Any]) -> dict[str, Any]:
    """Return the paths in the order of t. A Series has t as its index, or else calendar dates."""
    import pandas

    ordered, calendars = {name: paths[name] for name in paths}, []
    for name, path in ordered.items():
        if not isinstance(path, pandas.Series):
            continue
        what = f"the path of {name}"
        if not pandas.api.types.is_numeric_dtype(path.index):
            require_consecutive(path.index, what)
            calendars.append(path.index)
            continue
        ordered[name] = path = path.sort_index()
        if not np.array_equal(path.index, np.arange(len(path))):
            raise ValueError(
                f"The index of {what} is read as t, so it must count 0, 1, 2, …, but its "
                f"{len(path)} rows run from {path.index[0]} to {path.index[-1]}. Give the level at "
                "each t from 0. If the first row is meant for t = 0, use reset_index(drop=True)."
            )
    if any(not calendar.equals(calendars[0]) for calendar in calendars):
        raise ValueError("The paths have different dates. Give them all one index.")
    return ordered


def require_consecutive(index: Any, what: str) -> None:
    """Raise if an index of numbers or of dates skips a period, or is out of order."""
    import pandas

    if isinstance(index, pandas.RangeIndex) and index.step > 0:
        return
    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    is_dated = isinstance(index, pandas.DatetimeIndex) or pandas.api.types.is_numeric_dtype(index)
    if not is_dated or len(index) < 2:
        return
    steps = np.diff(
        index.asi8 if isinstance(index, pandas.DatetimeIndex) else index.to_numpy(float)
    )
    is_wrong = steps <= 0 if steps.min() <= 0 else steps > _UNEVEN * steps.min()
    if is_wrong.any():
        row = is_wrong.argmax()
        raise ValueError(
            f"The index of {what} goes from {index[row]} to {index[row + 1]}, but there must be "
            "one row for each period, in order. Sort it and add any periods that it lacks, or use "
            "reset_index(drop=True) if its rows are such already."
        )
