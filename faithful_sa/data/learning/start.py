"""A distribution of first states, and means over it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from faithful_sa.core.inputs import unchecked_tensor
from faithful_sa.core.labels import Label, shown
from faithful_sa.core.lookup import pair_off


@dataclass(frozen=True)
class Start:
    """The weights over which `at_start` is a mean.

    Attributes:
        weights: of the log's states. They sum to 1.
        absent, absent_share: the states that the log lacks, and the weight that was theirs.
    """

    weights: np.ndarray
    absent: list[Label]
    absent_share: float

    def mean(self, values: np.ndarray) -> Any:
        """Return the mean over the last axis. States without weight may hold infinities."""
        return values[..., self.weights > 0] @ self.weights[self.weights > 0]

    def estimate(self, v: np.ndarray) -> float:
        """Return the mean over the states that have a value."""
        known = self.mean(~np.isnan(v))
        return self.mean(np.nan_to_num(v)) / known if known else np.nan

    def with_absent(self, end: float, limit: float) -> float:
        """Return an end of the mean's interval, with each absent state valued at the `limit`."""
        share = self.absent_share
        return (1 - share) * end + share * limit if share else end


def _refuse_a_list_of_states(given: np.ndarray, states: list[Label]) -> None:
    """Refuse first states that were given in place of weights. Only their number can show it."""
    misfit = len(given) < len(states) or (len(given) > len(states) and given.sum() != 1)
    if misfit and set(given.tolist()) <= set(states):
        raise ValueError(
            "start looks like a list of states, but must hold weights. Give {state: weight}, or "
            "pandas.Series(first_states).value_counts(). A Series of weights with the index "
            "0, 1, … looks the same, so give its to_dict()."
        )


def _may_be_a_column(start: Any, states: list[Label]) -> bool:
    """Return whether it is a Series whose index may number rows, and not name states.

    A RangeIndex does not prove that, since pandas 3 makes one of any evenly spaced keys.
    """
    import pandas

    if not isinstance(start, pandas.Series):
        return False
    index = start.index
    if start.name in ("count", "proportion") or index.name == "state":
        return False
    if start.name == "state":
        return True
    if not isinstance(index, pandas.RangeIndex):
        return False
    by_default = index.equals(pandas.RangeIndex(len(index)))
    if set(index) <= set(states):
        return by_default and index.name is None
    return by_default or start.name is not None  # a slice of a column keeps the column's name


def _labels_and_weights(start: Any) -> tuple[list[Label] | None, np.ndarray]:
    """Return the states that `start` names, or None if it names none, and its checked weights."""
    labels, values = None, start
    if isinstance(start, Mapping) or hasattr(start, "items"):  # a Series, too
        labels, values = list(start.keys()), [value for _, value in start.items()]
    with suppress(ValueError):  # such as a state, or a list of states, in place of weights
        given = unchecked_tensor(values, "start").detach().cpu().numpy()
        if given.ndim == 1 and np.isfinite(given).all() and (given >= 0).all() and given.any():
            return labels, given
    raise ValueError(
        "start must be a dict or a Series of weights by state, such as {state: 1}, or the "
        "value_counts() of first states. They must be finite and not negative, and not all 0."
    )


def read_start(start: Any, states: list[Label]) -> Start:
    """Return the user's `start` as weights on the log's states. If it is None, they are equal."""
    if start is None:
        return Start(np.full(len(states), 1 / len(states)), [], 0.0)
    labels, given = _labels_and_weights(start)
    if labels is None or _may_be_a_column(start, states):
        _refuse_a_list_of_states(given, states)
    named = [i if labels is None else labels[i] for i in np.flatnonzero(given).tolist()]
    given = given[given > 0] / given.sum()
    places = pair_off(named, states, "start")
    if not (found := places >= 0).any():
        raise ValueError(f"start has the states {shown(named)}, but the log has {shown(states)}.")
    weights = np.bincount(places[found], given[found], len(states))
    absent = [named[i] for i in np.flatnonzero(~found)]
    return Start(weights / weights.sum(), absent, float(given[~found].sum()))
