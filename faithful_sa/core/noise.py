"""The random numbers behind a block of samples: independent, or stratified within each step."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def generator(seed: int, *stream: int) -> np.random.Generator:
    """Return an independent generator for each `stream` of a seed. It touches no global state."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=stream)))


class Noise:
    """Hands out `steps · batch` numbers for each entry, step by step along the first axis."""

    def __init__(
        self, rng: np.random.Generator, steps: int, batch: int = 1, stratified: bool = False
    ) -> None:
        self.rng, self.steps, self.batch = rng, steps, batch
        self.stratified = stratified and batch > 1
        self._first = True

    def uniforms(self, shape: Sequence[int]) -> Tensor:
        """Uniforms in [0, 1]. If stratified, each call is one more axis of a Latin hypercube."""
        u = self.rng.random((self.steps, self.batch, *shape))
        if self.stratified:
            u += np.arange(self.batch).reshape(-1, *[1] * len(shape))
            u /= self.batch
            if not self._first:
                self.rng.permuted(u, axis=1, out=u)
            self._first = False
        return torch.from_numpy(u).flatten(0, 1)

    def bits(self, shape: Sequence[int]) -> np.ndarray:
        """Independent int32 values, all 32 bits random."""
        size = (self.steps * self.batch, *shape)
        count = math.prod(size)
        words = self.rng.integers(0, 2**64, (count + 1) // 2, dtype=np.uint64)
        return words.view(np.int32)[:count].reshape(size)
