"""Better choices near the present ones, from coarse steps to fine. It proves nothing.

A state tries a few dozen choices, however many it has. That finds the best where q has one peak,
and a full pass shows where it did not.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from faithful_sa.program.choice_set import argmax
from faithful_sa.program.grid.decoder import Decided, Decoder

_FINER = 3  # each step is this much shorter than the last, so two on either side fill the gap
_AROUND = torch.tensor([-1, 1, -2, 2])


def improved(D: Decoder, w: Tensor, policy: Tensor, reach: int, window: int = 0) -> Decided:
    """Look `reach` choices away at most; and then at each of the `window` on either side."""
    v, better = D.empty(), D.empty(dtype=torch.int64)
    for piece, points in D.pieces(len(_AROUND) + 1):
        choice, top = policy[piece], None
        stride = D.count
        for length in D.grid.choices.values():
            stride //= length
            for offsets in _offsets(min(reach, length - 1), min(window, length - 1)):
                # The present choice comes first, and so stays at a tie.
                every = pad(offsets, (1, 0))
                new = (every if top is None else offsets).view(-1, *[1] * choice.ndim)
                tried = D.maximiser.choosing(points, _moved(D, choice, new, stride, length))
                q = D.options(tried).values(w)
                top, winner = argmax(q if top is None else torch.cat([top[None], q]), -q.ndim)
                choice = _moved(D, choice, every.take(winner), stride, length)
        assert top is not None
        v[piece], better[piece] = top, choice
    return Decided(v, better)


def _moved(D: Decoder, choice: Tensor, offset: Tensor, stride: int, length: int) -> Tensor:
    """The flat index after a move along one of the choices, as far as its values go."""
    if length == D.count:
        return (choice + offset).clamp_(0, length - 1)
    place = choice // stride % length
    return choice + stride * ((place + offset).clamp_(0, length - 1) - place)


def _offsets(reach: int, window: int) -> Iterator[Tensor]:
    step, covered = 1, 2
    while covered < reach:
        step *= _FINER
        covered += 2 * step
    while step >= 1:
        # The longest step is taken once, not twice, where that is enough for the reach.
        yield step * (_AROUND[:2] if covered - step >= reach else _AROUND)
        step, covered = step // _FINER, 0
    for first in range(3, window + 1, 2):
        yield torch.tensor([-first, first, -first - 1, first + 1])
