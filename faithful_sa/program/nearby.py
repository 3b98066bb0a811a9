"""Better choices near the present ones, from coarse steps to fine. It proves nothing.

A state tries a few dozen choices, however many it has. That finds the best where q has one peak,
and a full pass shows where it did not.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from faithful_sa.program.decoder import Decided, Decoder, best
from faithful_sa.program.grid import size

_FINER = 3  # each step is this much shorter than the last, so two on either side fill the gap
_AROUND = torch.tensor([-1, 1, -2, 2])


def improved(D: Decoder, w: Tensor, policy: Tensor, reach: int, window: int = 0) -> Decided:
    """Look `reach` choices away at most; and then at each of the `window` on either side."""
    v, better = D.empty(), D.empty(dtype=torch.int64)
    for piece, points in D.pieces(len(_AROUND)):
        choice = policy[piece]
        top = D.options(D.choosing(points, choice)).values(w)
        stride = size(D.grid.choices)
        for length in D.grid.choices.values():
            stride //= length
            for offsets in _offsets(min(reach, length - 1), min(window, length - 1)):
                offsets = offsets.view(-1, *[1] * choice.ndim)
                if length == D.count:
                    tried = (choice + offsets).clamp_(0, length - 1)
                else:
                    place = choice // stride % length
                    tried = choice + stride * ((place + offsets).clamp_(0, length - 1) - place)
                q = D.options(D.choosing(points, tried, (len(tried),))).values(w)
                # The present choice comes first, and so stays at a tie.
                top, winner = best(torch.cat([top[None], q]), -q.ndim)
                choice = torch.cat([choice[None], tried]).gather(0, winner[None])[0]
        v[piece], better[piece] = top, choice
    return Decided(v, better)


def _offsets(reach: int, window: int) -> Iterator[Tensor]:
    step = -(-reach // 2)
    while step > 1:
        yield step * _AROUND
        step = -(-step // _FINER)
    yield _AROUND
    for first in range(3, window + 1, 2):
        yield torch.tensor([-first, first, -first - 1, first + 1])
