"""The second part of a `Declaration`: its functions, linked to its variables by name.

The checks here are about timing. A function may take only what is known when it is called.
"""

import graphlib
import math
from collections.abc import Collection
from copy import copy
from types import SimpleNamespace
from typing import Any

from faithful_sa.core.inputs import as_scalar
from faithful_sa.markov.kernel import Kernel
from faithful_sa.program.model.declared_variables import DeclaredVariables, by_name
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.following import Followed
from faithful_sa.program.model.functions import Function, arguments_of, names_of
from faithful_sa.program.model.points import Variable
from faithful_sa.program.model.text_values import nearest
from faithful_sa.program.preferences import DiscountedSum, Preferences
from faithful_sa.program.ranges import CHANCE, CHANCES, NUMBER, Range
from faithful_sa.program.variables import Interval, Markov

_AFTER_THE_SHOCKS = ("choice", "noise")  # the kinds of variable that come later in a period
_POSITION = Range(lambda x: x.frac() == 0, "It must be text, or a position in the state's list")


class DeclaredFunctions(DeclaredVariables):
    """A model's variables and functions. Nothing here depends on its parameters' values.

    Attributes:
        derived: the `Function` of each derived value, after those that it takes.
        reward: a `Function`.
        feasible, possible, ends: a `Function`, or None.
        transitions: the `Function` that moves each state, except those with a Markov matrix.
        chances: the `Function` of each Markov state, shock or noise whose chances are not fixed.
        intervals: the two ends of each continuous choice. Each is a `Function` or a number.
        limits: the same for each continuous choice that a given policy makes.
        growth: the `Function` of the preferences' `growth`, or None.
    """

    def __init__(self, declared: SimpleNamespace) -> None:
        super().__init__(declared)
        self.derived: dict[str, Function] = {}
        self.chances: dict[str, Function] = {}
        self.transitions: dict[str, Function] = {}
        # These may be functions of the parameters. `Declaration` gives them their values.
        self._unbound_preferences = _as_preferences(declared.preferences)
        self._unbound_matrices: dict[str, Kernel | Function] = {}
        self._unbound_numbers: dict[str, Any] = {}

        self._link_derived_values()
        values = self._unbound_preferences.values
        self.reward = Function(declared.reward, "reward", self.variables, within=values)
        self.feasible = self._optional("feasible", barred=["noise"], truth=True)
        self.possible = self._optional("possible", barred=["shock", *_AFTER_THE_SHOCKS], truth=True)
        self.ends = self._optional("ends", within=CHANCE)
        self._link_transitions(by_name(declared.transitions, "transitions"))
        self._link_numbers()
        self.intervals, self.limits = self._linked_intervals()
        self.growth = self._linked_preferences()
        self._require_fit_with_preferences()

    def behind(self, names: Collection[str]) -> set[str]:
        """Return these variables, and those that the weights of the shocks among them take."""
        found = set(names)
        for name in reversed(self.shocks):
            if name in found:
                found |= names_of(self.chances.get(name))
        return found

    def _optional(self, argument: str, **options: Any) -> Function | None:
        function = getattr(self.declared, argument)
        return None if function is None else Function(function, argument, self.variables, **options)

    def _link_derived_values(self) -> None:
        """Link the derived values and the weights of shocks and noise, which take each other."""
        derived = by_name(self.declared.derived, "derived")
        for name in derived:
            self._add(name, "derived value", ())
        labelled = {name: (function, f"derived[{name!r}]") for name, function in derived.items()}
        for name, law in (self.shocks | self.noise).items():
            if isinstance(law, Finite) and law.function is not None:
                labelled[name] = law.function, f"the weights of {name}"
        for name in self._in_order_of_use(labelled):
            function, label = labelled[name]
            if name not in derived:
                self.chances[name] = self._linked_weights(name, function, label)
                continue
            if isinstance(function, Followed):
                self.derived[name] = function.linked(self.variables)
            else:
                self.derived[name] = Function(function, label, self.variables, unshaped=True)
            self.variables[name] = self.derived[name].result

    def _in_order_of_use(self, labelled: dict[str, tuple[Any, str]]) -> list[str]:
        """Return the names of these functions, each after those that it takes."""
        takes = {
            name: arguments_of(f.rule if isinstance(f, Followed) else f, label, self.variables)
            for name, (f, label) in labelled.items()
        }
        try:
            order = list(graphlib.TopologicalSorter(takes).static_order())
        except graphlib.CycleError as error:
            circle = ", ".join(error.args[1])
            raise ValueError(f"These take each other in a circle: {circle}.") from None
        return [name for name in order if name in labelled]

    def _linked_weights(self, name: str, function: Any, label: str) -> Function:
        variable, order = self.variables[name], list(self.variables)
        weights = self._linked_chances(name, function, label)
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

    def _linked_chances(self, name: str, function: Any, label: str) -> Function:
        """Link a function that gives the chance of each of this variable's values."""
        result = Variable("chances", (), shape=(len(self.values[name]),))
        chances = Function(function, label, self.variables, result=result, within=CHANCES)
        chances.caller.outcomes = self.labels(name)
        return chances

    def _link_transitions(self, given: dict[str, Any]) -> None:
        for name in given:
            if name not in self.states:
                raise ValueError(
                    f"transitions has {name!r}, which is no state. {nearest(name, self.states)}"
                )
        for name, state in self.states.items():
            if isinstance(state, Markov):
                if name in given:
                    raise ValueError(f"{name!r} is Markov, and so takes no transition.")
                self._link_markov(name, state)
            elif name in given:
                result, label = copy(self.variables[name]), f"transitions[{name!r}]"
                within = _POSITION if result.labels else NUMBER
                self.transitions[name] = Function(
                    given[name], label, self.variables, result=result, within=within
                )
            else:
                raise ValueError(
                    f"The state {name!r} has no transition. Give transitions[{name!r}] a function "
                    "for its next value, or make it Markov(values, P)."
                )

    def _link_markov(self, name: str, state: Markov) -> None:
        if isinstance(state.P, Kernel):
            self._unbound_matrices[name] = state.P
            return
        chances = self._linked_chances(name, state.P, f"the P of {name}")
        if chances.names:
            self.transitions[name] = self.chances[name] = chances
        else:  # it takes parameters alone, and so gives a whole matrix
            matrix = Function(state.P, chances.label, self.variables, unshaped=True)
            matrix.caller.outcomes = self.labels(name)
            self._unbound_matrices[name] = matrix

    def _link_numbers(self) -> None:
        """Link the arguments that may each be a number or a function."""
        preferences, numbers = self._unbound_preferences, self._unbound_numbers
        if self.declared.terminal is not None and self.horizon is None:
            raise ValueError("terminal is the value after the last period, so it needs a horizon.")
        options: dict[str, dict[str, Any]] = {
            "beta": {"within": preferences.betas},
            "terminal": {"within": preferences.values, "barred": _AFTER_THE_SHOCKS},
            "taste_shock_scale": {},
        }
        for name in options:
            given = getattr(self.declared, name)
            numbers[name] = self._optional(name, **options[name]) if callable(given) else given
        for name in self.behind(names_of(numbers["terminal"])) & self.shocks.keys():
            if "t" in names_of(self.chances.get(name)) and self.horizon is not None:
                raise ValueError(
                    f"terminal cannot depend on {name!r}: its weights take t, and so have no value "
                    "after the last period."
                )
        if names_of(numbers["taste_shock_scale"]):
            raise ValueError(
                "taste_shock_scale must be a number, or a function of parameters alone."
            )

    def _linked_intervals(self) -> tuple[dict[str, tuple[Any, Any]], dict[str, tuple[Any, Any]]]:
        """Return the ends of the intervals that are chosen, and of those that a policy sets."""
        choices = by_name(self.declared.choices, "choices")
        chosen = [name for name, choice in choices.items() if isinstance(choice, Interval)]
        intervals = {
            name: self._linked_ends(name, choices[name], unknown=chosen[k:])
            for k, name in enumerate(chosen)
        }
        limits = {
            name: self._linked_ends(name, rule.interval, unknown=[])
            for name, rule in (self.declared.derived or {}).items()
            if isinstance(rule, Followed) and rule.interval
        }
        return intervals, limits

    def _linked_ends(self, name: str, interval: Interval, unknown: list[str]) -> tuple[Any, Any]:
        """Return an interval's ends. They may not take the choices that are still `unknown`."""

        def linked(side: str, end: Any) -> Any:
            if not callable(end):
                return end
            label, result = f"the {side} end of {name}", Variable("end", (), interval.shape)
            function = Function(end, label, self.variables, barred=["noise"], result=result)
            if taken := names_of(function).intersection(unknown):
                raise ValueError(
                    f"{function.label} cannot depend on {min(taken)!r}. It may take intervals that "
                    "are listed earlier."
                )
            return function

        return linked("low", interval.low), linked("high", interval.high)

    def _linked_preferences(self) -> Function | None:
        """Link the preferences' own numbers, and return the `Function` of their growth, if any."""
        preferences = self._unbound_preferences
        for name, given in preferences.numbers.items():
            number = Function(given, name, self.variables) if callable(given) else given
            if names_of(number):
                raise ValueError(f"{name} must be a number, or a function of parameters alone.")
            self._unbound_numbers[name] = number
        if (growth := preferences.growth) is None:
            return None
        if not callable(growth):
            as_scalar(growth, "growth", 0, math.inf)
        function = growth if callable(growth) else lambda: growth
        return Function(function, "growth", self.variables, within=preferences.values)

    def _require_fit_with_preferences(self) -> None:
        preferences = self._unbound_preferences
        kind = type(preferences).__name__
        if preferences.objection_to_ends is not None and self.ends is not None:
            raise ValueError(f"ends cannot go with {kind}, since {preferences.objection_to_ends}.")
        if preferences.additive:  # any noise can then be averaged out, wherever it enters
            return
        for label, function in (("reward", self.reward), ("beta", self._unbound_numbers["beta"])):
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


def _as_preferences(given: Any) -> Preferences:
    if given is None:
        return DiscountedSum()
    if not isinstance(given, Preferences):
        raise ValueError(
            f"preferences must be EpsteinZin(...) or RiskSensitive(...), not {given!r}."
        )
    return given
