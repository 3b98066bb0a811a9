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
from faithful_sa.program.solve.backward_pass import backward_pass


def start_by_age(spline: Spline) -> tuple[Tensor, Maximum] | None:
    """Return a flat w and its choices, or None if no state is an age or some age is not smooth."""
    if (age := _age(spline)) is not None:
        with suppress(NotApplicable):
            return _backward_pass(spline, age)
    return None


def _backward_pass(spline: Spline, age: str) -> tuple[Tensor, Maximum]:
    model, dim = spline.model, 1 + list(spline.grid.nodes).index(age)
    # On a grid of one age, every move leads back to it. So that age's w holds the next one's.
    splines = [Spline(model.regridded({age: x[None]}), knots_of=spline) for x in model.values[age]]
    shape = splines[0].shape
    terminal = torch.zeros(shape, dtype=torch.float64)
    terminal[0] = spline.preferences.neutral  # which the last age does not read, if all end there
    ages = backward_pass(splines, terminal)
    ws = [age.expectation.over_chains(age.values).view(shape) for age in ages]
    whole, intervals = torch.cat(ws, dim).view(-1), spline.intervals.dimension
    by_age = [age.cube.reshape(intervals, *shape[1:dim], 1, -1) for age in ages]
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
