"""The loop of every stochastic solver: sampling, callbacks, checkpoints and non-finite checks.

Samples are drawn in blocks whose size depends on the problem alone, and checkpoints fall between
blocks. So neither logging nor resuming can change a result.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.solvers.base import Past, State, StochasticSolver

_BLOCK_DRAWS = 2**17  # a block and its temporaries stay in the processor's cache
_BLOCK_STEPS = 256


@dataclass
class Snapshot:
    """All that a run needs to go on."""

    steps: int
    state: State
    random_state: list[int]


class Store(Protocol):
    def load(self, phase: str) -> Snapshot | None: ...

    def due(self) -> bool: ...

    def save(self, phase: str, snapshot: Snapshot) -> None: ...


class Observer(Protocol):
    def next_step(self, step: int) -> int:
        """The first step after `step` that is to be shown."""

    def show(self, step: int, w: Tensor) -> None: ...


def require_room(oracle: Oracle, replicas: int) -> None:
    require_memory(
        replicas * (5 * oracle.start.numel() + 4 * as_operator(oracle).width),
        f"{replicas:,} replicas of {oracle.start.numel():,} entries with batch {oracle.batch:,}",
        "Lower replicas or batch",
    )


@dataclass(frozen=True, kw_only=True)
class Phase:
    """One pass of a tuned solver over its own stream of samples."""

    oracle: Oracle
    solver: StochasticSolver
    steps: int
    replicas: int
    seed: int
    stream: tuple[int, ...]

    @torch.no_grad()
    def run(
        self, start: Tensor, store: Store | None = None, observer: Observer | None = None
    ) -> Snapshot:
        """Take all steps, or stop early at a state that is not finite."""
        oracle, step = self.oracle, self.solver.step
        require_room(oracle, self.replicas)
        rng, name = generator(self.seed, *self.stream), "-".join(map(str, self.stream))
        t, state = 0, self.solver.init(oracle, as_operator(oracle).replicate(start, self.replicas))
        if store is not None and (saved := store.load(name)) is not None:
            t = _restore(saved, state, rng)
        shown = -1 if observer is None else observer.next_step(t)
        for block in self._blocks(rng, t, self.steps):
            for sample in block:
                t += 1
                step(oracle, state, sample, t)
                if t == shown and observer is not None:
                    observer.show(t, self.estimate(state, t))
                    shown = observer.next_step(t)
            if not state["w"].sum().isfinite():
                break
            if store is not None and (t == self.steps or store.due()):
                lasting = {key: value for key, value in state.items() if key[0] != "_"}
                store.save(name, Snapshot(t, lasting, _random_state(rng)))
        return Snapshot(t, state, _random_state(rng))

    @torch.no_grad()
    def estimate(self, state: State, steps: int) -> Tensor:
        return self.solver.estimate(self.oracle, state, Past(steps, self.replay(steps)))

    def replay(self, steps: int) -> Callable[[], Iterator[Any]]:
        def samples() -> Iterator[Any]:
            left = steps
            for block in self._blocks(generator(self.seed, *self.stream), 0, steps):
                yield from block[:left]
                left -= len(block)

        return samples

    def _blocks(self, rng: np.random.Generator, done: int, until: int) -> Iterator[Any]:
        size = min(
            max(_BLOCK_DRAWS // (as_operator(self.oracle).width * self.replicas), 1), _BLOCK_STEPS
        )
        for first in range(done, until, size):
            yield as_operator(self.oracle).block(rng, min(size, self.steps - first), self.replicas)


def _random_state(rng: np.random.Generator) -> list[int]:
    state = rng.bit_generator.state
    return [*map(int, state["state"]["state"]), state["has_uint32"], state["uinteger"]]


def _restore(saved: Snapshot, state: State, rng: np.random.Generator) -> int:
    *words, has_uint32, uinteger = saved.random_state
    rng.bit_generator.state = {
        "bit_generator": "SFC64",
        "state": {"state": np.array(words, np.uint64)},
        "has_uint32": has_uint32,
        "uinteger": uinteger,
    }
    for name, value in saved.state.items():
        if isinstance(value, list):
            state[name] = value
        elif name in state:
            state[name].copy_(value.view_as(state[name]))  # keeps its layout, and views of it
    return saved.steps
