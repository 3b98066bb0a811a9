"""What the user declared, checked: the variables, and the functions that take them."""

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import warn
from faithful_sa.core.inputs import as_count, as_scalar
from faithful_sa.core.noise import Noise, generator
from faithful_sa.markov.validation import one_warning
from faithful_sa.program.model.distributions import Finite, as_laws
from faithful_sa.program.model.functions import Function, Variable, names_of, nearest
from faithful_sa.program.model.points import Points
from faithful_sa.program.variables import Continuous, Markov, as_values, type_of

_TRIED = 12  # points at which each function is tried
# Joint outcomes up to which discrete distributions are summed over. Shocks multiply the size of v.
_MOST_SHOCKS, _MOST_NOISE = 2**12, 2**20


class Declaration:
    """
    Attributes:
        variables: the kind and shape of each, by name. "t" is one if there is a `horizon`.
        states: for each, a sorted grid, a `Markov` or a `Continuous`.
        choices: their values. `shocks`, `noise`: their laws, each with a `draw`.
        values: those of every variable that has finitely many.
        reward, feasible, ends, transitions: `Function`s. `feasible` and `ends` may be None.
        beta, terminal: a `Function`, or a tensor with one number.
        scale: that of the taste shocks, or None.
    """

    def __init__(self, declared: SimpleNamespace) -> None:
        """`declared` has the arguments of `Program`."""
        groups = (declared.states, declared.shocks, declared.choices, declared.noise)
        kinds = ("state", "shock", "choice", "noise")
        given = {kind: _named(group, kind) for kind, group in zip(kinds, groups, strict=True)}
        horizon, beta, terminal = declared.horizon, declared.beta, declared.terminal
        self.horizon = None if horizon is None else as_count(horizon, "horizon")
        self.states = {name: _state(x, name) for name, x in given["state"].items()}
        self.choices = {n: as_values(x, f"choices[{n!r}]") for n, x in given["choice"].items()}
        with one_warning():
            self.shocks = as_laws(given["shock"], "shocks", _MOST_SHOCKS)
            self.noise = as_laws(given["noise"], "noise", _MOST_NOISE)
        self.variables: dict[str, Variable] = {}
        self.values: dict[str, Tensor] = {}
        self._register(given)

        known, later = self.variables, ("choice", "noise")
        self.reward = Function(declared.reward, "reward", known)
        self.feasible = self.ends = None
        if (feasible := declared.feasible) is not None:
            self.feasible = Function(feasible, "feasible", known, barred=["noise"], truth=True)
        if (ends := declared.ends) is not None:
            self.ends = Function(ends, "ends", known, truth=True)
        self.transitions = self._transitions(_named(declared.transitions, "transition"))
        self.beta = Function(beta, "beta", known) if callable(beta) else _amount(beta, "beta")
        if terminal is not None and horizon is None:
            raise ValueError("terminal is the value after the last period, so it needs a horizon.")
        self.terminal = (
            Function(terminal, "terminal", known, barred=later)
            if callable(terminal)
            else as_scalar(0.0 if terminal is None else terminal, "terminal", -math.inf, math.inf)
        )
        scale = _amount(declared.taste_shock_scale, "taste_shock_scale")
        self.scale = scale if scale > 0 else None
        self._try_functions()

    @property
    def functions(self) -> list[Function]:
        parts = (self.reward, self.feasible, self.beta, self.ends, self.terminal)
        return [*(f for f in parts if isinstance(f, Function)), *self.transitions.values()]

    @property
    def shifts(self) -> bool:
        """Whether T(w + c) = T w + βc."""
        return isinstance(self.beta, Tensor) and self.ends is None and self.horizon is None

    @property
    def only_drawn(self) -> list[str]:
        """The shocks, and the noise in use, that can be drawn but not summed over."""
        taken = names_of(*self.functions)
        return self.continuous("shock") + [n for n in self.continuous("noise") if n in taken]

    def shown(self, name: str, x: Tensor) -> Tensor:
        """Values of a variable, in the type that the user gave them in."""
        return x.to(self.variables[name].shown)

    def continuous(self, kind: str) -> list[str]:
        """The variables of this kind that have no list of values."""
        return [n for n, x in self.variables.items() if x.kind == kind and n not in self.values]

    @torch.no_grad()
    def example(self, count: int) -> Points:
        """Rows with some values of every variable. Two corners come first."""
        rng, index, values = generator(0), {}, {}
        for name, x in self.values.items():
            index[name] = torch.from_numpy(rng.integers(len(x), size=count))
            index[name][:2] = torch.stack([x.argmin(), x.argmax()])
        for name, law in (self.shocks | self.noise).items():
            if name not in index:
                values[name] = law.draw(Noise(rng, count), 1)[:, 0]
        for name in self.continuous("state"):
            values[name] = torch.from_numpy(1 + rng.random((count, *self.variables[name].shape)))
        return Points(self, index, values, (count,))

    def tracked(self) -> bool:
        """Whether autograd is recording, and any of its numbers requires a gradient."""
        if not torch.is_grad_enabled():
            return False
        tensors = [self.beta, self.terminal, self.scale, *self.values.values()]
        laws = (self.shocks | self.noise).values()
        tensors += [law.weights for law in laws if isinstance(law, Finite)]
        for state in self.states.values():
            if isinstance(state, Markov):
                tensors.append(state.P.expect(state.values.detach()))
        tensors += [f.attached(self._example) for f in self.functions if not f.truth]
        return any(isinstance(x, Tensor) and x.requires_grad for x in tensors)

    @torch.no_grad()
    def warn_if_changed(self) -> None:
        """A lambda reads the variables around it when it is called, so a loop can change it."""
        for function, first in zip(self.functions, self._first, strict=True):
            now = function(self._example).double()
            if not now.allclose(first.double(), 1e-7, 0, equal_nan=True):
                warn(
                    f"{function.label} gives other results than when the Program was made, since "
                    "a variable that it reads has changed, as in a loop. The new ones are used, "
                    "unchecked. Build each Program in a function of its parameters."
                )

    def _register(self, given: dict[str, dict[str, Any]]) -> None:
        if self.horizon is not None:
            self.variables["t"] = Variable("period", whole=True, shown=torch.int64)
            self.values["t"] = torch.arange(self.horizon, dtype=torch.float64)
        checked: list[Mapping[str, Any]] = [self.states, self.shocks, self.choices, self.noise]
        for kind, group in zip(given, checked, strict=True):
            for name, x in group.items():
                if name in self.variables:
                    other = self.variables[name].kind
                    raise ValueError(f"{name!r} names both a {other} and a {kind}. Rename one.")
                if isinstance(x, Tensor | Markov | Finite):
                    self.values[name] = x if isinstance(x, Tensor) else x.values
                    whole = not self.values[name].frac().any()
                    shown = type_of(given[kind][name]) if isinstance(x, Tensor) else x.shown
                    self.variables[name] = Variable(kind, whole=whole, shown=shown)
                else:
                    shape = (x.size,) if isinstance(x, Continuous) else x.shape
                    self.variables[name] = Variable(kind, shape)

    def _transitions(self, given: dict[str, Any]) -> dict[str, Function]:
        for name in given:
            if name not in self.states:
                raise ValueError(
                    f"transitions has {name!r}, which is no state. {nearest(name, self.states)}"
                )
        transitions = {}
        for name, state in self.states.items():
            if isinstance(state, Markov):
                if name in given:
                    raise ValueError(f"{name!r} is Markov, and so takes no transition.")
            elif name not in given:
                raise ValueError(
                    f"The state {name!r} has no transition. Give transitions[{name!r}] a function "
                    "for its next value, or make it Markov(values, P)."
                )
            else:
                label, shape = f"transitions[{name!r}]", self.variables[name].shape
                transitions[name] = Function(given[name], label, self.variables, shape=shape)
        return transitions

    @torch.no_grad()
    def _try_functions(self) -> None:
        """A sum or a max over all entries would make the answer depend on how work is split."""
        self._example = points = self.example(_TRIED)
        self._first: list[Tensor] = []
        for function in self.functions:
            copies = points.plus(values={name: points[name].clone() for name in function.names})
            whole = function(copies).expand(_TRIED, *function.shape)
            self._first.append(whole.clone())
            if changed := [name for name in function.names if not copies[name].equal(points[name])]:
                raise ValueError(
                    f"{function.label} changes {changed[0]!r} in place, which other functions "
                    "would see. Write x = x + y in place of x += y."
                )
            for part in ([0, 0], [1, 1], [-2, -1]):
                alone = function(points.take(part))
                if not alone.double().allclose(whole[part].double(), 1e-4, 1e-9, equal_nan=True):
                    raise ValueError(
                        f"{function.label} must work entry by entry, but its result at a point "
                        "changed with the other points. Use torch.maximum(a, b) in place of "
                        "a.max(), and declare what is random in shocks or noise."
                    )


def _named(group: Any, kind: str) -> dict[str, Any]:
    group = {} if group is None else group
    if not isinstance(group, Mapping):
        plural = kind + "s" * (kind != "noise")
        raise ValueError(f"{plural} must be a dict by name, not {type(group).__name__}.")
    for name in group:
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(f"{name!r} cannot name a {kind}: no function could take it.")
    return dict(group)


def _state(value: Any, name: str) -> Tensor | Markov | Continuous:
    if isinstance(value, Markov | Continuous):
        return value
    if isinstance(value, tuple) and len(value) == 2 and np.ndim(value[1]) == 2:
        raise ValueError(f"states[{name!r}] is a pair. For a chain, write Markov(values, P).")
    grid = as_values(value, f"states[{name!r}]")
    if len(falls := (grid.diff() <= 0).nonzero()):
        i = int(falls[0])
        raise ValueError(
            f"The grid of {name!r} must be sorted and strictly increasing, but {grid[i]:g} is "
            f"followed by {grid[i + 1]:g}."
        )
    return grid


def _amount(value: Any, name: str) -> Tensor:
    return as_scalar(value, name, 0, math.inf, "[)")
