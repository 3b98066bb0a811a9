"""The states that a user names, for the start of a path or for `policy(at=)`, checked."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from faithful_sa.core.errors import DerivativeWarning, warn
from faithful_sa.core.inputs import as_tensor
from faithful_sa.core.labels import shown
from faithful_sa.program.model.labelled import as_positions
from faithful_sa.program.model.points import Points, Shape
from faithful_sa.program.model.text_values import nearest

if TYPE_CHECKING:
    from faithful_sa.program.model.declaration import Declaration


# How closely a value must match a listed one. It may have been typed, or kept in float32.
_RELATIVE_MATCH, _ABSOLUTE_MATCH = 1e-5, 1e-9
_BEYOND_THE_END = 1e-6  # the share by which a value may pass the ends of its list


def as_points(
    model: "Declaration",
    given: Any,
    label: str,
    *,
    on_grid: bool,
    between: Collection[str] = (),
    gradients: bool = False,
) -> tuple[Points, Shape]:
    """Return the states that a user gave as rows of points, and the shape that they had.

    A state with a list of values takes the nearest of them. Shocks may be left out, and `t` is 0 by
    default.

    Args:
        given: the values by name, which broadcast.
        label: what error messages call them.
        on_grid: whether a listed shock takes the nearest of its values too.
        between: the states that keep their values, even between the points of their grids.
        gradients: whether the values that are kept keep their gradients too.
    """
    _require_state_names(model, given, label)
    defaults = {} if model.horizon is None else {"t": 0}
    index, values = {}, {}
    for name, value in (defaults | dict(given)).items():
        what, variable = f"{label}[{name!r}]", model.variables[name]
        x = as_tensor(as_positions(value, variable.labels, what), what).cpu()
        x = x if gradients else x.detach()
        if variable.kind == "period" and x.frac().any():
            raise ValueError(f"{what} must be a whole number.")
        x = _with_vector_axes(x, variable.shape, what)
        is_free_shock = name in model.shocks and not on_grid and not variable.labels
        if name in model.values:
            index[name] = _closest(
                model.values[name].detach(), x.detach(), what, checked=not is_free_shock
            )
        if is_free_shock or name in between or name not in model.values:
            values[name] = x
    try:
        points = Points(model, index, values)
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in (index | values).items())
        raise ValueError(f"The shapes in {label} do not broadcast: {shapes}.") from None
    return points.flattened(), points.shape


def as_states(model: "Declaration", given: Any, label: str) -> tuple[Points, Shape]:
    """Return the same, but move no value to a nearest one, and let no shock be left out.

    A state that a function moves may lie between the points of its grid. Others must be on theirs.
    """
    between = [
        name
        for name, rule in model.transitions.items()
        if name not in model.chances and not rule.result.labels
    ]
    rows, shape = as_points(model, given, label, on_grid=True, between=between, gradients=True)
    if missing := [name for name in model.shocks if name not in given]:
        raise ValueError(f"{label} has no value for {', '.join(missing)}.")
    for name, value in given.items():
        variable = model.variables[name]
        if name in between or name not in model.values or variable.labels:
            continue
        x = as_tensor(value, name)
        if x.requires_grad and torch.is_grad_enabled() and not model.values[name].requires_grad:
            warn(
                f"{label}[{name!r}] requires a gradient, but gets none, since {name} can take only "
                "the values in its list.",
                DerivativeWarning,
            )
        x = x.detach().expand(shape + variable.shape).reshape(rows[name].shape)
        if (off := ~x.isclose(rows[name], _RELATIVE_MATCH, _ABSOLUTE_MATCH)).any():
            raise ValueError(
                f"{label}[{name!r}] is {x[off][0]:.6g}, which is none of its values: "
                f"{shown(model.labels(name))}."
            )
    return rows, shape


def _require_state_names(model: "Declaration", given: Any, label: str) -> None:
    if not isinstance(given, Mapping):
        names = ", ".join(model.states)
        raise ValueError(f"{label} must be a dict with a value for each state: {names}.")
    known = [*model.states, *model.shocks, *([] if model.horizon is None else ["t"])]
    for name in given:
        if name not in known:
            raise ValueError(f"{label} has {name!r}, which is no state. {nearest(name, known)}")
    if missing := [name for name in model.states if name not in given]:
        raise ValueError(f"{label} has no value for {', '.join(missing)}.")


def _closest(listed: Tensor, x: Tensor, what: str, checked: bool) -> Tensor:
    """Return the position of the value nearest to each x. If `checked`, x must be in range."""
    if listed.ndim > 1:
        return (x[..., None, :] - listed).abs().sum(-1).argmin(-1)
    values, order = listed.sort()
    place = torch.searchsorted((values[1:] + values[:-1]) / 2, x.contiguous())
    slack = _BEYOND_THE_END * values.abs().max()
    if not checked:
        return order[place]
    if x.min() < values[0] - slack or x.max() > values[-1] + slack:
        raise ValueError(f"{what} must lie in [{values[0]:.6g}, {values[-1]:.6g}].")
    repeated = values[1:][values.diff() == 0]
    if len(repeated) and (ambiguous := torch.isin(values[place], repeated)).any():
        raise ValueError(
            f"{what} is {x[ambiguous][0]:.6g}, which is listed more than once, and so names no one "
            "state. Let the values be 0, 1, 2, …, and look the numbers up in a derived value."
        )
    return order[place]


def _with_vector_axes(x: Tensor, shape: Shape, what: str) -> Tensor:
    """Return x with a vector's own axes last. A vector of one entry may lack its axis."""
    if shape == (1,) and x.shape[-1:] != (1,):
        return x[..., None]
    if shape and x.shape[-len(shape) :] != shape:
        raise ValueError(
            f"{what} must end in the shape {shape}, but has the shape {tuple(x.shape)}."
        )
    return x
