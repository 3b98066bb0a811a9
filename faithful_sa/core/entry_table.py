"""Arrays of one shape as a DataFrame, with a row for each entry."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from faithful_sa.core.memory import require_memory

Entries = Tensor | Mapping[Any, Tensor]
NUMBERS_PER_ROW = 8  # of a DataFrame: in its columns, its index and pandas's copies of them


def entry_table(columns: Mapping[str, Entries]) -> Any:
    """Return a DataFrame of these columns, which are all tensors or all dicts of tensors.

    A tensor's rows are indexed by position, with a level for each axis. A dict's rows are indexed
    by text such as "scale" or "weight[0, 1]".
    """
    import pandas  # slow to import

    first = next(iter(columns.values()))
    rows = sum(part.numel() for part in _parts(first))
    require_memory(NUMBERS_PER_ROW * rows, f"A table with {rows:,} rows", "Use result.v")
    if isinstance(first, Mapping):
        index = pandas.Index(entry_names(first), name="entry")
    elif first.ndim > 1:
        names = [f"axis_{axis}" for axis in range(first.ndim)]
        index = pandas.MultiIndex.from_product(list(map(range, first.shape)), names=names)
    else:
        index = pandas.RangeIndex(rows, name="entry")
    cells = {
        name: np.concatenate([part.detach().cpu().numpy().ravel() for part in _parts(entries)])
        for name, entries in columns.items()
    }
    return pandas.DataFrame(cells, index)


def entry_names(parts: Mapping[Any, Tensor]) -> list[str]:
    """Return a name for each entry of each part, in the order in which they are flattened."""
    return [
        f"{name}{list(place) if place else ''}"
        for name, part in parts.items()
        for place in np.ndindex(*part.shape)
    ]


def _parts(entries: Entries) -> list[Tensor]:
    return list(entries.values()) if isinstance(entries, Mapping) else [entries]
