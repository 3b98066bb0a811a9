"""Checks autograd's derivatives of a model's functions, when a parameter needs a gradient.

The functions are compared with their differences at some random points, which costs far less than
solving again. One step in all variables at once clears most models. Otherwise each function is
examined, and those that autograd cannot follow get their derivatives from `by_differences.py`.
"""

import math
import warnings
from collections.abc import Collection, Mapping
from copy import copy
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import DerivativeWarning, warn
from faithful_sa.core.noise import generator
from faithful_sa.program.model.functions import Function
from faithful_sa.program.model.probe import possible_points
from faithful_sa.solvers.derivatives.differences import (
    ROUNDING,
    Comparison,
    NoDerivativeError,
    autograd_slope,
    compare,
    scale_of,
)

if TYPE_CHECKING:
    from faithful_sa.program.model.declaration import Declaration

_POINTS = 509  # so many that each of 60 ages is met, and a number that no vector's length equals
_MOST_ENTRIES = 12  # for differences in one function, whose calls grow with the square of this


class SlopeFaults(NamedTuple):
    """Where autograd's derivatives of a model's functions cannot be taken as they are.

    Attributes:
        missed: for some functions, the arguments in which differences replace autograd.
        kinks: for some parameters, a warning that a derivative in them is doubtful.
        refusals: for some parameters, the reason that there is none.
    """

    missed: Mapping[Function, list[str]] = {}
    kinks: Mapping[str, str] = {}
    refusals: Mapping[str, str] = {}

    def report(self, parameters: Collection[str]) -> None:
        """Raise if one of these parameters has no derivative, and warn of each kink in them."""
        for name in parameters:
            if name in self.refusals:
                raise NoDerivativeError(self.refusals[name])
            if name in self.kinks:
                warn(self.kinks[name], DerivativeWarning)


@torch.no_grad()
def slope_faults(model: "Declaration", functions: list[Function]) -> SlopeFaults:
    """Return the faults of these functions, in the parameters that need a gradient."""
    tracked = [name for name, x in model.parameters.items() if x.requires_grad]
    # Torch remarks on a tensor that leaves autograd, which is just what is being looked for.
    with warnings.catch_warnings(action="ignore"):
        check = _Check(model, functions, tracked)
        return check.faults() if check.is_suspect() else SlopeFaults()


class _Check:
    """The functions through which the `tracked` parameters act, at some random points."""

    def __init__(self, model: "Declaration", functions: list[Function], tracked: list[str]) -> None:
        self._model, self._tracked = model, tracked
        self._points, self._rng = possible_points(model, _POINTS), generator(0)
        # A parameter also acts through the continuous choices, and the states that those move.
        self._sources = [*tracked, *model.intervals, *model.sloped]
        self._derived = {function: name for name, function in model.derived.items()}
        self._moving, self._functions = set(self._sources), []
        for function in functions:
            if not function.truth and self._moving & function.arguments.keys():
                self._functions.append(function)
                if function in self._derived:
                    self._moving.add(self._derived[function])
        # A call that fails beside a point must not change how the model's own calls are made.
        self._twins = {function: copy(function) for function in self._functions}
        for twin in self._twins.values():
            twin.caller = copy(twin.caller)

    def is_suspect(self) -> bool:
        """Return whether any function shows a fault, when all sources move together."""
        return bool(self._functions and self._compared(self._functions, self._sources).faulty.any())

    def faults(self) -> SlopeFaults:
        """Examine each function in each of its arguments, and then each parameter."""
        missed: dict[Function, list[str]] = {}
        kinks: dict[str, str] = {}
        refusals: dict[str, str] = {}
        for function in self._functions:
            moving = [name for name in function.arguments if name in self._moving]
            names = [name for name in moving if self._compared([function], [name]).missed.any()]
            if sum(math.prod(function.arguments[name].shape) for name in names) > _MOST_ENTRIES:
                refusals |= dict.fromkeys(self._tracked, _too_many(function, names))
            elif names:
                missed[function] = names
        for name in self._tracked:
            for function, jumps, kinked in self._faults_by_function(name):
                # A jump at a few points may be a threshold that happens to lie on the grid.
                if jumps.mean() > 1 / 2:
                    refusals[name] = self._treated_apart(function, name)
                elif jumps.any() or kinked.any():
                    kind = "jump" if jumps.any() else "kink"
                    kinks.setdefault(name, self._not_smooth(function, name, kind))
                if name in refusals:
                    break
        return SlopeFaults(missed, kinks, refusals)

    def _faults_by_function(self, name: str) -> list[tuple[Function, np.ndarray, np.ndarray]]:
        """Return each function, with where it jumps and where it has a kink in this parameter."""
        found = self._compared(self._functions, [name])
        sizes = [math.prod(self._shape(function)) for function in self._functions]
        jumps, kinked = (np.split(x, np.cumsum(sizes)[:-1]) for x in (found.jumps, found.kinked))
        return list(zip(self._functions, jumps, kinked, strict=True))

    def _compared(self, functions: list[Function], names: Collection[str]) -> Comparison:
        """Compare these functions' results, end to end, as the named values move at random."""
        direction = {}
        for name in names:
            scale = scale_of(self._points[name])
            direction[name] = scale * torch.from_numpy(self._rng.uniform(0.5, 1, scale.shape))

        def along(step: Tensor | float) -> Tensor:
            return torch.cat(self._results(functions, direction, step))

        values = self._results(functions, direction, 0)
        # A result near 0 is often a difference, with the rounding of the function's usual results.
        error = torch.cat(
            [ROUNDING * x.abs().nanmedian().nan_to_num(0, 0).expand_as(x) for x in values]
        )
        value, slope = torch.cat(values).numpy(), autograd_slope(along)
        return compare(lambda step: along(step).numpy(), value, slope, error.numpy())

    def _results(
        self, functions: list[Function], direction: dict[str, Tensor], step: Tensor | float
    ) -> list[Tensor]:
        """Return each function's flat results, with NaN for one that fails after this step."""
        moved = {name: self._points[name].detach() + step * x for name, x in direction.items()}
        results = []
        for function in functions:
            arguments = {
                name: moved[name] if name in moved else self._points[name].detach()
                for name in function.arguments
            }
            shape = self._points.shape_of(function.names)
            try:
                result = self._twins[function].evaluated(arguments, shape)
            except ValueError:
                result = torch.tensor(math.nan, dtype=torch.float64)
            results.append(result.expand(self._shape(function)))
            if function in self._derived:
                moved[self._derived[function]] = results[-1]
        return [result.reshape(-1) for result in results]

    def _shape(self, function: Function) -> tuple[int, ...]:
        return (*self._points.shape_of(function.names), *function.shape)

    def _treated_apart(self, function: Function, name: str) -> str:
        return (
            f"{function.label} jumps at {self._described(name)}, so nothing has a derivative in "
            f"{name} there. Move {name} off that value, or make the function continuous: "
            "(c**(1 - g) - 1) / (1 - g) tends to log(c) at g = 1, unlike c**(1 - g) / (1 - g)."
        )

    def _not_smooth(self, function: Function, name: str, kind: str) -> str:
        return (
            f"{function.label} has a {kind} at {self._described(name)}, so derivatives in {name} "
            "differ between a rise and a fall, and those reported may match neither."
        )

    def _described(self, name: str) -> str:
        return self._points.described([name])


def _too_many(function: Function, names: list[str]) -> str:
    return (
        f"Autograd cannot follow {', '.join(names)} through {function.label}. Use torch's "
        "operations, and not math, NumPy, float() or torch.tensor([...]). torch.stack and plain "
        "lists keep the gradient."
    )
