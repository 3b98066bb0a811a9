"""The states that a user names, checked and turned into points."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import as_tensor
from faithful_sa.fitting.dynamics import Dynamics, Points
from faithful_sa.program.grid.grid import closest
from faithful_sa.program.model.functions import nearest


def as_points(dynamics: Dynamics, given: Any, label: str) -> tuple[Points, tuple[int, ...]]:
    """Plain rows, and the shape that they had. Shocks may be left out, and `t` is 0 by default."""
    model = dynamics.model
    if not isinstance(given, Mapping):
        names = ", ".join(model.states)
        raise ValueError(f"{label} must be a dict with a value for each state: {names}.")
    known = [*model.states, *model.shocks, *["t"] * (model.horizon is not None)]
    for name in given:
        if name not in known:
            raise ValueError(f"{label} has {name!r}, which is no state. {nearest(name, known)}")
    if missing := [name for name in model.states if name not in given]:
        raise ValueError(f"{label} has no value for {', '.join(missing)}.")
    points = {dynamics.clock: torch.zeros((), dtype=torch.float64)}
    for name, value in given.items():
        what = f"{label}[{name!r}]"
        points |= _checked(dynamics, name, as_tensor(value, what).detach().cpu().double(), what)
    try:
        shape = dynamics.shape(points)
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(points[name].shape)}" for name in given)
        raise ValueError(f"The shapes in {label} do not broadcast: {shapes}.") from None
    own = dynamics.own_shape
    flat = {n: x.expand((*shape, *own(n))).reshape(-1, *own(n)) for n, x in points.items()}
    return flat, shape


def as_origin(dynamics: Dynamics, start: Any) -> Points:
    """The one point that a fit starts from."""
    origin, shape = as_points(dynamics, start, "start")
    if math.prod(shape) != 1:
        raise ValueError(f"start must be one state, but its values make the shape {shape}.")
    if origin[dynamics.clock] != 0:
        raise ValueError("A fit starts at t = 0. Leave t out of start.")
    return origin


def repeated(points: Points, rows: int) -> Points:
    return {name: x.expand(rows, *x.shape[1:]) for name, x in points.items()}


def with_shocks(dynamics: Dynamics, points: Points, u: Tensor) -> Points:
    """With the shocks that are missing drawn from the uniforms u."""
    return points | {n: dynamics.drawn(n, u) for n in dynamics.model.shocks if n not in points}


def begun(dynamics: Dynamics, origin: Points, rows: int, rng: np.random.Generator) -> Points:
    u = torch.from_numpy(rng.random((rows, dynamics.dimension)))
    return with_shocks(dynamics, repeated(origin, rows), u)


def _checked(dynamics: Dynamics, name: str, x: Tensor, what: str) -> Points:
    model, own = dynamics.model, dynamics.own_shape(name)
    if name == dynamics.clock:
        if not torch.isin(x, model.values["t"]).all():
            raise ValueError(
                f"{what} must be a whole number from 0 to {len(model.values['t']) - 1}."
            )
    elif name in model.states and name in model.values:
        return dynamics.at_position(name, closest(model.values[name], x, what))
    elif own == (1,) and x.shape[-1:] != (1,):
        x = x[..., None]
    elif own and x.shape[-len(own) :] != own:
        raise ValueError(f"{what} must end in the shape {own}, but has the shape {tuple(x.shape)}.")
    return {name: x}
