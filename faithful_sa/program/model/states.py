"""The states that a user names, as for the start of a path, checked and turned into points."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.inputs import as_tensor
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import nearest
from faithful_sa.program.model.points import Points, Shape


def as_points(model: Declaration, given: Any, label: str, *, on_grid: bool) -> tuple[Points, Shape]:
    """Rows, and the shape that they had. Shocks may be left out, and `t` is 0 by default.

    A state with a list of values takes the nearest of them. So does a shock, `on_grid`.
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
        x = as_tensor(value, what).detach().cpu()
        if name in clock and x.frac().any():
            raise ValueError(f"{what} must be a whole number.")
        if name in model.values and (on_grid or name not in model.shocks):
            index[name] = _closest(model.values[name], x, what)
        else:
            values[name] = _with_own_axes(x, model.variables[name].shape, what)
    try:
        points = Points(model, index, values)
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(x.shape)}" for name, x in (index | values).items())
        raise ValueError(f"The shapes in {label} do not broadcast: {shapes}.") from None
    return points.take(torch.ones(points.shape, dtype=torch.bool)), points.shape


def _closest(values: Tensor, x: Tensor, what: str) -> Tensor:
    """The position of the value nearest to each x."""
    values, order = values.detach().sort()
    slack = 1e-6 * values.abs().max()
    if x.min() < values[0] - slack or x.max() > values[-1] + slack:
        raise ValueError(f"{what} must lie in [{values[0]:.6g}, {values[-1]:.6g}].")
    return order[torch.searchsorted((values[1:] + values[:-1]) / 2, x.contiguous())]


def _with_own_axes(x: Tensor, own: Shape, what: str) -> Tensor:
    if own == (1,) and x.shape[-1:] != (1,):
        return x[..., None]
    if own and x.shape[-len(own) :] != own:
        raise ValueError(f"{what} must end in the shape {own}, but has the shape {tuple(x.shape)}.")
    return x
