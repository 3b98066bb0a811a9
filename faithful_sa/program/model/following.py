"""A choice that a given policy makes. It is then a derived value, and no longer a choice."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.model.functions import Function
from faithful_sa.program.model.labelled import by_label
from faithful_sa.program.model.points import Points, Variable
from faithful_sa.program.model.text_values import nearest
from faithful_sa.program.ranges import Range
from faithful_sa.program.variables import Interval

if TYPE_CHECKING:
    from faithful_sa.program.model.declaration import Declaration

_ROUNDING = 1e-9  # the share by which a given choice may pass the ends of its list


def following(model: "Declaration", policy: Any) -> SimpleNamespace:
    """Return the arguments of the `Program` in which `policy` makes the choices that it names."""
    choices = dict(model.declared.choices or {})
    if not isinstance(policy, Mapping) or not any(name in choices for name in policy):
        names = ", ".join(choices) or "none"
        raise ValueError(
            f"policy must be a dict from choices to functions or arrays. There are: {names}."
        )
    rules = {}
    for name, rule in policy.items():
        if name in choices:
            rules[name] = Followed.of(model, name, rule)
        elif name not in model.derived:  # `policy` gives those too
            raise ValueError(f"policy has {name!r}, which is no choice. {nearest(name, choices)}")
    declared = vars(model.declared)
    left = {name: values for name, values in choices.items() if name not in rules}
    changes: dict[str, Any] = {"choices": left, "derived": rules | dict(declared["derived"] or {})}
    changes["parameters"] = model.parameters
    if not left:
        changes["taste_shock_scale"] = 0.0
    return SimpleNamespace(**declared | changes)


@dataclass(frozen=True, eq=False)
class Followed:
    """A given policy for one choice, which stands among a declaration's derived values.

    Attributes:
        label: what error messages call it.
        choice: the variable that it sets.
        values, interval: that choice's list of values, or else its `Interval`.
        rule: the user's function. With a `table`, its arguments only name that table's axes.
        table: the choice at each point of the grid, if the policy was an array.
    """

    label: str
    choice: Variable
    values: Tensor | None
    interval: Interval | None
    rule: Any
    table: Tensor | None = None

    @classmethod
    def of(cls, model: "Declaration", name: str, rule: Any) -> "Followed":
        """Return the policy for the choice `name`, from a function or an array."""
        interval = model.declared.choices[name] if name in model.intervals else None
        found = cls(
            f"policy[{name!r}]", model.variables[name], model.values.get(name), interval, rule
        )
        if callable(rule):
            return found
        axes = [n for n in model.values if model.variables[n].kind in ("period", "state", "shock")]
        if model.continuous("state") and np.ndim(rule):
            raise ValueError(f"{found.label} must be a function, since a state is Continuous.")
        table = by_label(model, axes, rule, found.label, torch.nan, found.choice.labels)
        return replace(found, rule=_taking(axes[: table.ndim]), table=table)

    def linked(self, variables: Mapping[str, Variable]) -> Function:
        """Return it as a `Function` of these variables."""
        result = replace(self.choice, kind="derived value")
        kind = Function if self.table is None else _Lookup
        function = kind(
            self.rule, self.label, variables, barred=["noise"], result=result, within=self._range()
        )
        result.names = function.names
        if isinstance(function, _Lookup):
            function.table = self.table
        return function

    def _range(self) -> Range:
        """Return what it may give. It may lie between listed floats, but not between integers."""
        if self.values is None:  # an interval's ends become a part of what is feasible
            return Range(torch.isfinite)
        values = self.values.detach()
        if self.choice.shown != torch.float64:
            return Range(lambda x: torch.isin(x, values), "It must be one of that choice's values")
        slack = _ROUNDING * values.abs().max()
        low, high = values.min() - slack, values.max() + slack
        return Range(lambda x: (x >= low) & (x <= high), f"It must lie in [{low:.6g}, {high:.6g}]")


def _taking(names: list[str]) -> Any:
    """Return a function that does nothing, and whose signature has these arguments."""

    def function() -> None: ...

    arguments = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    function.__signature__ = inspect.Signature(arguments)  # type: ignore[attr-defined]
    return function


class _Lookup(Function):
    """A `Function` that reads its results from a table over the grid."""

    table: Any

    def attached(self, points: Points) -> Tensor:
        return self.table[tuple(points.index[name] for name in self.names)]
