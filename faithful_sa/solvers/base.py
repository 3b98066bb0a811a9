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
    """The base class for a method of your own in `solve`. Subclass it as a frozen dataclass.

    A `point` holds the iterate `x` and its `image` under the map. `equation.evaluate(x)` creates
    one.
    """

    def init(self, equation: Equation, point: Point, goal: float) -> Any:
        """Return the initial state for `equation` at its first `point`.

        The run ends when the residual reaches `goal`.
        """
        return None

    @abstractmethod
    def step(self, equation: Equation, point: Point, state: Any) -> Point:
        """Return the next point of `equation` after `point`. `state` may be updated in place."""


@dataclass(frozen=True)
class Past:
    """The steps so far. `samples` draws their samples again, so that nothing has to keep them."""

    steps: int
    samples: Callable[[], Iterator[Any]]


class StochasticSolver(ABC):
    """The base class for a method of your own in `approximate`. Subclass it as a frozen dataclass.

    Its state is a dict of tensors, with the iterate under "w", so that it can be checkpointed.
    """

    def tuned(self, oracle: Oracle, steps: int) -> Self:
        """Return this solver with its open settings chosen for `steps` steps on `oracle`."""
        return self

    @abstractmethod
    def init(self, oracle: Oracle, w: Tensor) -> State:
        """Return the initial state for `oracle`.

        `w` holds a copy of the initial guess for each replica, and the state may keep it.
        """

    @abstractmethod
    def step(self, oracle: Oracle, state: State, sample: Any, t: int) -> None:
        """Take step `t` = 1, 2, …, updating `state` in place from `oracle.apply(sample, w)`."""

    def estimate(self, oracle: Oracle, state: State, past: Past) -> Tensor:
        """Return each replica's estimate of w for `oracle`, after `past.steps` steps.

        It must not change `state`.
        """
        return state["w"]
