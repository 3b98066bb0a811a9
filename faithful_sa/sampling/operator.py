"""The interface by which solvers use an oracle: T̂w in two stages, `prepare` and then `image`.

What no sample enters is prepared once, and kept between steps. `Oracle` itself has none of these
names, so that they cannot clash with those of a user's subclass.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.errors import FaithfulWarning
from faithful_sa.core.oracle import ExactOracle, Oracle, at_each
from faithful_sa.sampling.level import Level
from faithful_sa.sampling.pilot import SHORT_HORIZON, Pace


class Operator(Oracle):
    """An oracle as solvers see it.

    Attributes:
        contracts: whether every sample is a contraction, and not their mean alone.
        size_of_v: its number of entries, if that is more than w has.
        costly: whether a draw runs a user's code, and so is not to be wasted.
        resolution: the share of a first error to which its fixed point can be found.
        stretch: the mean square of one draw's slope in w, if that can be far above 1.
    """

    beta: float
    contracts = True
    size_of_v = 0
    costly = False
    resolution = 1e-10
    stretch = 1.0

    @property
    def shifts(self) -> bool | None:
        """Whether T̂(w + c) = T̂w + βc for every sample; None if that is not known."""
        return None

    @property
    def horizon(self) -> float:
        """The steps in which the start fades by a factor e. A short one is not measured."""
        return self.worst_horizon if self.worst_horizon <= SHORT_HORIZON else self.pace.horizon

    @property
    def worst_horizon(self) -> float:
        """The horizon that discounting alone guarantees, 1/(1 − β)."""
        return 1 / (1 - self.beta) if self.beta < 1 else math.inf

    @property
    def pace(self) -> Pace:
        """How fast it forgets its start, once any level is taken care of."""
        return Pace(self.worst_horizon)

    def level(self, law: Tensor | None = None) -> Level:
        """Return the means to find the constant in w, given that the operator shifts."""
        return Level(self.beta * self.worst_horizon, law=law)

    @property
    def width(self) -> int:
        """The draws in one sample of one replica."""
        return self.start.numel() * self.batch

    @abstractmethod
    def block(self, rng: np.random.Generator, steps: int, replicas: int) -> Sequence[Any]:
        """Return a sample for each of several steps."""

    @abstractmethod
    def prepare(self, w: Tensor) -> Tensor:
        """Return the part of T̂w that no sample enters, in new memory."""

    @abstractmethod
    def image(self, sample: Any, prepared: Tensor) -> Tensor:
        """Return T̂w under this sample, given what `prepare` returned for w."""

    def extrapolate(self, sample: Any, before: Tensor, now: Tensor, t: int) -> Tensor:
        """Return t·T̂(now) − (t − 1)·T̂(before) under one sample. It may overwrite `before`."""
        return torch.lerp(self.image(sample, before), self.image(sample, now), t)

    def replicate(self, w: Tensor, replicas: int) -> Tensor:
        """Return a copy of w for each replica, laid out in memory as the other methods like it."""
        return w.expand(replicas, *w.shape).clone()

    def bar(self, w: Tensor) -> Tensor:
        """Return the iterate as users see it, with an infinity that bars each infeasible choice."""
        return w

    def unbar(self, w: Tensor) -> Tensor:
        """Return the iterate as solvers see it, which is finite everywhere."""
        return w

    def draw(self, rng: np.random.Generator, replicas: int) -> Any:
        return self.block(rng, 1, replicas)[0]

    def capped(self, w: Tensor) -> Tensor:
        """Return the estimate w, with any entry that is known to be too high cut down."""
        return w

    def warnings(self, w: Tensor) -> list[FaithfulWarning]:
        """Return what the user should be warned of, given the estimate w."""
        return []


class Linearised(NamedTuple):
    """The sum of some draws of T̂ with fixed choices, w ↦ constant + matrix · w, and their range.

    Here w is all replicas' iterates, flat and end to end.
    """

    matrix: scipy.sparse.csr_array
    constant: Tensor
    lowest: Tensor
    highest: Tensor


class Pointwise(Operator):
    """An unbiased T̂ that takes a max at each drawn point, where points need never repeat.

    Its draws make no finite problem. With the choices fixed they make a linear one, and that is
    enough for an interval.
    """

    @abstractmethod
    def linearised(self, rng: np.random.Generator, steps: int, at: Tensor) -> Linearised:
        """Return a block of draws for each replica of `at`, with the choices best there."""

    @abstractmethod
    def spread(self, w: Tensor) -> Tensor:
        """Return how far one draw can move each entry of w, as far as is known beforehand."""

    @property
    @abstractmethod
    def decodes_by_drawing(self) -> bool:
        """Whether v is a mean over draws, so that decoding has an error of its own."""

    @abstractmethod
    def decode_afresh(self, w: Tensor, decided_at: Tensor | None, draws: int, seed: int) -> Tensor:
        """Return an unbiased estimate of D w, with the choices best at `decided_at` if given."""


def is_user_oracle(oracle: object) -> TypeGuard[Oracle]:
    """Return whether it is an oracle that a user wrote, inside any wrappers."""
    return isinstance(oracle, Oracle) and not isinstance(oracle, Operator | ExactOracle)


def as_operator(oracle: Oracle, gain: float | None = None) -> Operator:
    """Return any oracle as an `Operator`.

    With a `gain`, a user's T̂ is replaced by w + gain · (T̂w − w).
    """
    return oracle if isinstance(oracle, Operator) else _UserOperator(oracle, gain)


class _UserOperator(Operator):
    """A user's oracle as an `Operator`, through its public methods."""

    def __init__(self, oracle: Oracle, gain: float | None) -> None:
        # Its settings were checked once. This wrapper is made at every step.
        self.start, self.beta = oracle.start, 1.0 if oracle.beta is None else oracle.beta
        self.batch, self.biased = oracle.batch, oracle.biased
        self._oracle, self._gain = oracle, gain

    def block(self, rng: np.random.Generator, steps: int, replicas: int) -> Sequence[Any]:
        return [self._oracle.draw(rng, replicas) for _ in range(steps)]

    def prepare(self, w: Tensor) -> Tensor:
        return w.clone()

    def image(self, sample: Any, prepared: Tensor) -> Tensor:
        # The survey can miss an `apply` that changes w in place at some points only.
        image = self.apply(sample, prepared.clone())
        if not isinstance(image, Tensor):
            raise ValueError(f"apply must return a tensor, not {type(image).__name__}.")
        if image.shape != prepared.shape:
            message = (
                f"apply returned shape {tuple(image.shape)} for w of shape "
                f"{tuple(prepared.shape)}. It must keep the shape, replicas first."
            )
            if prepared.ndim == 1:
                message += " For an axis after those, give start as a list."
            raise ValueError(message)
        image = image.to(prepared)
        return image if self._gain is None else prepared.lerp(image, self._gain)

    def apply(self, sample: Any, w: Tensor) -> Tensor:
        try:
            return self._oracle.apply(sample, w)
        except RuntimeError as error:
            if "does not require grad" not in str(error):
                raise
        with torch.enable_grad():  # it takes a gradient, and solvers record none
            return self._oracle.apply(sample, w).detach()

    def decode(self, w: Tensor) -> Tensor:
        return at_each(self._oracle.decode, w, self.start.ndim)

    def exact(self, w: Tensor) -> Tensor | None:
        return self._oracle.exact(w)
