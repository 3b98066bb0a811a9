"""An engine takes a solver's steps: by the solver's own torch code, or by a compiled loop."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, Protocol

import numpy as np
import torch

from faithful_sa.core.choice import Choice
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.best import Best
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.oracles import BiasedOracle, UnbiasedOracle
from faithful_sa.sampling.rollout import Rollout
from faithful_sa.sampling.samples import is_controlled, trajectory
from faithful_sa.solvers import fused
from faithful_sa.solvers.base import State, StochasticSolver
from faithful_sa.solvers.sampled.blockwise import Blockwise
from faithful_sa.solvers.sampled.robbins_monro import RobbinsMonro
from faithful_sa.solvers.sampled.root_sa import RootSA
from faithful_sa.solvers.sampled.sample_average import SampleAverage

ENGINES = ("auto", "torch", "fused")
# The seconds that the compiled loop saves in each step, and in each draw.
_SAVED_A_STEP, _SAVED_A_DRAW = 13e-6, 8e-9
# A run keeps so many recent samples to judge its noise by, or fewer if they hold more draws.
_RECENT_SAMPLES, _MOST_RECENT_DRAWS = 64, 2**20


class Engine(Protocol):
    """What draws the samples of one phase, and moves its state in place."""

    recent: Sequence[Any]  # the last few samples, if the torch code can read them
    joinable: bool  # whether full blocks drawn as one give the same samples

    def draw(self, rng: np.random.Generator, steps: int) -> Any:
        """Return a block with the samples of so many steps."""

    def advance(self, block: Any, first: int, done: int, until: int) -> None:
        """Take steps `done` + 1 to `until`, from a block that begins after step `first`."""

    def sync_state(self) -> None:
        """Bring the state up to date, before it is read."""


class _Torch:
    """The engine that calls the solver's own methods, on samples that are drawn ahead."""

    joinable = False

    def __init__(
        self, oracle: Oracle, solver: StochasticSolver, state: State, previous: Any
    ) -> None:
        self._oracle, self._solver, self._state = oracle, solver, state
        self._replicas = len(state["w"])
        self._runs_no_user_code = type(solver) is RootSA and not _why_not_fused(
            oracle, solver, torch.float64
        )
        self.recent: Sequence[Any] = [] if previous is None else [previous]

    def draw(self, rng: np.random.Generator, steps: int) -> Sequence[Any]:
        previous = self.recent[-1] if self.recent else None
        block = trajectory(self._oracle, rng, steps, self._replicas, previous)
        kept = recent_steps(self._oracle, self._replicas)
        self.recent = [*self.recent, *block[-kept:]][-kept:]
        return block

    def advance(self, block: Sequence[Any], first: int, done: int, until: int) -> None:
        oracle, step, state = self._oracle, self._solver.step, self._state
        if isinstance(self._solver, Blockwise):
            if until == first + len(block):
                self._solver.absorb(oracle, state, Minibatch(oracle, block, state["w"]), first)
            return
        # Inference mode takes a sixth off each call, but a user's code may need autograd.
        with torch.inference_mode() if self._runs_no_user_code else nullcontext():
            for t in range(done, until):
                step(oracle, state, block[t - first], t + 1)

    def sync_state(self) -> None:
        pass


class _Controlled:
    """The engine for samples whose law depends on w, which cannot be drawn ahead of their steps."""

    joinable = False

    def __init__(
        self, oracle: Oracle, solver: StochasticSolver, state: State, previous: Any
    ) -> None:
        self._oracle, self._solver, self._state = oracle, solver, state
        self.recent: Sequence[Any] = [previous]

    def draw(self, rng: np.random.Generator, steps: int) -> tuple[np.random.Generator, int]:
        return rng, steps  # `advance` draws them, once it knows w

    def advance(self, block: Any, first: int, done: int, until: int) -> None:
        (rng, steps), oracle, state = block, self._oracle, self._state
        if not isinstance(self._solver, Blockwise):
            for t in range(done + 1, until + 1):
                self._step(rng, t)
        elif until == first + steps:
            draws = Rollout(oracle, rng, self.recent[-1], steps, state["w"])
            self._solver.absorb(oracle, state, draws, first)
            self.recent = [draws.last]

    def _step(self, rng: np.random.Generator, t: int) -> None:
        w = self._state["w"]
        try:
            self.recent = trajectory(self._oracle, rng, 1, len(w), self.recent[-1], w.clone())
        except (ValueError, RuntimeError) as error:
            error.add_note(
                f"draw_at refused the w that {type(self._solver).__name__} reached at step {t:,}. "
                "Give the oracle a project that keeps w where the chain is defined and stable, or "
                "use StochasticNewton(), which steps back from such a w."
            )
            raise
        self._solver.step(self._oracle, self._state, self.recent[-1], t)

    def sync_state(self) -> None:
        pass


def recent_steps(oracle: Oracle, replicas: int) -> int:
    """Return how many of the last steps' samples an engine keeps in `recent`."""
    samples = min(max(_MOST_RECENT_DRAWS // as_operator(oracle).width, 2), _RECENT_SAMPLES)
    return math.ceil(samples / replicas)


def start(
    name: str, oracle: Oracle, solver: StochasticSolver, state: State, previous: Any
) -> Engine:
    """Return the engine of this name. `previous` is the sample that a chain goes on from."""
    if name == "torch":
        kind = _Controlled if is_controlled(oracle) else _Torch
        return kind(oracle, solver, state, previous)
    from faithful_sa.solvers.fused.engine import Pooling, Stepping  # loads Numba

    assert isinstance(oracle, UnbiasedOracle | BiasedOracle)
    if isinstance(solver, SampleAverage) and isinstance(oracle, UnbiasedOracle):
        return Pooling(oracle, state)
    return Stepping(oracle, solver, state)


def choose(
    request: Any,
    oracle: Oracle,
    solver: StochasticSolver,
    dtype: torch.dtype,
    steps: int,
    replicas: int,
) -> str:
    """Return "torch" or "fused", for the engine that the user's `request` stands for.

    The engines round differently. So that one seed gives one result, "auto" goes by the work
    alone, and not by whether Numba happens to be loaded.
    """
    if request not in ENGINES:
        raise ValueError(f'engine must be "auto", "torch" or "fused", not {request!r}.')
    saved = steps * (_SAVED_A_STEP + _SAVED_A_DRAW * replicas * as_operator(oracle).width)
    if request == "torch" or (request == "auto" and saved < fused.START_UP):
        return "torch"
    reason = _why_not_fused(oracle, solver, dtype) or fused.missing()
    if reason and request == "fused":
        raise ValueError(f'engine="fused" cannot run here: {reason}. Use engine="auto" or "torch".')
    return "torch" if reason else "fused"


def _why_not_fused(oracle: Oracle, solver: StochasticSolver, dtype: torch.dtype) -> str | None:
    """Return why the compiled loops cannot run this solver on this oracle, or None if they can."""
    unbiased = oracle.unbiased if isinstance(oracle, BiasedOracle) else oracle
    if not (
        isinstance(unbiased, UnbiasedOracle)
        and unbiased.problem.source.stored
        and isinstance(unbiased.problem.decoder, Best)
    ):
        return "it needs beliefs, an MDP or a game, with dense or sparse transition matrices"
    if not all(isinstance(table.rule, Choice) for table in unbiased.problem.decoder.tables):
        return "with beta = 1, it needs every cycle to cost something"
    compiled: list[type] = [RootSA, RobbinsMonro]
    if not oracle.biased:
        compiled.append(SampleAverage)
    if type(solver) not in compiled:  # a subclass may take other steps
        return (
            f"it has RootSA, RobbinsMonro and, on an unbiased oracle, SampleAverage, "
            f"but not this {type(solver).__name__}"
        )
    if dtype != torch.float64 or not oracle.start.is_cpu:
        return "it works in float64 on the CPU"
    return None
