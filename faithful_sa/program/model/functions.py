"""A user's function, linked to the model's variables by the names of its arguments."""

import functools
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.model.by_differences import with_differences
from faithful_sa.program.model.call_errors import vector_advice
from faithful_sa.program.model.calling import Caller
from faithful_sa.program.model.jet import Jet
from faithful_sa.program.model.points import Points, Shape, Variable
from faithful_sa.program.model.text_values import nearest
from faithful_sa.program.ranges import CHANCE, CHANCES, NUMBER, Range


class Function:
    """A user's function. Call it on `Points` that have its variables, for a float64 tensor.

    Args:
        label: what error messages call it.
        variables: all the model's, among which its arguments are found.
        barred: the kinds of variable that it may not depend on, since they come later.
        truth: whether it gives true or false. Its result is then of type bool.
        result: what it gives at one point.
        within: the range that its results must lie in, wherever they count.
        unshaped: whether the shape and the type of `result` are to be read from its first call.

    Attributes:
        arguments: the variables that it takes.
        names: the variables that it depends on, also through derived values and through the weights
            of its noise.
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
                message = f"{label} cannot depend on the {kind} {name!r}, which comes later."
                if kind == "noise":
                    message += " What is seen before the choice belongs in shocks."
                raise ValueError(message)

    @property
    def shape(self) -> Shape:
        """The shape of its result at one point."""
        return self.result.shape

    def __call__(self, points: Points, used: Tensor | None = None) -> Tensor:
        """Return its result. Entries that are not finite, or not `used`, pass no gradient."""
        result = self.attached(points)
        if not result.requires_grad or not self.names:
            return result
        if used is None and math.isfinite(result.detach().sum().item()):
            return result
        good = self._at_each_point(result.isfinite())
        good = good if used is None else good & used
        if good.all():
            return result
        if not good.any():
            return result.detach()
        # Autograd would multiply the others' slopes by 0, which leaves a NaN if they are infinite.
        # So the call is made again without them.
        arguments = points.only(self.names)
        shape = np.broadcast_shapes(good.shape, arguments.shape)
        good, result = good.expand(shape), result.detach().expand(*shape, *self.shape)
        return result.index_put((good,), self.attached(arguments.expanded(shape).take(good)))

    def valid(self, points: Points, used: Tensor | None = None) -> Tensor:
        """Return its result, with NaN where that is out of range. Chances lose their rounding."""
        result = self(points, used)
        bad = self.out_of_range(result)
        bad = bad.view(bad.shape + (1,) * len(self.shape))
        if self.within is CHANCES:
            result = result.masked_fill(bad, 1).clamp(min=0)
            result = result / result.sum(-1, keepdim=True)
        elif self.within is CHANCE:
            result = result.clamp(0, 1)
        return result.masked_fill(bad, math.nan) if bad.any() else result

    def out_of_range(self, result: Tensor) -> Tensor:
        """Return whether each point's result is outside `within`."""
        return ~self._at_each_point(self.within.holds(result))

    def attached(self, points: Points) -> Tensor:
        """Return its result with autograd's whole graph, even where that result is not finite."""
        arguments = {name: points[name] for name in self.arguments}
        if missed := points.model.slope_faults.missed.get(self):
            return with_differences(self, arguments, points.shape_of(self.names), missed)
        if (jet := self.caller.on_jets(arguments)) is not None:
            return jet
        return self.evaluated(arguments, points.shape_of(self.names))

    def evaluated(self, arguments: dict[str, Tensor], shape: Shape) -> Tensor:
        """Return its result for arguments whose points broadcast to `shape`."""
        result = self.caller(arguments, shape)
        if not isinstance(result, (Tensor, Jet)):
            if np.asarray(result).dtype.kind not in "biuf":
                raise ValueError(f"{self.label} must return a tensor, not {result!r}.")
            result = torch.from_numpy(np.array(result))
        if self.unshaped:
            self.unshaped, self.result.shape = False, tuple(result.shape[len(shape) :])
            self.result.shown = torch.float64 if result.is_floating_point() else result.dtype
        if self.truth or self.within is CHANCE:
            result = self._checked_truths(result)
        return self._in_shape(result, shape).to(torch.bool if self.truth else torch.float64)

    def _checked_truths(self, result: Tensor) -> Tensor:
        if self.caller.summed_truths and result.is_floating_point():
            # The sum stood for an "or", so any whole number but 0 is true.
            result = result.where(result.frac() != 0, result != 0)
        if self.truth and result.dtype != torch.bool and ((result != 0) & (result != 1)).any():
            raise ValueError(f"{self.label} must be true or false.")
        return result

    def _in_shape(self, result: Tensor, points_shape: Shape) -> Tensor:
        """Return a result that broadcasts to an entry for each point, or raise if it cannot."""
        full = (*points_shape, *self.shape)
        if result.shape == full:
            return result
        broadcasts = all(n in (1, m) for n, m in zip(result.shape[::-1], full[::-1], strict=False))
        lacks_chances = self.within is CHANCES and result.shape[-1:] != self.shape
        has_extra_axes = result.ndim > len(full)
        if not broadcasts or lacks_chances or (has_extra_axes and result.numel() > 1):
            raise self._wrong_shape(tuple(result.shape), full)
        if has_extra_axes:
            return result.reshape(()).expand(self.shape)
        return result.expand(self.shape) if result.ndim < len(self.shape) else result

    def _wrong_shape(self, found: Shape, expected: Shape) -> ValueError:
        advice = "It must work entry by entry."
        if self.within is CHANCES:
            advice = (
                f"It must give {self.shape[0]} chances at each point, on its last axis: as in "
                "[1 - p, p], or in P[t, state] for a table of matrices."
            )
        return ValueError(
            f"{self.label} returned shape {found} where its arguments call for {expected}. "
            f"{advice}{vector_advice(self.arguments)}"
        )

    def _at_each_point(self, holds: Tensor) -> Tensor:
        """Return whether something holds for all entries of each point's result."""
        return holds.flatten(-len(self.shape)).all(-1) if self.shape else holds


def names_of(*parts: object) -> set[str]:
    """Return the variables that the functions among `parts` depend on. Other parts are skipped."""
    return {name for part in parts if isinstance(part, Function) for name in part.names}


def arguments_of(function: Any, label: str, known: Collection[str]) -> tuple[str, ...]:
    """Return the `known` names that a function takes. Any other argument must have a default."""
    if not callable(function):
        raise ValueError(f"{label} must be a function, not {type(function).__name__}.")
    function = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:
        raise ValueError(f"{label} does not name its arguments. Wrap it in a lambda.") from None
    names, bound = [], _bound_keywords(function)
    for name, parameter in parameters.items():
        if name in bound:
            continue
        if parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            raise ValueError(f"{label} must name each variable that it takes, unlike {parameter}.")
        if name in known:
            names.append(name)
        elif parameter.default is parameter.empty:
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
