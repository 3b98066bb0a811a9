"""What `solve` and `approximate` return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias

from torch import Tensor

Status: TypeAlias = Literal[
    "converged", "completed", "max_iterations", "max_steps", "precision_limit", "non_finite"
]


@dataclass(frozen=True, kw_only=True, eq=False)
class _Result:
    status: Status
    message: str
    solver: Any
    w: Tensor = field(repr=False)
    _decode: Callable[[Tensor], Tensor] = field(repr=False)

    @cached_property
    def v(self) -> Tensor:
        """D w. It is computed when first read, since it can be far larger than w."""
        return self._decode(self.w)

    def __getstate__(self) -> dict[str, Any]:
        # A result crosses processes with its numbers, and without its model.
        values = {name: getattr(self, name) for name in ("v", "v_replicas") if hasattr(self, name)}
        return {**self.__dict__, **values, "_decode": None}


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution(_Result):
    """The result of `solve`.

    Attributes:
        w, v: the fixed points of T and of S.
        error_bound: a bound on the sup error of v, or None if no contraction bound is known.
        residual: the last ‖Tw − w‖, up to a constant where the model allows one to be added.
        iterations: the solver's steps.
        status, message: how it ended, and what to do about it.
        solver: the solver that ran.
    """

    error_bound: float | None
    residual: float
    iterations: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate(_Result):
    """The result of `approximate`.

    Attributes:
        w, v: the mean of the replicas' iterates, and its decoding.
        w_replicas, v_replicas: the same for each replica, along the first axis.
        lower, upper: the confidence interval of v, or None; `message` then says why.
        steps: the solver's steps.
        draws: the draws for each entry of w in one replica, the interval's included.
        history: what the callback returned, a row for each call, with its `step`.
        status, message: how it ended, and what to do about it.
        solver: the solver that ran, with the settings that it chose filled in.
    """

    steps: int
    draws: int
    w_replicas: Tensor = field(repr=False)
    lower: Tensor | None = field(repr=False)
    upper: Tensor | None = field(repr=False)
    history: list[dict[str, float]] = field(repr=False)

    @cached_property
    def v_replicas(self) -> Tensor:
        return self._decode(self.w_replicas)


@dataclass(frozen=True, kw_only=True, eq=False)
class Progress:
    """What a callback is shown. `w` is a copy, so a callback cannot change the run.

    Attributes:
        step: the steps or iterations so far.
        w: the current estimate; in `approximate`, one for each replica along the first axis.
        history: in `approximate`, what the callback has returned so far, also before a resume.
    """

    step: int
    w: Tensor
    history: list[dict[str, float]] = field(default_factory=list)
