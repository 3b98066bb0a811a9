"""A horizon with continuous choices, whose periods are treated together wherever that saves work.

A period of a small model takes less time to compute than to call. So the backward pass only solves
the first-order conditions, each period from the choices of the next. One batch then checks the
choices of all periods against a search, and serves all that is later asked of the solution.

Near an earlier solution there is no backward pass. w of all periods is one fixed point, and
Newton's method finds it. Each step solves all periods in a batch, and passes the corrections back
in time by a linear recursion.

Either answer counts only if it is still a fixed point after the check. That fixed point is unique,
so it is the answer of backward induction.
"""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.progress import working
from faithful_sa.program.continuation.spline import ACCURACY, Spline
from faithful_sa.program.grid.recursion import Recursion
from faithful_sa.program.maximise.base import NotApplicable
from faithful_sa.program.maximise.conditions.maximiser import (
    ConditionsMaximum,
    FirstOrderConditions,
)
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.maximise.selection import FirstApplicable
from faithful_sa.program.solve.backward_pass import backward_pass, smooth
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage, Step

_MOST_STEPS = 8  # of Newton's method, by which time a backward pass would have been faster

# Residuals, as shares of each entry's size.
_ACCEPTED = 10 * ACCURACY
_OF_A_BACKWARD_PASS = 100 * ACCURACY  # what the tolerance of each period's own choices can leave
_NEAR = 0.01  # a start must be within this, or Newton's method may go astray
_ASTRAY = 0.1  # it has done so from here on
_SAME_DERIVATIVE = 1e-6  # below this, the last derivative is good enough
_LAST_STEP = 1e-6  # the step from here is expected to end within `_ACCEPTED`


class Solved(NamedTuple):
    """The step at the fixed point, and its largest residual as a share of each entry's size."""

    step: Step
    residual: float


@torch.no_grad()
def all_at_once(stage: Stage, near: Policy | None = None) -> Solved | None:
    """Return the solution, or None if each period needs its own check, as where choices jump.

    `near` is the solution of a similar model, to start from.
    """
    spline, methods = stage.on_grid, stage.maximiser
    assert isinstance(methods, FirstApplicable)
    if (found := methods.fixed_point(_without_a_future(stage), ACCURACY)) is not None:
        step = Step(*found, stage.expectation.of(found[1]))
        return Solved(step, _residual(stage, step)[1])
    method, reason = methods.first(lambda _: True)
    has_jumps = spline.choices.count > 1 and not spline.choices.smooth
    if has_jumps or not isinstance(method, FirstOrderConditions):
        return None
    solved, start = None, near and near.maximum
    if near and isinstance(start, ConditionsMaximum) and start.grid.cells == spline.grid.cells:
        with suppress(NotApplicable):
            solved = _by_newton(stage, method, near.w.detach(), start.cube, is_due=False)
    if solved is None:
        with suppress(NotApplicable):
            solved = _by_newton(stage, method, *_backward_pass(stage), is_due=True)
    if solved is not None:
        solved.step.maximum.maximiser, solved.step.maximum.reason = type(method), reason
    return solved


def _backward_pass(stage: Stage) -> tuple[Tensor, Tensor]:
    """Return the flat w of all periods, and their choices on the unit cube, without any check."""
    spline = stage.on_grid
    assert isinstance(spline, Spline)
    splines = [spline.at(t) for t in range(stage.grid.nodes["t"])]
    ages = backward_pass(splines, stage.expectation.terminal())
    w = torch.cat([age.w.view(spline.layers, -1) for age in ages], 1)
    return w.view(-1), torch.cat([age.cube for age in ages], 1)


def _by_newton(
    stage: Stage, method: FirstOrderConditions, w: Tensor, cube: Tensor, is_due: bool
) -> Solved:
    """Return the checked fixed point from this start, or raise `NotApplicable`.

    If the check `is_due`, the start is expected to be that fixed point already.
    """
    by_period, derivative = (stage.on_grid.layers, stage.grid.nodes["t"], -1), None
    w = w.clone()
    w.view(by_period)[:, -1] = _without_a_future(stage).view(by_period)[:, -1]
    for count in range(_MOST_STEPS):
        maximum = smooth(method.from_start(w, cube, thorough=is_due))
        step, cube = Step(w, maximum, stage.expectation.of(maximum)), maximum.cube
        image, error = _residual(stage, step)
        if is_due and error <= (_ACCEPTED if count else _OF_A_BACKWARD_PASS):
            return Solved(step, error)
        if not error < (_ASTRAY if count else _NEAR):
            break
        working(f"Newton's step {count + 1}, residual {error:.1g}", 0.0)
        if derivative is None or error > _SAME_DERIVATIVE:
            derivative = stage.linearise(step)
        assert isinstance(derivative, Recursion)
        w, is_due = w + derivative.solve(image - w).d, error < _LAST_STEP
    raise NotApplicable("Newton's method did not converge")


def _residual(stage: Stage, step: Step) -> tuple[Tensor, float]:
    """Return the image of the step's w, and their largest relative difference."""
    spline, maximum = stage.on_grid, step.maximum
    assert isinstance(spline, Spline)
    assert isinstance(maximum, ContinuousMaximum)
    image = stage.expectation.over_chains(step.values)
    sizes = spline.sizes(step.w.abs().maximum(image.abs()), maximum.measures_slopes)
    return image, ((image - step.w).abs() / sizes.view(-1)).max().item()


def _without_a_future(stage: Stage) -> Tensor:
    """Return a flat w that is right in the last period, where it is the terminal value."""
    values = torch.zeros(stage.on_grid.shape, dtype=torch.float64)
    values[0] = stage.preferences.neutral
    return stage.expectation.over_chains(values)
