"""A start for a model whose age is a state, by one backward pass over its ages.

Such a model has an infinite horizon in form only. Newton's method would need many steps to learn
that from a guess, and needs none from this start.
"""

from contextlib import suppress

import torch
from torch import Tensor

from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.base import Maximum, NotApplicable
from faithful_sa.program.maximise.conditions.maximiser import FirstOrderConditions
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.points import Points
from faithful_sa.program.solve.all_periods import extrapolated, smooth
from faithful_sa.program.stage.stage import Stage


def start_by_age(spline: Spline) -> tuple[Tensor, Maximum] | None:
    """Return a flat w and its choices, or None if no state is an age or some age is not smooth."""
    if (age := _age(spline)) is not None:
        with suppress(NotApplicable):
            return _backward_pass(spline, age)
    return None


def _backward_pass(spline: Spline, age: str) -> tuple[Tensor, Maximum]:
    model, dim = spline.model, 1 + list(spline.grid.nodes).index(age)
    w = torch.zeros(spline.shape, dtype=torch.float64).narrow(dim, 0, 1).clone()
    w[0] = spline.preferences.neutral  # which the last age does not read, if all end there
    ws: list[Tensor] = []
    cubes: list[Tensor] = []
    for value in model.values[age].flip(0):
        # On a grid of one age, every move leads back to it. So that age's w holds the next one's.
        one_age = Spline(model.regridded({age: value[None]}), knots_of=spline)
        method = FirstOrderConditions(one_age)
        maximum = smooth(method.from_start(w.view(-1), extrapolated(cubes), thorough=False))
        expectation = Stage(one_age, method).expectation
        ws.append(w := expectation.over_chains(expectation.of(maximum)).view(w.shape))
        cubes.append(maximum.cube)
    whole, intervals = torch.cat(ws[::-1], dim).view(-1), len(cubes[0])
    by_age = [cube.view(intervals, *w.shape[1:dim], 1, -1) for cube in reversed(cubes)]
    start = torch.cat(by_age, dim).view(intervals, -1)
    return whole, FirstOrderConditions(spline).from_start(whole, start, thorough=False)


def _age(spline: Spline) -> str | None:
    """Return a state that moves up by one point each period, and on which the end depends."""
    model = spline.model
    for name, rule in spline.period.rules.items():
        if rule.function.names == (name,) and name in names_of(model.ends):
            values = model.values[name]
            following = rule.aim(Points(model, {name: torch.arange(len(values))}))
            if following[:-1].equal(values[1:]):
                return name
    return None
