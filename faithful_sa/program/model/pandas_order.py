"""A Series or a DataFrame as an array, with its entries in the order of the model's own lists."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from faithful_sa.core.errors import InputWarning, warn


def in_order(table: Any, lists: Collection[Sequence[Any]], what: str) -> Any:
    """An axis with the labels of one of the `lists` takes its order. Arrays stay as they are."""
    if not hasattr(table, "loc"):
        return table
    for axis, index in enumerate(table.axes):
        own = index.tolist()
        if own == list(range(len(own))):
            continue
        orders = {tuple(x) for x in lists if len(x) == len(own) and set(x) == set(own)}
        if len(orders) == 1:
            table = table.take(index.get_indexer(list(orders.pop())), axis=axis)
        elif _seems_meant(own, lists):
            warn(
                f"The labels of {what} are not those of exactly one list of values, so its entries "
                "go by position. Give its .to_numpy() if that is meant.",
                InputWarning,
            )
    return np.array(table)


def _seems_meant(own: list[Any], lists: Collection[Sequence[Any]]) -> bool:
    """Text that no variable has may be just the names of some coefficients."""
    return not all(isinstance(x, str) for x in own) or any(set(own) & set(x) for x in lists)
