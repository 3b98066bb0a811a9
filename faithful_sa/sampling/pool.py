"""All of a run's draws as one minibatch, for methods that pass over them many times.

The draws are held if memory allows. Otherwise each pass makes them again from their seed.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from torch import Tensor

from faithful_sa.core.memory import memory_limit
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Call, Minibatch
from faithful_sa.sampling.samples import sample_size

_MOST_HELD = 10**8  # numbers, or 800 MB
_BYTES = 8  # in a number
_OBJECT_SIZE = 64  # the memory that each sample takes whatever it holds, counted in numbers
_JOINED_AT_ONCE = 2**21  # numbers: joining copies them, so this bounds the extra memory
_MOST_STEPS_AT_ONCE = 2**13  # since each sample is a Python object until it is joined


def pool(
    oracle: Oracle, samples: Callable[[], Iterator[Any]], steps: int, like: Tensor
) -> Minibatch:
    """Return the first `steps` samples as a minibatch. Each call of `samples` begins them again."""
    first = next(samples())
    stream = _Stream(oracle, samples, steps, like, len(like) * sample_size(first, like))
    return stream.minibatch(first)


@dataclass(frozen=True, eq=False)
class _Stream:
    """The calls of a pool, drawn again each time that they are iterated over."""

    oracle: Oracle
    samples: Callable[[], Iterator[Any]]
    steps: int
    like: Tensor
    numbers_in_a_step: int

    def __iter__(self) -> Iterator[Call]:
        samples = islice(self.samples(), self.steps)
        at_once = min(max(_JOINED_AT_ONCE // self.numbers_in_a_step, 1), _MOST_STEPS_AT_ONCE)
        axis = None
        while block := list(islice(samples, at_once)):
            draws = Minibatch(self.oracle, block, self.like, axis)
            axis = draws.replica_axis
            yield from draws.calls

    def minibatch(self, first_sample: Any) -> Minibatch:
        """Return all the calls as a minibatch, which holds them if memory allows."""
        rows = self.steps * len(self.like)
        room = min(_MOST_HELD, memory_limit() / _BYTES / 2)  # leaving half for the rest of the run
        if self.steps * (self.numbers_in_a_step + _OBJECT_SIZE) <= room:
            return Minibatch(self.oracle, [first_sample], self.like).with_calls(list(self), rows)
        return _Redrawn(self.oracle, [first_sample], self.like).with_calls(self, rows)


class _Redrawn(Minibatch):
    """A pool that is too large to hold, and so is drawn again for each pass."""

    calls: _Stream

    def first(self, rows: int) -> Minibatch:
        if rows >= self.rows:
            return self
        shorter = replace(self.calls, steps=math.ceil(rows / len(self.calls.like)))
        return shorter.minibatch(next(shorter.samples()))
