"""Makes an oracle reproducible when it draws from a global generator in place of `rng`.

`torch.distributions` takes no generator, and `scipy.stats` uses NumPy's global one by default. So
each call that draws is given a global generator seeded from `rng`, and the caller's state is put
back afterwards. An oracle that uses only `rng` is not wrapped, and keeps its random stream.
"""

import pickle
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.wrapper import Wrapper, unwrapped


class GlobalGenerator(NamedTuple):
    get_state: Callable[[], Any]
    set_state: Callable[[Any], Any]
    seed: Callable[[int], Any]


_GLOBAL_GENERATORS = (
    GlobalGenerator(torch.get_rng_state, torch.set_rng_state, torch.default_generator.manual_seed),
    GlobalGenerator(np.random.get_state, np.random.set_state, np.random.seed),
    GlobalGenerator(random.getstate, random.setstate, random.seed),
)
_SEEDS = 2**32  # the most that NumPy's global generator takes


class Seeded(Wrapper):
    """An oracle whose global `generators` are seeded from `rng` for every draw."""

    def __init__(self, wrapped: Oracle, generators: Sequence[GlobalGenerator]) -> None:
        super().__init__(wrapped)
        self._generators = generators

    def draw(self, rng: np.random.Generator, replicas: int) -> Any:
        with self._seeded_from(rng):
            return self.wrapped.draw(rng, replicas)

    def draw_after(self, previous: Any, rng: np.random.Generator, replicas: int) -> Any:
        with self._seeded_from(rng):
            return self.wrapped.draw_after(previous, rng, replicas)

    def draw_at(self, w: Tensor, previous: Any, rng: np.random.Generator) -> Any:
        with self._seeded_from(rng):
            return self.wrapped.draw_at(w, previous, rng)

    @contextmanager
    def _seeded_from(self, rng: np.random.Generator) -> Iterator[None]:
        with _restoring(self._generators):
            for generator in self._generators:
                generator.seed(int(rng.integers(_SEEDS)))
            yield


def seeded(oracle: Oracle, trial_draws: Callable[[], object]) -> Oracle:
    """Return the oracle, wrapped if a call of `trial_draws` moves a global generator."""
    own_before = _own_generator_states(oracle)
    with _restoring(_GLOBAL_GENERATORS):
        before = {each: _fingerprint(each.get_state()) for each in _GLOBAL_GENERATORS}
        trial_draws()
        moved = [each for each in before if _fingerprint(each.get_state()) != before[each]]
    for name, state in _own_generator_states(oracle).items():
        if state != own_before.get(name, state):
            warn(
                f"The oracle draws from its own generator, self.{name}, which seed does not "
                "control. So a run cannot be repeated or resumed exactly. Draw from rng instead.",
                InputWarning,
            )
    return Seeded(oracle, moved) if moved else oracle


@contextmanager
def _restoring(generators: Sequence[GlobalGenerator]) -> Iterator[None]:
    states = [generator.get_state() for generator in generators]
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def _own_generator_states(oracle: Oracle) -> dict[str, bytes]:
    """Return the state of each generator that the user's oracle keeps as an attribute."""
    states = {}
    for name, value in vars(unwrapped(oracle)).items():
        if isinstance(value, torch.Generator):
            states[name] = _fingerprint(value.get_state())
        elif isinstance(value, np.random.Generator | np.random.RandomState):
            states[name] = _fingerprint(value)
    return states


def _fingerprint(state: Any) -> bytes:
    return state.numpy().tobytes() if isinstance(state, Tensor) else pickle.dumps(state)
