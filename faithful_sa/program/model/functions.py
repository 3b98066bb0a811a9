"""A user's function, linked to the model's variables by the names of its arguments."""

import functools
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.model.calling import Caller, of_vectors
from faithful_sa.program.model.points import Points, Shape, Variable
from faithful_sa.program.model.text_values import nearest
from faithful_sa.program.ranges import CHANCE, CHANCES, NUMBER, Range


class Function:
    """Call it on points that have its variables. It gives float64, or bool if it is a `truth`.

    Attributes:
        label: what the user calls it.
        names: the variables that it depends on: through derived values, and through the weights of
            its noise.
        result: what it gives. If that is `unshaped`, the first call shows its shape and its type.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        variables: Mapping[str, Variable],
        *,
        barred: Collection[str] = (),
        truth: bool = False,
        result: Variable | None = None,
        within: Range = NUMBER,
        unshaped: bool = False,
    ) -> None:
        self.label, self.truth, self.within, self.unshaped = label, truth, within, unshaped
        self.arguments = {
            name: variables[name] for name in arguments_of(function, label, variables)
        }
        self.names = tuple(dict.fromkeys(n for x in self.arguments.values() for n in x.names))
        self.result = Variable("derived value", self.names) if result is None else result
        self.caller = Caller(function, label, self.arguments, self.result)
        for name in self.names:
            if (kind := variables[name].kind) in barred:
                raise ValueError(
                    f"{label} cannot depend on the {kind} {name!r}, which comes later."
                    + " What is seen before the choice belongs in shocks." * (kind == "noise")
                )

    @property
    def shape(self) -> Shape:
        """Of one result."""
        return self.result.shape

    def __call__(self, points: Points, used: Tensor | None = None) -> Tensor:
        """Entries that are not finite, or not `used`, pass no gradient: not even a NaN."""
        result = self.attached(points)
        if not result.requires_grad or not self.names:
            return result
        if used is None and math.isfinite(result.detach().sum().item()):
            return result
        good = self._throughout(result.isfinite())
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

    def valid(self, points: Points, used: Tensor | None = None) -> Tensor:
        """The result, and NaN where that is out of range. Rounding is taken out of chances."""
        x = self(points, used)
        broken = bool((bad := self.out_of_range(x)).any())
        bad = bad.view(bad.shape + (1,) * len(self.shape))
        if self.within is CHANCES:
            x = x.masked_fill(bad, 1).clamp(min=0)
            x = x / x.sum(-1, keepdim=True)
        x = x.clamp(0, 1) if self.within is CHANCE else x
        return x.masked_fill(bad, math.nan) if broken else x

    def out_of_range(self, x: Tensor) -> Tensor:
        return ~self._throughout(self.within.holds(x))

    def attached(self, points: Points) -> Tensor:
        """The result with its whole graph, even where it is not finite."""
        shape = points.shape_of(self.names)
        result = self.caller({name: points[name] for name in self.arguments}, shape)
        if not isinstance(result, Tensor):
            if np.asarray(result).dtype.kind not in "biuf":
                raise ValueError(f"{self.label} must return a tensor, not {result!r}.")
            result = torch.from_numpy(np.array(result))
        if self.unshaped:
            self.unshaped, self.result.shape = False, tuple(result.shape[len(shape) :])
            self.result.shown = torch.float64 if result.is_floating_point() else result.dtype
        if self.caller.counted and (self.truth or self.within is CHANCE):  # a sum for an "or"
            result = (
                result.where(result.frac() != 0, result != 0)
                if result.is_floating_point()
                else result
            )
        if self.truth and result.dtype != torch.bool and ((result != 0) & (result != 1)).any():
            raise ValueError(f"{self.label} must be true or false.")
        return self._in_shape(result, shape).to(torch.bool if self.truth else torch.float64)

    def _in_shape(self, result: Tensor, places: Shape) -> Tensor:
        if result.shape == (full := (*places, *self.shape)):
            return result
        fits = all(n in (1, m) for n, m in zip(result.shape[::-1], full[::-1], strict=False))
        fits = fits and (self.within is not CHANCES or result.shape[-1:] == self.shape)
        if not fits or (result.ndim > len(full) and result.numel() > 1):
            advice = "It must work entry by entry."
            if self.within is CHANCES:
                advice = (
                    f"It must give {self.shape[0]} chances at each point, on its last axis: as in "
                    "[1 - p, p], or in P[t, state] for a table of matrices."
                )
            raise ValueError(
                f"{self.label} returned shape {tuple(result.shape)} where its arguments call for "
                f"{full}. {advice}{of_vectors(self.arguments)}"
            )
        if result.ndim > len(full) or result.ndim < len(self.shape):
            result = result.reshape(()) if result.ndim > len(full) else result
            return result.expand(self.shape)
        return result

    def _throughout(self, holds: Tensor) -> Tensor:
        return holds.flatten(-len(self.shape)).all(-1) if self.shape else holds


def names_of(*parts: object) -> set[str]:
    """The variables that the functions among `parts` depend on."""
    return {name for part in parts if isinstance(part, Function) for name in part.names}


def arguments_of(function: Any, label: str, known: Collection[str]) -> tuple[str, ...]:
    if not callable(function):
        raise ValueError(f"{label} must be a function, not {type(function).__name__}.")
    try:
        inner = function.forward if isinstance(function, torch.nn.Module) else function
        parameters = inspect.signature(inner).parameters.values()
    except ValueError:
        raise ValueError(f"{label} does not name its arguments. Wrap it in a lambda.") from None
    names, bound = [], _bound_keywords(inner)
    for parameter in parameters:
        if parameter.name in bound:
            continue
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise ValueError(f"{label} must name each variable that it takes, unlike {parameter}.")
        if parameter.name in known:
            names.append(parameter.name)
        elif parameter.default is parameter.empty:
            name = parameter.name
            advice = "It needs a horizon." if name == "t" else nearest(name, known)
            raise ValueError(f"{label} takes {name!r}, which is no variable. {advice}")
    return tuple(names)


def _bound_keywords(function: Any) -> set[str]:
    """Return the keywords that `functools.partial` has fixed, also beneath decorators.

    A signature shows them as mere defaults, which a variable of the same name would replace.
    """
    if isinstance(function, functools.partial):
        return set(function.keywords) | _bound_keywords(function.func)
    wrapped = getattr(function, "__wrapped__", None)
    return set() if wrapped is None else _bound_keywords(wrapped)
