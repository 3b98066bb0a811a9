"""Feeds an oracle the rows of a data set, in place of its own draws."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import ENTRIES_IN_A_CALL, Call, Minibatch
from faithful_sa.sampling.wrapper import Wrapper
from faithful_sa.user_oracle.data_set import DataSet

_MOST_ROWS_IN_A_CALL = 4096  # enough to hide a call's own cost, and few enough for a subset


class FromRows(Wrapper):
    """An oracle whose sample is a tensor of row numbers, one for each replica."""

    own_samples = True

    def __init__(self, wrapped: Oracle, data: DataSet) -> None:
        super().__init__(wrapped)
        self.data = data

    def draw(self, rng: np.random.Generator, replicas: int) -> Tensor:
        """Return random rows. They serve to survey the oracle, and the estimate uses none."""
        return torch.from_numpy(rng.integers(self.data.rows, size=replicas))

    def apply(self, sample: Any, w: Tensor) -> Tensor:
        # Each call gets its own copy of the rows, so it cannot change the user's data.
        return self.wrapped.apply(self.data.take(sample, w.dtype), w)


def all_rows(oracle: Oracle, rows: int, like: Tensor) -> Minibatch:
    """Return every row once, for an oracle that is or wraps a `FromRows`. `like` is one iterate.

    The rows are shuffled, so that the minibatch's first calls are a fair subset of sorted data.
    """
    size = min(max(ENTRIES_IN_A_CALL // like.numel(), 2), _MOST_ROWS_IN_A_CALL)
    pieces = torch.from_numpy(generator(0).permutation(rows)).tensor_split(max(rows // size, 1))
    calls = [Call(piece.sort().values, len(piece)) for piece in pieces]
    return Minibatch(oracle, [calls[0].sample[:1]], like[None]).with_calls(calls, rows)
