"""What the user declared, checked, at given values of its parameters."""

import math
from collections.abc import Mapping
from copy import copy
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.inputs import as_scalar
from faithful_sa.markov.convert import as_square_kernel
from faithful_sa.markov.kernel import Kernel
from faithful_sa.program.model.declared_functions import DeclaredFunctions
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.points import Points, Variable
from faithful_sa.program.model.probe import Probe
from faithful_sa.program.model.slope_check import SlopeFaults, slope_faults
from faithful_sa.program.model.text_values import nearest
from faithful_sa.program.preferences import Preferences
from faithful_sa.program.ranges import NUMBER


class Declaration(DeclaredFunctions):
    """A model's variables and functions, and all that its parameters decide.

    Its base classes describe the variables and the functions. A function of the parameters alone is
    replaced here by its value, as if the user had written that.

    Attributes:
        beta, terminal: a `Function`, or a tensor with one number.
        scale: that of the taste shocks, or None if there are none.
        preferences: with their numbers. They are a `DiscountedSum` by default.
        chains: the Markov matrix of each state that has one.
        probe: the functions' results at a few points, which show if they change later.
        slope_faults: where autograd fails in the parameters that need a gradient.
    """

    slope_faults = SlopeFaults()

    def __init__(self, declared: SimpleNamespace) -> None:
        super().__init__(declared)
        self._bind()
        self.probe = Probe(self)
        if self._has_tracked_parameters():
            self._check_and_bind()

    def given(self, changes: Mapping[str, Any]) -> "Declaration":
        """Return a copy with other values of some parameters."""
        other = copy(self)
        other.parameters = dict(self.parameters)
        for name, value in changes.items():
            if name not in self.parameters:
                known = nearest(name, self.parameters) if self.parameters else "None is declared."
                raise ValueError(f"{name!r} is no parameter. {known}")
            other.parameters[name] = x = self._as_parameter(value, name)
            if x.shape != (shape := self.variables[name].shape):
                raise ValueError(f"{name} must have the shape {shape}, not {tuple(x.shape)}.")
        other._check_and_bind()  # noqa: SLF001
        return other

    def regridded(self, grids: Mapping[str, Tensor]) -> "Declaration":
        """Return a copy in which these states or choices have other values."""
        other = copy(self)
        other.values = self.values | dict(grids)
        other.states = {name: grids.get(name, state) for name, state in self.states.items()}
        other.choices = {name: other.values[name] for name in self.choices}
        return other

    @property
    def functions(self) -> list[Function]:
        """All its functions, each once. A derived value comes before those that take it."""
        ends = [end for pair in (self.intervals | self.limits).values() for end in pair]
        parts = (self.reward, self.feasible, self.possible, self.beta, self.ends, self.terminal)
        others = [part for part in (*ends, *parts, self.growth) if isinstance(part, Function)]
        return [*self.derived.values(), *others, *(self.transitions | self.chances).values()]

    @property
    def sloped(self) -> list[str]:
        """The states whose next values a continuous choice moves, so that w needs slopes in them.

        A state does not count if the choice moves only its chances, or if its values are text.
        """
        links = self.derived | {
            name: rule
            for name, rule in self.transitions.items()
            if name not in self.chances and not rule.result.labels
        }
        moved = set(self.intervals)
        for _ in links:  # each round follows one more link
            moved |= {name for name, function in links.items() if moved & function.arguments.keys()}
        return [name for name in self.states if name in moved]

    @property
    def followed(self) -> list[Function]:
        """The derived values that a given policy chooses. Only they have a range to keep to."""
        return [function for function in self.derived.values() if function.within is not NUMBER]

    @property
    def used(self) -> set[str]:
        """The variables on which the value depends."""
        return names_of(*(f for f in self.functions if f not in self.derived.values()))

    @property
    def shifts(self) -> bool:
        """Whether T(w + c) = T w + βc for each constant c."""
        never_ends = self.ends is None and self.horizon is None and self.possible is None
        return isinstance(self.beta, Tensor) and never_ends and self.preferences.additive

    @property
    def only_drawn(self) -> list[str]:
        """The shocks, and the noise in use, that can be drawn but not summed over."""
        noise = [name for name in self.continuous("noise") if name in self.used]
        return self.continuous("shock") + noise

    @property
    def shown_variables(self) -> dict[str, Variable]:
        """The variables that tables show: all but the parameters, and arrays derived from those."""
        return {
            name: variable
            for name, variable in self.variables.items()
            if variable.names or (name in self.derived and not variable.shape)
        }

    def tracked(self) -> bool:
        """Return whether autograd is recording, and any of the model's numbers needs a gradient."""
        if not torch.is_grad_enabled():
            return False
        laws = [law for law in (self.shocks | self.noise).values() if isinstance(law, Finite)]
        tensors = [self.beta, self.terminal, self.scale, *(law.weights for law in laws)]
        tensors += [end for pair in self.intervals.values() for end in pair]
        tensors += self.preferences.numbers.values()
        tensors += [*self.values.values(), *self.parameters.values()]
        tensors += [P.expect(self.values[name].detach()) for name, P in self.chains.items()]
        # A function may hold a tensor of its own, which only its result reveals.
        points = self.probe.points(self)
        tensors += [function.attached(points) for function in self.functions if not function.truth]
        return any(isinstance(x, Tensor) and x.requires_grad for x in tensors)

    def _has_tracked_parameters(self) -> bool:
        return torch.is_grad_enabled() and any(x.requires_grad for x in self.parameters.values())

    def _check_and_bind(self) -> None:
        """Check the functions' derivatives if any are needed, before the first of them is taken."""
        self.slope_faults = SlopeFaults()
        if self._has_tracked_parameters():
            unbound = [*self._unbound_numbers.values(), *self._unbound_matrices.values()]
            functions = [*self.functions, *(x for x in unbound if isinstance(x, Function))]
            self.slope_faults = slope_faults(self, list(dict.fromkeys(functions)))
        self._bind()

    def _bind(self) -> None:
        """Evaluate all that depends on the parameters alone."""
        beta, terminal = self._bound("beta"), self._bound("terminal")
        self.beta: Function | Tensor = _function_or_scalar(beta, "beta", 0, "[)")
        self.terminal: Function | Tensor = _function_or_scalar(
            0.0 if terminal is None else terminal, "terminal", -math.inf, "()"
        )
        scale = as_scalar(self._value("taste_shock_scale"), "taste_shock_scale", 0, math.inf, "[)")
        self.scale: Tensor | None = scale if scale > 0 else None
        self.preferences: Preferences = self._unbound_preferences.bound(self._value)
        if not self.preferences.additive:
            self._bind_to_recursive_preferences()
        self.chains = {name: self._kernel(name, P) for name, P in self._unbound_matrices.items()}

    def _value(self, name: str) -> Any:
        """Return the value of a number that may be a function of the parameters."""
        number = self._unbound_numbers[name]
        return number(Points(self, {})) if isinstance(number, Function) else number

    def _bound(self, name: str) -> Any:
        """Return the same, but keep a function that takes other variables, or nothing."""
        number = self._unbound_numbers[name]
        if isinstance(number, Function) and (number.names or not number.arguments):
            return number
        return self._value(name)

    def _bind_to_recursive_preferences(self) -> None:
        preferences = self.preferences
        if self.declared.terminal is None:
            self.terminal = torch.tensor(preferences.neutral, dtype=torch.float64)
        for name, within in (("beta", preferences.betas), ("terminal", preferences.values)):
            number = getattr(self, name)
            if isinstance(number, Tensor) and not within.holds(number):
                raise ValueError(f"{name} is {number.item():g}. {within.demand}.")

    def _kernel(self, name: str, P: Kernel | Function) -> Kernel:
        if isinstance(P, Kernel):
            return P
        matrix, count = P(Points(self, {})), len(self.values[name])
        if matrix.shape not in ((count,), (count, count)):
            raise ValueError(f"{P.label} must have {count} columns, and 1 or {count} rows.")
        return as_square_kernel(matrix.expand(count, count), P.label, Axis())


def _function_or_scalar(given: Any, name: str, low: float, ends: str) -> Function | Tensor:
    return given if isinstance(given, Function) else as_scalar(given, name, low, math.inf, ends)
