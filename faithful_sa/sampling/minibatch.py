"""Some steps' samples of a user's oracle, held so that the residual T̂w − w can be had at any w.

A call of `apply` costs far more than its arithmetic. So the samples of many steps are joined, as
if they were so many more replicas, wherever `apply` is seen to give the same numbers that way.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.samples import joined

# The entries of w in one call, so that its temporaries stay in the processor's cache.
ENTRIES_IN_A_CALL = 2**16
_NUDGE = 1e-2  # of w: in the test of joining, each row gets its own point within this distance
_ROUNDING = 100  # units in the last place, by which joined and separate calls may differ


class Call(NamedTuple):
    """The sample for one call of `apply`, and the number of rows in it."""

    sample: Any
    rows: int


class Minibatch:
    """Held samples, which give their residuals at any point. Points are flat and in float64.

    A *row* is one replica's sample in one step. The first rows are those of the first step.

    Args:
        like: the replicas' iterates, for their shape and precision, and as a point in the domain.
        replica_axis: the axis along which samples can be joined, if that is known already.

    Attributes:
        rows: their number.
        precision: the machine epsilon of the iterates.
        calls: the samples, joined into as few calls of `apply` as the cache allows.
        redraws: whether the samples are drawn anew at each w, as in a `Rollout`.
    """

    redraws = False

    def __init__(
        self, oracle: Oracle, samples: Sequence[Any], like: Tensor, replica_axis: int | None = None
    ) -> None:
        self._oracle, self._like, self.replica_axis = oracle, like, replica_axis
        self.rows, self.precision = len(samples) * len(like), torch.finfo(like.dtype).eps
        self.calls: Iterable[Call] = [Call(sample, len(like)) for sample in samples]
        size = max(ENTRIES_IN_A_CALL // like.numel(), 1)
        if min(size, len(samples)) == 1:
            return
        if replica_axis is None:
            self.replica_axis = self._find_replica_axis(samples)
        if (axis := self.replica_axis) is not None:
            groups = [samples[i : i + size] for i in range(0, len(samples), size)]
            with suppress(RuntimeError, ValueError):  # later samples may have other shapes
                self.calls = [Call(joined(group, axis), len(group) * len(like)) for group in groups]

    def with_calls(self, calls: Iterable[Call], rows: int) -> Self:
        """Return a minibatch of other samples of the same oracle. `calls` must be re-iterable."""
        other = copy.copy(self)
        other.calls, other.rows = calls, rows
        return other

    def first(self, rows: int) -> "Minibatch":
        """Return the fewest leading calls that have at least so many rows, or all of them."""
        if rows >= self.rows:
            return self
        calls, taken = [], 0
        for call in self.calls:
            calls.append(call)
            if (taken := taken + call.rows) >= rows:
                break
        return self.with_calls(calls, taken)

    def parts(self, w: Tensor) -> Iterator[Tensor]:
        """Yield the rows' residuals, a call at a time, at one point or at a point for each row."""
        return self._evaluate(self.calls, w.expand(self.rows, -1))

    def residuals(self, w: Tensor) -> Tensor:
        """Return the residuals of all rows, with shape (rows, entries)."""
        return torch.cat(list(self.parts(w)))

    def residuals_or_nan(self, w: Tensor) -> Tensor:
        """Return the residuals at points of our own choosing, or NaN if `apply` refuses them."""
        with suppress(Exception), np.errstate(all="ignore"):
            return torch.cat(list(self.parts(w)))
        return w.new_full((self.rows, w.shape[-1]), math.nan)

    def mean(self, w: Tensor) -> Tensor:
        """Return the mean of `residuals_or_nan` at one point of any shape, in that shape."""
        with suppress(Exception), np.errstate(all="ignore"):
            return _column_sums(self.parts(w.reshape(-1))).view(w.shape) / self.rows
        return torch.full_like(w, math.nan)

    def mean_square(self, w: Tensor) -> Tensor:
        """Return the mean square of `residuals_or_nan` at one flat point."""
        with suppress(Exception), np.errstate(all="ignore"):
            return _column_sums(part.square() for part in self.parts(w)) / self.rows
        return torch.full_like(w, math.nan)

    def roughness(self, residuals: Tensor) -> float:
        """Return the noise in a difference of the mean at two nearby points, given its `residuals`.

        It is a variance, as a multiple of that of a mean of as many independent draws. Samples
        that are held have none to speak of, since their noise cancels.
        """
        return 0.0

    def _evaluate(self, calls: Iterable[Call], points: Tensor) -> Iterator[Tensor]:
        T, done = as_operator(self._oracle), 0
        for sample, rows in calls:
            w = points[done : done + rows].to(self._like.dtype)
            image = T.image(sample, w.reshape(rows, *self._like.shape[1:]))
            yield (image.reshape(rows, -1) - w).double()
            done += rows

    def _find_replica_axis(self, samples: Sequence[Any]) -> int | None:
        """Return an axis along which joined samples give the same residuals as separate ones."""
        some, replicas = samples[:3], len(self._like)
        near = self._like[0].reshape(-1).double()
        nudges = torch.from_numpy(generator(0).random((len(some) * replicas, len(near)))).to(near)
        points = near + _NUDGE * (1 + near.abs()) * nudges
        for axis in (0, 1, -1):
            with suppress(Exception), np.errstate(all="ignore"):
                together = next(self._evaluate([Call(joined(some, axis), len(points))], points))
                separate = [Call(sample, replicas) for sample in some]
                apart = torch.cat(list(self._evaluate(separate, points)))
                rounding = _ROUNDING * self.precision * (points.abs() + apart.abs().max())
                if ((together - apart).abs() <= rounding).all():
                    return axis
        return None


def _column_sums(parts: Iterator[Tensor]) -> Tensor:
    # In place, since a small sum kept for each part would pin that part's freed memory.
    total = next(parts).sum(0)
    for part in parts:
        total += part.sum(0)
    return total
