"""The first part of a `Declaration`: its states, shocks, choices, noise and parameters."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor

from faithful_sa.core.inputs import as_count, as_tensor
from faithful_sa.markov.validation import one_warning
from faithful_sa.program.model.distributions import Finite, Law, as_laws
from faithful_sa.program.model.pandas_order import in_order
from faithful_sa.program.model.points import Shape, Variable
from faithful_sa.program.variables import Continuous, Interval, Listed, Markov, as_listed

# Discrete distributions are summed over if they have at most so many outcomes together, and are
# otherwise drawn. Shocks get less room than noise, since they multiply the size of v.
_MOST_SHOCKS, _MOST_NOISE = 2**12, 2**20


class DeclaredVariables:
    """A model's variables, in the order in which a period reveals them.

    Attributes:
        declared: the arguments of `Program`, as they were given.
        horizon: the number of periods, or None.
        variables: a `Variable` for each name. It includes "t" if there is a horizon.
        values: the values of each variable that has finitely many.
        states: for each state, a sorted grid, a `Markov` or a `Continuous`.
        shocks, noise: the distribution of each.
        choices: the values of each finite choice.
        parameters: the value of each parameter.
    """

    def __init__(self, declared: SimpleNamespace) -> None:
        self.declared = declared
        self.horizon = None if declared.horizon is None else as_count(declared.horizon, "horizon")
        self.variables: dict[str, Variable] = {}
        self.values: dict[str, Tensor] = {}
        if self.horizon is not None:
            self._add("t", "period", as_listed(range(self.horizon), "horizon"))
        self.states = self._add_states(by_name(declared.states, "states"))
        with one_warning():
            self.shocks = as_laws(by_name(declared.shocks, "shocks"), "shocks", _MOST_SHOCKS)
            self.noise = as_laws(by_name(declared.noise, "noise"), "noise", _MOST_NOISE)
        self._add_random("shock", self.shocks)
        self.choices = self._add_choices(by_name(declared.choices, "choices"))
        self._add_random("noise", self.noise)
        self.parameters: dict[str, Tensor] = {}
        for name, value in by_name(declared.parameters, "parameters").items():
            self.parameters[name] = self._as_parameter(value, f"parameters[{name!r}]")
            self._add(name, "parameter", tuple(self.parameters[name].shape))

    def continuous(self, kind: str) -> list[str]:
        """Return the variables of this kind, such as "shock", that have no list of values."""
        return [
            name
            for name, variable in self.variables.items()
            if variable.kind == kind and name not in self.values
        ]

    def labels(self, name: str) -> list[Any]:
        """Return what results call each of a variable's values. Vectors are numbered."""
        values, variable = self.values[name], self.variables[name]
        return list(range(len(values))) if variable.shape else variable.shows(values).tolist()

    def in_order(self, value: Any, what: str) -> Any:
        """Return a Series or a DataFrame as an array, in the order of the text that labels it."""
        return in_order(value, [x.labels for x in self.variables.values() if x.labels], what)

    def _add_states(self, given: dict[str, Any]) -> dict[str, Tensor | Markov | Continuous]:
        states: dict[str, Tensor | Markov | Continuous] = {}
        for name, state in given.items():
            if isinstance(state, Markov):
                self._add(name, "state", state.listed)
            elif isinstance(state, Continuous):
                self._add(name, "state", (state.size,))
            else:
                self._add(name, "state", _as_grid(state, name))
                state = self.values[name]
            states[name] = state
        return states

    def _add_random(self, kind: str, laws: dict[str, Law]) -> None:
        for name, law in laws.items():
            self._add(name, kind, law.listed if isinstance(law, Finite) else law.shape)

    def _add_choices(self, given: dict[str, Any]) -> dict[str, Tensor]:
        """Add all choices, and return the values of the finite ones."""
        for name, values in given.items():
            if isinstance(values, Interval):
                self._add(name, "choice", values.shape)
            elif isinstance(values, tuple | list) and any(map(callable, values)):
                raise ValueError(f"choices[{name!r}] lists a function. Write Interval(low, high).")
            else:
                self._add(name, "choice", as_listed(values, f"choices[{name!r}]"))
        return {name: self.values[name] for name in given if name in self.values}

    def _add(self, name: str, kind: str, values: Listed | Shape) -> None:
        """Add a variable, given the list of its values, or else the shape of one value."""
        if name in self.variables:
            other = self.variables[name].kind
            raise ValueError(f"{name!r} names both a {other} and a {kind}. Rename one.")
        self.variables[name] = variable = Variable(kind, () if kind == "parameter" else (name,))
        if isinstance(values, Listed):
            self.values[name], variable.shown, variable.labels = values
            variable.shape = tuple(values.values.shape[1:])
            variable.whole = not values.values.frac().any()
        else:
            variable.shape = values

    def _as_parameter(self, value: Any, what: str) -> Tensor:
        return as_tensor(self.in_order(value, what), what).cpu()


def by_name(group: Any, argument: str) -> dict[str, Any]:
    """Return an argument as a dict whose keys could name a function's arguments. None is empty."""
    group = {} if group is None else group
    if not isinstance(group, Mapping):
        raise ValueError(f"{argument} must be a dict by name, not {type(group).__name__}.")
    for name in group:
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"{name!r} cannot be a name in {argument}: no function could take it.")
    return dict(group)


def _as_grid(value: Any, name: str) -> Listed:
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 2:
        raise ValueError(f"states[{name!r}] is a pair. For a chain, write Markov(values, P).")
    listed = as_listed(value, f"states[{name!r}]")
    grid = listed.values
    if len(falls := (grid.diff() <= 0).nonzero()):
        i = int(falls[0])
        raise ValueError(
            f"The grid of {name!r} must be sorted and strictly increasing, but {grid[i]:g} is "
            f"followed by {grid[i + 1]:g}."
        )
    return listed
