"""Some steps' samples of a user's oracle, held so that the residual T̂w − w can be had at any w.

A call of `apply` costs far more than its arithmetic. So the samples of many steps are joined, as
if they were so many more replicas, wherever `apply` is seen to give the same numbers that way.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.samples import joined

_JOINED = 2**16  # entries of w in one call, so that its temporaries stay in the processor's cache


class Minibatch:
    """Points are flat and in float64. A row is one replica's sample, and rows go step by step.

    Args:
        like: the replicas' iterates, for their shape and precision, and as a point in the domain.
    """

    def __init__(self, oracle: Oracle, samples: Sequence[Any], like: Tensor) -> None:
        self._T, self._like = as_operator(oracle), like
        self.rows, self.precision = len(samples) * len(like), torch.finfo(like.dtype).eps
        self._calls = [(sample, len(like)) for sample in samples]
        size = max(_JOINED // like.numel(), 1)
        if min(size, len(samples)) > 1 and (axis := self._replica_axis(samples)) is not None:
            groups = [samples[i : i + size] for i in range(0, len(samples), size)]
            with suppress(RuntimeError, ValueError):  # later samples may have other shapes
                self._calls = [(joined(group, axis), len(group) * len(like)) for group in groups]

    def residuals(self, w: Tensor) -> Tensor:
        """For each row, at one point or at a point for each row."""
        return torch.cat(list(self._each(self._calls, w.expand(self.rows, -1))))

    def tried(self, w: Tensor) -> Tensor:
        """The same, at points of our own choosing. Where `apply` refuses them, it is NaN."""
        with suppress(Exception), np.errstate(all="ignore"):
            return self.residuals(w)
        return w.new_full((self.rows, w.shape[-1]), math.nan)

    def mean(self, w: Tensor) -> Tensor:
        """The mean of `tried` at one point of any shape, in that shape."""
        with suppress(Exception), np.errstate(all="ignore"):
            parts = self._each(self._calls, w.reshape(-1).expand(self.rows, -1))
            return torch.stack([part.sum(0) for part in parts]).sum(0).view(w.shape) / self.rows
        return torch.full_like(w, math.nan)

    def _each(self, calls: Sequence[tuple[Any, int]], points: Tensor) -> Iterator[Tensor]:
        for (sample, rows), w in zip(calls, points.split([rows for _, rows in calls]), strict=True):
            w = w.to(self._like.dtype)
            given = w.reshape(rows, *self._like.shape[1:])
            yield (self._T.image(sample, given).reshape(rows, -1) - w).double()

    def _replica_axis(self, samples: Sequence[Any]) -> int | None:
        some, replicas = samples[:3], len(self._like)
        near = self._like[0].reshape(-1).double()
        nudges = torch.from_numpy(generator(0).random((len(some) * replicas, len(near)))).to(near)
        points = near + 1e-2 * (1 + near.abs()) * nudges
        for axis in (0, 1, -1):
            with suppress(Exception), np.errstate(all="ignore"):
                together = next(self._each([(joined(some, axis), len(points))], points))
                apart = torch.cat(list(self._each([(sample, replicas) for sample in some], points)))
                rounding = 100 * self.precision * (points.abs() + apart.abs().max())
                if ((together - apart).abs() <= rounding).all():
                    return axis
        return None
