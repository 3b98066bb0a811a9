"""Better listed choices near the present ones, from long steps to short. It proves nothing.

A state tries a few dozen choices, however many it has. That finds the best where q has one peak,
and a full pass shows where it did not.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from faithful_sa.program.choice_set import argmax
from faithful_sa.program.continuation.table import Table
from faithful_sa.program.maximise.base import BestChoices

_SHRINKAGE = 3  # each step is this much shorter than the last, so two on either side fill the gap
_AROUND = torch.tensor([-1, 1, -2, 2])


def improved(table: Table, w: Tensor, index: Tensor, radius: int, window: int = 0) -> BestChoices:
    """Return choices at least as good as the combinations `index`, along one choice at a time.

    Args:
        radius: how many places away along its list a choice may move.
        window: how many places on either side of the result are then all tried.
    """
    grid, choices = table.grid, table.choices
    v, better = grid.empty(), grid.empty(dtype=torch.int64)
    for piece, states in table.pieces(len(_AROUND) + 1):
        current, top, stride = index[piece], None, choices.count
        for length in choices.axes.values():
            stride //= length
            for offsets in _offsets(min(radius, length - 1), min(window, length - 1)):
                # The present choice comes first, and so stays at a tie. It is valued only once.
                with_current = pad(offsets, (1, 0))
                new = (with_current if top is None else offsets).view(-1, *[1] * current.ndim)
                tried = _moved(current, new, stride, length, choices.count)
                q = table.options(choices.choosing(states, tried)).values(w)
                top, winner = argmax(q if top is None else torch.cat([top[None], q]), -q.ndim)
                current = _moved(current, with_current.take(winner), stride, length, choices.count)
        assert top is not None
        v[piece], better[piece] = top, current
    return BestChoices(v, better)


def _moved(index: Tensor, offset: Tensor, stride: int, length: int, count: int) -> Tensor:
    """Return the combination after a move along one choice's list, which stops at its ends."""
    if length == count:
        return (index + offset).clamp_(0, length - 1)
    place = index // stride % length
    return index + stride * ((place + offset).clamp_(0, length - 1) - place)


def _offsets(radius: int, window: int) -> Iterator[Tensor]:
    """Yield the moves to try in each round."""
    step, covered = 1, 2
    while covered < radius:
        step *= _SHRINKAGE
        covered += 2 * step
    while step >= 1:
        # The longest step is taken once, and not twice, where that is enough for the radius.
        yield step * (_AROUND[:2] if covered - step >= radius else _AROUND)
        step, covered = step // _SHRINKAGE, 0
    for first in range(3, window + 1, 2):
        yield torch.tensor([-first, first, -first - 1, first + 1])
