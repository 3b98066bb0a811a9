"""A Series or a DataFrame as an array, with its entries in the order of the model's own lists."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from faithful_sa.core.errors import InputWarning, warn


def in_order(table: Any, lists: Collection[Sequence[Any]], what: str) -> Any:
    """Return a table as an array. An axis with the labels of one of the `lists` takes its order.

    Anything but a Series or a DataFrame is returned as it is.
    """
    if not hasattr(table, "loc"):
        return table
    for axis, index in enumerate(table.axes):
        labels = index.tolist()
        if labels == list(range(len(labels))):
            continue
        orders = {tuple(x) for x in lists if len(x) == len(labels) and set(x) == set(labels)}
        if len(orders) == 1:
            table = table.take(index.get_indexer(list(orders.pop())), axis=axis)
        elif _seems_meant(labels, lists):
            warn(
                f"The labels of {what} are not those of exactly one list of values, so its entries "
                "go by position. Give its .to_numpy() if that is meant.",
                InputWarning,
            )
    return np.array(table)


def _seems_meant(labels: list[Any], lists: Collection[Sequence[Any]]) -> bool:
    """Return whether labels seem meant to be matched. Other text may just name coefficients."""
    all_text = all(isinstance(label, str) for label in labels)
    return not all_text or any(set(labels) & set(values) for values in lists)
