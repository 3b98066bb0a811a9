"""The two kinds of solver. Each is frozen settings; its state is explicit, and a loop holds it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

from torch import Tensor

from faithful_sa.core.equation import Equation, Point
from faithful_sa.core.oracle import Oracle

# Tensors, or lists of them, so that a checkpoint can hold any solver's state. Entries whose names
# begin with an underscore are not saved: `init` makes them again.
State: TypeAlias = dict[str, Any]


class DeterministicSolver(ABC):
    """Subclass it, as a frozen dataclass, for a method of your own in `solve`.

    A `point` has the iterate `x` and its `image` under the map. `equation.evaluate(x)` makes one.
    """

    def init(self, equation: Equation, point: Point, goal: float) -> Any:
        """The state for `equation` at its first `point`. A residual of `goal` ends the run."""
        return None

    @abstractmethod
    def step(self, equation: Equation, point: Point, state: Any) -> Point:
        """The next point of `equation` after `point`. It may update `state` in place."""


@dataclass(frozen=True)
class Past:
    """The steps so far. `samples` draws their samples again, so that nothing has to keep them."""

    steps: int
    samples: Callable[[], Iterator[Any]]


class StochasticSolver(ABC):
    """Subclass it, as a frozen dataclass, for a method of your own in `approximate`.

    Its state is a dict of tensors, with the iterate under "w", so that it can be checkpointed.
    """

    def tuned(self, oracle: Oracle, steps: int) -> Self:
        """This solver with each open setting filled in, for `steps` steps on this `oracle`."""
        return self

    @abstractmethod
    def init(self, oracle: Oracle, w: Tensor) -> State:
        """The first state on `oracle`. `w` has a copy for each replica, and may be kept."""

    @abstractmethod
    def step(self, oracle: Oracle, state: State, sample: Any, t: int) -> None:
        """Take step `t` = 1, 2, … on `state` in place, with `oracle.apply(sample, w)`."""

    def estimate(self, oracle: Oracle, state: State, past: Past) -> Tensor:
        """Each replica's w on `oracle`, after `past.steps`. It must leave `state` as it is."""
        return state["w"]
