"""What the user declared, checked: the variables, and the functions that take them."""

import graphlib
import math
from collections.abc import Collection, Mapping
from copy import copy
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.inputs import as_count, as_scalar, as_tensor
from faithful_sa.markov.convert import as_square_kernel
from faithful_sa.markov.kernel import Kernel
from faithful_sa.markov.validation import one_warning
from faithful_sa.program.model.distributions import Finite, as_laws
from faithful_sa.program.model.following import Followed
from faithful_sa.program.model.functions import Function, arguments_of, names_of
from faithful_sa.program.model.pandas_order import in_order
from faithful_sa.program.model.points import Points, Variable
from faithful_sa.program.model.text_values import nearest
from faithful_sa.program.model.trial import Trial
from faithful_sa.program.preferences import DiscountedSum, Preferences
from faithful_sa.program.ranges import CHANCE, CHANCES, NUMBER, Range
from faithful_sa.program.variables import Continuous, Interval, Listed, Markov, as_listed

# Joint outcomes up to which discrete distributions are summed over. Shocks multiply the size of v.
_MOST_SHOCKS, _MOST_NOISE = 2**12, 2**20
_LATER = ("choice", "noise")  # than the states and the shocks
_POSITION = Range(lambda x: x.frac() == 0, "It must be text, or a position in the state's list")


class Declaration:
    """
    Attributes:
        declared: the arguments of `Program`.
        variables: by name, with the derived values and the parameters. "t" needs a `horizon`.
        states: for each, a sorted grid, a `Markov` or a `Continuous`.
        intervals: the ends of each continuous choice. `limits`: those of each that is followed.
        choices: the values of each finite one. `shocks`, `noise`: their distributions.
        values: those of every variable that has finitely many.
        reward, feasible, possible, ends, derived: `Function`s. The middle three may be None.
        transitions: the `Function` that moves each state. The `chains` have a matrix instead.
        chances: the `Function` of each Markov state, shock or noise whose chances are not fixed.
        beta, terminal: a `Function`, or a tensor with one number.
        scale: that of the taste shocks, or None.
        preferences: with their numbers, and a `DiscountedSum` by default.
        growth: the `Function` of their `growth`, or None.
    """

    def __init__(self, declared: SimpleNamespace) -> None:
        self.declared, horizon = declared, declared.horizon
        self.horizon = None if horizon is None else as_count(horizon, "horizon")
        self.variables: dict[str, Variable] = {}
        self.values: dict[str, Tensor] = {}
        self._unbound = _as_preferences(declared.preferences)  # its numbers may be functions
        self._declare_variables()
        self._declare_derived()
        self._declare_functions()
        self._declare_intervals()
        self._declare_preferences()
        self._bind()
        self.trial = Trial(self)

    def given(self, changes: Mapping[str, Any]) -> "Declaration":
        """A copy with other values of some parameters."""
        other = copy(self)
        other.parameters = dict(self.parameters)
        for name, value in changes.items():
            if name not in self.parameters:
                known = nearest(name, self.parameters) if self.parameters else "None is declared."
                raise ValueError(f"{name!r} is no parameter. {known}")
            other.parameters[name] = x = self._as_parameter(value, name)
            if x.shape != (shape := self.variables[name].shape):
                raise ValueError(f"{name} must have the shape {shape}, not {tuple(x.shape)}.")
        other._bind()  # noqa: SLF001
        return other

    def regridded(self, grids: Mapping[str, Tensor]) -> "Declaration":
        """A copy in which these states or choices have other values."""
        other = copy(self)
        other.values = self.values | dict(grids)
        other.states = {name: grids.get(name, x) for name, x in self.states.items()}
        other.choices = {name: other.values[name] for name in self.choices}
        return other

    @property
    def functions(self) -> list[Function]:
        """Each once, and derived values before those that take them."""
        parts = (self.reward, self.feasible, self.possible, self.beta, self.ends, self.terminal)
        ends = [end for pair in (self.intervals | self.limits).values() for end in pair]
        own = [part for part in (*ends, *parts, self.growth) if isinstance(part, Function)]
        return [*self.derived.values(), *own, *(self.transitions | self.chances).values()]

    @property
    def sloped(self) -> list[str]:
        """The states on a grid whose next values, and not only their chances, intervals move."""
        moved, laws = set(self.intervals), self.transitions.items()
        rules = {n: f for n, f in laws if n not in self.chances and not f.result.labels}
        for _ in (links := rules | self.derived):
            moved |= {name for name, f in links.items() if moved & f.arguments.keys()}
        return [name for name in self.states if name in moved]

    @property
    def followed(self) -> list[Function]:
        """The derived values that a given policy chooses."""
        return [function for function in self.derived.values() if function.within is not NUMBER]

    @property
    def used(self) -> set[str]:
        """The variables on which the value depends."""
        return names_of(*(f for f in self.functions if f not in self.derived.values()))

    @property
    def shifts(self) -> bool:
        """Whether T(w + c) = T w + βc."""
        lasting = self.ends is None and self.horizon is None and self.possible is None
        return isinstance(self.beta, Tensor) and lasting and self.preferences.additive

    @property
    def only_drawn(self) -> list[str]:
        """The shocks, and the noise in use, that can be drawn but not summed over."""
        return self.continuous("shock") + [n for n in self.continuous("noise") if n in self.used]

    @property
    def shown_variables(self) -> dict[str, Variable]:
        """Those that have a value at each point, as tables show them."""
        return {
            n: x
            for n, x in self.variables.items()
            if x.names or (n in self.derived and not x.shape)
        }

    def continuous(self, kind: str) -> list[str]:
        """The variables of this kind that have no list of values."""
        return [n for n, x in self.variables.items() if x.kind == kind and n not in self.values]

    def behind(self, names: Collection[str]) -> set[str]:
        """These variables, and those that the weights of the shocks among them depend on."""
        found = set(names)
        for name in reversed(self.shocks):
            found |= names_of(self.chances.get(name)) if name in found else set()
        return found

    def labels(self, name: str) -> list[Any]:
        """What results call each of a variable's values. Vectors are numbered."""
        values, variable = self.values[name], self.variables[name]
        return list(range(len(values))) if variable.shape else variable.shows(values).tolist()

    def in_order(self, value: Any, what: str) -> Any:
        """A Series or a DataFrame as an array, in the order of the text that labels it."""
        return in_order(value, [x.labels for x in self.variables.values() if x.labels], what)

    def tracked(self) -> bool:
        """Whether autograd is recording, and any of its numbers requires a gradient."""
        if not torch.is_grad_enabled():
            return False
        laws = [law for law in (self.shocks | self.noise).values() if isinstance(law, Finite)]
        tensors = [self.beta, self.terminal, self.scale, *(law.weights for law in laws)]
        tensors += [end for pair in self.intervals.values() for end in pair]
        tensors += self.preferences.numbers.values()
        tensors += [*self.values.values(), *self.parameters.values()]
        tensors += [P.expect(self.values[name].detach()) for name, P in self.chains.items()]
        points = self.trial.points(self)
        tensors += [function.attached(points) for function in self.functions if not function.truth]
        return any(isinstance(x, Tensor) and x.requires_grad for x in tensors)

    def _declare_variables(self) -> None:
        declared = self.declared
        if self.horizon is not None:
            self._add("t", "period", as_listed(range(self.horizon), "horizon"))
        self.states: dict[str, Tensor | Markov | Continuous] = {}
        for name, state in by_name(declared.states, "states").items():
            if isinstance(state, Markov):
                self._add(name, "state", state.listed)
            elif isinstance(state, Continuous):
                self._add(name, "state", (state.size,))
            else:
                self._add(name, "state", _grid(state, name))
                state = self.values[name]
            self.states[name] = state
        with one_warning():
            self.shocks = as_laws(by_name(declared.shocks, "shocks"), "shocks", _MOST_SHOCKS)
            self.noise = as_laws(by_name(declared.noise, "noise"), "noise", _MOST_NOISE)
        for name, law in self.shocks.items():
            self._add(name, "shock", law.listed if isinstance(law, Finite) else law.shape)
        for name, values in (choices := by_name(declared.choices, "choices")).items():
            if isinstance(values, tuple | list) and any(map(callable, values)):
                raise ValueError(f"choices[{name!r}] lists a function. Write Interval(low, high).")
            listed = () if isinstance(values, Interval) else as_listed(values, f"choices[{name!r}]")
            self._add(name, "choice", listed)
        self.choices = {name: self.values[name] for name in choices if name in self.values}
        for name, law in self.noise.items():
            self._add(name, "noise", law.listed if isinstance(law, Finite) else law.shape)
        self.parameters: dict[str, Tensor] = {}
        for name, value in by_name(declared.parameters, "parameters").items():
            self.parameters[name] = self._as_parameter(value, f"parameters[{name!r}]")
            self._add(name, "parameter", tuple(self.parameters[name].shape))

    def _as_parameter(self, value: Any, what: str) -> Tensor:
        return as_tensor(self.in_order(value, what), what).cpu()

    def _add(self, name: str, kind: str, values: Listed | tuple[int, ...]) -> None:
        """`values` are a list, or else the shape of one."""
        if name in self.variables:
            other = self.variables[name].kind
            raise ValueError(f"{name!r} names both a {other} and a {kind}. Rename one.")
        self.variables[name] = variable = Variable(kind, (name,) * (kind != "parameter"))
        if isinstance(values, Listed):
            self.values[name], variable.shown, variable.labels = values
            variable.shape = tuple(values.values.shape[1:])
            variable.whole = not values.values.frac().any()
        else:
            variable.shape = values

    def _declare_derived(self) -> None:
        """Derived values and the weights of noise, each after those that it takes."""
        derived = by_name(self.declared.derived, "derived")
        for name in derived:
            self._add(name, "derived value", ())
        given = {name: (function, f"derived[{name!r}]") for name, function in derived.items()}
        for name, law in (self.shocks | self.noise).items():
            if isinstance(law, Finite) and law.function is not None:
                given[name] = law.function, f"the weights of {name}"
        takes = {
            name: arguments_of(f.rule if isinstance(f, Followed) else f, label, self.variables)
            for name, (f, label) in given.items()
        }
        try:
            order = [
                name for name in graphlib.TopologicalSorter(takes).static_order() if name in given
            ]
        except graphlib.CycleError as error:
            raise ValueError(
                f"These take each other in a circle: {', '.join(error.args[1])}."
            ) from None
        self.derived: dict[str, Function] = {}
        self.chances: dict[str, Function] = {}
        for name in order:
            function, label = given[name]
            if name not in derived:
                self.chances[name] = self._weights(name, function, label)
                continue
            if isinstance(function, Followed):
                self.derived[name] = function.linked(self.variables)
            else:
                self.derived[name] = Function(function, label, self.variables, unshaped=True)
            self.variables[name] = self.derived[name].result

    def _weights(self, name: str, function: Any, label: str) -> Function:
        variable, order = self.variables[name], list(self.variables)
        weights = self._chances(name, function, label)
        for other in weights.names:
            if order.index(other) > order.index(name):
                raise ValueError(
                    f"{label} cannot depend on {other!r}, which is not yet known then."
                )
            if variable.kind == "shock" and other in self.continuous("shock"):
                raise ValueError(
                    f"{label} cannot depend on {other!r}, since v is a mean over that continuous "
                    "shock. Give it as (values, weights)."
                )
        if variable.kind == "noise":  # a mean over it depends on all that its weights do
            variable.names = (*weights.names, name)
        return weights

    def _chances(self, name: str, function: Any, label: str) -> Function:
        result = Variable("chances", (), shape=(len(self.values[name]),))
        found = Function(function, label, self.variables, result=result, within=CHANCES)
        found.caller.outcomes = self.labels(name)
        return found

    def _declare_functions(self) -> None:
        declared, known = self.declared, self.variables

        def optional(name: str, **options: Any) -> Function | None:
            function = getattr(declared, name)
            return None if function is None else Function(function, name, known, **options)

        values, betas = self._unbound.values, self._unbound.betas
        self.reward = Function(declared.reward, "reward", known, within=values)
        self.feasible = optional("feasible", barred=["noise"], truth=True)
        self.possible = optional("possible", barred=["shock", *_LATER], truth=True)
        self.ends = optional("ends", within=CHANCE)
        self._declare_transitions(by_name(declared.transitions, "transitions"))
        if declared.terminal is not None and self.horizon is None:
            raise ValueError("terminal is the value after the last period, so it needs a horizon.")
        options: dict[str, dict[str, Any]] = {
            "beta": {"within": betas},
            "terminal": {"within": values, "barred": _LATER},
            "taste_shock_scale": {},
        }
        self._amounts = {
            name: optional(name, **options[name])
            if callable(given := getattr(declared, name))
            else given
            for name in options
        }
        for name in self.behind(names_of(self._amounts["terminal"])) & self.shocks.keys():
            if "t" in names_of(self.chances.get(name)) and self.horizon is not None:
                raise ValueError(
                    f"terminal cannot depend on {name!r}: its weights take t, and so have no value "
                    "after the last period."
                )
        if names_of(self._amounts["taste_shock_scale"]):
            raise ValueError(
                "taste_shock_scale must be a number, or a function of parameters alone."
            )

    def _declare_transitions(self, given: dict[str, Any]) -> None:
        for name in given:
            if name not in self.states:
                raise ValueError(
                    f"transitions has {name!r}, which is no state. {nearest(name, self.states)}"
                )
        self.transitions: dict[str, Function] = {}
        self._matrices: dict[str, Kernel | Function] = {}
        for name, state in self.states.items():
            if isinstance(state, Markov) and name in given:
                raise ValueError(f"{name!r} is Markov, and so takes no transition.")
            if isinstance(state, Markov) and isinstance(state.P, Kernel):
                self._matrices[name] = state.P
            elif isinstance(state, Markov) and not isinstance(state.P, Kernel):
                if (P := self._chances(name, state.P, f"the P of {name}")).names:
                    self.transitions[name] = self.chances[name] = P
                else:
                    matrix = Function(state.P, P.label, self.variables, unshaped=True)
                    self._matrices[name], matrix.caller.outcomes = matrix, self.labels(name)
            elif name not in given:
                raise ValueError(
                    f"The state {name!r} has no transition. Give transitions[{name!r}] a function "
                    "for its next value, or make it Markov(values, P)."
                )
            else:
                own, label = copy(self.variables[name]), f"transitions[{name!r}]"
                within = _POSITION if own.labels else NUMBER
                self.transitions[name] = Function(
                    given[name], label, self.variables, result=own, within=within
                )

    def _declare_intervals(self) -> None:
        choices = by_name(self.declared.choices, "choices")
        given = {name: x for name, x in choices.items() if isinstance(x, Interval)}
        followed = (self.declared.derived or {}).items()
        limits = {n: x.interval for n, x in followed if isinstance(x, Followed) and x.interval}

        def ends(name: str, interval: Interval) -> tuple[Any, ...]:
            later = list(given)[list(given).index(name) :] if name in given else []
            found = []
            for side, end in (("low", interval.low), ("high", interval.high)):
                label = f"the {side} end of {name}"
                found.append(
                    Function(end, label, self.variables, barred=["noise"]) if callable(end) else end
                )
                if taken := names_of(found[-1]).intersection(later):
                    raise ValueError(
                        f"{label} cannot depend on {min(taken)!r}. It may take intervals that "
                        "are listed earlier."
                    )
            return tuple(found)

        self.intervals = {name: ends(name, interval) for name, interval in given.items()}
        self.limits = {name: ends(name, interval) for name, interval in limits.items()}

    def _declare_preferences(self) -> None:
        self.growth: Function | None = None
        own, kind = self._unbound, type(self._unbound).__name__
        for name, given in own.numbers.items():
            given = Function(given, name, self.variables) if callable(given) else given
            self._amounts[name] = given
            if names_of(given):
                raise ValueError(f"{name} must be a number, or a function of parameters alone.")
        if (growth := own.growth) is not None:
            if not callable(growth):
                as_scalar(growth, "growth", 0, math.inf)
            function = growth if callable(growth) else lambda: growth
            self.growth = Function(function, "growth", self.variables, within=own.values)
        if own.objection_to_ends is not None and self.ends is not None:
            raise ValueError(f"ends cannot go with {kind}, since {own.objection_to_ends}.")
        if own.additive:  # any noise can then be averaged out, wherever it enters
            return
        for label, function in (("reward", self.reward), ("beta", self._amounts["beta"])):
            for name in names_of(function) & self.noise.keys():
                raise ValueError(
                    f"With {kind}, {label} cannot depend on the noise {name!r}: only risk "
                    "in the next period's value counts. Declare it in shocks, or let it move a "
                    "state."
                )
        for name in names_of(self.growth, self.ends, *self.transitions.values()):
            if name in self.continuous("noise"):
                raise ValueError(
                    f"The continuous noise {name!r} cannot go with {kind}: its draw would lie "
                    "inside a power. Give it as (values, weights), such as normal_quadrature "
                    "makes, or declare it in shocks, as seen at the start of the next period."
                )

    def _bind(self) -> None:
        """What depends on parameters alone is a constant, as if the user had written its value."""
        nowhere = Points(self, {})

        def amount(name: str, low: float, ends: str) -> Any:
            given = self._amounts[name]
            if isinstance(given, Function):
                if given.names or not (given.arguments or name == "taste_shock_scale"):
                    return given
                given = given(nowhere)
            return as_scalar(0.0 if given is None and low else given, name, low, math.inf, ends)

        self.beta: Function | Tensor = amount("beta", 0, "[)")
        self.terminal: Function | Tensor = amount("terminal", -math.inf, "()")
        scale = amount("taste_shock_scale", 0, "[)")
        self.scale: Tensor | None = scale if scale > 0 else None
        self._bind_preferences(nowhere)
        self.chains: dict[str, Kernel] = {}
        for name, P in self._matrices.items():
            if isinstance(P, Function):
                matrix, count = P(nowhere), len(self.values[name])
                if matrix.shape not in ((count,), (count, count)):
                    raise ValueError(f"{P.label} must have {count} columns, and 1 or {count} rows.")
                P = as_square_kernel(matrix.expand(count, count), P.label, Axis())
            self.chains[name] = P

    def _bind_preferences(self, nowhere: Points) -> None:
        def number(name: str) -> Any:
            return x(nowhere) if isinstance(x := self._amounts[name], Function) else x

        self.preferences = own = self._unbound.bound(number)
        if own.additive:  # `amount` has checked all that there is to check
            return
        if self.declared.terminal is None:
            self.terminal = torch.tensor(own.neutral, dtype=torch.float64)
        for name, within in (("beta", own.betas), ("terminal", own.values)):
            if isinstance(x := getattr(self, name), Tensor) and not within.holds(x):
                raise ValueError(f"{name} is {x.item():g}. {within.demand}.")


def _as_preferences(given: Any) -> Preferences:
    if given is None:
        return DiscountedSum()
    if not isinstance(given, Preferences):
        raise ValueError(
            f"preferences must be EpsteinZin(...) or RiskSensitive(...), not {given!r}."
        )
    return given


def by_name(group: Any, argument: str) -> dict[str, Any]:
    group = {} if group is None else group
    if not isinstance(group, Mapping):
        raise ValueError(f"{argument} must be a dict by name, not {type(group).__name__}.")
    for name in group:
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"{name!r} cannot be a name in {argument}: no function could take it.")
    return dict(group)


def _grid(value: Any, name: str) -> Listed:
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 2:
        raise ValueError(f"states[{name!r}] is a pair. For a chain, write Markov(values, P).")
    listed = as_listed(value, f"states[{name!r}]")
    if len(falls := ((grid := listed.values).diff() <= 0).nonzero()):
        i = int(falls[0])
        raise ValueError(
            f"The grid of {name!r} must be sorted and strictly increasing, but {grid[i]:g} is "
            f"followed by {grid[i + 1]:g}."
        )
    return listed
