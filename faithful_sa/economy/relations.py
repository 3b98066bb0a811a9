"""An economy's derived values and conditions, linked by the names of their arguments.

They form a graph, in which the households are one step: from their parameters to their means.
`Relations` sorts that graph once, and then evaluates it for numbers or for paths.
"""

import difflib
import graphlib
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import as_tensor, unchecked_tensor
from faithful_sa.program.model.calling import Caller
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.declared_variables import by_name
from faithful_sa.program.model.functions import arguments_of
from faithful_sa.program.model.points import Variable

Values = dict[str, Tensor]
ENTRY = "entry_value"  # the name of the entrants' mean of v
_HOUSEHOLDS = "the households"  # the name of their step in the graph
_SUFFIXES = {"_lag": -1, "_lead": 1}  # with the periods by which each moves a date


class Dated(NamedTuple):
    """A value's name, and how many periods from now it is read."""

    name: str
    offset: int


class _Names(set[str]):
    """The economy's names. Each may also be written with `_lag` or `_lead`, once or more."""

    def __contains__(self, word: object) -> bool:
        return self.dated(str(word)) is not None

    def dated(self, word: str) -> Dated | None:
        """Return the name and the date that a word stands for, or None if it is unknown."""
        if super().__contains__(word):
            return Dated(word, 0)
        for suffix, offset in _SUFFIXES.items():
            if word.endswith(suffix) and (inner := self.dated(word.removesuffix(suffix))):
                return Dated(inner.name, inner.offset + offset)
        return None


class Relation:
    """A user's function of the economy's values.

    Attributes:
        label: what error messages call it.
        arguments: the value and the date that each of its arguments stands for.
        names: the values that it reads, at any date.
    """

    def __init__(self, function: Any, label: str, names: _Names, model: Declaration) -> None:
        words, number = arguments_of(function, label, names), Variable("aggregate", ())
        self.label, self._model = label, model
        self.arguments = {word: dated for word in words if (dated := names.dated(word))}
        self.names = {dated.name for dated in self.arguments.values()}
        self._caller = Caller(function, label, dict.fromkeys(words, number), number)

    def __call__(self, arguments: Values) -> Tensor:
        copies = {word: x.clone() for word, x in arguments.items()}  # it may work in place
        result, what = self._caller(copies, ()), f"The result of {self.label}"
        return unchecked_tensor(self._model.in_order(result, what), what)


class Relations:
    """All of an economy's values and conditions, checked and sorted.

    Attributes:
        unknowns: the first value of each.
        given: the fixed values, including the household's parameters that nothing else sets.
        derived, conditions: a `Relation` for each.
        means: the names of the household's variables, which stand for their means.
        read: the means that some relation takes.
        parameters: the names of the household's parameters.
        prices: those of them that are single numbers, and are not given.
        free_entry: whether a relation takes `ENTRY`, which is then among the means.
    """

    def __init__(
        self, model: Declaration, start: Any, given: Any, derived: Any, conditions: Any
    ) -> None:
        self.unknowns, given = _numbers(model, start, "start"), _numbers(model, given, "given")
        derived = by_name(derived, "derived")
        if not self.unknowns:
            raise ValueError('start must give each unknown a value, as in {"K": 3.0}.')
        defined = _defined_once(model, {"start": self.unknowns, "given": given, "derived": derived})
        unset = _unset_parameters(model, defined)
        self.given, self.parameters = given | unset, list(model.parameters)
        self.means = [name for name, x in model.shown_variables.items() if not x.labels]
        self.prices = [
            name
            for name in self.parameters
            if name not in self.given and not model.variables[name].shape
        ]

        names = _Names([*self.unknowns, *self.given, *derived, *self.means, ENTRY])
        self.derived = {n: Relation(f, f"derived[{n!r}]", names, model) for n, f in derived.items()}
        if not isinstance(conditions, Mapping) or not conditions:
            raise ValueError(
                'conditions must name functions, as in {"market": lambda a, K: a - K}.'
            )
        self.conditions = {
            str(n): Relation(f, f"conditions[{n!r}]", names, model) for n, f in conditions.items()
        }
        relations = [*self.derived.values(), *self.conditions.values()]
        taken = {name for relation in relations for name in relation.names}
        self.free_entry = ENTRY in taken and ENTRY not in {*defined, *self.parameters}
        if self.free_entry:
            self.means.append(ENTRY)
        self.read = [name for name in self.means if name in taken]

        self._inputs = {name: relation.names for name, relation in self.derived.items()}
        self._inputs[_HOUSEHOLDS] = set(self.parameters)
        self._inputs |= {name: {_HOUSEHOLDS} for name in self.means}
        self._order = self._sorted()
        self._require_links(given)
        self._warn_of_near_names(list(unset), taken)

    def behind(self, names: Collection[str]) -> set[str]:
        """Return these names, and all that they depend on."""
        found = set(names)
        for name in reversed(self._order):
            if name in found:
                found |= self._inputs.get(name, set())
        return found

    def evaluate(
        self,
        known: Values,
        households: Callable[[Values], Values],
        apply: Callable[[Relation, Values], Tensor],
    ) -> tuple[Values, Values]:
        """Return all values and the residuals, from the unknowns and what is given.

        They may be numbers or paths: `households` maps their parameters to their
        means, and `apply` gives a relation's result from the values so far.
        """
        values = dict(known)
        for name in self._order:
            if name == _HOUSEHOLDS:
                values |= households({n: values[n] for n in self.parameters if n in values})
            elif name in self.derived:
                values[name] = apply(self.derived[name], values)
        return values, {name: apply(f, values) for name, f in self.conditions.items()}

    def _sorted(self) -> list[str]:
        try:
            return list(graphlib.TopologicalSorter(self._inputs).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1]
            name = next(name for name in circle if name in self.derived)
            raise ValueError(
                f"These depend on each other in a circle: {', '.join(circle)}. Make {name!r} an "
                "unknown, and its equation a condition."
            ) from None

    def _require_links(self, given: Collection[str]) -> None:
        """Raise if a condition has no unknown, or if an unknown or a given value has no use."""
        parameters = ", ".join(self.parameters) or "it has none"
        reached = {name: self.behind(f.names) for name, f in self.conditions.items()}
        for name, behind in reached.items():
            if behind.isdisjoint(self.unknowns):
                raise ValueError(
                    f"No unknown moves the condition {name!r}. The unknowns are "
                    f"{', '.join(self.unknowns)}, and a value reaches the household only if it is "
                    f"named like one of its parameters: {parameters}."
                )
        for name in self.unknowns:
            if not any(name in behind for behind in reached.values()):
                raise ValueError(f"The unknown {name!r} moves no condition, so nothing can fix it.")
        used = self.behind([*self.derived, _HOUSEHOLDS]).union(*reached.values())
        for name in given:
            if name not in used:
                raise ValueError(
                    f"Nothing takes given[{name!r}], and it is none of the household's parameters: "
                    f"{parameters}."
                )

    def _warn_of_near_names(self, unset: list[str], taken: set[str]) -> None:
        """A value reaches the household by its name, so a misspelt one would be lost."""
        for name in {*self.unknowns, *self.derived} - set(self.parameters):
            near = [other for other in unset if other.lower() == name.lower()]
            if not near and name not in taken:
                near = difflib.get_close_matches(name, unset, 1)
            for other in near:
                warn(
                    f"{name!r} does not reach the household, whose {other!r} keeps its declared "
                    f"value. Rename it, or put {other!r} in given if that is meant.",
                    InputWarning,
                )


def _defined_once(model: Declaration, groups: Mapping[str, Collection[str]]) -> set[str]:
    """Return the names that the household and these groups define. Raise if two define one."""
    owners = {name: "the household" for name in model.variables if name not in model.parameters}
    for group, names in groups.items():
        for name in names:
            if name in owners:
                raise ValueError(f"Both {owners[name]} and {group} define {name!r}. Rename one.")
            owners[name] = group
    return set(owners)


def _unset_parameters(model: Declaration, defined: set[str]) -> Values:
    """Return the household's parameters that the economy leaves at their declared values."""
    unset = {name: x.detach() for name, x in model.parameters.items() if name not in defined}
    for name in unset:
        if name in _Names(defined):
            raise ValueError(
                f"The household's {name!r} would keep its declared value: only the economy's "
                f"functions read dates. Rename it, and derive that by lambda {name}: {name}."
            )
    return unset


def _numbers(model: Declaration, group: Any, argument: str) -> Values:
    found = {}
    for name, x in by_name(group, argument).items():
        what = f"{argument}[{name!r}]"
        found[name] = as_tensor(model.in_order(x, what), what).detach()
    return found


def at_rest(relation: Relation, values: Values) -> Tensor:
    """Return a relation's result in a steady state, where a lag or a lead changes nothing."""
    return relation({word: values[dated.name] for word, dated in relation.arguments.items()})
