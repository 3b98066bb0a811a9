"""The loop of every stochastic solver: sampling, callbacks, checkpoints and non-finite checks.

Samples are drawn in blocks whose size depends on the problem alone, and checkpoints fall between
blocks. So neither logging nor resuming can change a result.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import Operator, as_operator
from faithful_sa.sampling.samples import is_controlled, is_markov, packed, trajectory, unpacked
from faithful_sa.solvers.base import Past, State, StochasticSolver
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.blockwise import Blockwise
from faithful_sa.solvers.sampled.checkpoint import Checkpoint, Snapshot

_BLOCK_DRAWS = 2**17  # a block and its temporaries stay in the processor's cache
_BLOCK_STEPS = 256
_LAST = "last sample"  # its name in a checkpoint, beside the solver's state


class Observer(Protocol):
    def next_step(self, step: int) -> int:
        """The first step after `step` that is to be shown."""

    def show(self, step: int, w: Tensor) -> None: ...


class Ended(NamedTuple):
    state: State
    steps: int  # all that were planned, unless the state ceased to be finite
    recent: Callable[[], Sequence[Any]]  # a few samples, to judge their scatter by
    last_sample: Any  # if they are a chain, and otherwise None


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
    engine: str = "torch"
    store: Checkpoint | None = None
    report: Callable[[float], None] | None = None  # is told the share that is done
    previous: Any = None  # the sample that a chain goes on from
    sample_size: int = 0  # `Survey.size`, for a solver that holds a block of samples

    @torch.no_grad()
    def run(self, start: Tensor, observer: Observer | None = None) -> Ended:
        require_room(self.oracle, self.replicas)
        rng, name = generator(self.seed, *self.stream), "-".join(map(str, self.stream))
        saved = None if self.store is None else self.store.load(name)
        w = as_operator(self.oracle).replicate(start, self.replicas)
        if saved is not None and "w" in saved.state:  # for any entry that an older format lacks
            w.copy_(saved.state["w"])
        state = self.solver.init(self.oracle, w)
        t = 0 if saved is None else saved.restore(state, rng)
        chain, previous = is_markov(self.oracle), self.previous
        if chain and self.store is not None:
            at = as_operator(self.oracle).replicate(start, self.replicas)
            like = trajectory(self.oracle, generator(0), 2, self.replicas, at=at)[-1]
            packed(like, like)  # a sample that cannot be kept is refused before any work
            previous = unpacked(state.pop(_LAST), like) if _LAST in state else previous
        engine = engines.start(self.engine, self.oracle, self.solver, state, previous)
        shown = self.steps if observer is None else observer.next_step(t)
        for first, last in self.blocks(t, joined=engine.joinable and self.store is None):
            block = engine.draw(rng, last - first)
            while t < last:
                engine.advance(block, first, t, t := min(shown, last))
                if t == shown and observer is not None:
                    engine.settle()
                    observer.show(t, self.estimate(state, t))
                    shown = observer.next_step(t)
            if not math.isfinite(state["w"].sum().item()):
                break
            if self.store is not None and (t == self.steps or self.store.due()):
                engine.settle()
                last_sample = {_LAST: packed(engine.recent[-1], like)} if chain else {}
                self.store.save(name, Snapshot.of(t, state | last_sample, rng))
            if self.report is not None:
                self.report(t / self.steps)
        engine.settle()
        previous = engine.recent[-1] if chain else None
        return Ended(state, t, lambda: engine.recent or self._fresh(), previous)

    def _fresh(self) -> Sequence[Any]:
        rng = generator(self.seed, self.stream[0], 3)
        count = engines.recent_steps(self.oracle, self.replicas)
        return as_operator(self.oracle).block(rng, count, self.replicas)

    @torch.no_grad()
    def estimate(self, state: State, steps: int) -> Tensor:
        return self.solver.estimate(self.oracle, state, self.past(steps))

    def past(self, steps: int) -> Past:
        def samples() -> Iterator[Any]:
            if is_controlled(self.oracle):
                raise ValueError(
                    f"{type(self.solver).__name__} cannot use an oracle with draw_at, since it "
                    "reads past samples, whose law was that of other points."
                )
            rng, previous = generator(self.seed, *self.stream), self.previous
            for first, last in self.blocks(0):
                if first >= steps:
                    return
                # A user's draws don't depend on their blocks, so none need be wasted.
                count = (last if isinstance(self.oracle, Operator) else min(last, steps)) - first
                block = trajectory(self.oracle, rng, count, self.replicas, previous)
                previous = block[-1]
                yield from block[: steps - first]

        return Past(steps, samples)

    def blocks(self, done: int, joined: bool = False) -> Iterator[tuple[int, int]]:
        """The steps before each block that is still to come, and at its end."""
        if isinstance(self.solver, Blockwise):
            sizes = self.oracle.start.numel(), self.steps, self.replicas, self.sample_size
            return (block for block in self.solver.blocks(*sizes) if block[0] >= done)
        draws = as_operator(self.oracle).width * self.replicas
        size = min(max(_BLOCK_DRAWS // draws, 1), _BLOCK_STEPS)
        if joined and size == _BLOCK_STEPS:  # or a compiled loop would keep waiting for Python
            size *= min(2 * _BLOCK_DRAWS // (size * draws), 64)
        return ((first, min(first + size, self.steps)) for first in range(done, self.steps, size))
