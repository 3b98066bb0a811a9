"""The base class of wrappers, which passes every call on to the oracle inside."""

from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from faithful_sa.core.oracle import Oracle

Kind = TypeVar("Kind", bound="Wrapper")


class Wrapper(Oracle):
    """An oracle that behaves like `wrapped`, except in the methods that a subclass overrides.

    Attributes:
        own_samples: whether it draws independent samples itself, whatever `wrapped` would draw.
    """

    own_samples = False

    def __init__(self, wrapped: Oracle) -> None:
        self.wrapped = wrapped
        self.start, self.beta = wrapped.start, wrapped.beta
        self.batch, self.biased = wrapped.batch, wrapped.biased

    def __getattr__(self, name: str) -> Any:
        # A user's solver may read the attributes of the user's oracle.
        if name == "wrapped":  # not set yet, as when unpickling
            raise AttributeError(name)
        return getattr(self.wrapped, name)

    def draw(self, rng: np.random.Generator, replicas: int) -> Any:
        return self.wrapped.draw(rng, replicas)

    def draw_after(self, previous: Any, rng: np.random.Generator, replicas: int) -> Any:
        return self.wrapped.draw_after(previous, rng, replicas)

    def draw_at(self, w: Tensor, previous: Any, rng: np.random.Generator) -> Any:
        return self.wrapped.draw_at(w, previous, rng)

    def apply(self, sample: Any, w: Tensor) -> Tensor:
        return self.wrapped.apply(sample, w)

    def project(self, w: Tensor) -> Tensor:
        return self.wrapped.project(w)

    def decode(self, w: Tensor) -> Tensor:
        return self.wrapped.decode(w)

    def exact(self, w: Tensor) -> Tensor | None:
        return self.wrapped.exact(w)

    def __repr__(self) -> str:
        return repr(self.wrapped)


def unwrapped(oracle: Oracle) -> Oracle:
    """Return the user's own oracle, from inside any wrappers."""
    while isinstance(oracle, Wrapper):
        oracle = oracle.wrapped
    return oracle


def wrapper_of(oracle: Oracle, kind: type[Kind]) -> Kind | None:
    """Return the wrapper of this kind among those that make up `oracle`, if there is one."""
    while isinstance(oracle, Wrapper):
        if isinstance(oracle, kind):
            return oracle
        oracle = oracle.wrapped
    return None


def overrides(oracle: Oracle, method: str) -> bool:
    """Return whether the user's oracle has its own version of one of `Oracle`'s methods."""
    while isinstance(oracle, Wrapper):
        if oracle.own_samples and method.startswith("draw"):
            return False
        oracle = oracle.wrapped
    own = getattr(oracle, method)
    return callable(own) and getattr(own, "__func__", None) is not getattr(Oracle, method)
