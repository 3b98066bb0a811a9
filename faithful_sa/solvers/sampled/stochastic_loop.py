"""The loop of every stochastic solver: sampling, callbacks, checkpoints and non-finite checks.

Samples are drawn in blocks whose size depends on the problem alone, and checkpoints fall between
blocks. So neither logging nor resuming can change a result.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling import streams
from faithful_sa.sampling.operator import Operator, as_operator
from faithful_sa.sampling.samples import is_controlled, is_markov, packed, trajectory, unpacked
from faithful_sa.solvers.base import Past, State, StochasticSolver
from faithful_sa.solvers.sampled import engines
from faithful_sa.solvers.sampled.blockwise import Blockwise
from faithful_sa.solvers.sampled.checkpoint import Checkpoint, Snapshot

_BLOCK_DRAWS = 2**17  # a block and its temporaries stay in the processor's cache
_BLOCK_STEPS = 256  # at most, since checkpoints wait for the end of a block
_MOST_JOINED = 64  # blocks that a compiled loop takes at once
# The arrays that a run holds at once: those shaped like w, and those shaped like a sample.
_COPIES_OF_W, _COPIES_OF_A_SAMPLE = 5, 4
_LAST_SAMPLE = "last sample"  # its name in a checkpoint, beside the solver's state


class Observer(Protocol):
    """What watches a run, such as the user's callback."""

    def next_step(self, step: int) -> int:
        """Return the first step after `step` that is to be shown."""

    def show(self, step: int, w: Tensor) -> None:
        """Take each replica's estimate after so many steps."""


class PhaseResult(NamedTuple):
    """How a phase ended."""

    state: State
    steps: int  # all that were planned, unless the state ceased to be finite
    recent: Callable[[], Sequence[Any]]  # a few samples, to judge their scatter by
    last_sample: Any  # if they are a chain, and otherwise None


def require_room(oracle: Oracle, replicas: int) -> None:
    """Refuse a run whose replicas would not fit in memory."""
    entries = oracle.start.numel()
    require_memory(
        replicas * (_COPIES_OF_W * entries + _COPIES_OF_A_SAMPLE * as_operator(oracle).width),
        f"{replicas:,} replicas of {entries:,} entries with batch {oracle.batch:,}",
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
    stream: tuple[int, ...]  # see `sampling/streams.py`
    engine: str = "torch"
    store: Checkpoint | None = None
    report: Callable[[float], None] | None = None  # is told the share that is done
    previous: Any = None  # the sample that a chain goes on from
    sample_size: int = 0  # `Survey.size`, for a solver that holds a block of samples

    @torch.no_grad()
    def run(self, start: Tensor, observer: Observer | None = None) -> PhaseResult:
        """Take all the steps from `start`, or those that a checkpoint has left to take."""
        require_room(self.oracle, self.replicas)
        rng = generator(self.seed, *self.stream)
        state, t = self._first_state(start, rng)
        template, previous = self._sample_template(start), self.previous
        if _LAST_SAMPLE in state:  # the checkpoint is of a chain
            previous = unpacked(state.pop(_LAST_SAMPLE), template)
        engine = engines.start(self.engine, self.oracle, self.solver, state, previous)

        next_shown = self.steps if observer is None else observer.next_step(t)
        for first, last in self.blocks(t, joined=engine.joinable and self.store is None):
            block = engine.draw(rng, last - first)
            while t < last:
                until = min(next_shown, last)
                engine.advance(block, first, t, until)
                t = until
                if observer is not None and t == next_shown:
                    engine.sync_state()
                    observer.show(t, self.estimate(state, t))
                    next_shown = observer.next_step(t)
            if not math.isfinite(state["w"].sum().item()):
                break
            self._save_if_due(t, state, rng, engine, template)
            if self.report is not None:
                self.report(t / self.steps)

        engine.sync_state()
        last_sample = engine.recent[-1] if is_markov(self.oracle) else None
        return PhaseResult(state, t, lambda: engine.recent or self._spare_samples(), last_sample)

    @property
    def _name(self) -> str:
        """The phase's name in a checkpoint."""
        return "-".join(map(str, self.stream))

    def _first_state(self, start: Tensor, rng: np.random.Generator) -> tuple[State, int]:
        """Return the solver's state and the steps behind it. A checkpoint also restores `rng`."""
        w = as_operator(self.oracle).replicate(start, self.replicas)
        saved = None if self.store is None else self.store.load(self._name)
        if saved is None:
            return self.solver.init(self.oracle, w), 0
        if "w" in saved.state:  # `init` makes from it any entry that an older format lacks
            w.copy_(saved.state["w"])
        state = self.solver.init(self.oracle, w)
        return state, saved.restore(state, rng)

    def _sample_template(self, start: Tensor) -> Any:
        """Return a sample that shows how a checkpoint stores a chain's last one, if it must."""
        if self.store is None or not is_markov(self.oracle):
            return None
        at = as_operator(self.oracle).replicate(start, self.replicas)
        sample = trajectory(self.oracle, generator(0), 2, self.replicas, at=at)[-1]
        packed(sample, sample)  # a sample that cannot be stored is refused before any work
        return sample

    def _save_if_due(
        self, t: int, state: State, rng: np.random.Generator, engine: engines.Engine, template: Any
    ) -> None:
        if self.store is None or not (t == self.steps or self.store.due()):
            return
        engine.sync_state()
        if is_markov(self.oracle):
            state = state | {_LAST_SAMPLE: packed(engine.recent[-1], template)}
        self.store.save(self._name, Snapshot.of(t, state, rng))

    def _spare_samples(self) -> Sequence[Any]:
        """Return a few new samples, in place of the recent ones that a compiled loop lacks."""
        rng = generator(self.seed, self.stream[0], streams.SCATTER)
        count = engines.recent_steps(self.oracle, self.replicas)
        return as_operator(self.oracle).block(rng, count, self.replicas)

    @torch.no_grad()
    def estimate(self, state: State, steps: int) -> Tensor:
        """Return each replica's estimate of w, from the state after so many steps."""
        return self.solver.estimate(self.oracle, state, self.past(steps))

    def past(self, steps: int) -> Past:
        """Return the first `steps` samples, as a means to draw them again."""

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
                # A model's draws depend on the size of their block, so it is drawn whole.
                end = last if isinstance(self.oracle, Operator) else min(last, steps)
                block = trajectory(self.oracle, rng, end - first, self.replicas, previous)
                previous = block[-1]
                yield from block[: steps - first]

        return Past(steps, samples)

    def blocks(self, done: int, joined: bool = False) -> Iterator[tuple[int, int]]:
        """Return the steps before and after each block that follows step `done`.

        With `joined`, several full blocks are drawn as one, which must give the same samples.
        """
        if isinstance(self.solver, Blockwise):
            sizes = self.oracle.start.numel(), self.steps, self.replicas, self.sample_size
            return (block for block in self.solver.blocks(*sizes) if block[0] >= done)
        draws = as_operator(self.oracle).width * self.replicas
        size = min(max(_BLOCK_DRAWS // draws, 1), _BLOCK_STEPS)
        if joined and size == _BLOCK_STEPS:  # or a compiled loop would keep waiting for Python
            size *= min(2 * _BLOCK_DRAWS // (size * draws), _MOST_JOINED)
        return ((first, min(first + size, self.steps)) for first in range(done, self.steps, size))
