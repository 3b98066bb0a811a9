"""The states that a user names, for the start of a path or as the labels of an array, checked."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import as_tensor, unchecked_tensor
from faithful_sa.core.labels import shown
from faithful_sa.core.lookup import REPEATED, UNKNOWN, look_up
from faithful_sa.program.model.points import Points, Shape
from faithful_sa.program.model.text_values import Misuse, nearest, positions

if TYPE_CHECKING:
    from faithful_sa.program.model.declaration import Declaration


def as_points(
    model: "Declaration", given: Any, label: str, *, on_grid: bool, between: Collection[str] = ()
) -> tuple[Points, Shape]:
    """Rows, and the shape that they had. Shocks may be left out, and `t` is 0 by default.

    A state with a list of values takes the nearest of them. So does a shock, `on_grid`. The
    states that may lie `between` the points of their grids keep their values.
    """
    if not isinstance(given, Mapping):
        names = ", ".join(model.states)
        raise ValueError(f"{label} must be a dict with a value for each state: {names}.")
    clock = ["t"] * (model.horizon is not None)
    known = [*model.states, *model.shocks, *clock]
    for name in given:
        if name not in known:
            raise ValueError(f"{label} has {name!r}, which is no state. {nearest(name, known)}")
    if missing := [name for name in model.states if name not in given]:
        raise ValueError(f"{label} has no value for {', '.join(missing)}.")
    index, values = {}, {}
    for name, value in (dict.fromkeys(clock, 0) | dict(given)).items():
        what = f"{label}[{name!r}]"
        variable = model.variables[name]
        x = as_tensor(_as_positions(value, variable.labels, what), what).detach().cpu()
        if name in clock and x.frac().any():
            raise ValueError(f"{what} must be a whole number.")
        x = _with_own_axes(x, variable.shape, what)
        exact = name in model.shocks and not on_grid and not variable.labels
        if name in model.values:
            index[name] = _closest(model.values[name].detach(), x, what, checked=not exact)
        if exact or name in between or name not in model.values:
            values[name] = x
    try:
        points = Points(model, index, values)
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in (index | values).items())
        raise ValueError(f"The shapes in {label} do not broadcast: {shapes}.") from None
    return points.take(torch.ones(points.shape, dtype=torch.bool)), points.shape


def as_states(model: "Declaration", given: Any, label: str) -> tuple[Points, Shape]:
    """The same, where nothing is moved to a nearest value, and no shock may be left out."""
    between = [
        n for n, f in model.transitions.items() if n not in model.chances and not f.result.labels
    ]
    rows, shape = as_points(model, given, label, on_grid=True, between=between)
    if missing := [name for name in model.shocks if name not in given]:
        raise ValueError(f"{label} has no value for {', '.join(missing)}.")
    for name in given.keys() & model.values.keys() - {*between}:
        if not (variable := model.variables[name]).labels:
            x = as_tensor(given[name], name).detach().expand(shape + variable.shape)
            x = x.reshape(rows[name].shape)
            if (off := ~x.isclose(rows[name], 1e-5, 1e-9)).any():
                raise ValueError(
                    f"{label}[{name!r}] is {x[off][0]:.6g}, which is none of its values: "
                    f"{shown(model.labels(name))}."
                )
    return rows, shape


def by_label(
    model: "Declaration",
    axes: Sequence[str],
    given: Any,
    what: str,
    fill: float,
    labels: Sequence[str] | None = None,
) -> Tensor:
    """An array with these axes, or one number. Its entries may be text, if there are `labels`.

    A dict, a Series or a DataFrame is matched by its labels, and what it lacks is `fill`.
    """
    shape = tuple(len(model.values[name]) for name in axes)
    if isinstance(given, Mapping):
        import pandas

        given = pandas.Series(given)
    if not hasattr(given, "loc"):
        table = unchecked_tensor(_as_positions(given, labels, what), what).cpu()
        if table.ndim and table.shape != shape:
            raise ValueError(
                f"{what} must have an axis for each of {', '.join(axes)}, and so the shape "
                f"{shape}, not {tuple(table.shape)}."
            )
        return table
    sides = [given.index] if given.ndim == 1 else [given.index, given.columns]
    levels = [side.get_level_values(k) for side in sides for k in range(side.nlevels)]
    names = [level.name for level in levels]
    if len(levels) != len(axes):
        raise ValueError(f"{what} must have a level of labels for each of {', '.join(axes)}.")
    names = names if set(names) == set(axes) else list(axes)
    places = [_places(model, name, level, what) for name, level in zip(names, levels, strict=True)]
    places[: sides[0].nlevels] = [
        x.view(-1, *[1] * (given.ndim - 1)) for x in places[: sides[0].nlevels]
    ]
    index = torch.broadcast_tensors(*(places[names.index(name)] for name in axes))
    if len(torch.stack(index).flatten(1).unique(dim=1).T) < index[0].numel():
        raise ValueError(f"{what} has more than one entry for some state.")
    entries = unchecked_tensor(_as_positions(given.to_numpy(), labels, what), what)
    return torch.full(shape, fill, dtype=torch.float64).index_put(index, entries)


def _places(model: "Declaration", name: str, level: Any, what: str) -> Tensor:
    """Where each label lies on this variable's axis."""
    codes, found = level.factorize(use_na_sentinel=False)
    found, known = found.tolist(), model.labels(name)
    places, by_position = look_up(found, known), np.arange(len(found))
    own = getattr(getattr(model.states.get(name), "axis", None), "labels", None)
    if (places < 0).any() and own and ((by_name := look_up(found, own)) >= 0).all():
        places = by_name  # those of a labelled matrix
    whole = len(found) == len(known)
    if (places < 0).any() and whole and found == by_position.tolist():
        places = by_position
    elif (places == UNKNOWN).all() and whole:
        warn(
            f"No label of {what}, {shown(found)}, is a value of {name}, so it is read by position.",
            InputWarning,
        )
        places = by_position
    elif (places < 0).any():
        k = int(places.argmin())
        fault = "more than one of" if places[k] == REPEATED else "none of"
        raise ValueError(
            f"{what} has {found[k]!r}, which names {fault} the values of {name}: {shown(known)}."
        )
    return torch.from_numpy(places[codes])


def _as_positions(given: Any, labels: Sequence[str] | None, what: str) -> Any:
    if labels is None or isinstance(given, Tensor) or np.asarray(given).dtype.kind not in "UO":
        return given
    cells = np.asarray(given, object)
    known = np.vectorize(lambda cell: isinstance(cell, str), otypes=[bool])(cells)
    try:
        found = positions(np.where(known, cells, labels[0]), labels).double()
    except Misuse as error:
        raise ValueError(f"In {what}: {error}") from None
    return found.masked_fill(~torch.as_tensor(known), torch.nan)


def _closest(listed: Tensor, x: Tensor, what: str, checked: bool) -> Tensor:
    """The position of the value nearest to each x."""
    if listed.ndim > 1:
        return (x[..., None, :] - listed).abs().sum(-1).argmin(-1)
    values, order = listed.sort()
    place = torch.searchsorted((values[1:] + values[:-1]) / 2, x.contiguous())
    slack = 1e-6 * values.abs().max()
    if checked and (x.min() < values[0] - slack or x.max() > values[-1] + slack):
        raise ValueError(f"{what} must lie in [{values[0]:.6g}, {values[-1]:.6g}].")
    if checked and (twice := torch.isin(values[place], values[1:][values.diff() == 0])).any():
        raise ValueError(
            f"{what} is {x[twice][0]:.6g}, which is listed more than once, and so names no one "
            "state. Let the values be 0, 1, 2, …, and look the numbers up in a derived value."
        )
    return order[place]


def _with_own_axes(x: Tensor, own: Shape, what: str) -> Tensor:
    if own == (1,) and x.shape[-1:] != (1,):
        return x[..., None]
    if own and x.shape[-len(own) :] != own:
        raise ValueError(f"{what} must end in the shape {own}, but has the shape {tuple(x.shape)}.")
    return x
