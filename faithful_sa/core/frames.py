"""A result as a DataFrame: a row for each entry of v, under the user's own labels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from faithful_sa.core.entry_table import NUMBERS_PER_ROW
from faithful_sa.core.labels import Label
from faithful_sa.core.memory import require_memory
from faithful_sa.core.outline import Outline
from faithful_sa.core.results import Estimate, Solution


def result_frame(
    outline: Outline, result: Solution | Estimate, w_of: Callable[[Any], Tensor]
) -> Any:
    """Return the DataFrame of a result, with v, any confidence interval, and the decisions.

    `w_of` gives the w that the decisions follow from, which need not be the result's own.
    """
    import pandas  # slow to import

    if not isinstance(result, Solution | Estimate):
        raise ValueError(
            f"table takes the result of solve or approximate, not {type(result).__name__}."
        )
    v, shape = result.v, tuple(outline.axes.values())
    if shape and tuple(v.shape) != shape:
        raise ValueError(
            f"The result's v has shape {tuple(v.shape)}, but this model's has shape {shape}. "
            "Is it the result of another model?"
        )
    require_memory(NUMBERS_PER_ROW * v.numel(), f"A table with {v.numel():,} rows", "Use result.v")
    # A list, since a user's choice may be called v or lower too.
    columns: list[tuple[str, Any]] = [("v", _flat(v))]
    if isinstance(result, Estimate) and result.lower is not None and result.upper is not None:
        columns += [("lower", _flat(result.lower)), ("upper", _flat(result.upper))]
    for name, decision in outline.decide(w_of(result)).items():
        if decision.shape == v.shape and name not in outline.elsewhere:
            chosen, options = _flat(decision), outline.options.get(name)
            labelled = chosen if options is None else index_of(options, name)[chosen].to_numpy()
            columns.append((name, labelled))
    levels = [
        index_of(outline.labels.get(name) or range(size), name)
        for name, size in zip(axis_names(outline, v.ndim), v.shape, strict=True)
    ]
    index = pandas.MultiIndex.from_product(levels) if len(levels) > 1 else next(iter(levels), None)
    names, cells = zip(*columns, strict=True)
    return pandas.DataFrame(dict(enumerate(cells)), index).set_axis(names, axis=1)


def axis_names(outline: Outline, count: int) -> list[str]:
    """Return the names of v's axes, which are made up if the model does not know them."""
    return list(outline.axes) or ["state", *(f"axis_{i}" for i in range(1, count))][:count]


def _flat(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().flatten()


def index_of(labels: Sequence[Label], name: str) -> Any:
    """Return a pandas Index with one level, in which a tuple stays one label."""
    import pandas

    listed = labels if isinstance(labels, range) else list(labels)
    return pandas.Index(listed, name=name, tupleize_cols=False)
