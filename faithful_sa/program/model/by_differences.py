"""Gives a function derivatives in arguments that autograd cannot follow through it.

The function is called with those arguments detached, at its point and at a few beside it. A
quadratic through these values has the same value, and the right first and second derivatives.
Its coefficients keep their gradients in the other arguments, so mixed derivatives are right too.
"""

import itertools
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.model.points import Shape
from faithful_sa.solvers.derivatives.differences import NoDerivativeError, scale_of

if TYPE_CHECKING:
    from faithful_sa.program.model.functions import Function

_STEP = 1e-4  # of an argument's size. The first and second derivatives then have 6 to 8 digits
_OFFSETS = ((1, -1), (1, 2), (-1, -2))  # in steps: both sides, or one at the edge of a domain


class _Entry(NamedTuple):
    """One number within an argument.

    Attributes:
        step: the change in the whole argument that moves this number by one step.
        distance: how many steps it lies from its present value. That is 0, but has a gradient.
    """

    name: str
    step: Tensor
    distance: Tensor


Move = tuple[_Entry, int]  # an entry, and the number of steps by which it moves


def with_differences(
    function: "Function", arguments: dict[str, Tensor], shape: Shape, missed: Collection[str]
) -> Tensor:
    """Return a function's result, whose derivatives in the `missed` arguments are differences."""
    detached = arguments | {name: arguments[name].detach() for name in missed}

    def result_after(*moves: Move) -> Tensor:
        moved = dict(detached)
        for entry, steps in moves:
            moved[entry.name] = moved[entry.name] + steps * entry.step
        return function.evaluated(moved, shape)

    centre = result_after()
    entries = [
        _entry(function, name, arguments[name], index)
        for name in missed
        if arguments[name].requires_grad and torch.is_grad_enabled()
        for index in np.ndindex(function.arguments[name].shape)
    ]
    total, neighbours = centre, []
    for entry in entries:
        (a, at_a), (b, at_b) = _two_neighbours(function, result_after, entry, centre)
        curvature = ((at_a - centre) / a - (at_b - centre) / b) / (a - b)
        slope = (at_a - centre) / a - a * curvature
        total = total + slope * entry.distance + curvature * entry.distance**2
        neighbours.append((entry, a, at_a))
    for (one, a, at_a), (other, b, at_b) in itertools.combinations(neighbours, 2):
        mixed = (result_after((one, a), (other, b)) - at_a - at_b + centre) / (a * b)
        total = total + mixed.nan_to_num(0, 0, 0) * one.distance * other.distance
    return total.where(centre.isfinite(), centre)


def _entry(function: "Function", name: str, argument: Tensor, index: tuple[int, ...]) -> _Entry:
    place: Any = (..., *index)
    number = argument[place]
    length, step = _STEP * scale_of(number), torch.zeros_like(argument)
    step[place] = length
    distance = (number - number.detach()) / length
    return _Entry(name, step, distance.reshape(distance.shape + (1,) * len(function.shape)))


def _two_neighbours(
    function: "Function", result_after: Callable[[Move], Tensor], entry: _Entry, centre: Tensor
) -> list[tuple[int, Tensor]]:
    """Return two numbers of steps, with the results there. These are finite where `centre` is."""
    for offsets in _OFFSETS:
        with suppress(ValueError):
            found = [(steps, result_after((entry, steps))) for steps in offsets]
            if all((result.isfinite() | ~centre.isfinite()).all() for _, result in found):
                return found
    raise NoDerivativeError(
        f"Autograd cannot follow {entry.name} through {function.label}, which also has no values "
        f"nearby for a difference. Use torch's operations on {entry.name}."
    )
