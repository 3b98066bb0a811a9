"""What `solve` and `approximate` return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from faithful_sa.core.entry_table import entry_table
from faithful_sa.core.outline import counted

Status: TypeAlias = Literal[
    "converged",
    "completed",
    "max_iterations",
    "max_steps",
    "precision_limit",
    "non_finite",
    "no_root",
]


_MOST_DECODED = 10**6  # entries of a v that is computed just to be printed
_MOST_SHOWN = 6  # entries of an array; a longer one is printed as its first three and last two
_VALUES: WeakValueDictionary[int, Tensor] = WeakValueDictionary()


def is_a_results_v(value: object) -> bool:
    """Return whether this is the v of some result, which a user may have passed in place of w.

    Where the two have one shape, nothing else can show that.
    """
    return id(value) in _VALUES


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Result:
    status: Status
    message: str
    solver: Any
    w: Tensor
    _decode: Callable[[Tensor], Tensor]
    _size: int = 0  # of v, if it may be large
    _policy: Any = None  # the choices, where the model's solver kept them

    @cached_property
    def v(self) -> Tensor:
        """D w. It is computed when first read, since it can be far larger than w."""
        v = self._decode(self.w)
        if isinstance(v, Tensor):  # and not a dict of them
            _VALUES[id(v)] = v
        return v

    def __getstate__(self) -> dict[str, Any]:
        # A result crosses processes with its numbers, and without its model.
        values = {name: getattr(self, name) for name in ("v", "v_replicas") if hasattr(self, name)}
        return {**self.__dict__, **values, "_decode": None, "_policy": None}

    def _described(self, work: str, *ends: tuple[str, Tensor | None]) -> str:
        at_hand = "v" in self.__dict__ or self._size <= _MOST_DECODED
        arrays = [("v", self.v) if at_hand else ("w", self.w), *ends]
        lines = [f"{name:5} {_glimpse(array)}" for name, array in arrays if array is not None]
        head = (
            f"{type(self).__name__} by {type(self.solver).__name__}, status {self.status}: {work}"
        )
        if self.message != "Completed.":
            lines.append(self.message)
        return "\n  ".join([head, *lines])


def policy_of(result: _Result) -> Any:
    return result._policy  # noqa: SLF001


def _glimpse(array: Tensor | dict[Any, Tensor]) -> str:
    """Return a few entries of an array, or of each array in a dict, with its shape."""
    if isinstance(array, dict):
        return "\n        ".join(f"{name}: {_glimpse(part)}" for name, part in array.items())
    flat = array.detach().reshape(-1)
    is_long = len(flat) > _MOST_SHOWN
    entries = torch.cat([flat[:3], flat[-2:]]) if is_long else flat
    shown = [f"{x:.7g}" for x in entries.tolist()]
    if is_long:
        shown.insert(3, "...")
    return f"[{', '.join(shown)}], shape {tuple(array.shape)}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(_Result):
    """The result of `solve`. It can be pickled, and does not store its model.

    Attributes:
        w, v: the fixed points of T and of S, which are the post-decision value and the value
            function.
        error_bound: a bound on the error of every entry of v, or None if no contraction bound is
            known.
        residual: the final ‖Tw − w‖. If adding a constant to w only shifts Tw, the constant part of
            the residual is left out.
        iterations: the number of steps that the solver took.
        status, message: how the run ended, and what to do if it failed.
        solver: the solver that ran.
    """

    error_bound: float | None
    residual: float
    iterations: int

    def __repr__(self) -> str:
        return self._described(counted(self.iterations, "iteration"))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Estimate(_Result):
    """The result of `approximate`. It can be pickled, and does not store its model.

    If an oracle's w or v is a dict of tensors, then so is each attribute that holds a w or a v.

    Attributes:
        w, v: the estimate of w from all replicas, and the v that it decodes to.
        w_replicas, v_replicas: the estimates of the individual replicas, along the first axis.
        lower, upper: the confidence interval of v. If they are None, `message` says why.
        steps: the number of steps that the solver took.
        draws: the number of draws for each entry of w in one replica, including those for the
            confidence interval.
        history: what the callback returned, with a row for each call that includes its `step`.
        status, message: how the run ended, and what to do if it failed.
        solver: the solver that ran, with the settings that it chose filled in.
        engine: what took the steps, which is "torch" or "fused".
    """

    steps: int
    draws: int
    w_replicas: Tensor
    lower: Tensor | None
    upper: Tensor | None
    history: list[dict[str, float]]
    engine: str = "torch"
    _standard_error: Tensor | None = None  # of v, for an estimate from a data set
    _rows: int | None = None  # of that data set

    def __repr__(self) -> str:
        w: Any = self.w_replicas
        replicas = len(next(iter(w.values())) if isinstance(w, dict) else w)
        work = f"{counted(replicas, 'replica')} of {counted(self.steps, 'step')}"
        if self._rows is not None:
            work = f"{counted(self._rows, 'row')} of data"
        return self._described(work, ("lower", self.lower), ("upper", self.upper))

    @cached_property
    def v_replicas(self) -> Tensor:
        """Each replica's own estimate of v."""
        return self._decode(self.w_replicas)

    def table(self) -> Any:
        """Return a DataFrame with a row for each entry of v, and any confidence interval.

        An estimate from `data` also has the column `standard_error`. To get a model's own labels
        and its policy, use `model.table(result)`.
        """
        columns = {
            "v": self.v,
            "standard_error": self._standard_error,
            "lower": self.lower,
            "upper": self.upper,
        }
        return entry_table({name: array for name, array in columns.items() if array is not None})


@dataclass(frozen=True, kw_only=True, eq=False)
class Progress:
    """The argument of a callback. `w` is a copy, so a callback cannot change the run.

    Attributes:
        step: the number of steps or iterations so far.
        w: the current estimate. In `approximate`, its first axis indexes the replicas.
        history: in `approximate`, what the callback has returned so far, including before the run
            was resumed.
    """

    step: int
    w: Tensor
    history: list[dict[str, float]] = field(default_factory=list)
    _iterate: Tensor | None = None  # w as the solver has it, before any constraint or names
