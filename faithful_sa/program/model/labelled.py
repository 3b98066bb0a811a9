"""An array over a model's states, such as `entrants`, from one that may have labels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import unchecked_tensor
from faithful_sa.core.labels import shown
from faithful_sa.core.lookup import REPEATED, UNKNOWN, look_up
from faithful_sa.program.model.text_values import Misuse, positions

if TYPE_CHECKING:
    from faithful_sa.program.model.declaration import Declaration


def by_label(
    model: "Declaration",
    axes: Sequence[str],
    given: Any,
    what: str,
    fill: float,
    labels: Sequence[str] | None = None,
) -> Tensor:
    """Return an array with these axes, or one number.

    A dict, a Series or a DataFrame is matched by its labels, and what it lacks is `fill`. Its
    entries may be text, if there are `labels`.
    """
    shape = tuple(len(model.values[name]) for name in axes)
    if isinstance(given, Mapping):
        import pandas

        given = pandas.Series(given)
    if not hasattr(given, "loc"):
        table = unchecked_tensor(as_positions(given, labels, what), what).cpu()
        if table.ndim and table.shape != shape:
            raise ValueError(
                f"{what} must have an axis for each of {', '.join(axes)}, and so the shape "
                f"{shape}, not {tuple(table.shape)}."
            )
        return table
    index = _entry_positions(model, axes, given, what)
    entries = unchecked_tensor(as_positions(given.to_numpy(), labels, what), what)
    return torch.full(shape, fill, dtype=torch.float64).index_put(index, entries)


def _entry_positions(
    model: "Declaration", axes: Sequence[str], table: Any, what: str
) -> tuple[Tensor, ...]:
    """Return where each entry of a Series or a DataFrame lies on each of the axes."""
    sides = [table.index] if table.ndim == 1 else [table.index, table.columns]
    levels = [side.get_level_values(k) for side in sides for k in range(side.nlevels)]
    if len(levels) != len(axes):
        raise ValueError(f"{what} must have a level of labels for each of {', '.join(axes)}.")
    names = [level.name for level in levels]
    if set(names) != set(axes):  # the levels then go by their order
        names = list(axes)
    places = {}
    for k, (name, level) in enumerate(zip(names, levels, strict=True)):
        places[name] = _label_positions(model, name, level, what)
        if table.ndim == 2 and k < table.index.nlevels:  # it labels the rows
            places[name] = places[name][:, None]
    index = torch.broadcast_tensors(*(places[name] for name in axes))
    distinct = torch.stack(index).flatten(1).unique(dim=1)
    if distinct.shape[1] < index[0].numel():
        raise ValueError(f"{what} has more than one entry for some state.")
    return index


def _label_positions(model: "Declaration", name: str, level: Any, what: str) -> Tensor:
    """Return where each label of one level lies among this variable's values."""
    codes, distinct = level.factorize(use_na_sentinel=False)
    labels, known = distinct.tolist(), model.labels(name)
    places = look_up(labels, known)
    # A Markov state's values may be numbers while its matrix has labels of its own.
    of_matrix = getattr(getattr(model.states.get(name), "axis", None), "labels", None)
    if (places < 0).any() and of_matrix and (look_up(labels, of_matrix) >= 0).all():
        places = look_up(labels, of_matrix)
    if (places >= 0).all():
        return torch.from_numpy(places[codes])
    is_complete = len(labels) == len(known)
    if is_complete and labels == list(range(len(labels))):
        return torch.from_numpy(codes)
    if is_complete and (places == UNKNOWN).all():
        warn(
            f"No label of {what}, {shown(labels)}, is a value of {name}, so it is read by "
            "position.",
            InputWarning,
        )
        return torch.from_numpy(codes)
    k = int(places.argmin())
    fault = "more than one of" if places[k] == REPEATED else "none of"
    raise ValueError(
        f"{what} has {labels[k]!r}, which names {fault} the values of {name}: {shown(known)}."
    )


def as_positions(given: Any, labels: Sequence[str] | None, what: str) -> Any:
    """Return text as positions among the `labels`, with NaN for a missing entry. Numbers pass."""
    if labels is None or isinstance(given, Tensor) or np.asarray(given).dtype.kind not in "UO":
        return given
    cells = np.asarray(given, object)
    known = np.vectorize(lambda cell: isinstance(cell, str), otypes=[bool])(cells)
    try:
        found = positions(np.where(known, cells, labels[0]), labels).double()
    except Misuse as error:
        raise ValueError(f"In {what}: {error}") from None
    return found.masked_fill(~torch.as_tensor(known), torch.nan)
