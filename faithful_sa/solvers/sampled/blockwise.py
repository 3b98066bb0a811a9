"""Solvers for a user's oracle that take a whole block of samples at once."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.solvers.base import State, StochasticSolver

_NUMBERS = 2**23  # in the samples of one block
_STEPS = 2**13  # in one block, since checkpoints wait for its end
_LONGEST_LAST = 1.5  # times its planned length: a block takes the rest, so that no stub is left


def most_steps(replicas: int, size: int) -> int:
    """Return the most steps in one block, where a replica's sample has `size` numbers."""
    return min(max(_NUMBERS // (size * replicas), 1), _STEPS)


class Blockwise(StochasticSolver):
    """A solver whose loop calls `absorb` once for each block, in place of `step`."""

    @abstractmethod
    def absorb(self, oracle: Oracle, state: State, draws: Minibatch, before: int) -> None:
        """Update `state` with a block that comes after `before` steps."""

    def first_rows(self, entries: int, rows: int) -> int:
        """Return how many of a run's `rows` draws are in its first block, given w's entries."""
        return rows

    def step(self, oracle: Oracle, state: State, sample: Any, t: int) -> None:
        self.absorb(oracle, state, Minibatch(oracle, [sample], state["w"]), t - 1)

    def blocks(
        self, entries: int, steps: int, replicas: int, size: int
    ) -> Iterator[tuple[int, int]]:
        """Yield the steps before and after each block.

        Each block is as long as all before it together, as far as memory allows.
        """
        most, done = most_steps(replicas, size), 0
        first = math.ceil(self.first_rows(entries, steps * replicas) / replicas)
        while done < steps:
            length, left = min(max(first, done), most), steps - done
            if left <= min(_LONGEST_LAST * length, most):
                length = left
            yield done, done + length
            done += length
