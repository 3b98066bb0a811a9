"""Kernels whose states have labels, put in a model's order."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis, labelled
from faithful_sa.core.inputs import Array
from faithful_sa.core.labels import Label
from faithful_sa.core.tables import Table
from faithful_sa.markov.kernel import Kernel, axes_of
from faithful_sa.markov.sampling import Sampler


def probability_table(value: Array, name: str) -> Table | None:
    """Return the labelled table behind a DataFrame, a `Table` or a stored kernel, or else None."""
    if not isinstance(value, Kernel):
        return labelled(value, name, probabilities=True)
    rows, columns = axes_of(value)
    if value.stored is None or (rows.labels is None and columns.labels is None):
        return None
    P = value.stored.matrix
    values = P.numpy() if isinstance(P, Tensor) else P
    return Table(values, _names(rows), _names(columns), numbered=rows.counts or columns.counts)


def _names(axis: Axis) -> list[Label] | None:
    return list(axis.labels or ()) if axis.named else None


def in_states_order(kernel: Kernel, name: str, states: Axis) -> Kernel:
    """Return a square kernel that does not store its entries, in the order of `states`."""
    rows = axes_of(kernel)[0]
    places = states.places(replace(rows, source=name))
    return kernel if places is None else _Reordered(kernel, places)


class _Reordered(Kernel):
    """`kernel`, with its state i at `places[i]`."""

    def __init__(self, kernel: Kernel, places: np.ndarray) -> None:
        self.shape, self._kernel = kernel.shape, kernel
        self._places = torch.from_numpy(places)
        self._origins = self._places.argsort()

    def _expect(self, f: Tensor) -> Tensor:
        return self._kernel.expect(f[..., self._places])[..., self._origins]

    def highest(self, f: Tensor) -> Tensor:
        return self._kernel.highest(f[..., self._places])[..., self._origins]

    def sampler(self, rows: Tensor) -> Sampler:
        draw = self._kernel.sampler(self._origins[rows])

        def reordered(noise: Array) -> Tensor:
            states = draw(noise)
            return self._places[states.long()].to(states.dtype)

        return reordered
