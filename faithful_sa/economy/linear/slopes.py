"""The derivatives of an economy's derived values and conditions, at a steady state."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.economy.relations import Relation, at_rest
from faithful_sa.economy.trials import Steady
from faithful_sa.solvers.derivatives.differences import (
    ROUNDING,
    autograd_slope,
    compare,
    scale_of,
)

_TRIAL_STEP = 1e-6  # of a value's size, to see that a change at one date leaves the next alone


class Slopes(NamedTuple):
    """A relation's derivative in the path of one value.

    Attributes:
        matrix: it has one diagonal for each date at which the relation reads that value.
        kinks: a warning for each of those at which the relation is not smooth.
    """

    matrix: scipy.sparse.csr_array
    kinks: list[str]


def slopes_of(relation: Relation, name: str, steady: Steady, periods: int) -> Slopes:
    """Return a relation's derivative in one of the values that it reads."""
    by_offset: dict[int, float] = {}
    kinks = []
    for word, dated in relation.arguments.items():
        if dated.name != name:
            continue
        slope, is_kinked = _slope(relation, word, steady)
        by_offset[dated.offset] = by_offset.get(dated.offset, 0) + slope
        if is_kinked:
            kinks.append(
                f"{relation.label} has a kink or a jump at the steady state, where {word} = "
                f"{steady.values[name]:.6g}. A rise and a fall have different effects, so no "
                "linear result is right for both. Use a nonlinear transition, or make it smooth."
            )
    diagonals = np.outer([*by_offset.values()], np.ones(periods))
    matrix = scipy.sparse.dia_array((diagonals, [*by_offset]), shape=(periods, periods))
    return Slopes(matrix.tocsr(), kinks)


@torch.no_grad()
def _slope(relation: Relation, word: str, steady: Steady) -> tuple[float, bool]:
    """Return the slope in one argument, and whether it is a compromise at a kink or a jump."""
    arguments = {each: steady.values[dated.name] for each, dated in relation.arguments.items()}
    value, scale = (
        at_rest(relation, steady.values),
        scale_of(steady.size(relation.arguments[word].name)),
    )

    def on_two_dates(step: Tensor | float) -> Tensor:
        """Return the result on a path that takes this step at its first date, and then rests."""
        return relation(arguments | {word: arguments[word] + step * scale * torch.tensor([1, 0])})

    def along(step: Tensor | float) -> Tensor:
        try:
            return on_two_dates(step)[:1]
        except ValueError:
            return value.new_full((1,), math.nan)

    resting, moved = on_two_dates(0), on_two_dates(_TRIAL_STEP)
    if not moved.ndim and moved == resting == on_two_dates(-_TRIAL_STEP):
        return 0.0, False  # the relation takes this argument, but makes no use of it
    if moved.shape != (2,) or moved[1] != resting[1] or not resting.allclose(value):
        raise ValueError(
            f"{relation.label} gets whole paths, and must give one number for each date."
        )
    with warnings.catch_warnings(action="ignore"):  # torch remarks on what leaves autograd
        slope = autograd_slope(along)
    # A condition cancels terms of about its slope's size, and keeps their rounding.
    error = ROUNDING * abs(np.nan_to_num(slope, posinf=0, neginf=0))
    found = compare(lambda step: along(step).numpy(), resting[:1].numpy(), slope, error)
    if found.missed or found.kinked:  # every spelling of a kink then gets the mean of its sides
        slope = found.difference
    if not np.isfinite(slope):
        raise ValueError(f"{relation.label} has no finite slope in {word} at rest.")
    return slope.item() / scale.item(), bool(found.kinked or found.jumps)
