"""The order in which all replicas' entries take their random numbers.

It is (replica, entry), but for a table of choices it is (choice, replica, state): a max over a
short, contiguous last axis is slow. Checkpoints and both engines depend on it.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.sampling.problem import Problem

_LARGEST_INT32 = torch.iinfo(torch.int32).max


class Order:
    """Converts between the replicas' iterates and one flat vector in that order."""

    def __init__(self, problem: Problem, replicas: int) -> None:
        self.replicas, self.nodes = replicas, problem.nodes
        self._by_choice = problem.choice is not None
        self._shape = (replicas, *problem.start.shape)
        states = len(problem.start) if self._by_choice else 0
        self._strides = (states, 1, replicas * states)

    def flatten(self, w: Tensor) -> Tensor:
        """Return the flat vector, from shape (replicas, *w's shape) or what broadcasts to it."""
        w = w.expand(self._shape)
        return (w.movedim(-1, 0) if self._by_choice else w).reshape(-1)

    def unflatten(self, flat: Tensor) -> Tensor:
        """Return a view of a flat vector with shape (replicas, *w's shape)."""
        if self._by_choice:
            return flat.as_strided(self._shape, self._strides)
        return flat.view(self._shape)

    def replicate(self, w: Tensor) -> Tensor:
        """Return a copy of w for each replica, which lies in memory in this order."""
        return self.unflatten(self.flatten(w).clone(memory_format=torch.contiguous_format))

    def entries(self) -> Tensor:
        """Return, for each place in the order, its index into the flattened w."""
        shape = torch.Size(self._shape[1:])
        return self.flatten(torch.arange(shape.numel()).view(shape))

    @cached_property
    def first_node(self) -> Tensor:
        """For each place in the order, where its replica's nodes begin."""
        dtype = torch.int32 if self.replicas * self.nodes <= _LARGEST_INT32 else torch.int64
        first = self.nodes * torch.arange(self.replicas, dtype=dtype)
        return self.flatten(first.view(-1, *[1] * (len(self._shape) - 1)))

    @cached_property
    def first_key(self) -> Tensor:
        """Added to a sample's nodes, these number each (place, next node) in turn."""
        return torch.arange(len(self.first_node)) * self.nodes - self.first_node


class DrawnTransitions(NamedTuple):
    """One step's transitions, flat: each draw of the batch in turn, in the `order` of entries."""

    order: Order
    node: Tensor  # replica · nodes + next
    reward: Tensor | None
    weight: Tensor | None
