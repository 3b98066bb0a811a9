"""A user's function, linked to the model's variables by the names of its arguments."""

import difflib
import inspect
import re
import threading
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.model.lenient import BY_PLACE, Lenient, Misuse
from faithful_sa.program.model.points import Points

_DEFAULT_DTYPE = threading.RLock()
# By what the text of an error shows.
_REMEDIES = (
    (
        "Boolean value|truth value",
        "It gets tensors of many values at once. Write torch.where for `if`, & and | for `and` "
        "and `or`, x.clamp(min=0) for max(x, 0), and torch.maximum(x, y) for max(x, y).",
    ),
    (
        r"(max|min)imum\(\)",
        "Both must be tensors. Against a number, write x.clamp(min=0) or x.clamp(max=1).",
    ),
    ("indices|index", BY_PLACE),
    (
        "(?i)numpy|scalar|one element",
        "It gets tensors. Use torch's functions, not those of NumPy or math, and turn your own "
        "arrays into tensors with torch.as_tensor.",
    ),
)


class Variable(NamedTuple):
    kind: str  # "period", "state", "shock", "choice" or "noise"
    shape: tuple[int, ...] = ()  # of one value, on the last axes of its tensors
    whole: bool = False  # whether all its values are whole numbers
    shown: torch.dtype = torch.float64  # in tables: int64 or bool, if they were given as such


class _Manner(NamedTuple):
    """How a function is called. Plain is fastest, and a failure shows what else it needs."""

    broadcast: bool = False  # with arguments of one shape, so that it may stack them
    lenient: bool = False
    whole: bool = False  # with integers, since a NumPy table takes no other index

    def after(self, error: Exception) -> "_Manner | None":
        if not self.broadcast and re.search("equal size|must match|number of dim", str(error)):
            return self._replace(broadcast=True)
        if not self.lenient:
            return self._replace(lenient=True)
        if not self.whole and isinstance(error, IndexError) and "integer" in str(error):
            return self._replace(whole=True)
        return None if self.broadcast else self._replace(broadcast=True)


class Function:
    """Call it on points that have its variables.

    Attributes:
        label: what the user calls it.
        names: the variables that it takes.
        shape: of one result. `truth` says whether that is a bool, and not a float64.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        variables: Mapping[str, Variable],
        *,
        barred: Collection[str] = (),
        truth: bool = False,
        shape: tuple[int, ...] = (),
    ) -> None:
        self._function, self.label, self.truth, self.shape = function, label, truth, shape
        self.names = _arguments(function, label, variables)
        self._variables = {name: variables[name] for name in self.names}
        self._manner = _Manner()
        for name, variable in self._variables.items():
            if variable.kind in barred:
                raise ValueError(
                    f"{label} cannot depend on the {variable.kind} {name!r}, which comes later."
                    + " What is seen before the choice belongs in shocks."
                    * (variable.kind == "noise")
                )

    def __call__(self, points: Points, used: Tensor | None = None) -> Tensor:
        """Entries that are not finite, or not `used`, pass no gradient: not even a NaN."""
        result = self.attached(points)
        if not result.requires_grad:
            return result
        good = result.isfinite().all(-1) if self.shape else result.isfinite()
        good = good if used is None else good & used
        if good.all():
            return result
        if not good.any():
            return result.detach()
        # Autograd would multiply their slopes by 0. So the call is made again without them.
        own = points.only(self.names)
        shape = np.broadcast_shapes(good.shape, own.shape)
        good, result = good.expand(shape), result.detach().expand(*shape, *self.shape)
        return result.index_put((good,), self.attached(own.expanded(shape).take(good)))

    def attached(self, points: Points) -> Tensor:
        """The result with its whole graph, even where it is not finite."""
        arguments = {name: points[name] for name in self.names}
        shape = points.only(self.names).shape
        result = self._attempted(arguments, shape)
        if not isinstance(result, Tensor):
            if np.asarray(result).dtype.kind not in "biuf":
                raise ValueError(f"{self.label} must return a tensor, not {result!r}.")
            result = torch.from_numpy(np.array(result))
        if self.truth and result.dtype != torch.bool and ((result != 0) & (result != 1)).any():
            raise ValueError(
                f"{self.label} must be true or false. For an event that has a probability, "
                "compare with a variable in noise."
            )
        full = (*shape, *self.shape)
        fits = all(n in (1, m) for n, m in zip(result.shape[::-1], full[::-1], strict=False))
        if not fits or (result.ndim > len(full) and result.numel() > 1):
            raise ValueError(
                f"{self.label} returned shape {tuple(result.shape)} where its arguments call for "
                f"{full}. It must work entry by entry.{self._of_vectors()}"
            )
        if result.ndim > len(full):
            result = result.reshape(())
        return result.to(torch.bool if self.truth else torch.float64)

    def _attempted(self, arguments: dict[str, Tensor], shape: tuple[int, ...]) -> Any:
        manner = self._manner
        while True:
            try:
                result, self._manner = self._run(manner, arguments, shape), manner
                return result
            except Misuse as error:
                raise ValueError(f"In {self.label}: {error}") from None
            except Exception as error:
                if (other := manner.after(error)) is None:
                    raise self._explained(error) from error
                manner = other

    def _run(self, manner: _Manner, arguments: dict[str, Tensor], shape: tuple[int, ...]) -> Any:
        own = self._variables
        if manner.whole:
            arguments = arguments | {n: x.long() for n, x in arguments.items() if own[n].whole}
        if manner.broadcast:
            arguments = {name: x.expand(shape + own[name].shape) for name, x in arguments.items()}
        # Otherwise 0.8 * (order > 0) would be rounded to float32, unseen by the error bound.
        with _DEFAULT_DTYPE:
            before = torch.get_default_dtype()
            torch.set_default_dtype(torch.float64)
            try:
                if not manner.lenient:
                    return self._function(**arguments)
                with Lenient(arguments):
                    return self._function(**arguments)
            finally:
                torch.set_default_dtype(before)

    def _explained(self, error: Exception) -> ValueError:
        remedies = (remedy for sign, remedy in _REMEDIES if re.search(sign, str(error)))
        remedy = next(remedies, "Its arguments are tensors that broadcast.") + self._of_vectors()
        call = f"{self.label}({', '.join(self.names)})"
        return ValueError(f"{call} failed with {type(error).__name__}: {error}\n{remedy}")

    def _of_vectors(self) -> str:
        vectors = [name for name, variable in self._variables.items() if variable.shape]
        if not vectors:
            return ""
        return (
            f" The last axis of {vectors[0]} holds its components, even if there is one: write "
            f"{vectors[0]}[..., 0] to take one, and x[..., None] to give x that axis."
        )


def names_of(*parts: object) -> set[str]:
    """The variables that the functions among `parts` take."""
    return {name for part in parts if isinstance(part, Function) for name in part.names}


def nearest(name: str, known: Collection[str]) -> str:
    """What to say of a name that is not among the `known`."""
    close = difflib.get_close_matches(str(name), list(known), 1, 0.5)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"There are: {', '.join(known)}."


def _arguments(function: Any, label: str, known: Collection[str]) -> tuple[str, ...]:
    if not callable(function):
        raise ValueError(f"{label} must be a function, not {type(function).__name__}.")
    try:
        inner = function.forward if isinstance(function, torch.nn.Module) else function
        parameters = inspect.signature(inner).parameters.values()
    except ValueError:
        raise ValueError(f"{label} does not name its arguments. Wrap it in a lambda.") from None
    names = []
    for parameter in parameters:
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise ValueError(f"{label} must name each variable that it takes, unlike {parameter}.")
        if parameter.name in known:
            names.append(parameter.name)
        elif parameter.default is parameter.empty:
            advice = (
                "It needs a horizon." if parameter.name == "t" else nearest(parameter.name, known)
            )
            raise ValueError(f"{label} takes {parameter.name!r}, which is no variable. {advice}")
    return tuple(names)
